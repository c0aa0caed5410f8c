//! What drives have lately said of records, so that they need only say whether that still holds.
//!
//! Each drive is asked by the stamp that it gave itself. With another's, a dishonest one could have
//! an honest one confirm a record that it does not have.

use std::cell::RefCell;
use std::num::NonZeroUsize;

use bytes::Bytes;
use lru::LruCache;
use scree_protocol::{DriveId, key};

use crate::{Name, Record, Stamp};

const RECORDS_MAX: NonZeroUsize = NonZeroUsize::new(512).unwrap();
const VALUE_BYTES_MAX: usize = 16 << 10;

/// What one drive says of a record.
#[derive(Clone)]
pub struct Witness {
    pub(crate) drive: DriveId,
    pub found: Option<(Stamp, Record)>,
}

/// By key.
pub(crate) struct Witnesses(RefCell<LruCache<Vec<u8>, Vec<Witness>>>);

impl Default for Witnesses {
    fn default() -> Self {
        // Most clients never use it, and this allocates no room in advance.
        let mut cache = LruCache::unbounded();
        cache.resize(RECORDS_MAX);
        Self(RefCell::new(cache))
    }
}

impl Witnesses {
    pub fn last(&self, locator: &Bytes, name: &Name) -> Vec<Witness> {
        self.0.borrow_mut().get(&key::encode(locator, name)).cloned().unwrap_or_default()
    }

    pub fn note(&self, locator: &Bytes, name: &Name, all: &[Witness]) {
        let is_small = |it: &&Witness| {
            it.found.as_ref().is_some_and(|(_, record)| record.body_len() <= VALUE_BYTES_MAX)
        };
        let (key, kept) =
            (key::encode(locator, name), all.iter().filter(is_small).cloned().collect());
        self.0.borrow_mut().put(key, kept);
    }
}
