//! A connection's requests, many at once, each answered when it is done.
//!
//! Every write is durable before it is answered, so a flush has nothing to do, and FUA adds nothing.

use std::cell::RefCell;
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
/// A smaller part is cheaper to copy than to send from where it is.
const COPIED_BYTES_MAX: usize = 16 << 10;
/// How many extents a request for block status looks at, if it wants one stretch or more.
const EFFORTS: [usize; 2] = [256, 16_384];

type Permits = (OwnedSemaphorePermit, Option<OwnedSemaphorePermit>);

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
}

pub(super) async fn run(server: &Server, Session { socket, handle, terms }: Session) -> Result<()> {
    let (volumes, outbox, posted) =
        (server.core.volumes.clone(), RefCell::default(), Notify::new());
    let connection = Rc::new(Connection { volumes, handle, terms, outbox, posted });
    let room = Arc::new(Semaphore::new(BYTES_MAX as usize));
    let requests = async {
        let taken = match select(
            pin!(connection.take_requests(server, &socket, &room)),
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
        server: &Server,
        socket: &Socket,
        room: &Arc<Semaphore>,
    ) -> Result<()> {
        let mut input = Input::new(READ_AHEAD_BYTES);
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
            let bytes =
                if has_payload { request.len.max(REQUEST_BYTES_MIN) } else { REQUEST_BYTES_MIN };
            let own = room.clone().acquire_many_owned(bytes).await.expect("it is never closed");
            let shared = match bytes > REQUEST_BYTES_MIN {
                true => server.memory.clone().acquire_many_owned(bytes).await.ok(),
                false => None,
            };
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
                connection.post(request, outcome, (own, shared));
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
        let answer = self.handle.with_image(work).await?;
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
                request.put_success(tail, self.terms);
                for part in data {
                    match part.len() <= COPIED_BYTES_MAX {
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
            let sending = socket.send(parts);
            // Only a client that holds the core's memory is hung up on for not reading.
            match permits.iter().any(|(_, shared)| shared.is_some()) {
                true => {
                    timeout(STALL_MAX, sending).await.unwrap_or(Err(ErrorKind::TimedOut.into()))?
                }
                false => sending.await?,
            }
        }
    }
}
