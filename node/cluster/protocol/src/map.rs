//! The map: the cluster's drives, and who holds each group.

use std::ops::RangeInclusive;
use std::sync::Arc;

use scree_codec::Coding;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::Epoch;

/// A drive's place in [`Map::drives`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct DriveId(pub u32);

/// A pool's place in [`Map::pools`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PoolId(pub u16);

impl PoolId {
    /// The pool that every cluster is created with.
    pub const DEFAULT: Self = Self(0);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct GroupId {
    pub pool: PoolId,
    pub index: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Map {
    pub drives: Vec<Drive>,
    pub pools: Vec<Pool>,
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
    /// Its capacity in MiB.
    pub weight: u32,
    pub up: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pool {
    pub coding: Coding,
    /// A hash's leading `group_bits` bits are its group's index.
    pub group_bits: u8,
    pub groups: Vec<Group>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    /// Raised by every change to `in_sync` or `primary`.
    pub epoch: Epoch,
    /// The drive for each fragment position. The first m+1 also hold the records.
    pub wanted: Vec<DriveId>,
    /// The drives that have every acknowledged record.
    pub in_sync: Vec<DriveId>,
    pub primary: DriveId,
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
        let first = u64::from(index).unbounded_shl(64 - u32::from(self.group_bits));
        first..=first | u64::MAX >> self.group_bits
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

    pub fn groups(&self) -> impl Iterator<Item = (GroupId, &Group)> {
        self.pools.iter().zip(0..).flat_map(|(pool, id)| {
            let named = move |(group, index)| (GroupId { pool: PoolId(id), index }, group);
            pool.groups.iter().zip(0..).map(named)
        })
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

    /// Whether a map read from outside can be indexed without further checks.
    pub fn is_consistent(&self) -> bool {
        let known = |id: &DriveId| (id.0 as usize) < self.drives.len();
        self.pools.iter().all(|pool| {
            pool.group_bits <= scree_store::DIGEST_BITS
                && pool.groups.len() == 1 << pool.group_bits
                && pool.groups.iter().all(|group| {
                    group.wanted.len() == pool.coding.width()
                        && group.wanted.iter().chain(&group.in_sync).all(known)
                        && group.in_sync.contains(&group.primary)
                })
        })
    }
}
