//! Writing. One entry is in flight at a time, and what queues up meanwhile shares the next.

use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use scree_io::{now, timeout};
use scree_records::{Change, Record};
use tokio::sync::oneshot;

use super::Engine;
use super::sheet::Bulk;
use crate::journal::{Entry, Gate};
use crate::piece::{Piece, Run, Source};
use crate::stored::kind;
use crate::{BLOCK, Error, Result};

/// With the list of its pieces, an entry stays within a record's value.
const ENTRY_BYTES_MAX: u64 = 768 << 10;
const ENTRY_PIECES_MAX: usize = 1024;
/// Writers wait once the journal is this many times what is folded at once.
const BACKLOG_FACTOR: u64 = 3;
/// In a full pool, trims must go on until they have made room for all the writes before them.
const TRIM_BACKLOG_FACTOR: u64 = 16;
/// Once a core's journals hold this much, each takes a sixteenth of that.
const CORE_BYTES_MAX: u64 = 256 << 20;
/// A group this large is worth a flush by itself.
const GATHERED_MAX: usize = 64;
const GATHERED_BYTES_MAX: u64 = 256 << 10;
/// With no write for this long, none is on its way.
const GATHER_GAP: Duration = Duration::from_micros(200);
pub(super) const RETRIES_WHEN_FULL: usize = 2;

pub(super) struct Waiting {
    pieces: Vec<Piece>,
    bulk: Option<Bulk>,
    done: oneshot::Sender<Result<()>>,
}

impl Waiting {
    fn only_zeroes(&self) -> bool {
        self.pieces.iter().all(Piece::is_zero)
    }

    fn inline_bytes(&self) -> u64 {
        self.pieces
            .iter()
            .filter(|piece| matches!(piece.source, Source::Memory(_)))
            .map(Piece::len)
            .sum()
    }
}

impl Engine {
    pub async fn write(&self, offset: u64, data: &Bytes) -> Result<()> {
        let whole = Piece::memory(offset, data.clone());
        let blocks = offset.next_multiple_of(BLOCK)..whole.end / BLOCK * BLOCK;
        let weight_max = || {
            let is_crowded = self.volumes.counts().journal_bytes.load(Relaxed) > CORE_BYTES_MAX;
            BACKLOG_FACTOR * self.tuning.fold_bytes / if is_crowded { 16 } else { 1 }
        };
        self.with_room(weight_max, async || {
            if blocks.end.saturating_sub(blocks.start) < self.tuning.bulk_bytes_min {
                return self.append(vec![whole.clone()], None).await;
            }
            let (mut pieces, bulk) = Box::pin(self.upload(whole.within(&blocks))).await?;
            let ends = [offset..blocks.start, blocks.end..whole.end];
            pieces.extend(ends.iter().filter(|end| !end.is_empty()).map(|end| whole.within(end)));
            self.append(pieces, Some(bulk)).await
        })
        .await
    }

    /// It is taken when writes no longer are, since it is what makes room for them.
    pub async fn zero(&self, range: Range<u64>) -> Result<()> {
        self.with_room(
            || TRIM_BACKLOG_FACTOR * self.tuning.fold_bytes,
            async || self.append(vec![Piece::zero(range.clone())], None).await,
        )
        .await
    }

    /// Waits while the journal is too long, and tries again if upkeep makes room in the pool.
    async fn with_room(
        &self,
        weight_max: impl Fn() -> u64,
        attempt: impl AsyncFn() -> Result<()>,
    ) -> Result<()> {
        let mut refusals = 0;
        loop {
            let is_backlogged = self.sheets.borrow().weight() >= weight_max();
            let outcome = match is_backlogged {
                true => Box::pin(self.press(false)).await.map(drop),
                false => attempt().await,
            };
            match outcome {
                Ok(()) if is_backlogged => continue,
                Err(ref error) if error.is_full() && refusals < RETRIES_WHEN_FULL => refusals += 1,
                outcome => return outcome,
            }
            // A fold that fails has made what room it could, which the next one may use.
            if !is_backlogged && Box::pin(self.press(true)).await == Ok(false) {
                return outcome;
            }
        }
    }

    /// Stores whole blocks as runs, each within one leaf, under records that keep them alive.
    async fn upload(&self, mut rest: Piece) -> Result<(Vec<Piece>, Bulk)> {
        let (shape, mut parts) = (self.tree.shape, Vec::new());
        while let end = shape
            .range(shape.place_at(0, rest.start))
            .end
            .min(rest.start + self.tuning.run_bytes_max)
            && end < rest.end
        {
            let behind = rest.split_off(end);
            parts.push(std::mem::replace(&mut rest, behind));
        }
        parts.push(rest);
        let (volume, pool) = (self.volume(), self.head().pool);
        let store = async |part: Piece| {
            let Source::Memory(data) = &part.source else { unreachable!("it is a write's") };
            let (chunk, hold) =
                volume.client().write_run(volume.family.locator.clone(), pool, &[data]).await?;
            let source = Source::Stored(Rc::new(Run { chunk, born: 0, is_bulk: true }), 0);
            Ok::<_, Error>((Piece { source, ..part }, (chunk, hold)))
        };
        let (pieces, held): (Vec<_>, Vec<_>) =
            try_join_all(parts.into_iter().map(store)).await?.into_iter().unzip();
        let puts = held.iter().map(|(chunk, _)| {
            Change::Put(
                volume.name(kind::BULK, &chunk.id.to_be_bytes()),
                Record { chunks: vec![*chunk], ..Record::default() },
            )
        });
        let bulk = Bulk::new(held.iter().map(|(chunk, _)| chunk.id).collect(), &self.spent);
        self.commit(&volume.family, puts.collect()).await?;
        Ok((pieces, bulk))
    }

    async fn append(&self, pieces: Vec<Piece>, bulk: Option<Bulk>) -> Result<()> {
        self.check()?;
        let (done, outcome) = oneshot::channel();
        self.waiting.borrow_mut().push_back(Waiting { pieces, bulk, done });
        self.queued.notify_one();
        outcome.await.unwrap_or(Err(Error::Displaced))
    }

    pub(super) async fn append_all(&self) -> Error {
        let (mut expected, mut took) = (0, Duration::ZERO);
        loop {
            if let Some(why) = self.ended.get() {
                return why.clone();
            } else if self.waiting.borrow().is_empty() {
                self.queued.notified().await;
                continue;
            }
            self.gather(expected, took).await;
            let (mut group, began) = (self.next_group(), now());
            if group.is_empty() {
                continue;
            }
            let outcome = self.append_group(&mut group).await;
            (expected, took) = (group.len() + self.waiting.borrow().len(), now() - began);
            if let Some(error) = outcome.as_ref().err().filter(|error| !error.is_full()) {
                self.end(error.clone());
                continue;
            }
            group.into_iter().for_each(|waiting| drop(waiting.done.send(outcome.clone())));
        }
    }

    /// A client that keeps many writes in flight sends the next as each is answered. Without a wait
    /// for those, its writes would form two groups, of which each waits for the other's flush.
    async fn gather(&self, expected: usize, last_append_took: Duration) {
        let (began, has_enough) = (now(), || {
            let waiting = self.waiting.borrow();
            4 * waiting.len() >= 3 * expected
                || waiting.len() >= GATHERED_MAX
                || waiting.iter().map(Waiting::inline_bytes).sum::<u64>() >= GATHERED_BYTES_MAX
        });
        while !has_enough()
            && now() - began < last_append_took
            && timeout(GATHER_GAP, self.queued.notified()).await.is_ok()
        {}
    }

    fn next_group(&self) -> Vec<Waiting> {
        let (mut waiting, mut group) = (self.waiting.borrow_mut(), Vec::<Waiting>::new());
        let (mut bytes, mut pieces) = (0, 0);
        while let Some(next) = waiting.pop_front_if(|next| {
            (bytes, pieces) = (bytes + next.inline_bytes(), pieces + next.pieces.len());
            group.first().is_none_or(|first| {
                first.only_zeroes() == next.only_zeroes()
                    && bytes <= ENTRY_BYTES_MAX
                    && pieces <= ENTRY_PIECES_MAX
            })
        }) {
            group.push(next);
        }
        group
    }

    async fn append_group(&self, group: &mut [Waiting]) -> Result<()> {
        let _appending = self.appending.lock().await;
        loop {
            let gate = self.gate.get();
            let value = Entry::encode(gate.generation, group.iter().flat_map(|it| &it.pieces));
            let entry = Entry::decode(&value, self.tree.shape.bytes_max())?;
            if self.journal.append(gate, value.clone(), group[0].only_zeroes()).await? {
                self.gate.set(Gate { count: gate.count + 1, ..gate });
                let bulk = group.iter_mut().filter_map(|it| it.bulk.take());
                let was_empty = self.sheets.borrow().first_generation().is_none();
                self.sheets.borrow_mut().add(gate.count + 1, entry, value.len(), bulk);
                self.last_write.set(now());
                if was_empty {
                    self.last_fold.set(now());
                }
                if was_empty || self.is_ripe() {
                    self.stir.notify_one();
                }
                return Ok(());
            }
            self.follow_gate().await?;
        }
    }
}
