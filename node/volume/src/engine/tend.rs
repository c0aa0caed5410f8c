//! What an engine does besides: folding, settling, tidying, flattening, and giving up the hand.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use scree_io::{now, timeout};
use scree_records::Change;
use scree_records::Error::{Busy, Corrupt};

use super::Engine;
use super::fold::{Aim, Job};
use super::write::RETRIES_WHEN_FULL;
use crate::page::Tally;
use crate::shape::Place;
use crate::stored::{Shelf, ask_for_sweep, kind};
use crate::{Error, Result};

const RETRY: Duration = Duration::from_secs(1);
/// Before the pool is tried again, which takes a while if it is still full.
const REWRITES_FOR_ROOM: u64 = 16;
/// A volume that is never idle is folded at least so often.
const IDLE_TIMES_PER_FOLD: u32 = 12;
const DELETED_AT_ONCE: usize = 1024;

#[derive(Clone, Default)]
pub(super) struct Rounds {
    /// The last call for a fold that came before the last round.
    heard: u64,
    /// How many have done some work.
    worked: u64,
    /// Of the last.
    failure: Option<Error>,
}

impl Engine {
    /// Any failure but a refusal leaves it unsure.
    pub(super) async fn commit(&self, family: &Shelf, changes: Vec<Change>) -> Result<()> {
        self.check()?;
        let committed = family.commit(vec![self.volume().has_hand(self.hand)], changes).await;
        let outcome = committed.and_then(|stamp| stamp.map(drop).ok_or(Error::Displaced));
        outcome.inspect_err(|error| {
            if !error.is_full() {
                self.end(error.clone())
            }
        })
    }

    /// Returns true once upkeep has done some work, and false if a round that began after the call
    /// has found none. With `is_full`, that round makes what room it can.
    pub(super) async fn press(&self, is_full: bool) -> Result<bool> {
        let (worked, ticket) = (self.rounds.borrow().worked, self.asked.get() + 1);
        self.asked.set(ticket);
        self.pressed.update(|pressed| pressed || is_full);
        self.stir.notify_one();
        loop {
            self.check()?;
            self.round_ended.notified().await;
            let rounds = self.rounds.borrow();
            if rounds.worked > worked {
                return Ok(true);
            } else if rounds.heard >= ticket {
                return rounds.failure.clone().map_or(Ok(false), Err);
            }
        }
    }

    /// Changes as long as it gets on. A fold that keeps failing writes the same pages each time.
    pub fn progress(&self) -> u64 {
        let rounds = self.rounds.borrow();
        rounds.worked + if rounds.failure.is_some() { 0 } else { self.rewrites.get() }
    }

    /// Returns once the journal is empty.
    pub async fn drain(&self) -> Result<()> {
        let mut retries = 0..RETRIES_WHEN_FULL;
        while self.sheets.borrow().first_generation().is_some() {
            match self.press(false).await {
                Err(error) if !error.is_full() || retries.next().is_none() => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    pub(super) fn is_ripe(&self) -> bool {
        let sheets = self.sheets.borrow();
        sheets.weight().max(sheets.zeroed_bytes()) >= self.tuning.fold_bytes
    }

    fn is_idle(&self) -> bool {
        self.closing.get() || now() - self.last_write.get() >= self.tuning.idle
    }

    pub(super) async fn tend(&self) -> Result<()> {
        let mut has_complained = false;
        loop {
            let (heard, Rounds { heard: before, worked, .. }) =
                (self.asked.get(), self.rounds.borrow().clone());
            let outcome = self.round(heard > before, self.pressed.take()).await;
            let is_stuck = matches!(outcome, Err(Error::Records(Corrupt | Busy)))
                || outcome.as_ref().is_err_and(Error::is_full);
            if !is_stuck {
                outcome.clone()?;
            }
            let worked = worked + u64::from(outcome == Ok(true));
            self.rounds.replace(Rounds { heard, worked, failure: outcome.clone().err() });
            self.round_ended.notify_waiters();
            match outcome {
                Ok(true) => has_complained = false,
                Ok(false) if self.closing.get() => {
                    if self.release().await? {
                        return Ok(());
                    }
                }
                Ok(false) if self.has_work_when_idle() => {
                    _ = timeout(self.tuning.idle / 4, self.stir.notified()).await
                }
                Ok(false) => self.stir.notified().await,
                Err(error) => {
                    if !std::mem::replace(&mut has_complained, true) {
                        tracing::warn!(
                            "the upkeep of volume {} has to wait: {error}",
                            self.head().name
                        );
                    }
                    _ = timeout(RETRY, self.stir.notified()).await;
                }
            }
        }
    }

    fn has_work_when_idle(&self) -> bool {
        self.sheets.borrow().first_generation().is_some()
            || !self.untidy.borrow().is_empty()
            || self.head().untidy
            || !self.spent.borrow().is_empty()
    }

    /// Does one piece of work, and says whether there was any.
    async fn round(&self, is_hurried: bool, is_pressed: bool) -> Result<bool> {
        self.drop_spent().await?;
        self.settle().await?;
        let first = self.sheets.borrow().first_generation();
        let is_due = |first| {
            first < self.gate.get().generation
                || is_hurried
                || self.is_ripe()
                || self.is_idle()
                || now() - self.last_fold.get() >= IDLE_TIMES_PER_FOLD * self.tuning.idle
        };
        if is_pressed && self.make_room().await? {
            return Ok(true);
        } else if first.is_some_and(is_due) {
            return match self.fold(Aim::Fold).await {
                Err(error) if error.is_full() => self.make_room().await.and(Err(error)),
                outcome => outcome.map(|_| true),
            };
        } else if self.head().flattening {
            return self.flatten().await.map(|()| true);
        }
        match self.is_idle() {
            true => match self.tidy(Aim::Tidy).await {
                Err(error) if error.is_full() => self.tidy(Aim::MakeRoom).await,
                outcome => outcome,
            },
            false => Ok(false),
        }
    }

    /// In a full pool: drops what has been trimmed, and then what has been overwritten.
    async fn make_room(&self) -> Result<bool> {
        let before = self.rewrites.get();
        self.fold(Aim::MakeRoom).await?;
        while self.tidy(Aim::MakeRoom).await? && self.rewrites.get() - before < REWRITES_FOR_ROOM {}
        Ok(self.rewrites.get() != before)
    }

    pub(super) async fn drop_spent(&self) -> Result<()> {
        let spent = self.spent.take();
        for (at, runs) in spent.chunks(DELETED_AT_ONCE).enumerate() {
            let names = runs.iter().map(|run| self.volume().name(kind::BULK, &run.to_be_bytes()));
            let deleted = self
                .commit(&self.volume().family.making_room(), names.map(Change::Delete).collect())
                .await;
            deleted
                .inspect_err(|_| self.spent.borrow_mut().extend(&spent[at * DELETED_AT_ONCE..]))?;
        }
        Ok(())
    }

    /// The generation whose pages may be written now.
    pub(super) fn working_generation(&self) -> u64 {
        let oldest = self.sheets.borrow().first_generation().unwrap_or(self.gate.get().generation);
        oldest.max(self.head().settled + 1)
    }

    /// Says which snapshots are whole without the journal. A generation whose snapshot has been
    /// deleted is not waited for: its entries join the present one's, whose trims then apply to them.
    async fn settle(&self) -> Result<()> {
        let working = self.working_generation();
        let settled = |head: &crate::head::Head| match head.snapshotted < working {
            true => head.generation() - 1,
            false => head.settled.max(working - 1),
        };
        if settled(&self.head()) > self.head().settled {
            self.change_head(|head, _| head.settled = settled(head)).await?;
        }
        Ok(())
    }

    async fn tidy(&self, aim: Aim) -> Result<bool> {
        if self.head().untidy {
            // Should this engine end, the next finds the volume held, and so looks again.
            self.change_head(|head, _| head.untidy = false).await?;
            self.find_untidy().await?;
        }
        // In turn, so that one which fails holds up no other.
        let next = self.untidy.borrow().range(..self.last_tidied.get()).next_back().copied();
        let Some(place) = next.or(self.untidy.borrow().last().copied()) else { return Ok(false) };
        self.untidy.borrow_mut().remove(&place);
        self.last_tidied.set(place);
        let tidied = self.pass_down(&Job::new(self, aim, Some(place)), Vec::new()).await;
        tidied.inspect_err(|_| _ = self.untidy.borrow_mut().insert(place)).map(|()| true)
    }

    /// Also finds the empty pages whose bits a crash has left set in their parents.
    async fn find_untidy(&self) -> Result<()> {
        let (shape, mut in_use) = (self.tree.shape, BTreeMap::<Place, u32>::new());
        // Children come before their parents.
        let visit = |place: Place, _, tally: Tally| {
            let (mut untidy, stale) =
                (self.untidy.borrow_mut(), tally.children & !in_use.remove(&place).unwrap_or(0));
            untidy.extend(tally.is_untidy().then_some(place));
            if stale != 0 && place.level > 0 {
                let children = shape.children(place, shape.range(place)).map(|(child, _)| child);
                untidy.extend(children.filter(|child| stale & shape.bit(*child) != 0));
            }
            *in_use.entry(shape.parent(place)).or_default() |=
                if tally.is_empty() { 0 } else { shape.bit(place) };
        };
        self.tree.survey(visit).await
    }

    /// One page's worth. Once all are on its own branch, the volume forgets its ancestors.
    async fn flatten(&self) -> Result<()> {
        if self.unflattened.borrow().is_none() {
            let mut places = BTreeSet::new();
            self.tree.survey(|place, _, _| _ = places.insert(place)).await?;
            self.unflattened.replace(Some(places));
        }
        let next = self.unflattened.borrow().iter().flatten().next_back().copied();
        let Some(place) = next else {
            self.unflattened.take();
            self.tree.forget_ancestors();
            return self
                .change_head(|head, changes| {
                    (head.flattening, head.origin) = (false, None);
                    head.view.ancestors.clear();
                    changes.push(ask_for_sweep(None));
                })
                .await;
        };
        self.pass_down(&Job::new(self, Aim::Flatten, Some(place)), Vec::new()).await?;
        self.unflattened.borrow_mut().iter_mut().for_each(|places| _ = places.remove(&place));
        Ok(())
    }

    /// False if a command has just found more for it to do.
    async fn release(&self) -> Result<bool> {
        if self.has_work_when_idle() {
            return Ok(false);
        }
        self.change_head(|head, _| {
            if !head.has_chores() {
                (head.held, head.knock, head.settled) = (false, 0, head.generation() - 1);
                head.hand += 1;
            }
        })
        .await?;
        Ok(!self.head().held)
    }
}
