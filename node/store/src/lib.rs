//! One drive's log: segments, group commit, the index, cleaning and recovery.
//!
//! For each key the store keeps the item with the highest stamp, in whatever order entries
//! arrive or are replayed. `docs/format.md` describes the bytes.

#![forbid(unsafe_code)]

mod census;
mod checkpoint;
mod clean;
mod commit;
mod damage;
mod digests;
mod entry;
mod error;
mod header;
mod heads;
mod index;
mod picture;
mod read;
mod recovery;
mod relocate;
mod scan;
mod scrub;
mod segments;
mod shared;
mod slot;
mod store;
mod summary;
mod superblock;
mod tree;
mod types;

pub use digests::{DIGEST_BITS, item_digest};
pub use error::{FormatError, IdentifyError, ReadError, WriteError};
pub use segments::Urgency;
pub use shared::Staged;
pub use slot::{Slot, SlotRef};
pub use store::{Store, Tuning, Usage};
pub use superblock::Superblock;
pub use types::{Entry, Epoch, Item, LOST_NOTE, Label, Stamp, Table};
