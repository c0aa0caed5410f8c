//! Starting a term: claim an epoch, fence the members, and make them equal.

use std::cell::Cell;

use futures_util::future::try_join_all;
use scree_io::now;
use scree_protocol::{DriveId, Fault, GroupId, MapView};
use tokio::sync::{Notify, RwLock};

use super::{Term, decide, merge};
use crate::call::{Answer, Call, Proposal, Span};
use crate::member::Member;
use crate::member::requests::Requests;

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
    let epoch = decide::next_epoch(group, pool.copies_min(), &standings).map_err(|obstacle| {
        router.board().note_group(id, Err(obstacle.to_string()));
        Fault::NotServing
    })?;
    let intact = present.iter().zip(&standings).filter(|(_, standing)| standing.intact);
    let intact: Vec<_> = intact.map(|(drive, _)| *drive).collect();

    let in_sync: Vec<_> = present.into_iter().chain(recruit).collect();
    let claim = Proposal {
        by: me,
        group: id,
        expected: group.epoch,
        epoch,
        in_sync: in_sync.clone(),
        primary: me,
    };
    router.propose(claim).await?;
    let term = Term {
        span,
        epoch,
        primary: me,
        backups: in_sync.iter().copied().filter(|drive| *drive != me).collect(),
        writable: in_sync.len() >= pool.copies_min(),
        learner: Cell::new(None),
        last_sequence: Cell::new(0),
        frees_from: now(),
        batches: RwLock::new(()),
        ended: Cell::new(false),
        ending: Notify::new(),
    };

    let joined = try_join_all(in_sync.iter().map(|drive| term.join(member, *drive))).await?;
    let equal = joined.iter().all(|(digest, _)| *digest == joined[0].0);
    let mut remembered = joined.into_iter().filter_map(|(_, requests)| requests);
    let mut requests = remembered.next().unwrap_or(Requests::lost_until(group.epoch));
    remembered.for_each(|theirs| requests.merge(theirs));
    if !equal {
        requests = merge::run(member, &term, intact, requests).await?;
    }
    requests.forget_idle(term.epoch);
    try_join_all(in_sync.iter().map(|drive| term.activate(member, *drive, requests.clone())))
        .await?;
    Ok(term)
}

impl Term {
    /// Gives the drive's digest of the group, and the requests it remembers.
    pub async fn join(
        &self,
        member: &Member,
        drive: DriveId,
    ) -> Result<(u64, Option<Requests>), Fault> {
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
