//! Records and chunks by name: all that a front end may use.
//!
//! A [`Client`] belongs to one core. It computes placement from the map, sends each request to
//! the drive that owns it, and waits out failovers without applying anything twice. In a
//! node its transport is the core's; elsewhere it is a [`Remote`].
//!
//! This crate is not for outside programs, which use `scree-client`.

#![forbid(unsafe_code)]

mod budget;
mod client;
mod copies;
mod error;
mod fresh;
mod hold;
mod listing;
mod pledge;
mod reader;
mod remote;
mod witnesses;
mod writer;

pub use budget::Permit;
pub use client::Client;
pub use copies::{Extra, Extras};
pub use error::Error;
pub use hold::Hold;
pub use listing::{Line, Listing};
pub use pledge::{Pledge, Since};
pub use reader::ChunkReader;
pub use remote::{Deferred, Remote, Unreached};
pub use scree_protocol::native::{Inspector, Verdict};
pub use scree_protocol::{
    After, Append, Batch, CHUNK_BYTES, COPY_AGE_MAX, Change, ChunkId, ChunkRun, Counter, Denial,
    Expect, Extent, Fault, LOCATOR_BYTES_MAX, ListQuery, Listed, Name, Namespace, Page, PoolId,
    Receipt, Record, SUMMARY_BYTES_MAX, Scope, Space, Stamp, Transport, VALUE_BYTES_MAX, namespace,
};
pub use witnesses::Witness;
pub use writer::{ChunkBuf, ChunkWriter};
