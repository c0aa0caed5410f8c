//! One real core: what its tasks see, and the loop that drives its ring, timers and bells.

use std::cell::RefCell;
use std::fs::File;
use std::future::poll_fn;
use std::io::{self, Read};
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, FromRawFd};
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::Poll;
use std::time::{Instant, SystemTime};

use futures_util::future::{LocalBoxFuture, join};
use glommio::io::{PollState, PollableFd};
use glommio::{Latency, Shares, TaskQueueHandle};
use io_uring::{opcode, types};

use super::pool::Pool;
use super::ring::Ring;
use super::socket;
use crate::backend::Backend;
use crate::bell::{Alarm, Watches};
use crate::time::Timers;
use crate::{Buf, Class, Listener, Pending, Stream, yield_now};

/// Against the foreground's 1,000.
const REPAIR_SHARES: usize = 150;

thread_local! {
    static RING: RefCell<std::rc::Weak<Ring>> = RefCell::default();
}

pub(super) fn current_ring() -> Rc<Ring> {
    RING.with_borrow(std::rc::Weak::upgrade).expect("real drives are opened on a real core")
}

pub(super) struct Core {
    ring: Rc<Ring>,
    pool: Pool,
    timers: Timers,
    watches: Watches,
    alarm: Arc<Alarm>,
    repair_queue: TaskQueueHandle,
    entropy: RefCell<Vec<u64>>,
}

impl Core {
    /// Must be called inside the core's executor.
    pub fn new(ring: Ring, pool: Pool) -> io::Result<Self> {
        // SAFETY: the call takes no pointers.
        let eventfd = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK) };
        if eventfd < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new and has no other owner.
        let eventfd = unsafe { File::from_raw_fd(eventfd) };
        let alarm = Arc::new(Alarm { sleeping: AtomicBool::new(false), eventfd });
        let ring = Rc::new(ring);
        RING.set(Rc::downgrade(&ring));
        let shares = Shares::Static(REPAIR_SHARES);
        Ok(Self {
            ring,
            pool,
            timers: Timers::default(),
            watches: Watches { list: RefCell::default(), alarm: Some(alarm.clone()) },
            alarm,
            repair_queue: glommio::executor().create_task_queue(
                shares,
                Latency::NotImportant,
                "repair",
            ),
            entropy: RefCell::default(),
        })
    }

    /// Runs for as long as the core does.
    pub async fn react(self: Rc<Self>) {
        join(self.turn_forever(), self.hear_alarms()).await;
    }

    async fn turn_forever(&self) {
        let completions = PollableFd::new(self.ring.fd()).expect("inside an executor");
        let mut interest = PollState::new();
        loop {
            if self.ring.turn() | self.timers.fire(Instant::now()) | self.watches.fire() {
                yield_now().await;
                continue;
            }
            self.alarm.sleeping.store(true, SeqCst);
            if !self.watches.fire() {
                self.park(&completions, &mut interest).await;
            }
            self.alarm.sleeping.store(false, SeqCst);
        }
    }

    /// Waits for a completion, the next timer, or a task that has something to submit.
    async fn park(&self, completions: &PollableFd<i32>, interest: &mut PollState) {
        let wait = self.timers.next_due().map(|due| due.saturating_duration_since(Instant::now()));
        let mut timer = pin!(wait.map(glommio::timer::Timer::new));
        let mut waited = false;
        poll_fn(|cx| {
            if std::mem::replace(&mut waited, true)
                || completions.poll_readable(cx, interest).is_ready()
                || timer.as_mut().as_pin_mut().is_some_and(|timer| timer.poll(cx).is_ready())
            {
                return Poll::Ready(());
            }
            self.ring.parked.replace(Some(cx.waker().clone()));
            Poll::Pending
        })
        .await;
        self.ring.parked.take();
    }

    /// Turns writes to the eventfd into completions, which end a park.
    async fn hear_alarms(&self) {
        loop {
            let fd = types::Fd(self.alarm.eventfd.as_raw_fd());
            let entry = opcode::PollAdd::new(fd, libc::POLLIN as u32).build();
            // SAFETY: the alarm owns the descriptor, and no memory is named.
            let _ = unsafe { self.ring.start(entry, self.alarm.clone()) }.await;
            // Only resets the counter; finding it at zero is as good.
            let _ = (&self.alarm.eventfd).read(&mut [0; 8]);
        }
    }
}

impl Backend for Core {
    fn spawn(&self, class: Class, future: LocalBoxFuture<'static, ()>) {
        let queue = match class {
            Class::Foreground => TaskQueueHandle::default(),
            Class::Repair => self.repair_queue,
        };
        glommio::spawn_local_into(future, queue).expect("task queues are never removed").detach();
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::now()
    }

    fn random(&self) -> u64 {
        let mut entropy = self.entropy.borrow_mut();
        if entropy.is_empty() {
            let mut fresh = [0; 1024];
            getrandom::fill(&mut fresh).expect("the kernel provides randomness");
            entropy.extend(fresh.as_chunks().0.iter().copied().map(u64::from_ne_bytes));
        }
        entropy.pop().expect("just filled")
    }

    fn timers(&self) -> &Timers {
        &self.timers
    }

    fn watches(&self) -> &Watches {
        &self.watches
    }

    fn rearm(&self) {
        self.ring.unpark();
    }

    fn pooled(&self, len: usize) -> Option<Buf> {
        self.pool.take(len)
    }

    fn bind(self: Rc<Self>, address: SocketAddr) -> io::Result<Listener> {
        socket::bind(self.ring.clone(), address)
    }

    fn connect(self: Rc<Self>, address: SocketAddr) -> Pending<Stream> {
        Box::pin(socket::connect(self.ring.clone(), address))
    }
}
