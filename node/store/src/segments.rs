//! The state of each segment, and who may take a free one.

use std::ops::Range;

use scree_io::SECTOR;

use crate::census::Census;
use crate::header::{Confirmed, Header};
use crate::summary::Lines;
use crate::{Superblock, Table};

/// A sequence of segments that is written at one end. Small items are kept from bulk, and what
/// the cleaner has moved from what is new, so that a segment's contents tend to die together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Stream {
    Small,
    Bulk,
    OldSmall,
    OldBulk,
    Checkpoint,
}

impl Stream {
    pub const ALL: [Self; 5] =
        [Self::Small, Self::Bulk, Self::OldSmall, Self::OldBulk, Self::Checkpoint];

    pub fn of(table: Table) -> Self {
        if table.is_bulk() { Self::Bulk } else { Self::Small }
    }

    pub fn is_small(self) -> bool {
        matches!(self, Self::Small | Self::OldSmall)
    }

    /// Where the cleaner moves its items.
    pub fn aged(self) -> Self {
        if self.is_small() { Self::OldSmall } else { Self::OldBulk }
    }

    /// It may open a segment only while more than this many are free. The last is the cleaner's.
    pub fn floor(self, urgency: Urgency, drive: &Superblock) -> usize {
        match (self, urgency) {
            (Self::OldSmall | Self::OldBulk, _) => 0,
            (Self::Small, _) => LAST_SEGMENTS,
            (Self::Bulk, Urgency::Vital) => 2,
            (Self::Bulk | Self::Checkpoint, _) => drive.reserve(),
        }
    }
}

impl Superblock {
    /// The free segments that new bulk data must leave. New small items may take one of them, so
    /// that chunks which fitted are not refused for want of room for their record. It grows with
    /// the drive, because scattered deletions must fit until some segment is worth cleaning.
    pub(crate) fn reserve(&self) -> usize {
        4 + self.segments as usize / 256
    }
}

/// With no more than this many segments free, even deletions wait for the cleaner.
pub(crate) const LAST_SEGMENTS: usize = 1;

/// Whether a write may reach into the drive's reserve.
#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, serde::Serialize, serde::Deserialize,
)]
pub enum Urgency {
    NewData,
    /// Small items with which a client says that it deletes. They may take one segment more.
    Tidying,
    /// Deletions, repairs, what a start needs, and copies of what a primary has accepted.
    Vital,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum State {
    #[default]
    Free,
    Open,
    Sealed,
    /// Nothing in it is live, and its headers are being replaced.
    Freeing,
}

#[derive(Clone, Default)]
pub(crate) struct Segment {
    pub state: State,
    /// Generation 0 if the segment has never been used, or has lost both copies.
    pub header: Header,
    pub seed: u64,
    /// What cleaning would yield if nothing in it were live.
    pub filled: u32,
    pub readers: u32,
    /// Durable entries that the index does not show yet.
    pub staged: u32,
    /// It may hold entries that recovery could not read, so it stays until they are replaced.
    pub quarantined: bool,
    /// Its live weight when the cleaner last failed to move all of it.
    pub stuck_at: Option<u64>,
}

/// The end of a stream.
pub(crate) struct Tail {
    pub segment: u32,
    /// Where the next commit starts: always a sector that holds nothing acknowledged.
    pub cursor: u32,
    /// Flushed entries that fill this range of the segment without a gap.
    pub confirmed: Range<u32>,
    pub summary: Lines,
}

pub(crate) struct Segments {
    pub all: Vec<Segment>,
    /// The next to be used is last. Those never used come first, the lowest of them last.
    pub free: Vec<u32>,
    pub generation: u64,
    pub used_below: u32,
    /// By stream.
    pub tails: [Option<Tail>; 5],
    /// As in a header.
    pub confirmed: [Confirmed; 5],
    pub census: Census,
    /// What the last recovery found the census short by. New headers keep it until the loss is
    /// repaired, so that every recovery meanwhile sees the same loss.
    pub shortfall: u64,
    /// Those that hold the latest checkpoint, or the one being written.
    pub checkpoints: Vec<u32>,
}

impl Segments {
    pub fn add_free(&mut self, number: u32) {
        // One that has never been used waits for its turn, so that those below get a header first.
        let place = match number >= self.used_below {
            true => self.free.partition_point(|free| *free > number),
            false => self.free.len(),
        };
        self.free.insert(place, number);
    }

    /// How much the stream's open segment surely still takes.
    pub fn room_left(&self, stream: Stream, drive: &Superblock) -> u64 {
        let taken = |tail: &Tail| tail.cursor as usize + tail.summary.bytes.len() + 4 * SECTOR;
        let tail = self.tails[stream as usize].as_ref();
        tail.map_or(0, |tail| (drive.segment_bytes as usize).saturating_sub(taken(tail)) as u64)
    }

    pub fn next_header(&mut self, stream: Option<Stream>) -> Header {
        self.generation += 1;
        let (generation, used_below) = (self.generation, self.used_below);
        Header {
            generation,
            nonce: scree_io::random(),
            stream,
            used_below,
            confirmed: self.confirmed.clone(),
            census: Census {
                sum: self.census.sum.wrapping_add(self.shortfall),
                unsettled: self.census.unsettled.clone(),
            },
        }
    }
}
