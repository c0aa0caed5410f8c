//! A node's health, as operators see it.

use scree_protocol::{DriveClass, Map, MapView, PoolId, Role};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::board::{Bay, Posted, Progress};
use crate::admin::space;
use crate::primary::decide;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub cluster: Uuid,
    pub health: Health,
    /// Every group can be read.
    pub ready: bool,
    /// Why the health is not `ok`, in sentences.
    pub reasons: Vec<String>,
    /// The default pool's, such as `4+2`, once the map is known.
    pub coding: Option<String>,
    pub groups: GroupCounts,
    /// As the last survey found them.
    pub chunks: ChunkCounts,
    pub pools: Vec<PoolStatus>,
    pub drives: Vec<DriveStatus>,
    pub work: Vec<Work>,
    /// Counts the requests for a scrub that have been answered since the node started.
    pub scrubs_finished: u64,
    pub last_scrub: Option<ScrubReport>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// Everything is at full redundancy.
    Ok,
    Degraded,
    Unavailable,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupCounts {
    pub total: usize,
    /// Serving, with fewer copies of their records than the pool asks for.
    pub degraded: usize,
    pub unavailable: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkCounts {
    /// With less redundancy than their pool.
    pub degraded: u64,
    /// With too few good fragments, although every drive is up.
    pub lost: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolStatus {
    pub name: String,
    pub coding: String,
    pub class: Option<DriveClass>,
    pub drives: usize,
    /// On the drives, redundancy included.
    pub used_bytes: u64,
    /// For large objects, redundancy not included. Pools on the same drives share it.
    pub free_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Work {
    pub kind: WorkKind,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// At the pace so far.
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WorkKind {
    /// Asking the drives' indexes what they have.
    Check,
    /// Restoring redundancy.
    Rebuild,
    /// Moving or coding anew what is at full redundancy.
    Move,
    Scrub,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ScrubReport {
    pub checked_bytes: u64,
    /// Damaged pieces.
    pub found: u64,
    /// Chunks, and copies of records, that could not be mended.
    pub lost: u64,
}

impl std::ops::Add for ScrubReport {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            checked_bytes: self.checked_bytes + other.checked_bytes,
            found: self.found + other.found,
            lost: self.lost + other.lost,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DriveStatus {
    pub name: String,
    pub uuid: Option<Uuid>,
    pub state: DriveState,
    pub problem: Option<String>,
    pub class: Option<DriveClass>,
    /// `None` if it is not in the map.
    pub role: Option<Role>,
    pub capacity_bytes: u64,
    /// By live data.
    pub used_bytes: u64,
    /// By live data, and by dead data that has not been cleaned yet.
    pub occupied_bytes: u64,
    /// Since the drive was opened.
    pub written_bytes: u64,
    /// The part of that which the cleaner moved.
    pub moved_bytes: u64,
    pub keys: u64,
    pub index_bytes: u64,
    /// Reads that met an error or a wrong checksum since the node started.
    pub bad_reads: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DriveState {
    #[default]
    Opening,
    Up,
    Missing,
    /// Not a drive of this cluster, or not usable; left untouched.
    Refused,
    Failed,
    /// Emptied, and no longer part of the cluster.
    Drained,
}

pub(super) fn count_groups(posted: &Posted) -> Option<GroupCounts> {
    let MapView::Known(map) = &posted.map else { return None };
    let mut groups = GroupCounts::default();
    for (id, group) in map.groups() {
        let copies = group.in_sync.iter().filter(|drive| map.is_up(**drive)).count();
        groups.total += 1;
        if decide::leader(map, group).is_none() || posted.groups.get(&id) != Some(&Ok(())) {
            groups.unavailable += 1;
        } else if copies < map.pools[0].copies() {
            groups.degraded += 1;
        }
    }
    Some(groups)
}

fn reasons(posted: &Posted, map: &Map, groups: GroupCounts, chunks: ChunkCounts) -> Vec<String> {
    // A drive that has been replaced everywhere is no longer missed.
    let is_wanted = |drive: &_| {
        map.pools.iter().flat_map(|pool| &pool.groups).any(|group| group.wanted.contains(drive))
    };
    let down = map.members().filter(|drive| !map.is_up(*drive) && is_wanted(drive));
    let damaged =
        posted.bays.iter().filter(|bay| bay.drive.state == DriveState::Up && bay.needs_scrub);
    let counts = [
        (groups.unavailable as u64, "groups that cannot be read"),
        (chunks.lost, "chunks that are damaged beyond repair"),
        (down.count() as u64, "drives that are down"),
        (groups.degraded as u64, "groups that are short of copies"),
        (chunks.degraded, "chunks that are short of redundancy"),
        (damaged.count() as u64, "drives with damaged data"),
    ];
    let mut reasons: Vec<_> = counts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, text)| format!("{text}: {count}"))
        .collect();
    if reasons.is_empty()
        && posted.passes.surveyed.is_none_or(|(wishes, _)| wishes < posted.passes.doubt)
    {
        reasons.push("the chunks' redundancy is being checked".into());
    }
    reasons
}

fn drives(posted: &Posted, map: &Map) -> Vec<DriveStatus> {
    let mut drives = Vec::new();
    for Bay { drive, usage, needs_scrub, .. } in &posted.bays {
        let mut drive = drive.clone();
        if drive.state == DriveState::Up {
            (drive.capacity_bytes, drive.used_bytes) = (usage.capacity_bytes, usage.used_bytes);
            (drive.written_bytes, drive.moved_bytes) = (usage.written_bytes, usage.moved_bytes);
            (drive.occupied_bytes, drive.keys, drive.index_bytes) =
                (usage.occupied_bytes, usage.keys, usage.index_bytes);
            drive.problem = needs_scrub.then(|| "has damaged data".into());
        }
        // One that has not been opened is known by the path it had.
        let is_it = |known: &&scree_protocol::Drive| match drive.uuid {
            Some(uuid) => known.uuid == uuid,
            None => known.name == drive.name && !known.up,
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
    for known in map.members().map(|id| map.drive(id)) {
        if drives.iter().all(|drive| drive.uuid != Some(known.uuid)) {
            let problem = Some("missing: no configured path leads to it".into());
            let (name, uuid, class, role) =
                (known.name.clone(), Some(known.uuid), Some(known.class), Some(known.role));
            drives.push(DriveStatus {
                name,
                uuid,
                state: DriveState::Missing,
                problem,
                class,
                role,
                ..DriveStatus::default()
            });
        }
    }
    drives
}

fn work((kind, progress): (&WorkKind, &Progress)) -> Work {
    let Progress { done_bytes, total_bytes, began, latest } = *progress;
    let millis_left = ((latest - began).as_millis() * u128::from(total_bytes - done_bytes))
        .checked_div(done_bytes.into());
    Work {
        kind: *kind,
        done_bytes,
        total_bytes,
        seconds_left: millis_left.map(|millis| millis.div_ceil(1000) as u64),
    }
}

pub(super) fn of(cluster: Uuid, posted: &Posted) -> Status {
    let (groups, none) = (count_groups(posted).unwrap_or_default(), Map::default());
    let chunks = posted.passes.surveyed.map(|(_, chunks)| chunks).unwrap_or_default();
    let (map, reasons, space) = match &posted.map {
        MapView::Known(map) => (
            &**map,
            reasons(posted, map, groups, chunks),
            space::used_and_free(map, &posted.usages()),
        ),
        _ => (
            &none,
            vec![posted.map_problem.clone().unwrap_or("the drives are being opened".into())],
            Vec::new(),
        ),
    };
    let pools = map.pools.iter().zip(space).map(|(pool, (used_bytes, free_bytes))| {
        let (name, coding, drives) =
            (pool.name.clone(), pool.coding.to_string(), map.eligible(pool).count());
        PoolStatus { name, coding, class: pool.class, drives, used_bytes, free_bytes }
    });
    let ready = groups.total > 0 && groups.unavailable == 0 && posted.started;
    let health = match (ready, reasons.is_empty()) {
        (false, _) => Health::Unavailable,
        (true, false) => Health::Degraded,
        (true, true) => Health::Ok,
    };
    Status {
        cluster,
        health,
        ready,
        reasons,
        coding: map.pool(PoolId::DEFAULT).map(|pool| pool.coding.to_string()),
        groups,
        chunks,
        pools: pools.collect(),
        drives: drives(posted, map),
        work: posted.work.iter().map(work).collect(),
        scrubs_finished: posted.scrubs_finished,
        last_scrub: posted.last_scrub,
    }
}
