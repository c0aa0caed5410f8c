//! The cluster's own records, in family 0, which tell from the index alone which chunks are alive.
//!
//! A *claim* says that one record lists one run; it changes in the same batch as that record. A
//! group's *fence* is a stamp: no run that was opened below it may be claimed anew.

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range, RangeInclusive};

use bytes::{Buf, BufMut, Bytes};
use scree_codec::fingerprint;
use scree_protocol::namespace::FIRST_FAMILY;
use scree_protocol::{ChunkRun, Epoch, Stamp};
use scree_store::{Item, SlotRef, Store};

use super::Term;
use crate::member::tables::RECORDS;

const CLAIM: [u8; 2] = [0, 1];
const FENCE: [u8; 2] = [0, 2];
const MIRROR: [u8; 2] = [0, 3];
const ID_IN_RUN: Range<usize> = 2..18;

/// A claim's key is [`CLAIM`], the owner's hash, the run's id and this, all big-endian.
fn claimant(record_key: &[u8]) -> [u8; 8] {
    fingerprint(record_key).to_be_bytes()
}

/// A log can have millions of runs, too many to go through for one record's. So in a namespace
/// each claim has a *mirror*, with the claimant before the run's id. This is a record's lead.
fn mirrors(owner: u64, record_key: &[u8]) -> Option<Vec<u8>> {
    let has_any = record_key.first().is_some_and(|family| *family >= FIRST_FAMILY);
    has_any.then(|| [&MIRROR[..], &owner.to_be_bytes(), &claimant(record_key)].concat())
}

fn prefix(owner: u64, run: Option<u128>) -> Vec<u8> {
    let mut key = Vec::with_capacity(34);
    key.put_slice(&CLAIM);
    key.put_u64(owner);
    run.into_iter().for_each(|run| key.put_u128(run));
    key
}

/// What says that the record lists the run.
pub(super) fn items(
    owner: u64,
    run: &ChunkRun,
    record_key: &[u8],
) -> impl Iterator<Item = Item> + use<> {
    let mut summary = Vec::new();
    run.put(&mut summary);
    // The key has the id, and a batch must hold the claims of an object of 10,000 parts.
    summary.drain(ID_IN_RUN);
    let claim = [&prefix(owner, Some(run.id))[..], &claimant(record_key)].concat();
    let mirror = mirrors(owner, record_key).map(|lead| [&lead[..], &run.id.to_be_bytes()].concat());
    let summary = Bytes::from(summary);
    let item = move |key: Vec<u8>| Item {
        key: key.into(),
        summary: summary.clone(),
        value: Some(Bytes::new()),
    };
    [claim].into_iter().chain(mirror).map(item)
}

/// `rest` is the key from the run's id on.
fn run_in(rest: &[u8], summary: &[u8]) -> Option<ChunkRun> {
    let id = u128::from_be_bytes(*rest.first_chunk()?).to_le_bytes();
    let (before, after) = summary.split_at_checked(ID_IN_RUN.start)?;
    let mut whole = Buf::chain(before, &id[..]).chain(after);
    ChunkRun::take(&mut whole).filter(|_| !whole.has_remaining())
}

fn claimed_run(key: &[u8], summary: &[u8]) -> Option<ChunkRun> {
    run_in(key.get(CLAIM.len() + 8..)?, summary)
}

/// Visits the items under `lead`, which a run's id follows: the rest of the key, and the run.
fn for_each(store: &Store, lead: &[u8], mut visit: impl FnMut(&[u8], ChunkRun)) {
    store.scan(RECORDS, lead, |key, slot| {
        let Some(rest) = key.strip_prefix(lead) else { return ControlFlow::Break(()) };
        run_in(rest, slot.summary).into_iter().for_each(|run| visit(rest, run));
        ControlFlow::Continue(())
    });
}

/// The runs that these records of one owner list, each with its record's key.
pub(super) fn listed<'k>(
    store: &Store,
    owner: u64,
    record_keys: impl Iterator<Item = &'k [u8]>,
) -> Vec<(&'k [u8], ChunkRun)> {
    let (mut found, mut unmirrored) = (Vec::new(), Vec::new());
    for key in record_keys {
        match mirrors(owner, key) {
            Some(lead) => for_each(store, &lead, |_, run| found.push((key, run))),
            None => unmirrored.push(key),
        }
    }
    if !unmirrored.is_empty() {
        let keys = LazyCell::new(|| {
            BTreeMap::from_iter(unmirrored.iter().map(|key| (claimant(key), *key)))
        });
        for_each(store, &prefix(owner, None), |rest, run| {
            found.extend(
                rest.last_chunk().and_then(|by: &[u8; 8]| keys.get(by)).map(|key| (*key, run)),
            );
        });
    }
    found
}

fn starts_with(prefix: &[u8]) -> impl FnMut(&[u8], &SlotRef<'_>) -> ControlFlow<bool> {
    |key, _| ControlFlow::Break(key.starts_with(prefix))
}

pub(crate) fn is_claimed(store: &Store, owner: u64, run: u128) -> bool {
    let prefix = prefix(owner, Some(run));
    store.scan(RECORDS, &prefix, starts_with(&prefix)) == Some(true)
}

/// The run, as one of its claims has it.
pub(super) fn claimed(store: &Store, owner: u64, run: u128) -> Option<ChunkRun> {
    let prefix = prefix(owner, Some(run));
    store.scan(RECORDS, &prefix, |key, slot| {
        ControlFlow::Break(claimed_run(key, slot.summary).filter(|_| key.starts_with(&prefix)))
    })?
}

/// As far as the drive still has the tombstone.
pub(super) fn was_claimed(store: &Store, owner: u64, run: u128) -> bool {
    let prefix = prefix(owner, Some(run));
    store.scan_tombstones(RECORDS, &prefix, starts_with(&prefix)) == Some(true)
}

/// The next run that is claimed among `hashes`, with its owner.
pub(crate) fn next_run(
    store: &Store,
    hashes: &RangeInclusive<u64>,
    after: Option<(u64, u128)>,
) -> Option<(u64, ChunkRun)> {
    let from = match after {
        Some((owner, run)) => scree_protocol::key::beyond(prefix(owner, Some(run)))?,
        None => prefix(*hashes.start(), None),
    };
    store.scan(RECORDS, &from, |key, slot| {
        let ours = key.starts_with(&CLAIM) && hashes.contains(&slot.hash);
        ControlFlow::Break(
            claimed_run(key, slot.summary).filter(|_| ours).map(|run| (slot.hash, run)),
        )
    })?
}

fn fence_key(hashes: &RangeInclusive<u64>) -> Vec<u8> {
    [&FENCE[..], &hashes.start().to_be_bytes()].concat()
}

pub(super) fn fence(store: &Store, term: &Term) -> Stamp {
    let decode = |mut summary: Bytes| {
        Some(Stamp {
            epoch: Epoch(summary.try_get_u32_le().ok()?),
            sequence: summary.try_get_u64_le().ok()?,
        })
    };
    let own =
        store.get(RECORDS, &fence_key(&term.span.hashes())).and_then(|slot| decode(slot.summary));
    own.unwrap_or_default().max(term.fence_min)
}

pub(super) fn fence_item(hashes: &RangeInclusive<u64>, at: Stamp) -> Item {
    let summary = [&at.epoch.0.to_le_bytes()[..], &at.sequence.to_le_bytes()].concat();
    Item { key: fence_key(hashes).into(), summary: summary.into(), value: Some(Bytes::new()) }
}
