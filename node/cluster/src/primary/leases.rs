//! The leases that readers and writers hold on runs of chunks.
//!
//! They are in memory only. A new primary frees nothing until their holders have had time to
//! renew them, and one that runs out costs its holder an error, never wrong bytes.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Instant;

use scree_io::now;
use scree_protocol::{Lease, LeaseId, Stamp};

const FIRST: LeaseId = LeaseId { client: 0, number: 0 };
const LAST: LeaseId = LeaseId { client: u64::MAX, number: u64::MAX };

/// By owner. Each belongs to a request in flight, which bounds them.
#[derive(Default)]
pub(super) struct Leases(BTreeMap<(u64, LeaseId), (Lease, Instant)>);

impl Leases {
    pub fn grant(&mut self, mut lease: Lease) {
        lease.runs.sort_unstable_by_key(|run| run.id);
        self.0.insert((lease.owner, lease.id), (lease, now() + Lease::TERM));
    }

    pub fn release(&mut self, lease: &Lease) {
        self.0.remove(&(lease.owner, lease.id));
    }

    /// Removes those that have run out.
    pub fn expire(&mut self) -> Vec<Lease> {
        let now = now();
        self.0.extract_if(.., |_, (_, until)| *until < now).map(|(_, (lease, _))| lease).collect()
    }

    fn among(&self, hashes: &RangeInclusive<u64>) -> impl Iterator<Item = &Lease> {
        self.0.range((*hashes.start(), FIRST)..=(*hashes.end(), LAST)).map(|(_, (lease, _))| lease)
    }

    pub fn covers(&self, owner: u64, run: u128, writing: bool) -> bool {
        let lists = |lease: &Lease| lease.runs.binary_search_by_key(&run, |run| run.id).is_ok();
        self.among(&(owner..=owner)).any(|lease| lease.writing == writing && lists(lease))
    }

    /// When the oldest run that is still being written was opened.
    pub fn oldest_writer(&self, hashes: &RangeInclusive<u64>) -> Option<Stamp> {
        self.among(hashes)
            .filter(|lease| lease.writing)
            .flat_map(|lease| &lease.runs)
            .map(|run| run.opened)
            .min()
    }
}
