//! Stretches of a volume with where their bytes are, and laying one set of them over another.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use scree_records::ChunkRun;

/// One chunk of a volume's blocks.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Run {
    pub chunk: ChunkRun,
    /// The generation that wrote it.
    pub born: u64,
    /// It holds one large write, which a leaf can list as it is.
    pub is_bulk: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Source {
    Zero,
    Memory(Bytes),
    /// From this offset on.
    Stored(Rc<Run>, u32),
}

/// Never empty. A list of them is sorted, and none overlaps another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Piece {
    pub start: u64,
    pub end: u64,
    pub source: Source,
}

impl Piece {
    pub fn zero(Range { start, end }: Range<u64>) -> Self {
        Self { start, end, source: Source::Zero }
    }

    pub fn memory(start: u64, data: Bytes) -> Self {
        Self { start, end: start + data.len() as u64, source: Source::Memory(data) }
    }

    pub fn len(&self) -> u64 {
        self.end - self.start
    }

    pub fn is_zero(&self) -> bool {
        matches!(self.source, Source::Zero)
    }

    pub fn run(&self) -> Option<&Rc<Run>> {
        if let Source::Stored(run, _) = &self.source { Some(run) } else { None }
    }

    /// Its part within `range`, which overlaps it.
    pub fn within(&self, range: &Range<u64>) -> Self {
        let (start, end) = (self.start.max(range.start), self.end.min(range.end));
        let skipped = start - self.start;
        let source = match &self.source {
            Source::Zero => Source::Zero,
            Source::Memory(data) => {
                Source::Memory(data.slice(skipped as usize..(end - self.start) as usize))
            }
            Source::Stored(run, at) => Source::Stored(run.clone(), at + skipped as u32),
        };
        Self { start, end, source }
    }

    /// Keeps what is before `at`, which is inside it, and gives the rest.
    pub fn split_off(&mut self, at: u64) -> Self {
        let rest = self.within(&(at..self.end));
        *self = self.within(&(self.start..at));
        rest
    }

    /// Takes `next` in if it goes on from this piece, in the volume and in its source.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let goes_on = self.end == next.start
            && match (&self.source, &next.source) {
                (Source::Zero, Source::Zero) => true,
                (Source::Stored(run, at), Source::Stored(other, next_at)) => {
                    run.chunk.id == other.chunk.id
                        && u64::from(*at) + self.len() == u64::from(*next_at)
                }
                _ => false,
            };
        self.end = if goes_on { next.end } else { self.end };
        goes_on
    }
}

/// The parts of a list that are within `range`.
pub(crate) fn within(pieces: &[Piece], range: Range<u64>) -> impl Iterator<Item = Piece> {
    let (from, end) = (pieces.partition_point(|piece| piece.end <= range.start), range.end);
    pieces[from..]
        .iter()
        .take_while(move |piece| piece.start < end)
        .map(move |piece| piece.within(&range))
}

/// `upper`, and what it leaves uncovered of `lower`.
pub(crate) fn overlay(lower: Vec<Piece>, upper: Vec<Piece>) -> Vec<Piece> {
    if lower.is_empty() || upper.is_empty() {
        return if upper.is_empty() { lower } else { upper };
    }
    let mut all = Vec::with_capacity(lower.len() + 2 * upper.len());
    let mut lower = lower.into_iter();
    let mut next = lower.next();
    for top in upper {
        while let Some(mut below) = next.take_if(|below| below.start < top.end) {
            let behind = (below.end > top.end).then(|| below.split_off(top.end));
            if below.end <= top.start {
                all.push(below);
            } else if below.start < top.start {
                all.push(below.within(&(0..top.start)));
            }
            next = behind.or_else(|| lower.next());
        }
        all.push(top);
    }
    all.extend(next.into_iter().chain(lower));
    all
}

/// Pieces that arrive in any order, each covering what was there before. By their starts.
#[derive(Default)]
pub(crate) struct Overlay(BTreeMap<u64, Piece>);

impl Overlay {
    pub fn insert(&mut self, piece: Piece) {
        while let Some((&start, _)) =
            self.0.range(..piece.end).next_back().filter(|(_, old)| old.end > piece.start)
        {
            let old = self.0.remove(&start).expect("just found");
            let sides = [old.start..piece.start, piece.end..old.end];
            for side in sides.into_iter().filter(|side| !side.is_empty()) {
                self.0.insert(side.start, old.within(&side));
            }
        }
        self.0.insert(piece.start, piece);
    }

    pub fn within(&self, range: Range<u64>) -> impl Iterator<Item = Piece> {
        let before = self.0.range(..range.start).next_back().filter(|(_, it)| it.end > range.start);
        before
            .into_iter()
            .chain(self.0.range(range.clone()))
            .map(move |(_, piece)| piece.within(&range))
    }

    pub fn into_pieces(self) -> impl Iterator<Item = Piece> {
        self.0.into_values()
    }
}

#[cfg(test)]
mod tests {
    use scree_io::sim::{self, below};

    use super::*;

    fn painted(pieces: impl IntoIterator<Item = Piece>, mut canvas: [u8; 64]) -> [u8; 64] {
        let mut end = 0;
        for piece in pieces {
            assert!(end <= piece.start && piece.start < piece.end);
            let Source::Memory(data) = piece.source else { panic!() };
            canvas[piece.start as usize..piece.end as usize].copy_from_slice(&data);
            end = piece.end;
        }
        canvas
    }

    #[test]
    fn both_kinds_of_overlay_paint_as_an_array_does() {
        sim::fuzz(|| {
            let (mut expected, mut layers) = ([0; 64], Vec::new());
            for _ in 0..2 {
                let mut layer = Overlay::default();
                for _ in 0..below(6) {
                    let start = below(50);
                    let data = Vec::from_iter((0..=below(14)).map(|_| 1 + below(255) as u8));
                    expected = painted([Piece::memory(start, data.clone().into())], expected);
                    layer.insert(Piece::memory(start, data.into()));
                }
                layers.push(Vec::from_iter(layer.within(5..60)));
            }
            expected[..5].fill(0);
            expected[60..].fill(0);
            assert_eq!(painted(layers.into_iter().reduce(overlay).unwrap(), [0; 64]), expected);
        });
    }
}
