//! What the index knows of a key, and its packed form.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

use crate::{Epoch, Stamp};

/// The most that a packed slot takes, beside its summary.
pub(crate) const PACKED_BYTES_MAX: usize = 8 + 1 + 10 + 9 * 5;

const LIVE: u8 = 1;
const ALONE: u8 = 2;

/// The latest version of a key.
#[derive(Clone, Debug)]
pub struct Slot<S = Bytes> {
    pub stamp: Stamp,
    pub hash: u64,
    pub summary: S,
    pub(crate) live: bool,
    /// For a tombstone: the cleaning round in which an older version was last seen on the drive.
    pub(crate) round: u32,
    pub(crate) location: Location,
    /// Of its segment when it was looked up; not kept in the index.
    pub(crate) generation: u64,
}

/// A slot as a scan shows it.
pub type SlotRef<'a> = Slot<&'a [u8]>;

/// Offsets count from the segment's start, but for `value`, which lies within the entry's values.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Location {
    pub segment: u32,
    pub head: Range<u32>,
    pub values: Range<u32>,
    pub value: Range<u32>,
    /// The entry has no other item.
    pub alone: bool,
}

pub(crate) fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

#[inline]
pub(crate) fn get_varint(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..64).step_by(7) {
        let byte = *input.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}

impl<S: AsRef<[u8]>> Slot<S> {
    /// False for a tombstone.
    pub fn is_live(&self) -> bool {
        self.live
    }

    pub fn value_len(&self) -> usize {
        self.location.value.len()
    }

    /// About what the item takes on the drive, with its line in the segment's summary. Not less
    /// than it takes once moved, or the cleaner would chase space that is not there.
    pub fn weight(&self, key: &[u8]) -> u64 {
        let (at, described) = (&self.location, key.len() + self.summary.as_ref().len());
        let in_log = match at.alone {
            true => (at.values.end - at.head.start) as usize + 7,
            false => at.value.len() + at.value.len() / 512 + described + 64,
        };
        (in_log + described + 40) as u64
    }

    pub(crate) fn pack(&self, out: &mut Vec<u8>) {
        let Location { segment, head, values, value, alone } = &self.location;
        out.put_u64_le(self.hash);
        out.push(if self.live { LIVE } else { 0 } | if *alone { ALONE } else { 0 });
        put_varint(out, self.stamp.sequence);
        let spans =
            [head.start, head.end - head.start, values.start - head.end, values.end - values.start];
        let rest = [value.start, value.end - value.start, self.round];
        for field in [self.stamp.epoch.0, *segment].into_iter().chain(spans).chain(rest) {
            put_varint(out, field.into());
        }
        out.put_slice(self.summary.as_ref());
    }
}

impl<'a> SlotRef<'a> {
    #[inline]
    pub(crate) fn unpack(mut input: &'a [u8]) -> Option<Self> {
        let (hash, flags) = (input.try_get_u64_le().ok()?, input.try_get_u8().ok()?);
        let sequence = get_varint(&mut input)?;
        let mut fields = [0u32; 9];
        for field in &mut fields {
            *field = get_varint(&mut input)?.try_into().ok()?;
        }
        let [epoch, segment, at, head_len, padding, values_len, value_at, value_len, round] =
            fields;
        let span = |start: u32, len| Some(start..start.checked_add(len)?);
        let head = span(at, head_len)?;
        let values = span(head.end.checked_add(padding)?, values_len)?;
        let value = span(value_at, value_len).filter(|value| value.end <= values_len)?;
        Some(Self {
            stamp: Stamp { epoch: Epoch(epoch), sequence },
            hash,
            summary: input,
            live: flags & LIVE != 0,
            round,
            location: Location { segment, head, values, value, alone: flags & ALONE != 0 },
            generation: 0,
        })
    }

    /// The hash alone, which is all that most steps of a group's scan need.
    pub(crate) fn packed_hash(packed: &[u8]) -> u64 {
        packed.first_chunk().copied().map_or(0, u64::from_le_bytes)
    }

    pub(crate) fn owned(self, generation: u64) -> Slot {
        let Self { stamp, hash, summary, live, round, location, .. } = self;
        Slot {
            stamp,
            hash,
            summary: Bytes::copy_from_slice(summary),
            live,
            round,
            location,
            generation,
        }
    }
}
