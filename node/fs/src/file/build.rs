//! Making a body of another and of changes.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use scree_io::random;
use scree_records::Error::{Busy, Full, Unavailable};
use scree_records::Hold;

use super::File;
use super::source::{Lister, Pieces, Source, length, steps, within};
use crate::body::{Body, Leaf, LeafLink, Run};
use crate::{Error, Result};

/// What a record of the redo log takes beside its data.
const REDO_OVERHEAD_BYTES: u64 = 16;
const RUNS_AT_ONCE: usize = 4;
const LEAVES_AT_ONCE: usize = 16;

/// Runs that no version lists yet, with what holds them until one does.
pub(super) type Fresh = Vec<(Run, Hold)>;

fn redo_of(pieces: &Pieces) -> Vec<(u64, Bytes)> {
    let mut redo = Vec::<(u64, Vec<u8>)>::new();
    for (start, data) in
        pieces.iter().filter_map(|(range, it)| Some((range.start, it.in_memory(range)?)))
    {
        match redo.last_mut() {
            Some((offset, last)) if *offset + last.len() as u64 == start => {
                last.extend_from_slice(&data)
            }
            _ => redo.push((start, data.to_vec())),
        }
    }
    redo.into_iter().map(|(offset, data)| (offset, data.into())).collect()
}

impl File {
    /// Whether the pieces that are in memory are too much for an inode.
    pub(super) fn overflows(&self, pieces: &Pieces) -> bool {
        let (mut bytes, mut end) = (0, None);
        for (range, _) in pieces.iter().filter(|(_, it)| matches!(it, Source::Memory { .. })) {
            bytes += length(range)
                + if end.replace(range.end) == Some(range.start) { 0 } else { REDO_OVERHEAD_BYTES };
        }
        bytes > self.mount.cells.tuning.redo_bytes_max
    }

    /// A file that is local gets only the run's name.
    pub(super) async fn write_run(&self, data: &[&[u8]]) -> Result<(Run, Hold)> {
        if self.state.borrow().is_local {
            return Ok((
                Run::local(data.iter().map(|part| part.len() as u64).sum()),
                Hold::default(),
            ));
        }
        let (cells, shelf) = (&self.mount.cells, self.shelf());
        let (packed, proof) = cells.trust.as_ref().map(|trust| trust.pack(data)).unzip();
        let packed = packed.as_deref();
        let data = if packed.is_some() { packed.as_slice() } else { data };
        loop {
            match shelf.client.write_run(shelf.locator.clone(), cells.pool, data).await {
                Err(Busy) => {}
                written => return Ok(written.map(|(chunks, hold)| (Run { chunks, proof }, hold))?),
            }
        }
    }

    /// Writes the pieces that are in memory, as one run for each span.
    pub(super) async fn store(&self, pieces: &mut Pieces, fresh: &mut Fresh) -> Result<()> {
        let (cells, mut spans) = (&self.mount.cells, BTreeMap::<_, Vec<_>>::new());
        for (range, source) in pieces.iter().filter(|(_, it)| matches!(it, Source::Memory { .. })) {
            for part in steps(range.clone(), cells.span_bytes) {
                spans
                    .entry(part.start / cells.span_bytes)
                    .or_default()
                    .extend(source.in_memory(&part).map(|data| (part, data)));
            }
        }
        let write = async |parts: Vec<(Range<u64>, Bytes)>| {
            let data = Vec::from_iter(parts.iter().map(|(_, data)| &data[..]));
            let (run, hold) = self.write_run(&data).await?;
            self.keep(run.blob(), &data).await?;
            Ok::<_, Error>((run, hold, Vec::from_iter(parts.iter().map(|it| it.0.clone()))))
        };
        let mut written =
            stream::iter(spans.into_values()).map(write).buffer_unordered(RUNS_AT_ONCE);
        while let Some((run, hold, parts)) = written.try_next().await? {
            let mut at = 0;
            for part in parts {
                let origin = part.start.wrapping_sub(at);
                at += length(&part);
                pieces.insert(part, Source::Stored { origin, run, lister: Lister::Nothing });
            }
            fresh.push((run, hold));
        }
        Ok(())
    }

    /// With `copies_first`, it lists none of the base's first runs, which may be listed no longer.
    pub(super) async fn build(
        &self,
        base: &Body,
        changes: &Pieces,
        size: u64,
        copies_first: bool,
        fresh: &mut Fresh,
    ) -> Result<Body> {
        let span_bytes = self.mount.cells.span_bytes;
        let mut top = Pieces::from_iter(
            base.redo.iter().map(|(offset, data)| Source::memory(*offset, data.clone())),
        );
        top.extend(changes.iter().map(|(range, source)| (range.clone(), source.clone())));
        if self.overflows(&top) {
            self.store(&mut top, fresh).await?;
        }
        let mut body = Body {
            size,
            redo: redo_of(&top),
            first: base.first.clone(),
            leaves: base.leaves.clone(),
        };
        let mut touched = BTreeSet::from_iter(copies_first.then_some(0));
        for (range, source) in top.iter() {
            let spans = range.start / span_bytes..range.end.div_ceil(span_bytes);
            match source {
                Source::Memory { .. } => {}
                Source::Stored { .. } => touched.extend(spans),
                Source::Zero => {
                    touched.extend((spans.start == 0).then_some(0));
                    touched.extend(base.leaves.range(spans).map(|(span, _)| *span));
                }
            }
        }
        let mut leaves = Vec::new();
        for span in touched {
            let (whole, mut pieces) = (span * span_bytes..(span + 1) * span_bytes, Pieces::new());
            let upper = || within(&top, &whole);
            if upper().map(|(range, _)| length(&range)).sum::<u64>() < span_bytes {
                pieces.extend(self.extents(base, whole.clone()).await?);
            }
            for (range, source) in upper() {
                match source {
                    Source::Stored { .. } => pieces.insert(range, source.clone()),
                    Source::Zero | Source::Memory { .. } => pieces.remove(range),
                }
            }
            let victims = self.victims(&pieces, copies_first);
            self.rewrite(&mut pieces, victims, fresh).await?;
            // This only tidies, and must not fail a write: zeros may be what makes room.
            let untidy = [wasteful(&pieces), self.crumbs(&pieces)].concat();
            match self.rewrite(&mut pieces, untidy, fresh).await {
                Err(Error::Records(Full | Unavailable) | Error::CacheFull) => {}
                Err(error) if error.is_unheld() => {}
                outcome => outcome?,
            }
            let (leaf, id) = (Leaf::of(whole.start, &pieces), random());
            match span {
                0 => body.first = leaf,
                _ if leaf.extents.is_empty() => _ = body.leaves.remove(&span),
                _ => {
                    body.leaves.insert(span, LeafLink::to(id, &leaf));
                    leaves.push((id, leaf));
                }
            }
            if leaves.len() == LEAVES_AT_ONCE {
                self.put_leaves(std::mem::take(&mut leaves)).await?;
            }
        }
        self.put_leaves(leaves).await.map(|()| body)
    }

    /// The ranges to write again, so that a leaf is within its limits.
    fn victims(&self, pieces: &Pieces, copies_first: bool) -> Vec<Range<u64>> {
        let (cells, mut victims) = (&self.mount.cells, Vec::new());
        let (extents_max, runs_max) = (cells.tuning.leaf_extents_max, cells.tuning.leaf_runs_max);
        if pieces.len() > extents_max {
            // The most crowded windows become one extent each.
            let (width, mut windows) =
                ((cells.span_bytes * 8 / extents_max as u64).max(1), BTreeMap::<_, Vec<_>>::new());
            pieces
                .iter()
                .for_each(|(range, _)| windows.entry(range.start / width).or_default().push(range));
            let (mut windows, mut left) = (Vec::from_iter(windows.into_values()), pieces.len());
            windows.sort_by_key(Vec::len);
            while left > extents_max / 2
                && let Some(ranges) = windows.pop()
            {
                left -= ranges.len() - 1;
                victims.push(ranges[0].start..ranges[ranges.len() - 1].end);
            }
        }
        let mut runs = Vec::from_iter(by_run(pieces).into_values());
        runs.sort_by_key(|it| std::cmp::Reverse(it.live));
        let kept = if runs.len() >= runs_max { runs_max / 2 } else { runs_max };
        let goes =
            |(at, it): &(usize, Use)| *at >= kept || copies_first && it.lister == Lister::First;
        victims.extend(runs.into_iter().enumerate().filter(goes).flat_map(|(_, it)| it.ranges));
        victims
    }

    /// Each fold of a shared file adds a small run, and each open and flush pays for every run.
    /// So the smallest are merged, with those that they outweigh: a byte is copied a few times only.
    fn crumbs(&self, pieces: &Pieces) -> Vec<Range<u64>> {
        let tuning = &self.mount.cells.tuning;
        let is_small = |it: &Use| self.is_shared && it.live < tuning.run_bytes / 4;
        let mut runs = Vec::from_iter(by_run(pieces).into_values().filter(is_small));
        runs.sort_by_key(|it| it.live);
        let (surplus, mut bytes) = (runs.len().saturating_sub(tuning.small_runs_max), 0);
        let goes = |(at, it): &(usize, Use)| {
            let goes = *at <= surplus || it.live <= bytes && bytes < tuning.run_bytes / 4;
            bytes += it.live;
            goes && surplus > 0
        };
        runs.into_iter().enumerate().take_while(goes).flat_map(|(_, it)| it.ranges).collect()
    }

    pub(super) async fn rewrite(
        &self,
        pieces: &mut Pieces,
        ranges: Vec<Range<u64>>,
        fresh: &mut Fresh,
    ) -> Result<()> {
        if ranges.is_empty() {
            return Ok(());
        }
        let (ranges, mut copies) = (rangemap::RangeSet::from_iter(ranges), Pieces::new());
        let _room = self.mount.memory.to_copy(ranges.iter().map(length).sum()).await;
        let read = async |range: &Range<u64>| {
            let old =
                Pieces::from_iter(within(pieces, range).map(|(range, it)| (range, it.clone())));
            Ok::<_, Error>((range.start, self.fetch(&old, range.clone()).await?))
        };
        let mut reads = stream::iter(ranges.iter()).map(read).buffered(RUNS_AT_ONCE);
        while let Some((mut at, parts)) = reads.try_next().await? {
            for (range, source) in parts.into_iter().map(|part| {
                at += part.len() as u64;
                Source::memory(at - part.len() as u64, part)
            }) {
                copies.insert(range, source);
            }
        }
        drop(reads);
        self.store(&mut copies, fresh).await.map(|()| pieces.extend(copies))
    }
}

/// What a leaf has of one run.
struct Use {
    len: u64,
    live: u64,
    lister: Lister,
    ranges: Vec<Range<u64>>,
}

fn by_run(pieces: &Pieces) -> BTreeMap<u128, Use> {
    let mut runs = BTreeMap::new();
    for (range, source) in pieces.iter() {
        let Some((run, _, lister)) = source.in_run(range) else { continue };
        let it = runs.entry(run.chunks.id).or_insert(Use {
            len: run.len(),
            live: 0,
            lister,
            ranges: Vec::new(),
        });
        it.live += length(range);
        it.ranges.push(range.clone());
    }
    runs
}

/// What is left of the runs that are mostly overwritten.
fn wasteful(pieces: &Pieces) -> Vec<Range<u64>> {
    by_run(pieces)
        .into_values()
        .filter(|it| 2 * it.live < it.len)
        .flat_map(|it| it.ranges)
        .collect()
}
