//! What the log holds.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Counts the changes to a group's membership.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u32);

/// Orders the versions of a key.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    pub epoch: Epoch,
    pub sequence: u64,
}

/// A key space of its own. Kind 0 is the store's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Table {
    pub pool: u16,
    pub kind: u8,
}

impl Table {
    /// Kinds from this one on hold large, immutable values, which need no tombstones.
    pub const BULK: u8 = 128;

    pub fn is_bulk(self) -> bool {
        self.kind >= Self::BULK
    }
}

/// What the items of an entry share.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Label {
    pub table: Table,
    /// Places the keys in a group.
    pub hash: u64,
    pub stamp: Stamp,
}

/// Items that reach the log together or not at all.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Entry {
    pub label: Label,
    /// Not indexed; handed back with a value that is read whole.
    pub note: Bytes,
    pub items: Vec<Item>,
}

/// Takes the place of a note that could not be read.
pub const LOST_NOTE: Bytes = Bytes::from_static(&[0]);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Item {
    pub key: Bytes,
    /// Kept in the index; at most 255 bytes.
    pub summary: Bytes,
    /// `None` makes a tombstone.
    pub value: Option<Bytes>,
}
