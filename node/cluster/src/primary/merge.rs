//! Making the in-sync members equal at the start of a term.
//!
//! They can differ by batches that were never acknowledged, and by entries that a drive has lost.
//! Neither can be told from the other, so the highest stamp wins. The exception is an entry that
//! a drive could not read when it was last compared, and has found again since.

use std::cell::RefCell;
use std::cmp::max_by_key;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use scree_protocol::{DriveId, Epoch, Fault, Stamp};
use scree_store::{Entry, Item, LOST_NOTE, Label, Urgency};

use super::compare::{COPIES_AT_ONCE, Comparison, Difference};
use super::{Term, decide};
use crate::call::{Answer, Call, Version, fit_a_message};
use crate::member::requests::Requests;
use crate::member::{Member, tables};

/// Gives `requests` back with those of the batches that now count, and without those undone.
pub(super) async fn run(
    member: &Member,
    term: &Term,
    digests: &[(DriveId, u64)],
    intact: Vec<DriveId>,
    reference: Option<(DriveId, Range<Epoch>)>,
    requests: Requests,
) -> Result<Requests, Fault> {
    let merge = Merge { member, term, intact, reference, requests: RefCell::new(requests) };
    // After a crash the last few batches are all that differs, which saves a scan of every index.
    let mut differences = merge.recent_differences().await?;
    // Nothing is written until all are known: a merge that is cut short must leave no half batch.
    if !decide::are_all(&differences, digests) {
        let mut comparison = Comparison::new(member, term, term.members());
        differences.clear();
        while let Some(difference) = comparison.next().await? {
            differences.push(difference);
        }
    }
    merge.spread_all(differences).await?;
    Ok(merge.requests.into_inner())
}

struct Merge<'a> {
    member: &'a Member,
    term: &'a Term,
    /// Members that have not lost an entry they acknowledged.
    intact: Vec<DriveId>,
    /// See [`decide::reference`].
    reference: Option<(DriveId, Range<Epoch>)>,
    requests: RefCell<Requests>,
}

impl Merge<'_> {
    async fn recent_differences(&self) -> Result<Vec<Difference>, Fault> {
        let (router, span, mut keys) = (&self.member.router, self.term.span, BTreeSet::new());
        for drive in self.term.members() {
            let Answer::Keys(recent) = router.call(drive, Call::Recent(span)).await? else {
                return Err(Fault::Interrupted);
            };
            keys.extend(recent);
        }
        let keys = if fit_a_message(&keys) { Vec::from_iter(keys) } else { Vec::new() };
        let mut all: Vec<_> =
            keys.iter().map(|key| Difference { key: key.clone(), versions: Vec::new() }).collect();
        for drive in self.term.members() {
            let Answer::Found(versions) = router
                .call(drive, Call::Lookup { pool: span.group.pool, keys: keys.clone() })
                .await?
            else {
                return Err(Fault::Interrupted);
            };
            all.iter_mut()
                .zip(versions)
                .for_each(|(key, version)| key.versions.push((drive, version)));
        }
        all.retain(|key| key.versions.iter().any(|(_, version)| *version != key.versions[0].1));
        Ok(all)
    }

    async fn spread_all(&self, differences: Vec<Difference>) -> Result<(), Fault> {
        // Keys with one hash and stamp came in one batch, and must travel as one.
        let mut batches = BTreeMap::<_, Vec<Difference>>::new();
        for difference in differences {
            let Some(newest) = difference.newest_below(None) else { continue };
            match decide::overruled(&difference, &self.intact, self.reference.clone()) {
                Some(right) => self.restore(&difference, newest.hash, right).await?,
                None => batches.entry((newest.hash, newest.stamp)).or_default().push(difference),
            }
        }
        let spread =
            async |((hash, stamp), keys): (_, Vec<_>)| self.spread(hash, stamp, &keys).await;
        stream::iter(batches).map(Ok).try_for_each_concurrent(COPIES_AT_ONCE, spread).await
    }

    /// Writes a version of the key again, or its absence, above all others.
    async fn restore(
        &self,
        key: &Difference,
        hash: u64,
        version: Option<&Version>,
    ) -> Result<(), Fault> {
        let items = vec![self.item(key, version).await?];
        self.write(&self.term.members(), &self.entry(hash, self.term.next_stamp(), items)).await
    }

    async fn item(&self, key: &Difference, version: Option<&Version>) -> Result<Item, Fault> {
        let Some(&Version { stamp, .. }) = version else {
            return Ok(Item { key: key.key.clone(), summary: Bytes::new(), value: None });
        };
        Ok(self.fetch(key, stamp).await?.map_or_else(|| key.unreadable(stamp), |(item, _)| item))
    }

    async fn spread(&self, hash: u64, stamp: Stamp, keys: &[Difference]) -> Result<(), Fault> {
        let (mut items, mut note) = (Vec::new(), Bytes::new());
        for key in keys {
            let (item, its_note) = self.fetch(key, stamp).await?.unzip();
            // A request says more than a lost note, and that more than none.
            note = max_by_key(note, its_note.unwrap_or(LOST_NOTE), Bytes::len);
            items.push((key, item));
        }
        if decide::is_void(&items, stamp, &self.intact) {
            return self.undo(hash, stamp, items).await;
        }
        let items = items.into_iter().map(|(key, it)| it.unwrap_or_else(|| key.unreadable(stamp)));
        let lacks = |drive: &DriveId| keys.iter().any(|key| !key.holders(stamp).contains(drive));
        let lacking: Vec<_> = self.term.members().into_iter().filter(lacks).collect();
        // The request travels with its batch, so that whoever has one has the other.
        self.requests.borrow_mut().record_note(&note, stamp);
        self.write(&lacking, &Entry { note, ..self.entry(hash, stamp, items.collect()) }).await
    }

    /// Writes the versions before a [void](decide::is_void) batch again, above it.
    async fn undo(
        &self,
        hash: u64,
        stamp: Stamp,
        mut keys: Vec<(&Difference, Option<Item>)>,
    ) -> Result<(), Fault> {
        // If this term fails too, no member may still remember the batch as applied.
        let (span, epoch, members) = (self.term.span, self.term.epoch, self.term.members());
        for drive in &members {
            let (in_sync, requests) = (members.clone(), Requests::lost_until(epoch));
            self.member
                .router
                .call(*drive, Call::Activate { span, epoch, in_sync, requests, settled: None })
                .await?;
        }
        self.requests.borrow_mut().withdraw(stamp);
        match self.undo_at_once(hash, stamp, &keys).await {
            Err(Fault::TooLarge) => {}
            outcome => return outcome,
        }
        // After a crash the next merge must decide the same. So the unreadable keys go last, and
        // stay unreadable even if the drive's error passes.
        for (key, _) in keys.iter().filter(|(_, item)| item.is_none()) {
            let stand_in = self.entry(hash, stamp, vec![key.unreadable(stamp)]);
            self.write(&key.holders(stamp), &stand_in).await?;
        }
        keys.sort_by_key(|(_, item)| item.is_none());
        for (key, _) in keys {
            self.restore(key, hash, key.newest_below(Some(stamp))).await?;
        }
        Ok(())
    }

    async fn undo_at_once(
        &self,
        hash: u64,
        stamp: Stamp,
        keys: &[(&Difference, Option<Item>)],
    ) -> Result<(), Fault> {
        let (mut items, mut bytes) = (Vec::new(), 0);
        for (key, _) in keys {
            let item = items.push_mut(self.item(key, key.newest_below(Some(stamp))).await?);
            bytes += item.value.as_ref().map_or(0, Bytes::len);
            (bytes <= Entry::BYTES_MAX).then_some(()).ok_or(Fault::TooLarge)?;
        }
        let entry = self.entry(hash, self.term.next_stamp(), items);
        entry.fits_any_drive().then_some(()).ok_or(Fault::TooLarge)?;
        self.write(&self.term.members(), &entry).await
    }

    /// `None` if it is damaged wherever it is.
    async fn fetch(&self, key: &Difference, stamp: Stamp) -> Result<Option<(Item, Bytes)>, Fault> {
        // Each is asked twice: its error may be a passing one, and a stand-in is not.
        let (drives, pool) = (key.holders(stamp).repeat(2), self.term.span.group.pool);
        match self.member.fetch_from(&drives, pool, &key.key, stamp).await {
            Err(Fault::Corrupt) => Ok(None),
            fetched => fetched.map(Some),
        }
    }

    fn entry(&self, hash: u64, stamp: Stamp, items: Vec<Item>) -> Entry {
        let label = Label { table: tables::records(self.term.span.group.pool), hash, stamp };
        Entry { label, note: Bytes::new(), items }
    }

    async fn write(&self, drives: &[DriveId], entry: &Entry) -> Result<(), Fault> {
        let sends =
            drives.iter().map(|drive| self.term.send(self.member, *drive, entry, Urgency::Vital));
        try_join_all(sends).await.map(drop)
    }
}
