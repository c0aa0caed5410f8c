//! What drives and the coordinator ask of one another.

use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use bytes::Bytes;
use scree_protocol::{
    ChunkId, ChunkRun, DriveId, Epoch, FragmentId, GroupId, Map, Pool, PoolId, Provenance, Request,
    Response, Stamp,
};
use scree_store::{Entry, Item, Slot, Urgency};
use serde::{Deserialize, Serialize};

use crate::ScrubReport;
use crate::member::requests::Requests;
use crate::repair::group::Tally;

/// A drive writes only what a key does not share with the last one, but a message has all of it.
pub(crate) fn fit_a_message<'a>(keys: impl IntoIterator<Item = &'a Bytes>) -> bool {
    keys.into_iter().map(Bytes::len).sum::<usize>() <= 32 << 20
}

/// A group, as the caller's map has it. After a split the same index means fewer hashes.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Span {
    pub group: GroupId,
    pub bits: u8,
}

impl Span {
    pub fn of(map: &Map, group: GroupId) -> Self {
        Self { group, bits: map.pools[usize::from(group.pool.0)].group_bits }
    }

    pub fn hashes(self) -> RangeInclusive<u64> {
        Pool::hashes_at(self.bits, self.group.index)
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Call {
    Client(Request),
    /// The same from a repair, which is no load from clients and has a connection of its own.
    Repair(Request),
    /// A listing of groups that this very drive leads.
    List {
        bits: u8,
        groups: Vec<u32>,
        query: scree_protocol::ListQuery,
    },
    /// Changes nothing; answered with [`Answer::Standing`].
    Inspect(Span),
    /// Refuse earlier epochs from now on, finish their writes, and report.
    Join {
        span: Span,
        epoch: Epoch,
        map_version: Stamp,
    },
    /// Record the group's state durably and, with `settled`, that this drive lacks nothing of it.
    Activate {
        span: Span,
        epoch: Epoch,
        in_sync: Vec<DriveId>,
        requests: Requests,
        settled: Option<Range<Epoch>>,
    },
    Apply {
        group: GroupId,
        epoch: Epoch,
        entry: Entry,
        urgency: Urgency,
        /// Every member has the batches below this stamp, and the primary shows them.
        acknowledged_below: Stamp,
    },
    /// A page of the group's keys from `from` on, tombstones included.
    Scan {
        span: Span,
        from: Bytes,
    },
    /// Exactly this version of a record.
    Fetch {
        pool: PoolId,
        key: Bytes,
        stamp: Stamp,
    },
    /// The group's keys that were written last before the drive was opened.
    Recent(Span),
    Lookup {
        pool: PoolId,
        keys: Vec<Bytes>,
    },
    /// Waits until the drive has room for a batch, if the cleaner can make it.
    Room(Urgency),
    /// Which of these hide nothing on the drive.
    Bare {
        group: GroupId,
        epoch: Epoch,
        tombstones: Vec<(Bytes, Stamp)>,
    },
    Forget {
        group: GroupId,
        epoch: Epoch,
        tombstones: Vec<(Bytes, Stamp)>,
    },
    /// Succeeds if the primary serves this epoch with all the members it should have.
    ConfirmSettled {
        group: GroupId,
        epoch: Epoch,
    },
    /// Runs with their owners, for the owners' primary.
    Judge(Vec<(u64, ChunkRun)>),
    Free(Vec<ChunkRun>),
    Sweep,
    Survey {
        map_version: Stamp,
        placement: u64,
        chunks: Vec<ChunkId>,
    },
    /// Stores a fragment in the place of surplus ones, so it may use the reserve for a moment.
    Exchange {
        id: FragmentId,
        provenance: Provenance,
        data: Bytes,
    },
    DropSurplus {
        placement: u64,
        id: FragmentId,
    },
    /// This and the next are answered under a map that is no older than the warden's.
    HasFragments {
        map_version: Stamp,
    },
    Tend {
        map_version: Stamp,
        group: GroupId,
        margin_max: Option<i8>,
    },
    Scrub {
        scrubbers: usize,
    },
    FinishScrub {
        repaired: bool,
    },
    /// These three never leave their node.
    #[serde(skip)]
    LoadMap,
    #[serde(skip)]
    PromiseTerm(Epoch),
    #[serde(skip)]
    SaveMap {
        stamp: Stamp,
        map: Bytes,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Answer {
    Client(Response),
    Done,
    Standing(Standing),
    Joined(Joined),
    /// For [`Call::Apply`]: whether the drive still has room for new records.
    Flag(bool),
    Versions {
        versions: Vec<(Bytes, Version)>,
        next: Option<Bytes>,
    },
    /// With the note of its entry.
    Item(Item, Bytes),
    Keys(Vec<Bytes>),
    Found(Vec<Option<Version>>),
    Tombstones(Vec<(Bytes, Stamp)>),
    Verdicts(Vec<Verdict>),
    /// By chunk.
    Sightings(Vec<Vec<Sighting>>),
    Tally(Tally),
    Scrubbed(ScrubReport),
    Map {
        term: Epoch,
        latest: (Stamp, Bytes),
    },
}

impl Call {
    /// Whether it runs on a core's share for repair.
    pub fn is_upkeep(&self) -> bool {
        matches!(
            self,
            Self::Judge(_)
                | Self::Sweep
                | Self::Survey { .. }
                | Self::Tend { .. }
                | Self::Scrub { .. }
        )
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Joined {
    pub digest: u64,
    /// `None` if the drive has been opened, or the group split, since it last served the group.
    pub memory: Option<Memory>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Memory {
    pub requests: Requests,
    /// The last primary, and for how long it may still count on a lease from this drive's node.
    pub lease: (DriveId, Duration),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Verdict {
    Alive,
    Dead,
    Undecided,
}

/// A fragment that a drive has.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Sighting {
    pub id: FragmentId,
    pub damaged: bool,
}

/// What a drive knows of its own copy of a group.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Standing {
    /// The last epoch in which it was activated.
    pub epoch: Epoch,
    /// Of these epochs it has been given exactly what counts. They end with the last in which it was
    /// made equal to the others, and begin with the last that had no member to go by.
    pub settled: Range<Epoch>,
    /// The in-sync drives of that epoch, its primary first.
    pub in_sync: Vec<DriveId>,
    /// It has found no flushed entry missing since then.
    pub intact: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version {
    pub stamp: Stamp,
    pub hash: u64,
    pub live: bool,
    pub summary: Bytes,
}

impl<S: AsRef<[u8]>> From<&Slot<S>> for Version {
    fn from(slot: &Slot<S>) -> Self {
        Self {
            stamp: slot.stamp,
            hash: slot.hash,
            live: slot.is_live(),
            summary: Bytes::copy_from_slice(slot.summary.as_ref()),
        }
    }
}

/// A compare-and-swap on one group in the map.
#[derive(Clone, Debug)]
pub(crate) struct Proposal {
    pub by: DriveId,
    pub group: GroupId,
    pub expected: Epoch,
    /// Above `expected`.
    pub epoch: Epoch,
    pub in_sync: Vec<DriveId>,
    pub primary: DriveId,
}
