//! Keys and slots as a run of lines: the contents of a segment's summary and of a checkpoint.

use std::io;
use std::ops::Range;

use bytes::{Buf as _, BufMut, Bytes};
use scree_codec::checksum_seeded;
use scree_io::{Buf, Device, SECTOR};

use crate::Table;
use crate::entry::Head;
use crate::read::read_span;
use crate::slot::{PACKED_BYTES_MAX, SlotRef, get_varint, put_varint};

/// The most that a line takes, beside the new part of its key and its slot's summary.
pub(crate) const LINE_BYTES_MAX: usize = 3 + 3 * 3 + PACKED_BYTES_MAX;

const FOOTER_BYTES: usize = 16;

/// A line is three varints (bytes shared with the name before, the rest of the name, the slot),
/// then those two. A name is the pool (2), the kind (1) and the key.
#[derive(Default)]
pub(crate) struct Lines {
    pub bytes: Vec<u8>,
    previous: Vec<u8>,
    name: Vec<u8>,
}

impl Lines {
    pub fn add(&mut self, table: Table, key: &[u8], packed: &[u8]) {
        self.name.clear();
        self.name.put_u16_le(table.pool);
        self.name.push(table.kind);
        self.name.put_slice(key);
        let shared = self.previous.iter().zip(&self.name).take_while(|(a, b)| a == b).count();
        for len in [shared, self.name.len() - shared, packed.len()] {
            put_varint(&mut self.bytes, len as u64);
        }
        self.bytes.put_slice(&self.name[shared..]);
        self.bytes.put_slice(packed);
        std::mem::swap(&mut self.previous, &mut self.name);
    }

    /// What the items weigh together, which errs on the high side of what they take.
    pub fn weight(&self) -> u32 {
        let (mut reader, mut weight) = (Reader::new(&self.bytes), 0);
        while let Some(line) = reader.next() {
            weight += line.slot.weight(line.key);
        }
        weight.min(u32::MAX.into()) as u32
    }

    pub fn add_entry(&mut self, segment: u32, head: &Head<'_>) {
        let mut packed = Vec::with_capacity(128);
        head.for_each_slot(segment, |key, slot| {
            packed.clear();
            slot.pack(&mut packed);
            self.add(head.label.table, key, &packed);
        });
    }
}

/// Reads lines one at a time.
pub(crate) struct Reader<'a> {
    rest: &'a [u8],
    name: Vec<u8>,
}

pub(crate) struct Line<'a> {
    pub table: Table,
    pub key: &'a [u8],
    pub slot: SlotRef<'a>,
    pub packed: &'a [u8],
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { rest: bytes, name: Vec::new() }
    }

    /// `None` at the end. Lines lie under a checksum, so none is malformed; one would end them.
    pub fn next(&mut self) -> Option<Line<'_>> {
        let mut len = || get_varint(&mut self.rest).map(|len| len as usize);
        let (shared, rest, packed) = (len()?, len()?, len()?);
        self.name.truncate(shared);
        self.name.extend_from_slice(self.rest.split_off(..rest)?);
        let packed = self.rest.split_off(..packed)?;
        let (&[low, high, kind], key) = self.name.split_first_chunk()?;
        let table = Table { pool: u16::from_le_bytes([low, high]), kind };
        Some(Line { table, key, slot: SlotRef::unpack(packed)?, packed })
    }
}

/// What a sealed segment says of itself: a line for each item, and then a footer.
pub(crate) struct Summary {
    pub lines: Bytes,
    pub filled: u32,
}

/// The bytes at the end of a segment's entry space that a summary of this length takes.
pub(crate) fn room_for(lines_len: usize) -> usize {
    (lines_len + FOOTER_BYTES).next_multiple_of(SECTOR)
}

impl Summary {
    pub fn encode(lines: &[u8], filled: u32, seed: u64) -> Bytes {
        let mut buf = Buf::new(room_for(lines.len()));
        let padding = buf.len() - FOOTER_BYTES - lines.len();
        let (zeros, rest) = buf.split_at_mut(padding);
        zeros.fill(0);
        let (checked, mut sum) = rest.split_at_mut(rest.len() - 8);
        let mut out = &mut *checked;
        out.put_slice(lines);
        out.put_u32_le(lines.len() as u32);
        out.put_u32_le(filled);
        sum.put_u64_le(checksum_seeded(!seed, checked));
        buf.freeze()
    }

    /// `None` if there is none, or it is damaged.
    pub async fn read(
        device: &dyn Device,
        base: u64,
        space: Range<u32>,
        seed: u64,
    ) -> io::Result<Option<Self>> {
        let last = read_span(device, base, space.end - SECTOR as u32..space.end).await?;
        let mut footer = &last[SECTOR - FOOTER_BYTES..];
        let (lines_len, filled, sum) =
            (footer.get_u32_le() as usize, footer.get_u32_le(), footer.get_u64_le());
        let all = match lines_len + FOOTER_BYTES {
            len @ ..=SECTOR => last.slice(SECTOR - len..),
            len if len <= space.len() => {
                read_span(device, base, space.end - len as u32..space.end).await?
            }
            _ => return Ok(None),
        };
        let is_whole = checksum_seeded(!seed, &all[..all.len() - 8]) == sum;
        Ok(is_whole.then(|| Self { lines: all.slice(..lines_len), filled }))
    }
}
