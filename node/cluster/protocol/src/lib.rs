//! What clients and drives agree on: the map, placement, names, messages and stripes.
//!
//! Nothing here touches a drive or a socket; requests leave through a [`Transport`].

#![forbid(unsafe_code)]

mod balance;
mod diff;
mod event;
pub mod key;
mod listing;
mod map;
mod message;
mod placement;
mod record;
mod shares;
pub mod stripe;
mod topology;

pub use diff::Diff;
pub use event::{Event, Happening};
pub use listing::{After, ListQuery, Listed, Page, Scope};
pub use map::{
    Drive, DriveClass, DriveId, GROUP_BITS_MAX, Group, GroupId, Map, MapView, Pool, PoolId, Role,
    ScrubReport, Scrubs,
};
pub use message::{
    Attempt, Fault, FragmentId, Lease, LeaseId, Provenance, Request, RequestId, Response, Transport,
};
pub use placement::Layout;
pub use record::{
    Batch, CHUNK_BYTES, Change, ChunkId, ChunkRun, Expect, LOCATOR_BYTES_MAX, Name, Record,
    SUMMARY_BYTES_MAX, VALUE_BYTES_MAX,
};
pub use scree_store::{Epoch, Stamp};
pub use topology::{Addresses, Domain, NodeEntry, NodeId, NodeRole, Unit};
