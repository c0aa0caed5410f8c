//! A transport for a program that may have to start without its cluster.

use std::cell::{Cell, OnceCell};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::LocalBoxFuture;
use scree_io::{sleep, timeout};
use scree_protocol::{DriveId, Fault, MapView, Request, Response, Transport};
use tokio::sync::Notify;

use super::Remote;
use crate::Denial;

const RETRY: Duration = Duration::from_millis(500);

/// Requests wait as for a cluster that is starting, until it is connected.
#[derive(Default)]
pub struct Deferred {
    remote: OnceCell<Remote>,
    denial: Cell<Option<Denial>>,
    wanted: Notify,
}

impl Deferred {
    pub fn set(&self, remote: Remote) {
        self.denial.take();
        self.remote.get_or_init(|| remote);
    }

    /// Tries again whenever a request is waiting.
    pub async fn connect(
        self: Rc<Self>,
        attempt: impl AsyncFn() -> Result<Remote, Option<Denial>>,
    ) {
        while self.remote.get().is_none() {
            self.wanted.notified().await;
            match attempt().await {
                Ok(remote) => self.set(remote),
                Err(denial) => {
                    self.denial.set(denial);
                    sleep(RETRY).await;
                }
            }
        }
    }
}

impl Transport for Deferred {
    fn map(&self) -> MapView {
        self.remote.get().map_or(MapView::Starting, Remote::map)
    }

    fn map_change(&self, limit: Duration) -> LocalBoxFuture<'_, ()> {
        match self.remote.get() {
            Some(remote) => remote.map_change(limit),
            None => {
                self.wanted.notify_one();
                Box::pin(async move { _ = timeout(limit, std::future::pending::<()>()).await })
            }
        }
    }

    fn refusal(&self) -> Option<Denial> {
        self.denial.get()
    }

    fn call(
        &self,
        drive: DriveId,
        request: Request,
    ) -> LocalBoxFuture<'_, Result<Response, Fault>> {
        match self.remote.get() {
            Some(remote) => remote.call(drive, request),
            None => Box::pin(async { Err(Fault::NotServing) }),
        }
    }
}
