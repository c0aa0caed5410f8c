//! A copy of the index in the log, so that a start replays only the segments written since.
//!
//! It names the sealed segments that it *covers*, and is written while the index changes. A start
//! takes from it only slots in covered segments that are still there; whatever changed meanwhile
//! is in other segments, which are replayed.

use std::rc::Rc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use futures_util::{StreamExt, stream};
use scree_io::{Device, random, sleep};

use crate::entry::Head;
use crate::index::Index;
use crate::read::read_span;
use crate::segments::{Segments, State, Stream};
use crate::shared::Shared;
use crate::slot::Location;
use crate::summary::{Lines, Reader, Summary};
use crate::{Entry, Item, Label, Superblock, Table, Urgency, WriteError};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
const PART_BYTES_MAX: usize = 256 << 10;
const PARTS_AT_ONCE: usize = 8;

/// A part is an entry whose hash is the checkpoint's id, and whose key is one of these and its
/// number. The covered segments come first, then the lines, then the end.
const COVERED: u8 = 0;
const LINES: u8 = 1;
const END: u8 = 2;

pub(crate) async fn run(shared: Rc<Shared>) {
    while shared.check().is_ok() {
        sleep(LOOK_INTERVAL).await;
        let is_due = {
            let index = shared.index.borrow();
            // A change costs about twenty times as much to replay as a key does to load.
            index.changes >= (index.keys() / 16).max(shared.tuning.checkpoint_changes_min)
        };
        if is_due {
            // Without room there is none, which only makes the next start slower.
            let _ = write(&shared).await;
        }
    }
}

pub(crate) async fn write(shared: &Shared) -> Result<(), WriteError> {
    let _checkpointing = shared.checkpointing.lock().await;
    let needed = shared.index.borrow().memory().div_ceil(shared.superblock.entry_space().len());
    if shared.segments.borrow().free.len() < shared.superblock.reserve() + needed {
        return Err(WriteError::Full);
    }
    let older = shared.segments.borrow().checkpoints.len();
    shared.index.borrow_mut().changes = 0;
    let written = write_parts(shared).await;
    shared.seal(Stream::Checkpoint).await?;
    let checkpoints = &mut shared.segments.borrow_mut().checkpoints;
    match written {
        Ok(()) => drop(checkpoints.drain(..older)),
        Err(_) => checkpoints.truncate(older),
    }
    written
}

async fn write_parts(shared: &Shared) -> Result<(), WriteError> {
    let part_bytes = PART_BYTES_MAX.min(shared.superblock.segment_bytes as usize / 8);
    let (id, mut parts) = (random(), 0u32);
    let mut put = async |kind: u8, value: Vec<u8>| {
        let key = [&[kind][..], &parts.to_le_bytes()].concat().into();
        parts += 1;
        let items = vec![Item { key, summary: Bytes::new(), value: Some(value.into()) }];
        let entry =
            Entry { label: Label { hash: id, ..Label::default() }, note: Bytes::new(), items };
        shared.append(Stream::Checkpoint, &entry, Urgency::NewData, None).await.map(drop)
    };
    let mut covered = Vec::new();
    for (segment, number) in shared.segments.borrow().all.iter().zip(0..) {
        let holds_items = segment.header.stream.is_some_and(|stream| stream != Stream::Checkpoint);
        if holds_items
            && segment.state == State::Sealed
            && segment.staged == 0
            && !segment.quarantined
            && !shared.index.borrow().ledgers[number as usize].doomed
        {
            covered.put_u32_le(number);
            covered.put_u32_le(segment.filled);
            covered.put_u64_le(segment.header.generation);
        }
    }
    let tables: Vec<_> = shared.index.borrow().tables.keys().copied().collect();
    for part in covered.chunks(part_bytes / 16 * 16) {
        put(COVERED, part.to_vec()).await?;
    }
    let mut lines = Lines::default();
    for (table, live) in tables.into_iter().flat_map(|table| [(table, true), (table, false)]) {
        let mut from = Vec::new();
        while let Some(next) = add_lines(shared, table, live, &from, &mut lines, part_bytes) {
            from = next;
            put(LINES, std::mem::take(&mut lines).bytes).await?;
        }
    }
    put(LINES, lines.bytes).await?;
    put(END, Vec::new()).await
}

/// Gives the key to go on from, if the part is full before the table ends.
fn add_lines(
    shared: &Shared,
    id: Table,
    live: bool,
    from: &[u8],
    lines: &mut Lines,
    part_bytes: usize,
) -> Option<Vec<u8>> {
    let index = shared.index.borrow();
    let table = index.tables.get(&id)?;
    for (key, packed) in if live { &table.live } else { &table.dead }.from(from) {
        if lines.bytes.len() >= part_bytes {
            return Some(key.to_vec());
        }
        lines.add(id, key, packed);
    }
    None
}

struct Part {
    id: u64,
    kind: u8,
    number: u32,
    location: Location,
}

pub(crate) struct Loaded {
    pub index: Index,
    /// By segment: what it says of one that it covers.
    pub filled: Vec<Option<u32>>,
    pub segments: Vec<u32>,
}

/// The latest complete checkpoint among the segments `numbers`, which are in generation order.
/// `None` if there is none, or any of it is damaged.
pub(crate) async fn load(
    device: &dyn Device,
    drive: &Superblock,
    segments: &Segments,
    numbers: &[u32],
) -> Option<Loaded> {
    let seed = |number: u32| segments.all[number as usize].seed;
    let mut parts = Vec::new();
    for &number in numbers {
        let summary =
            Summary::read(device, drive.segment_start(number), drive.entry_space(), seed(number))
                .await
                .ok()?;
        let mut reader = Reader::new(summary.as_ref().map_or(&[], |summary| &summary.lines));
        while let Some(line) = reader.next() {
            let (&kind, mut number) = line.key.split_first()?;
            let number = number.try_get_u32_le().ok()?;
            parts.push(Part { id: line.slot.hash, kind, number, location: line.slot.location });
        }
    }
    let end = parts.iter().rposition(|part| part.kind == END)?;
    let parts = &parts[end.checked_sub(parts[end].number as usize)?..=end];
    if !parts.iter().zip(0..).all(|(part, number)| (part.id, part.number) == (parts[0].id, number))
    {
        return None;
    }

    let mut loaded = Loaded {
        index: Index::new(drive.segments),
        filled: vec![None; segments.all.len()],
        segments: Vec::new(),
    };
    let read = async |Part { location: at, kind, .. }: &Part| {
        let bytes =
            read_span(device, drive.segment_start(at.segment), at.head.start..at.values.end)
                .await
                .ok()?;
        let values = bytes.slice((at.values.start - at.head.start) as usize..);
        let whole = Head::decode(seed(at.segment), at.head.start, &bytes)?.verifies(0, &values);
        whole.then_some((*kind, values))
    };
    let mut values = stream::iter(parts).map(read).buffered(PARTS_AT_ONCE);
    while let Some(part) = values.next().await {
        match part? {
            (COVERED, list) => {
                list.chunks_exact(16).for_each(|covered| loaded.cover(segments, covered))
            }
            (_, lines) => loaded.restore(&lines),
        }
    }
    loaded.segments = parts.iter().map(|part| part.location.segment).collect();
    loaded.segments.dedup();
    loaded.index.changes = 0;
    Some(loaded)
}

impl Loaded {
    fn cover(&mut self, segments: &Segments, mut covered: &[u8]) {
        let (number, filled, generation) =
            (covered.get_u32_le() as usize, covered.get_u32_le(), covered.get_u64_le());
        if segments.all.get(number).is_some_and(|segment| segment.header.generation == generation) {
            self.filled[number] = Some(filled);
        }
    }

    fn restore(&mut self, lines: &[u8]) {
        let mut reader = Reader::new(lines);
        while let Some(line) = reader.next() {
            if self.filled.get(line.slot.location.segment as usize).is_some_and(Option::is_some) {
                self.index.restore(line.table, line.key, line.slot, line.packed);
            }
        }
    }
}
