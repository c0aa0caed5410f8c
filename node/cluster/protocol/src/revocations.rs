//! The tokens that have been revoked. They are in the map, so that each node knows them by itself.

use std::collections::BTreeMap;

use scree_net::token::{Claims, Denial};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Revocations {
    /// Tokens of earlier generations are revoked.
    pub generation: u32,
    /// By id, when each expires.
    tokens: BTreeMap<u64, u64>,
    /// The latest expiry among those dropped from the list, which no clock can turn back.
    expired_by: u64,
}

impl Revocations {
    pub const TOKENS_MAX: usize = 10_000;

    /// `now` is in seconds since 1970, here and below.
    pub fn check(&self, claims: &Claims, now: u64) -> Result<(), Denial> {
        if claims.expires <= now.max(self.expired_by) {
            Err(Denial::Expired)
        } else if claims.generation < self.generation || self.has(claims.id) {
            Err(Denial::Revoked)
        } else {
            Ok(())
        }
    }

    /// Whether that token has been revoked singly.
    pub fn has(&self, id: u64) -> bool {
        self.tokens.contains_key(&id)
    }

    /// False if the list is full.
    pub fn revoke(&mut self, id: u64, expires: u64, now: u64) -> bool {
        // Only when it has to be, so that a clock that is ahead ends no other token early.
        if self.tokens.len() >= Self::TOKENS_MAX {
            let expired = self.tokens.extract_if(.., |_, expires| *expires <= now);
            self.expired_by = expired.map(|(_, expires)| expires).fold(self.expired_by, u64::max);
        }
        let fits = self.tokens.len() < Self::TOKENS_MAX || self.tokens.contains_key(&id);
        self.tokens.extend(fits.then_some((id, expires)));
        fits
    }

    pub fn revoke_all(&mut self) {
        *self = Self { generation: self.generation + 1, ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use scree_net::SecretKey;

    use super::*;

    #[test]
    fn a_full_list_drops_only_what_has_expired_and_that_stays_refused() {
        let holder = SecretKey::from_seed([0; 32]).public();
        let (namespace, rights) = (String::new(), Vec::new());
        let model =
            Claims { id: 0, generation: 0, holder, namespace, pool: None, rights, expires: 0 };
        let token = |id, expires| Claims { id, expires, ..model.clone() };
        let (mut list, max) = (Revocations::default(), Revocations::TOKENS_MAX as u64);
        assert!((0..max).all(|id| list.revoke(id, 100 + id, 0)));
        assert!(!list.revoke(max, 500, 99) && list.revoke(7, 107, 99));
        assert!(list.revoke(max, 500, 101));
        let verdicts = [(1, 101), (2, 102), (max, 500), (max + 1, 102)]
            .map(|(id, expires)| list.check(&token(id, expires), 0).err());
        assert_eq!(
            verdicts,
            [Some(Denial::Expired), Some(Denial::Revoked), Some(Denial::Revoked), None]
        );
        list.revoke_all();
        assert_eq!(list.check(&token(max + 1, 102), 0), Err(Denial::Revoked));
        assert_eq!(list.check(&Claims { generation: 1, ..token(2, 102) }, 0), Ok(()));
    }
}
