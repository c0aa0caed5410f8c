//! The journal as it is in memory.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use crate::journal::Entry;
use crate::piece::{Overlay, Piece, Source, overlay};
use crate::tree::take_up_to;
use crate::{BLOCK, Volumes};

/// The records that keep large writes' runs alive for the journal. Dropping it lets them go.
pub(super) struct Bulk {
    runs: Vec<u128>,
    spent: Rc<RefCell<Vec<u128>>>,
}

impl Bulk {
    pub fn new(runs: Vec<u128>, spent: &Rc<RefCell<Vec<u128>>>) -> Self {
        Self { runs, spent: spent.clone() }
    }
}

impl Drop for Bulk {
    fn drop(&mut self) {
        self.spent.borrow_mut().append(&mut self.runs);
    }
}

/// Consecutive entries of one generation.
#[derive(Default)]
struct Sheet {
    generation: u64,
    numbers: Range<u64>,
    pieces: Overlay,
    bulk: Vec<Bulk>,
    bytes: u64,
    /// What it costs to keep: memory, records, and the space of what it has overwritten.
    weight: u64,
    zeroed_bytes: u64,
    /// It is being folded, and takes no more.
    is_sealed: bool,
}

/// The oldest first.
pub(super) struct Sheets {
    all: VecDeque<Sheet>,
    volumes: Volumes,
}

/// What one fold takes.
pub(super) struct Sealed {
    pub generation: u64,
    pub numbers: Range<u64>,
    pub pieces: Vec<Piece>,
}

impl Sheets {
    pub fn new(volumes: Volumes) -> Self {
        Self { all: VecDeque::new(), volumes }
    }

    pub fn add(
        &mut self,
        number: u64,
        entry: Entry,
        bytes: usize,
        bulk: impl IntoIterator<Item = Bulk>,
    ) {
        let Entry { generation, pieces } = entry;
        if self.all.back().is_none_or(|last| last.is_sealed || last.generation < generation) {
            self.all.push_back(Sheet { generation, numbers: number..number, ..Sheet::default() });
        }
        let sheet = self.all.back_mut().expect("just made sure");
        sheet.numbers.end = number + 1;
        sheet.bulk.extend(bulk.into_iter().filter(|bulk| !bulk.runs.is_empty()));
        sheet.bytes += bytes as u64;
        self.volumes.counts().journal_bytes.fetch_add(bytes as u64, Relaxed);
        for piece in pieces {
            sheet.weight += match piece.source {
                Source::Zero => 0,
                Source::Memory(_) => piece.len(),
                Source::Stored(..) => piece.len() / 4,
            }
            .max(BLOCK);
            sheet.zeroed_bytes += if piece.is_zero() { piece.len() } else { 0 };
            sheet.pieces.insert(piece);
        }
    }

    pub fn first_generation(&self) -> Option<u64> {
        self.all.front().map(|sheet| sheet.generation)
    }

    pub fn weight(&self) -> u64 {
        self.all.iter().map(|sheet| sheet.weight).sum()
    }

    pub fn zeroed_bytes(&self) -> u64 {
        self.all.iter().map(|sheet| sheet.zeroed_bytes).sum()
    }

    /// Lowers `end` if a sheet has more than `limit` pieces before it.
    pub fn within(&self, start: u64, end: &mut u64, limit: usize) -> Vec<Piece> {
        let mut pieces = Vec::new();
        for sheet in &self.all {
            pieces = overlay(pieces, take_up_to(sheet.pieces.within(start..*end), limit, end));
        }
        if pieces.last().is_some_and(|last| last.end > *end) {
            pieces = crate::piece::within(&pieces, start..*end).collect();
        }
        pieces
    }

    /// Makes one sheet of all those of the oldest generation, which counts as no lower than `floor`.
    pub fn seal(&mut self, floor: u64) -> Option<Sealed> {
        let mut first = self.all.pop_front()?;
        (first.generation, first.is_sealed) = (first.generation.max(floor), true);
        while let Some(next) = self.all.pop_front_if(|next| next.generation <= first.generation) {
            next.pieces.into_pieces().for_each(|piece| first.pieces.insert(piece));
            first.bulk.extend(next.bulk);
            first.numbers.end = next.numbers.end;
            first.bytes += next.bytes;
            first.weight += next.weight;
            first.zeroed_bytes += next.zeroed_bytes;
        }
        let pieces = first.pieces.within(0..u64::MAX).collect();
        let sealed =
            Sealed { generation: first.generation, numbers: first.numbers.clone(), pieces };
        self.all.push_front(first);
        Some(sealed)
    }

    /// Lets go of the large writes that later entries of the first sheet cover whole, and which no
    /// replay will therefore read. Says whether there were any.
    pub fn release_covered_runs(&mut self) -> bool {
        let (Some(first), mut any) = (self.all.front_mut(), false) else { return false };
        let used = first.pieces.within(0..u64::MAX).filter_map(|piece| Some(piece.run()?.chunk.id));
        let used = BTreeSet::from_iter(used);
        for Bulk { runs, spent } in &mut first.bulk {
            let covered = runs.extract_if(.., |run| !used.contains(run));
            spent.borrow_mut().extend(covered.inspect(|_| any = true));
        }
        any
    }

    pub fn drop_first(&mut self) {
        let bytes = self.all.pop_front().map_or(0, |sheet| sheet.bytes);
        self.volumes.counts().journal_bytes.fetch_sub(bytes, Relaxed);
    }
}

impl Drop for Sheets {
    fn drop(&mut self) {
        (0..self.all.len()).for_each(|_| self.drop_first());
    }
}
