//! Copying a segment's live items to the end of the log.
//!
//! An item that cannot be read is never dropped. Its segment stays until a repair has replaced
//! the item, or it is deleted.

use std::ops::Range;

use bytes::Bytes;
use futures_util::future::try_join_all;
use scree_io::yield_now;

use crate::entry::Head;
use crate::index::Origin;
use crate::read::Pin;
use crate::scan::scan;
use crate::segments::{Segment, Stream};
use crate::shared::Shared;
use crate::summary::{Reader, Summary};
use crate::{Entry, Item, Label, Slot, Table, Urgency, WriteError};

/// Entries are read together while they span no more than this,
const SPAN_BYTES_MAX: u32 = 1 << 20;
/// and are no further apart than this.
const GAP_BYTES_MAX: u32 = 128 << 10;
/// This much is moved in one commit.
const BATCH_BYTES: usize = 2 << 20;
const LINES_PER_TURN: usize = 256;

/// The live items of one entry.
struct Survivors {
    table: Table,
    items: Vec<(Bytes, Slot)>,
}

impl Survivors {
    fn extent(&self) -> Range<u32> {
        let location = &self.items[0].1.location;
        location.head.start..location.values.end
    }
}

pub(crate) async fn empty(shared: &Shared, number: u32) -> Result<(), WriteError> {
    shared.index.borrow_mut().ledgers[number as usize].doomed = true;
    let outcome = move_items(shared, number).await;
    let left = shared.index.borrow().ledgers[number as usize].live;
    if left > 0 {
        shared.segments.borrow_mut().all[number as usize].stuck_at = Some(left);
        shared.suspect.update(|suspect| suspect || outcome.is_ok());
    }
    outcome.or_else(|error| if error == WriteError::Retired { Err(error) } else { Ok(()) })
}

async fn move_items(shared: &Shared, number: u32) -> Result<(), WriteError> {
    let Segment { header, seed, .. } = shared.segments.borrow().all[number as usize].clone();
    let (Some(pin), Some(stream)) = (shared.pin(number, header.generation), header.stream) else {
        return Ok(());
    };
    let (device, drive) = (&*shared.device, &shared.superblock);
    let (base, space) = (drive.segment_start(number), drive.entry_space());
    let lines = shared.patiently(async {
        match Summary::read(device, base, space.clone(), seed).await {
            Ok(Some(summary)) => summary.lines,
            // All of it is known to be flushed, so a bad value is kept as a line, and reported.
            _ => scan(device, base, number, space.clone(), seed, vec![space])
                .await
                .lines
                .bytes
                .into(),
        }
    });
    let lines = lines.await.map_err(|_| WriteError::Retired)?;

    let (mut reader, mut batch, mut bytes, mut steps) =
        (Reader::new(&lines), Vec::<Survivors>::new(), 0, 0usize);
    while let Some(line) = reader.next() {
        steps += 1;
        if steps.is_multiple_of(LINES_PER_TURN) {
            yield_now().await;
        }
        // The index's slot, not the line's: two items of one entry can share a key and a location.
        let current = shared
            .index
            .borrow()
            .get(line.table, line.key)
            .filter(|slot| slot.location == line.slot.location)
            .map(|slot| slot.owned(header.generation));
        let Some(slot) = current else { continue };
        let item = (Bytes::copy_from_slice(line.key), slot);
        match batch.last_mut().filter(|last| last.extent().start == item.1.location.head.start) {
            Some(same_entry) => same_entry.items.push(item),
            None => {
                if bytes >= BATCH_BYTES {
                    move_batch(shared, &pin, stream.aged(), std::mem::take(&mut batch)).await?;
                    bytes = 0;
                }
                let survivors = Survivors { table: line.table, items: vec![item] };
                bytes += survivors.extent().len().max(1024);
                batch.push(survivors);
            }
        }
    }
    // The header that frees this segment will confirm the copies.
    move_batch(shared, &pin, stream.aged(), batch).await
}

async fn move_batch(
    shared: &Shared,
    pin: &Pin<'_>,
    to: Stream,
    batch: Vec<Survivors>,
) -> Result<(), WriteError> {
    let (mut entries, mut rest) = (Vec::new(), &batch[..]);
    while let Some(first) = rest.first() {
        let start = first.extent().start;
        let near = |pair: &&[Survivors]| {
            pair[1].extent().end - start <= SPAN_BYTES_MAX
                && pair[1].extent().start - pair[0].extent().end <= GAP_BYTES_MAX
        };
        let span = rest
            .split_off(..1 + rest.windows(2).take_while(near).count())
            .expect("within the batch");
        let together = pin.read(start..span[span.len() - 1].extent().end).await;
        for survivors in span {
            let extent = survivors.extent();
            let bytes = match &together {
                Ok(bytes) => {
                    bytes.slice((extent.start - start) as usize..(extent.end - start) as usize)
                }
                Err(_) => pin.read(extent).await.unwrap_or_default(),
            };
            entries.extend(rebuild(survivors, pin.seed, &bytes));
        }
        yield_now().await;
    }
    try_join_all(entries.iter().map(async |(entry, origin)| {
        shared.append(to, entry, Urgency::Vital, Some(*origin)).await?;
        let moved: usize = entry.items.iter().flat_map(|item| &item.value).map(Bytes::len).sum();
        shared.bytes_moved.update(|total| total + moved as u64);
        Ok(())
    }))
    .await
    .map(drop)
}

/// An entry of the items that are whole. The index alone has all of an item without a value.
fn rebuild(survivors: &Survivors, seed: u64, bytes: &Bytes) -> Option<(Entry, Origin)> {
    let (at, first) = (survivors.extent().start, &survivors.items[0].1);
    let head = Head::decode(seed, at, bytes);
    let item = |(key, slot): &(Bytes, Slot)| {
        let (range, mut value) = (0..slot.value_len(), Bytes::new());
        if !range.is_empty() {
            let (head, blocks) = (head.as_ref()?, slot.location.blocks(&range));
            let blocks = bytes.slice((blocks.start - at) as usize..(blocks.end - at) as usize);
            value = slot.location.verified(head, &range, &blocks)?;
        }
        Some(Item {
            key: key.clone(),
            summary: slot.summary.clone(),
            value: slot.live.then_some(value),
        })
    };
    let items: Vec<_> = survivors.items.iter().filter_map(item).collect();
    let label = Label { table: survivors.table, hash: first.hash, stamp: first.stamp };
    let note = head.map_or(crate::LOST_NOTE, |head| bytes.slice_ref(head.note));
    (!items.is_empty())
        .then_some((Entry { label, note, items }, Origin::Moved(first.location.segment, at)))
}
