//! The server's end of connections.

use std::cell::RefCell;
use std::convert::Infallible;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::{Either, pending, select};
use rustc_hash::FxHashMap;
use scree_io::{Listener, Stream, Task, now, sleep, spawn, timeout};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::client::IDLE_TICKS_MAX;
use crate::entrance::REQUEST_BYTES_MAX;
use crate::frame::KEEP_ALIVE;
use crate::outbox::{Outbox, first_of};
use crate::wire::{Reader, Wire};
use crate::{Door, Guest, Message, Trouble};

pub(crate) const TICK: Duration = Duration::from_secs(1);
const GREETING_TIMEOUT: Duration = Duration::from_secs(3);
const GREETINGS_MAX: usize = 1024;
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const GUEST_INTERVAL: Duration = Duration::from_secs(5);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// A connection is not read while its calls in hand add up to this. Each counts as one unit, and
/// one more for each `UNIT_BYTES` of its request, and of its answer until that can be sent.
const UNITS_MAX: usize = 1024;
const UNIT_BYTES: usize = 64 << 10;

struct Server<F> {
    door: Door,
    answer: F,
    /// When each kind of trouble was last logged.
    warned: RefCell<FxHashMap<String, Instant>>,
}

/// Answers calls until it is dropped. Each runs to its end, whatever becomes of its connection.
/// `answer` is told the guest, unless the caller is a node. If it gives `None`,
/// the request was malformed, and its connection is closed.
pub async fn serve<F, A>(listener: Listener, door: Door, answer: F) -> Infallible
where
    F: Fn(Option<&Rc<Guest>>, Message) -> Option<A> + 'static,
    A: Future<Output = Message> + 'static,
{
    let server = Rc::new(Server { door, answer, warned: RefCell::default() });
    let (greetings, mut connections) = (Arc::new(Semaphore::new(GREETINGS_MAX)), Vec::new());
    loop {
        let turn = greetings.clone().acquire_owned().await.expect("it is never closed");
        match listener.accept().await {
            Ok(stream) => {
                if connections.len() == connections.capacity() {
                    connections.retain_mut(|task: &mut Task<()>| task.now_or_never().is_none());
                }
                connections.push(Task::spawn(server.clone().attend(stream, turn)));
            }
            Err(_) => sleep(ACCEPT_RETRY).await,
        }
    }
}

/// Lets the calls that outlive their connection finish.
struct Closing(Rc<Outbox>);

impl Drop for Closing {
    fn drop(&mut self) {
        self.0.close();
    }
}

impl<F, A> Server<F>
where
    F: Fn(Option<&Rc<Guest>>, Message) -> Option<A>,
    A: Future<Output = Message> + 'static,
{
    async fn attend(self: Rc<Self>, stream: Stream, turn: OwnedSemaphorePermit) {
        let ((reader, writer), visit) =
            match timeout(GREETING_TIMEOUT, self.door.admit(stream)).await {
                Ok(Ok(ends)) => ends,
                Ok(Err(trouble)) => return self.note(&trouble),
                Err(_) => return,
            };
        drop(turn);
        let (Closing(outbox), wire) = (&Closing(Rc::new(Outbox::new())), reader.wire.clone());
        let room = Arc::new(Semaphore::new(UNITS_MAX));
        let guest = visit.as_ref().map(|visit| &visit.guest);
        let reading = self.take_calls(guest, reader, outbox, &room).map(|Err(trouble)| trouble);
        let (idling, overstaying) =
            (pin!(keep_alive(&wire, outbox, &room)), pin!(self.overstay(guest, outbox)));
        let watching = select(idling, overstaying).map(|first| first.factor_first().0);
        self.note(&first_of(reading, outbox.send_all(writer), watching).await);
    }

    /// Returns once a guest has stopped taking its answers, which hold memory that others need, or
    /// once its token has ended and its last requests have been told why.
    async fn overstay(&self, guest: Option<&Rc<Guest>>, outbox: &Outbox) -> Trouble {
        let (Some(guest), Some(reception)) = (guest, &self.door.clients) else {
            return pending().await;
        };
        let mut is_admitted = true;
        loop {
            sleep(GUEST_INTERVAL).await;
            if !is_admitted
                || outbox.sending_since.get().is_some_and(|it| now() - it > 2 * GUEST_INTERVAL)
            {
                return Trouble::Closed;
            }
            is_admitted = reception.still_admits(guest);
        }
    }

    async fn take_calls(
        &self,
        guest: Option<&Rc<Guest>>,
        mut reader: Reader,
        outbox: &Rc<Outbox>,
        room: &Arc<Semaphore>,
    ) -> Result<Infallible, Trouble> {
        loop {
            let header = reader.header().await?;
            if guest.is_some() && header.body_len() > REQUEST_BYTES_MAX {
                return Err(Trouble::Request);
            }
            let units = (1 + header.body_len() / UNIT_BYTES).min(UNITS_MAX);
            let share = room.clone().acquire_many_owned(units as u32).await;
            let request = reader.body(&header).await?;
            let answer = (self.answer)(guest, request).ok_or(Trouble::Request)?;

            let (outbox, room) = (outbox.clone(), room.clone());
            spawn(async move {
                let (_share, answer) = (share, answer.await);
                // Nothing waits for this, but it keeps new calls out while the answer is queued.
                let units =
                    ((answer.head.len() + answer.payload.len()) / UNIT_BYTES).min(UNITS_MAX);
                let weigh = async {
                    let _weight = room.acquire_many(units as u32).await;
                    pending::<Infallible>().await
                };
                let (push, weigh) = (pin!(outbox.push(header.call, answer)), pin!(weigh));
                let Either::Left((pushed, _)) = select(push, weigh).await;
                // An answer that is too large goes out empty, which its caller finds malformed.
                if let Err(Trouble::Frame(_)) = pushed {
                    let _ = outbox.push(header.call, Message::default()).await;
                }
            });
        }
    }

    fn note(&self, trouble: &Trouble) {
        if matches!(trouble, Trouble::Io(_) | Trouble::Silent | Trouble::Closed) {
            return;
        }
        let mut warned = self.warned.borrow_mut();
        warned.retain(|_, at| now() - *at < WARNING_INTERVAL);
        if warned.len() < 16 && !warned.contains_key(&trouble.to_string()) {
            tracing::warn!("closed a connection to the peer port: {trouble}");
            warned.insert(trouble.to_string(), now());
        }
    }
}

/// Also ends an idle connection whose caller has gone without a word. With a call in hand, TCP
/// finds that out from the frames sent here.
async fn keep_alive(wire: &Wire, outbox: &Outbox, room: &Semaphore) -> Trouble {
    let mut idle = 0;
    while idle < 2 * IDLE_TICKS_MAX {
        sleep(TICK).await;
        let in_hand = room.available_permits() < UNITS_MAX;
        idle = if wire.heard.take() || in_hand { 0 } else { idle + 1 };
        if in_hand && !outbox.spoke.take() {
            let _ = outbox.push(KEEP_ALIVE, Message::default()).await;
            outbox.spoke.set(false);
        }
    }
    Trouble::Silent
}
