//! Carrying out lifecycle rules, and finishing what crashed requests left.
//!
//! Every node looks at every bucket, and a record of progress lets one at a time take it and
//! another resume. Each action is an ordinary conditional batch, so two at once do no harm.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use scree_io::{now, sleep};
use scree_records::{After, Change, Client, Hold, Listed, Name, PoolId, Stamp};
use serde::{Deserialize, Serialize};

use super::{Candidate, Due, KEPT_VERSIONS_MAX, Standing};
use crate::buckets::{Buckets, Known};
use crate::class::Class;
use crate::content::Raw;
use crate::dates::now_ms;
use crate::error::{Code, Result};
use crate::history::{Found, Target, Which, list_versions};
use crate::records::{self, Walk, unchanged};
use crate::stored::{
    self, BUCKETS, Bucket, BucketState, Data, LEFTOVERS, PROGRESS, Summary, UPLOADS, Upload,
    UploadId,
};

const CURSOR: Name = Name { family: PROGRESS, suffix: Bytes::new() };
const ROUNDS_PER_DAY: u32 = 24;
const PAGE: usize = 1000;
const CONCURRENT_MAX: usize = 8;

/// The summary of [`CURSOR`]. Its value is the key after which an unfinished pass resumes.
#[derive(Serialize, Deserialize)]
struct Progress {
    touched_ms: u64,
}

struct Worker {
    buckets: Buckets,
    day_ms: u64,
    interval: Duration,
    /// A move holds memory to read with while it waits for memory to write with.
    /// It guards the time that this pass has spent on moves, which must leave some for expiry.
    moving: tokio::sync::Mutex<Duration>,
}

/// Runs until it is dropped. One core of each node calls it.
pub async fn run(client: Client, day: Duration) {
    let (day_ms, interval) = (day.as_millis() as u64, day / ROUNDS_PER_DAY);
    let worker =
        Worker { buckets: Buckets::new(client), day_ms, interval, moving: Default::default() };
    // Soon after a start too, or a node that restarts often would never get to it.
    let mut pause = interval.min(Duration::from_secs(60));
    loop {
        sleep(std::mem::replace(&mut pause, interval)).await;
        if let Err(error) = worker.round().await {
            tracing::warn!(why = %error.message, "a lifecycle round was cut short");
        }
    }
}

impl Worker {
    fn client(&self) -> &Client {
        &self.buckets.client
    }

    async fn round(&self) -> Result<()> {
        let mut buckets = Walk::new(self.client(), BUCKETS, Bytes::new());
        while let Some(row) = buckets.next().await? {
            let name = String::from_utf8_lossy(&row.locator);
            let outcome = match stored::decode::<Bucket>(&row.summary)?.state {
                BucketState::Deleted => self.buckets.finish_deletion(&name).await,
                _ => self.pass(&name).await,
            };
            if let Err(error) = outcome
                && error.code != Code::NoSuchBucket
            {
                tracing::warn!(bucket = %name, why = %error.message, "lifecycle rules were put off");
            }
        }
        let mut leftovers = Walk::new(self.client(), LEFTOVERS, Bytes::new());
        while let Some(row) = leftovers.next().await? {
            let removal = UploadId::from_suffix(&row.suffix)?.removal();
            records::commit(self.client(), row.locator, Vec::new(), removal).await?;
        }
        Ok(())
    }

    async fn pass(&self, name: &str) -> Result<()> {
        let bucket = self.buckets.find(name).await?;
        if bucket.lifecycle.is_empty() {
            return Ok(());
        }
        let books = Target::new(&self.buckets, bucket.clone(), "");
        let found = self.client().get(&books.locator, &CURSOR).await?;
        let mut resumed: Option<Bytes> = None;
        if let Some((_, record)) = &found {
            let Progress { touched_ms } = stored::decode(&record.summary)?;
            if u128::from(now_ms().abs_diff(touched_ms)) < self.interval.as_millis() / 2 {
                return Ok(());
            }
            resumed = stored::decode(&record.value)?;
        }
        let found = found.map(|(stamp, _)| (stamp, ()));
        if !self.note(&books, Some(found), &resumed).await? {
            return Ok(());
        }
        *self.moving.lock().await = Duration::ZERO;
        self.abort_uploads(&bucket).await?;

        let mut after = resumed.clone().map(|locator| After { locator, suffix: None });
        // The version listed last, and how many of its key came before it.
        let mut previous: Option<(Bytes, Summary, usize)> = None;
        loop {
            let scope = records::under(books.locator.clone());
            let page = list_versions(self.client(), scope, after, PAGE).await?;
            let mut listed = Vec::new();
            for item in &page.items {
                let Listed::Record { locator, summary, .. } = item else { continue };
                let summary: Summary = stored::decode(summary)?;
                let (standing, place) = match previous.take() {
                    Some((same, newer, place)) if same == locator => {
                        (Standing::Replaced { at_ms: newer.modified_ms, newer: place }, place + 1)
                    }
                    other => {
                        resumed = other.map(|(done, ..)| done).or(resumed);
                        (Standing::Current { is_alone: true }, 0)
                    }
                };
                previous = Some((locator.clone(), summary, place));
                listed.push((bucket.id.key(locator)?, summary, standing));
            }
            self.tend_all(&bucket, listed).await;
            after = page.items.last().filter(|_| page.more).map(Listed::after);
            self.note(&books, None, &resumed.clone().filter(|_| page.more)).await?;
            if !page.more {
                return Ok(());
            }
        }
    }

    /// With `claim`, only if the record is still as that says. Says whether it was.
    async fn note(
        &self,
        books: &Target<'_>,
        claim: Option<Option<(Stamp, ())>>,
        resumed: &Option<Bytes>,
    ) -> Result<bool> {
        let put =
            Change::Put(CURSOR, stored::with_value(&Progress { touched_ms: now_ms() }, resumed));
        let conditions = Vec::from_iter(claim.map(|found| (CURSOR, unchanged(&found))));
        match books.commit(conditions, vec![put]).await {
            // Expiry is how a full pool gets room.
            Err(error) if error.code == Code::InsufficientStorage => Ok(true),
            outcome => outcome,
        }
    }

    async fn abort_uploads(&self, bucket: &Known) -> Result<()> {
        let mut uploads = Walk::new(self.client(), UPLOADS, bucket.id.locator(""));
        while let Some(row) = uploads.next().await? {
            let Upload { initiated_ms, .. } = stored::decode(&row.summary)?;
            let (latest, key) =
                (self.buckets.find(&bucket.name).await?, bucket.id.key(&row.locator)?);
            let due = latest.lifecycle.abortion(key, initiated_ms, self.day_ms);
            if latest.id == bucket.id && due.is_some_and(|due| due.at_ms <= now_ms()) {
                let removal = UploadId::from_suffix(&row.suffix)?.removal();
                records::commit(self.client(), row.locator, Vec::new(), removal).await?;
            }
        }
        Ok(())
    }

    /// One version's trouble does not hold up the rest. Those of a key take turns.
    async fn tend_all(&self, bucket: &Rc<Known>, listed: Vec<(&str, Summary, Standing)>) {
        let tend_key = async |versions: &[(&str, Summary, Standing)]| {
            for (key, summary, standing) in versions.iter().rev() {
                let target = Target::new(&self.buckets, bucket.clone(), key);
                if let Err(error) = self.tend(&target, summary, *standing).await
                    && !matches!(error.code, Code::AccessDenied | Code::NoSuchBucket)
                    && !error.is_absence()
                {
                    let (bucket, why) = (&bucket.name, error.message);
                    tracing::warn!(bucket, ?key, %why, "a lifecycle action was put off");
                }
            }
        };
        let keys = stream::iter(listed.chunk_by(|a, b| a.0 == b.0));
        keys.map(tend_key).buffer_unordered(CONCURRENT_MAX).count().await;
    }

    /// Expiry first, and then the moves from the latest back.
    fn due<'b>(&self, bucket: &'b Known, candidate: &Candidate) -> Vec<Due<'b>> {
        let mut due = bucket.lifecycle.plans(candidate, self.day_ms);
        due.retain(|due| due.at_ms <= now_ms());
        due.sort_by_key(|due| (due.class.is_some(), std::cmp::Reverse(due.at_ms)));
        due
    }

    async fn tend(&self, target: &Target<'_>, listed: &Summary, standing: Standing) -> Result<()> {
        let mut has_work = false;
        let candidate = Candidate { key: target.key, summary: listed, tags: None, standing };
        for due in self.due(&target.bucket, &candidate) {
            has_work |= match due.class {
                Some(name) => Class::named(self.client(), name).await? != listed.class,
                None => true,
            };
        }
        if !has_work {
            return Ok(());
        }

        // The listing is only a hint: everything is read again, under the batch's conditions.
        let is_current = matches!(standing, Standing::Current { .. }) && !listed.is_marker();
        let snapshot =
            if is_current { target.prepare_deletion().await? } else { target.snapshot().await? };
        let which = listed.version.map_or(Which::Null, |version| Which::Id(version.id));
        let Some(found) = target.look_up(which, true).await? else { return Ok(()) };
        let (summary, description) = (found.object.summary, &found.object.attributes.description);
        let newest = target.newest(KEPT_VERSIONS_MAX + 2).await?;
        let standing = match (newest.iter().position(|it| it.version == summary.version), standing)
        {
            (Some(0), _) => Standing::Current { is_alone: newest.len() == 1 },
            (Some(at), _) => {
                Standing::Replaced { at_ms: newest[at - 1].modified_ms, newer: at - 1 }
            }
            (None, Standing::Current { .. }) if summary.version.is_some() => return Ok(()),
            (None, standing) => standing,
        };
        let tags = Some(&description.tags);
        let candidate = Candidate { key: target.key, summary: &summary, tags, standing };
        let hides = matches!(standing, Standing::Current { .. }) && !summary.is_marker();
        for due in self.due(&snapshot.bucket, &candidate) {
            match due.class {
                Some(name) => return self.relocate(target, which, found, name).await,
                None if hides && !is_current => break,
                None if hides => {
                    _ = snapshot.delete(target.bucket.owner, &mut Summary::default()).await?
                }
                None if description.lock.check_removal(false).is_err() => continue,
                None => _ = snapshot.remove(&found, false).await?,
            }
            break;
        }
        Ok(())
    }

    /// Copies the stored bytes as they are, so it needs no key.
    async fn relocate(
        &self,
        target: &Target<'_>,
        which: Which,
        found: Found,
        to: &str,
    ) -> Result<()> {
        let (class, old) = (Class::named(self.client(), to).await?, &found.object.data);
        if class == found.object.summary.class {
            return Ok(());
        }
        let (pool, mut new, mut holds) = (class.pool(target.bucket.pool), old.clone(), Vec::new());
        if !old.is_in(pool) {
            let (mut spent, began) = (self.moving.lock().await, now());
            if *spent > self.interval / 4 {
                return Ok(());
            }
            let before = *spent;
            let runs = old.chunks.iter().map(|run| Data { chunks: vec![*run], ..Data::default() });
            new = Data::default();
            for piece in runs.chain(old.chunks.is_empty().then(|| old.clone())) {
                let copied = self.copy(target, piece, pool, &mut new).await;
                *spent = before + (now() - began);
                holds.push(copied?);
            }
        }
        let replace = |_: &Known, object: &mut stored::Object| {
            if object.data != *old || object.summary.modified_ms != found.object.summary.modified_ms
            {
                return Err(Code::NoSuchVersion.into());
            }
            (object.data, object.summary.class) = (new.clone(), class);
            Ok(())
        };
        target.update(which, replace).await.map(drop)
    }

    async fn copy(
        &self,
        target: &Target<'_>,
        piece: Data,
        pool: PoolId,
        to: &mut Data,
    ) -> Result<Hold> {
        let mut left = piece.len();
        let mut source = Raw::new(self.client(), Hold::default(), piece, 0..left);
        let mut writer = self.client().write_chunks(target.locator.clone(), pool);
        while left > 0 {
            let mut chunk = writer.buffer(left.try_into().unwrap_or(usize::MAX)).await?;
            source.copy_to(&mut chunk).await?;
            left -= writer.push(chunk).len() as u64;
        }
        let (run, hold) = writer.finish().await?;
        to.chunks.push(run);
        Ok(hold)
    }
}
