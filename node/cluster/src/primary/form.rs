//! Starting a term: claim an epoch, fence the members, and make them equal.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;

use std::time::Instant;

use futures_util::future::try_join_all;
use scree_io::{now, sleep};
use scree_protocol::{DriveId, Epoch, Fault, GroupId, Lease, NodeId, Pledgee, Stamp};
use tokio::sync::{Notify, RwLock};

use super::{Term, decide, merge};
use crate::call::{Answer, Call, Joined, Proposal, Span, Standing};
use crate::member::Member;
use crate::member::requests::Requests;
use crate::node::settings::Bug;
use crate::peers::lease;
use crate::peers::wire::{Query, Reply};

/// What a term leaves to the next, if no other comes between them.
pub(super) struct Legacy {
    pub epoch: Epoch,
    pub frees_from: Instant,
    /// A drive that has everything the term acknowledged.
    pub recruit: Option<DriveId>,
}

pub(super) async fn form(
    member: &Member,
    id: GroupId,
    legacy: Option<Legacy>,
) -> Result<Term, Fault> {
    let (router, map) = (&member.router, member.router.known_map()?);
    let (Some(me), Some(pool), Some(group)) =
        (map.drive_with(member.uuid), map.pool(id.pool), map.group(id))
    else {
        return Err(Fault::NotServing);
    };
    let (span, legacy) = (Span::of(&map, id), legacy.filter(|legacy| legacy.epoch == group.epoch));
    let recruit =
        legacy.as_ref().and_then(|legacy| legacy.recruit).filter(|drive| map.is_up(*drive));
    let working =
        |drives: &[DriveId]| Vec::from_iter(drives.iter().copied().filter(|it| map.is_up(*it)));
    let mut present = working(&group.in_sync);
    let mut standings = inspect(member, span, &present).await?;
    let (reference, stayed) = (decide::reference(&present, &standings), present.len());
    if standings.iter().all(|standing| !standing.intact) {
        let lapsed =
            Vec::from_iter(working(&group.lapsed).into_iter().filter(|it| Some(*it) != recruit));
        standings.extend(inspect(member, span, &lapsed).await?);
        present.extend(lapsed);
    }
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
    let grantors = in_sync
        .iter()
        .map(|drive| map.drive(*drive).node)
        .filter(|node| *node != map.drive(me).node);
    let mut term = Term {
        span,
        epoch,
        settled_from: reference.as_ref().map_or(epoch, |(_, settled)| settled.start),
        primary: me,
        backups: in_sync.iter().copied().filter(|drive| *drive != me).collect(),
        grantors: BTreeSet::from_iter(grantors).into_iter().collect(),
        openings: in_sync.iter().map(|drive| (*drive, map.drive(*drive).opening)).collect(),
        fence_min: Stamp { epoch: map.split_epoch, sequence: 0 },
        writable: map.may_acknowledge(&in_sync),
        learner: Cell::new(None),
        has_stragglers: Cell::new(false),
        overtaken: RefCell::default(),
        last_sequence: Cell::new(0),
        unacknowledged: RefCell::default(),
        unpledged_from: now(),
        frees_from: now(),
        batches: RwLock::new(()),
        ended: Cell::new(false),
        ending: Notify::new(),
    };
    let joined = try_join_all(in_sync.iter().map(|drive| term.join(member, *drive))).await?;
    if map.shared && !router.settings().has(Bug::NoLeaseWait) {
        outlast_predecessor(member, &joined[..stayed]).await?;
    }
    if !term.writable {
        await_witness(member, me).await?;
    }
    term.unpledged_from = now() + Pledgee::TERM;
    let digests = Vec::from_iter(in_sync.iter().copied().zip(joined.iter().map(|it| it.digest)));
    let mut remembered = joined.into_iter().filter_map(|theirs| Some(theirs.memory?.requests));
    let mut requests = remembered.next().unwrap_or(Requests::lost_until(group.epoch));
    remembered.for_each(|theirs| requests.merge(theirs));
    if !decide::are_all(&[], &digests) {
        requests = merge::run(member, &term, &digests, intact, reference, requests).await?;
    }
    requests.forget_idle(term.epoch);
    try_join_all(in_sync.iter().map(|drive| term.activate(member, *drive, requests.clone())))
        .await?;
    // Leases on chunks outlive a start only if their holders are in other processes.
    if map.shared || router.settings().native.is_some() || router.board().has_served(id) {
        term.frees_from = legacy.map_or(now() + Lease::TERM, |legacy| legacy.frees_from);
    }
    Ok(term)
}

async fn inspect(member: &Member, span: Span, drives: &[DriveId]) -> Result<Vec<Standing>, Fault> {
    let one = async |drive: &DriveId| match member.router.call(*drive, Call::Inspect(span)).await? {
        Answer::Standing(standing) => Ok(standing),
        _ => Err(Fault::Interrupted),
    };
    try_join_all(drives.iter().map(one)).await
}

/// Returns once the last primary has stopped reading. It needs a lease from every member, so the
/// first to end will do.
async fn outlast_predecessor(member: &Member, joined: &[Joined]) -> Result<(), Fault> {
    let leases = joined.iter().filter_map(|theirs| Some(theirs.memory.as_ref()?.lease));
    let Some((primary, left)) = leases.min_by_key(|(_, left)| *left) else {
        sleep(lease::TERM).await;
        return Ok(());
    };
    let (router, map) = (&member.router, member.router.known_map()?);
    let deposed = async {
        let node = map.drives.get(primary.0 as usize)?.node;
        router.peers.query(&map, node, Query::Depose(map.version), left).await
    };
    let ends = now() + left;
    if !left.is_zero() && !matches!(deposed.await, Some(Reply::Deposed(true))) {
        sleep(ends.saturating_duration_since(now())).await;
    }
    Ok(())
}

/// Members in one unit need no lease from outside it. So another unit must have the map first, or
/// one that is restored without them could give the group to others while they still read.
async fn await_witness(member: &Member, me: DriveId) -> Result<(), Fault> {
    let (map, began) = (member.router.known_map()?, now());
    let own = map.drive(me).node;
    let is_outside = |node: &NodeId| map.unit_of_node(*node) != map.unit_of_node(own);
    while now() - began < lease::TERM {
        let hearing = member.router.board().hearing();
        let outside = || hearing.up(&map).filter(is_outside);
        let has_map = |node| hearing.beat(node).is_some_and(|beat| beat.version >= map.version);
        if outside().count() == 0 || outside().any(has_map) {
            return Ok(());
        }
        sleep(lease::TERM / 50).await;
    }
    Err(Fault::NotServing)
}

impl Term {
    pub async fn join(&self, member: &Member, drive: DriveId) -> Result<Joined, Fault> {
        let map_version = member.router.known_map()?.version;
        match member
            .router
            .call(drive, Call::Join { span: self.span, epoch: self.epoch, map_version })
            .await?
        {
            Answer::Joined(joined) => Ok(joined),
            _ => Err(Fault::Interrupted),
        }
    }

    pub async fn activate(
        &self,
        member: &Member,
        drive: DriveId,
        requests: Requests,
    ) -> Result<(), Fault> {
        let (span, epoch, in_sync) = (self.span, self.epoch, self.members());
        let settled = Some(self.settled_from..epoch);
        member
            .router
            .call(drive, Call::Activate { span, epoch, in_sync, requests, settled })
            .await
            .map(drop)
    }
}
