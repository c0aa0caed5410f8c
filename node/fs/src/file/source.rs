//! Where the bytes of a range of a file are.

use std::ops::Range;

use bytes::Bytes;
use rangemap::RangeMap;

use crate::body::{Extent, Leaf, Run};

pub(super) type Pieces = RangeMap<u64, Source>;

/// Each has the offset in the file that its first byte would have, so a range can be cut without it.
#[derive(Clone, Debug)]
pub(super) enum Source {
    Zero,
    Memory {
        origin: u64,
        data: Bytes,
    },
    /// Its origin may be below zero, and then wraps.
    Stored {
        origin: u64,
        run: Run,
        lister: Lister,
    },
}

/// The record through which a run can be held.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Lister {
    /// That of the version.
    First,
    Leaf(u64),
    /// None yet: its writer holds it.
    Nothing,
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Zero, Self::Zero) => true,
            (Self::Memory { origin: a, data: x }, Self::Memory { origin: b, data: y }) => {
                a == b && std::ptr::eq(&x[..], &y[..])
            }
            (Self::Stored { origin: a, run: x, .. }, Self::Stored { origin: b, run: y, .. }) => {
                a == b && x == y
            }
            _ => false,
        }
    }
}

impl Eq for Source {}

impl Source {
    pub fn memory(origin: u64, data: Bytes) -> (Range<u64>, Self) {
        (origin..origin + data.len() as u64, Self::Memory { origin, data })
    }

    pub fn in_memory(&self, range: &Range<u64>) -> Option<Bytes> {
        let Self::Memory { origin, data } = self else { return None };
        Some(data.slice((range.start - origin) as usize..(range.end - origin) as usize))
    }

    /// With the range within it.
    pub fn in_run(&self, range: &Range<u64>) -> Option<(Run, Range<u64>, Lister)> {
        let Self::Stored { origin, run, lister } = *self else { return None };
        Some((run, range.start.wrapping_sub(origin)..range.end.wrapping_sub(origin), lister))
    }
}

pub(super) fn common(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

pub(super) fn length(range: &Range<u64>) -> u64 {
    range.end - range.start
}

/// Cut to the range.
pub(super) fn within<'m, V: Clone + Eq>(
    map: &'m RangeMap<u64, V>,
    range: &'m Range<u64>,
) -> impl Iterator<Item = (Range<u64>, &'m V)> {
    map.overlapping(range)
        .map(move |(it, value)| (common(it, range), value))
        .filter(|(it, _)| !it.is_empty())
}

/// The range, cut wherever a multiple of `step` is.
pub(super) fn steps(range: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let all = (range.start / step..range.end.div_ceil(step))
        .map(move |at| common(&(at * step..(at + 1) * step), &range));
    all.filter(|it| !it.is_empty())
}

impl Leaf {
    /// Its extents within `range`, if its span starts at `base`.
    pub(super) fn pieces(
        &self,
        base: u64,
        range: Range<u64>,
        lister: Lister,
    ) -> impl Iterator<Item = (Range<u64>, Source)> {
        let first = self.extents.partition_point(|extent| base + extent.end() <= range.start);
        self.extents[first..].iter().map_while(move |extent| {
            let start = base + u64::from(extent.start);
            let (origin, run) =
                (start.wrapping_sub(extent.at.into()), self.runs[usize::from(extent.run)]);
            let part = common(&(start..base + extent.end()), &range);
            (!part.is_empty()).then_some((part, Source::Stored { origin, run, lister }))
        })
    }

    /// Of the pieces that are stored.
    pub(super) fn of(base: u64, pieces: &Pieces) -> Self {
        let mut leaf = Self::default();
        for (range, source) in pieces.iter() {
            let Some((run, part, _)) = source.in_run(range) else { continue };
            let known = leaf.runs.iter().position(|it| *it == run);
            leaf.runs.extend(known.is_none().then_some(run));
            let (start, len, at) =
                ((range.start - base) as u32, length(range) as u32, part.start as u32);
            leaf.extents.push(Extent {
                start,
                len,
                run: known.unwrap_or(leaf.runs.len() - 1) as u16,
                at,
            });
        }
        leaf
    }
}
