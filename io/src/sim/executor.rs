//! Runs ready tasks in a random order, and moves the clock when none is ready.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Wake, Waker};
use std::time::{Duration, Instant, SystemTime};

use futures_util::future::LocalBoxFuture;

use super::socket::Network;
use crate::backend::{self, Backend};
use crate::bell::Watches;
use crate::timers::Timers;
use crate::{Class, Listener, Pending, Stream};

/// The simulated time of day at the start: 2030-01-01.
const WALL_CLOCK_START: Duration = Duration::from_secs(1_893_456_000);

/// Each poll takes this long, so that a task which keeps yielding cannot stop the clock.
const POLL_COST: Duration = Duration::from_micros(1);

type ReadyList = Arc<Mutex<Vec<u64>>>;

struct Readiness {
    task: u64,
    queued: AtomicBool,
    ready: ReadyList,
}

impl Wake for Readiness {
    fn wake(self: Arc<Self>) {
        if !self.queued.swap(true, Relaxed) {
            self.ready.lock().expect("one thread").push(self.task);
        }
    }
}

struct Entry {
    future: LocalBoxFuture<'static, ()>,
    readiness: Arc<Readiness>,
    process: u64,
}

#[derive(Default)]
struct ProcessState {
    /// Without one it is on loopback, which has no faults.
    host: Option<IpAddr>,
    /// While it is paused: the tasks that have become ready.
    held: Option<Vec<u64>>,
    wall_clock_offset_ms: i64,
}

pub(super) struct World {
    processes: RefCell<BTreeMap<u64, ProcessState>>,
    tasks: RefCell<BTreeMap<u64, Entry>>,
    ready: ReadyList,
    last_id: Cell<u64>,
    running_process: Cell<u64>,
    rng: RefCell<fastrand::Rng>,
    start: Instant,
    now: Cell<Instant>,
    timers: Timers,
    watches: Watches,
    pub(super) network: Rc<Network>,
}

thread_local! {
    static WORLD: RefCell<std::rc::Weak<World>> = RefCell::default();
}

pub(super) fn world() -> Rc<World> {
    WORLD.with_borrow(std::rc::Weak::upgrade).expect("inside a simulation")
}

/// Runs `main` in a new simulation. Panics if it waits for something that cannot happen.
pub fn run<T: 'static>(seed: u64, main: impl Future<Output = T> + 'static) -> T {
    let start = Instant::now();
    let world = Rc::new(World {
        tasks: RefCell::default(),
        ready: Arc::default(),
        last_id: Cell::new(0),
        running_process: Cell::new(0),
        rng: RefCell::new(fastrand::Rng::with_seed(seed)),
        start,
        now: Cell::new(start),
        timers: Timers::default(),
        watches: Watches::default(),
        network: Rc::default(),
        processes: RefCell::default(),
    });
    WORLD.set(Rc::downgrade(&world));
    let _entered = backend::enter(world.clone());
    let result = Rc::new(Cell::new(None));
    let slot = result.clone();
    world.add(0, Box::pin(async move { slot.set(Some(main.await)) }));
    loop {
        world.step();
        if let Some(result) = result.take() {
            world.drop_tasks(|_| true);
            return result;
        }
    }
}

impl World {
    fn next_id(&self) -> u64 {
        self.last_id.set(self.last_id.get() + 1);
        self.last_id.get()
    }

    fn add(&self, process: u64, future: LocalBoxFuture<'static, ()>) {
        let task = self.next_id();
        let readiness =
            Arc::new(Readiness { task, queued: false.into(), ready: self.ready.clone() });
        readiness.clone().wake();
        self.tasks.borrow_mut().insert(task, Entry { future, readiness, process });
    }

    pub(super) fn running_host(&self) -> IpAddr {
        let processes = self.processes.borrow();
        let host = processes.get(&self.running_process.get()).and_then(|process| process.host);
        host.unwrap_or(Ipv4Addr::LOCALHOST.into())
    }

    fn step(&self) {
        self.watches.fire();
        self.timers.fire(self.now.get());
        let mut ready = self.ready.lock().expect("one thread");
        if ready.is_empty() {
            drop(ready);
            self.now.set(self.timers.next_due().expect("deadlock: every task waits for ever"));
            return;
        }
        let pick = self.rng.borrow_mut().usize(..ready.len());
        let task = ready.swap_remove(pick);
        drop(ready);
        let Some(mut entry) = self.tasks.borrow_mut().remove(&task) else { return };
        if let Some(ProcessState { held: Some(held), .. }) =
            self.processes.borrow_mut().get_mut(&entry.process)
        {
            held.push(task);
            self.tasks.borrow_mut().insert(task, entry);
            return;
        }
        self.now.set(self.now.get() + POLL_COST);
        self.running_process.set(entry.process);
        entry.readiness.queued.store(false, Relaxed);
        let waker = Waker::from(entry.readiness.clone());
        if entry.future.as_mut().poll(&mut Context::from_waker(&waker)).is_pending() {
            self.tasks.borrow_mut().insert(task, entry);
        }
    }

    /// Repeats, because dropping a task may spawn another.
    fn drop_tasks(&self, doomed: impl Fn(u64) -> bool) {
        loop {
            let mut tasks = self.tasks.borrow_mut();
            let dropped: Vec<_> = tasks.extract_if(.., |_, entry| doomed(entry.process)).collect();
            drop(tasks);
            if dropped.is_empty() {
                return;
            }
        }
    }
}

/// A set of tasks that die together. A task belongs to the process of the task that spawned it.
pub struct Process(u64);

impl Process {
    pub fn start(main: impl Future<Output = ()> + 'static) -> Self {
        let process = Self(world().next_id());
        process.spawn(main);
        process
    }

    /// Its connections start from `host`, and are subject to that host's links.
    pub fn start_on(host: IpAddr, main: impl Future<Output = ()> + 'static) -> Self {
        let process = Self::start(main);
        process.change(|state| state.host = Some(host));
        process
    }

    fn change<T>(&self, change: impl FnOnce(&mut ProcessState) -> T) -> T {
        change(world().processes.borrow_mut().entry(self.0).or_default())
    }

    /// As SIGSTOP would: its clocks run on, and its connections stay open.
    pub fn pause(&self) {
        self.change(|state| state.held = state.held.take().or(Some(Vec::new())));
    }

    pub fn resume(&self) {
        let held = self.change(|state| state.held.take());
        world().ready.lock().expect("one thread").extend(held.into_iter().flatten());
    }

    pub fn shift_wall_clock(&self, by_ms: i64) {
        self.change(|state| state.wall_clock_offset_ms += by_ms);
    }

    pub fn spawn(&self, future: impl Future<Output = ()> + 'static) {
        world().add(self.0, Box::pin(future));
    }

    /// Stops its tasks wherever they are, as `kill -9` would. Call it from outside the process.
    pub fn kill(self) {
        let world = world();
        let killer = world.running_process.replace(self.0);
        assert_ne!(killer, self.0, "a process cannot kill itself");
        world.drop_tasks(|process| process == self.0);
        world.running_process.set(killer);
    }
}

impl Backend for World {
    fn spawn(&self, _: Class, future: LocalBoxFuture<'static, ()>) {
        self.add(self.running_process.get(), future);
    }

    fn now(&self) -> Instant {
        self.now.get()
    }

    fn wall_clock(&self) -> SystemTime {
        let processes = self.processes.borrow();
        let offset =
            processes.get(&self.running_process.get()).map_or(0, |it| it.wall_clock_offset_ms);
        let start = (WALL_CLOCK_START.as_millis() as u64).saturating_add_signed(offset);
        SystemTime::UNIX_EPOCH + Duration::from_millis(start) + (self.now.get() - self.start)
    }

    fn random(&self) -> u64 {
        self.rng.borrow_mut().u64(..)
    }

    fn timers(&self) -> &Timers {
        &self.timers
    }

    fn watches(&self) -> &Watches {
        &self.watches
    }

    fn bind(self: Rc<Self>, address: SocketAddr) -> io::Result<Listener> {
        self.network.bind(address)
    }

    fn connect(self: Rc<Self>, address: SocketAddr) -> Pending<Stream> {
        Box::pin(self.network.clone().connect(self.running_host(), address))
    }
}
