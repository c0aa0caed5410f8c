//! The handle on an open drive.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::ops::{ControlFlow, Range, RangeInclusive};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use scree_io::{Device, SECTOR, Task, timeout};
use tokio::sync::{Notify, Semaphore, oneshot};

use crate::commit::{self, Queued};
use crate::entry::{Draft, Head};
use crate::index::Index;
use crate::segment::Segments;
use crate::{
    Entry, Label, ReadError, Slot, Superblock, Table, Urgency, WriteError, read, recovery,
};

/// Writers wait once this much is queued. Each entry counts as a sector at least.
const QUEUE_SECTORS_MAX: usize = 16 << 10;

/// A drive that takes longer over a read or a commit is retired.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

pub struct Store {
    shared: Rc<Shared>,
    damage: u64,
    _committer: Task<()>,
}

pub(crate) struct Shared {
    pub device: Rc<dyn Device>,
    pub superblock: Superblock,
    pub segments: RefCell<Segments>,
    pub index: RefCell<Index>,
    pub queue: RefCell<VecDeque<Queued>>,
    pub queue_room: Semaphore,
    pub queued: Notify,
    pub bytes_written: Cell<u64>,
    pub retirement: OnceCell<String>,
    retired: Notify,
}

/// A durable entry that the index does not show until this is dropped, so that a primary can
/// keep readers from a batch until the other members have it.
pub struct Staged {
    pub(crate) shared: Rc<Shared>,
    pub(crate) segment: u32,
    pub(crate) at: u32,
    pub(crate) head: Vec<u8>,
}

impl Drop for Staged {
    fn drop(&mut self) {
        let seed = self.shared.segments.borrow().seeds[self.segment as usize];
        let head = Head::decode(seed, self.at, &self.head).expect("sealed for this place");
        self.shared.index.borrow_mut().add(self.segment, &head);
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    /// What new data may use: the segments less the reserve.
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// Since the drive was opened.
    pub written_bytes: u64,
}

impl Store {
    /// Replays the log, showing each entry's label and note to `replayed`.
    pub async fn open(
        device: Rc<dyn Device>,
        superblock: Superblock,
        replayed: impl FnMut(&Label, &[u8]),
    ) -> io::Result<Self> {
        let found = recovery::recover(&*device, &superblock, replayed).await?;
        let shared = Rc::new(Shared {
            device,
            superblock,
            segments: RefCell::new(found.segments),
            index: RefCell::new(found.index),
            queue: RefCell::default(),
            queue_room: Semaphore::new(QUEUE_SECTORS_MAX),
            queued: Notify::new(),
            bytes_written: Cell::new(0),
            retirement: OnceCell::new(),
            retired: Notify::new(),
        });
        let _committer = Task::spawn(commit::run(shared.clone()));
        Ok(Self { shared, damage: found.damage, _committer })
    }

    /// Zero if recovery found every entry that is known to have been flushed; otherwise a
    /// fingerprint of the losses. The last commit before a crash is not known to have been.
    pub fn damage(&self) -> u64 {
        self.damage
    }

    /// Returns once the entry is flushed.
    pub async fn append(&self, entry: &Entry, urgency: Urgency) -> Result<Staged, WriteError> {
        let (shared, space) = (&self.shared, self.shared.superblock.entry_space());
        let draft = Draft::new(entry).ok_or(WriteError::TooLarge)?;
        let end = draft.extent(space.start as usize).end;
        if end > space.end as usize {
            return Err(WriteError::TooLarge);
        }
        let sectors = (end / SECTOR).min(QUEUE_SECTORS_MAX);
        let room = shared.queue_room.acquire_many(sectors as u32).await;
        room.map_err(|_| WriteError::Retired)?.forget();
        let (done, outcome) = oneshot::channel();
        shared.queue.borrow_mut().push_back(Queued { draft, urgency, sectors, done });
        shared.queued.notify_one();
        outcome.await.unwrap_or(Err(WriteError::Retired))
    }

    /// Whether an entry of this urgency would be accepted now.
    pub fn has_room(&self, urgency: Urgency) -> bool {
        self.shared.segments.borrow().free.len() > urgency.reserve()
    }

    /// Finds tombstones too.
    pub fn get(&self, table: Table, key: &[u8]) -> Option<Slot> {
        self.shared.index.borrow().get(table, key).cloned()
    }

    /// Visits the live keys from `from` on, in order, until `visit` breaks.
    pub fn scan<B>(
        &self,
        table: Table,
        from: &[u8],
        visit: impl FnMut(&[u8], &Slot) -> ControlFlow<B>,
    ) -> Option<B> {
        self.shared.index.borrow().scan(table, from, false, visit)
    }

    pub fn scan_with_tombstones<B>(
        &self,
        table: Table,
        from: &[u8],
        visit: impl FnMut(&[u8], &Slot) -> ControlFlow<B>,
    ) -> Option<B> {
        self.shared.index.borrow().scan(table, from, true, visit)
    }

    /// Equal on two drives if they have the same keys and stamps, tombstones too, among these hashes. The
    /// range is rounded outwards to [`crate::DIGEST_BITS`].
    pub fn digest(&self, table: Table, hashes: RangeInclusive<u64>) -> u64 {
        self.shared.index.borrow().digest(table, hashes)
    }

    /// Reads and verifies a part of a value.
    pub async fn read(&self, slot: &Slot, range: Range<usize>) -> Result<Bytes, ReadError> {
        timeout(PATIENCE, read::read(&self.shared, slot, range)).await.unwrap_or_else(|_| {
            self.shared.retire(format!("a read took over {PATIENCE:?}"));
            Err(ReadError::Unreadable)
        })
    }

    pub async fn read_whole(&self, slot: &Slot) -> Result<Bytes, ReadError> {
        self.read(slot, 0..slot.value_len()).await
    }

    pub fn usage(&self) -> Usage {
        let (drive, segments) = (&self.shared.superblock, self.shared.segments.borrow());
        let bytes = |count: usize| count as u64 * u64::from(drive.segment_bytes);
        let unfilled = segments.tail.as_ref().map_or(0, |tail| drive.segment_bytes - tail.cursor);
        let count = drive.segments as usize;
        let capacity_bytes = bytes(count.saturating_sub(Urgency::NewData.reserve() + 1));
        let used_bytes = bytes(count - segments.free.len()) - u64::from(unfilled);
        let written_bytes = self.shared.bytes_written.get();
        Usage { capacity_bytes, used_bytes: used_bytes.min(capacity_bytes), written_bytes }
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
        self.shared.retirement.get().is_some()
    }

    pub fn is_attached(&self) -> bool {
        self.shared.device.is_attached()
    }

    /// Finishes the queued writes, marks them as flushed, and takes no more.
    pub async fn close(&self) {
        // Twice: the first may share a commit with entries, which only a later one can confirm.
        for _ in 0..2 {
            // A mark only sharpens what recovery can tell, so failing to write one loses nothing.
            let _ = self.append(&Entry::default(), Urgency::Vital).await;
        }
        self.shared.retire("closed".into());
    }
}

impl Drop for Store {
    fn drop(&mut self) {
        self.shared.retire("closed".into());
    }
}

impl Shared {
    pub fn retire(&self, reason: String) {
        self.retirement.get_or_init(|| reason);
        self.queue_room.close();
        drop(self.queue.take());
        self.retired.notify_waiters();
    }
}
