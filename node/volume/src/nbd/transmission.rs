//! A connection's requests, many at once, each answered when it is done.
//!
//! Every write is durable before it is answered, so a flush has nothing to do, and FUA adds nothing.

use std::cell::{Cell, RefCell};
use std::future::pending;
use std::io::{ErrorKind, Result};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use futures_util::future::{Either, select};
use scree_io::{now, spawn, timeout};
use scree_net::Socket;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::Server;
use super::handshake::{Session, Terms};
use super::input::{Input, STALL_MAX};
use super::request::{Failure, Request};
use crate::exports::Handle;
use crate::{Operation, Stretch, Volumes};

const READ_AHEAD_BYTES: usize = 128 << 10;
/// What one connection's requests hold together. Each counts as the next at least.
const BYTES_MAX: u32 = 64 << 20;
const REQUEST_BYTES_MIN: u32 = 128 << 10;
/// Beyond this, its payloads count against the core's memory.
const OWN_BYTES: usize = 512 << 10;
/// A client has to take about this much before it counts as stalled.
const SENT_BYTES_MAX: usize = 1 << 20;
/// A smaller part is cheaper to copy than to send from where it is.
const COPIED_BYTES_MAX: usize = 16 << 10;
/// How many extents a request for block status looks at, if it wants one stretch or more.
const EFFORTS: [usize; 2] = [256, 16_384];

/// What a request holds until it has been answered.
struct Permits {
    _room: OwnedSemaphorePermit,
    _memory: OwnedSemaphorePermit,
    /// The memory is the core's, and not the connection's own.
    is_shared: bool,
}

enum Answer {
    Done,
    Data(Vec<Bytes>),
    Stretches(Vec<Stretch>),
}

/// The replies that wait to be sent.
#[derive(Default)]
struct Outbox {
    parts: Vec<Bytes>,
    /// What follows the parts.
    tail: Vec<u8>,
    permits: Vec<Permits>,
}

struct Connection {
    volumes: Volumes,
    handle: Rc<Handle>,
    terms: Terms,
    outbox: RefCell<Outbox>,
    posted: Notify,
    has_complained: Cell<bool>,
}

pub(super) async fn run(
    server: &Server,
    Session { socket, handle, terms, seat }: Session<'_>,
) -> Result<()> {
    let (volumes, outbox, posted) =
        (server.core.volumes.clone(), RefCell::default(), Notify::new());
    let connection = Rc::new(Connection {
        volumes,
        handle,
        terms,
        outbox,
        posted,
        has_complained: Cell::new(false),
    });
    let room = Arc::new(Semaphore::new(BYTES_MAX as usize));
    let shared = if seat.is_some() { &server.strangers_memory } else { &server.memory };
    let requests = async {
        let taken = match select(
            pin!(connection.take_requests(shared, &socket, &room)),
            pin!(server.stopped()),
        )
        .await
        {
            Either::Left((outcome, _)) => outcome,
            Either::Right(_) => Ok(()),
        };
        // All have been answered once all the room is back.
        _ = room.acquire_many(BYTES_MAX).await;
        taken
    };
    select(pin!(requests), pin!(connection.send_replies(&socket))).await.factor_first().0?;
    drop(connection);
    timeout(STALL_MAX, socket.shutdown_write()).await.or(Err(ErrorKind::TimedOut.into()))
}

impl Connection {
    async fn take_requests(
        self: &Rc<Self>,
        shared: &Arc<Semaphore>,
        socket: &Socket,
        room: &Arc<Semaphore>,
    ) -> Result<()> {
        let (mut input, own) = (Input::new(READ_AHEAD_BYTES), Arc::new(Semaphore::new(OWN_BYTES)));
        loop {
            let request =
                Request::parse(input.array(socket).await?).ok_or(ErrorKind::InvalidData)?;
            if request.is_disconnect() {
                return Ok(());
            }
            let (operation, len) = (request.operation(), request.len as usize);
            let checked = request.check(self.terms, self.handle.size, self.handle.is_read_only());
            let has_payload =
                checked.is_ok() && matches!(operation, Operation::Read | Operation::Write);
            let bytes = if has_payload { request.len } else { 0 };
            let (room, closed) = (
                room.clone().acquire_many_owned(bytes.max(REQUEST_BYTES_MIN)),
                "it is never closed",
            );
            let _room = room.await.expect(closed);
            let (_memory, is_shared) = match own.clone().try_acquire_many_owned(bytes) {
                Ok(own) => (own, false),
                // Whichever has room first: other clients may be holding all that is shared.
                Err(_) => {
                    let [own, shared] =
                        [&own, shared].map(|it| Box::pin(it.clone().acquire_many_owned(bytes)));
                    let own = async {
                        if bytes as usize <= OWN_BYTES { own.await } else { pending().await }
                    };
                    match select(pin!(own), shared).await {
                        Either::Left((own, _)) => (own.expect(closed), false),
                        Either::Right((shared, _)) => (shared.expect(closed), true),
                    }
                }
            };
            let permits = Permits { _room, _memory, is_shared };
            let payload = match operation {
                Operation::Write if has_payload => input.bytes(socket, len).await?,
                Operation::Write => input.skip(socket, len).await.map(|()| Bytes::new())?,
                _ => Bytes::new(),
            };
            let (connection, began) = (self.clone(), now());
            spawn(async move {
                let outcome = match checked {
                    Ok(()) => connection.carry_out(request, payload).await.map_err(Failure::from),
                    Err(failure) => Err(failure),
                };
                connection.volumes.counts().requests[operation as usize]
                    .record(now() - began, outcome.is_err());
                connection.post(request, outcome, permits);
            });
        }
    }

    async fn carry_out(&self, request: Request, payload: Bytes) -> crate::Result<Answer> {
        let work = async move |image: crate::Image| match request.operation() {
            Operation::Read => image.read(request.range()).await.map(Answer::Data),
            Operation::Write => {
                Box::pin(image.write(request.offset, payload)).await.map(|()| Answer::Done)
            }
            Operation::Trim | Operation::WriteZeroes => {
                Box::pin(image.zero(request.range())).await.map(|()| Answer::Done)
            }
            Operation::BlockStatus => {
                let is_one = request.wants_one_stretch();
                let mut stretches =
                    Box::pin(image.stretches(request.range(), EFFORTS[usize::from(!is_one)]))
                        .await?;
                stretches.truncate(if is_one { 1 } else { usize::MAX });
                Ok(Answer::Stretches(stretches))
            }
            Operation::Flush | Operation::Other => Ok(Answer::Done),
        };
        let answer = self.handle.with_image(work).await.inspect_err(|error| {
            // A client without structured replies gets only a number.
            if !self.has_complained.replace(true) {
                tracing::warn!("a request to volume {} has failed: {error}", self.handle.export);
            }
        })?;
        let (counts, traffic) = (self.volumes.counts(), &self.handle.traffic);
        let counters = match request.operation() {
            Operation::Read => &[&counts.read_bytes, &traffic.read_bytes][..],
            Operation::Write => &[&counts.written_bytes, &traffic.written_bytes],
            _ => &[],
        };
        counters.iter().for_each(|counter| _ = counter.fetch_add(request.len.into(), Relaxed));
        Ok(answer)
    }

    fn post(
        &self,
        request: Request,
        outcome: std::result::Result<Answer, Failure>,
        permits: Permits,
    ) {
        let Outbox { parts, tail, permits: held } = &mut *self.outbox.borrow_mut();
        match outcome {
            Err(failure) => request.put_failure(tail, self.terms, &failure),
            Ok(Answer::Done) => request.put_success(tail, self.terms),
            Ok(Answer::Stretches(stretches)) => request.put_stretches(tail, &stretches),
            Ok(Answer::Data(data)) => {
                if tail.is_empty() && request.len as usize <= COPIED_BYTES_MAX {
                    tail.reserve(4 * COPIED_BYTES_MAX);
                }
                request.put_success(tail, self.terms);
                for part in data {
                    match part.len() <= COPIED_BYTES_MAX && tail.len() < SENT_BYTES_MAX {
                        true => tail.extend_from_slice(&part),
                        false => parts.extend([std::mem::take(tail).into(), part]),
                    }
                }
            }
        }
        held.push(permits);
        self.posted.notify_one();
    }

    async fn send_replies(&self, socket: &Socket) -> Result<()> {
        loop {
            self.posted.notified().await;
            let Outbox { mut parts, tail, permits } = self.outbox.take();
            parts.push(tail.into());
            while !parts.is_empty() {
                let mut bytes = 0;
                let fit = parts.iter().take_while(|part| {
                    bytes += part.len();
                    bytes - part.len() < SENT_BYTES_MAX
                });
                let rest = parts.split_off(fit.count());
                let mut sending = pin!(socket.send(std::mem::replace(&mut parts, rest)));
                loop {
                    match timeout(STALL_MAX, &mut sending).await {
                        Ok(sent) => break sent?,
                        // Only a client that holds the core's memory is hung up on for not reading.
                        Err(_)
                            if permits
                                .iter()
                                .chain(&self.outbox.borrow().permits)
                                .any(|it| it.is_shared) =>
                        {
                            return Err(ErrorKind::TimedOut.into());
                        }
                        Err(_) => {}
                    }
                }
            }
        }
    }
}
