//! Appending. A writer has one batch in flight, and what queues up meanwhile shares the next.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::{Rc, Weak};

use bytes::Bytes;
use scree_io::{Task, spawn};
use scree_records::Error::{Conflict, TooLarge, Unavailable};
use scree_records::{Append, Batch, Change, Expect, Hold};
use tokio::sync::{Semaphore, oneshot};

use crate::contents::Draft;
use crate::family::PARTS;
use crate::head::{HEAD, Label};
use crate::{Error, Log, Result};

/// The most bytes in one append, be it a record or a batch.
pub const APPEND_BYTES_MAX: usize = 16 << 20;
/// The most records in one batch.
pub const APPEND_RECORDS_MAX: usize = 1 << 16;
/// A larger append goes straight to chunks.
pub(crate) const SMALL_BYTES_MAX: u64 = 256 << 10;
const UPLOADING_BYTES_MAX: usize = 2 * APPEND_BYTES_MAX;

type Stored = (scree_records::Record, Hold);
/// A log's id, and the writer.
type Who = (u64, Option<u64>);

/// Only of the logs that have appends under way.
#[derive(Clone, Default)]
pub(crate) struct Queues(Rc<RefCell<BTreeMap<Who, Weak<Queue>>>>);

struct Queue {
    log: Log,
    /// Each has a caller that waits, or had at the last thinning, which bounds them.
    waiting: RefCell<VecDeque<Waiting>>,
    upload_room: Rc<Semaphore>,
    is_driven: Cell<bool>,
}

struct Waiting {
    /// Empty if there is an upload.
    records: Vec<Bytes>,
    count: u64,
    bytes: u64,
    tail: Option<u64>,
    upload: Option<Task<Result<Stored>>>,
    done: oneshot::Sender<Result<u64>>,
}

impl Log {
    /// Gives the position of the first record. With `tail`, that is the only one it may have.
    pub async fn append(&self, mut records: Vec<Bytes>, tail: Option<u64>) -> Result<u64> {
        let (count, bytes) = (records.len(), records.iter().map(Bytes::len).sum::<usize>());
        if count == 0 {
            return Err(Error::Invalid("an append needs at least one record"));
        } else if count > APPEND_RECORDS_MAX || bytes > APPEND_BYTES_MAX {
            return Err(TooLarge.into());
        }
        let (queue, (count, bytes), (done, outcome)) =
            (self.queue(), (count as u64, bytes as u64), oneshot::channel());
        let upload = (bytes > SMALL_BYTES_MAX).then(|| {
            let (log, room, records) =
                (self.clone(), queue.upload_room.clone(), std::mem::take(&mut records));
            Task::spawn(async move {
                let _room = room.acquire_many(bytes as u32).await;
                log.store(&Draft::of(records.iter()), true).await
            })
        });
        queue.push(Waiting { records, count, bytes, tail, upload, done });
        if !queue.is_driven.replace(true) {
            spawn(queue.drive());
        }
        outcome.await.unwrap_or(Err(Unavailable.into()))
    }

    fn who(&self) -> Who {
        (self.handle.id, self.handle.writer)
    }

    fn queue(&self) -> Rc<Queue> {
        let mut queues = self.queues.0.borrow_mut();
        queues.get(&self.who()).and_then(Weak::upgrade).unwrap_or_else(|| {
            let (waiting, is_driven) = Default::default();
            let upload_room = Rc::new(Semaphore::new(UPLOADING_BYTES_MAX));
            let queue = Rc::new(Queue { log: self.clone(), waiting, upload_room, is_driven });
            queues.insert(self.who(), Rc::downgrade(&queue));
            queue
        })
    }

    /// Gives the first position, and the hold on the part's chunks.
    async fn append_part(&self, group: &mut [Waiting]) -> Result<(u64, Hold)> {
        let (record, hold) = match group[0].upload.take() {
            Some(upload) => upload.await?,
            None => self.store(&Draft::of(group.iter().flat_map(|it| &it.records)), false).await?,
        };
        let (count, bytes) =
            group.iter().fold((0, 0), |sum, it| (sum.0 + it.count, sum.1 + it.bytes));
        let (writer, tail) = (self.handle.writer.unwrap_or(0), group[0].tail);
        let mut conditions = vec![Label::guard(self.handle.id, Some(writer))];
        conditions.extend(tail.map(|tail| (HEAD, Expect::Count(tail))));
        let append = Append { counter: HEAD, count, bytes, prefix: self.name(PARTS, &[]), record };
        let changes = vec![Change::Append(Box::new(append))];
        let batch = Batch { locator: self.handle.locator.clone(), conditions, changes };
        loop {
            match self.client.commit_for_receipt(batch.clone()).await {
                Err(Conflict) => {}
                outcome => {
                    return Ok((outcome?.count.checked_sub(count).ok_or(Error::Format)?, hold));
                }
            }
            let head = self.head().await?;
            if head.label.writer != writer {
                return Err(Error::Fenced);
            } else if tail.is_some_and(|tail| tail != head.tail) {
                return Err(Error::TailMoved { tail: head.tail });
            }
        }
    }
}

impl Queue {
    fn push(&self, append: Waiting) {
        let mut waiting = self.waiting.borrow_mut();
        if waiting.len() == waiting.capacity() {
            waiting.retain(|it| !it.done.is_closed());
            let len = waiting.len();
            waiting.reserve(len);
        }
        waiting.push_back(append);
    }

    async fn drive(self: Rc<Self>) {
        while let mut group = self.next_group()
            && !group.is_empty()
        {
            match self.log.append_part(&mut group).await {
                Ok((mut position, hold)) => spawn(async move {
                    hold.release().await;
                    for waiting in group {
                        let _ = waiting.done.send(Ok(position));
                        position += waiting.count;
                    }
                }),
                Err(error) => {
                    // Those behind it would follow a gap, or another writer's records.
                    let only_conditional = matches!(error, Error::TailMoved { .. });
                    let (failed, left): (Vec<_>, Vec<_>) = self
                        .waiting
                        .take()
                        .into_iter()
                        .partition(|it| !only_conditional || it.tail.is_some());
                    self.waiting.replace(left.into());
                    group.extend(failed);
                    group.into_iter().for_each(|waiting| _ = waiting.done.send(Err(error)));
                }
            }
        }
        self.is_driven.set(false);
    }

    /// The appends at the front that can be one part.
    fn next_group(&self) -> Vec<Waiting> {
        let (mut waiting, mut group) = (self.waiting.borrow_mut(), Vec::<Waiting>::new());
        let (mut count, mut bytes) = (0, 0);
        while let Some(next) = waiting.pop_front_if(|next| {
            group.first().is_none_or(|first| {
                first.tail.or(next.tail).is_none()
                    && bytes + next.bytes <= SMALL_BYTES_MAX
                    && count + next.count <= APPEND_RECORDS_MAX as u64
            })
        }) {
            (count, bytes) = (count + next.count, bytes + next.bytes);
            group.push(next);
        }
        group
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.log.queues.0.borrow_mut().remove(&self.log.who());
    }
}
