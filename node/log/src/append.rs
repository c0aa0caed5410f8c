//! Appending. A writer has one batch in flight, and what queues up meanwhile shares the next.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use bytes::Bytes;
use scree_io::{Task, spawn};
use scree_records::Error::{Conflict, TooLarge, Unavailable};
use scree_records::{Append, Batch, Change, Expect, Hold};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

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
/// Each append counts as one more.
const QUEUED_KIBIBYTES_MAX: usize = 33 << 10;

type Stored = (scree_records::Record, Hold);
/// A log's id, and the writer.
type Who = (u64, Option<u64>);

/// Only of the logs that have appends under way.
#[derive(Clone, Default)]
pub(crate) struct Queues(Rc<RefCell<BTreeMap<Who, Weak<Queue>>>>);

struct Queue {
    log: Log,
    waiting: RefCell<VecDeque<Waiting>>,
    room: Arc<Semaphore>,
    is_driven: Cell<bool>,
    /// The last failure, with their count. It ends the appends behind it, which would leave a gap.
    failure: Cell<Option<(u64, Error)>>,
}

struct Waiting {
    /// Empty if there is an upload.
    records: Vec<Bytes>,
    count: u64,
    bytes: u64,
    tail: Option<u64>,
    upload: Option<Task<Result<Stored>>>,
    done: oneshot::Sender<Result<u64>>,
    _room: OwnedSemaphorePermit,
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
        let queue = self.queue();
        let (failure, units) = (queue.failure.get(), 1 + (bytes + count) / 1024);
        let _room =
            queue.room.clone().acquire_many_owned(units as u32).await.expect("it is never closed");
        if let Some((_, error)) = queue.failure.get().filter(|last| Some(*last) != failure) {
            return Err(error);
        }
        let (count, bytes, (done, outcome)) = (count as u64, bytes as u64, oneshot::channel());
        let upload = (bytes > SMALL_BYTES_MAX).then(|| {
            let (log, draft) = (self.clone(), Draft::of(std::mem::take(&mut records).iter()));
            Task::spawn(async move { log.store(&draft, true).await })
        });
        queue.waiting.borrow_mut().push_back(Waiting {
            records,
            count,
            bytes,
            tail,
            upload,
            done,
            _room,
        });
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
            let (waiting, is_driven, failure) = Default::default();
            let room = Arc::new(Semaphore::new(QUEUED_KIBIBYTES_MAX));
            let queue = Rc::new(Queue { log: self.clone(), waiting, room, is_driven, failure });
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
                    if !matches!(error, Error::TailMoved { .. }) {
                        self.failure
                            .update(|last| Some((last.map_or(0, |(count, _)| count + 1), error)));
                        group.extend(self.waiting.take());
                    }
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
