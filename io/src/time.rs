//! Clocks and timers.

use std::future::poll_fn;
use std::ops::Range;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll};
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
    let began = backend.now();
    Sleep { backend, span: began..began + duration.min(LONGEST), key: None }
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
    span: Range<Instant>,
    key: Option<usize>,
}

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let timers = self.backend.timers();
        match self.key {
            Some(key) => timers.poll(key, cx.waker()),
            None => {
                self.key = Some(timers.add(&self.span, cx.waker().clone()));
                Poll::Pending
            }
        }
    }
}

impl Drop for Sleep {
    fn drop(&mut self) {
        if let Some(key) = self.key {
            self.backend.timers().remove(key);
        }
    }
}
