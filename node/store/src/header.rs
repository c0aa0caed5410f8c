//! The header at both ends of a segment.
//!
//! The two copies are never written in one flush, so a power cut always leaves one. If they
//! differ, the higher generation counts.

use std::io;
use std::ops::Range;

use bytes::{Buf as _, BufMut, Bytes};
use futures_util::future::join;
use scree_codec::checksum_seeded;
use scree_io::{Buf, Device, SECTOR};

use crate::Superblock;
use crate::census::{Census, UNSETTLED_MAX};
use crate::segments::Stream;

const MAGIC: &[u8; 8] = b"SCREESEG";
const BODY_BYTES: usize = 32 + 20 * Stream::ALL.len() + 8 + 4 * UNSETTLED_MAX;
const FREE: u32 = u32::MAX;
const NO_SEGMENT: u32 = u32::MAX;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Header {
    /// Counts the headers that the drive has written, from 1.
    pub generation: u64,
    /// Tells this opening from one that a power cut undid, which had the same generation.
    pub nonce: u64,
    /// `None` if the segment is free.
    pub stream: Option<Stream>,
    /// Every segment below this has a header, so one without has lost it.
    pub used_below: u32,
    /// By stream: the segment that it wrote to last.
    /// So the end of a stream that has long been idle cannot vanish unnoticed.
    pub confirmed: [Confirmed; 5],
    pub census: Census,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Confirmed {
    pub segment: u32,
    pub generation: u64,
    /// Its flushed bytes.
    pub range: Range<u32>,
}

impl Confirmed {
    /// The range for a segment that is known to be sealed, but not where its entries end.
    pub const VAGUE: Range<u32> = 0..0;

    pub fn is_vague(&self) -> bool {
        self.range == Self::VAGUE
    }
}

/// What the two copies say.
pub(crate) struct Copies {
    pub header: Option<Header>,
    /// Where a copy differs from `header`.
    pub bad: Vec<u64>,
    pub unreadable: bool,
}

impl Header {
    pub fn encode(&self, drive: &Superblock, segment: u32) -> Bytes {
        let mut sector = Buf::new(SECTOR);
        sector.fill(0);
        let mut out = &mut sector[..];
        out.put_slice(MAGIC);
        out.put_u64_le(self.generation);
        out.put_u64_le(self.nonce);
        out.put_u32_le(self.stream.map_or(FREE, |stream| stream as u32));
        out.put_u32_le(self.used_below);
        for Confirmed { segment, generation, range } in &self.confirmed {
            out.put_u32_le(*segment);
            out.put_u64_le(*generation);
            out.put_u32_le(range.start);
            out.put_u32_le(range.end);
        }
        out.put_u64_le(self.census.sum);
        for place in 0..UNSETTLED_MAX {
            out.put_u32_le(self.census.unsettled.get(place).copied().unwrap_or(NO_SEGMENT));
        }
        let sum = checksum_seeded(drive.salt ^ u64::from(segment), &sector[..BODY_BYTES]);
        (&mut sector[BODY_BYTES..]).put_u64_le(sum);
        sector.freeze()
    }

    fn decode(sector: &[u8], drive: &Superblock, segment: u32) -> Option<Self> {
        let (body, mut sum) = sector.split_at(BODY_BYTES);
        let mut input = body.strip_prefix(MAGIC)?;
        if sum.get_u64_le() != checksum_seeded(drive.salt ^ u64::from(segment), body) {
            return None;
        }
        Some(Self {
            generation: input.get_u64_le(),
            nonce: input.get_u64_le(),
            stream: match input.get_u32_le() {
                FREE => None,
                number => Some(*Stream::ALL.get(number as usize)?),
            },
            used_below: input.get_u32_le(),
            confirmed: Stream::ALL.map(|_| Confirmed {
                segment: input.get_u32_le(),
                generation: input.get_u64_le(),
                range: input.get_u32_le()..input.get_u32_le(),
            }),
            census: Census {
                sum: input.get_u64_le(),
                unsettled: (0..UNSETTLED_MAX)
                    .map(|_| input.get_u32_le())
                    .filter(|number| *number != NO_SEGMENT)
                    .collect(),
            },
        })
    }

    pub async fn read(device: &dyn Device, drive: &Superblock, segment: u32) -> Copies {
        let places = drive.header_copies(segment);
        let read = async |at| {
            io::Result::Ok(Self::decode(&device.read(at, SECTOR).await?, drive, segment))
        };
        let copies = <[_; 2]>::from(join(read(places[0]), read(places[1])).await);
        let header =
            copies.iter().flatten().flatten().max_by_key(|header| header.generation).cloned();
        let bad =
            places.iter().zip(&copies).filter(|(_, copy)| copy.as_ref().ok() != Some(&header));
        Copies {
            bad: bad.map(|(at, _)| *at).collect(),
            header,
            unreadable: copies.iter().any(Result::is_err),
        }
    }

    /// Seeds the checksums of the segment's entries and summary.
    pub fn seed(&self, drive: &Superblock) -> u64 {
        checksum_seeded(
            drive.salt,
            [self.generation, self.nonce].map(u64::to_le_bytes).as_flattened(),
        )
    }
}

impl Superblock {
    /// The offsets in a segment that its entries and summary may use.
    pub(crate) fn entry_space(&self) -> Range<u32> {
        SECTOR as u32..self.segment_bytes - SECTOR as u32
    }

    pub(crate) fn header_copies(&self, segment: u32) -> [u64; 2] {
        [0, self.entry_space().end].map(|at| self.segment_start(segment) + u64::from(at))
    }
}
