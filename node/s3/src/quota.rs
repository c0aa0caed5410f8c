//! Limits on what a bucket holds.
//!
//! One record keeps an upper estimate of the usage. Writes add to it before they commit, and
//! deletions leave it alone. A write that it has no room for has the bucket counted again, so a
//! refusal rests on a count, and a crash cannot make the estimate drift for good.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use scree_io::now;
use scree_records::{Change, Client, Name, Stamp};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::buckets::Buckets;
use crate::error::{Code, Result};
use crate::history::Target;
use crate::records::{self, ATTEMPTS_MAX, Walk, give_way, unchanged};
use crate::stored::{self, BucketId, OBJECTS, PARTS, Part, Summary, USAGE, VERSIONS};

const ESTIMATE: Name = Name { family: USAGE, suffix: Bytes::new() };
/// Far from the limit, a core charges this part of it ahead, so that few writes need the record.
const CREDIT_PARTS: u64 = 1024;
const CREDIT_TERM: Duration = Duration::from_millis(500);
/// A count that took longer is not repeated for ten times as long.
const QUICK_COUNT: Duration = Duration::from_millis(200);
const LEDGERS_MAX: usize = 4096;

/// Bytes, and objects.
pub type Amount = [u64; 2];

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Quota {
    pub bytes: Option<u64>,
    pub objects: Option<u64>,
}

impl Quota {
    fn limits(self) -> Amount {
        [self.bytes, self.objects].map(|limit| limit.unwrap_or(u64::MAX))
    }
}

fn each(a: Amount, b: Amount, combine: fn(u64, u64) -> u64) -> Amount {
    [combine(a[0], b[0]), combine(a[1], b[1])]
}

/// Whether `more` fits. What adds nothing always does.
fn fits(used: Amount, more: Amount, limits: Amount) -> bool {
    (0..2).all(|at| more[at] == 0 || used[at].saturating_add(more[at]) <= limits[at])
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Estimate {
    used: Amount,
    /// All that was ever added, wrapping. It tells a count what was written meanwhile.
    charged: Amount,
}

#[derive(Default)]
struct Ledger {
    credit: Option<(Amount, Quota, Instant)>,
    counted_at: Option<Instant>,
    rests_until: Option<Instant>,
}

#[derive(Default)]
pub struct Quotas(RefCell<BTreeMap<Bytes, Rc<Mutex<Ledger>>>>);

/// Versions and the parts of unfinished uploads count, by their original size. Markers do not.
pub async fn count(client: &Client, bucket: BucketId) -> Result<Amount> {
    let mut total = [0; 2];
    // In the order in which data moves, so that none is missed.
    for family in [PARTS, OBJECTS, VERSIONS] {
        let mut walk = Walk::new(client, family, bucket.locator(""));
        while let Some(row) = walk.next().await? {
            let amount = if family == PARTS {
                [stored::decode::<Part>(&row.summary)?.size, 0]
            } else {
                let summary: Summary = stored::decode(&row.summary)?;
                let is_copy = family == OBJECTS && summary.version.is_some();
                if is_copy || summary.is_marker() { [0; 2] } else { [summary.size, 1] }
            };
            total = each(total, amount, u64::saturating_add);
        }
    }
    Ok(total)
}

/// Call when a quota has changed: writes without one were not charged.
pub async fn forget(buckets: &Buckets, bucket: BucketId) -> Result<()> {
    let changes = vec![Change::Delete(ESTIMATE)];
    records::commit(&buckets.client, bucket.locator(""), Vec::new(), changes).await.map(drop)
}

impl Quotas {
    /// Call just before the commit that adds `amount`.
    pub async fn charge(&self, target: &Target<'_>, amount: Amount) -> Result<()> {
        self.admit(target, amount, true).await
    }

    /// Refuses early what [`Self::charge`] would refuse now.
    pub async fn check(&self, target: &Target<'_>, amount: Amount) -> Result<()> {
        self.admit(target, amount, false).await
    }

    async fn admit(&self, target: &Target<'_>, amount: Amount, charges: bool) -> Result<()> {
        let bucket = target.buckets.find(&target.bucket.name).await?;
        if bucket.config.quota == Quota::default() {
            return Ok(());
        }
        let (arrived, books) = (now(), Target::new(target.buckets, bucket, ""));
        let ledger = {
            let mut ledgers = self.0.borrow_mut();
            if ledgers.len() >= LEDGERS_MAX {
                ledgers.clear();
            }
            ledgers.entry(books.locator.clone()).or_default().clone()
        };
        Box::pin(ledger.lock().await.admit(&books, amount, charges, arrived)).await
    }
}

impl Ledger {
    async fn admit(
        &mut self,
        books: &Target<'_>,
        amount: Amount,
        charges: bool,
        arrived: Instant,
    ) -> Result<()> {
        let quota = books.bucket.config.quota;
        if let Some((credit, under, until)) = &mut self.credit
            && (*under == quota && now() < *until && fits([0; 2], amount, *credit))
        {
            *credit = each(*credit, if charges { amount } else { [0; 2] }, u64::saturating_sub);
            return Ok(());
        }
        let limits = quota.limits();
        for attempt in 0..ATTEMPTS_MAX {
            give_way(attempt).await;
            let (until, found) = (now() + CREDIT_TERM, books.summary::<Estimate>(&ESTIMATE).await?);
            let Some((_, old)) = found.filter(|(_, old)| fits(old.used, amount, limits)) else {
                let is_recent = self.counted_at.is_some_and(|at| at >= arrived)
                    || self.rests_until.is_some_and(|until| now() < until);
                if found.is_some() && is_recent {
                    return Err(Code::QuotaExceeded.into());
                }
                self.recount(books, found).await?;
                continue;
            };
            if !charges {
                return Ok(());
            }
            let ahead = limits.map(|limit| (limit / CREDIT_PARTS).min(1 << 32));
            let ample = each(amount, ahead, u64::saturating_add);
            let is_far = fits(old.used, ample, limits.map(|limit| limit - limit / 8));
            let taken = if is_far { ample } else { amount };
            let used = each(old.used, taken, u64::saturating_add);
            let new = Estimate { used, charged: each(old.charged, taken, u64::wrapping_add) };
            if save(books, found, new).await? {
                self.credit = is_far.then_some((ahead, quota, until));
                return Ok(());
            }
        }
        Err(Code::SlowDown.into())
    }

    async fn recount(
        &mut self,
        books: &Target<'_>,
        before: Option<(Stamp, Estimate)>,
    ) -> Result<()> {
        let began = now();
        self.credit = None;
        let counted = count(&books.buckets.client, books.bucket.id).await?;
        let took = now() - began;
        let charged_before = before.map(|(_, before)| before.charged).unwrap_or_default();
        for attempt in 0..ATTEMPTS_MAX {
            give_way(attempt).await;
            let found = books.summary::<Estimate>(&ESTIMATE).await?;
            let charged = found.map_or(charged_before, |(_, found)| found.charged);
            let since = each(charged, charged_before, u64::wrapping_sub);
            let new = Estimate { used: each(counted, since, u64::saturating_add), charged };
            if save(books, found, new).await? {
                self.counted_at = Some(began);
                self.rests_until = (took > QUICK_COUNT).then(|| now() + 10 * took);
                return Ok(());
            }
        }
        Err(Code::SlowDown.into())
    }
}

async fn save(books: &Target<'_>, old: Option<(Stamp, Estimate)>, new: Estimate) -> Result<bool> {
    let put = Change::Put(ESTIMATE, stored::bare(&new));
    books.commit(vec![(ESTIMATE, unchanged(&old))], vec![put]).await
}
