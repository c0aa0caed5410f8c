//! The ordered index in memory, and what it implies of each segment. It is derived from the log.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, RangeInclusive};

use crate::Table;
use crate::digests::{Digests, item_digest};
use crate::slot::SlotRef;
use crate::tree::Tree;

/// Tombstones are kept apart, so that a listing never steps over them.
pub(crate) struct TableIndex {
    pub live: Tree,
    pub dead: Tree,
    pub weight: u64,
    /// Empty for a bulk table, whose copies are never compared.
    digests: Digests,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Ledger {
    /// The weight of the items that the index finds here.
    pub live: u64,
    /// Known to hold no superseded value, which a tombstone would have to hide.
    pub spotless: bool,
    /// To be cleaned whatever that costs.
    pub doomed: bool,
}

/// Which version a new one may replace.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Origin {
    /// Any with a lower stamp. One with the same stamp is taken to be damaged.
    Written,
    /// Any with a stamp that is not higher.
    Replayed,
    /// Only the one whose entry starts at this segment and offset.
    Moved(u32, u32),
}

pub(crate) struct Index {
    pub tables: BTreeMap<Table, TableIndex>,
    /// By segment.
    pub ledgers: Vec<Ledger>,
    /// Counts the cleaner's rounds through all segments that may hold superseded values.
    pub round: u32,
    /// The last round whose segments were doomed.
    pub begun: u32,
    /// A tombstone of an earlier round hides nothing that is still on this drive.
    pub bare_below: u32,
    /// A tombstone has been erased since there last was no doomed segment.
    pub erasing: bool,
    /// Tombstones added since the last round began.
    pub new_tombstones: usize,
    /// Since the last checkpoint began.
    pub changes: usize,
    packed: Vec<u8>,
}

fn unpack(packed: &[u8]) -> SlotRef<'_> {
    SlotRef::unpack(packed).expect("packed by the index")
}

impl TableIndex {
    fn new(table: Table) -> Self {
        let digests = if table.is_bulk() { Digests::none() } else { Digests::new() };
        Self { live: Tree::default(), dead: Tree::default(), weight: 0, digests }
    }

    fn get(&self, key: &[u8]) -> Option<SlotRef<'_>> {
        self.live.get(key).or_else(|| self.dead.get(key)).map(unpack)
    }

    fn tree(&mut self, live: bool) -> &mut Tree {
        if live { &mut self.live } else { &mut self.dead }
    }

    fn book(&mut self, ledgers: &mut [Ledger], share: Share, change: fn(u64, u64) -> u64) {
        self.digests.toggle(share.hash, share.digest);
        self.weight = change(self.weight, share.weight);
        let ledger = &mut ledgers[share.segment as usize];
        ledger.live = change(ledger.live, share.weight);
    }
}

/// What one slot adds to the sums.
#[derive(Clone, Copy)]
struct Share {
    hash: u64,
    digest: u64,
    segment: u32,
    weight: u64,
}

impl Share {
    fn of(key: &[u8], slot: &SlotRef<'_>) -> Self {
        let digest = item_digest(key, slot.stamp);
        Self { hash: slot.hash, digest, segment: slot.location.segment, weight: slot.weight(key) }
    }
}

impl Index {
    pub fn new(segments: u32) -> Self {
        Self {
            tables: BTreeMap::new(),
            ledgers: vec![Ledger::default(); segments as usize],
            round: 0,
            begun: 0,
            bare_below: 0,
            erasing: false,
            new_tombstones: 0,
            changes: 0,
            packed: Vec::new(),
        }
    }

    pub fn insert(&mut self, id: Table, key: &[u8], mut slot: SlotRef<'_>, origin: Origin) {
        let table = self.tables.entry(id).or_insert_with(|| TableIndex::new(id));
        let old = table.get(key);
        let wins = match (origin, &old) {
            (Origin::Moved(segment, at), _) => old.as_ref().is_some_and(|old| {
                (old.location.segment, old.location.head.start) == (segment, at)
            }),
            (_, old) => old.as_ref().is_none_or(|old| old.stamp <= slot.stamp),
        };
        self.changes += 1;
        self.packed.clear();
        if !wins {
            let ledger = &mut self.ledgers[slot.location.segment as usize];
            ledger.spotless &= !slot.live;
            // It may have been erased while it was being moved.
            ledger.doomed |= self.erasing && old.is_none() && !slot.live;
            if let Some(mut tombstone) = old.filter(|old| slot.live && !old.live) {
                // It has one more version to hide.
                tombstone.round = self.round;
                tombstone.pack(&mut self.packed);
                table.dead.insert(key, &self.packed);
                self.new_tombstones += 1;
            }
            return;
        }
        slot.round = if slot.live { 0 } else { self.round };
        self.new_tombstones += usize::from(!slot.live && !matches!(origin, Origin::Moved(..)));
        if let Some(old) = old {
            let (share, was_live) = (Share::of(key, &old), old.live);
            let ledger = &mut self.ledgers[share.segment as usize];
            ledger.spotless &= !was_live;
            // Otherwise a replay might prefer the damaged copy again.
            ledger.doomed |= origin == Origin::Written && old.stamp == slot.stamp;
            if matches!(origin, Origin::Moved(..)) {
                slot.round = old.round;
            }
            table.book(&mut self.ledgers, share, u64::wrapping_sub);
            if was_live != slot.live {
                table.tree(was_live).remove(key);
            }
        }
        table.book(&mut self.ledgers, Share::of(key, &slot), u64::wrapping_add);
        slot.pack(&mut self.packed);
        table.tree(slot.live).insert(key, &self.packed);
    }

    /// Adds a slot from a checkpoint, which lists each table's live keys in order and first.
    pub fn restore(&mut self, id: Table, key: &[u8], slot: SlotRef<'_>, packed: &[u8]) {
        if let Some(table) =
            self.tables.get_mut(&id).filter(|table| slot.live && table.dead.len() == 0)
            && table.live.push(key, packed)
        {
            return table.book(&mut self.ledgers, Share::of(key, &slot), u64::wrapping_add);
        }
        self.insert(id, key, slot, Origin::Replayed);
    }

    pub fn remove(&mut self, id: Table, key: &[u8]) {
        let Some(table) = self.tables.get_mut(&id) else { return };
        if let Some((share, live)) = table.get(key).map(|slot| (Share::of(key, &slot), slot.live)) {
            table.book(&mut self.ledgers, share, u64::wrapping_sub);
            table.tree(live).remove(key);
            self.changes += 1;
        }
    }

    pub fn get(&self, table: Table, key: &[u8]) -> Option<SlotRef<'_>> {
        self.tables.get(&table)?.get(key)
    }

    pub fn scan<B>(
        &self,
        table: Table,
        from: &[u8],
        live: bool,
        mut visit: impl FnMut(&[u8], &SlotRef<'_>) -> ControlFlow<B>,
    ) -> Option<B> {
        let table = self.tables.get(&table)?;
        let mut pairs = if live { &table.live } else { &table.dead }.from(from);
        pairs.try_for_each(|(key, packed)| visit(key, &unpack(packed))).break_value()
    }

    /// Steps through live keys and tombstones together; `visit` gets a slot only among `hashes`.
    pub fn scan_hashes<B>(
        &self,
        table: Table,
        from: &[u8],
        hashes: &RangeInclusive<u64>,
        mut visit: impl FnMut(&[u8], Option<SlotRef<'_>>) -> ControlFlow<B>,
    ) -> Option<B> {
        let table = self.tables.get(&table)?;
        let (mut live, mut dead) =
            (table.live.from(from).peekable(), table.dead.from(from).peekable());
        let mut merged = std::iter::from_fn(|| {
            dead.next_if(|(key, _)| live.peek().is_none_or(|(live, _)| key < live))
                .or_else(|| live.next())
        });
        let wanted =
            |packed| hashes.contains(&SlotRef::packed_hash(packed)).then(|| unpack(packed));
        merged.try_for_each(|(key, packed)| visit(key, wanted(packed))).break_value()
    }

    pub fn digest(&self, table: Table, hashes: RangeInclusive<u64>) -> u64 {
        self.tables.get(&table).map_or(0, |table| table.digests.of(hashes))
    }

    pub fn keys(&self) -> usize {
        self.tables.values().map(|table| table.live.len() + table.dead.len()).sum()
    }

    pub fn memory(&self) -> usize {
        self.tables.values().map(|table| table.live.memory() + table.dead.memory()).sum()
    }
}
