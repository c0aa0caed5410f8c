//! Bytes that take memory only where they have been written.

use crate::SECTOR;

pub(super) struct Medium {
    len: usize,
    sectors: Vec<Option<Box<[u8; SECTOR]>>>,
}

impl Medium {
    pub fn new(len: usize) -> Self {
        Self { len, sectors: vec![None; len.div_ceil(SECTOR)] }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn read(&self, mut at: usize, mut out: &mut [u8]) {
        while !out.is_empty() {
            let part;
            (part, out) = out.split_at_mut(out.len().min(SECTOR - at % SECTOR));
            match &self.sectors[at / SECTOR] {
                Some(sector) => part.copy_from_slice(&sector[at % SECTOR..][..part.len()]),
                None => part.fill(0),
            }
            at += part.len();
        }
    }

    /// Whole sectors only.
    pub fn erase(&mut self, range: std::ops::Range<usize>) {
        self.sectors[range.start / SECTOR..range.end / SECTOR].fill(None);
    }

    pub fn write(&mut self, mut at: usize, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let part;
            (part, bytes) = bytes.split_at(bytes.len().min(SECTOR - at % SECTOR));
            let sector = self.sectors[at / SECTOR].get_or_insert_with(|| Box::new([0; SECTOR]));
            sector[at % SECTOR..][..part.len()].copy_from_slice(part);
            at += part.len();
        }
    }
}
