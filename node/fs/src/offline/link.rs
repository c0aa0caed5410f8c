//! Going offline when the cluster is out of reach, and coming back.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::join3;
use scree_io::{Task, now, sleep, timeout};
use scree_records::Error::Unavailable;
use tokio::sync::{Mutex, Notify};

use super::refresh::Round;
use crate::cells::Cells;
use crate::file::Sent;
use crate::local::Local;
use crate::stored::TALLY;
use crate::{Error, FileId, FileSystem, Mount, Result};

/// Of the patience, between two looks at whether the cluster is there.
const PROBES: u32 = 5;
/// What refreshing a pin earns of rest, for each inode.
const REST_PER_READ: Duration = Duration::from_millis(1);
const RELIST_AFTER: Duration = Duration::from_secs(10);
const WANTED_MAX: usize = 1 << 16;
/// New changes wait for the last round of a replay, which follows one that was this short.
const SHORT_ROUND: Duration = Duration::from_millis(200);
const ROUNDS_MAX: u32 = 8;

/// The part of a mount that tends its copy.
pub(crate) struct Roamer {
    pub(super) local: Rc<Local>,
    pub(super) direct: Mount,
    /// The mount's own.
    cells: Rc<Cells>,
    pub(super) system: FileSystem,
    pub(super) is_reachable: Cell<bool>,
    /// Why it cannot come back, and why the pins are not up to date.
    pub(super) refusal: Cell<Option<Error>>,
    pub(super) failure: Cell<Option<Error>>,
    /// Refreshing and replaying take turns.
    pub(super) working: Mutex<()>,
    pub(super) downloading: Mutex<()>,
    pub(super) sent: Sent,
    pub(super) wanted: RefCell<BTreeSet<FileId>>,
    /// Directories that are not pinned.
    listed: RefCell<BTreeMap<FileId, Instant>>,
    pub(super) refresh_due: Cell<Instant>,
    /// When its user last told it to come back.
    pub(super) recalled: Cell<Option<Instant>>,
    pub(super) has_work: Notify,
    pub(super) should_probe: Notify,
}

impl Roamer {
    pub fn start(
        local: Rc<Local>,
        direct: Mount,
        cells: Rc<Cells>,
        system: FileSystem,
        is_reachable: bool,
    ) -> (Rc<Self>, Task<()>) {
        let (refusal, failure, working, downloading, wanted, listed, has_work, should_probe) =
            Default::default();
        let this = Rc::new(Self {
            local,
            direct,
            cells,
            system,
            is_reachable: Cell::new(true),
            refusal,
            failure,
            working,
            downloading,
            sent: Sent::default(),
            wanted,
            listed,
            refresh_due: Cell::new(now()),
            recalled: Cell::new(None),
            has_work,
            should_probe,
        });
        this.set_reachable(is_reachable);
        let own = this.clone();
        (this, Task::spawn(async move { _ = join3(own.watch(), own.work(), own.tidy()).await }))
    }

    /// It has been opened or listed, and is to be cached.
    pub fn want(&self, id: FileId) {
        if !self.local.is_offline.get()
            && self.local.has_pins()
            && self.wanted.borrow().len() < WANTED_MAX
        {
            self.wanted.borrow_mut().insert(id);
            self.has_work.notify_one();
        }
    }

    /// If not, it counts as listed from now on.
    pub(super) fn has_lately_listed(&self, directory: FileId) -> bool {
        let listed = &mut *self.listed.borrow_mut();
        if listed.len() >= WANTED_MAX {
            listed.clear();
        }
        let is_recent = listed.get(&directory).is_some_and(|at| now() - *at < RELIST_AFTER);
        if !is_recent {
            listed.insert(directory, now());
        }
        is_recent
    }

    pub(super) fn forget_listings(&self) {
        self.listed.take();
    }

    pub(super) fn set_reachable(&self, is_reachable: bool) {
        if !is_reachable && !self.local.is_offline.replace(true) {
            self.local.absences.update(|count| count + 1);
            tracing::warn!("the mount is offline");
        }
        self.is_reachable.set(is_reachable);
        self.cells.home.client.set_cut_off(!is_reachable);
        self.has_work.notify_one();
    }

    async fn watch(&self) {
        let (patience, client) =
            (self.cells.tuning.offline_after, self.cells.home.client.impatient());
        let mut heard = now();
        loop {
            if self.local.is_held() || !self.local.has_pins() && !self.local.is_offline.get() {
                self.should_probe.notified().await;
                heard = now();
                client.take_longest_wait();
                continue;
            }
            let limit = match self.is_reachable.get() {
                true => (heard + patience).saturating_duration_since(now()).max(patience / PROBES),
                false => patience,
            };
            let answer = timeout(limit, client.get(&self.cells.home.locator, &TALLY)).await;
            // A refusal is an answer too. A group that is down holds requests up while the head's answers.
            let is_reachable = answer.is_ok_and(|it| it != Err(Unavailable))
                && client.take_longest_wait() < patience;
            heard = now();
            let is_trying =
                !is_reachable && self.recalled.get().is_some_and(|at| now() - at < patience);
            let may_change = !is_trying && (self.local.has_pins() || self.local.is_offline.get());
            if is_reachable != self.is_reachable.get() && !self.local.is_held() && may_change {
                self.set_reachable(is_reachable);
            }
            _ = timeout(patience / PROBES, self.should_probe.notified()).await;
        }
    }

    async fn work(&self) {
        let pause = self.cells.tuning.offline_after / PROBES;
        loop {
            let alone = self.working.lock().await;
            let rest = if !self.is_reachable.get() {
                Duration::MAX
            } else if self.local.is_offline.get() {
                let outcome = self.come_back().await;
                let refusal = outcome.err().filter(|error| *error != Error::CUT_OFF);
                if let Some(error) = refusal.filter(|_| self.refusal.get() != refusal) {
                    tracing::error!("the mount stays offline, and keeps its changes: {error}");
                }
                self.refusal.set(refusal);
                if outcome.is_ok() { Duration::ZERO } else { 2 * pause }
            } else if self.local.has_pins() {
                // The next round begins where this one was cut off.
                _ = self.refresh(false).await;
                self.refresh_due.get().saturating_duration_since(now()).max(pause / 100)
            } else {
                Duration::MAX
            };
            drop(alone);
            _ = timeout(rest, self.has_work.notified()).await;
        }
    }

    /// For a caller that has `working`.
    pub(super) async fn refresh(&self, at_once: bool) -> Result<()> {
        if at_once {
            self.forget_listings();
        }
        let mut outcome = Ok(());
        if at_once || now() >= self.refresh_due.get() {
            let mut round = Round::default();
            outcome = self.refresh_pins(self.local.pins(), &mut round).await;
            let failure = outcome.err().or(round.failure).filter(|error| *error != Error::CUT_OFF);
            if let Some(error) = failure.filter(|_| self.failure.get() != failure) {
                tracing::warn!("what is pinned is not up to date: {error}");
            }
            self.failure.set(failure);
            let rest =
                (REST_PER_READ * round.reads).max(2 * self.cells.tuning.offline_after / PROBES);
            self.refresh_due.set(now() + rest);
        }
        outcome = outcome.and(self.refresh_wanted().await);
        self.local.watch(false);
        outcome
    }

    async fn come_back(&self) -> Result<()> {
        let head = self.system.head_above(self.local.head()?.as_ref()).await?;
        (head.id == self.cells.id).then_some(()).ok_or(Error::NoFileSystem)?;
        self.local.save_head(&head)?;
        self.cells.trust.iter().for_each(|trust| _ = trust.adopt(&head));
        if let Some(session) = self.cells.session.get() {
            session.beat().await?;
        }
        // What it has cached may be older than what the mount has written.
        self.direct.cells.forget_all();
        for _ in 0..ROUNDS_MAX {
            let began = now();
            self.replay(self.local.waiting()).await?;
            self.refusal.take();
            if now() - began < SHORT_ROUND {
                break;
            }
        }
        let _turn = self.local.turn.lock().await;
        self.replay(u64::MAX).await?;
        self.direct.restore_locks().await?;
        self.is_reachable.get().then_some(()).ok_or(Error::CUT_OFF)?;
        let changed = self.local.close_queue()?;
        self.sent.take();
        self.cells.forget_all();
        self.local.is_offline.set(false);
        tracing::info!("the mount is online");
        self.forget_listings();
        self.refresh_due.set(now());
        changed.into_iter().filter(|id| !self.local.is_pinned(*id)).for_each(|id| self.want(id));
        Ok(())
    }

    /// What is only a copy is flushed now and then.
    async fn tidy(&self) {
        let mut last = Ok(());
        loop {
            sleep(self.cells.tuning.offline_after / PROBES).await;
            let outcome = self.local.tidy().await;
            if let (Err(error), true) = (outcome, std::mem::replace(&mut last, outcome) != outcome)
            {
                tracing::warn!("the cache cannot be cleaned: {error}");
            }
        }
    }
}
