//! Appending. A writer has one batch in flight, and what queues up meanwhile shares the next.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::pin::Pin;
use std::rc::{Rc, Weak};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{MaybeDone, OptionFuture, join_all, maybe_done};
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
const UPLOADING_BYTES_MAX: usize = 4 * APPEND_BYTES_MAX;
const UPLOADS_PER_BATCH_MAX: usize = 64;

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
    upload: Option<MaybeDone<Task<Result<Stored>>>>,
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
            maybe_done(Task::spawn(async move {
                let _room = room.acquire_many(bytes as u32).await;
                log.store(&Draft::of(records.iter()), true).await
            }))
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

    /// Appends small ones as one part, or large ones whose uploads have ended as a part each.
    /// Gives the first position, and the holds on the chunks.
    async fn append_group(&self, group: &mut [Waiting]) -> Result<(u64, Vec<Hold>)> {
        let (mut changes, mut holds) = (Vec::new(), Vec::new());
        for appends in group.chunk_by_mut(|first, _| first.upload.is_none()) {
            let (record, hold) =
                match appends[0].upload.as_mut().and_then(|it| Pin::new(it).take_output()) {
                    Some(uploaded) => uploaded?,
                    None => {
                        self.store(&Draft::of(appends.iter().flat_map(|it| &it.records)), false)
                            .await?
                    }
                };
            let (count, bytes) =
                appends.iter().fold((0, 0), |sum, it| (sum.0 + it.count, sum.1 + it.bytes));
            let append =
                Append { counter: HEAD, count, bytes, prefix: self.name(PARTS, &[]), record };
            changes.push(Change::Append(Box::new(append)));
            holds.push(hold);
        }
        let count = group.iter().map(|it| it.count).sum();
        let (writer, tail) = (self.handle.writer.unwrap_or(0), group[0].tail);
        let mut conditions = vec![Label::guard(self.handle.id, Some(writer))];
        conditions.extend(tail.map(|tail| (HEAD, Expect::Count(tail))));
        let batch = Batch { locator: self.handle.locator.clone(), conditions, changes };
        loop {
            match self.client.commit_for_receipt(batch.clone()).await {
                Err(Conflict) => {}
                outcome => {
                    return Ok((outcome?.count.checked_sub(count).ok_or(Error::Format)?, holds));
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
        while let Some(mut group) = self.next_group().await {
            match self.log.append_group(&mut group).await {
                Ok((mut position, holds)) => spawn(async move {
                    join_all(holds.into_iter().map(Hold::release)).await;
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

    /// The appends at the front that can share a batch. It waits only for the first one's upload.
    async fn next_group(&self) -> Option<Vec<Waiting>> {
        let mut first = self.waiting.borrow_mut().pop_front()?;
        OptionFuture::from(first.upload.as_mut()).await;
        let (mut count, mut bytes, mut group) = (first.count, first.bytes, vec![first]);
        while let Some(next) = self.waiting.borrow_mut().pop_front_if(|next| {
            let fits = match (&group[0].upload, &mut next.upload) {
                (None, None) => {
                    bytes + next.bytes <= SMALL_BYTES_MAX
                        && count + next.count <= APPEND_RECORDS_MAX as u64
                }
                (Some(_), Some(upload)) => {
                    let _ = (&mut *upload).now_or_never();
                    group.len() < UPLOADS_PER_BATCH_MAX && matches!(upload, MaybeDone::Done(Ok(_)))
                }
                _ => false,
            };
            fits && group[0].tail.or(next.tail).is_none()
        }) {
            (count, bytes) = (count + next.count, bytes + next.bytes);
            group.push(next);
        }
        Some(group)
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        self.log.queues.0.borrow_mut().remove(&self.log.who());
    }
}
