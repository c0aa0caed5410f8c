//! Replication across drives, and the coordinator.
//!
//! - `node` opens the drives on their cores and routes calls between cores.
//! - `member` is one drive's part: its copies of records and its fragments.
//! - `primary` is what a member does for the groups it leads.
//! - `coordinator` keeps the map.

#![forbid(unsafe_code)]

mod call;
mod coordinator;
mod member;
mod node;
mod primary;

pub use node::create::{CreateError, CreateOptions, create};
pub use node::status::{DriveState, DriveStatus, GroupCounts, Health, Status};
pub use node::{Core, Node};
pub use scree_codec::Coding;
