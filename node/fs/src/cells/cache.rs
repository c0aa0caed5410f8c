//! The cells that a mount has lately read or written. None is ever replaced by an older one.

use std::cell::RefCell;
use std::time::Instant;

use lru::LruCache;
use rustc_hash::{FxBuildHasher, FxHashMap};
use scree_io::now;
use scree_records::{Pledge, Stamp};

use super::{Cell, Key, Stored};
use crate::page::Page;

const CELL_BYTES: usize = 400;
const ENTRY_BYTES: usize = 80;

/// A cell as it was read.
#[derive(Clone, Debug)]
pub(crate) struct Seen {
    /// `None` for no record.
    pub stamp: Option<Stamp>,
    /// It has no intent.
    pub stored: Stored,
    /// What that says, decrypted.
    pub cell: Option<Cell>,
    /// It was the latest at some time from this one on.
    pub since: Instant,
    pub pledge: Option<Pledge>,
}

pub(super) struct Cache(RefCell<State>);

struct State {
    cells: LruCache<Key, (Seen, usize), FxBuildHasher>,
    bytes: usize,
    bytes_max: usize,
    /// For each key: the requests under way, and how many have ended since there were none.
    flights: FxHashMap<Key, (usize, u64)>,
}

/// A request for a cell. Unless it lands, the cell is forgotten.
pub(super) struct Flight<'c> {
    cache: &'c Cache,
    key: Key,
    ended_before: u64,
    pub began: Instant,
    seen: Option<Seen>,
}

fn weight(cell: &Cell) -> usize {
    let names = match cell.page() {
        Ok(Page::Entries(entries)) => entries.iter().map(|it| ENTRY_BYTES + it.name.len()).sum(),
        _ => 0,
    };
    let data = cell.body().map_or(0, |body| {
        let redo = body.redo.iter().map(|(_, data)| ENTRY_BYTES + data.len()).sum::<usize>();
        redo + 16 * body.first.extents.len() + 48 * (body.first.runs.len() + body.leaves.len())
    });
    let xattrs = match cell {
        Cell::Inode(inode) => {
            inode.xattrs.iter().map(|(a, b)| ENTRY_BYTES + a.len() + b.len()).sum()
        }
        _ => 0,
    };
    CELL_BYTES + names + data + xattrs
}

impl Cache {
    pub fn new(bytes_max: usize) -> Self {
        let (cells, flights) =
            (LruCache::unbounded_with_hasher(FxBuildHasher), FxHashMap::default());
        Self(RefCell::new(State { cells, bytes: 0, bytes_max, flights }))
    }

    pub fn get(&self, key: Key) -> Option<Seen> {
        self.0.borrow_mut().cells.get(&key).map(|(seen, _)| seen.clone())
    }

    pub fn is_in_flight(&self, key: Key) -> bool {
        self.0.borrow().flights.contains_key(&key)
    }

    pub fn begin(&self, key: Key) -> Flight<'_> {
        let mut state = self.0.borrow_mut();
        let (count, ended) = state.flights.entry(key).or_default();
        *count += 1;
        Flight { cache: self, key, ended_before: *ended, began: now(), seen: None }
    }

    pub fn clear(&self) {
        let state = &mut *self.0.borrow_mut();
        state.cells.clear();
        state.bytes = 0;
        state.flights.values_mut().for_each(|(_, ended)| *ended += 1);
    }

    pub fn forget(&self, key: Key) {
        drop(self.begin(key));
    }
}

impl Flight<'_> {
    pub fn land(self, stamp: Option<Stamp>, stored: Stored, cell: Option<Cell>) -> Seen {
        let since = self.began;
        self.land_with(Seen { stamp, stored, cell, since, pledge: None })
    }

    pub fn land_with(mut self, seen: Seen) -> Seen {
        self.seen.insert(seen).clone()
    }
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        let State { cells, bytes, bytes_max, flights } = &mut *self.cache.0.borrow_mut();
        let (count, ended) = flights.get_mut(&self.key).expect("this one is among them");
        let was_alone = *ended == self.ended_before;
        (*count, *ended) = (*count - 1, *ended + 1);
        if *count == 0 {
            flights.remove(&self.key);
        }
        let other = cells.pop(&self.key).inspect(|(_, weight)| *bytes -= weight);
        // What has no record has no stamp either, and so cannot be ordered.
        let latest = match (self.seen.take().filter(|seen| seen.stamp.is_some()), other) {
            (own, _) if was_alone => own,
            (Some(own), Some((other, _))) => Some(std::cmp::max_by_key(own, other, |it| {
                (it.stored.counter(), it.stamp, it.since)
            })),
            _ => None,
        };
        if let Some(seen) = latest {
            // An encrypted cell is there twice.
            let copies =
                1 + usize::from(seen.stored.seal.as_ref().is_some_and(|seal| seal.salt.is_some()));
            let weight = copies * seen.stored.now.as_ref().map_or(CELL_BYTES, weight);
            cells.put(self.key, (seen, weight));
            *bytes += weight;
        }
        while *bytes > *bytes_max
            && let Some((_, (_, weight))) = cells.pop_lru()
        {
            *bytes -= weight;
        }
    }
}
