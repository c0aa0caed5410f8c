//! Changing a key: each change is one batch, on condition that the key is as it was read.

use std::rc::Rc;

use futures_util::future::try_join;
use scree_records::{Change, Expect, Name, Stamp};

use super::{Found, Target, Which};
use crate::accounts::UserId;
use crate::buckets::{Known, Versioning};
use crate::conditions::Precondition;
use crate::dates;
use crate::error::{Code, Result};
use crate::records::{self, ATTEMPTS_MAX, give_way, unchanged};
use crate::stored::{self, CHAIN, Chain, OBJECT, Object, Summary, Version, VersionId};

/// More conditions and changes for the same batch.
#[derive(Default)]
pub struct Also {
    pub conditions: Vec<(Name, Expect)>,
    pub changes: Vec<Change>,
}

/// A key at one moment. Its methods commit, and say whether the key was still so.
pub struct Snapshot<'a> {
    target: &'a Target<'a>,
    /// As it is now, which may be long after the request began.
    pub bucket: Rc<Known>,
    chain: Option<(Stamp, Chain)>,
    head: Option<(Stamp, Summary)>,
}

impl Target<'_> {
    /// Commits, and says whether the conditions held.
    pub async fn commit(
        &self,
        conditions: Vec<(Name, Expect)>,
        changes: Vec<Change>,
    ) -> Result<bool> {
        let adds = changes.iter().any(|change| matches!(change, Change::Put(..)));
        let held =
            records::commit(self.client(), self.locator.clone(), conditions, changes).await?;
        if held && adds {
            self.buckets.confirm(&self.bucket, &self.locator).await?;
        }
        Ok(held)
    }

    async fn bucket_now(&self, has_versions: bool) -> Result<Rc<Known>> {
        let mut bucket = self.buckets.find(&self.bucket.name).await?;
        if has_versions && bucket.versioning == Versioning::Never {
            bucket = self.buckets.find_afresh(&self.bucket.name).await?;
        }
        Some(bucket).filter(|now| now.id == self.bucket.id).ok_or(Code::NoSuchBucket.into())
    }

    /// For a change that only removes, and so must work in a full pool.
    pub async fn snapshot(&self) -> Result<Snapshot<'_>> {
        let (chain, head) = try_join(self.chain(), self.summary(&OBJECT)).await?;
        Ok(Snapshot { target: self, bucket: self.bucket_now(chain.is_some()).await?, chain, head })
    }

    /// For any other. An object from before versioning becomes the null version first, in a batch
    /// of its own, which two large records would overfill.
    pub async fn prepare(&self) -> Result<Snapshot<'_>> {
        for attempt in 0..ATTEMPTS_MAX {
            give_way(attempt).await;
            let snapshot = self.snapshot().await?;
            let is_plain = snapshot.current().is_some_and(|head| head.version.is_none());
            if !is_plain || snapshot.bucket.versioning == Versioning::Never {
                return Ok(snapshot);
            }
            if let Some(mut found) = self.look_up(Which::Current, false).await? {
                snapshot.append(&mut found.object, true, Also::default()).await?;
            }
        }
        Err(Precondition::default().contention())
    }

    /// A null marker replaces an object from before versioning, which then needs no room to move.
    pub async fn prepare_deletion(&self) -> Result<Snapshot<'_>> {
        let snapshot = self.snapshot().await?;
        let must_move =
            snapshot.bucket.versioning == Versioning::Enabled && snapshot.chain.is_none();
        if must_move { self.prepare().await } else { Ok(snapshot) }
    }

    /// Needs no read, if the key has no versions and the bucket keeps none.
    async fn try_blindly(&self, change: Change, mut also: Also) -> Result<bool> {
        also.conditions.push((CHAIN, Expect::Absent));
        also.changes.push(change);
        self.commit(also.conditions, also.changes).await
    }

    async fn may_go_blindly(&self, precondition: Precondition<'_>, attempt: usize) -> Result<bool> {
        Ok(attempt == 0
            && precondition.is_none()
            && self.bucket_now(false).await?.versioning == Versioning::Never)
    }

    /// One attempt to make `object` the current version; it is given its id and default retention.
    pub async fn try_put(
        &self,
        attempt: usize,
        precondition: Precondition<'_>,
        object: &mut Object,
        also: Also,
    ) -> Result<bool> {
        object.summary.version = None;
        if self.may_go_blindly(precondition, attempt).await? {
            return self.try_blindly(Change::Put(OBJECT, object.to_record()), also).await;
        }
        Box::pin(async {
            give_way(attempt).await;
            let snapshot = self.prepare().await?;
            precondition.check(snapshot.current())?;
            snapshot.put(object, also).await
        })
        .await
    }

    pub async fn put(&self, precondition: Precondition<'_>, object: &mut Object) -> Result<()> {
        for attempt in 0..ATTEMPTS_MAX {
            if self.try_put(attempt, precondition, object, Also::default()).await? {
                return Ok(());
            }
        }
        Err(precondition.contention())
    }

    /// Gives the delete marker, if the bucket keeps versions.
    pub async fn delete(
        &self,
        precondition: Precondition<'_>,
        by: UserId,
    ) -> Result<Option<Summary>> {
        if self.may_go_blindly(precondition, 0).await?
            && self.try_blindly(Change::Delete(OBJECT), Also::default()).await?
        {
            return Ok(None);
        }
        for attempt in 0..ATTEMPTS_MAX {
            give_way(attempt).await;
            let (snapshot, mut marker) = (self.prepare_deletion().await?, Summary::default());
            precondition.check(snapshot.current())?;
            if snapshot.delete(by, &mut marker).await? {
                return Ok(Some(marker).filter(Summary::is_marker));
            }
        }
        Err(precondition.contention())
    }

    /// Removes one version for good, and gives its summary if it was there.
    pub async fn remove(
        &self,
        which: Which,
        precondition: Precondition<'_>,
        bypass: bool,
    ) -> Result<Option<Summary>> {
        for attempt in 0..ATTEMPTS_MAX {
            give_way(attempt).await;
            let snapshot = self.snapshot().await?;
            let found = self.look_up(which, false).await?;
            precondition.check(found.as_ref().map(|found| &found.object.summary))?;
            let Some(found) = found else { return Ok(None) };
            if snapshot.remove(&found, bypass).await? {
                return Ok(Some(found.object.summary));
            }
        }
        Err(precondition.contention())
    }

    /// Changes a version in place, and gives its summary.
    pub async fn update(
        &self,
        which: Which,
        change: impl Fn(&Known, &mut Object) -> Result<()>,
    ) -> Result<Summary> {
        for attempt in 0..ATTEMPTS_MAX {
            give_way(attempt).await;
            let snapshot = self.prepare().await?;
            let mut found = self.find(which, false).await?;
            change(&snapshot.bucket, &mut found.object)?;
            if snapshot.rewrite(&found).await? {
                return Ok(found.object.summary);
            }
        }
        Err(Precondition::default().contention())
    }
}

fn head_for(newest: Option<&Summary>) -> Change {
    match newest.filter(|summary| !summary.is_marker()) {
        Some(summary) => Change::Put(OBJECT, stored::bare(summary)),
        None => Change::Delete(OBJECT),
    }
}

impl Snapshot<'_> {
    pub fn current(&self) -> Option<&Summary> {
        self.head.as_ref().map(|(_, summary)| summary)
    }

    fn chain(&self) -> Chain {
        self.chain.map(|(_, chain)| chain).unwrap_or_default()
    }

    async fn commit(&self, mut also: Also, changes: Vec<Change>) -> Result<bool> {
        also.conditions.extend([(CHAIN, unchanged(&self.chain)), (OBJECT, unchanged(&self.head))]);
        also.changes.extend(changes);
        self.target.commit(also.conditions, also.changes).await
    }

    async fn put(&self, object: &mut Object, also: Also) -> Result<bool> {
        let default = self.bucket.locking.and_then(|it| it.retention(object.summary.modified_ms));
        let retention = &mut object.attributes.description.lock.retention;
        *retention = retention.or(default);
        match self.bucket.versioning {
            Versioning::Never => {
                self.commit(also, vec![Change::Put(OBJECT, object.to_record())]).await
            }
            state => self.append(object, state == Versioning::Suspended, also).await,
        }
    }

    /// Adds a version. A null one replaces the null one before it.
    async fn append(&self, object: &mut Object, is_null: bool, also: Also) -> Result<bool> {
        let (mut chain, mut changes) = (self.chain(), Vec::new());
        // Only a resumed listing relies on the clock: it keeps the order once a chain has ended.
        chain.last_number = (chain.last_number + 1).max(dates::now_ms() << 10);
        let id = VersionId::new(chain.last_number);
        if is_null && let Some(old) = chain.null.replace(id) {
            if let Some(old) = self.target.look_up(Which::Id(old), false).await? {
                old.object.attributes.description.lock.check_removal(false)?;
            }
            changes.push(Change::Delete(old.name()));
        }
        let is_marker = object.summary.is_marker();
        object.summary.version = Some(Version { id, is_null, is_marker });
        changes.extend([
            Change::Put(id.name(), object.to_record()),
            Change::Put(CHAIN, stored::bare(&chain)),
            head_for(Some(&object.summary)),
        ]);
        self.commit(also, changes).await
    }

    /// Leaves the key without a current object. Fills in `marker` if that takes one.
    pub async fn delete(&self, by: UserId, marker: &mut Summary) -> Result<bool> {
        if self.bucket.versioning == Versioning::Never {
            return self.commit(Also::default(), vec![Change::Delete(OBJECT)]).await;
        }
        let version = Some(Version { id: VersionId::new(0), is_null: false, is_marker: true });
        let summary =
            Summary { modified_ms: dates::now_ms(), owner: by, version, ..Summary::default() };
        let mut object = Object { summary, ..Object::default() };
        let is_null = self.bucket.versioning == Versioning::Suspended;
        let held = self.append(&mut object, is_null, Also::default()).await;
        *marker = object.summary;
        held
    }

    /// `found` must have been read after the snapshot, as for the next.
    pub async fn remove(&self, found: &Found, bypass: bool) -> Result<bool> {
        found.object.attributes.description.lock.check_removal(bypass)?;
        let mut changes = vec![Change::Delete(found.name.clone())];
        if let Some(version) = found.object.summary.version {
            let newest = self.target.newest(2).await?;
            let next = newest.iter().find(|other| other.version != Some(version));
            let mut chain = self.chain();
            chain.null.take_if(|null| *null == version.id);
            let kept = Change::Put(CHAIN, stored::bare(&chain));
            changes.extend([next.map_or(Change::Delete(CHAIN), |_| kept), head_for(next)]);
        }
        self.commit(found.guard(), changes).await
    }

    pub async fn rewrite(&self, found: &Found) -> Result<bool> {
        let summary = &found.object.summary;
        let mut changes = vec![Change::Put(found.name.clone(), found.object.to_record())];
        if summary.version.is_some() {
            changes.push(Change::Put(CHAIN, stored::bare(&self.chain())));
            let is_current = self.current().is_some_and(|head| head.version == summary.version);
            changes.extend(is_current.then(|| head_for(Some(summary))));
        }
        self.commit(found.guard(), changes).await
    }
}

impl Found {
    /// That its record is still the same and, if it was found as the current version, still that.
    pub fn guard(&self) -> Also {
        let mut conditions = vec![(self.name.clone(), Expect::At(self.stamp))];
        conditions.extend(self.head.map(|stamp| (OBJECT, Expect::At(stamp))));
        Also { conditions, changes: Vec::new() }
    }
}
