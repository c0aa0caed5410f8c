//! The handle on an open drive.

use std::collections::VecDeque;
use std::io;
use std::ops::{ControlFlow, Range, RangeInclusive};
use std::rc::Rc;

use bytes::Bytes;
use scree_io::{Class, Device, Task, now};

use crate::clean::{self, Zeal};
use crate::commit::Committer;
use crate::damage::Damage;
use crate::index::Origin;
use crate::segments::{LAST_SEGMENTS, Stream};
use crate::shared::Shared;
use crate::{
    Entry, Label, ReadError, Slot, SlotRef, Staged, Superblock, Table, Urgency, WriteError,
    checkpoint, read, recovery, scrub,
};

/// Beside the reserve: the four open segments, and the cleaner's lead.
const WORKING_SEGMENTS: usize = 4;

#[derive(Clone, Debug)]
pub struct Tuning {
    /// New data is refused once the index takes this much memory.
    pub index_bytes_max: usize,
    /// Fewer changes than this are quicker to replay than to checkpoint.
    pub checkpoint_changes_min: usize,
    /// Fewer tombstones than this are not worth a round of cleaning while the drive is busy.
    pub tombstones_min: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { index_bytes_max: usize::MAX, checkpoint_changes_min: 50_000, tombstones_min: 10_000 }
    }
}

#[derive(Clone, Debug, Default, serde::Serialize, serde::Deserialize)]
pub struct Usage {
    /// What data may use: the segments less the reserve and the open ones.
    pub capacity_bytes: u64,
    /// By the items that the index finds, tombstones too.
    pub used_bytes: u64,
    /// The same, by table.
    pub table_bytes: Vec<(Table, u64)>,
    /// In segments that are not free, whether live or not.
    pub occupied_bytes: u64,
    pub keys: u64,
    pub index_bytes: u64,
    /// Since the drive was opened.
    pub written_bytes: u64,
    /// The part of that which the cleaner moved, counting values only.
    pub moved_bytes: u64,
}

pub struct Store {
    shared: Rc<Shared>,
    recent: VecDeque<(Label, Bytes)>,
    tasks: Vec<Task<()>>,
}

impl Store {
    pub async fn open(
        device: Rc<dyn Device>,
        superblock: Superblock,
        tuning: Tuning,
    ) -> io::Result<Self> {
        let found = recovery::recover(&*device, &superblock).await?;
        let shared = Rc::new(Shared::new(device, superblock, tuning, found.segments, found.index));
        let losses = Damage::with_shortfall(&shared, found.losses);
        let tasks = Stream::ALL.map(|stream| {
            let class = if matches!(stream, Stream::Small | Stream::Bulk) {
                Class::Foreground
            } else {
                Class::Cleaning
            };
            Task::spawn_in(class, Committer::run(shared.clone(), stream))
        });
        let mut store = Self { shared: shared.clone(), recent: found.recent, tasks: tasks.into() };
        // It leaves quarantined segments alone, and may have to make room for the note.
        store.tasks.push(Task::spawn_in(Class::Cleaning, clean::run(shared.clone())));
        if Damage::note(&shared, losses).await.is_err() {
            return Err(io::Error::other(shared.retirement.get().cloned().unwrap_or_default()));
        }
        store.tasks.push(Task::spawn_in(Class::Cleaning, checkpoint::run(shared)));
        Ok(store)
    }

    /// Changes whenever a recovery misses entries that are known to have been flushed, or may have
    /// found some again; zero if none ever has. The last commit before a crash is not known to have been.
    pub fn damage(&self) -> u64 {
        Damage::recorded(&self.shared).id
    }

    /// Entries were lost, and [`Self::note_repaired`] has not been called since.
    pub fn has_unrepaired_losses(&self) -> bool {
        Damage::recorded(&self.shared).unrepaired
    }

    /// That, or the cleaner has met a bad item.
    pub fn needs_scrub(&self) -> bool {
        self.shared.suspect.get() || self.has_unrepaired_losses()
    }

    /// Returns once the entry is flushed. An item with the stamp that its key already has
    /// replaces a damaged copy.
    pub async fn append(&self, entry: &Entry, urgency: Urgency) -> Result<Staged, WriteError> {
        let stream = Stream::of(entry.label.table);
        match (urgency, stream) {
            (Urgency::Vital, _) => {}
            (_, Stream::Small) => self.wait_for_room(urgency).await?,
            _ => self.check_memory(urgency)?,
        }
        self.shared.last_write.set(now());
        self.shared.append(stream, entry, urgency, Some(Origin::Written)).await
    }

    /// Whether a small entry of new data would be accepted without waiting.
    pub fn has_room(&self) -> bool {
        self.shared.segments.borrow().free.len() >= self.shared.superblock.reserve()
            && self.check_memory(Urgency::NewData).is_ok()
    }

    /// Waits, if the cleaner can make it, for room for small items. `Vital` ones that are admitted
    /// this way always leave a segment for those that cannot be refused.
    pub async fn wait_for_room(&self, urgency: Urgency) -> Result<(), WriteError> {
        if urgency == Urgency::Vital {
            return self.shared.wait_for_room(LAST_SEGMENTS).await;
        }
        self.check_memory(urgency)?;
        let allowance = if urgency == Urgency::Tidying { 2 } else { 1 };
        self.shared.wait_for_room(self.shared.superblock.reserve() - allowance).await
    }

    fn check_memory(&self, urgency: Urgency) -> Result<(), WriteError> {
        let limit = self.shared.tuning.index_bytes_max;
        let allowance = if urgency == Urgency::Tidying { limit / 32 } else { 0 };
        let fits = self.shared.index.borrow().memory() < limit.saturating_add(allowance);
        if fits { Ok(()) } else { Err(WriteError::IndexFull) }
    }

    /// Drops a bulk item, or a tombstone that is bare, from the index; says whether it did.
    /// Nothing is written, so the key may be back after a restart until its segment is cleaned.
    pub fn forget(&self, table: Table, key: &[u8]) -> bool {
        let mut index = self.shared.index.borrow_mut();
        let allowed = index
            .get(table, key)
            .is_some_and(|slot| table.is_bulk() || !slot.live && slot.round < index.bare_below);
        if allowed {
            index.remove(table, key);
        }
        allowed
    }

    /// Forgets a bare tombstone, and has the cleaner remove it from the drive. Until that is done,
    /// a restart may bring it back, above any lower stamp that has been written for its key since.
    pub fn erase(&self, table: Table, key: &[u8]) {
        // A checkpoint that is being written would cover the segment and leave the tombstone out.
        if let (Some(slot), Ok(_)) = (self.get(table, key), self.shared.checkpointing.try_lock())
            && self.forget(table, key)
        {
            let index = &mut *self.shared.index.borrow_mut();
            (index.ledgers[slot.location.segment as usize].doomed, index.erasing) = (true, true);
        }
    }

    pub fn is_erasing(&self) -> bool {
        self.shared.index.borrow().erasing
    }

    /// Whether this is a tombstone that hides nothing which is still on the drive.
    pub fn is_bare<S>(&self, slot: &Slot<S>) -> bool {
        !slot.live && slot.round < self.shared.index.borrow().bare_below
    }

    /// Finds tombstones too.
    pub fn get(&self, table: Table, key: &[u8]) -> Option<Slot> {
        let index = self.shared.index.borrow();
        let slot = index.get(table, key)?;
        let generation =
            self.shared.segments.borrow().all[slot.location.segment as usize].header.generation;
        Some(slot.owned(generation))
    }

    pub fn tables(&self) -> Vec<Table> {
        self.shared.index.borrow().tables.keys().copied().collect()
    }

    /// Visits the live keys from `from` on, in order, until `visit` breaks.
    pub fn scan<B>(
        &self,
        table: Table,
        from: &[u8],
        visit: impl FnMut(&[u8], &SlotRef<'_>) -> ControlFlow<B>,
    ) -> Option<B> {
        self.shared.index.borrow().scan(table, from, true, visit)
    }

    pub fn scan_tombstones<B>(
        &self,
        table: Table,
        from: &[u8],
        visit: impl FnMut(&[u8], &SlotRef<'_>) -> ControlFlow<B>,
    ) -> Option<B> {
        self.shared.index.borrow().scan(table, from, false, visit)
    }

    /// Visits every key from `from` on, tombstones too, with its slot if its hash is in `hashes`.
    pub fn scan_hashes<B>(
        &self,
        table: Table,
        from: &[u8],
        hashes: &RangeInclusive<u64>,
        visit: impl FnMut(&[u8], Option<SlotRef<'_>>) -> ControlFlow<B>,
    ) -> Option<B> {
        self.shared.index.borrow().scan_hashes(table, from, hashes, visit)
    }

    /// The keys among `hashes` that were written last before the drive was opened.
    pub fn recent(&self, table: Table, hashes: &RangeInclusive<u64>) -> Vec<Bytes> {
        let recent = self
            .recent
            .iter()
            .filter(|(label, _)| label.table == table && hashes.contains(&label.hash));
        recent.map(|(_, key)| key.clone()).collect()
    }

    /// Equal on two drives if they have the same keys and stamps, tombstones too, among these
    /// hashes. The range is rounded outwards to [`crate::DIGEST_BITS`]. Zero for a bulk table.
    pub fn digest(&self, table: Table, hashes: RangeInclusive<u64>) -> u64 {
        self.shared.index.borrow().digest(table, hashes)
    }

    /// Reads and verifies a part of a value. An empty part verifies the entry's head.
    pub async fn read(&self, slot: &Slot, range: Range<usize>) -> Result<Bytes, ReadError> {
        Ok(read::read(&self.shared, slot, range).await?.0)
    }

    /// The value, and the note of its entry.
    pub async fn read_whole(&self, slot: &Slot) -> Result<(Bytes, Bytes), ReadError> {
        read::read(&self.shared, slot, 0..slot.value_len()).await
    }

    /// Mends all but the items: call it once those have been checked and replaced. Returns the
    /// number of bad pieces, once no damaged segment is left that can be cleaned.
    pub async fn finish_scrub(&self) -> Result<u64, WriteError> {
        let found = scrub::mend(&self.shared).await?;
        self.shared
            .segments
            .borrow_mut()
            .all
            .iter_mut()
            .for_each(|segment| segment.stuck_at = None);
        self.shared.suspect.set(false);
        while clean::step(&self.shared, Zeal::Duty).await? {}
        Ok(found)
    }

    /// What was lost has been made good, so the damaged segments may go.
    pub async fn note_repaired(&self) -> Result<(), WriteError> {
        let released = Damage::note_repaired(&self.shared).await?;
        while clean::step(&self.shared, Zeal::Duty).await? {}
        Damage::note_cleaned(&self.shared, &released).await
    }

    /// Cleans all that yields any space, and makes every tombstone bare.
    pub async fn compact(&self) -> Result<(), WriteError> {
        for stream in [Stream::Bulk, Stream::OldBulk, Stream::OldSmall] {
            self.shared.seal(stream).await?;
        }
        clean::begin_round(&self.shared).await?;
        while clean::step(&self.shared, Zeal::Pressure).await? {}
        Ok(())
    }

    pub async fn checkpoint(&self) -> Result<(), WriteError> {
        checkpoint::write(&self.shared).await
    }

    pub fn usage(&self) -> Usage {
        let (shared, index) = (&self.shared, self.shared.index.borrow());
        let (drive, count) = (&shared.superblock, shared.superblock.segments as usize);
        let bytes = |segments: usize| (segments * drive.entry_space().len()) as u64;
        Usage {
            capacity_bytes: bytes(count.saturating_sub(drive.reserve() + WORKING_SEGMENTS)),
            used_bytes: index.tables.values().map(|table| table.weight).sum(),
            table_bytes: index.tables.iter().map(|(id, table)| (*id, table.weight)).collect(),
            occupied_bytes: bytes(count - shared.segments.borrow().free.len()),
            keys: index.keys() as u64,
            index_bytes: index.memory() as u64,
            written_bytes: shared.bytes_written.get(),
            moved_bytes: shared.bytes_moved.get(),
        }
    }

    /// Up to 128 characters for the segments: `.` for free ones, or the tenths that are live.
    pub fn picture(&self) -> String {
        crate::picture::of(&self.shared)
    }

    /// Waits until the drive takes no more writes, and gives the reason.
    pub async fn retired(&self) -> &str {
        loop {
            if let Some(reason) = self.shared.retirement.get() {
                return reason;
            }
            self.shared.retired.notified().await;
        }
    }

    pub fn is_retired(&self) -> bool {
        self.shared.check().is_err()
    }

    pub fn is_attached(&self) -> bool {
        self.shared.device.is_attached()
    }

    /// Finishes the queued writes, marks them as flushed, and takes no more.
    pub async fn close(&self) {
        let open =
            |stream: &Stream| self.shared.segments.borrow().tails[*stream as usize].is_some();
        for stream in Stream::ALL.into_iter().filter(open) {
            // Twice: the first may share a commit with entries, which only a later one can confirm.
            for _ in 0..2 {
                // A mark only sharpens what recovery can tell, so failing to write one loses nothing.
                let _ = self.shared.append(stream, &Entry::default(), Urgency::Vital, None).await;
            }
        }
        self.shared.retire("closed".into());
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.shared.retire("closed".into());
    }
}
