//! Reading a value, and checking it against its head.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::try_join;
use scree_io::{Device, timeout};

use crate::entry::{BLOCK, Head};
use crate::segments::State;
use crate::shared::{PATIENCE, Shared};
use crate::slot::Location;
use crate::{ReadError, Slot};

/// If less than this lies between the head and the wanted blocks, one read fetches both.
const GAP_BYTES_MAX: u32 = 16 << 10;

/// Reads any range, by widening it to what the device allows.
pub(crate) async fn read_span(
    device: &dyn Device,
    base: u64,
    span: Range<u32>,
) -> io::Result<Bytes> {
    if span.is_empty() {
        return Ok(Bytes::new());
    }
    let unit = device.read_alignment() as u32;
    let (start, end) = (span.start / unit * unit, span.end.next_multiple_of(unit));
    let data = device.read(base + u64::from(start), (end - start) as usize).await?;
    Ok(data.slice((span.start - start) as usize..(span.end - start) as usize))
}

/// Keeps a segment from being freed.
pub(crate) struct Pin<'a> {
    shared: &'a Shared,
    segment: u32,
    pub seed: u64,
}

impl Shared {
    pub fn pin(&self, number: u32, generation: u64) -> Option<Pin<'_>> {
        let segment = &mut self.segments.borrow_mut().all[number as usize];
        if segment.header.generation != generation
            || !matches!(segment.state, State::Open | State::Sealed)
        {
            return None;
        }
        segment.readers += 1;
        Some(Pin { shared: self, segment: number, seed: segment.seed })
    }

    /// Retires the drive if `reading` takes too long.
    pub async fn patiently<T>(&self, reading: impl Future<Output = T>) -> Result<T, ReadError> {
        timeout(PATIENCE, reading).await.map_err(|_| {
            self.retire(format!("a read took over {PATIENCE:?}"));
            ReadError::Unreadable
        })
    }
}

impl Pin<'_> {
    pub async fn read(&self, span: Range<u32>) -> Result<Bytes, ReadError> {
        let (shared, base) = (self.shared, self.shared.superblock.segment_start(self.segment));
        shared
            .patiently(read_span(&*shared.device, base, span))
            .await?
            .map_err(|_| ReadError::Unreadable)
    }
}

impl Drop for Pin<'_> {
    fn drop(&mut self) {
        self.shared.segments.borrow_mut().all[self.segment as usize].readers -= 1;
    }
}

impl Location {
    /// The whole blocks around `range` of the value, as offsets in the segment.
    pub fn blocks(&self, range: &Range<usize>) -> Range<u32> {
        if range.is_empty() {
            return self.head.end..self.head.end;
        }
        let offset = self.value.start as usize;
        let end = (offset + range.end).next_multiple_of(BLOCK).min(self.values.len());
        self.values.start + ((offset + range.start) / BLOCK * BLOCK) as u32
            ..self.values.start + end as u32
    }

    /// Checks what [`Self::blocks`] covers, and cuts `range` out of it.
    pub fn verified(&self, head: &Head<'_>, range: &Range<usize>, blocks: &Bytes) -> Option<Bytes> {
        if range.is_empty() {
            return Some(Bytes::new());
        }
        let start = self.value.start as usize + range.start;
        head.verifies(start / BLOCK, blocks)
            .then(|| blocks.slice(start % BLOCK..start % BLOCK + range.len()))
    }
}

/// Also gives the entry's note. An empty range checks the head alone.
pub(crate) async fn read(
    shared: &Shared,
    slot: &Slot,
    range: Range<usize>,
) -> Result<(Bytes, Bytes), ReadError> {
    if range.start > range.end || range.end > slot.value_len() {
        return Err(ReadError::OutOfRange);
    }
    let (location, blocks) = (&slot.location, slot.location.blocks(&range));
    let pin = shared.pin(location.segment, slot.generation).ok_or(ReadError::Moved)?;
    let (is_part, mut is_worth_keeping) = ((1..slot.value_len()).contains(&range.len()), false);
    let (bytes, data) = if blocks.start - location.head.end <= GAP_BYTES_MAX {
        let mut head = pin.read(location.head.start..blocks.end).await?;
        let data = head.split_off((blocks.start - location.head.start) as usize);
        (head, data)
    } else {
        match shared.heads.get(slot).filter(|_| is_part) {
            Some(head) => (head, pin.read(blocks).await?),
            None => {
                is_worth_keeping = is_part;
                Box::pin(try_join(pin.read(location.head.clone()), pin.read(blocks))).await?
            }
        }
    };
    let head = Head::decode(pin.seed, location.head.start, &bytes)
        .filter(|head| (head.label.stamp, head.label.hash) == (slot.stamp, slot.hash))
        .ok_or(ReadError::Corrupt)?;
    if is_worth_keeping {
        shared.heads.keep(slot, &bytes);
    }
    let value = location.verified(&head, &range, &data).ok_or(ReadError::Corrupt)?;
    Ok((value, bytes.slice_ref(head.note)))
}
