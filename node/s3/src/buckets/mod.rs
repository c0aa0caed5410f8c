//! Bucket records, each core's cache of them, and deletion that loses no acknowledged write.
//!
//! A core may trust a bucket that it read unmarked for [`LEASE`], counted from before the read.
//! A deletion marks the bucket, waits out all leases, checks that it is empty, and is decided
//! only if that mark is still there. So a write that commits under a lease is seen by the check,
//! and a write that commits without one removes the mark before it is acknowledged.
//! Nothing is erased before the decision, and the record goes last.
//!
//! A change of settings waits out the leases too, so every later request sees it.

mod config;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use scree_io::{now, sleep};
use scree_records::{Change, Client, Expect, ListQuery, Listed, Name, PoolId, Stamp};

use crate::accounts::UserId;
use crate::dates;
use crate::error::{Code, Result};
use crate::records::{self, ATTEMPTS_MAX, give_way};
use crate::stored::{
    self, BUCKET, Bucket, BucketId, BucketState, CHAINS, OBJECTS, PARTS, PROGRESS, UPLOADS, USAGE,
    VERSIONS,
};
pub use config::{Config, Known, Section, Versioning};

const LEASE: Duration = Duration::from_millis(250);
/// A bucket counts as its record's value and [`ENTRY_BYTES`].
const CACHE_BYTES_MAX: usize = 8 << 20;
const ENTRY_BYTES: usize = 1024;

struct Stored {
    stamp: Stamp,
    bucket: Bucket,
    known: Rc<Known>,
}

/// With the stamp of the record that it was parsed from, and its end.
type Lease = (Stamp, Rc<Known>, Instant);

pub struct Buckets {
    pub client: Client,
    leases: RefCell<BTreeMap<String, Lease>>,
    cached_bytes: Cell<usize>,
}

impl Buckets {
    pub fn new(client: Client) -> Self {
        Self { client, leases: RefCell::default(), cached_bytes: Cell::new(0) }
    }

    fn leased(&self, name: &str) -> Option<Rc<Known>> {
        let leases = self.leases.borrow();
        leases.get(name).filter(|(_, _, until)| now() < *until).map(|(_, known, _)| known.clone())
    }

    async fn read(&self, name: &str) -> Result<Option<Stored>> {
        Ok(self.record(name).await?.filter(|found| found.bucket.state != BucketState::Deleted))
    }

    /// Unlike [`Self::read`], gives a deleted bucket's record too.
    async fn record(&self, name: &str) -> Result<Option<Stored>> {
        if !is_valid_name(name) {
            return Ok(None);
        }
        let until = now() + LEASE;
        let Some((stamp, record)) = self.client.get(&locator(name), &BUCKET).await? else {
            return Ok(None);
        };
        let (bucket, mut leases) =
            (stored::decode::<Bucket>(&record.summary)?, self.leases.borrow_mut());
        let known = match leases.get(name).filter(|(cached, ..)| *cached == stamp) {
            Some((_, known, _)) => known.clone(),
            None => {
                self.cached_bytes.update(|bytes| bytes + ENTRY_BYTES + record.value.len());
                let known = Known::new(name, bucket, stored::decode(&record.value)?);
                Rc::new(known.or(Err(Code::InternalError))?)
            }
        };
        if self.cached_bytes.get() > CACHE_BYTES_MAX {
            self.cached_bytes.set(ENTRY_BYTES + record.value.len());
            leases.clear();
        }
        if bucket.state == BucketState::Live {
            leases.insert(name.to_owned(), (stamp, known.clone(), until));
        }
        Ok(Some(Stored { stamp, bucket, known }))
    }

    /// Says whether `expect` held.
    async fn swap(&self, name: &str, expect: Expect, change: Change) -> Result<bool> {
        records::commit(&self.client, locator(name), vec![(BUCKET, expect)], vec![change]).await
    }

    async fn set_state(&self, found: &Stored, state: BucketState) -> Result<bool> {
        let put = put(Bucket { state, ..found.bucket }, &found.known.config);
        self.swap(&found.known.name, Expect::At(found.stamp), put).await
    }

    /// A marked bucket still exists: its deletion may fail, or may have crashed.
    pub async fn find(&self, name: &str) -> Result<Rc<Known>> {
        match self.leased(name) {
            Some(known) => Ok(known),
            None => self.find_afresh(name).await,
        }
    }

    pub async fn find_afresh(&self, name: &str) -> Result<Rc<Known>> {
        Ok(Box::pin(self.read(name)).await?.ok_or(Code::NoSuchBucket)?.known)
    }

    /// Calls off any deletion under way, and gives the bucket if it still exists.
    async fn keep(&self, name: &str) -> Result<Option<Bucket>> {
        for _ in 0..ATTEMPTS_MAX {
            let Some(found) = self.read(name).await? else {
                return Ok(None);
            };
            let live = BucketState::Live;
            if found.bucket.state == live || self.set_state(&found, live).await? {
                return Ok(Some(found.bucket));
            }
        }
        Err(Code::OperationAborted.into())
    }

    /// Must follow every commit that adds a record to a bucket, before it is acknowledged.
    pub async fn confirm(&self, bucket: &Known, locator: &Bytes) -> Result<()> {
        let (name, id) = (&bucket.name, Some(bucket.id));
        if self.leased(name).map(|known| known.id) == id
            || Box::pin(self.keep(name)).await?.map(|bucket| bucket.id) == id
        {
            return Ok(());
        }
        // An id is never used again, so nothing can reach these records. Failure only wastes space.
        let families = [OBJECTS, VERSIONS, CHAINS, UPLOADS, PARTS, USAGE, PROGRESS];
        _ = Box::pin(self.erase(locator.clone(), &families, Bytes::new())).await;
        Err(Code::NoSuchBucket.into())
    }

    async fn erase(&self, locator: Bytes, families: &[u8], suffix: Bytes) -> Result<()> {
        let all = |family: &u8| Change::DeletePrefix(Name::new(*family, suffix.clone()));
        let changes = families.iter().map(all).collect();
        records::commit(&self.client, locator, Vec::new(), changes).await.map(drop)
    }

    /// If the bucket is already there, gives its owner.
    pub async fn create(
        &self,
        name: &str,
        owner: UserId,
        config: Config,
    ) -> Result<Option<UserId>> {
        if !is_valid_name(name) {
            return Err(Code::InvalidBucketName.into());
        }
        let bucket = Bucket {
            id: BucketId::random(),
            created_ms: dates::now_ms(),
            state: BucketState::Live,
            pool: PoolId::DEFAULT,
            owner,
        };
        let config = Known::new(name, bucket, config)?.config;
        for _ in 0..ATTEMPTS_MAX {
            if self.swap(name, Expect::Absent, put(bucket, &config)).await? {
                return Ok(None);
            } else if let Some(other) = self.read(name).await?.filter(|it| it.bucket.owner != owner)
            {
                return Ok(Some(other.bucket.owner));
            } else if let Some(existing) = self.keep(name).await? {
                return Ok(Some(existing.owner));
            }
            self.finish_deletion(name).await?;
        }
        Err(Code::OperationAborted.into())
    }

    /// Changes the pool or the settings, and returns once no core trusts the old record.
    pub async fn change(
        &self,
        of: &Known,
        change: impl Fn(&Known, &mut PoolId, &mut Config) -> Result<()>,
    ) -> Result<()> {
        for attempt in 0..ATTEMPTS_MAX {
            give_way(attempt).await;
            let found = self.read(&of.name).await?.filter(|found| found.bucket.id == of.id);
            let Stored { stamp, mut bucket, known } = found.ok_or(Code::NoSuchBucket)?;
            let mut config = known.config.clone();
            change(&known, &mut bucket.pool, &mut config)?;
            let config = Known::new(&of.name, bucket, config)?.config;
            if self.swap(&of.name, Expect::At(stamp), put(bucket, &config)).await? {
                sleep(records::outlasting(LEASE)).await;
                return Ok(());
            }
        }
        Err(Code::OperationAborted.into())
    }

    pub async fn delete(&self, name: &str, id: BucketId) -> Result<()> {
        // The mark whose leases have been waited out.
        let mut waited_for = None;
        for _ in 0..ATTEMPTS_MAX {
            let Some(found) = self.read(name).await?.filter(|found| found.bucket.id == id) else {
                self.finish_deletion(name).await?;
                return Err(Code::NoSuchBucket.into());
            };
            // In the order in which an object moves when it becomes a version.
            for family in [OBJECTS, VERSIONS] {
                if !self.first(family, id, 1).await?.is_empty() {
                    self.keep(name).await?;
                    return Err(Code::BucketNotEmpty.into());
                }
            }
            let mut state = found.bucket.state;
            if waited_for == Some(state) {
                if self.set_state(&found, BucketState::Deleted).await? {
                    return self.finish_deletion(name).await;
                }
                continue;
            }
            // Another deletion's mark is shared, or the two would keep displacing each other.
            if state == BucketState::Live {
                state = BucketState::Marked(scree_io::random());
                if !self.set_state(&found, state).await? {
                    continue;
                }
            }
            sleep(records::outlasting(LEASE)).await;
            waited_for = Some(state);
        }
        Err(Code::OperationAborted.into())
    }

    async fn first(&self, family: u8, id: BucketId, limit: usize) -> Result<Vec<Listed>> {
        let scope = records::under(id.locator(""));
        Ok(self.client.list(ListQuery { family, scope, after: None, limit }).await?.items)
    }

    /// If the record is a deleted bucket's, erases what the bucket held and then the record.
    pub async fn finish_deletion(&self, name: &str) -> Result<()> {
        for _ in 0..ATTEMPTS_MAX {
            let Some(Stored {
                stamp, bucket: Bucket { id, state: BucketState::Deleted, .. }, ..
            }) = self.record(name).await?
            else {
                return Ok(());
            };
            // Objects second: a completion that will be refused can still turn an upload into one.
            for families in [&[UPLOADS, PARTS][..], &[OBJECTS], &[VERSIONS], &[CHAINS]] {
                self.erase_all(families, id).await?;
            }
            self.erase(id.locator(""), &[USAGE, PROGRESS], Bytes::new()).await?;
            if self.swap(name, Expect::At(stamp), Change::Delete(BUCKET)).await? {
                return Ok(());
            }
        }
        // The bucket is gone all the same, and the next lifecycle round removes the record.
        Ok(())
    }

    /// Erases each record of the first family, and those of the others that continue its suffix.
    async fn erase_all(&self, families: &[u8], id: BucketId) -> Result<()> {
        loop {
            let items = self.first(families[0], id, 32).await?;
            if items.is_empty() {
                return Ok(());
            }
            let erasures = (items.iter().map(Listed::after))
                .map(|at| self.erase(at.locator, families, at.suffix.unwrap_or_default()));
            futures_util::future::try_join_all(erasures).await?;
        }
    }
}

fn put(bucket: Bucket, config: &Config) -> Change {
    Change::Put(BUCKET, stored::with_value(&bucket, config))
}

fn locator(name: &str) -> Bytes {
    Bytes::copy_from_slice(name.as_bytes())
}

fn is_valid_name(name: &str) -> bool {
    let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
    let is_label = |label: &str| {
        !label.is_empty() && label.trim_matches('-') == label && label.bytes().all(allowed)
    };
    (3..=63).contains(&name.len())
        && name.split('.').all(is_label)
        && name.parse::<std::net::Ipv4Addr>().is_err()
}

#[cfg(test)]
mod tests;
