//! Shared, versioned file systems. `docs/file-design.md` says how they work.
//!
//! A file system is a *head* and a fixed number of *shards*, each of which is a locator. Its inodes
//! and the pages of its large directories are *cells*, which change in transactions. A [`Mount`] does
//! all of that from a client, and each node's [`Keeper`] tidies up.

#![forbid(unsafe_code)]

mod acl;
mod attributes;
mod body;
mod catalogue;
mod cells;
mod error;
mod file;
pub mod fuse;
mod head;
mod history;
mod inode;
mod keeper;
mod local;
mod locks;
mod mount;
mod names;
mod offline;
mod page;
mod session;
mod signing;
mod stored;
mod tuning;

pub use attributes::{Alteration, Attributes, Presence};
pub use catalogue::{FileSystem, Info, Tally, namespace_of};
pub use error::Error;
pub use file::{File, Opener};
pub use head::{Retention, Snapshot};
pub use history::{Reference, VersionInfo};
pub use inode::{FileId, Kind, Time, VersionId};
pub use keeper::Keeper;
pub use local::Cache;
pub use locks::Lock;
pub use mount::{Consistency, Mount, Options};
pub use names::{Listing, New, Renaming};
pub use offline::{Event, Note, Pending, State, Status};
pub use page::Entry;
pub use session::{Counts, Mounted};
pub use signing::{Grant, INSPECTOR, Keys, Signing};
pub use tuning::Tuning;

pub type Result<T> = std::result::Result<T, Error>;
