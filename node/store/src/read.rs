//! Reading a value, and checking it against its head.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::try_join;
use scree_io::Device;

use crate::entry::{BLOCK, Head};
use crate::store::Shared;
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

pub(crate) async fn read(
    shared: &Shared,
    slot: &Slot,
    range: Range<usize>,
) -> Result<Bytes, ReadError> {
    let within = range.start <= range.end && range.end <= slot.value_len();
    let location = slot.location.as_ref().filter(|_| within).ok_or(ReadError::OutOfRange)?;
    if range.is_empty() {
        return Ok(Bytes::new());
    }
    let offset = location.value.start as usize;
    let wanted = offset + range.start..offset + range.end;
    let first_block = wanted.start / BLOCK;
    let blocks_end = wanted.end.next_multiple_of(BLOCK).min(location.values.len());
    let blocks = location.values.start + (first_block * BLOCK) as u32
        ..location.values.start + blocks_end as u32;

    let (device, base) = (&*shared.device, shared.superblock.segment_start(location.segment));
    let fetched = if blocks.start - location.head.end <= GAP_BYTES_MAX {
        let both = read_span(device, base, location.head.start..blocks.end).await;
        both.map(|mut head| {
            let data = head.split_off((blocks.start - location.head.start) as usize);
            (head, data)
        })
    } else {
        try_join(read_span(device, base, location.head.clone()), read_span(device, base, blocks))
            .await
    };
    let (head, data) = fetched.map_err(|_| ReadError::Unreadable)?;

    let seed = shared.segments.borrow().seeds[location.segment as usize];
    Head::decode(seed, location.head.start, &head)
        .filter(|head| (head.label.stamp, head.label.hash) == (slot.stamp, slot.hash))
        .filter(|head| head.verifies(first_block, &data))
        .ok_or(ReadError::Corrupt)?;
    Ok(data.slice(wanted.start - first_block * BLOCK..wanted.end - first_block * BLOCK))
}
