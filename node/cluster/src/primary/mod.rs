//! What a member does for the groups it leads.
//!
//! A primary serves a group for one [`Term`] at a time. Whatever goes wrong ends the term; the
//! next begins with a new epoch, once the members have been made equal.

mod catch_up;
mod commit;
mod compare;
pub(crate) mod decide;
mod form;
mod lead;
mod read;

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use rustc_hash::FxHashMap;
use scree_protocol::{DriveId, Epoch, Fault, GroupId, MapView, PoolId, Stamp};
use scree_store::Urgency;
use tokio::sync::{Mutex, MutexGuard, Notify, RwLock, Semaphore};

pub(crate) use self::lead::lead_groups;
use crate::call::Span;
use crate::member::Member;

const LOCKS: usize = 1024;
const CATCH_UPS_MAX: usize = 2;

pub(crate) struct Leadership {
    terms: RefCell<FxHashMap<GroupId, Rc<Term>>>,
    /// A locator has one batch in flight at a time. Locators share locks by hash.
    locks: Vec<Mutex<()>>,
    /// What each peer last said it has room for.
    peer_room: RefCell<FxHashMap<DriveId, Urgency>>,
    /// Turns at catching a member up, apart for groups that take no writes meanwhile.
    routine_catch_ups: Semaphore,
    urgent_catch_ups: Semaphore,
}

impl Default for Leadership {
    fn default() -> Self {
        Self {
            terms: RefCell::default(),
            locks: (0..LOCKS).map(|_| Mutex::new(())).collect(),
            peer_room: RefCell::default(),
            routine_catch_ups: Semaphore::new(CATCH_UPS_MAX),
            urgent_catch_ups: Semaphore::new(CATCH_UPS_MAX),
        }
    }
}

impl Leadership {
    async fn lock(&self, hash: u64) -> MutexGuard<'_, ()> {
        self.locks[hash as usize % LOCKS].lock().await
    }
}

/// One epoch of one group, at its primary.
struct Term {
    span: Span,
    epoch: Epoch,
    primary: DriveId,
    backups: Vec<DriveId>,
    /// One more failure would not lose what is acknowledged now.
    writable: bool,
    /// A drive that is catching up. It gets new batches, but they do not depend on it.
    learner: Cell<Option<DriveId>>,
    last_sequence: Cell<u64>,
    /// Held shared by each batch in flight.
    batches: RwLock<()>,
    ended: Cell<bool>,
    ending: Notify,
}

impl Term {
    fn members(&self) -> Vec<DriveId> {
        [&[self.primary][..], &self.backups].concat()
    }

    fn next_stamp(&self) -> Stamp {
        self.last_sequence.update(|last| last + 1);
        Stamp { epoch: self.epoch, sequence: self.last_sequence.get() }
    }

    fn check(&self) -> Result<(), Fault> {
        if self.ended.get() { Err(Fault::NotServing) } else { Ok(()) }
    }

    fn end(&self) {
        self.ended.set(true);
        self.ending.notify_waiters();
    }

    /// Waits for the batches that are in flight now.
    async fn drain(&self) {
        drop(self.batches.write().await);
    }
}

impl Member {
    fn term(&self, group: GroupId) -> Result<Rc<Term>, Fault> {
        let term = self.leadership.terms.borrow().get(&group).cloned();
        term.filter(|term| !term.ended.get() && !self.store.is_retired()).ok_or(Fault::NotServing)
    }

    fn term_for(&self, pool: PoolId, hash: u64) -> Result<Rc<Term>, Fault> {
        let MapView::Known(map) = self.router.map_view() else { return Err(Fault::NotServing) };
        self.term(map.group_of(pool, hash).ok_or(Fault::NotServing)?)
    }
}
