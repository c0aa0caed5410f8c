//! Bucket records, each core's cache of them, and deletion that loses no acknowledged write.
//!
//! A core may trust a bucket that it read unmarked for [`LEASE`], counted from before the read.
//! A deletion marks the bucket, waits out all leases, checks that it is empty, and is decided
//! only if that mark is still there. So a write that commits under a lease is seen by the check,
//! and a write that commits without one removes the mark before it is acknowledged.
//! Nothing is erased before the decision, and the record goes last.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use scree_client::{
    Batch, Change, Client, Expect, ListQuery, Listed, Name, PoolId, Record, Scope, Stamp,
};
use scree_io::{now, sleep};

use crate::dates;
use crate::error::{Code, Result};
use crate::stored::{self, BUCKET, Bucket, BucketId, BucketState, OBJECTS, PARTS, UPLOADS};

const LEASE: Duration = Duration::from_millis(250);
/// Longer than the lease, since the clocks of two machines run at slightly different rates.
const LEASE_WAIT: Duration = Duration::from_millis(260);
const LEASES_MAX: usize = 4096;
const ATTEMPTS_MAX: usize = 16;

pub struct Buckets {
    client: Client,
    leases: RefCell<BTreeMap<String, (Bucket, Instant)>>,
}

impl Buckets {
    pub fn new(client: Client) -> Self {
        Self { client, leases: RefCell::default() }
    }

    fn leased(&self, name: &str) -> Option<Bucket> {
        self.leases
            .borrow()
            .get(name)
            .filter(|(_, until)| now() < *until)
            .map(|(bucket, _)| *bucket)
    }

    async fn read(&self, name: &str) -> Result<Option<(Stamp, Bucket)>> {
        Ok(self.record(name).await?.filter(|(_, bucket)| bucket.state != BucketState::Deleted))
    }

    /// Unlike [`Self::read`], gives a deleted bucket's record too.
    async fn record(&self, name: &str) -> Result<Option<(Stamp, Bucket)>> {
        if !is_valid_name(name) {
            return Ok(None);
        }
        let until = now() + LEASE;
        let Some((stamp, record)) = self.client.get(&locator(name), &BUCKET).await? else {
            return Ok(None);
        };
        let bucket: Bucket = stored::decode(&record.summary)?;
        if bucket.state == BucketState::Live {
            let mut leases = self.leases.borrow_mut();
            if leases.len() >= LEASES_MAX {
                leases.clear();
            }
            leases.insert(name.to_owned(), (bucket, until));
        }
        Ok(Some((stamp, bucket)))
    }

    /// Replaces or removes the record, and says whether `expect` held.
    async fn swap(&self, name: &str, expect: Expect, bucket: Option<Bucket>) -> Result<bool> {
        let change = bucket.map_or(Change::Delete(BUCKET), |bucket| {
            Change::Put(BUCKET, Record { summary: stored::encode(&bucket), ..Record::default() })
        });
        let conditions = vec![(BUCKET, expect)];
        match self
            .client
            .commit(Batch { locator: locator(name), conditions, changes: vec![change] })
            .await
        {
            Ok(_) => Ok(true),
            Err(scree_client::Error::Conflict) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// A marked bucket still exists: its deletion may fail, or may have crashed.
    pub async fn find(&self, name: &str) -> Result<Bucket> {
        match self.leased(name) {
            Some(bucket) => Ok(bucket),
            None => Ok(Box::pin(self.read(name)).await?.ok_or(Code::NoSuchBucket)?.1),
        }
    }

    /// Calls off any deletion under way, and gives the bucket if it still exists.
    async fn keep(&self, name: &str) -> Result<Option<BucketId>> {
        for _ in 0..ATTEMPTS_MAX {
            let Some((stamp, bucket)) = self.read(name).await? else {
                return Ok(None);
            };
            let unmarked = Bucket { state: BucketState::Live, ..bucket };
            if bucket == unmarked || self.swap(name, Expect::At(stamp), Some(unmarked)).await? {
                return Ok(Some(bucket.id));
            }
        }
        Err(Code::OperationAborted.into())
    }

    /// Must follow every commit that adds a record to a bucket, before it is acknowledged.
    pub async fn confirm(&self, name: &str, id: BucketId, locator: &Bytes) -> Result<()> {
        let leased = self.leased(name).map(|bucket| bucket.id);
        if leased == Some(id) || Box::pin(self.keep(name)).await? == Some(id) {
            return Ok(());
        }
        // An id is never used again, so nothing can reach these records. Failure only wastes space.
        _ = Box::pin(self.erase(locator.clone())).await;
        Err(Code::NoSuchBucket.into())
    }

    async fn erase(&self, locator: Bytes) -> Result<()> {
        let all = |family: &u8| Change::DeletePrefix(Name::new(*family, Bytes::new()));
        let changes = [OBJECTS, UPLOADS, PARTS].iter().map(all).collect();
        self.client.commit(Batch { locator, conditions: Vec::new(), changes }).await?;
        Ok(())
    }

    /// False if the bucket was already there.
    pub async fn create(&self, name: &str) -> Result<bool> {
        if !is_valid_name(name) {
            return Err(Code::InvalidBucketName.into());
        }
        let bucket = Bucket {
            id: BucketId::random(),
            created_ms: dates::now_ms(),
            state: BucketState::Live,
            pool: PoolId::DEFAULT,
        };
        for _ in 0..ATTEMPTS_MAX {
            if self.swap(name, Expect::Absent, Some(bucket)).await? {
                return Ok(true);
            } else if self.keep(name).await?.is_some() {
                return Ok(false);
            }
            self.finish_deletion(name).await?;
        }
        Err(Code::OperationAborted.into())
    }

    /// Returns once no core trusts the old record.
    pub async fn set_pool(&self, name: &str, pool: PoolId) -> Result<()> {
        for _ in 0..ATTEMPTS_MAX {
            let (stamp, bucket) = self.read(name).await?.ok_or(Code::NoSuchBucket)?;
            if self.swap(name, Expect::At(stamp), Some(Bucket { pool, ..bucket })).await? {
                sleep(LEASE_WAIT).await;
                return Ok(());
            }
        }
        Err(Code::OperationAborted.into())
    }

    pub async fn delete(&self, name: &str) -> Result<()> {
        // The marked record whose leases have been waited out.
        let mut waited_for = None;
        for _ in 0..ATTEMPTS_MAX {
            let Some((stamp, mut bucket)) = self.read(name).await? else {
                self.finish_deletion(name).await?;
                return Err(Code::NoSuchBucket.into());
            };
            if !self.first(OBJECTS, bucket.id, 1).await?.is_empty() {
                self.keep(name).await?;
                return Err(Code::BucketNotEmpty.into());
            }
            if waited_for == Some(bucket) {
                bucket.state = BucketState::Deleted;
                if self.swap(name, Expect::At(stamp), Some(bucket)).await? {
                    return self.finish_deletion(name).await;
                }
                continue;
            }
            // Another deletion's mark is shared, or the two would keep displacing each other.
            if bucket.state == BucketState::Live {
                bucket.state = BucketState::Marked(scree_io::random());
                if !self.swap(name, Expect::At(stamp), Some(bucket)).await? {
                    continue;
                }
            }
            sleep(LEASE_WAIT).await;
            waited_for = Some(bucket);
        }
        Err(Code::OperationAborted.into())
    }

    async fn first(&self, family: u8, id: BucketId, limit: usize) -> Result<Vec<Listed>> {
        let scope = Scope::Prefix { prefix: id.locator(""), delimiter: Bytes::new() };
        Ok(self.client.list(ListQuery { family, scope, after: None, limit }).await?.items)
    }

    /// If the record is a deleted bucket's, erases what the bucket held and then the record.
    async fn finish_deletion(&self, name: &str) -> Result<()> {
        for _ in 0..ATTEMPTS_MAX {
            let Some((stamp, Bucket { id, state: BucketState::Deleted, .. })) =
                self.record(name).await?
            else {
                return Ok(());
            };
            // Objects second: a completion that will be refused can still turn an upload into one.
            self.erase_all(UPLOADS, id).await?;
            self.erase_all(OBJECTS, id).await?;
            if self.swap(name, Expect::At(stamp), None).await? {
                return Ok(());
            }
        }
        // The bucket is gone all the same, and the name's next use removes the record.
        Ok(())
    }

    async fn erase_all(&self, family: u8, id: BucketId) -> Result<()> {
        loop {
            let items = self.first(family, id, 32).await?;
            if items.is_empty() {
                return Ok(());
            }
            let erasures = items.iter().map(|item| self.erase(item.after().locator));
            futures_util::future::try_join_all(erasures).await?;
        }
    }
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
