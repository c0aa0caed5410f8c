//! Making and checking grants. Any node can check what another has made.

use scree_net::Guest;
use scree_net::token::Denial;
use scree_protocol::native::{Grant, Terms};
use scree_protocol::{ChunkRun, Lease, Response};

/// A lease renews it every second, so this only has to cover the differences between clocks.
const TERM_SECONDS: u64 = 300;

pub(super) struct Grantor<'a> {
    pub guest: &'a Guest,
    /// In seconds since 1970.
    pub now: u64,
}

/// What a request earns if it succeeds.
pub(super) enum Due {
    Nothing,
    /// The runs of the record that is read, or the run that is opened.
    Answered {
        owner: u64,
    },
    Renewed(Lease),
}

impl Grantor<'_> {
    fn sealed(&self, terms: &Terms) -> Vec<u8> {
        postcard::to_stdvec(&(self.guest.claims.id, terms)).expect("plain data serialises")
    }

    fn make(&self, owner: u64, runs: &[ChunkRun], writing: bool) -> Vec<Grant> {
        let grant = |&ChunkRun { pool, id: run, opened, .. }| {
            let terms =
                Terms { owner, pool, run, opened, writing, expires: self.now + TERM_SECONDS };
            Grant { terms, seal: self.guest.issuer.seal(&self.sealed(&terms)) }
        };
        runs.iter().map(grant).collect()
    }

    pub fn grant(&self, due: Due, response: &Response) -> Vec<Grant> {
        match (due, response) {
            (Due::Answered { owner }, Response::Record(Some((_, record)))) => {
                self.make(owner, &record.chunks, false)
            }
            (Due::Answered { owner }, Response::Held(runs)) => self.make(owner, runs, false),
            (Due::Answered { owner }, Response::Opened(run)) => self.make(owner, &[*run], true),
            (Due::Renewed(lease), _) => self.make(lease.owner, &lease.runs, lease.writing),
            _ => Vec::new(),
        }
    }

    /// Fails unless one of `shown` is for this run, is good, and has terms that `fit`.
    pub fn check(
        &self,
        shown: &[Grant],
        run: u128,
        fit: impl FnOnce(&Terms) -> bool,
    ) -> Result<(), Denial> {
        let at =
            shown.binary_search_by_key(&run, |grant| grant.terms.run).or(Err(Denial::Chunk))?;
        let Grant { terms, seal } = &shown[at];
        let holds = self.now < terms.expires
            && fit(terms)
            && self.guest.issuer.has_sealed(&self.sealed(terms), seal);
        holds.then_some(()).ok_or(Denial::Chunk)
    }
}
