//! Working out a [`Status`] from what is posted on the board.

use std::collections::{BTreeMap, BTreeSet};

use scree_protocol::{Drive, DriveId, GroupId, Map, NodeId, PoolId, Role};
use uuid::Uuid;

use super::board::{Bay, Posted, Progress};
use crate::admin::space;
use crate::peers::reports::{self, Report};
use crate::primary::decide;
use crate::{
    ChunkCounts, DriveState, DriveStatus, GroupCounts, Health, NodeStatus, PoolStatus, Status,
    Work, WorkKind,
};

fn serves(posted: &Posted, map: &Map, id: GroupId, leader: DriveId) -> bool {
    // A group that changes hands between nodes is not worth reporting; its requests wait.
    let is_lenient = map.shared && posted.started;
    let node = map.drive(leader).node;
    if Some(node) == posted.me {
        return posted.groups.get(&id).map_or(is_lenient, Result::is_ok);
    }
    posted.peers.reports.get(&node).map_or(is_lenient, |report| {
        !report.stuck.contains(&id) && (is_lenient || !report.pending.contains(&id))
    })
}

pub(super) fn count_groups(posted: &Posted) -> Option<GroupCounts> {
    let (map, mut groups) = (posted.known()?, GroupCounts::default());
    // Without etcd, a member that has fallen silent cannot be dropped.
    let holds_up = |drive: &DriveId| {
        posted.peers.etcd_problem.is_some() && posted.peers.is_silent(map.drive(*drive).node)
    };
    for (id, group) in map.groups() {
        groups.total += 1;
        if !decide::leader(map, group).is_some_and(|leader| serves(posted, map, id, leader))
            || group.in_sync.iter().any(holds_up)
        {
            groups.unavailable += 1;
        } else if !map.has_all_copies(group) {
            groups.degraded += 1;
            let copies = group.in_sync.iter().filter(|drive| map.is_up(**drive));
            groups.at_risk += usize::from(copies.count() == 1);
        }
    }
    Some(groups)
}

/// Why this node cannot be relied on to reach the others.
fn isolation(posted: &Posted, map: &Map) -> Option<&'static str> {
    match posted.me {
        None => Some("this node is not in the map at its present address yet"),
        Some(me) if !map.node(me).up => {
            Some("the cluster counts this node as down until it and the others hear each other")
        }
        Some(me) if !posted.peers.hearing().is_enough(map, me) => {
            Some("this node is cut off from most of the others")
        }
        Some(_) => None,
    }
}

fn reasons(posted: &Posted, map: &Map, groups: GroupCounts, chunks: ChunkCounts) -> Vec<String> {
    // A drive that has been replaced everywhere is no longer missed.
    let is_wanted = |drive: &_| {
        map.pools.iter().flat_map(|pool| &pool.groups).any(|group| group.wanted.contains(drive))
    };
    let down: Vec<_> =
        map.members().filter(|drive| !map.is_up(*drive) && is_wanted(drive)).collect();
    let nodes_down =
        down.iter().map(|drive| map.drive(*drive).node).filter(|node| !map.node(*node).up);
    let silent = map.node_ids().filter(|node| map.node(*node).up && posted.peers.is_silent(*node));
    let counts = [
        (groups.unavailable as u64, "groups that cannot be read"),
        (chunks.lost, "chunks that are damaged beyond repair"),
        (BTreeSet::from_iter(nodes_down).len() as u64, "nodes that are down"),
        (silent.count() as u64, "nodes that do not answer"),
        (down.len() as u64, "drives that are down"),
        (groups.degraded as u64, "groups that are short of copies"),
        (chunks.degraded, "chunks that are short of redundancy"),
        (posted.damaged().count() as u64, "drives with damaged data"),
    ];
    let counts = counts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, text)| format!("{text}: {count}"));
    let mut reasons = Vec::from_iter(isolation(posted, map).map(String::from));
    reasons.extend(posted.peers.etcd_problem.clone().into_iter().chain(counts));
    if map.records_domain < map.pools[0].domain {
        reasons.push(format!("the records are being spread over {}s", map.pools[0].domain));
    }
    if reasons.is_empty() && posted.is_checking() {
        reasons.push("the chunks' redundancy is being checked".into());
    }
    reasons
}

fn absent(map: &Map, id: DriveId, problem: &str) -> DriveStatus {
    let known = map.drive(id);
    DriveStatus {
        name: known.name.clone(),
        node: map.node_of(id).name.clone(),
        uuid: Some(known.uuid),
        state: DriveState::Missing,
        problem: Some(problem.into()),
        class: Some(known.class),
        role: Some(known.role),
        ..DriveStatus::default()
    }
}

fn own_drives(posted: &Posted, map: &Map, node: &str) -> Vec<DriveStatus> {
    let mut drives = Vec::new();
    for Bay { drive, usage, picture, needs_scrub, .. } in &posted.bays {
        let mut drive = DriveStatus { node: node.into(), ..drive.clone() };
        if drive.state == DriveState::Up {
            (drive.capacity_bytes, drive.used_bytes) = (usage.capacity_bytes, usage.used_bytes);
            (drive.written_bytes, drive.moved_bytes) = (usage.written_bytes, usage.moved_bytes);
            (drive.occupied_bytes, drive.keys, drive.index_bytes) =
                (usage.occupied_bytes, usage.keys, usage.index_bytes);
            drive.segments.clone_from(picture);
            drive.problem = needs_scrub.then(|| "has damaged data".into());
        }
        // One that has not been opened is known by the path it had.
        let is_it = |known: &&Drive| match drive.uuid {
            Some(uuid) => known.uuid == uuid,
            None => known.name == drive.name && !known.up && Some(known.node) == posted.me,
        };
        let is_open = matches!(drive.state, DriveState::Opening | DriveState::Up);
        match map.drives.iter().rfind(is_it) {
            Some(known) if known.role == Role::Gone && is_open => {}
            Some(known) if known.role == Role::Gone => {
                (drive.state, drive.problem) = (DriveState::Drained, None)
            }
            Some(known) => {
                (drive.uuid, drive.class, drive.role) =
                    (Some(known.uuid), Some(known.class), Some(known.role))
            }
            None if drive.state == DriveState::Up && !map.drives.is_empty() => {
                drive.problem =
                    Some("formatted, but not part of the cluster: run `scree drive add`".into());
            }
            None => {}
        }
        drives.push(drive);
    }
    for id in posted.me.into_iter().flat_map(|me| map.drives_of(me)) {
        if drives.iter().all(|drive| drive.uuid != Some(map.drive(id).uuid)) {
            drives.push(absent(map, id, "missing: no configured path leads to it"));
        }
    }
    drives
}

fn drives(posted: &Posted, map: &Map, node: &str) -> Vec<DriveStatus> {
    let mut drives = own_drives(posted, map, node);
    drives.extend(posted.peers.reports.values().flat_map(|report| report.drives.clone()));
    let listed = BTreeSet::from_iter(drives.iter().filter_map(|drive| drive.uuid));
    for id in map.members().filter(|id| !listed.contains(&map.drive(*id).uuid)) {
        let problem =
            if map.node_of(id).up { "its node has not reported yet" } else { "its node is down" };
        drives.push(absent(map, id, problem));
    }
    drives.sort_by(|a, b| a.node.cmp(&b.node));
    drives
}

fn nodes(posted: &Posted, map: &Map) -> Vec<NodeStatus> {
    let mut drives = BTreeMap::<NodeId, usize>::new();
    map.members().for_each(|id| *drives.entry(map.drive(id).node).or_default() += 1);
    let mut pending = BTreeMap::<NodeId, usize>::new();
    for (id, group) in map.groups() {
        let holders = map.record_holders(id);
        let joining = holders.iter().filter(|drive| !group.in_sync.contains(drive));
        let changing = holders
            .first()
            .filter(|first| **first != group.primary)
            .map(|first| [first, &group.primary]);
        let nodes =
            joining.chain(changing.into_iter().flatten()).map(|drive| map.drive(*drive).node);
        BTreeSet::from_iter(nodes)
            .into_iter()
            .for_each(|node| *pending.entry(node).or_default() += 1);
    }
    let of = |id| {
        let node = map.node(id);
        NodeStatus {
            name: node.name.clone(),
            uuid: node.uuid,
            rack: node.rack.clone(),
            address: node.addresses.map(|addresses| addresses.peer),
            role: node.role,
            up: node.up,
            drives: drives.get(&id).copied().unwrap_or(0),
            groups_pending: pending.get(&id).copied().unwrap_or(0),
            problem: posted.peers.contacts.get(&id).and_then(|contact| contact.silence.clone()),
            clock_ahead_ms: posted.peers.reports.get(&id).map(|report| report.clock_ms),
        }
    };
    map.node_ids().map(of).collect()
}

fn work(posted: &Posted) -> Vec<Work> {
    let own = |(kind, progress): (&WorkKind, &Progress)| {
        let Progress { done_bytes, total_bytes, began, latest } = *progress;
        let millis_left = ((latest - began).as_millis() * u128::from(total_bytes - done_bytes))
            .checked_div(done_bytes.into());
        let seconds_left = millis_left.map(|millis| millis.div_ceil(1000) as u64);
        Work { kind: *kind, done_bytes, total_bytes, seconds_left }
    };
    posted
        .wardens_report()
        .map_or_else(|| posted.work.iter().map(own).collect(), |report| report.work.clone())
}

/// What this node tells the others.
pub(super) fn report(posted: &Posted, node: &str) -> Option<Report> {
    let map = posted.known()?;
    let is_ours = |leader| Some(map.drive(leader).node) == posted.me;
    let led = || {
        map.groups()
            .filter(|(_, group)| decide::leader(map, group).is_some_and(is_ours))
            .map(|(id, _)| id)
    };
    Some(Report {
        version: map.version,
        clock_ms: reports::clock_ms(),
        drives: own_drives(posted, map, node),
        usages: posted.own_usages().collect(),
        damaged: posted.own_damaged().collect(),
        stuck: led().filter(|id| posted.groups.get(id).is_some_and(Result::is_err)).collect(),
        pending: led().filter(|id| !posted.groups.contains_key(id)).collect(),
        worked: posted.worked.clone(),
        work: work(posted),
        chunks: posted.chunks(),
        checking: !posted.is_warden() || posted.is_checking(),
    })
}

pub(super) fn of(cluster: Uuid, node: &str, posted: &Posted) -> Status {
    let (groups, chunks, none) =
        (count_groups(posted).unwrap_or_default(), posted.chunks(), Map::default());
    let (map, reasons, space) = match posted.known() {
        Some(map) => {
            (map, reasons(posted, map, groups, chunks), space::used_and_free(map, &posted.usages()))
        }
        None => {
            let problem = posted.map_problem.clone().or(posted.peers.etcd_problem.clone());
            (&none, vec![problem.unwrap_or("the drives are being opened".into())], Vec::new())
        }
    };
    let pools = map.pools.iter().zip(space).map(|(pool, (used_bytes, free_bytes))| {
        let (name, coding, drives) =
            (pool.name.clone(), pool.coding.to_string(), map.eligible(pool).count());
        PoolStatus {
            name,
            coding,
            class: pool.class,
            domain: pool.domain,
            drives,
            used_bytes,
            free_bytes,
        }
    });
    let ready = groups.total > 0
        && groups.unavailable == 0
        && posted.started
        && isolation(posted, map).is_none();
    let health = match (ready, reasons.is_empty()) {
        (false, _) => Health::Unavailable,
        (true, false) => Health::Degraded,
        (true, true) => Health::Ok,
    };
    Status {
        cluster,
        node: node.into(),
        health,
        ready,
        reasons,
        coding: map.pool(PoolId::DEFAULT).map(|pool| pool.coding.to_string()),
        groups,
        chunks,
        pools: pools.collect(),
        nodes: nodes(posted, map),
        drives: drives(posted, map, node),
        work: work(posted),
        scrubs_finished: map.scrubs.answered,
        last_scrub: map.scrubs.last,
        last_scrub_time: map.scrubs.ended_at,
        etcd_problem: posted.peers.etcd_problem.clone(),
    }
}
