//! Clocks and timers.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant, SystemTime};

use crate::backend::{Backend, current};

/// The monotonic clock.
pub fn now() -> Instant {
    current().now()
}

/// The time of day. It may jump, so nothing that safety depends on reads it.
pub fn wall_clock() -> SystemTime {
    current().wall_clock()
}

/// Waits for `duration`, counted from this call.
pub fn sleep(duration: Duration) -> impl Future<Output = ()> + Unpin {
    const LONGEST: Duration = Duration::from_secs(100 * 365 * 86_400);
    let backend = current();
    let due = backend.now() + duration.min(LONGEST);
    Sleep { backend, due, id: None }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("timed out")]
pub struct TimedOut;

/// Gives up on `future`, and drops it, once it has been waiting for `limit`.
pub async fn timeout<T>(limit: Duration, future: impl Future<Output = T>) -> Result<T, TimedOut> {
    let mut future = pin!(future);
    let mut timer = None;
    poll_fn(|cx| match future.as_mut().poll(cx) {
        Poll::Ready(value) => Poll::Ready(Ok(value)),
        Poll::Pending => {
            let timer = timer.get_or_insert_with(|| sleep(limit));
            Pin::new(timer).poll(cx).map(|()| Err(TimedOut))
        }
    })
    .await
}

struct Sleep {
    backend: Rc<dyn Backend>,
    due: Instant,
    id: Option<u64>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let timers = self.backend.timers();
        let Some(id) = self.id else {
            let id = timers.last_id.get() + 1;
            timers.last_id.set(id);
            timers.waiting.borrow_mut().insert((self.due, id), cx.waker().clone());

            self.id = Some(id);
            return Poll::Pending;
        };
        match timers.waiting.borrow_mut().get_mut(&(self.due, id)) {
            Some(waker) => {
                waker.clone_from(cx.waker());
                Poll::Pending
            }
            None => Poll::Ready(()),
        }
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(id) = self.id {
            let waker = self.backend.timers().waiting.borrow_mut().remove(&(self.due, id));
            drop(waker);
        }
    }
}

#[derive(Default)]
pub(crate) struct Timers {
    waiting: RefCell<BTreeMap<(Instant, u64), Waker>>,
    last_id: Cell<u64>,
}

impl Timers {
    pub fn next_due(&self) -> Option<Instant> {
        self.waiting.borrow().first_key_value().map(|((due, _), _)| *due)
    }

    /// Wakes the timers that are due.
    pub fn fire(&self, now: Instant) {
        while self.next_due().is_some_and(|due| due <= now) {
            let first = self.waiting.borrow_mut().pop_first();
            first.expect("a timer is due").1.wake();
        }
    }
}
