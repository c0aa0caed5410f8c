//! Whether a connection's sends go without a copy.
//!
//! Where the kernel copies anyway, as on loopback, such a send costs more than a plain one. The
//! kernel says so only afterwards, so a core remembers it of each peer for a while.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{ZERO_COPY_FALLBACKS, ZERO_COPY_SENDS};

const MEMORY: Duration = Duration::from_secs(60);
const PEERS_MAX: usize = 1024;

thread_local! {
    static COPIED_TO: RefCell<BTreeMap<IpAddr, Instant>> = RefCell::default();
}

#[derive(Clone, Copy, Default)]
enum State {
    #[default]
    Untried,
    On(Option<IpAddr>),
    Off,
}

#[derive(Default)]
pub(super) struct ZeroCopy(Cell<State>);

impl ZeroCopy {
    pub fn is_on(&self, peer: impl FnOnce() -> Option<IpAddr>) -> bool {
        if let State::Untried = self.0.get() {
            let peer = peer();
            self.0.set(State::On(peer));
            let copied = peer.and_then(|peer| COPIED_TO.with_borrow(|all| all.get(&peer).copied()));
            if copied.is_some_and(|when| when.elapsed() < MEMORY) {
                self.fall_back();
            }
        }
        matches!(self.0.get(), State::On(_))
    }

    pub fn note_report(&self, copied: bool) {
        if !copied {
            ZERO_COPY_SENDS.fetch_add(1, Relaxed);
            return;
        }
        if let State::On(Some(peer)) = self.0.get() {
            COPIED_TO.with_borrow_mut(|all| {
                if all.len() >= PEERS_MAX {
                    all.clear();
                }
                all.insert(peer, Instant::now());
            });
        }
        self.fall_back();
    }

    pub fn fall_back(&self) {
        if !matches!(self.0.replace(State::Off), State::Off) {
            ZERO_COPY_FALLBACKS.fetch_add(1, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_spares_later_connections_to_that_peer_only() {
        let [near, far] = [1, 2].map(|host| move || Some(IpAddr::from([10, 0, 0, host])));
        let first = ZeroCopy::default();
        assert!(first.is_on(near));
        first.note_report(false);
        assert!(first.is_on(near) && ZeroCopy::default().is_on(near));
        first.note_report(true);
        assert!(!first.is_on(near) && !ZeroCopy::default().is_on(near));
        assert!(ZeroCopy::default().is_on(far));
    }
}
