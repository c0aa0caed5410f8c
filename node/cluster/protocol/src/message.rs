//! What a client may ask of a drive.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use scree_codec::Coding;
use serde::{Deserialize, Serialize};

use crate::{
    Batch, ChunkId, ChunkRun, Denial, DriveId, Epoch, ListQuery, MapView, Name, NodeId, Page,
    PoolId, Record, Stamp,
};

/// Carries requests to the drives' owners.
pub trait Transport {
    fn map(&self) -> MapView;

    /// The node that the caller is part of.
    fn home(&self) -> Option<NodeId> {
        None
    }

    /// Why it has no map, if the cluster has refused to give one.
    fn refusal(&self) -> Option<Denial> {
        None
    }

    /// Returns when the map has changed, or after `limit`.
    fn map_change(&self, limit: Duration) -> LocalBoxFuture<'_, ()>;

    /// Dropping the future abandons the answer; the request may still be carried out.
    fn call(&self, drive: DriveId, request: Request)
    -> LocalBoxFuture<'_, Result<Response, Fault>>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId {
    /// Random, and new for each client.
    pub client: u64,
    pub number: u64,
    /// The client no longer waits for any request below this number.
    pub done_below: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attempt {
    /// The only epoch in which it may be applied, so that one which is held up on its way cannot
    /// take effect after a later one was refused.
    pub epoch: Epoch,
    /// How many earlier attempts may have been applied, or may still arrive.
    pub unsure: u32,
    /// The epoch of the first of those.
    pub since: Epoch,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FragmentId {
    pub chunk: ChunkId,
    pub coding: Coding,
    pub position: u8,
}

/// What each fragment says of its chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Provenance {
    /// The hash of the locator whose records may list it.
    pub owner: u64,
    /// Its run's [`ChunkRun::opened`].
    pub opened: Stamp,
    pub chunk_len: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LeaseId {
    pub client: u64,
    pub number: u64,
}

/// Keeps runs that are being read or written from being freed. It lives at the owner's primary.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub id: LeaseId,
    pub owner: u64,
    pub runs: Vec<ChunkRun>,
    pub writing: bool,
}

impl Lease {
    /// It ends this long after it was last renewed.
    pub const TERM: Duration = Duration::from_secs(4);
}

/// Who is told that no batch will change a record for [`Self::TERM`], but for those that it waives.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pledgee {
    pub client: u64,
    /// The number of its next batch.
    pub from: u64,
}

impl Pledgee {
    pub const TERM: Duration = Duration::from_millis(20);

    pub fn waives(self, batch: RequestId) -> bool {
        batch.client == self.client && batch.number >= self.from
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum WhichCopy {
    /// It may be ahead of what its group has acknowledged.
    Any,
    /// The same, but one with this stamp is not read: the answer is that it has not changed.
    OtherThan(Stamp),
    /// It is refused unless it is acknowledged, and nothing later was up to this epoch.
    AcknowledgedIn(Epoch),
}

/// A copy that is known to be acknowledged was the latest no longer ago than this.
pub const COPY_AGE_MAX: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    /// With `hold`, takes a lease on the record's chunks, if it has any.
    Get {
        pool: PoolId,
        locator: Bytes,
        name: Name,
        hold: Option<LeaseId>,
    },
    Commit {
        pool: PoolId,
        id: RequestId,
        attempt: Attempt,
        batch: Batch,
        /// For a caller that is not trusted: the only runs that the batch may list anew.
        vouched: Option<Vec<ChunkRun>>,
        /// It leads to space coming back, and so may use the drives' reserves.
        makes_room: bool,
    },
    /// Answered when the record's stamp is other than `seen`, or after a few seconds.
    Watch {
        locator: Bytes,
        name: Name,
        seen: Option<Stamp>,
    },
    /// Fails unless the drive and others of its node serve all of `groups`, which are sorted.
    List {
        pool: PoolId,
        group_bits: u8,
        groups: Vec<u32>,
        query: ListQuery,
    },
    PutFragment {
        id: FragmentId,
        provenance: Provenance,
        data: Bytes,
        /// As for a commit.
        makes_room: bool,
    },
    ReadFragment {
        id: FragmentId,
        range: Range<usize>,
    },
    FindFragments(ChunkId),
    /// A fragment of this chunk is missing or damaged; the drive that is told has another.
    Suspect(ChunkId),
    /// Takes a writing lease on a new run, and gives the run its id and stamp.
    OpenRun {
        lease: LeaseId,
        locator: Bytes,
        pool: PoolId,
    },
    Renew(Lease),
    /// Fails with [`Fault::Expired`] unless a record of the owner lists the run.
    ConfirmListed {
        owner: u64,
        run: u128,
    },
    /// With the placement that all of the run was written under, if no drive was down.
    Release {
        lease: Lease,
        placement: Option<u64>,
    },
    Space(PoolId),
    /// What an in-sync member has itself.
    GetCopy {
        locator: Bytes,
        name: Name,
        which: WhichCopy,
    },
    /// As [`Self::Get`], but a record that still has this stamp is not read: the answer is that it has not changed.
    GetUnless {
        locator: Bytes,
        name: Name,
        seen: Stamp,
        pledge: Option<Pledgee>,
        hold: Option<LeaseId>,
    },
}

impl Request {
    /// Then a watcher asks again, so that none is kept for a client that has gone.
    pub const WATCH_MAX: Duration = Duration::from_secs(3);
}

/// A pool's, in bytes of users' data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Space {
    pub used_bytes: u64,
    pub free_bytes: u64,
}

/// What came of a batch. A retry is given the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Receipt {
    /// Of the records that it put.
    pub stamp: Stamp,
    /// The count that its last append left, or 0.
    pub count: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Response {
    Record(Option<(Stamp, Record)>),
    Committed(Receipt),
    Changed(bool),
    Page(Page),
    Stored,
    Opened(ChunkRun),
    Data(Bytes),
    Fragments(Vec<FragmentId>),
    Space(Space),
    /// The record has not changed, and will not for a moment.
    Pledged,
    /// The record has not changed, and the lease covers its runs, which are these.
    Held(Vec<ChunkRun>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
pub enum Fault {
    #[error("the drive does not serve that group now")]
    NotServing,
    #[error("the drive failed or cannot be reached; the request may have been carried out")]
    Interrupted,
    #[error("the group has moved on to a later epoch")]
    StaleEpoch,
    #[error("the group no longer remembers whether the request was applied")]
    Forgotten,
    #[error("a condition does not hold")]
    Conflict,
    #[error("the drive does not have that piece")]
    Missing,
    #[error("the data is damaged")]
    Corrupt,
    #[error("the drive is full")]
    Full,
    #[error("the index has reached its limit of memory")]
    IndexFull,
    #[error("the chunks outlived their lease, and may have been freed")]
    Expired,
    #[error("the request exceeds a limit")]
    TooLarge,
    #[error(transparent)]
    Denied(#[from] Denial),
}

impl Fault {
    /// Whether the same request may succeed once the map has settled.
    pub fn is_passing(self) -> bool {
        matches!(self, Self::NotServing | Self::Interrupted | Self::StaleEpoch)
    }
}
