//! Bounds on the connections of clients that have shown no right, so that they keep nobody out.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;

/// These are for one core, and together leave half of its connections.
const HANDSHAKES_MAX: usize = 1024;
const HANDSHAKES_PER_ADDRESS_MAX: usize = 64;
const SESSIONS_MAX: usize = 1024;

#[derive(Default)]
pub(super) struct Strangers {
    /// Handshakes by address, and under `None` the sessions on open volumes.
    counts: RefCell<BTreeMap<Option<IpAddr>, usize>>,
    handshakes: Cell<usize>,
}

pub(super) struct Seat<'s>(&'s Strangers, Option<IpAddr>);

impl Strangers {
    /// With an address it is for a handshake, and without for a session.
    pub fn admit(&self, address: Option<IpAddr>) -> io::Result<Seat<'_>> {
        let count = self.counts.borrow().get(&address).copied().unwrap_or(0);
        let fits = match address {
            Some(_) => count < HANDSHAKES_PER_ADDRESS_MAX && self.handshakes.get() < HANDSHAKES_MAX,
            None => count < SESSIONS_MAX,
        };
        fits.then_some(()).ok_or(io::ErrorKind::QuotaExceeded)?;
        self.counts.borrow_mut().insert(address, count + 1);
        self.handshakes.update(|all| all + usize::from(address.is_some()));
        Ok(Seat(self, address))
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        let Self(strangers, address) = *self;
        strangers.handshakes.update(|all| all - usize::from(address.is_some()));
        let mut counts = strangers.counts.borrow_mut();
        if let Some(count @ 2..) = counts.remove(&address) {
            counts.insert(address, count - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_address_cannot_take_all_the_seats() {
        let (strangers, address) = (Strangers::default(), |last: u8| Some([10, 0, 0, last].into()));
        let seats = Vec::from_iter((0..100).flat_map(|_| strangers.admit(address(1))));
        assert_eq!(seats.len(), HANDSHAKES_PER_ADDRESS_MAX);
        assert!(strangers.admit(address(2)).is_ok() && strangers.admit(None).is_ok());
        drop(seats);
        assert!(strangers.counts.borrow().is_empty() && strangers.handshakes.get() == 0);
    }
}
