//! Block volumes, made of records and chunks, and their NBD server.
//!
//! A write is one append to the volume's *journal*. Later it is *folded* into chunks, and into the
//! *pages* of a tree that says where each block is. A volume, its snapshots and its clones are a
//! *family*, which owns the chunks and shares pages among its *views*. `docs/volume-design.md`
//! has the reasons.

#![forbid(unsafe_code)]

mod attachment;
mod catalogue;
mod counts;
pub mod diff;
mod engine;
mod error;
mod exports;
mod fetch;
mod head;
mod image;
mod journal;
mod keeper;
pub mod nbd;
mod page;
mod piece;
mod shape;
mod stored;
mod sweep;
mod tree;
mod view;
mod volume;

pub use catalogue::{Creation, Info, SnapshotInfo, Usage, Volumes};
pub use counts::{Counts, Operation};
pub use error::Error;
pub use exports::{Exports, Served};
pub use image::{Image, Stretch};
pub use keeper::Keeper;
pub use shape::{BLOCK, Shape, Tuning};

pub type Result<T> = std::result::Result<T, Error>;
