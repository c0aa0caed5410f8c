//! Replication across drives, and the coordinator.
//!
//! - `node` opens the drives on their cores and routes calls between cores.
//! - `member` is one drive's part: its copies of records and its fragments.
//! - `primary` is what a member does for the groups it leads.
//! - `peers` carries calls to other nodes, and watches whether those answer.
//! - `clients` lets native clients in, as far as their tokens allow.
//! - `coordinator` keeps the map.
//! - `repair` keeps chunks whole and where they belong.
//! - `admin` is what an operator can change.
#![forbid(unsafe_code)]

mod admin;
mod call;
mod clients;
mod coordinator;
mod member;
mod node;
mod peers;
mod primary;
mod repair;

pub use admin::forecast::{Forecast, PoolForecast, Proposed, Sketch};
pub use admin::{Admin, AdminError, ChunkLocation, Event, Location, Piece, PieceState};
pub use coordinator::etcd::{Etcd, Transaction};
pub use node::bay::lock as lock_drive;
pub use node::contents::{Contents, erase, survey};
pub use node::create::{
    CreateError, CreateOptions, Founder, create, create_cluster, format_drives,
};
#[cfg(feature = "planted-bugs")]
pub use node::settings::Bug;
pub use node::settings::{Native, Peering, Schedule, Settings};
pub use node::status::{
    ChunkCounts, DriveState, DriveStatus, GroupCounts, Health, NodeStatus, PoolStatus, Status,
    Work, WorkKind,
};
pub use node::{Core, Node};
pub use scree_codec::Coding;
pub use scree_protocol::{Addresses, Domain, DriveClass, NodeRole, Role, ScrubReport};
