//! Records and chunks by name: all that a front end may use.
//!
//! A [`Client`] belongs to one core. It computes placement from the map, sends each request to
//! the drive that owns it, and waits out failovers without applying anything twice.

#![forbid(unsafe_code)]

mod budget;
mod client;
mod error;
mod hold;
mod reader;
mod writer;

pub use budget::Permit;
pub use client::Client;
pub use error::Error;
pub use hold::Hold;
pub use reader::ChunkReader;
pub use scree_protocol::{
    After, Batch, CHUNK_BYTES, Change, ChunkRun, Expect, LOCATOR_BYTES_MAX, ListQuery, Listed,
    Name, Page, PoolId, Record, SUMMARY_BYTES_MAX, Scope, Stamp, VALUE_BYTES_MAX,
};
pub use writer::{ChunkBuf, ChunkWriter};
