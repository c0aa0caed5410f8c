//! A core's tasks on glommio's queues, and the count of those that are ready.
//!
//! glommio shares the core between classes of tasks, but never puts it to sleep: its way to sleep
//! costs several system calls and an interrupt on every other core, and can miss ready tasks if
//! the thread is descheduled at the wrong moment. Tasks get their wakers from here instead, so the
//! reactor knows when none is ready and waits in its own ring.

use std::cell::{Cell, RefCell};
use std::future::poll_fn;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use crossbeam_queue::SegQueue;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use glommio::{Latency, Shares, TaskQueueHandle};
use slab::Slab;

use crate::Class;
use crate::bell::Bell;

/// Against the foreground's 1,000.
const REPAIR_SHARES: usize = 150;
/// Writers wait for the cleaner, so it must not starve.
const CLEANING_SHARES: usize = 500;

thread_local! {
    static TASKS: RefCell<Weak<Tasks>> = RefCell::default();
}

/// Wake-ups from other threads.
#[derive(Default)]
struct Remote {
    keys: SegQueue<usize>,
    bell: Arc<Bell>,
}

struct Signal {
    remote: Arc<Remote>,
    key: usize,
}

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        let here = TASKS.try_with(|tasks| tasks.borrow().upgrade()).ok().flatten();
        match here.filter(|tasks| Arc::ptr_eq(&tasks.remote, &self.remote)) {
            Some(tasks) => tasks.wake(self.key),
            None => {
                self.remote.keys.push(self.key);
                self.remote.bell.ring();
            }
        }
    }
}

struct Slot {
    /// glommio's waker, while the task waits.
    waiting: Option<Waker>,
    /// Woken while it was being polled.
    again: bool,
    in_foreground: bool,
}

pub(super) struct Tasks {
    slots: RefCell<Slab<Slot>>,
    /// In the background, and in the foreground.
    ready: [Cell<usize>; 2],
    /// The reactor, while it stands aside for background tasks.
    reactor: RefCell<Option<Waker>>,
    remote: Arc<Remote>,
    repair_queue: TaskQueueHandle,
    cleaning_queue: TaskQueueHandle,
    stopped: Cell<bool>,
}

impl Tasks {
    /// Must be called inside the core's executor.
    pub fn new() -> Rc<Self> {
        let queue = |shares, name| {
            glommio::executor().create_task_queue(
                Shares::Static(shares),
                Latency::NotImportant,
                name,
            )
        };
        let tasks = Rc::new(Self {
            slots: RefCell::default(),
            ready: Default::default(),
            reactor: RefCell::default(),
            remote: Arc::default(),
            repair_queue: queue(REPAIR_SHARES, "repair"),
            cleaning_queue: queue(CLEANING_SHARES, "cleaning"),
            stopped: Cell::new(false),
        });
        TASKS.set(Rc::downgrade(&tasks));
        let relay = tasks.clone();
        tasks.spawn(Class::Foreground, Box::pin(async move { relay.relay_remote_wakes().await }));
        tasks
    }

    pub fn any_ready(&self) -> bool {
        self.ready.iter().any(|ready| ready.get() > 0)
    }

    pub fn any_in_foreground(&self) -> bool {
        self.count(true).get() > 0
    }

    fn count(&self, in_foreground: bool) -> &Cell<usize> {
        &self.ready[usize::from(in_foreground)]
    }

    /// Lets the ready tasks take a turn. If all are in the background, the caller leaves the
    /// foreground queue until one has run: waiting there, it would use up the foreground's share.
    pub async fn let_run(&self) {
        if self.any_in_foreground() || self.count(false).get() == 0 {
            return give_way().await;
        }
        let mut waited = false;
        poll_fn(|cx| {
            if std::mem::replace(&mut waited, true) {
                return Poll::Ready(());
            }
            self.reactor.replace(Some(cx.waker().clone()));
            Poll::Pending
        })
        .await;
    }

    /// Drops every task where it stands.
    pub async fn stop(&self) {
        self.stopped.set(true);
        while !self.slots.borrow().is_empty() {
            let keys: Vec<_> = self.slots.borrow().iter().map(|(key, _)| key).collect();
            keys.into_iter().for_each(|key| self.wake(key));
            give_way().await;
        }
    }

    pub fn spawn(self: &Rc<Self>, class: Class, mut future: LocalBoxFuture<'static, ()>) {
        let in_foreground = class == Class::Foreground;
        let key =
            self.slots.borrow_mut().insert(Slot { waiting: None, again: false, in_foreground });
        self.count(in_foreground).update(|ready| ready + 1);
        let waker = Waker::from(Arc::new(Signal { remote: self.remote.clone(), key }));
        let tasks = self.clone();
        let task = poll_fn(move |cx| {
            tasks.slots.borrow_mut()[key].again = false;
            let done = tasks.stopped.get()
                || future.poll_unpin(&mut Context::from_waker(&waker)).is_ready();
            if !in_foreground {
                tasks.reactor.take().into_iter().for_each(Waker::wake);
                // Ends this queue's turn, so that the shares are weighed after each step.
                let _ = give_way().now_or_never();
            }
            tasks.settle(key, done, cx)
        });
        let queue = match class {
            Class::Foreground => TaskQueueHandle::default(),
            Class::Repair => self.repair_queue,
            Class::Cleaning => self.cleaning_queue,
        };
        glommio::spawn_local_into(task, queue).expect("task queues are never removed").detach();
    }

    fn settle(&self, key: usize, done: bool, cx: &Context<'_>) -> Poll<()> {
        let mut slots = self.slots.borrow_mut();
        let in_foreground = slots[key].in_foreground;
        if done {
            slots.remove(key);
        } else if slots[key].again {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        } else {
            slots[key].waiting = Some(cx.waker().clone());
        }
        self.count(in_foreground).update(|ready| ready - 1);
        if done { Poll::Ready(()) } else { Poll::Pending }
    }

    /// A key that has been reused only causes a needless poll.
    fn wake(&self, key: usize) {
        let waiting = self.slots.borrow_mut().get_mut(key).and_then(|slot| {
            slot.again = true;
            Some((slot.waiting.take()?, slot.in_foreground))
        });
        if let Some((waker, in_foreground)) = waiting {
            self.count(in_foreground).update(|ready| ready + 1);
            waker.wake();
        }
    }

    async fn relay_remote_wakes(&self) {
        loop {
            self.remote.bell.wait().await;
            std::iter::from_fn(|| self.remote.keys.pop()).for_each(|key| self.wake(key));
        }
    }
}

/// Goes to the back of the queue, and lets glommio choose the queue that runs next.
pub(super) async fn give_way() {
    glommio::executor().yield_task_queue_now().await;
}
