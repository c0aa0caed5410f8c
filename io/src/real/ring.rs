//! The data path's io_uring, with operations as futures.
//!
//! An operation owns what the kernel may touch. If its future is dropped early, that moves into
//! the ring and is released by the completion.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use io_uring::{EnterFlags, IoUring, cqueue, opcode, squeue, types};
use slab::Slab;

use super::pool::Arena;

const SUBMISSIONS: u32 = 1024;
const COMPLETIONS: u32 = 8192;
/// How long the kernel's thread looks for submissions before it sleeps.
const THREAD_IDLE_MS: u32 = 2;

/// The `user_data` of operations whose completion nobody wants.
const IGNORED: u64 = u64::MAX;

/// Called with the result of a zero-copy send's notification, once the kernel is done with it.
pub(super) type Release = Box<dyn FnOnce(i32)>;

#[derive(Default)]
struct Slot {
    result: Option<i32>,
    waker: Option<Waker>,
    /// The future is finished or dropped.
    abandoned: bool,
    /// No further completion will come.
    complete: bool,
    kept: Option<Box<dyn Any>>,
    release: Option<Release>,
    unclaimed: Option<Box<dyn FnOnce(usize)>>,
}

impl Drop for Slot {
    fn drop(&mut self) {
        if let (Some(unclaimed), Some(result @ 0..)) = (self.unclaimed.take(), self.result) {
            unclaimed(result as usize);
        }
    }
}

pub(super) struct Ring {
    uring: RefCell<IoUring>,
    slots: RefCell<Slab<Slot>>,
    in_flight: Cell<usize>,
    registered: Option<Arc<Arena>>,
}

impl Ring {
    /// Only the calling thread may use the ring.
    pub fn open() -> io::Result<IoUring> {
        IoUring::builder()
            .setup_cqsize(COMPLETIONS)
            .setup_submit_all()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .build(SUBMISSIONS)
    }

    /// A kernel thread takes the submissions, and does what they need done.
    pub fn open_with_thread() -> io::Result<IoUring> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETIONS).setup_submit_all().setup_sqpoll(THREAD_IDLE_MS);
        builder.build(SUBMISSIONS)
    }

    /// For reads and writes only. They complete in [`Self::submit`], never by themselves.
    pub fn open_polled() -> io::Result<IoUring> {
        let mut builder = IoUring::builder();
        builder.setup_cqsize(COMPLETIONS).setup_submit_all().setup_single_issuer().setup_iopoll();
        builder.build(SUBMISSIONS)
    }

    /// Also returns why the arena could not be registered, if so; the ring works without.
    pub fn new(uring: IoUring, arena: &Arc<Arena>) -> (Self, io::Result<()>) {
        // SAFETY: the ring holds the arena for as long as it is registered.
        let outcome = unsafe { uring.submitter().register_buffers(&arena.iovecs()) };
        let ring = Self {
            uring: RefCell::new(uring),
            slots: RefCell::default(),
            in_flight: Cell::new(0),
            registered: outcome.is_ok().then(|| arena.clone()),
        };
        (ring, outcome)
    }

    pub fn fixed_index(&self, bytes: &[u8]) -> Option<u16> {
        self.registered.as_ref()?.region_of(bytes)
    }

    pub fn is_busy(&self) -> bool {
        self.in_flight.get() > 0
    }

    /// Queues an operation; the reactor submits a turn's worth in one system call.
    ///
    /// # Safety
    /// `owned` must keep alive, at a fixed address, all memory and descriptors that `entry` names.
    pub unsafe fn start<T: 'static>(self: &Rc<Self>, entry: squeue::Entry, owned: T) -> Op<T> {
        let key = self.slots.borrow_mut().insert(Slot::default());
        self.in_flight.update(|count| count + 1);
        // SAFETY: the `Op`, and after it the slot, holds `owned` until the completion.
        unsafe { self.push(&entry.user_data(key as u64)) };
        Op { ring: self.clone(), key, owned: Some(owned) }
    }

    unsafe fn push(&self, entry: &squeue::Entry) {
        // SAFETY: the caller vouches for what the entry names.
        while unsafe { self.uring.borrow_mut().submission().push(entry) }.is_err() {
            self.submit();
            self.reap();
        }
    }

    /// Submits what is queued, and has the kernel post the completions that it holds back.
    pub fn submit(&self) {
        let mut uring = self.uring.borrow_mut();
        if uring.params().is_setup_sqpoll() || uring.params().is_setup_iopoll() {
            return check_entry(uring.submit());
        }
        let queue = uring.submission();
        let (queued, held_back) = (queue.len() as u32, queue.taskrun() || queue.cq_overflow());
        drop(queue);
        if queued > 0 || held_back {
            let flags = EnterFlags::GETEVENTS.bits();
            // SAFETY: no argument is passed, and `start` has vouched for the entries.
            check_entry(unsafe {
                uring.submitter().enter::<libc::sigset_t>(queued, 0, flags, None)
            });
        }
    }

    pub fn submit_and_wait(&self, limit: Option<Duration>) {
        let uring = self.uring.borrow();
        check_entry(match limit.map(types::Timespec::from) {
            Some(limit) => {
                uring.submitter().submit_with_args(1, &types::SubmitArgs::new().timespec(&limit))
            }
            None => uring.submit_and_wait(1),
        });
    }

    /// Hands out the completions.
    pub fn reap(&self) {
        loop {
            let next = self.uring.borrow_mut().completion().next();
            let Some(entry) = next else { return };
            self.complete(&entry);
        }
    }

    fn complete(&self, entry: &cqueue::Entry) {
        if entry.user_data() == IGNORED {
            return;
        }
        let key = entry.user_data() as usize;
        let mut slots = self.slots.borrow_mut();
        let slot = &mut slots[key];
        slot.result.get_or_insert(entry.result());
        slot.complete = !cqueue::more(entry.flags());
        self.in_flight.update(|count| count - usize::from(slot.complete));
        let waker = slot.waker.take();
        let release = slot.release.take_if(|_| slot.complete);
        let finished = (slot.complete && slot.abandoned).then(|| slots.remove(key));
        drop(slots);
        drop(finished);
        if let Some(release) = release.filter(|_| cqueue::notif(entry.flags())) {
            release(entry.result());
        }
        if let Some(waker) = waker {
            waker.wake();
        }
    }
}

fn check_entry(outcome: io::Result<usize>) {
    if let Err(error) = outcome {
        let passing = [libc::ETIME, libc::EINTR, libc::EAGAIN, libc::EBUSY, libc::ENOMEM];
        let passes = error.raw_os_error().is_some_and(|code| passing.contains(&code));
        assert!(passes, "io_uring_enter failed: {error}");
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // Closing a ring ends its operations only later, so what they use must never be freed.
        self.submit();
        self.reap();
        std::mem::forget(self.slots.take());
    }
}

pub(super) struct Op<T: 'static> {
    ring: Rc<Ring>,
    key: usize,
    owned: Option<T>,
}

impl<T> Op<T> {
    /// For an operation that uses memory beyond its result: `release` must own that memory.
    pub fn on_release(self, release: Release) -> Self {
        self.ring.slots.borrow_mut()[self.key].release = Some(release);
        self
    }

    /// For an operation whose result must be disposed of even if nobody waits for it.
    pub fn on_unclaimed(self, dispose: Box<dyn FnOnce(usize)>) -> Self {
        self.ring.slots.borrow_mut()[self.key].unclaimed = Some(dispose);
        self
    }
}

impl<T: Unpin> Future for Op<T> {
    type Output = (T, io::Result<usize>);

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let mut slots = self.ring.slots.borrow_mut();
        let slot = &mut slots[self.key];
        let Some(result) = slot.result else {
            match &mut slot.waker {
                Some(waker) => waker.clone_from(cx.waker()),
                empty => *empty = Some(cx.waker().clone()),
            }
            return Poll::Pending;
        };
        slot.unclaimed = None;
        drop(slots);
        let result = usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
        Poll::Ready((self.owned.take().expect("polled after completion"), result))
    }
}

impl<T> Drop for Op<T> {
    fn drop(&mut self) {
        let mut slots = self.ring.slots.borrow_mut();
        let slot = &mut slots[self.key];
        if slot.complete {
            slots.remove(self.key);
            return;
        }
        slot.abandoned = true;
        slot.waker = None;
        slot.kept = self.owned.take().map(|owned| Box::new(owned) as Box<dyn Any>);
        let running = slot.result.is_none();
        drop(slots);
        if running && !self.ring.uring.borrow().params().is_setup_iopoll() {
            // Entries run in order, so this cannot hit a later operation that reuses the key.
            let cancel = opcode::AsyncCancel::new(self.key as u64).build().user_data(IGNORED);
            // SAFETY: a cancellation names no memory.
            unsafe { self.ring.push(&cancel) };
        }
    }
}
