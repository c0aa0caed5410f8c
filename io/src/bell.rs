//! Waking a task from another thread.
//!
//! A busy core looks at its bells once per turn, so ringing one is a store to memory. Only a
//! core that has gone to sleep costs the ringer a system call.

use std::cell::RefCell;
use std::fs::File;
use std::future::poll_fn;
use std::io::Write;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, Weak};
use std::task::{Poll, Waker};

use crate::backend::{Backend, current};

/// How to rouse one sleeping core.
pub(crate) struct Alarm {
    pub sleeping: AtomicBool,
    pub eventfd: File,
}

/// Rung by any thread, heard by one task on one core.
#[derive(Default)]
pub(crate) struct Bell {
    rung: AtomicBool,
    alarm: OnceLock<Arc<Alarm>>,
}

impl Bell {
    pub fn ring(&self) {
        // The core sets `sleeping` and then reads `rung`, so one side always sees the other.
        self.rung.store(true, SeqCst);
        if let Some(alarm) = self.alarm.get()
            && alarm.sleeping.load(SeqCst)
            && alarm.sleeping.swap(false, SeqCst)
        {
            // One write per sleep cannot fill the counter, so this neither blocks nor fails.
            let _ = (&alarm.eventfd).write(&1u64.to_ne_bytes());
        }
    }

    pub async fn wait(self: &Arc<Self>) {
        let watch = Watch { backend: current(), bell: self };
        if let Some(alarm) = &watch.backend.watches().alarm {
            self.alarm.get_or_init(|| alarm.clone());
            std::sync::atomic::fence(SeqCst);
        }
        poll_fn(|cx| {
            if self.rung.swap(false, SeqCst) {
                return Poll::Ready(());
            }
            watch.remove();
            watch.backend.watches().list.borrow_mut().push((self.clone(), cx.waker().clone()));

            Poll::Pending
        })
        .await;
    }
}

struct Watch<'a> {
    backend: Rc<dyn Backend>,
    bell: &'a Arc<Bell>,
}

impl Watch<'_> {
    fn remove(&self) {
        let mut list = self.backend.watches().list.borrow_mut();
        list.retain(|(bell, _)| !Arc::ptr_eq(bell, self.bell));
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.remove();
    }
}

/// The bells that one core's tasks wait for.
#[derive(Default)]
pub(crate) struct Watches {
    pub list: RefCell<Vec<(Arc<Bell>, Waker)>>,
    pub alarm: Option<Arc<Alarm>>,
}

impl Watches {
    /// Wakes the tasks whose bells have rung, and says whether there were any.
    pub fn fire(&self) -> bool {
        let mut fired = false;
        loop {
            let mut list = self.list.borrow_mut();
            let Some(at) = list.iter().position(|(bell, _)| bell.rung.load(SeqCst)) else {
                return fired;
            };
            let (_, waker) = list.swap_remove(at);
            drop(list);
            waker.wake();
            fired = true;
        }
    }
}

/// A one-way signal that any thread may raise and any core may wait for.
#[derive(Clone, Default)]
pub struct Flag(Arc<FlagState>);

#[derive(Default)]
struct FlagState {
    raised: AtomicBool,
    waiters: Mutex<Vec<Weak<Bell>>>,
}

impl Flag {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn raise(&self) {
        self.0.raised.store(true, SeqCst);
        let waiters = self.0.waiters.lock().unwrap_or_else(PoisonError::into_inner);
        waiters.iter().filter_map(Weak::upgrade).for_each(|bell| bell.ring());
    }

    pub fn is_raised(&self) -> bool {
        self.0.raised.load(SeqCst)
    }

    pub async fn raised(&self) {
        let bell = Arc::new(Bell::default());
        {
            let mut waiters = self.0.waiters.lock().unwrap_or_else(PoisonError::into_inner);
            waiters.retain(|waiter| waiter.strong_count() > 0);
            waiters.push(Arc::downgrade(&bell));
        }
        if !self.is_raised() {
            bell.wait().await;
        }
    }
}
