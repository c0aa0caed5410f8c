//! The state that a store's tasks share.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::io;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::try_join_all;
use scree_io::{Device, SECTOR, now, timeout};
use tokio::sync::{Mutex, Notify, Semaphore, oneshot};

use crate::commit::{Job, Queued};
use crate::entry::{Draft, Head};
use crate::heads::Heads;
use crate::index::{Index, Origin};
use crate::segments::{Segments, Stream};
use crate::{Entry, Superblock, Tuning, Urgency, WriteError, clean, summary};

/// A drive that takes longer over a read or a commit is retired.
pub(crate) const PATIENCE: Duration = Duration::from_secs(30);

/// Such a write counts as a flush, so the other streams' commits wait for all of it.
const WRITE_THROUGH_BYTES_MAX: usize = 256 << 10;
pub(crate) const DETACHED: &str = "it was deleted or detached while in use";

/// A stream's writers wait once this much is queued. Each entry counts as a sector at least.
const QUEUE_SECTORS_MAX: usize = 8 << 10;

pub(crate) struct Queue {
    pub jobs: RefCell<VecDeque<Job>>,
    pub room: Semaphore,
    pub added: Notify,
}

pub(crate) struct Shared {
    pub device: Rc<dyn Device>,
    pub superblock: Superblock,
    pub tuning: Tuning,
    pub segments: RefCell<Segments>,
    pub index: RefCell<Index>,
    pub heads: Heads,
    /// By stream.
    pub queues: [Queue; 5],
    /// Held while a segment is opened, so that unused ones get their headers in order.
    pub opening: Mutex<()>,
    /// Held by whoever cleans.
    pub cleaning: Mutex<()>,
    pub checkpointing: Mutex<()>,
    pub beginning_round: Mutex<()>,
    /// One flush at a time: of two, either might get the error that concerns the other.
    flushing: Mutex<()>,
    pub wake_cleaner: Notify,
    /// The cleaner has finished a step.
    pub cleaned: Notify,
    pub last_write: Cell<Instant>,
    pub bytes_written: Cell<u64>,
    pub bytes_moved: Cell<u64>,
    /// The cleaner has met an item that it cannot read.
    pub suspect: Cell<bool>,
    pub retirement: OnceCell<String>,
    pub retired: Notify,
}

/// A durable entry that the index does not show until this is dropped, so that a primary can
/// keep readers from a batch until the other members have it.
pub struct Staged {
    pub(crate) shared: Rc<Shared>,
    pub(crate) segment: u32,
    pub(crate) at: u32,
    pub(crate) head: Vec<u8>,
    /// `None` for an entry that is not indexed.
    pub(crate) origin: Option<Origin>,
}

impl Drop for Staged {
    fn drop(&mut self) {
        let segment = &mut self.shared.segments.borrow_mut().all[self.segment as usize];
        segment.staged -= 1;
        let Some(origin) = self.origin else { return };
        let head = Head::decode(segment.seed, self.at, &self.head).expect("sealed for this place");
        let mut index = self.shared.index.borrow_mut();
        head.for_each_slot(self.segment, |key, slot| {
            index.insert(head.label.table, key, slot, origin)
        });
    }
}

impl Shared {
    pub fn new(
        device: Rc<dyn Device>,
        superblock: Superblock,
        tuning: Tuning,
        segments: Segments,
        index: Index,
    ) -> Self {
        let queue = |_| Queue {
            jobs: RefCell::default(),
            room: Semaphore::new(QUEUE_SECTORS_MAX),
            added: Notify::new(),
        };
        Self {
            device,
            superblock,
            tuning,
            segments: RefCell::new(segments),
            index: RefCell::new(index),
            heads: Heads::default(),
            queues: Stream::ALL.map(queue),
            opening: Mutex::new(()),
            cleaning: Mutex::new(()),
            checkpointing: Mutex::new(()),
            beginning_round: Mutex::new(()),
            flushing: Mutex::new(()),
            wake_cleaner: Notify::new(),
            cleaned: Notify::new(),
            last_write: Cell::new(now()),
            bytes_written: Cell::new(0),
            bytes_moved: Cell::new(0),
            suspect: Cell::new(false),
            retirement: OnceCell::new(),
            retired: Notify::new(),
        }
    }

    pub fn check(&self) -> Result<(), WriteError> {
        self.retirement.get().map_or(Ok(()), |_| Err(WriteError::Retired))
    }

    pub fn retire(&self, reason: String) -> WriteError {
        self.retirement.get_or_init(|| reason);
        for queue in &self.queues {
            queue.room.close();
            drop(queue.jobs.take());
        }
        self.retired.notify_waiters();
        self.cleaned.notify_waiters();
        WriteError::Retired
    }

    pub async fn append(
        &self,
        stream: Stream,
        entry: &Entry,
        urgency: Urgency,
        origin: Option<Origin>,
    ) -> Result<Staged, WriteError> {
        let (queue, space) = (&self.queues[stream as usize], self.superblock.entry_space());
        let draft = Draft::new(entry).ok_or(WriteError::TooLarge)?;
        let end = draft.extent(space.start as usize).end.next_multiple_of(SECTOR);
        if end + summary::room_for(draft.lines_len_max) > space.end as usize {
            return Err(WriteError::TooLarge);
        }
        let sectors = (end / SECTOR - 1).min(QUEUE_SECTORS_MAX);
        queue.room.acquire_many(sectors as u32).await.map_err(|_| WriteError::Retired)?.forget();
        let (done, outcome) = oneshot::channel();
        queue.jobs.borrow_mut().push_back(Job::Append(Queued {
            draft,
            urgency,
            origin,
            sectors,
            done,
        }));
        queue.added.notify_one();
        outcome.await.unwrap_or(Err(WriteError::Retired))
    }

    /// Seals the stream's open segment, once the entries queued before are written. The last
    /// segment for small items stays open.
    pub async fn seal(&self, stream: Stream) -> Result<(), WriteError> {
        self.check()?;
        let (queue, (done, outcome)) = (&self.queues[stream as usize], oneshot::channel());
        queue.jobs.borrow_mut().push_back(Job::Seal(done));
        queue.added.notify_one();
        outcome.await.map_err(|_| WriteError::Retired)
    }

    /// Waits until more than `floor` segments are free, for as long as cleaning may get there.
    pub async fn wait_for_room(&self, floor: usize) -> Result<(), WriteError> {
        while self.segments.borrow().free.len() <= floor {
            self.check()?;
            if floor == 0 || !clean::can_make_room(self) {
                return Err(WriteError::Full);
            }
            self.wake_cleaner.notify_one();
            self.cleaned.notified().await;
        }
        Ok(())
    }

    /// Writes and flushes. A failure retires the drive: after a failed flush, a second one may
    /// succeed without the data.
    pub async fn persist(&self, writes: Vec<(u64, Bytes)>) -> Result<(), WriteError> {
        self.check()?;
        let bytes: usize = writes.iter().map(|(_, data)| data.len()).sum();
        self.bytes_written.update(|total| total + bytes as u64);
        let work = async {
            if let [(at, data)] = &writes[..]
                && bytes <= WRITE_THROUGH_BYTES_MAX
            {
                let _flushing = self.flushing.lock().await;
                return self.device.write_through(*at, data.clone()).await;
            }
            try_join_all(writes.into_iter().map(|(at, data)| self.device.write(at, data))).await?;
            let _flushing = self.flushing.lock().await;
            self.device.flush().await
        };
        Err(self.retire(match timeout::<io::Result<()>>(PATIENCE, work).await {
            // Another stream's flush may have failed meanwhile, and taken these writes with it.
            Ok(Ok(())) if self.device.is_attached() => return self.check(),
            Ok(Ok(())) => DETACHED.into(),
            Ok(Err(error)) => format!("a write failed: {error}"),
            Err(_) => format!("a write took over {PATIENCE:?}"),
        }))
    }
}
