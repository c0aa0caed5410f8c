//! Reading.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use scree_records::CHUNK_BYTES;

use super::File;
use super::ahead::BLOCK_BYTES;
use super::source::{Lister, Pieces, Source, common, length, steps, within};
use crate::body::{Body, Leaf, LeafLink, Run};
use crate::cells::Cells;
use crate::inode::Version;
use crate::{Error, Result};

const READS_AT_ONCE: usize = 16;
/// For a run whose lease has run out, or whose leaf was dropped from the cache meanwhile.
const RETRIES_MAX: usize = 3;

static ZEROS: [u8; 256 << 10] = [0; _];

/// The range is within one chunk.
pub(super) async fn read_run(cells: &Cells, run: Run, range: Range<u64>) -> Result<Vec<Bytes>> {
    let (client, Run { chunks: run, proof }) = (&cells.home.client, run);
    if let Some(trust) = &cells.trust {
        return Ok(vec![
            Box::pin(trust.read(client, (run, &proof.ok_or(Error::Forged)?), range)).await?,
        ]);
    }
    let index = range.start as usize / CHUNK_BYTES;
    let ((id, len), base) = (run.chunks().nth(index).ok_or(Error::Format)?, index * CHUNK_BYTES);
    Ok(client.read_chunk(id, len, range.start as usize - base..range.end as usize - base).await?)
}

pub(super) async fn read_whole(file: &File, run: Run, lister: Lister) -> Result<Vec<Bytes>> {
    let blocks = stream::iter(steps(0..run.len(), BLOCK_BYTES));
    blocks
        .map(|block| file.fetch_stored(run, block, lister))
        .buffered(READS_AT_ONCE)
        .try_concat()
        .await
}

impl File {
    /// With no link, the first.
    pub(super) async fn leaf_of(
        &self,
        body: &Body,
        link: Option<&LeafLink>,
    ) -> Result<(Rc<Leaf>, Lister)> {
        Ok(match link {
            Some(link) => (self.leaf(link.id, Some(link)).await?, Lister::Leaf(link.id)),
            None => (Rc::new(body.first.clone()), Lister::First),
        })
    }

    /// What the leaves say of a range within one span.
    pub(super) async fn extents(
        &self,
        body: &Body,
        range: Range<u64>,
    ) -> Result<Vec<(Range<u64>, Source)>> {
        let span = range.start / self.mount.cells.span_bytes;
        let base = span * self.mount.cells.span_bytes;
        Ok(match body.leaves.get(&span) {
            Some(link) => self
                .leaf(link.id, Some(link))
                .await?
                .pieces(base, range, Lister::Leaf(link.id))
                .collect(),
            None if span == 0 => body.first.pieces(0, range, Lister::First).collect(),
            None => Vec::new(),
        })
    }

    /// The range, up to the end of the file, with the pieces of one moment.
    pub(super) async fn map(&self, range: Range<u64>) -> Result<(Range<u64>, Pieces)> {
        let (base, range, top) = {
            let state = self.state.borrow();
            let (range, mut end) =
                (range.start..range.end.min(state.size()).max(range.start), state.end());
            let cut = |(it, source): (Range<u64>, Source)| {
                Some((common(&it, &range), source)).filter(|(it, _)| !it.is_empty())
            };
            let redo = state.base.body.redo.iter().filter(|(offset, data)| {
                *offset < range.end && range.start < offset + data.len() as u64
            });
            let mut top = Pieces::from_iter(
                redo.map(|(offset, data)| Source::memory(*offset, data.clone())).filter_map(cut),
            );
            top.extend(
                within(&state.changes, &range).map(|(it, change)| (it, change.source.clone())),
            );
            let appended = state.appended.iter().map(|data| {
                end += data.len() as u64;
                Source::memory(end - data.len() as u64, data.clone())
            });
            top.extend(appended.filter_map(cut));
            (state.base.clone(), range, top)
        };
        let mut pieces = top.clone();
        for part in top.gaps(&range).flat_map(|gap| steps(gap, self.mount.cells.span_bytes)) {
            pieces.extend(self.extents(&base.body, part).await?);
        }
        Ok((range, pieces))
    }

    /// What has been dropped with a base that was replaced meanwhile is no fault.
    async fn on_one_base<T>(&self, attempt: impl AsyncFn() -> Result<T>) -> Result<T> {
        loop {
            let base: Rc<Version> = self.state.borrow().base.clone();
            let outcome = attempt().await;
            if outcome.is_ok() {
                return outcome;
            }
            drop(self.busy.read().await);
            if Rc::ptr_eq(&base, &self.state.borrow().base) {
                return outcome;
            }
        }
    }

    /// In consecutive parts. They end early only where the file does.
    pub async fn read(self: &Rc<Self>, range: Range<u64>) -> Result<Vec<Bytes>> {
        let size = self.size();
        self.read_ahead(&(range.start.min(size)..range.end.min(size)));
        let parts = self.on_one_base(async || {
            (!self.state.borrow().has_lapsed).then_some(()).ok_or(Error::Lapsed)?;
            let (range, pieces) = self.map(range.clone()).await?;
            self.fetch(&pieces, range).await
        });
        let parts = parts.await?;
        self.mount.count(|counts| {
            counts.read_bytes += parts.iter().map(|it| it.len() as u64).sum::<u64>()
        });
        Ok(parts)
    }

    /// The pieces are within the range. Where there is none, it has zeros.
    pub(super) async fn fetch(&self, pieces: &Pieces, range: Range<u64>) -> Result<Vec<Bytes>> {
        let (mut wanted, mut at, end) = (Vec::new(), range.start, range.end..range.end);
        for (it, source) in pieces.iter().chain([(&end, &Source::Zero)]) {
            wanted.push((at..it.start, &Source::Zero));
            match source.in_run(it) {
                Some((_, part, _)) => {
                    let in_file = |offset: u64| offset - part.start + it.start;
                    wanted.extend(
                        steps(part.clone(), BLOCK_BYTES)
                            .map(|block| (in_file(block.start)..in_file(block.end), source)),
                    );
                }
                None => wanted.push((it.clone(), source)),
            }
            at = it.end;
        }
        wanted.retain(|(it, _)| !it.is_empty());
        let one = async |(it, source): (Range<u64>, &Source)| match (
            source.in_memory(&it),
            source.in_run(&it),
        ) {
            (Some(data), _) => Ok(vec![data]),
            (_, Some((run, part, lister))) => self.fetch_stored(run, part, lister).await,
            _ => Ok(steps(0..length(&it), ZEROS.len() as u64)
                .map(|it| Bytes::from_static(&ZEROS[..length(&it) as usize]))
                .collect()),
        };
        stream::iter(wanted).map(one).buffered(READS_AT_ONCE).try_concat().await
    }

    async fn fetch_stored(
        &self,
        run: Run,
        range: Range<u64>,
        lister: Lister,
    ) -> Result<Vec<Bytes>> {
        let cached = self.mount.cells.local.as_ref().and_then(|_| self.blob(run.blob()));
        match cached.map_or(Err(Error::CacheDamaged), |blob| blob.read(range.clone())) {
            Err(_) if !run.is_local() => {}
            outcome => return outcome,
        }
        if let Some(parts) = self.read_earlier(&run, &range).await {
            return Ok(parts);
        }
        let mut retries = 0;
        loop {
            self.hold(&run, lister).await?;
            match read_run(&self.mount.cells, run, range.clone()).await {
                Err(error) if error.is_unheld() && retries < RETRIES_MAX => {
                    self.doubt(&run, lister)
                }
                outcome => return outcome,
            }
            retries += 1;
        }
    }

    /// The first offset from `from` on that has data, or a hole. The end of the file is a hole.
    pub async fn seek(&self, from: u64, wants_data: bool) -> Result<Option<u64>> {
        let size = self.size();
        for part in steps(from..size, self.mount.cells.span_bytes) {
            let (part, mut pieces) =
                self.on_one_base(async || self.map(part.clone()).await).await?;
            pieces = pieces.into_iter().filter(|(_, source)| *source != Source::Zero).collect();
            let found = match wants_data {
                true => pieces.first_range_value().map(|(it, _)| it.start),
                false => pieces.gaps(&part).next().map(|gap| gap.start),
            };
            if found.is_some() {
                return Ok(found);
            }
        }
        Ok((!wants_data && from < size).then_some(size))
    }
}
