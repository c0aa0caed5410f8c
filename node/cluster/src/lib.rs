//! Replication across drives, and the coordinator.
//!
//! - `node` opens the drives on their cores and routes calls between cores.
//! - `member` is one drive's part: its copies of records and its fragments.
//! - `primary` is what a member does for the groups it leads.
//! - `coordinator` keeps the map.
//! - `repair` keeps chunks whole and where they belong.
//! - `admin` is what an operator can change.

#![forbid(unsafe_code)]

mod admin;
mod call;
mod coordinator;
mod member;
mod node;
mod primary;
mod repair;

pub use admin::{Admin, AdminError, ChunkLocation, Location, Piece, PieceState};
pub use node::create::{CreateError, CreateOptions, create};
pub use node::status::{
    ChunkCounts, DriveState, DriveStatus, GroupCounts, Health, PoolStatus, ScrubReport, Status,
    Work, WorkKind,
};
pub use node::{Core, Node, Settings};
pub use scree_codec::Coding;
pub use scree_protocol::{DriveClass, Role};
