//! Segment headers, and which segments are free.

use std::ops::Range;

use bytes::{Buf as _, BufMut, Bytes};
use scree_codec::checksum_seeded;
use scree_io::{Buf, SECTOR};

use crate::Superblock;

const MAGIC: &[u8; 8] = b"SCREESEG";
const HEADER_BYTES: usize = 40;

/// Written to the first and the last sector of a segment each time it is taken into use.
#[derive(Clone, Debug)]
pub(crate) struct Header {
    /// Counts the segments that the drive has opened, from 1.
    pub generation: u64,
    /// Tells this opening from one that a power cut undid, which had the same generation.
    pub nonce: u64,
    /// Flushed bytes of the generation before.
    pub previous_confirmed: Range<u32>,
}

impl Header {
    pub fn encode(&self, drive: &Superblock, segment: u32) -> Bytes {
        let mut sector = Buf::new(SECTOR);
        sector.fill(0);
        let mut out = &mut sector[..];
        out.put_slice(MAGIC);
        out.put_u64_le(self.generation);
        out.put_u64_le(self.nonce);
        out.put_u32_le(self.previous_confirmed.start);
        out.put_u32_le(self.previous_confirmed.end);
        let sum = checksum_seeded(drive.salt ^ u64::from(segment), &sector[..HEADER_BYTES - 8]);
        (&mut sector[HEADER_BYTES - 8..]).put_u64_le(sum);
        sector.freeze()
    }

    pub fn decode(sector: &[u8], drive: &Superblock, segment: u32) -> Option<Self> {
        let (body, mut sum) = sector.get(..HEADER_BYTES)?.split_at(HEADER_BYTES - 8);
        let mut input = body.strip_prefix(MAGIC)?;
        (sum.get_u64_le() == checksum_seeded(drive.salt ^ u64::from(segment), body)).then(|| Self {
            generation: input.get_u64_le(),
            nonce: input.get_u64_le(),
            previous_confirmed: input.get_u32_le()..input.get_u32_le(),
        })
    }

    /// Seeds the checksums of the segment's entries.
    pub fn seed(&self, drive: &Superblock) -> u64 {
        checksum_seeded(
            drive.salt,
            [self.generation, self.nonce].map(u64::to_le_bytes).as_flattened(),
        )
    }
}

impl Superblock {
    /// The offsets in a segment that entries may use.
    pub(crate) fn entry_space(&self) -> Range<u32> {
        SECTOR as u32..self.segment_bytes - SECTOR as u32
    }

    pub(crate) fn header_copies(&self, segment: u32) -> [u64; 2] {
        [0, self.entry_space().end].map(|at| self.segment_start(segment) + u64::from(at))
    }
}

/// How far into the drive's reserve a write may reach, so that a full drive can still delete and start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    NewData,
    Deletion,
    /// What a start needs, and copies of what another drive has already accepted.
    Vital,
}

impl Urgency {
    /// A write is refused once no more than this many segments are free.
    pub(crate) fn reserve(self) -> usize {
        match self {
            Self::NewData => 2,
            Self::Deletion => 1,
            Self::Vital => 0,
        }
    }
}

/// The end of the log.
#[derive(Clone, Debug)]
pub(crate) struct Tail {
    pub segment: u32,
    /// Where the next commit starts: always a sector that holds nothing acknowledged.
    pub cursor: u32,
    /// Flushed entries that fill this range of the segment without a gap.
    pub confirmed: Range<u32>,
}

pub(crate) struct Segments {
    /// By segment; meaningful for those in use.
    pub seeds: Vec<u64>,
    /// The next to be used is last.
    pub free: Vec<u32>,
    pub generation: u64,
    pub tail: Option<Tail>,
    /// A vital write has been refused.
    pub exhausted: bool,
}
