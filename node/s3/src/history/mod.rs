//! The versions of a key, and reading them.
//!
//! A key that has never had versions is one record, [`OBJECT`]. Otherwise each version is a record
//! of its own, `OBJECT` repeats the summary of the newest unless that is a delete marker, and every
//! change replaces [`CHAIN`]. So a plain listing reads one family, and one stamp guards the key.

mod change;
mod listing;
#[cfg(test)]
mod tests;

use std::rc::Rc;

use bytes::Bytes;
use scree_records::{Client, Hold, ListQuery, Listed, Name, Record, Scope, Stamp};

use crate::buckets::{Buckets, Known, Versioning};
use crate::error::{Code, Detail, Error, Result};
use crate::records::ATTEMPTS_MAX;
use crate::stored::{self, CHAIN, Chain, OBJECT, Object, Summary, VERSIONS, VersionId};
pub use change::Also;
pub use listing::list_versions;

#[derive(Clone, Copy, PartialEq)]
pub enum Which {
    Current,
    Null,
    Id(VersionId),
}

impl Which {
    pub fn parse(version: Option<&str>) -> Result<Self> {
        match version {
            None => Ok(Self::Current),
            Some("null") => Ok(Self::Null),
            Some(text) => VersionId::parse(text)
                .map(Self::Id)
                .ok_or_else(|| Code::InvalidArgument.because("The version id is not valid.")),
        }
    }
}

/// A key in a bucket that was found to exist.
pub struct Target<'a> {
    pub buckets: &'a Buckets,
    pub bucket: Rc<Known>,
    pub key: &'a str,
    pub locator: Bytes,
}

pub struct Found {
    pub name: Name,
    pub stamp: Stamp,
    /// Of [`OBJECT`], if that led to it.
    head: Option<Stamp>,
    pub object: Object,
    /// If it was asked for, it keeps the content readable even if the version is removed.
    pub hold: Hold,
}

impl<'a> Target<'a> {
    pub fn new(buckets: &'a Buckets, bucket: Rc<Known>, key: &'a str) -> Self {
        Self { buckets, locator: bucket.id.locator(key), bucket, key }
    }

    fn client(&self) -> &Client {
        &self.buckets.client
    }

    pub async fn summary<T: serde::de::DeserializeOwned>(
        &self,
        name: &Name,
    ) -> Result<Option<(Stamp, T)>> {
        let found = self.client().get(&self.locator, name).await?;
        found.map(|(stamp, record)| Ok((stamp, stored::decode(&record.summary)?))).transpose()
    }

    pub async fn chain(&self) -> Result<Option<(Stamp, Chain)>> {
        self.summary(&CHAIN).await
    }

    async fn fetch(&self, name: &Name, holds: bool) -> Result<Option<(Stamp, Record, Hold)>> {
        if holds {
            return Ok(self.client().get_held(&self.locator, name).await?);
        }
        let found = self.client().get(&self.locator, name).await?;
        Ok(found.map(|(stamp, record)| (stamp, record, Hold::default())))
    }

    /// The first versions of its chain.
    pub async fn newest(&self, limit: usize) -> Result<Vec<Summary>> {
        let scope = Scope::Locator { locator: self.locator.clone(), suffix_prefix: Bytes::new() };
        let query = ListQuery { family: VERSIONS, scope, after: None, limit };
        let items = self.client().list(query).await?.items;
        let summaries = items.iter().filter_map(|item| match item {
            Listed::Record { summary, .. } => Some(stored::decode(summary)),
            Listed::Prefix(_) => None,
        });
        summaries.collect()
    }

    /// A version that is named may be a delete marker.
    pub async fn look_up(&self, which: Which, holds: bool) -> Result<Option<Found>> {
        for _ in 0..ATTEMPTS_MAX {
            let mut name = match which {
                Which::Current => OBJECT,
                Which::Id(id) => id.name(),
                Which::Null => match Box::pin(self.chain()).await? {
                    None => OBJECT,
                    Some((_, Chain { null: Some(id), .. })) => id.name(),
                    Some(_) => return Ok(None),
                },
            };
            let (mut found, mut head) = (self.fetch(&name, holds).await?, None);
            if let Some((stamp, record, _)) = found.as_ref().filter(|_| name == OBJECT)
                && record.value.is_empty()
            {
                let version = stored::decode::<Summary>(&record.summary)?.version;
                (name, head) = (version.ok_or(Code::InternalError)?.id.name(), Some(*stamp));
                found =
                    Box::pin(self.fetch(&name, holds)).await?.filter(|_| which == Which::Current);
            }
            // Otherwise the key changed between two reads.
            match (found, which) {
                (Some((stamp, record, hold)), _) => {
                    return Ok(Some(Found {
                        name,
                        stamp,
                        head,
                        object: Object::from_record(record)?,
                        hold,
                    }));
                }
                (None, Which::Id(_)) => return Ok(None),
                (None, Which::Current) if name == OBJECT => return Ok(None),
                (None, Which::Null)
                    if name == OBJECT && Box::pin(self.chain()).await?.is_none() =>
                {
                    return Ok(None);
                }
                (None, _) => {}
            }
        }
        Err(Code::SlowDown.into())
    }

    /// A version that has content, or the error that says what is there instead.
    pub async fn find(&self, which: Which, holds: bool) -> Result<Found> {
        let marked = |code: Code, marker: &Summary| {
            Err(Error::from(code).with(Detail::Marker(marker.version_text())))
        };
        match self.look_up(which, holds).await? {
            Some(found) if found.object.summary.is_marker() => {
                marked(Code::MethodNotAllowed, &found.object.summary)
            }
            Some(found) => Ok(found),
            None if which != Which::Current => Err(Code::NoSuchVersion.into()),
            None if self.bucket.versioning == Versioning::Never => Err(Code::NoSuchKey.into()),
            None => match Box::pin(self.newest(1)).await?.first() {
                Some(newest) if newest.is_marker() => marked(Code::NoSuchKey, newest),
                _ => Err(Code::NoSuchKey.into()),
            },
        }
    }
}
