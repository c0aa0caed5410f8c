//! What a member does for the groups it leads.
//!
//! A primary serves a group for one [`Term`] at a time. Whatever goes wrong ends the term; the
//! next begins with a new epoch, once the members have been made equal.

mod catch_up;
pub(crate) mod claims;
mod commit;
mod compare;
pub(crate) mod decide;
mod form;
mod freeing;
mod lead;
mod leases;
mod merge;
mod pledges;
mod purge;
mod read;
mod resolve;
mod watch;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::ops::RangeInclusive;
use std::rc::Rc;
use std::time::Instant;

use rustc_hash::{FxHashMap, FxHashSet};
use scree_protocol::{DriveId, Epoch, Fault, GroupId, MapView, NodeId, PoolId, Stamp};

use tokio::sync::{Mutex, MutexGuard, Notify, RwLock, Semaphore};

use self::freeing::Condemned;
pub(crate) use self::freeing::free_runs;
pub(crate) use self::lead::lead_groups;
use self::leases::Leases;
use crate::call::Span;
use crate::member::Member;

const LOCKS: usize = 1024;
const CATCH_UPS_MAX: usize = 2;

pub(crate) struct Leadership {
    terms: RefCell<FxHashMap<GroupId, Rc<Term>>>,
    /// A locator has one batch in flight at a time. Locators share locks by hash.
    locks: Vec<Mutex<()>>,
    /// The peers that last said they have room for new records.
    roomy_peers: RefCell<FxHashSet<DriveId>>,
    leases: RefCell<Leases>,
    pledges: pledges::Pledges,
    condemned: RefCell<VecDeque<Condemned>>,
    condemning: Notify,
    watchers: watch::Watchers,
    /// Turns at catching a member up, apart for groups that take no writes meanwhile.
    routine_catch_ups: Semaphore,
    urgent_catch_ups: Semaphore,
}

impl Default for Leadership {
    fn default() -> Self {
        Self {
            terms: RefCell::default(),
            locks: (0..LOCKS).map(|_| Mutex::new(())).collect(),
            roomy_peers: RefCell::default(),
            leases: RefCell::default(),
            pledges: pledges::Pledges::default(),
            condemned: RefCell::default(),
            condemning: Notify::new(),
            watchers: watch::Watchers::default(),
            routine_catch_ups: Semaphore::new(CATCH_UPS_MAX),
            urgent_catch_ups: Semaphore::new(CATCH_UPS_MAX),
        }
    }
}

impl Leadership {
    async fn lock(&self, hash: u64) -> MutexGuard<'_, ()> {
        self.locks[hash as usize % LOCKS].lock().await
    }

    /// Whether the locator has no batch in flight.
    fn is_idle(&self, hash: u64) -> bool {
        self.locks[hash as usize % LOCKS].try_lock().is_ok()
    }
}

/// One epoch of one group, at its primary.
struct Term {
    span: Span,
    epoch: Epoch,
    /// Entries of earlier epochs are never overruled.
    settled_from: Epoch,
    primary: DriveId,
    backups: Vec<DriveId>,
    /// The other nodes that have a backup. It reads only while it has a lease from each.
    grantors: Vec<NodeId>,
    /// Of its members, as the map had them. A drive that is opened anew has to be compared again.
    openings: Vec<(DriveId, u32)>,
    /// Runs that were opened before the group was split have no fence but this.
    fence_min: Stamp,
    /// One more failure would not lose what is acknowledged now.
    writable: bool,
    /// A drive that is catching up. It gets new batches, but they do not depend on it.
    learner: Cell<Option<DriveId>>,
    /// Something that was sent to a learner may still arrive, and only a new epoch shuts it out.
    has_stragglers: Cell<bool>,
    /// By client and request: how many of its attempts may still arrive, and must then be refused.
    overtaken: RefCell<FxHashMap<(u64, u64), u32>>,
    last_sequence: Cell<u64>,
    /// The sequences of the batches that are in flight, or have failed.
    unacknowledged: RefCell<BTreeSet<u64>>,
    /// By then, the pledges that an earlier primary gave have run out.
    unpledged_from: Instant,
    /// By then, the leases that an earlier primary granted have been renewed or have run out.
    frees_from: Instant,
    /// Held shared by each batch in flight.
    batches: RwLock<()>,
    ended: Cell<bool>,
    ending: Notify,
}

impl Term {
    fn members(&self) -> Vec<DriveId> {
        [&[self.primary][..], &self.backups].concat()
    }

    /// Odd sequences are left to the tombstones of drives that leave the group.
    fn next_stamp(&self) -> Stamp {
        self.last_sequence.update(|last| last + 2);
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
        term.filter(|term| self.serves(term)).ok_or(Fault::NotServing)
    }

    /// Whether no other drive can have served the group since the term began.
    fn serves(&self, term: &Term) -> bool {
        let router = &self.router;
        let is_current = || {
            router.with_view(|view| {
                view.known()
                    .and_then(|map| map.group(term.span.group))
                    .is_some_and(|group| group.epoch == term.epoch)
            })
        };
        // The leases first: each is of use only with the map that the node had when it came.
        let is_leased =
            || router.leases().holds(&term.grantors) && router.has_latest_view() && is_current();
        !term.ended.get()
            && !self.store.is_retired()
            && (router.settings().peering.is_none() || is_leased())
    }

    pub fn served_hashes(&self, group: GroupId) -> Result<RangeInclusive<u64>, Fault> {
        Ok(self.term(group)?.span.hashes())
    }

    pub fn confirm_settled(&self, id: GroupId, epoch: Epoch) -> Result<(), Fault> {
        let (term, MapView::Known(map)) = (self.term(id)?, self.router.map_view()) else {
            return Err(Fault::NotServing);
        };
        let is_whole =
            map.pool(id.pool).is_some_and(|pool| term.backups.len() + 1 == pool.copies());
        let stays = map
            .group(id)
            .is_some_and(|group| decide::next_step(&map, id, group) == decide::Step::Stay);
        if term.epoch == epoch && is_whole && stays { Ok(()) } else { Err(Fault::NotServing) }
    }

    fn term_for(&self, pool: PoolId, hash: u64) -> Result<Rc<Term>, Fault> {
        self.term(
            self.router
                .with_view(|view| view.known()?.group_of(pool, hash))
                .ok_or(Fault::NotServing)?,
        )
    }
}
