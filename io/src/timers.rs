//! One machine's timers.
//!
//! A request sets several long ones, and drops them a moment later. So a long timer is put in
//! order only once it has lasted a while.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use slab::Slab;

const UNSORTED_MAX: Duration = Duration::from_millis(400);

struct Timer {
    /// When it is due, and a number that keeps equal ones in the order of their setting.
    rank: (Instant, u64),
    /// `None` once it has fired.
    waker: Option<Waker>,
    /// Its key among the unsorted.
    unsorted: Option<usize>,
}

#[derive(Default)]
struct State {
    all: Slab<Timer>,
    sorted: BTreeMap<(Instant, u64), usize>,
    unsorted: Slab<usize>,
    /// No unsorted timer is due before this.
    sort_at: Option<Instant>,
    count: u64,
}

#[derive(Default)]
pub(crate) struct Timers(RefCell<State>);

impl Timers {
    /// The timer is due at the end of `span`.
    pub fn add(&self, span: &Range<Instant>, waker: Waker) -> usize {
        let state = &mut *self.0.borrow_mut();
        state.count += 1;
        let (rank, key) = ((span.end, state.count), state.all.vacant_key());
        let sort_at = span.start + UNSORTED_MAX;
        let unsorted = (sort_at < span.end).then(|| state.unsorted.insert(key));
        match unsorted {
            Some(_) => state.sort_at = Some(state.sort_at.map_or(sort_at, |it| it.min(sort_at))),
            None => drop(state.sorted.insert(rank, key)),
        }
        state.all.insert(Timer { rank, waker: Some(waker), unsorted })
    }

    pub fn poll(&self, key: usize, waker: &Waker) -> Poll<()> {
        let Some(waiting) = &mut self.0.borrow_mut().all[key].waker else { return Poll::Ready(()) };
        waiting.clone_from(waker);
        Poll::Pending
    }

    pub fn remove(&self, key: usize) {
        let mut state = self.0.borrow_mut();
        let timer = state.all.remove(key);
        match timer.unsorted {
            Some(key) => drop(state.unsorted.remove(key)),
            None => drop(state.sorted.remove(&timer.rank)),
        }
        if state.unsorted.is_empty() {
            state.sort_at = None;
        }
        // Dropping the waker may drop a task, and its timers.
        drop(state);
    }

    /// When [`Self::fire`] next has something to do.
    pub fn next_due(&self) -> Option<Instant> {
        let state = self.0.borrow();
        state
            .sorted
            .first_key_value()
            .map(|(rank, _)| rank.0)
            .into_iter()
            .chain(state.sort_at)
            .min()
    }

    /// Wakes the timers that are due.
    pub fn fire(&self, now: Instant) {
        while self.next_due().is_some_and(|due| due <= now) {
            let waker = self.0.borrow_mut().step(now);
            waker.into_iter().for_each(Waker::wake);
        }
    }
}

impl State {
    fn step(&mut self, now: Instant) -> Option<Waker> {
        if self.sort_at.take_if(|at| *at <= now).is_none() {
            return self.all[self.sorted.pop_first()?.1].waker.take();
        }
        for key in self.unsorted.drain() {
            self.all[key].unsorted = None;
            self.sorted.insert(self.all[key].rank, key);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;
    use crate::{now, sim, sleep, timeout};

    #[test]
    fn timers_fire_on_time_whether_short_or_long_and_whatever_others_are_dropped() {
        sim::run(1, async {
            let pause = || Duration::from_millis(sim::below(1500));
            let sleeper = async |_| {
                for _ in 0..20 {
                    let (began, wanted, limit) = (now(), pause(), pause());
                    _ = timeout(limit, sleep(wanted)).await;
                    let late = (now() - began).checked_sub(wanted.min(limit)).expect("not early");
                    assert!(late < Duration::from_millis(1), "{late:?}");
                }
            };
            join_all((0..50).map(sleeper)).await;
        });
    }
}
