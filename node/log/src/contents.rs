//! The bytes of a part: *blocks* that say where its records are, and the records' data.
//!
//! In the data each record has its length in front, unless it fills a block. A position that no block covers is
//! invalidated, and so is data that none covers.

use std::ops::Range;
use std::time::{Duration, SystemTime};

use bytes::{Buf, Bytes};
use scree_records::Extent;
use serde::{Deserialize, Serialize};

use crate::{APPEND_BYTES_MAX, APPEND_RECORDS_MAX, Error, Result};

const VERSION: u8 = 1;
/// What reading one record fetches at most, unless that is larger.
const BLOCK_BYTES: usize = 32 << 10;
pub(crate) const LENGTH_BYTES_MAX: usize = 3;
const DATA_BYTES_MAX: usize = APPEND_BYTES_MAX + APPEND_RECORDS_MAX * LENGTH_BYTES_MAX;

/// One record of a log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// Counted from 0. It never changes.
    pub position: u64,
    /// When it was appended, to the millisecond, by the clock of the node that took it.
    pub time: SystemTime,
    /// The bytes that were appended.
    pub data: Bytes,
}

/// Records of consecutive positions and one time, end to end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Block {
    /// Counted from the part's start.
    pub position: u64,
    pub count: u32,
    pub offset: u32,
    pub len: u32,
    /// Without the lengths.
    pub bytes: u32,
    /// Since 1970, or 0 for the part's own.
    pub time_ms: u64,
}

impl Block {
    pub fn end(&self) -> u64 {
        self.position + u64::from(self.count)
    }

    /// It is one record without a length, so that one of 4 MiB takes one chunk.
    fn is_bare(&self) -> bool {
        self.count == 1 && self.len == self.bytes && self.len > 0
    }

    pub fn span(&self) -> Range<usize> {
        self.offset as usize..self.offset as usize + self.len as usize
    }

    /// Each record, with the bytes that it takes. `data` is the block's span.
    pub fn split(&self, mut data: Bytes) -> Result<Vec<(Bytes, u32)>> {
        if self.is_bare() {
            return Ok(vec![(data, self.len)]);
        }
        let mut next = |_| {
            let before = data.len();
            let (len, rest) = postcard::take_from_bytes::<u32>(&data).ok()?;
            let framed = Some(before - rest.len() + len as usize).filter(|it| *it <= before)?;
            data.advance(framed - len as usize);
            Some((data.split_to(len as usize), framed as u32))
        };
        let records: Option<Vec<_>> = (0..self.count).map(&mut next).collect();
        let bytes = |all: &Vec<(Bytes, u32)>| all.iter().map(|(it, _)| it.len()).sum::<usize>();
        records
            .filter(|all| data.is_empty() && bytes(all) == self.bytes as usize)
            .ok_or(Error::Format)
    }

    /// The blocks, none to two, that are left without the record at `index` of its `records`.
    pub fn without(self, index: usize, records: &[(Bytes, u32)]) -> impl Iterator<Item = Self> {
        let len = |some: &[(Bytes, u32)]| some.iter().map(|(_, len)| len).sum::<u32>();
        let sides =
            [0..index, index + 1..records.len()].into_iter().filter(|side| !side.is_empty());
        sides.map(move |side| Self {
            position: self.position + side.start as u64,
            count: side.len() as u32,
            offset: self.offset + len(&records[..side.start]),
            len: len(&records[side.clone()]),
            bytes: records[side].iter().map(|(data, _)| data.len() as u32).sum(),
            time_ms: self.time_ms,
        })
    }
}

pub(crate) fn time_of(millis: u64) -> SystemTime {
    // No clock is that late, and every system can count so far.
    SystemTime::UNIX_EPOCH + Duration::from_millis(millis.min(1 << 47))
}

pub(crate) fn millis_of(time: SystemTime) -> u64 {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

/// The value of a part's record. `data` is empty if it is in chunks.
pub(crate) fn encode(blocks: &[Block], data: &[&[u8]]) -> Bytes {
    let data_len: usize = data.iter().map(|piece| piece.len()).sum();
    let mut value = Vec::with_capacity(1 + 24 * blocks.len() + data_len);
    value.push(VERSION);
    let mut value = postcard::to_extend(blocks, value).expect("plain data serialises");
    data.iter().for_each(|piece| value.extend_from_slice(piece));
    value.into()
}

/// Clients write these, so nothing in them is taken on trust.
pub(crate) fn decode(value: &Bytes, extent: Extent, in_chunks: u64) -> Result<(Vec<Block>, Bytes)> {
    let rest = value.strip_prefix(&[VERSION]).ok_or(Error::Format)?;
    let (blocks, data): (Vec<Block>, _) = postcard::take_from_bytes(rest).or(Err(Error::Format))?;
    let data_len = in_chunks.max(data.len() as u64);
    let (mut position, mut offset, mut count, mut bytes) = (0, 0, 0, 0);
    for block in &blocks {
        let [records, len, own] = [block.count, block.len, block.bytes].map(u64::from);
        let is_sound = (position..extent.count).contains(&block.position)
            && (1..=extent.count - block.position).contains(&records)
            && offset <= u64::from(block.offset)
            && (block.is_bare()
                || (own + records..=own + records * LENGTH_BYTES_MAX as u64).contains(&len));
        if !is_sound {
            return Err(Error::Format);
        }
        (position, offset) = (block.end(), u64::from(block.offset) + len);
        (count, bytes) = (count + records, bytes + own);
    }
    let fits = offset <= data_len
        && data_len <= DATA_BYTES_MAX as u64
        && (in_chunks == 0 || data.is_empty())
        && count <= APPEND_RECORDS_MAX as u64
        && bytes <= extent.bytes;
    fits.then(|| (blocks, value.slice_ref(data))).ok_or(Error::Format)
}

/// A part that is being put together.
#[derive(Default)]
pub(crate) struct Draft {
    pub blocks: Vec<Block>,
    /// The data is these and then `last`. A large record is a piece of its own.
    pieces: Vec<Bytes>,
    last: Vec<u8>,
}

impl Draft {
    /// For records that are yet to be given their time.
    pub fn of<'r>(records: impl Iterator<Item = &'r Bytes> + Clone) -> Self {
        let small = records.clone().map(Bytes::len).filter(|len| *len < BLOCK_BYTES);
        let last = Vec::with_capacity(small.map(|len| len + LENGTH_BYTES_MAX).sum());
        let mut draft = Self { last, ..Self::default() };
        records.zip(0..).for_each(|(record, position)| draft.push(position, 0, record));
        draft
    }

    pub fn data_len(&self) -> usize {
        self.blocks.last().map_or(0, |last| last.span().end)
    }

    pub fn data(&self) -> Vec<&[u8]> {
        self.pieces.iter().map(|piece| &piece[..]).chain([&self.last[..]]).collect()
    }

    /// For records that have been read, and a part that begins at `start`.
    pub fn extend(&mut self, start: u64, records: &[Record]) {
        for Record { position, time, data } in records {
            // A piece that was not copied would keep all that was read with it.
            let own = (data.len() >= BLOCK_BYTES).then(|| Bytes::copy_from_slice(data));
            self.push(position - start, millis_of(*time), own.as_ref().unwrap_or(data));
        }
    }

    fn push(&mut self, position: u64, time_ms: u64, record: &Bytes) {
        let (offset, bytes, mut length) =
            (self.data_len(), record.len() as u32, [0; LENGTH_BYTES_MAX]);
        let len = if record.len() < BLOCK_BYTES {
            let length = postcard::to_slice(&bytes, &mut length).expect("it is short");
            self.last.extend_from_slice(length);
            self.last.extend_from_slice(record);
            bytes + length.len() as u32
        } else {
            self.pieces.extend([std::mem::take(&mut self.last).into(), record.clone()]);
            bytes
        };
        match self.blocks.last_mut() {
            Some(last)
                if (last.end(), last.time_ms) == (position, time_ms)
                    && (last.len + len) as usize <= BLOCK_BYTES =>
            {
                (last.count, last.len, last.bytes) =
                    (last.count + 1, last.len + len, last.bytes + bytes);
            }
            _ => self.blocks.push(Block {
                position,
                count: 1,
                offset: offset as u32,
                len,
                bytes,
                time_ms,
            }),
        }
    }
}

pub(crate) fn bytes_in(blocks: &[Block]) -> u64 {
    blocks.iter().map(|block| u64::from(block.bytes)).sum()
}

#[cfg(test)]
mod tests {
    use scree_io::sim::{below, fuzz, mutated};

    use super::*;

    fn records_in(blocks: &[Block], data: &Bytes) -> Result<Vec<(u64, Bytes)>> {
        let mut all = Vec::new();
        for block in blocks {
            let records = block.split(data.slice(block.span()))?;
            all.extend((block.position..).zip(records.into_iter().map(|(data, _)| data)));
        }
        Ok(all)
    }

    #[test]
    fn fuzzed_parts_are_refused_or_read_and_whole_ones_lose_just_the_record_meant() {
        fuzz(|| {
            let record = |at| Bytes::from(vec![at as u8; [0, 1, 127, 128][below(4) as usize]]);
            let records = Vec::from_iter((0..=below(6)).map(record));
            let draft = Draft::of(records.iter());
            let (count, bytes) = (records.len() as u64, bytes_in(&draft.blocks));
            let extent = Extent { count, bytes, bytes_end: bytes, time_ms: 1 };
            let value = encode(&draft.blocks, &draft.data());
            let (blocks, data) = decode(&value, extent, 0).unwrap();
            let (gone, split) = (below(count), blocks[0].split(data.clone()).unwrap());
            let left = Vec::from_iter(blocks[0].without(gone as usize, &split));
            let (left, _) = decode(&encode(&left, &[&data]), extent, 0).unwrap();
            let expected = (0..).zip(records).filter(|(at, _)| *at != gone).collect();
            assert_eq!(records_in(&left, &data), Ok(expected));

            if let Ok((blocks, data)) = decode(&mutated(&value).into(), extent, 0)
                && let Ok(read) = records_in(&blocks, &data)
            {
                assert!(read.is_sorted_by(|a, b| a.0 < b.0) && read.iter().all(|it| it.0 < count));
            }
        });
    }

    #[test]
    fn an_unknown_version_is_refused() {
        let extent = Extent { count: 1, bytes: 0, bytes_end: 0, time_ms: 1 };
        assert!(decode(&vec![VERSION, 0].into(), extent, 0).is_ok());
        assert_eq!(decode(&vec![VERSION + 1, 0].into(), extent, 0), Err(Error::Format));
    }
}
