//! The heads of the large entries that were read in part lately. A head has the checksums of its
//! entry's blocks, so with it at hand a small read takes one operation instead of two.
//!
//! A read of a whole value, as a scrub makes, always takes the head from the drive.

use std::cell::RefCell;

use bytes::Bytes;
use rustc_hash::FxHashMap;

use crate::Slot;

/// Enough for the heads of 4 GiB.
const BYTES_MAX: usize = 8 << 20;

/// A segment, its generation, and an offset in it.
type Key = (u32, u64, u32);

/// When the young half is full, it replaces the old.
#[derive(Default)]
struct Halves {
    young: FxHashMap<Key, Bytes>,
    young_bytes: usize,
    old: FxHashMap<Key, Bytes>,
}

#[derive(Default)]
pub(crate) struct Heads(RefCell<Halves>);

fn key_of(slot: &Slot) -> Key {
    (slot.location.segment, slot.generation, slot.location.head.start)
}

impl Halves {
    fn insert(&mut self, key: Key, head: Bytes) {
        if self.young_bytes + head.len() > BYTES_MAX / 2 {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        self.young_bytes += head.len();
        self.young.insert(key, head);
    }
}

impl Heads {
    pub fn get(&self, slot: &Slot) -> Option<Bytes> {
        let (halves, key) = (&mut *self.0.borrow_mut(), key_of(slot));
        if let Some(head) = halves.old.remove(&key) {
            halves.insert(key, head);
        }
        halves.young.get(&key).cloned()
    }

    /// `head` has been verified. It is copied out of the drive's buffer.
    pub fn keep(&self, slot: &Slot, head: &[u8]) {
        self.0.borrow_mut().insert(key_of(slot), Bytes::copy_from_slice(head));
    }
}
