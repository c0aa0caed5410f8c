//! What a client may ask of a drive.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;
use scree_codec::Coding;
use serde::{Deserialize, Serialize};

use crate::{
    Batch, ChunkId, DriveId, Epoch, ListQuery, MapView, Name, Page, PoolId, Record, Stamp,
};

/// Carries requests to the drives' owners.
pub trait Transport {
    fn map(&self) -> MapView;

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
pub enum Attempt {
    First,
    /// An earlier attempt may have been applied, in this epoch or a later one.
    RetrySince(Epoch),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FragmentId {
    pub chunk: ChunkId,
    pub coding: Coding,
    pub position: u8,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Request {
    Get {
        pool: PoolId,
        locator: Bytes,
        name: Name,
    },
    Commit {
        pool: PoolId,
        id: RequestId,
        attempt: Attempt,
        batch: Batch,
    },
    /// Fails unless the drive serves all of `groups`, which are sorted.
    List {
        pool: PoolId,
        groups: Vec<u32>,
        query: ListQuery,
    },
    PutFragment {
        id: FragmentId,
        owner: Bytes,
        chunk_len: u32,
        data: Bytes,
    },
    ReadFragment {
        id: FragmentId,
        range: Range<usize>,
    },
    FindFragments(ChunkId),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Response {
    Record(Option<(Stamp, Record)>),
    Committed(Stamp),
    Page(Page),
    Stored,
    Data(Bytes),
    Fragments(Vec<FragmentId>),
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
    #[error("the request exceeds a limit")]
    TooLarge,
}
