//! An ordered map on this machine's disk: a log of checksummed frames, with its index in memory.
//!
//! A change is in a file as soon as it is made, and so outlives the process without a flush. The
//! log is cleaned from its oldest segment on, so a deletion need not be copied.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::{try_join, try_join_all};
use scree_codec::checksum;
use scree_io::{Folder, random};
use tokio::sync::Mutex;

use super::blobs::{Blob, Blobs};
use super::frame::{self, Frame, Item};
use crate::{Error, Result};

const FORMAT: &str = "format";
const FORMAT_LEAD: &str = "scree journal ";
const VERSION: &str = "1";
const SEGMENT_LEAD: &str = "journal-";
/// What an item takes on the disk beside its key and value, with its share of a frame.
const ITEM_BYTES: u64 = 32;

pub(crate) struct Journal {
    folder: Rc<dyn Folder>,
    pub blobs: Rc<Blobs>,
    /// Random. It also tells this journal from all others.
    pub salt: u64,
    segment_bytes: usize,
    state: RefCell<State>,
    flushing: Mutex<()>,
    cleaning: Mutex<()>,
    /// After a flush has failed, nobody knows what is on the disk.
    failure: Cell<Option<Error>>,
}

#[derive(Default)]
struct State {
    has_format: bool,
    index: BTreeMap<Box<[u8]>, Slot>,
    /// By the number of their first frames.
    segments: BTreeMap<u64, Segment>,
    /// The segments from this one on may lack a durable name.
    named: u64,
    next: u64,
    flushed: u64,
    /// No frame says yet that the last one with items has been flushed.
    lacks_witness: bool,
    live_bytes: u64,
    clock: u64,
}

#[derive(Clone, Copy, Default)]
struct Segment {
    end: usize,
    /// Zeros are written ahead, so that a flush need not wait for the file system's own journal.
    size: usize,
}

struct Slot {
    segment: u64,
    offset: u32,
    len: u32,
    checksum: u64,
    needs: Box<[Rc<Blob>]>,
    used: u64,
}

fn segment_name(first: u64) -> String {
    format!("{SEGMENT_LEAD}{first:016x}")
}

impl Slot {
    fn bytes(&self, key: &[u8]) -> u64 {
        ITEM_BYTES + (key.len() + 16 * self.needs.len()) as u64 + u64::from(self.len)
    }
}

impl Journal {
    /// Also gives how many frames were durable and are now damaged.
    pub async fn open(folder: Rc<dyn Folder>, segment_bytes: usize) -> Result<(Self, u64)> {
        let files = folder.files()?;
        let parse = |(name, size): &(String, u64)| {
            Some((u64::from_str_radix(name.strip_prefix(SEGMENT_LEAD)?, 16).ok()?, *size))
        };
        let segments = BTreeMap::from_iter(files.iter().filter_map(parse));
        let salt = match files.iter().find(|(name, _)| name == FORMAT) {
            Some((_, size)) => read_format(&folder.read(FORMAT, 0, (*size as usize).min(100))?),
            None if files.iter().all(|(name, _)| name == "lost+found") => Ok(None),
            None => Err(Error::Invalid("the directory for the cache has other files in it")),
        }?;
        if salt.is_none() && !segments.is_empty() {
            return Err(Error::CacheDamaged);
        }
        let this = Self {
            blobs: Blobs::new(folder.clone(), &files),
            folder,
            salt: salt.unwrap_or_else(|| random() | 1),
            segment_bytes,
            state: RefCell::new(State { has_format: salt.is_some(), ..State::default() }),
            flushing: Mutex::new(()),
            cleaning: Mutex::new(()),
            failure: Cell::new(None),
        };
        let lost = if segments.is_empty() { 0 } else { this.recover(segments).await? };
        Ok((this, lost))
    }

    /// A gap is damage if a later frame says that it had been flushed. Any other is where the power
    /// failed, and nothing behind it counts.
    async fn recover(&self, sizes: BTreeMap<u64, u64>) -> Result<u64> {
        let load = |first: u64| self.folder.read(&segment_name(first), 0, sizes[&first] as usize);
        let (mut next, mut lost, mut flushed) =
            (*sizes.keys().next().expect("it has one"), 0, None);
        let mut has_ended = false;
        for first in sizes.keys().copied() {
            let (data, mut end) = (load(first)?, 0);
            for frame in frame::scan(self.salt, &data) {
                if frame.number > next && flushed.is_none() {
                    for later in sizes.range(first..) {
                        let data = load(*later.0)?;
                        flushed =
                            frame::scan(self.salt, &data).map(|it| it.flushed).max().max(flushed);
                    }
                }
                has_ended |= frame.number > next && Some(frame.number) > flushed;
                if !has_ended && frame.number >= next {
                    (lost, next, end) = (lost + frame.number - next, frame.number + 1, frame.end);
                    self.state.borrow_mut().lacks_witness = !frame.items.is_empty();
                    self.index(first, 0, &data, frame);
                }
            }
            if end == 0 {
                self.folder.remove(&segment_name(first))?;
            } else {
                self.folder.truncate(&segment_name(first), end as u64)?;
                self.folder.flush(&segment_name(first)).await?;
                self.state.borrow_mut().segments.insert(first, Segment { end, size: end });
            }
        }
        self.folder.flush_names().await?;
        let state = &mut *self.state.borrow_mut();
        (state.next, state.flushed, state.named) = (next, next, next);
        Ok(lost)
    }

    /// `data` starts at `base` in the segment.
    fn index(&self, segment: u64, base: usize, data: &[u8], frame: Frame) {
        let State { index, live_bytes, clock, .. } = &mut *self.state.borrow_mut();
        for item in frame.items {
            *clock += 1;
            let needs = item.needs.iter().map(|id| self.blobs.named(*id)).collect();
            let old = index.remove(&item.key).inspect(|old| *live_bytes -= old.bytes(&item.key));
            if let Some(range) = item.value {
                let slot = Slot {
                    segment,
                    offset: (base + range.start) as u32,
                    len: range.len() as u32,
                    checksum: checksum(&data[range]),
                    needs,
                    used: old.map_or(*clock, |old| old.used),
                };
                *live_bytes += slot.bytes(&item.key);
                index.insert(item.key, slot);
            }
        }
    }

    /// Before the first write. Until then nothing is put on the disk.
    pub async fn prepare(&self) -> Result<()> {
        let alone = self.flushing.lock().await;
        if !self.state.borrow().has_format {
            let text = format_text(self.salt);
            self.folder.write(FORMAT, 0, text.as_bytes())?;
            try_join(self.folder.flush(FORMAT), self.folder.flush_names()).await?;
            self.state.borrow_mut().has_format = true;
        }
        drop(alone);
        // Recovery takes the oldest segment for the beginning, so that must be durable.
        if self.state.borrow().segments.is_empty() {
            self.append(&[], true)?;
        }
        self.flush().await
    }

    /// What it takes on the disk, with the garbage that may gather before it is cleaned.
    pub fn bytes(&self) -> u64 {
        2 * self.state.borrow().live_bytes + self.blobs.bytes()
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.state.borrow().index.contains_key(key)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let state = self.state.borrow();
        let Some(slot) = state.index.get(key) else { return Ok(None) };
        let value =
            self.folder.read(&segment_name(slot.segment), slot.offset.into(), slot.len as usize)?;
        (checksum(&value) == slot.checksum).then_some(Some(value)).ok_or(Error::CacheDamaged)
    }

    /// Up to `count` of those that start with `lead`, from `from` on.
    pub fn keys_from(&self, lead: &[u8], from: &[u8], count: usize) -> Vec<Box<[u8]>> {
        let state = self.state.borrow();
        let keys = state.index.range::<[u8], _>((Included(from), Unbounded)).map(|(key, _)| key);
        keys.take_while(|key| key.starts_with(lead)).take(count).cloned().collect()
    }

    pub fn keys(&self, lead: &[u8]) -> Vec<Box<[u8]>> {
        self.keys_from(lead, lead, usize::MAX)
    }

    pub fn touch(&self, key: &[u8]) {
        let State { index, clock, .. } = &mut *self.state.borrow_mut();
        *clock += 1;
        index.get_mut(key).into_iter().for_each(|slot| slot.used = *clock);
    }

    /// When it was last touched, and about what deleting it would free.
    pub fn use_of(&self, key: &[u8]) -> (u64, u64) {
        self.state.borrow().index.get(key).map_or((0, 0), |slot| {
            (slot.used, 2 * slot.bytes(key) + slot.needs.iter().map(|it| it.size()).sum::<u64>())
        })
    }

    /// Makes all the changes or none. With `spares`, it leaves a disk that is filling up some room.
    pub fn write(&self, mut items: Vec<Item>, spares: bool) -> Result<()> {
        let mut seen = std::collections::BTreeSet::new();
        items.reverse();
        items.retain(|item| seen.insert(item.key.clone()) && self.differs(item));
        if items.is_empty() { Ok(()) } else { self.append(&items, spares) }
    }

    fn differs(&self, Item { key, value, needs }: &Item) -> bool {
        match (self.state.borrow().index.get(&key[..]), value) {
            (Some(slot), Some(value)) => {
                slot.checksum != checksum(value)
                    || !slot.needs.iter().map(|it| &it.id).eq(needs)
                    || self.get(key).is_err()
            }
            (slot, value) => slot.is_some() || value.is_some(),
        }
    }

    fn append(&self, items: &[Item], spares: bool) -> Result<()> {
        self.failure.get().map_or(Ok(()), Err)?;
        let (first, start, data) = {
            let state = &mut *self.state.borrow_mut();
            assert!(state.has_format);
            let data = frame::encode(self.salt, state.next, state.flushed, items);
            // Only a write that may be refused begins a segment, unless this one is far too long.
            let limit = if spares { self.segment_bytes } else { 2 * self.segment_bytes };
            let last = state.segments.last_key_value().filter(|(_, it)| it.end < limit);
            let (first, Segment { end, mut size }) =
                last.map_or((state.next, Segment::default()), |(first, it)| (*first, *it));
            let (name, step) = (segment_name(first), self.segment_bytes / 32);
            let needed = end + data.len() + if spares { step } else { 0 };
            if needed > size {
                let zeros = vec![0; needed + step - size];
                let grown = self.folder.write(&name, size as u64, &zeros);
                if grown.is_err() && end == 0 {
                    _ = self.folder.remove(&name);
                }
                size += grown.map(|()| zeros.len())?;
            }
            self.folder.write(&name, end as u64, &data)?;
            state.segments.insert(first, Segment { end: end + data.len(), size });
            state.lacks_witness =
                !items.is_empty() || state.flushed < state.next && state.lacks_witness;
            state.next += 1;
            (first, end, data)
        };
        let frame = frame::decode(self.salt, &data, 0).expect("it has just been encoded");
        self.index(first, start, &data, frame);
        Ok(())
    }

    /// Returns once all that has been written is durable. Callers share flushes.
    pub async fn flush(&self) -> Result<()> {
        let wanted = self.state.borrow().next;
        let _alone = self.flushing.lock().await;
        self.failure.get().map_or(Ok(()), Err)?;
        if self.state.borrow().flushed >= wanted && !self.blobs.has_unneeded() {
            return Ok(());
        }
        let (unneeded, next, flushes) = {
            let State { segments, flushed, named, next, .. } = &*self.state.borrow();
            let oldest = segments.range(..=flushed).next_back().map_or(0, |(first, _)| *first);
            let names = segments.range(oldest..).map(|(first, _)| segment_name(*first));
            let mut flushes =
                Vec::from_iter(names.filter(|_| flushed < next).map(|it| self.folder.flush(&it)));
            flushes.extend(segments.range(named..).next().map(|_| self.folder.flush_names()));
            (self.blobs.take_unneeded(), *next, flushes)
        };
        try_join_all(flushes).await.map_err(Error::from).inspect_err(|error| {
            tracing::error!("the cache takes no more changes: {error}");
            self.failure.set(Some(*error));
        })?;
        let state = &mut *self.state.borrow_mut();
        (state.flushed, state.named) = (next, next);
        self.blobs.remove(unneeded);
        Ok(())
    }

    /// Flushes, and writes down that it has. Else damage to the last frame would pass for a power cut.
    pub async fn vouch(&self) -> Result<()> {
        self.flush().await?;
        if self.state.borrow().lacks_witness {
            self.append(&[], false)?;
        }
        self.flush().await
    }

    /// Until no more than half of the log is garbage.
    pub async fn clean(&self) -> Result<()> {
        let Ok(_alone) = self.cleaning.try_lock() else { return Ok(()) };
        let count = self.state.borrow().segments.len();
        for _ in 1..count {
            let (oldest, keys) = {
                let State { segments, index, live_bytes, .. } = &*self.state.borrow();
                let bytes: usize = segments.values().map(|it| it.size).sum();
                if bytes <= 2 * (*live_bytes as usize + self.segment_bytes) {
                    break;
                }
                let oldest = *segments.keys().next().expect("there are several");
                let live = index.iter().filter(|(_, slot)| slot.segment == oldest);
                (oldest, Vec::from_iter(live.map(|(key, _)| key.to_vec())))
            };
            for keys in keys.chunks(256) {
                let copy = |key: &Vec<u8>| {
                    let needs =
                        self.state.borrow().index[&key[..]].needs.iter().map(|it| it.id).collect();
                    Ok(Item { value: self.get(key)?, key: key.clone(), needs })
                };
                let copies = keys.iter().map(copy).collect::<Result<Vec<_>>>();
                // It could only grow from now on. The next start leaves the damage out.
                self.failure.set(
                    self.failure.get().or(copies
                        .as_ref()
                        .err()
                        .copied()
                        .filter(|it| *it == Error::CacheDamaged)),
                );
                self.append(&copies?, true)?;
            }
            self.flush().await?;
            let _alone = self.flushing.lock().await;
            self.folder.remove(&segment_name(oldest))?;
            self.state.borrow_mut().segments.remove(&oldest);
            // If it came back after the next had gone, so would what that one deletes.
            let gone = self.folder.flush_names().await.map_err(Error::from);
            gone.inspect_err(|error| self.failure.set(Some(*error)))?;
        }
        Ok(())
    }
}

/// With another salt, no frame would be found.
fn format_text(salt: u64) -> String {
    format!("{FORMAT_LEAD}{VERSION} {salt:016x} {:016x}\n", checksum(&salt.to_le_bytes()))
}

/// The salt. `None` for a file whose writing was cut short.
fn read_format(text: &[u8]) -> Result<Option<u64>> {
    let words = str::from_utf8(text).ok().and_then(|text| text.strip_prefix(FORMAT_LEAD));
    match words.and_then(|words| words.trim_end().split_once(' ')) {
        Some((VERSION, rest)) => {
            let salt = rest.get(..16).and_then(|salt| u64::from_str_radix(salt, 16).ok());
            salt.filter(|salt| format_text(*salt).as_bytes() == text)
                .map(Some)
                .ok_or(Error::CacheDamaged)
        }
        Some(_) => Err(Error::Invalid("the cache has a format that this release cannot read")),
        None if text.iter().all(|byte| *byte == 0) => Ok(None),
        None => Err(Error::Invalid("the directory for the cache has other files in it")),
    }
}

#[cfg(test)]
mod tests;
