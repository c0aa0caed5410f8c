//! A namespace's logs: creating, finding and deleting them.

use bytes::Bytes;
use scree_io::random;
use scree_records::{
    After, Change, Client, Counter, Expect, ListQuery, Listed, Name, Namespace, PoolId, Scope,
};

use crate::append::Queues;
use crate::head::{HEAD, Head, Label};
use crate::{Error, Handle, Log, Result, Retention, family};

const PAGE: usize = 1000;

/// A log, as it was at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Info {
    /// Within its namespace.
    pub name: String,
    /// The positions below this are trimmed.
    pub first: u64,
    /// The position that the next record will have.
    pub tail: u64,
    /// Of all records ever appended.
    pub appended_bytes: u64,
    /// Where its older parts and large records are.
    pub pool: String,
    /// What the cluster trims it to.
    pub retention: Retention,
    /// A writer has taken it.
    pub taken: bool,
}

#[derive(Clone)]
pub struct Logs {
    client: Client,
    namespace: Namespace,
    queues: Queues,
}

pub(crate) fn check_name(name: &str) -> Result<()> {
    let is_valid = (1..=255).contains(&name.len()) && !name.contains(char::is_control);
    is_valid
        .then_some(())
        .ok_or(Error::Invalid("a name has 1 to 255 bytes, and no control character"))
}

impl Logs {
    pub fn new(client: Client, namespace: Namespace) -> Self {
        Self { client, namespace, queues: Queues::default() }
    }

    pub fn resume(&self, handle: Handle) -> Log {
        Log { client: self.client.clone(), queues: self.queues.clone(), handle }
    }

    fn log(&self, name: &str, head: &Head) -> Log {
        let locator = self.namespace.locator(name.as_bytes());
        Log::with_head(self.client.clone(), self.queues.clone(), locator, head)
    }

    /// It may be one that is being deleted.
    async fn find(&self, name: &str) -> Result<Option<Head>> {
        check_name(name)?;
        let found = self.client.get(&self.namespace.locator(name.as_bytes()), &HEAD).await?;
        found.map(|(_, record)| Head::decode(record.summary)).transpose()
    }

    pub async fn create(&self, name: &str, pool: PoolId, retention: Retention) -> Result<Log> {
        check_name(name)?;
        let label = Label { id: random(), retention, ..Label::default() };
        let counter = Counter { count: 0, bytes: 0, time_ms: 0, pool, label: label.encode() };
        let log = self.log(name, &Head { tail: 0, bytes: 0, time_ms: 0, pool, label });
        while !log
            .commit(vec![(HEAD, Expect::Absent)], vec![Change::Put(HEAD, counter.to_record())])
            .await?
        {
            match self.find(name).await? {
                Some(old) if old.label.deleted => self.log(name, &old).remove(&old.label).await?,
                Some(_) => return Err(Error::Exists),
                None => {}
            }
        }
        Ok(log)
    }

    pub async fn open(&self, name: &str) -> Result<Log> {
        let head = self.find(name).await?.filter(|head| !head.label.deleted);
        Ok(self.log(name, &head.ok_or(Error::Absent)?))
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        let log = self.open(name).await?;
        let head = log.set_label(|label| label.deleted = true).await?;
        // The log is gone by now, and a keeper finishes what this does not.
        let _ = log.remove(&head.label).await;
        Ok(())
    }

    pub async fn info(&self, log: &Log) -> Result<Info> {
        Ok(self.describe(&log.handle.locator, log.head().await?, &self.client.pools().await?))
    }

    /// Some of the logs whose names follow `after`, in order. None are left if it is empty.
    pub async fn list(&self, after: Option<&str>) -> Result<Vec<Info>> {
        let mut after = after
            .map(|name| After { locator: self.namespace.locator(name.as_bytes()), suffix: None });
        let mut infos = Vec::new();
        loop {
            let scope =
                Scope::Prefix { prefix: self.namespace.locator(&[]), delimiter: Bytes::new() };
            let page = self
                .client
                .list(ListQuery { family: HEAD.family, scope, after, limit: PAGE })
                .await?;
            after = page.items.last().map(Listed::after);
            let pools = self.client.pools().await?;
            for (locator, head) in heads(page.items) {
                let head = Some(head?).filter(|head| !head.label.deleted);
                infos.extend(head.map(|head| self.describe(&locator, head, &pools)));
            }
            if !page.more || !infos.is_empty() {
                return Ok(infos);
            }
        }
    }

    fn describe(&self, locator: &[u8], head: Head, pools: &[(PoolId, String)]) -> Info {
        let Label { first, retention, writer, .. } = head.label;
        let name = String::from_utf8_lossy(self.namespace.name(locator).unwrap_or(locator)).into();
        let pool = pools.iter().find(|(id, _)| *id == head.pool).map(|(_, name)| name.clone());
        let (tail, pool, taken) = (head.tail, pool.unwrap_or_default(), writer != 0);
        Info { name, first, tail, appended_bytes: head.bytes, pool, retention, taken }
    }
}

/// The heads in a listing of counters, with their locators.
pub(crate) fn heads(items: Vec<Listed>) -> impl Iterator<Item = (Bytes, Result<Head>)> {
    items.into_iter().filter_map(|item| match item {
        Listed::Record { locator, suffix, summary, .. } if suffix == HEAD.suffix => {
            Some((locator, Head::decode(summary)))
        }
        _ => None,
    })
}

impl Log {
    /// One page of the log's records of a family, and whether more follow.
    pub(crate) async fn list(
        &self,
        family: u8,
        after: Option<&[u8]>,
        limit: usize,
    ) -> Result<(Vec<Listing>, bool)> {
        let (locator, suffix_prefix) = (self.handle.locator.clone(), self.name(family, &[]).suffix);
        let after = after.map(|rest| After {
            locator: locator.clone(),
            suffix: Some(self.name(family, rest).suffix),
        });
        let (lead, scope) = (suffix_prefix.len(), Scope::Locator { locator, suffix_prefix });
        let page = self.client.list(ListQuery { family, scope, after, limit }).await?;
        let listings = page.items.into_iter().filter_map(|item| match item {
            Listed::Record { suffix, summary, .. } => {
                Some(Listing { rest: suffix.slice(lead..), summary })
            }
            Listed::Prefix(_) => None,
        });
        Ok((listings.collect(), page.more))
    }

    /// Removes what is left of a log whose `label` says that it is deleted, the head last.
    pub(crate) async fn remove(&self, label: &Label) -> Result<()> {
        for family in [family::PARTS, family::CHECKPOINTS, family::CHECKPOINT_ORDER] {
            while let (listings, _) = self.list(family, None, PAGE).await?
                && !listings.is_empty()
            {
                let names = listings.iter().map(|it| self.name(family, &it.rest));
                self.delete_all(names).await?;
            }
        }
        self.commit(vec![label.unchanged()], vec![Change::Delete(HEAD)]).await.map(drop)
    }

    pub(crate) async fn delete_all(&self, names: impl Iterator<Item = Name>) -> Result<()> {
        self.commit(Vec::new(), names.map(Change::Delete).collect()).await.map(drop)
    }
}

pub(crate) struct Listing {
    /// Of its suffix, behind the log's id.
    pub rest: Bytes,
    pub summary: Bytes,
}
