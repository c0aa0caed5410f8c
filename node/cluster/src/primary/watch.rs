//! Holding a request until a record changes.

use std::cell::RefCell;
use std::pin::pin;
use std::rc::Rc;

use futures_util::future::select;
use rustc_hash::FxHashMap;
use scree_io::{now, timeout};
use scree_protocol::{Fault, Name, PoolId, Request, Response, Stamp, key};
use scree_store::Slot;
use tokio::sync::Notify;

use crate::member::{Member, tables};

/// By the hash of a locator.
#[derive(Default)]
pub(super) struct Watchers(RefCell<FxHashMap<u64, Rc<Notify>>>);

impl Watchers {
    pub fn wake(&self, hash: u64) {
        self.0.borrow().get(&hash).into_iter().for_each(|changed| changed.notify_waiters());
    }
}

struct Watcher<'a> {
    all: &'a Watchers,
    hash: u64,
    changed: Rc<Notify>,
}

impl Drop for Watcher<'_> {
    fn drop(&mut self) {
        if Rc::strong_count(&self.changed) == 2 {
            self.all.0.borrow_mut().remove(&self.hash);
        }
    }
}

impl Member {
    pub async fn watch(
        &self,
        locator: &[u8],
        name: &Name,
        seen: Option<Stamp>,
    ) -> Result<Response, Fault> {
        let (all, hash, key) =
            (&self.leadership.watchers, key::hash(locator), key::encode(locator, name));
        let changed = all.0.borrow_mut().entry(hash).or_default().clone();
        let (watcher, until) = (Watcher { all, hash, changed }, now() + Request::WATCH_MAX);
        loop {
            let term = self.term_for(PoolId::DEFAULT, hash)?;
            let stamp =
                self.store.get(tables::RECORDS, &key).filter(Slot::is_live).map(|it| it.stamp);
            if stamp != seen || until <= now() {
                return Ok(Response::Changed(stamp != seen));
            }
            let (change, end) = (pin!(watcher.changed.notified()), pin!(term.ending.notified()));
            let _ = timeout(until.saturating_duration_since(now()), select(change, end)).await;
        }
    }
}
