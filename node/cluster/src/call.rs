//! What drives and the coordinator ask of one another.

use std::ops::RangeInclusive;

use bytes::Bytes;
use scree_protocol::{DriveId, Epoch, GroupId, PoolId, Request, Response, Stamp};
use scree_store::{Entry, Item, Slot, Urgency};

use crate::member::requests::Requests;

/// A group, with the hashes that the caller's map gives it.
#[derive(Clone, Debug)]
pub(crate) struct Span {
    pub group: GroupId,
    pub hashes: RangeInclusive<u64>,
}

#[derive(Debug)]
pub(crate) enum Call {
    Client(Request),
    /// Changes nothing; answered with [`Answer::Standing`].
    Inspect(Span),
    /// Refuse earlier epochs from now on, finish their writes, and report.
    Join {
        span: Span,
        epoch: Epoch,
    },
    /// Record the group's state durably and, if `equal`, that this drive lacks nothing of it.
    Activate {
        span: Span,
        epoch: Epoch,
        in_sync: Vec<DriveId>,
        requests: Requests,
        equal: bool,
    },
    Apply {
        group: GroupId,
        epoch: Epoch,
        entry: Entry,
        urgency: Urgency,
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
    Room,
    LoadMap,
    PromiseTerm(Epoch),
    SaveMap {
        stamp: Stamp,
        map: Bytes,
    },
}

#[derive(Debug)]
pub(crate) enum Answer {
    Client(Response),
    Done,
    Standing(Standing),
    Joined {
        digest: u64,
        requests: Requests,
    },
    /// The least urgency that the drive has room for.
    Room(Urgency),
    Versions {
        versions: Vec<(Bytes, Version)>,
        next: Option<Bytes>,
    },
    Item(Item),
    Map {
        term: Epoch,
        latest: (Stamp, Bytes),
    },
}

/// What a drive knows of its own copy of a group.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Standing {
    /// The last epoch in which it was made equal to the other members.
    pub epoch: Epoch,
    /// It has found no flushed entry missing since then.
    pub intact: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Version {
    pub stamp: Stamp,
    pub hash: u64,
    pub live: bool,
    pub summary: Bytes,
}

impl From<&Slot> for Version {
    fn from(slot: &Slot) -> Self {
        Self {
            stamp: slot.stamp,
            hash: slot.hash,
            live: slot.is_live(),
            summary: slot.summary.clone(),
        }
    }
}

/// A compare-and-swap on one group in the map. Accepting it raises the epoch by one.
#[derive(Clone, Debug)]
pub(crate) struct Proposal {
    pub by: DriveId,
    pub group: GroupId,
    pub expected: Epoch,
    pub in_sync: Vec<DriveId>,
    pub primary: DriveId,
}
