//! The caller's end of a connection.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use scree_io::{Stream, Task, now, sleep, timeout};
use tokio::sync::{Notify, oneshot};

use crate::outbox::{Outbox, first_of};
use crate::server::TICK;
use crate::wire::{Reader, Wire};
use crate::{CallError, Caller, Message, Trouble};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Until then, calls fail as the last attempt to connect did.
const RECONNECT_DELAY: Duration = Duration::from_millis(20);
/// Counted in ticks, so that a process which was itself paused does not blame the peer.
const SILENT_TICKS_MAX: u32 = 4;
pub(crate) const IDLE_TICKS_MAX: u32 = 60;

/// A node's port. The connection is made when a call needs it, and again after a failure.
/// A call is never sent twice.
pub struct Peer {
    address: SocketAddr,
    caller: Caller,
    link: RefCell<Option<(Rc<Link>, Task<()>)>>,
}

struct Link {
    state: RefCell<State>,
    state_changed: Notify,
    outbox: Outbox,
    awaited: RefCell<BTreeMap<u64, oneshot::Sender<Message>>>,
    last_call: Cell<u64>,
}

enum State {
    Connecting,
    Open,
    Ended { trouble: Trouble, reconnect_from: Instant },
}

impl Peer {
    pub fn new(address: SocketAddr, caller: Caller) -> Self {
        Self { address, caller, link: RefCell::new(None) }
    }

    /// Fails after `patience`, and sooner if the peer gives no sign of working on anything.
    pub async fn call(&self, request: Message, patience: Duration) -> Result<Message, CallError> {
        let (link, sent) = (self.link(), Cell::new(false));
        let outcome = timeout(patience, link.call(request, &sent)).await;
        (outcome.unwrap_or(Err(Trouble::Silent)))
            .map_err(|trouble| CallError { trouble, sent: sent.get() })
    }

    /// Fails the calls that are under way.
    pub fn close(&self) {
        if let Some((link, _task)) = self.link.take() {
            link.end(Trouble::Closed);
        }
    }

    fn link(&self) -> Rc<Link> {
        let mut current = self.link.borrow_mut();
        current.take_if(|(link, _)| {
            matches!(*link.state.borrow(), State::Ended { reconnect_from, .. } if reconnect_from <= now())
        });
        let connect = || {
            let (state_changed, awaited, last_call) = Default::default();
            let (state, outbox) = (RefCell::new(State::Connecting), Outbox::new());
            let link = Rc::new(Link { state, state_changed, outbox, awaited, last_call });
            (link.clone(), Task::spawn(link.run(self.address, self.caller.clone())))
        };
        current.get_or_insert_with(connect).0.clone()
    }
}

/// Forgets a call whose caller has given up.
struct Awaiting<'a>(&'a Link, u64);

impl Drop for Awaiting<'_> {
    fn drop(&mut self) {
        self.0.awaited.borrow_mut().remove(&self.1);
    }
}

impl Link {
    async fn call(&self, request: Message, sent: &Cell<bool>) -> Result<Message, Trouble> {
        while matches!(*self.state.borrow(), State::Connecting) {
            self.state_changed.notified().await;
        }
        let trouble = |otherwise| match &*self.state.borrow() {
            State::Ended { trouble, .. } => trouble.clone(),
            _ => otherwise,
        };
        self.last_call.update(|last| last + 1);
        let (awaiting, (waiter, answer)) =
            (Awaiting(self, self.last_call.get()), oneshot::channel());
        self.awaited.borrow_mut().insert(awaiting.1, waiter);
        self.outbox.push(awaiting.1, request).await.map_err(trouble)?;
        sent.set(true);
        answer.await.map_err(|_| trouble(Trouble::Closed))
    }

    async fn run(self: Rc<Self>, address: SocketAddr, caller: Caller) {
        let connect = async { caller.greet(Stream::connect(address).await?).await };
        let (reader, writer) = match timeout(CONNECT_TIMEOUT, connect).await {
            Ok(Ok(ends)) => ends,
            Ok(Err(trouble)) => return self.end(trouble),
            Err(late) => return self.end(late.into()),
        };
        self.state.replace(State::Open);
        self.state_changed.notify_waiters();
        let wire = reader.wire.clone();
        let reading = self.take_answers(reader).map(|Err(trouble)| trouble);
        self.end(first_of(reading, self.outbox.send_all(writer), self.watch(&wire)).await);
    }

    async fn take_answers(&self, mut reader: Reader) -> Result<Infallible, Trouble> {
        loop {
            let header = reader.header().await?;
            let answer = reader.body(&header).await?;
            let waiter = self.awaited.borrow_mut().remove(&header.call);
            if let Some(waiter) = waiter {
                drop(waiter.send(answer));
            }
        }
    }

    /// A server that has calls in hand sends something every two ticks at least.
    async fn watch(&self, wire: &Wire) -> Trouble {
        let (mut silent, mut idle) = (0, 0);
        while silent < SILENT_TICKS_MAX && idle < IDLE_TICKS_MAX {
            sleep(TICK).await;
            let (heard, waits) = (wire.heard.take(), !self.awaited.borrow().is_empty());
            silent = if waits && !heard { silent + 1 } else { 0 };
            idle = if waits || heard { 0 } else { idle + 1 };
        }
        Trouble::Silent
    }

    fn end(&self, trouble: Trouble) {
        let was_open = matches!(*self.state.borrow(), State::Open);
        let reconnect_from = now() + if was_open { Duration::ZERO } else { RECONNECT_DELAY };
        self.state.replace(State::Ended { trouble, reconnect_from });
        self.state_changed.notify_waiters();
        self.outbox.close();
        self.awaited.take();
    }
}
