//! One drive's log: segments, group commit, the index and recovery.
//!
//! For each key the store keeps the item with the highest stamp, in whatever order entries
//! arrive or are replayed. `docs/format.md` describes the bytes.

#![forbid(unsafe_code)]

mod commit;
mod entry;
mod error;
mod index;
mod read;
mod recovery;
mod scan;
mod segment;
mod store;
mod superblock;
mod types;

pub use error::{FormatError, IdentifyError, ReadError, WriteError};
pub use index::{DIGEST_BITS, Slot};
pub use segment::Urgency;
pub use store::{Staged, Store, Usage};
pub use superblock::Superblock;
pub use types::{Entry, Epoch, Item, Label, Stamp, Table};
