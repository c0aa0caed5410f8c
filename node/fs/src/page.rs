//! The pages of a directory: a tree over the hashes of its names, whose root is in the inode.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{FileId, Kind};

/// What is left of an offset once it is signed, and `.` and `..` have theirs.
pub(crate) const HASH_BITS: u32 = 62;
const DIGIT_BITS: u32 = 2;
const NAMES_BYTES_MAX: usize = 12 << 10;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    /// Of its name. No other entry of the directory has it.
    #[serde(with = "postcard::fixint::le")]
    pub hash: u64,
    pub name: Bytes,
    pub id: FileId,
    pub kind: Kind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Page {
    /// By hash.
    Entries(Vec<Entry>),
    /// They are in its four children.
    Fork,
}

/// A one, followed by the digits that lead to a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Path(pub u64);

impl Path {
    pub const ROOT: Self = Self(1);

    fn bits_left(self) -> u32 {
        HASH_BITS.saturating_sub(self.0.ilog2())
    }

    pub fn is_deepest(self) -> bool {
        self.bits_left() == 0
    }

    pub fn hashes(self) -> Range<u64> {
        let start = (self.0 << self.bits_left()) ^ (1 << HASH_BITS);
        start..start + (1 << self.bits_left())
    }

    pub fn toward(self, hash: u64) -> Self {
        Self((hash | 1 << HASH_BITS) >> (self.bits_left() - DIGIT_BITS))
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        (0..1 << DIGIT_BITS).map(move |digit| Self(self.0 << DIGIT_BITS | digit))
    }

    pub fn parent(self) -> Self {
        Self(self.0 >> DIGIT_BITS)
    }
}

pub(crate) fn is_crowded(entries: &[Entry], entries_max: usize) -> bool {
    entries.len() > entries_max
        || entries.iter().map(|it| it.name.len()).sum::<usize>() > NAMES_BYTES_MAX
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn children_share_out_their_parents_hashes() {
        let (mut path, hash) = (Path::ROOT, 0x2aaa_1234_5678_9abc);
        assert_eq!(path.hashes(), 0..1 << HASH_BITS);
        while !path.is_deepest() {
            let children = Vec::from_iter(path.children().map(Path::hashes));
            assert!(children.is_sorted_by(|a, b| a.end == b.start));
            assert_eq!(children[0].start..children[3].end, path.hashes());
            assert_eq!(path.toward(hash).parent(), path);
            path = path.toward(hash);
        }
        assert_eq!(path.hashes(), hash..hash + 1);
    }
}
