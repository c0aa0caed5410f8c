//! The map: the cluster's drives, and who holds each group.

use std::collections::VecDeque;
use std::ops::RangeInclusive;
use std::sync::Arc;

use scree_codec::Coding;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Domain, Epoch, Event, NodeEntry, NodeId, Revocations, Stamp};

/// Drives can compare no finer ranges of hashes.
pub const GROUP_BITS_MAX: u8 = scree_store::DIGEST_BITS;

/// A drive's place in [`Map::drives`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DriveId(pub u32);

/// A pool's place in [`Map::pools`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PoolId(pub u16);

impl PoolId {
    /// The pool that every cluster is created with. It holds all records; others hold only chunks.
    pub const DEFAULT: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId {
    pub pool: PoolId,
    pub index: u32,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Map {
    /// Rises with every change. Its epoch rises when the map is taken up from the drives.
    pub version: Stamp,
    /// Random, so that two maps which share a version after etcd was set back can be told apart.
    pub tag: u64,
    /// Counts the maps in etcd, without the gaps that versions have.
    pub serial: u64,
    /// It is kept in etcd, and the drives have only copies.
    pub shared: bool,
    pub nodes: Vec<NodeEntry>,
    pub drives: Vec<Drive>,
    pub pools: Vec<Pool>,
    /// Raised whenever the place where a fragment belongs may have changed.
    pub placement: u64,
    /// What a write's copies must be spread over. It follows the default pool's domain once the
    /// records have moved, so that widening that holds no write up.
    pub records_domain: Domain,
    /// The epoch that the default pool's groups were given when they were last split.
    pub split_epoch: Epoch,
    pub scrubs: Scrubs,
    pub events: VecDeque<Event>,
    pub revoked: Revocations,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Scrubs {
    /// When the last scrub of all drives ended, in seconds since 1970.
    pub ended_at: u64,
    /// Counts operators' requests. A scrub answers all that were made before it began.
    pub wished: u64,
    pub answered: u64,
    pub last: Option<ScrubReport>,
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

/// What a node knows of the map.
#[derive(Clone, Debug, Default)]
pub enum MapView {
    /// The drives that may hold it are still being read.
    #[default]
    Starting,
    Known(Arc<Map>),
    /// Too many drives are missing to tell which map is the latest.
    Lost,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Drive {
    pub uuid: Uuid,
    pub node: NodeId,
    /// Its capacity in MiB.
    pub weight: u32,
    /// Where it was seen last, so that a missing drive can be named.
    pub name: String,
    pub class: DriveClass,
    pub role: Role,
    pub up: bool,
    /// Changes whenever it is opened, since it may then have lost what was in memory, and more.
    pub opening: u32,
}

impl Drive {
    pub fn new(uuid: Uuid, node: NodeId, weight: u32, name: String, class: DriveClass) -> Self {
        Self { uuid, node, weight, name, class, role: Role::Member, up: true, opening: 0 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Member,
    /// It has been down so long that its data is rebuilt elsewhere. It may still return.
    Lost,
    Draining,
    /// Drained, and no longer part of the cluster. Its id is never reused.
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DriveClass {
    Nvme,
    Ssd,
    Hdd,
}

impl DriveClass {
    const NAMES: [(Self, &str); 3] = [(Self::Nvme, "nvme"), (Self::Ssd, "ssd"), (Self::Hdd, "hdd")];
}

impl std::fmt::Display for DriveClass {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(Self::NAMES[*self as usize].1)
    }
}

impl std::str::FromStr for DriveClass {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found = Self::NAMES.iter().find(|(_, name)| name.eq_ignore_ascii_case(text.trim()));
        found
            .map(|(class, _)| *class)
            .ok_or_else(|| format!("{text:?} is not a class: use nvme, ssd or hdd"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool {
    pub name: String,
    pub coding: Coding,
    /// `None` for all drives.
    pub class: Option<DriveClass>,
    pub domain: Domain,
    /// An operator has chosen the domain. Otherwise it widens as the cluster grows.
    pub domain_is_fixed: bool,
    /// A hash's leading `group_bits` bits are its group's index.
    pub group_bits: u8,
    pub groups: Vec<Group>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// Raised by every change to `in_sync` or `primary`.
    pub epoch: Epoch,
    /// The drive for each fragment position. The first m+1 in different units hold the records.
    pub wanted: Vec<DriveId>,
    /// The drives that have every acknowledged record.
    pub in_sync: Vec<DriveId>,
    pub primary: DriveId,
    /// Former members that have them all too, since the group has taken no write without them.
    pub lapsed: Vec<DriveId>,
}

impl Pool {
    pub fn copies(&self) -> usize {
        self.coding.m() + 1
    }

    /// The fewest copies with which a write may be acknowledged.
    pub fn copies_min(&self) -> usize {
        self.copies().min(2)
    }

    pub fn group_index(&self, hash: u64) -> u32 {
        hash.unbounded_shr(64 - u32::from(self.group_bits)) as u32
    }

    pub fn hashes_of(&self, index: u32) -> RangeInclusive<u64> {
        Self::hashes_at(self.group_bits, index)
    }

    pub fn hashes_at(group_bits: u8, index: u32) -> RangeInclusive<u64> {
        let first = u64::from(index).unbounded_shl(64u32.saturating_sub(group_bits.into()));
        first..=first | u64::MAX.unbounded_shr(group_bits.into())
    }
}

impl Map {
    pub fn pool(&self, id: PoolId) -> Option<&Pool> {
        self.pools.get(usize::from(id.0))
    }

    pub fn group_of(&self, pool: PoolId, hash: u64) -> Option<GroupId> {
        Some(GroupId { pool, index: self.pool(pool)?.group_index(hash) })
    }

    pub fn group(&self, id: GroupId) -> Option<&Group> {
        self.pool(id.pool)?.groups.get(id.index as usize)
    }

    /// The groups that hold records.
    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &Group)> {
        let groups = self.pool(PoolId::DEFAULT).into_iter().flat_map(|pool| &pool.groups);
        groups.zip(0..).map(|(group, index)| (GroupId { pool: PoolId::DEFAULT, index }, group))
    }

    pub fn pool_ids(&self) -> impl Iterator<Item = PoolId> + use<> {
        (0..self.pools.len() as u16).map(PoolId)
    }

    pub fn drive(&self, id: DriveId) -> &Drive {
        &self.drives[id.0 as usize]
    }

    /// The drives that are part of the cluster, up or not.
    pub fn members(&self) -> impl Iterator<Item = DriveId> {
        self.drive_ids().filter(|id| self.drive(*id).role != Role::Gone)
    }

    pub fn drive_ids(&self) -> impl Iterator<Item = DriveId> + use<> {
        (0..self.drives.len() as u32).map(DriveId)
    }

    pub fn drive_with(&self, uuid: Uuid) -> Option<DriveId> {
        self.drives.iter().position(|drive| drive.uuid == uuid).map(|at| DriveId(at as u32))
    }

    pub fn is_up(&self, id: DriveId) -> bool {
        self.drives.get(id.0 as usize).is_some_and(|drive| drive.up)
    }

    /// Whether a write that these drives have would outlive any one failure.
    pub fn may_acknowledge(&self, in_sync: &[DriveId]) -> bool {
        let unit = |drive: &DriveId| self.unit(*drive, self.records_domain);
        self.pools[0].copies_min() == 1 || in_sync.iter().any(|it| unit(it) != unit(&in_sync[0]))
    }

    pub fn has_all_copies(&self, group: &Group) -> bool {
        group.in_sync.iter().filter(|drive| self.is_up(**drive)).count() >= self.pools[0].copies()
    }

    /// The placement, unless a drive that a chunk may belong on is down.
    pub fn settled_placement(&self) -> Option<u64> {
        self.drives
            .iter()
            .all(|drive| drive.up || drive.role != Role::Member)
            .then_some(self.placement)
    }

    /// Whether a map read from outside can be indexed without further checks.
    pub fn is_consistent(&self) -> bool {
        let known = |id: &DriveId| (id.0 as usize) < self.drives.len();
        let is_node = |id: &NodeId| (id.0 as usize) < self.nodes.len();
        !self.pools.is_empty()
            && self.drives.iter().all(|drive| is_node(&drive.node))
            && self.nodes.iter().flat_map(|node| &node.unheard).all(is_node)
            && self.groups().all(|(_, group)| group.in_sync.contains(&group.primary))
            && self.pools.iter().all(|pool| {
                pool.group_bits <= GROUP_BITS_MAX
                    && pool.groups.len() == 1 << pool.group_bits
                    && pool.groups.iter().all(|group| {
                        group.wanted.len() == pool.coding.width()
                            && group
                                .wanted
                                .iter()
                                .chain(&group.in_sync)
                                .chain(&group.lapsed)
                                .all(known)
                            && known(&group.primary)
                    })
            })
    }
}
