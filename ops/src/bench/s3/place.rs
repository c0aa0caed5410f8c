//! The prefix that a benchmark has to itself, from its making to its removal.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use hyper::Method;
use quick_xml::escape::escape;
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};

use crate::config::random_text;
use crate::report::plain;
use crate::s3::{self, Call, Client, Name};

/// A server that has just been overloaded may need a while.
const RETRY_PAUSES_MS: [u64; 6] = [100, 500, 1000, 2000, 5000, 10_000];

pub fn parse_bucket(text: &str) -> Result<String, &'static str> {
    let name: Name = text.parse()?;
    let is_bare = name.key.is_empty();
    is_bare.then_some(name.bucket).ok_or("name only a bucket: the benchmark makes its own prefix")
}

pub struct Place {
    pub client: Client,
    /// Its key is the prefix.
    name: Name,
    made_bucket: bool,
    pub keeps_versions: bool,
    /// The server, or the key's rights, allow nothing by version.
    by_key: Cell<bool>,
}

#[derive(Deserialize)]
struct Page {
    #[serde(rename = "Version", alias = "Contents", default)]
    objects: Vec<Listed>,
    #[serde(rename = "DeleteMarker", default)]
    markers: Vec<Listed>,
}

#[derive(Deserialize)]
struct Lock {
    #[serde(rename = "Rule")]
    default_retention: Option<IgnoredAny>,
}

#[derive(Clone, Deserialize, PartialEq)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    key: String,
    version_id: Option<String>,
}

#[derive(Deserialize)]
struct Deleted {
    #[serde(rename = "Error", default)]
    errors: Vec<s3::Refusal>,
}

/// An answer that no retry would change.
#[derive(Debug, thiserror::Error)]
#[error("the server {0}")]
struct Wrong(String);

impl std::fmt::Display for Place {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name.fmt(f)
    }
}

impl Place {
    pub fn new(client: Client, bucket: String) -> Result<Self> {
        let key = format!("scree-bench-{}/", random_text(12)?.to_lowercase());
        Ok(Self {
            client,
            name: Name { bucket, key },
            made_bucket: false,
            keeps_versions: false,
            by_key: false.into(),
        })
    }

    pub fn path(&self) -> String {
        self.name.path()
    }

    /// Tries one object first, so that a key that cannot delete leaves no more than that behind.
    pub async fn prepare(&mut self) -> Result<()> {
        let bucket = self.name.of_bucket();
        self.made_bucket = self.client.ensure_bucket(&bucket).await?;
        let lock = self.get::<Lock>(&[("object-lock", "")]).await;
        ensure!(
            !lock.is_ok_and(|lock| lock.default_retention.is_some()),
            "{bucket} locks every new object, so none could be removed: name another bucket"
        );
        let trial = Name { key: format!("{}trial", self.name.key), ..bucket };
        let answer = match self.client.send(&Call::new(Method::PUT, &trial)).await {
            Ok(answer) => answer,
            Err(error) => {
                // It may have been stored all the same.
                _ = self.remove_page(&[]).await;
                return Err(error);
            }
        };
        // Some servers name a version although they keep none.
        self.keeps_versions = answer
            .headers()
            .get("x-amz-version-id")
            .is_some_and(|it| it != "null")
            && !self.versions(&self.name.key).await.is_err_and(|it| s3::is(&it, "NotImplemented"));
        self.empty(|_| ()).await?;
        let left = self.versions(&self.name.key).await;
        ensure!(
            !left.is_ok_and(|page| !page.markers.is_empty()),
            "a delete marker is left under {self}: this bucket takes a key that may delete versions"
        );
        Ok(())
    }

    /// By listing, since a PUT that failed may have been stored all the same.
    pub async fn empty(&self, progress: impl Fn(u64)) -> Result<()> {
        let (mut pauses, mut last) = (RETRY_PAUSES_MS.into_iter(), Vec::new());
        loop {
            let error = match self.remove_page(&last).await {
                Ok(page) if page.is_empty() => return Ok(()),
                Ok(page) => {
                    progress(page.len() as u64);
                    (pauses, last) = (RETRY_PAUSES_MS.into_iter(), page);
                    continue;
                }
                Err(error) => error,
            };
            last.clear();
            match pauses.next().filter(|_| !s3::is(&error, "AccessDenied") && !error.is::<Wrong>())
            {
                Some(pause) => tokio::time::sleep(Duration::from_millis(pause)).await,
                None => return Err(error.context(format!("objects may be left under {self}"))),
            }
        }
    }

    async fn remove_page(&self, last: &[Listed]) -> Result<Vec<Listed>> {
        let page = self.first_page(&self.name.key).await?;
        if let Some(other) = page.iter().find(|it| !it.key.starts_with(&self.name.key)) {
            bail!(Wrong(format!("lists {} under that prefix", plain(&other.key))));
        } else if page.is_empty() {
            return Ok(page);
        }
        ensure!(page != last, Wrong("still lists what it has deleted".into()));
        match self.delete(&page).await {
            // Naming the version `null` takes a right of its own.
            Err(error) if self.falls_back(&error) => self.delete(&page).await?,
            outcome => outcome?,
        }
        Ok(page)
    }

    /// Leaves a bucket that others have written to meanwhile: some servers would delete it whole.
    pub async fn leave(&self) -> Result<()> {
        let remove = async {
            if self.made_bucket && self.first_page("").await?.is_empty() {
                self.client.send(&Call::new(Method::DELETE, &self.name.of_bucket())).await?;
            }
            anyhow::Ok(())
        };
        match remove.await {
            Err(error) if s3::is(&error, "BucketNotEmpty") => Ok(()),
            outcome => outcome.context("cannot remove the bucket"),
        }
    }

    async fn get<T: DeserializeOwned>(&self, query: &[(&str, &str)]) -> Result<T> {
        self.client
            .document(&Call { query, ..Call::new(Method::GET, &self.name.of_bucket()) })
            .await
    }

    async fn versions(&self, prefix: &str) -> Result<Page> {
        self.get(&[("prefix", prefix), ("versions", "")]).await
    }

    fn falls_back(&self, error: &anyhow::Error) -> bool {
        let is_lasting = ["AccessDenied", "NotImplemented"].iter().any(|code| s3::is(error, code));
        is_lasting && !self.keeps_versions && !self.by_key.replace(true)
    }

    /// Of versions if it can: where versioning is suspended, deleting by key leaves a marker.
    async fn first_page(&self, prefix: &str) -> Result<Vec<Listed>> {
        loop {
            let page = match self.by_key.get() {
                true => self.get(&[("list-type", "2"), ("prefix", prefix)]).await,
                false => self.versions(prefix).await,
            };
            if !page.as_ref().is_err_and(|error| self.falls_back(error)) {
                return page.map(|Page { objects, markers }| [objects, markers].concat());
            }
        }
    }

    async fn delete(&self, objects: &[Listed]) -> Result<()> {
        let mut body = String::from("<Delete><Quiet>true</Quiet>");
        for Listed { key, version_id } in objects {
            body.extend(["<Object><Key>", &escape(key), "</Key>"]);
            if let Some(id) = version_id.as_ref().filter(|_| !self.by_key.get()) {
                body.extend(["<VersionId>", &escape(id), "</VersionId>"]);
            }
            body += "</Object>";
        }
        let (bucket, body) = (self.name.of_bucket(), (body + "</Delete>").into());
        let call = Call { query: &[("delete", "")], body, ..Call::new(Method::POST, &bucket) };
        let Deleted { errors } = self.client.document(&call).await?;
        errors.into_iter().next().map_or(Ok(()), |refusal| Err(refusal.into()))
    }
}
