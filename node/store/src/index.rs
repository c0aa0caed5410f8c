//! The ordered index in memory. It is derived from the log alone.

use std::collections::BTreeMap;
use std::ops::{Bound, ControlFlow, Range, RangeInclusive};

use bytes::Bytes;
use scree_codec::checksum_seeded;

use crate::entry::Head;
use crate::{Stamp, Table};

/// Digests are kept for ranges of hashes that share this many leading bits.
pub const DIGEST_BITS: u8 = 12;

/// The latest version of a key.
#[derive(Clone, Debug)]
pub struct Slot {
    pub stamp: Stamp,
    pub hash: u64,
    pub summary: Bytes,
    /// `None` for a tombstone.
    pub(crate) location: Option<Location>,
}

/// Offsets count from the segment's start, but for `value`, which lies within the entry's values.
#[derive(Clone, Debug)]
pub(crate) struct Location {
    pub segment: u32,
    pub head: Range<u32>,
    pub values: Range<u32>,
    pub value: Range<u32>,
}

impl Slot {
    pub fn is_live(&self) -> bool {
        self.location.is_some()
    }

    /// Zero for a tombstone.
    pub fn value_len(&self) -> usize {
        self.location.as_ref().map_or(0, |location| location.value.len())
    }

    fn digest(&self, key: &[u8]) -> u64 {
        checksum_seeded(self.stamp.sequence ^ u64::from(self.stamp.epoch.0).rotate_right(24), key)
    }
}

type Keys = BTreeMap<Box<[u8]>, Slot>;

/// Tombstones are kept apart, so that a listing never steps over them.
struct TableIndex {
    live: Keys,
    dead: Keys,
    digests: Vec<u64>,
}

#[derive(Default)]
pub(crate) struct Index(BTreeMap<Table, TableIndex>);

fn bucket(hash: u64) -> usize {
    (hash >> (64 - DIGEST_BITS)) as usize
}

impl TableIndex {
    /// An equal stamp replaces too: that is the same version, written again.
    fn insert(&mut self, key: &[u8], slot: Slot) {
        let old = self.live.get(key).or_else(|| self.dead.get(key));
        if let Some(old) = old {
            if old.stamp > slot.stamp {
                return;
            }
            self.digests[bucket(old.hash)] ^= old.digest(key);
            match (old.is_live(), slot.is_live()) {
                (true, false) => drop(self.live.remove(key)),
                (false, true) => drop(self.dead.remove(key)),
                _ => {}
            }
        }
        self.digests[bucket(slot.hash)] ^= slot.digest(key);
        if slot.is_live() {
            self.live.insert(key.into(), slot);
        } else {
            self.dead.insert(key.into(), slot);
        }
    }
}

impl Index {
    pub fn add(&mut self, segment: u32, head: &Head<'_>) {
        let table = self.0.entry(head.label.table).or_insert_with(|| TableIndex {
            live: Keys::new(),
            dead: Keys::new(),
            digests: vec![0; 1 << DIGEST_BITS],
        });
        let place = &head.place;
        head.for_each_item(|item| {
            let location = item.value.map(|value| Location {
                segment,
                head: place.at..place.at + head.len,
                values: place.values_at..place.values_at + head.values_len,
                value,
            });
            let (stamp, hash) = (head.label.stamp, head.label.hash);
            let summary = Bytes::copy_from_slice(item.summary);
            table.insert(item.key, Slot { stamp, hash, summary, location });
        });
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Option<&Slot> {
        let table = self.0.get(&table)?;
        table.live.get(key).or_else(|| table.dead.get(key))
    }

    pub fn scan<B>(
        &self,
        table: Table,
        from: &[u8],
        with_tombstones: bool,
        mut visit: impl FnMut(&[u8], &Slot) -> ControlFlow<B>,
    ) -> Option<B> {
        let (table, bounds) = (self.0.get(&table)?, (Bound::Included(from), Bound::Unbounded));
        let mut live = table.live.range::<[u8], _>(bounds).peekable();
        let dead = with_tombstones.then(|| table.dead.range::<[u8], _>(bounds));
        let mut dead = dead.into_iter().flatten().peekable();
        let mut merged = std::iter::from_fn(|| {
            let next_live = live.peek().map(|(key, _)| *key);
            dead.next_if(|(key, _)| next_live.is_none_or(|live| *key < live))
                .or_else(|| live.next())
        });
        merged.try_for_each(|(key, slot)| visit(key, slot)).break_value()
    }

    pub fn digest(&self, table: Table, hashes: RangeInclusive<u64>) -> u64 {
        let buckets = bucket(*hashes.start())..=bucket(*hashes.end());
        self.0
            .get(&table)
            .map_or(0, |table| table.digests[buckets].iter().fold(0, |all, d| all ^ d))
    }
}
