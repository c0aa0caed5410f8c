//! A page: where the blocks in its range are, as far as it knows. It covers what its children say.
//!
//! Its record lists the runs that it uses, so a run lives just as long as some page needs it.

use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use scree_records::{CHUNK_BYTES, Record};
use serde::{Deserialize, Serialize};

use crate::piece::{Piece, Run, Source};
use crate::stored::{decode, encode};
use crate::view::Version;
use crate::{BLOCK, Error, Result};

/// In blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Extent {
    first: u64,
    len: u32,
    /// Counted from 1. With 0, the blocks are zeros.
    run: u16,
    at: u16,
}

impl Extent {
    fn range(self) -> Range<u64> {
        self.first * BLOCK..(self.first + u64::from(self.len)) * BLOCK
    }
}

#[derive(Debug, Default)]
pub(crate) struct Page {
    /// `None` if it has no record.
    pub version: Option<Version>,
    /// A bit is set before its child is first written, and cleared once that is empty.
    pub children: u32,
    pub runs: Vec<Rc<Run>>,
    extents: Vec<Extent>,
}

/// A page's summary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub live_bytes: u64,
    /// Of its runs, whole.
    pub stored_bytes: u64,
    pub has_zeros: bool,
    pub children: u32,
}

#[derive(Serialize, Deserialize)]
struct Value {
    /// By run.
    born: Vec<u64>,
    /// Each has the gap before it in place of its first block.
    extents: Vec<(u64, u32, u16, u16)>,
}

impl Page {
    /// The pieces are whole blocks, and none is in memory.
    pub fn new(version: Version, children: u32, mut pieces: Vec<Piece>) -> Self {
        pieces.dedup_by(|next, piece| piece.absorb(next));
        let (mut runs, mut numbers) = (Vec::new(), FxHashMap::default());
        let extent = |piece: &Piece| {
            assert!((piece.start | piece.end).is_multiple_of(BLOCK));
            let (run, at) = match &piece.source {
                Source::Zero => (0, 0),
                Source::Memory(_) => unreachable!("it has been stored"),
                Source::Stored(run, at) => {
                    let number = numbers.entry(run.chunk.id).or_insert_with(|| {
                        runs.push(Rc::new(Run { is_bulk: false, ..**run }));
                        runs.len() as u16
                    });
                    (*number, (u64::from(*at) / BLOCK) as u16)
                }
            };
            let len = (piece.len() / BLOCK).try_into().expect("long zeros are passed down");
            Extent { first: piece.start / BLOCK, len, run, at }
        };
        let extents = pieces.iter().map(extent).collect();
        Self { version: Some(version), children, runs, extents }
    }

    pub fn is_empty(&self) -> bool {
        self.children == 0 && self.extents.is_empty()
    }

    pub fn says_the_same_as(&self, other: &Self) -> bool {
        (self.children, &self.runs, &self.extents) == (other.children, &other.runs, &other.extents)
    }

    pub fn memory(&self) -> usize {
        256 + self.extents.len() * size_of::<Extent>() + self.runs.len() * 128
    }

    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Piece> {
        let (from, end) =
            (self.extents.partition_point(|it| it.range().end <= range.start), range.end);
        self.extents[from..].iter().take_while(move |it| it.range().start < end).map(
            move |extent| {
                let whole = extent.range();
                let (start, end) = (whole.start.max(range.start), whole.end.min(range.end));
                let source = extent.run.checked_sub(1).map_or(Source::Zero, |run| {
                    let at = u64::from(extent.at) * BLOCK + (start - whole.start);
                    Source::Stored(self.runs[usize::from(run)].clone(), at as u32)
                });
                Piece { start, end, source }
            },
        )
    }

    pub fn pieces(&self) -> Vec<Piece> {
        self.within(0..u64::MAX).collect()
    }

    /// Counts only the runs that were born after `shared`.
    pub fn tally(&self, shared: u64) -> Tally {
        let counts = |run: &Run| run.born > shared;
        let is_counted = |it: &&Extent| it.run > 0 && counts(&self.runs[usize::from(it.run - 1)]);
        Tally {
            live_bytes: self
                .extents
                .iter()
                .filter(is_counted)
                .map(|it| u64::from(it.len) * BLOCK)
                .sum(),
            stored_bytes: self.runs.iter().filter(|run| counts(run)).map(|run| run.chunk.len).sum(),
            has_zeros: self.extents.iter().any(|extent| extent.run == 0),
            children: self.children,
        }
    }

    /// `start` is where its range begins.
    pub fn to_record(&self, start: u64) -> Record {
        let mut next = start / BLOCK;
        let relative = |&Extent { first, len, run, at }| {
            (first - std::mem::replace(&mut next, first + u64::from(len)), len, run, at)
        };
        let value = Value {
            born: self.runs.iter().map(|run| run.born).collect(),
            extents: self.extents.iter().map(relative).collect(),
        };
        let chunks = self.runs.iter().map(|run| run.chunk).collect();
        Record { summary: encode(&self.tally(0)).into(), chunks, value: encode(&value).into() }
    }

    pub fn from_record(version: Version, range: Range<u64>, record: &Record) -> Result<Self> {
        let (Tally { children, .. }, Value { born, extents }) =
            (decode(&record.summary)?, decode(&record.value)?);
        let chunks = &record.chunks;
        if born.len() != chunks.len() || chunks.iter().any(|it| it.len > CHUNK_BYTES as u64) {
            return Err(Error::Format);
        }
        let mut next = range.start / BLOCK;
        let absolute = |(gap, len, run, at): (u64, u32, u16, u16)| {
            let first = next.checked_add(gap)?;
            next =
                first.checked_add(len.into()).filter(|end| len > 0 && *end <= range.end / BLOCK)?;
            let fits = run == 0
                || (u64::from(at) + u64::from(len)) * BLOCK
                    <= chunks.get(usize::from(run - 1))?.len;
            fits.then_some(Extent { first, len, run, at })
        };
        let extents =
            extents.into_iter().map(absolute).collect::<Option<_>>().ok_or(Error::Format)?;
        let runs = chunks
            .iter()
            .zip(born)
            .map(|(&chunk, born)| Rc::new(Run { chunk, born, is_bulk: false }));
        Ok(Self { version: Some(version), children, runs: runs.collect(), extents })
    }
}

impl Tally {
    pub fn is_empty(self) -> bool {
        self == Self::default()
    }

    /// Whether an idle volume would win space here.
    pub fn is_untidy(self) -> bool {
        self.has_zeros
            || self.stored_bytes.saturating_sub(self.live_bytes)
                > Self::waste_when_idle(self.live_bytes)
    }

    pub fn waste_when_idle(live_bytes: u64) -> u64 {
        live_bytes / 4
    }
}

#[cfg(test)]
mod tests {
    use scree_io::sim;
    use scree_records::{ChunkRun, PoolId, Stamp};

    use super::*;

    #[test]
    fn fuzzed_pages_are_refused_or_stay_within_their_range_and_runs() {
        sim::fuzz(|| {
            let (version, range) = (Version { generation: 1, branch: 2 }, 1 << 20..2 << 20);
            let chunk =
                ChunkRun { pool: PoolId::DEFAULT, id: 7, len: 4 * BLOCK, opened: Stamp::default() };
            let source =
                Source::Stored(Rc::new(Run { chunk, born: 1, is_bulk: false }), BLOCK as u32);
            let pieces = vec![
                Piece::zero(257 * BLOCK..259 * BLOCK),
                Piece { start: 300 * BLOCK, end: 303 * BLOCK, source },
            ];
            let mut record = Page::new(version, 5, pieces.clone()).to_record(range.start);
            assert_eq!(
                Page::from_record(version, range.clone(), &record).unwrap().pieces(),
                pieces
            );
            record.value = sim::mutated(&record.value).into();
            for piece in
                Page::from_record(version, range.clone(), &record).iter().flat_map(Page::pieces)
            {
                assert!(
                    range.start <= piece.start && piece.start < piece.end && piece.end <= range.end
                );
                if let Source::Stored(run, at) = &piece.source {
                    assert!(u64::from(*at) + piece.len() <= run.chunk.len);
                }
            }
        });
    }
}
