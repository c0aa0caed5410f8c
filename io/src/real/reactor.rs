//! One real core: what its tasks see, and the loop that drives its ring, timers and bells.

use std::cell::{Cell, RefCell};
use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, FromRawFd};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant, SystemTime};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use io_uring::{opcode, types};
use tokio::sync::Notify;

use super::pool::Pool;
use super::ring::Ring;
use super::socket;
use super::spares::Spares;
use super::tasks::{Tasks, give_way};
use crate::backend::Backend;
use crate::bell::{Alarm, Watches};
use crate::timers::Timers;
use crate::{Buf, Class, Listener, Pending, Stream};

/// While requests keep the core busy, operations gather for this long and share one system call.
const GATHER: Duration = Duration::from_micros(300);
/// While only upkeep does, which must not delay them much.
const GATHER_IN_BACKGROUND: Duration = Duration::from_micros(50);

thread_local! {
    static RINGS: RefCell<[Weak<Ring>; 2]> = RefCell::default();
}

/// This core's ring, and its ring for polled drives if it has one.
pub(super) fn current_rings() -> (Rc<Ring>, Option<Rc<Ring>>) {
    let [main, polled] = RINGS.with_borrow(|rings| rings.each_ref().map(Weak::upgrade));
    (main.expect("real drives are opened on a real core"), polled)
}

pub(super) struct Core {
    ring: Rc<Ring>,
    polled: Option<Rc<Ring>>,
    pool: Pool,
    spares: Rc<Spares>,
    lull: Notify,
    awaiting_lull: Cell<bool>,
    timers: Timers,
    watches: Watches,
    alarm: Arc<Alarm>,
    tasks: Rc<Tasks>,
    entropy: RefCell<Vec<u64>>,
}

impl Core {
    /// Must be called inside the core's executor.
    pub fn new(ring: Ring, polled: Option<Ring>, pool: Pool) -> io::Result<Self> {
        // SAFETY: the call takes no pointers.
        let eventfd = unsafe { libc::eventfd(0, libc::EFD_CLOEXEC) };
        if eventfd < 0 {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: the descriptor is new and has no other owner.
        let eventfd = unsafe { File::from_raw_fd(eventfd) };
        let alarm = Arc::new(Alarm { sleeping: AtomicBool::new(false), eventfd });
        let (ring, polled) = (Rc::new(ring), polled.map(Rc::new));
        RINGS.set([Rc::downgrade(&ring), polled.as_ref().map(Rc::downgrade).unwrap_or_default()]);
        let tasks = Tasks::new();
        tasks.spawn(Class::Foreground, Box::pin(hear_alarms(ring.clone(), alarm.clone())));
        let watches = Watches { list: RefCell::default(), alarm: Some(alarm.clone()) };
        Ok(Self {
            ring,
            polled,
            pool,
            spares: Rc::default(),
            lull: Notify::new(),
            awaiting_lull: Cell::new(false),
            timers: Timers::default(),
            watches,
            alarm,
            tasks,
            entropy: RefCell::default(),
        })
    }

    /// Drives the core until `main` has ended, and then drops the other tasks.
    pub async fn run(&self, main: impl Future<Output = ()> + 'static) {
        let spares = self.spares.clone();
        self.spawn(Class::Foreground, Box::pin(async move { spares.keep_tidy().await }));
        let ended = Rc::new(Cell::new(false));
        let flag = ended.clone();
        self.spawn(Class::Foreground, Box::pin(main.map(move |()| flag.set(true))));
        let mut entered = Instant::now();
        while !ended.get() {
            let mut now = Instant::now();
            self.look_for_lull();
            let gather = if self.tasks.any_in_foreground() { GATHER } else { GATHER_IN_BACKGROUND };
            let is_idle = !self.tasks.any_ready();
            // Nothing would wake a core that slept on a polled drive.
            let polled = self.polled.as_ref().filter(|ring| ring.is_busy());
            if is_idle && polled.is_none() {
                self.sleep(now);
                // Books the sleep now, or the tasks it wakes in other queues would be owed it.
                give_way().await;
                now = Instant::now();
                entered = now;
            } else if is_idle || now - entered >= gather {
                self.ring.submit();
                if let Some(polled) = polled {
                    polled.submit();
                    polled.reap();
                }
                entered = now;
            }
            self.ring.reap();
            self.timers.fire(now);
            self.watches.fire();
            self.tasks.let_run().await;
        }
        self.tasks.stop().await;
    }

    /// It is one only if the kernel and the other cores have nothing for the foreground either.
    fn look_for_lull(&self) {
        if !self.awaiting_lull.get() || self.tasks.any_in_foreground() {
            return;
        }
        self.ring.submit();
        self.ring.reap();
        self.watches.fire();
        if !self.tasks.any_in_foreground() {
            self.awaiting_lull.set(false);
            self.lull.notify_waiters();
        }
    }

    /// Submits, and waits for a completion, the next timer or a bell.
    fn sleep(&self, now: Instant) {
        self.alarm.sleeping.store(true, SeqCst);
        if !self.watches.fire() {
            self.ring.submit_and_wait(
                self.timers.next_due().map(|due| due.saturating_duration_since(now)),
            );
        }
        self.alarm.sleeping.store(false, SeqCst);
    }
}

/// Turns writes to the eventfd into completions, which end a sleep.
async fn hear_alarms(ring: Rc<Ring>, alarm: Arc<Alarm>) {
    let mut owned = (Box::new([0u8; 8]), alarm);
    loop {
        let entry =
            opcode::Read::new(types::Fd(owned.1.eventfd.as_raw_fd()), owned.0.as_mut_ptr(), 8);
        // SAFETY: the operation owns the boxed counter and, through the alarm, the descriptor.
        owned = unsafe { ring.start(entry.build(), owned) }.await.0;
    }
}

impl Backend for Core {
    fn spawn(&self, class: Class, future: LocalBoxFuture<'static, ()>) {
        self.tasks.spawn(class, future);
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

    fn lull(&self) -> LocalBoxFuture<'_, ()> {
        self.awaiting_lull.set(true);
        Box::pin(self.lull.notified())
    }

    fn pooled(&self, len: usize) -> Option<Buf> {
        self.pool.take(len).or_else(|| self.spares.take(len))
    }

    fn bind(self: Rc<Self>, address: SocketAddr) -> io::Result<Listener> {
        socket::bind(self.ring.clone(), address)
    }

    fn connect(self: Rc<Self>, address: SocketAddr) -> Pending<Stream> {
        Box::pin(socket::connect(self.ring.clone(), address))
    }
}
