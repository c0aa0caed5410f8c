//! Pledges: for a moment, no other client's batch changes a record that a client has cached.
//!
//! Nothing calls one back, so a batch waits it out. They are in memory only, and a new term waits
//! for any that the last may have given.

use std::cell::RefCell;
use std::time::{Duration, Instant};

use rustc_hash::FxHashMap;
use scree_codec::checksum;
use scree_io::now;
use scree_protocol::{Pledgee, RequestId};

/// A locator whose batch has had to wait gets no pledge for this long.
const REST: Duration = Duration::from_secs(10);
const PLEDGES_MAX: usize = 1 << 14;
/// Locators share their rests by hash.
const RESTS: u64 = 1024;

#[derive(Default)]
pub(super) struct Pledges(RefCell<State>);

#[derive(Default)]
struct State {
    /// By the checksum of the key. One that several clients have names none.
    given: FxHashMap<u64, (Option<Pledgee>, Instant)>,
    tidied: Option<Instant>,
    rests: FxHashMap<u64, Instant>,
}

impl Pledges {
    /// The caller has made sure that the locator has no batch in flight.
    pub fn give(&self, hash: u64, key: &[u8], to: Pledgee) -> bool {
        let (State { given, tidied, rests }, now) = (&mut *self.0.borrow_mut(), now());
        if tidied.is_none_or(|at| now - at > Pledgee::TERM) {
            given.retain(|_, (_, until)| now < *until);
            *tidied = Some(now);
        }
        if given.len() >= PLEDGES_MAX || rests.get(&(hash % RESTS)).is_some_and(|end| now < *end) {
            return false;
        }
        let sole = match given.get(&checksum(key)).filter(|(_, until)| now < *until) {
            Some((former, _)) => former.filter(|it| it.client == to.client).map(|it| it.max(to)),
            None => Some(to),
        };
        given.insert(checksum(key), (sole, now + Pledgee::TERM));
        true
    }

    /// Until when a batch that changes these keys has to wait. Its locator then begins to rest.
    pub fn bar<'k>(
        &self,
        hash: u64,
        keys: impl Iterator<Item = &'k [u8]>,
        id: RequestId,
    ) -> Option<Instant> {
        let (State { given, rests, .. }, now) = (&mut *self.0.borrow_mut(), now());
        let found = keys.filter_map(|key| given.get(&checksum(key)));
        let binding =
            found.filter(|(to, until)| now < *until && !to.is_some_and(|it| it.waives(id)));
        binding
            .map(|(_, until)| *until)
            .max()
            .inspect(|_| _ = rests.insert(hash % RESTS, now + REST))
    }
}

#[cfg(test)]
mod tests {
    use scree_io::{sim, sleep};

    use super::*;

    #[test]
    fn a_pledge_binds_all_but_its_only_holders_later_batches() {
        sim::run(0, async {
            let pledges = Pledges::default();
            let give =
                |hash, client, from| pledges.give(hash, &[hash as u8], Pledgee { client, from });
            let waits = |hash, client, number| {
                let id = RequestId { client, number, done_below: 0 };
                pledges.bar(hash, [&[hash as u8][..]].into_iter(), id).is_some()
            };
            assert!(
                give(1, 7, 5) && give(1, 7, 4) && give(2, 7, 5) && give(2, 8, 5) && give(3, 7, 5)
            );
            assert!(!waits(1, 7, 5) && !waits(4, 8, 0));
            assert!(waits(1, 7, 4) && waits(2, 7, 9) && waits(2, 8, 9) && waits(3, 8, 9));
            sleep(Pledgee::TERM).await;
            assert!(!waits(3, 8, 9) && !give(3, 7, 5) && give(4, 7, 5));
            sleep(REST).await;
            assert!(give(3, 7, 5));
        });
    }
}
