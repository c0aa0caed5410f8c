//! An ordered map of bytes to bytes, packed into leaves.
//!
//! A `BTreeMap` of boxed keys and slots takes over 200 bytes for a small object. Here a pair
//! costs its bytes and six more, and only the leaves are in a `BTreeMap`.

use std::collections::BTreeMap;
use std::ops::Bound;

use smallvec::SmallVec;

/// Short ones lie in the map's nodes: a search that follows a pointer at each comparison spends
/// its time on cache misses.
type LowerBound = SmallVec<[u8; 40]>;

/// A leaf splits beyond this, unless it has a single pair.
const LEAF_BYTES_MAX: usize = 4096;

/// A leaf's memory grows and shrinks in steps of this, to leave little unused.
const STEP: usize = 256;

/// A leaf's allocations, and its place in the map.
const LEAF_OVERHEAD: usize = 144;

/// Pairs lie end to end in key order, each as a key's length (2), the key and the value.
#[derive(Default)]
struct Leaf {
    bytes: Vec<u8>,
    starts: Vec<u32>,
}

impl Leaf {
    fn start(&self, position: usize) -> usize {
        self.starts.get(position).map_or(self.bytes.len(), |start| *start as usize)
    }

    fn key_at(&self, start: u32) -> &[u8] {
        let (len, rest) =
            self.bytes[start as usize..].split_first_chunk().expect("a pair starts here");
        &rest[..u16::from_le_bytes(*len).into()]
    }

    fn pair(&self, position: usize) -> (&[u8], &[u8]) {
        let key = self.key_at(self.starts[position]);
        (key, &self.bytes[self.start(position) + 2 + key.len()..self.start(position + 1)])
    }

    fn search(&self, key: &[u8]) -> Result<usize, usize> {
        // A leaf is seldom in cache. These loads miss together, where the search's would in turn.
        std::hint::black_box(self.starts.iter().fold(0, |all, at| all ^ self.bytes[*at as usize]));
        self.starts.binary_search_by(|start| self.key_at(*start).cmp(key))
    }

    fn insert(&mut self, position: usize, key: &[u8], value: &[u8]) {
        let (at, len, before) =
            (self.start(position), 2 + key.len() + value.len(), self.bytes.len());
        self.bytes.reserve_exact((before + len).next_multiple_of(STEP) - before);
        self.bytes.resize(before + len, 0);
        self.bytes.copy_within(at..before, at + len);
        self.bytes[at..][..2].copy_from_slice(&(key.len() as u16).to_le_bytes());
        self.bytes[at + 2..][..key.len()].copy_from_slice(key);
        self.bytes[at + 2 + key.len()..at + len].copy_from_slice(value);
        self.starts.reserve_exact((self.starts.len() + 1).next_multiple_of(8) - self.starts.len());
        self.starts.insert(position, at as u32);
        self.starts[position + 1..].iter_mut().for_each(|start| *start += len as u32);
    }

    fn remove(&mut self, position: usize) {
        let len = self.bytes.drain(self.start(position)..self.start(position + 1)).len() as u32;
        self.starts.remove(position);
        self.starts[position..].iter_mut().for_each(|start| *start -= len);
    }

    fn split_off(&mut self, position: usize) -> Self {
        let at = self.starts[position];
        let starts = self.starts.drain(position..).map(|start| start - at).collect();
        let right = Self { bytes: self.bytes.split_off(at as usize), starts };
        self.trim();
        right
    }

    /// Copies, because an allocator may keep the whole block when asked to shrink it.
    fn trim(&mut self) {
        if self.bytes.capacity() > self.bytes.len() + 2 * STEP {
            (self.bytes, self.starts) = (self.bytes.clone(), self.starts.clone());
        }
    }

    fn memory(&self) -> usize {
        self.bytes.capacity() + 4 * self.starts.capacity() + LEAF_OVERHEAD
    }
}

/// Keys are at most 65,535 bytes long.
pub(crate) struct Tree {
    /// By a lower bound of their keys. The first, with the empty bound, is always there.
    leaves: BTreeMap<LowerBound, Leaf>,
    len: usize,
    memory: usize,
}

impl Default for Tree {
    fn default() -> Self {
        Self {
            leaves: [(LowerBound::new(), Leaf::default())].into(),
            len: 0,
            memory: LEAF_OVERHEAD,
        }
    }
}

fn up_to(key: &[u8]) -> (Bound<&[u8]>, Bound<&[u8]>) {
    (Bound::Unbounded, Bound::Included(key))
}

impl Tree {
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn memory(&self) -> usize {
        self.memory
    }

    fn leaf(&self, key: &[u8]) -> (&[u8], &Leaf) {
        let (bound, leaf) =
            self.leaves.range::<[u8], _>(up_to(key)).next_back().expect("the first leaf");
        (bound, leaf)
    }

    pub fn get(&self, key: &[u8]) -> Option<&[u8]> {
        let (_, leaf) = self.leaf(key);
        Some(leaf.pair(leaf.search(key).ok()?).1)
    }

    pub fn from(&self, key: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> + use<'_> {
        let (bound, first) = self.leaf(key);
        let mut skip = first.search(key).unwrap_or_else(|position| position);
        // Most callers stop within the first leaf, and are spared the second search.
        let later = std::iter::once_with(move || {
            self.leaves.range::<[u8], _>((Bound::Excluded(bound), Bound::Unbounded))
        });
        let leaves = std::iter::once(first).chain(later.flatten().map(|(_, leaf)| leaf));
        leaves.flat_map(move |leaf| {
            (std::mem::take(&mut skip)..leaf.starts.len()).map(|at| leaf.pair(at))
        })
    }

    pub fn insert(&mut self, key: &[u8], value: &[u8]) {
        let (_, leaf) =
            self.leaves.range_mut::<[u8], _>(up_to(key)).next_back().expect("the first leaf");
        self.memory -= leaf.memory();
        let found = leaf.search(key);
        match found {
            Ok(position) => leaf.remove(position),
            Err(_) => self.len += 1,
        }
        leaf.insert(found.unwrap_or_else(|position| position), key, value);
        let full = leaf.bytes.len() > LEAF_BYTES_MAX && leaf.starts.len() > 1;
        let right = full.then(|| leaf.split_off(leaf.starts.len() / 2));
        self.memory += leaf.memory();
        if let Some(right) = right {
            self.attach(right);
        }
    }

    /// A faster insert for a key above all others; false, with nothing done, for any other.
    /// It makes leaves of several sizes, each with a little room, or the first inserts afterwards
    /// would split them all at once.
    pub fn push(&mut self, key: &[u8], value: &[u8]) -> bool {
        let leaf = self.leaves.values_mut().next_back().expect("the first leaf");
        if leaf.starts.last().is_none_or(|last| leaf.key_at(*last) >= key) {
            return false;
        }
        self.len += 1;
        if leaf.bytes.len() + 2 + key.len() + value.len() + STEP <= leaf.bytes.capacity() {
            self.memory -= leaf.memory();
            leaf.starts.push(leaf.bytes.len() as u32);
            for part in [&(key.len() as u16).to_le_bytes()[..], key, value] {
                leaf.bytes.extend_from_slice(part);
            }
            self.memory += leaf.memory();
        } else {
            let starts = Vec::with_capacity(leaf.starts.len().next_multiple_of(8));
            let size = LEAF_BYTES_MAX - self.leaves.len() % 3 * 2 * STEP;
            let mut next = Leaf { bytes: Vec::with_capacity(size), starts };
            next.insert(0, key, value);
            self.attach(next);
        }
        true
    }

    fn attach(&mut self, leaf: Leaf) {
        let bound = leaf.key_at(0);
        self.memory += leaf.memory() + bound.len();
        self.leaves.insert(bound.into(), leaf);
    }

    pub fn remove(&mut self, key: &[u8]) {
        let mut leaves = self.leaves.range_mut::<[u8], _>(up_to(key));
        let (bound, leaf) = leaves.next_back().expect("the first leaf");
        let Ok(position) = leaf.search(key) else { return };
        self.len -= 1;
        self.memory -= leaf.memory();
        leaf.remove(position);
        let has_room = |left: &Leaf| {
            leaf.starts.is_empty() || left.bytes.len() + leaf.bytes.len() <= LEAF_BYTES_MAX / 2
        };
        let Some((_, left)) = leaves.next_back().filter(|(_, left)| has_room(left)) else {
            leaf.trim();
            self.memory += leaf.memory();
            return;
        };
        self.memory -= left.memory() + bound.len();
        for (key, value) in (0..leaf.starts.len()).map(|at| leaf.pair(at)) {
            left.insert(left.starts.len(), key, value);
        }
        self.memory += left.memory();
        let bound = bound.clone();
        self.leaves.remove(&bound[..]);
    }
}

#[cfg(test)]
mod tests {
    use scree_io::sim::{self, below, one_in};

    use super::*;

    #[test]
    fn a_tree_behaves_as_a_btreemap() {
        sim::for_seeds(30, |seed| {
            sim::run(seed, async {
                let (mut tree, mut model) = (Tree::default(), BTreeMap::new());
                for step in 0..6_000 {
                    let key = format!("{:o}", below(1500))
                        .repeat(if one_in(200) { 2000 } else { 1 })
                        .into_bytes();
                    let value = vec![step as u8; below(150) as usize];
                    if below(10) < if step < 3_000 { 2 } else { 9 } {
                        tree.remove(&key);
                        model.remove(&key);
                    } else {
                        if !tree.push(&key, &value) {
                            tree.insert(&key, &value);
                        }
                        model.insert(key.clone(), value);
                    }
                    assert_eq!(tree.get(&key), model.get(&key).map(Vec::as_slice));
                    let expected =
                        model.range(key.clone()..).map(|(key, value)| (&key[..], &value[..]));
                    assert!(tree.from(&key).take(40).eq(expected.take(40)));
                }
                let memory = tree.leaves.iter().map(|(bound, leaf)| bound.len() + leaf.memory());
                assert_eq!((tree.len(), tree.memory()), (model.len(), memory.sum()));
                model.keys().for_each(|key| tree.remove(key));
                assert_eq!((tree.len(), tree.leaves.len()), (0, 1));
            });
        });
    }
}
