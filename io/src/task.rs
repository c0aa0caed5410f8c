//! Tasks on the calling core.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures_util::FutureExt;
use futures_util::future::RemoteHandle;

use crate::backend::current;

/// Which share of a core a task competes for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Foreground,
    Repair,
    Cleaning,
}

/// Runs a future to its end in the foreground, whatever becomes of the caller.
pub fn spawn(future: impl Future<Output = ()> + 'static) {
    current().spawn(Class::Foreground, Box::pin(future));
}

/// A running future. Awaiting it gives the result; dropping it cancels the future.
#[must_use = "dropping a task cancels it"]
pub struct Task<T>(RemoteHandle<T>);

impl<T: 'static> Task<T> {
    pub fn spawn(future: impl Future<Output = T> + 'static) -> Self {
        Self::spawn_in(Class::Foreground, future)
    }

    pub fn spawn_in(class: Class, future: impl Future<Output = T> + 'static) -> Self {
        let (remote, handle) = future.remote_handle();
        current().spawn(class, Box::pin(remote));
        Self(handle)
    }
}

impl<T: 'static> Future for Task<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        self.0.poll_unpin(cx)
    }
}

/// Lets the core's other ready tasks, and its I/O, take a turn.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Waits until the foreground has nothing else to do, which on a busy core may be never.
pub async fn lull() {
    current().lull().await;
}
