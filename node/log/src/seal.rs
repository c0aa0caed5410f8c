//! Turning the small parts of a log's tail into chunks.

use futures_util::{StreamExt, stream};
use scree_io::wall_clock;
use scree_records::Error::{Corrupt, TooLarge};
use scree_records::{CHUNK_BYTES, Change, Extent, Record};

use crate::append::SMALL_BYTES_MAX;
use crate::contents::{Draft, LENGTH_BYTES_MAX, bytes_in, millis_of};
use crate::head::Head;
use crate::part::{CHUNK_BYTES_MIN, Outline};
use crate::{APPEND_RECORDS_MAX, Error, Keeper, Log, Result};

const PARTS_MAX: usize = 4096;
const PARTS_AT_ONCE: usize = 8;

impl Keeper {
    /// Whether what lies between two counts and their bytes is worth sealing.
    pub(crate) fn is_ripe(&self, from: (u64, u64), to: (u64, u64)) -> bool {
        to.0.saturating_sub(from.0) >= self.seal_records_min
            || to.1.saturating_sub(from.1) >= self.seal_bytes_min
    }

    /// Whether the log has gone idle with a tail that could be smaller.
    fn should_pack(&self, Head { tail, bytes, time_ms, label, .. }: &Head) -> bool {
        let (count, bytes) = (
            tail.saturating_sub(label.sealed.0.max(label.first)),
            bytes.saturating_sub(label.sealed.1),
        );
        label.packed < *tail
            && (count > 1 || count == 1 && bytes >= CHUNK_BYTES_MIN as u64)
            && millis_of(wall_clock()).saturating_sub(*time_ms) >= self.idle.as_millis() as u64
    }

    pub(crate) fn should_seal(&self, head: &Head) -> bool {
        self.is_ripe(head.label.sealed, (head.tail, head.bytes)) || self.should_pack(head)
    }
}

/// How many of the parts, from the first on, make one chunk. A large part is in chunks already.
fn group_len(outlines: &[Outline]) -> usize {
    let (mut count, mut len) = (0u64, 0u64);
    let fit = outlines.iter().take_while(|Outline { extent, .. }| {
        count = count.saturating_add(extent.count);
        len = len.saturating_add(extent.bytes);
        extent.bytes <= SMALL_BYTES_MAX
            && count <= APPEND_RECORDS_MAX as u64
            && len + count * LENGTH_BYTES_MAX as u64 <= CHUNK_BYTES as u64
    });
    fit.count()
}

impl Log {
    /// Seals up to the tail that `head` has, but for a rest that is not worth it. In an idle log
    /// that rest is *packed*: it becomes one part too, and stays in the tail to be merged with more.
    pub(crate) async fn seal(&self, head: &Head, keeper: &Keeper) -> Result<()> {
        let (mut sealed, tail) = (head.label.sealed, (head.tail, head.bytes));
        let mut outcome = Ok(true);
        while outcome == Ok(true) && keeper.is_ripe(sealed, tail) {
            outcome = self.seal_next(head, &mut sealed).await;
        }
        let mut packed = if keeper.should_pack(head) { sealed } else { tail };
        while outcome == Ok(true) && packed.0 < tail.0 {
            outcome = self.seal_next(head, &mut packed).await;
        }
        let is_packed = keeper.should_pack(head) && outcome == Ok(true);
        self.set_label(|label| {
            label.sealed = label.sealed.max(sealed);
            label.packed = if is_packed { head.tail } else { label.packed };
        })
        .await?;
        outcome.map(drop)
    }

    /// Moves `sealed` on. False if another has changed the parts meanwhile.
    async fn seal_next(&self, head: &Head, sealed: &mut (u64, u64)) -> Result<bool> {
        let (outlines, _) = self.outlines(sealed.0.max(head.label.first), PARTS_MAX).await?;
        let is_large = |outline: &&Outline| group_len(&[**outline]) == 0;
        let done = match group_len(&outlines) {
            0 => outlines.iter().take_while(is_large).count(),
            len => match self.merge(&outlines[..len], head.label.first).await {
                Ok(false) => return Ok(false),
                // They stay as they are, where each can still be read or mended by itself.
                Ok(true) | Err(Error::Format | Error::Records(Corrupt | TooLarge)) => len,
                Err(error) => return Err(error),
            },
        };
        *sealed = outlines[..done]
            .last()
            .map_or((head.tail, head.bytes), |it| (it.end, it.extent.bytes_end));
        Ok(true)
    }

    /// Replaces the parts with one that has their records from `first` on.
    async fn merge(&self, outlines: &[Outline], first: u64) -> Result<bool> {
        let (start, last) = (outlines[0].start(), outlines[outlines.len() - 1]);
        let read = async |outline: &Outline| {
            let part =
                self.part(outline.end).await?.filter(|part| part.outline.extent == outline.extent);
            let Some(part) = part else { return Ok(None) };
            Ok::<_, Error>(Some((
                self.unchanged(&part),
                self.records(&part, first..u64::MAX).await?,
            )))
        };
        let (mut draft, mut conditions) = (Draft::default(), vec![self.guard()]);
        let mut reads = stream::iter(outlines).map(read).buffered(PARTS_AT_ONCE);
        while let Some(read) = reads.next().await {
            let Some((unchanged, records)) = read? else { return Ok(false) };
            draft.extend(start, &records);
            conditions.push(unchanged);
        }
        let mut changes =
            Vec::from_iter(outlines.iter().map(|it| Change::Delete(self.part_name(it.end))));
        let (record, _hold) = self.store(&draft, draft.data_len() >= CHUNK_BYTES_MIN).await?;
        if !draft.blocks.is_empty() {
            let time_ms = outlines.iter().map(|it| it.extent.time_ms).max().unwrap_or(0);
            let (count, bytes) = (last.end - start, bytes_in(&draft.blocks));
            let summary = Extent { count, bytes, time_ms, ..last.extent }.to_summary();
            changes.push(Change::Put(self.part_name(last.end), Record { summary, ..record }));
        }
        self.commit(conditions, changes).await
    }
}
