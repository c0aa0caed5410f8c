//! The geometry of the tree of pages, and the sizes that steer its upkeep.

use std::ops::Range;
use std::time::Duration;

use scree_records::CHUNK_BYTES;
use serde::{Deserialize, Serialize};

/// The unit in which pages map a volume.
pub const BLOCK: u64 = 4096;

/// It is the same whatever a volume's size, so resizing moves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shape {
    /// A leaf covers 2 to the power of this many bytes.
    pub leaf_bits: u8,
    /// Likewise for the children of any other page: at most 5.
    pub fan_bits: u8,
    /// Of the root. A leaf's is 0.
    pub top_level: u8,
}

/// Names a page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Place {
    pub level: u8,
    pub index: u32,
}

impl Shape {
    pub fn bytes_max(self) -> u64 {
        1 << self.bits(self.top_level)
    }

    pub(crate) fn is_valid(self) -> bool {
        (12..=26).contains(&self.leaf_bits)
            && (1..=5).contains(&self.fan_bits)
            && self.top_level <= 4
    }

    fn bits(self, level: u8) -> u8 {
        self.leaf_bits + level * self.fan_bits
    }

    pub(crate) fn root(self) -> Place {
        Place { level: self.top_level, index: 0 }
    }

    pub(crate) fn range(self, place: Place) -> Range<u64> {
        let (bits, index) = (self.bits(place.level), u64::from(place.index));
        index << bits..(index + 1) << bits
    }

    pub(crate) fn place_at(self, level: u8, offset: u64) -> Place {
        Place { level, index: (offset >> self.bits(level)) as u32 }
    }

    /// The bit that stands for the page in its parent.
    pub(crate) fn bit(self, child: Place) -> u32 {
        1 << (child.index & ((1 << self.fan_bits) - 1))
    }

    pub(crate) fn parent(self, child: Place) -> Place {
        Place { level: child.level + 1, index: child.index >> self.fan_bits }
    }

    /// The children that cover `range`, which is not empty, each with its part of it.
    pub(crate) fn children(
        self,
        parent: Place,
        range: Range<u64>,
    ) -> impl DoubleEndedIterator<Item = (Place, Range<u64>)> {
        let level = parent.level - 1;
        let [first, last] = [range.start, range.end - 1].map(|at| self.place_at(level, at).index);
        (first..=last).map(move |index| {
            let (child, whole) = (Place { level, index }, self.range(Place { level, index }));
            (child, whole.start.max(range.start)..whole.end.min(range.end))
        })
    }
}

/// Simulations scale all of it down.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// Of new volumes.
    pub shape: Shape,
    /// A journal is folded at this size, or at a smaller one on small drives.
    pub fold_bytes: u64,
    /// A write of this size goes straight to chunks.
    pub bulk_bytes_min: u64,
    /// A page passes what it has for one child down once it is this much.
    pub push_bytes_min: u64,
    /// At most a chunk.
    pub run_bytes_max: u64,
    pub runs_per_page_max: usize,
    /// For the pages of one open volume or snapshot.
    pub cache_bytes_max: usize,
    /// A volume that has had no write for this long is folded and tidied.
    pub idle: Duration,
    /// A writer may answer reads for this long after it has last seen that it is the writer.
    pub lease: Duration,
    /// A writer that does not answer a knock within this time is taken to be gone.
    pub knock: Duration,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            shape: Shape { leaf_bits: 26, fan_bits: 5, top_level: 4 },
            fold_bytes: 32 << 20,
            bulk_bytes_min: 512 << 10,
            push_bytes_min: 1 << 20,
            run_bytes_max: CHUNK_BYTES as u64,
            runs_per_page_max: 160,
            cache_bytes_max: 32 << 20,
            idle: Duration::from_secs(5),
            lease: Duration::from_secs(2),
            knock: Duration::from_secs(5),
        }
    }
}
