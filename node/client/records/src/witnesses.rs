//! What drives have lately said of records, so that they need only say whether that still holds.
//!
//! Each drive is asked by the stamp that it gave itself. With another's, a dishonest one could have
//! an honest one confirm a record that it does not have.

use std::cell::RefCell;
use std::collections::BTreeMap;

use bytes::Bytes;
use scree_protocol::{DriveId, key};

use crate::{Name, Record, Stamp};

const SLOTS: u64 = 512;
const VALUE_BYTES_MAX: usize = 16 << 10;

/// What one drive says of a record.
#[derive(Clone)]
pub struct Witness {
    pub(crate) drive: DriveId,
    pub found: Option<(Stamp, Record)>,
}

type Slot = (Vec<u8>, Vec<Witness>);

/// A record takes its slot from any other.
#[derive(Default)]
pub(crate) struct Witnesses(RefCell<BTreeMap<u64, Slot>>);

impl Witnesses {
    pub fn last(&self, locator: &Bytes, name: &Name) -> Vec<Witness> {
        let (key, slots) = (key::encode(locator, name), self.0.borrow());
        let slot = slots.get(&(key::hash(&key) % SLOTS)).filter(|(own, _)| *own == key);
        slot.map_or(Vec::new(), |(_, all)| all.clone())
    }

    pub fn note(&self, locator: &Bytes, name: &Name, all: &[Witness]) {
        let is_small = |it: &&Witness| {
            it.found.as_ref().is_some_and(|(_, record)| record.body_len() <= VALUE_BYTES_MAX)
        };
        let (key, kept) =
            (key::encode(locator, name), all.iter().filter(is_small).cloned().collect());
        self.0.borrow_mut().insert(key::hash(&key) % SLOTS, (key, kept));
    }
}
