//! Starting a term: claim an epoch, fence the members, and make them equal.
//!
//! In-sync members can differ by batches that were never acknowledged, and by entries that a
//! drive has lost. Neither can be told from the other, so the highest stamp wins.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use scree_protocol::{DriveId, Epoch, Fault, GroupId, MapView, Stamp};
use scree_store::{Item, Label, Urgency};
use tokio::sync::{Notify, RwLock};

use super::compare::{COPIES_AT_ONCE, Comparison, Difference};
use super::{Term, decide};
use crate::call::{Answer, Call, Proposal, Span};
use crate::member::requests::{self, Requests};
use crate::member::{Member, tables};

/// `recruit` is a drive that has everything the last term acknowledged.
pub(super) async fn form(
    member: &Member,
    id: GroupId,
    recruit: Option<DriveId>,
) -> Result<Term, Fault> {
    let router = &member.router;
    let MapView::Known(map) = router.map_view() else { return Err(Fault::NotServing) };
    let (Some(me), Some(pool), Some(group)) =
        (map.drive_with(member.uuid), map.pool(id.pool), map.group(id))
    else {
        return Err(Fault::NotServing);
    };
    let span = Span { group: id, hashes: pool.hashes_of(id.index) };

    let present: Vec<_> = group.in_sync.iter().copied().filter(|drive| map.is_up(*drive)).collect();
    let standings = try_join_all(present.iter().map(async |drive| {
        match router.call(*drive, Call::Inspect(span.clone())).await? {
            Answer::Standing(standing) => Ok(standing),
            _ => Err(Fault::Interrupted),
        }
    }));
    let standings = standings.await?;
    if let Err(obstacle) = decide::may_form(group, pool.copies_min(), &standings) {
        router.board().note_group(id, Err(obstacle.to_string()));
        return Err(Fault::NotServing);
    }
    let intact = present.iter().zip(&standings).filter(|(_, standing)| standing.intact);
    let intact: Vec<_> = intact.map(|(drive, _)| *drive).collect();

    let in_sync: Vec<_> = present.into_iter().chain(recruit).collect();
    let claim = Proposal {
        by: me,
        group: id,
        expected: group.epoch,
        in_sync: in_sync.clone(),
        primary: me,
    };
    router.propose(claim).await?;
    let term = Term {
        span,
        epoch: Epoch(group.epoch.0 + 1),
        primary: me,
        backups: in_sync.iter().copied().filter(|drive| *drive != me).collect(),
        writable: in_sync.len() >= pool.copies_min(),
        learner: Cell::new(None),
        last_sequence: Cell::new(0),
        batches: RwLock::new(()),
        ended: Cell::new(false),
        ending: Notify::new(),
    };

    let joined = try_join_all(in_sync.iter().map(|drive| term.join(member, *drive))).await?;
    let equal = joined.iter().all(|(digest, _)| *digest == joined[0].0);
    let mut requests = Requests::default();
    joined.into_iter().for_each(|(_, theirs)| requests.merge(theirs));
    if !equal {
        let merge =
            Merge { member, term: &term, intact, requests: &requests, undone: RefCell::default() };
        merge.run().await?;
        merge.undone.take().into_iter().for_each(|stamp| requests.withdraw(stamp));
    }
    requests.forget_idle(term.epoch);
    try_join_all(in_sync.iter().map(|drive| term.activate(member, *drive, requests.clone())))
        .await?;
    Ok(term)
}

impl Term {
    /// Gives the drive's digest of the group, and the requests it remembers.
    pub async fn join(&self, member: &Member, drive: DriveId) -> Result<(u64, Requests), Fault> {
        let call = Call::Join { span: self.span.clone(), epoch: self.epoch };
        match member.router.call(drive, call).await? {
            Answer::Joined { digest, requests } => Ok((digest, requests)),
            _ => Err(Fault::Interrupted),
        }
    }

    pub async fn activate(
        &self,
        member: &Member,
        drive: DriveId,
        requests: Requests,
    ) -> Result<(), Fault> {
        let (span, epoch, in_sync) = (self.span.clone(), self.epoch, self.members());
        member
            .router
            .call(drive, Call::Activate { span, epoch, in_sync, requests, equal: true })
            .await
            .map(drop)
    }
}

struct Merge<'a> {
    member: &'a Member,
    term: &'a Term,
    /// Members that have not lost an entry they acknowledged.
    intact: Vec<DriveId>,
    requests: &'a Requests,
    undone: RefCell<Vec<Stamp>>,
}

impl Merge<'_> {
    async fn run(&self) -> Result<(), Fault> {
        // Keys with one hash and stamp came in one batch, and must travel as one.
        let mut batches = BTreeMap::<_, Vec<Difference>>::new();
        let mut comparison = Comparison::new(self.member, self.term, self.term.members());
        while let Some(difference) = comparison.next().await? {
            if let Some(newest) = difference.newest_below(None) {
                batches.entry((newest.hash, newest.stamp)).or_default().push(difference);
            }
        }
        let spread =
            async |((hash, stamp), keys): (_, Vec<_>)| self.spread(hash, stamp, &keys).await;
        stream::iter(batches).map(Ok).try_for_each_concurrent(COPIES_AT_ONCE, spread).await
    }

    async fn spread(&self, hash: u64, stamp: Stamp, keys: &[Difference]) -> Result<(), Fault> {
        let mut items = Vec::new();
        for key in keys {
            items.push(self.fetch(key, stamp).await?);
        }
        let lacks = |drive: &DriveId| keys.iter().any(|key| !key.holders(stamp).contains(drive));
        if items.contains(&None) && self.intact.iter().any(lacks) {
            return self.undo(hash, stamp, keys.iter().zip(items).collect()).await;
        }
        let items =
            keys.iter().zip(items).map(|(key, item)| item.unwrap_or_else(|| key.unreadable(stamp)));
        let lacking: Vec<_> = self.term.members().into_iter().filter(lacks).collect();
        self.write(&lacking, hash, stamp, items.collect()).await
    }

    /// A batch that an intact member lacks was never acknowledged. If it cannot be read either,
    /// it must not hide the versions before it: those are written again, above it.
    async fn undo(
        &self,
        hash: u64,
        stamp: Stamp,
        mut keys: Vec<(&Difference, Option<Item>)>,
    ) -> Result<(), Fault> {
        // If this term fails too, no member may still remember the batch as applied.
        let (span, epoch, members) = (&self.term.span, self.term.epoch, self.term.members());
        for drive in &members {
            let (span, in_sync, requests) =
                (span.clone(), members.clone(), Requests::lost_until(epoch));
            self.member
                .router
                .call(*drive, Call::Activate { span, epoch, in_sync, requests, equal: false })
                .await?;
        }
        // The unreadable keys go last, so that after a crash the next merge decides the same.
        keys.sort_by_key(|(_, item)| item.is_none());
        for (key, _) in keys {
            let item = match key.newest_below(Some(stamp)) {
                Some(before) => self
                    .fetch(key, before.stamp)
                    .await?
                    .unwrap_or_else(|| key.unreadable(before.stamp)),
                None => Item { key: key.key.clone(), summary: Bytes::new(), value: None },
            };
            self.write(&members, hash, self.term.next_stamp(), vec![item]).await?;
        }
        self.undone.borrow_mut().push(stamp);
        Ok(())
    }

    /// `None` if it is damaged wherever it is.
    async fn fetch(&self, key: &Difference, stamp: Stamp) -> Result<Option<Item>, Fault> {
        match self
            .member
            .fetch_from(&key.holders(stamp), self.term.span.group.pool, &key.key, stamp)
            .await
        {
            Err(Fault::Corrupt) => Ok(None),
            fetched => fetched.map(Some),
        }
    }

    async fn write(
        &self,
        drives: &[DriveId],
        hash: u64,
        stamp: Stamp,
        items: Vec<Item>,
    ) -> Result<(), Fault> {
        let label = Label { table: tables::records(self.term.span.group.pool), hash, stamp };
        // The request travels with its batch, so that whoever has one has the other.
        let note = self.requests.find(stamp).map(requests::to_note).unwrap_or_default();
        let entry = scree_store::Entry { label, note, items };
        let sends =
            drives.iter().map(|drive| self.term.send(self.member, *drive, &entry, Urgency::Vital));
        try_join_all(sends).await.map(drop)
    }
}
