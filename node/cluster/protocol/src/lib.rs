//! What clients and drives agree on: the map, placement, names, messages and stripes.
//!
//! Nothing here touches a drive or a socket; requests leave through a [`Transport`].

#![forbid(unsafe_code)]

mod balance;
mod counter;
mod diff;
mod event;
pub mod key;
mod listing;
mod map;
mod message;
pub mod namespace;
pub mod native;
mod placement;
mod record;
mod revocations;
mod shares;
pub mod stripe;
mod topology;

pub use counter::{Append, Counter, Extent};
pub use diff::Diff;
pub use event::{Event, Happening};
pub use listing::{After, ListQuery, Listed, Page, Scope};
pub use map::{
    Drive, DriveClass, DriveId, GROUP_BITS_MAX, Group, GroupId, Map, MapView, Pool, PoolId, Role,
    ScrubReport, Scrubs,
};
pub use message::{
    Attempt, COPY_AGE_MAX, Fault, FragmentId, Lease, LeaseId, Pledgee, Provenance, Receipt,
    Request, RequestId, Response, Space, Transport, WhichCopy,
};
pub use namespace::Namespace;
pub use placement::Layout;
pub use record::{
    Batch, CHUNK_BYTES, Change, ChunkId, ChunkRun, Expect, LOCATOR_BYTES_MAX, Name, Record,
    SUMMARY_BYTES_MAX, VALUE_BYTES_MAX,
};
pub use revocations::Revocations;
pub use scree_net::token::Denial;
pub use scree_store::{Epoch, Stamp};
pub use topology::{Addresses, Domain, NodeEntry, NodeId, NodeRole, Unit};
