//! Reading a log's records.
//!
//! A position below the tail that no part has is invalidated, unless it is trimmed. The head tells
//! which, if it is read afterwards: a trim changes the head first.

use std::ops::Range;

use futures_util::{StreamExt, stream};

use crate::head::HEAD;
use crate::part::Outline;
use crate::{Error, Log, Record, Result};

const PARTS_MAX: usize = 256;
const PARTS_AT_ONCE: usize = 32;
/// A stretch ends with the part that takes it beyond this. Each record counts for some more.
const STRETCH_BYTES: u64 = 8 << 20;
const RECORD_WEIGHT: u64 = 64;

/// Records in the order of reading, none of which is invalidated.
pub struct Stretch {
    /// Empty only if there are no more.
    pub records: Vec<Record>,
    /// Where reading goes on.
    pub next: u64,
}

impl Log {
    pub async fn read(&self, position: u64) -> Result<Record> {
        let mut is_missing = false;
        loop {
            let head = self.head().await?;
            if position >= head.tail {
                return Err(Error::Unwritten { tail: head.tail });
            } else if position < head.label.first {
                return Err(Error::Trimmed { next: self.next_valid(head.label.first).await? });
            } else if is_missing {
                return Err(Error::Invalidated { next: self.next_valid(position + 1).await? });
            }
            let Some(outline) = self.outlines(position, 1).await?.0.pop() else {
                is_missing = true;
                continue;
            };
            if let Some(part) = self.part(outline.end).await? {
                match self.records(&part, position..position + 1).await?.pop() {
                    Some(record) => return Ok(record),
                    None => is_missing = true,
                }
            }
        }
    }

    /// The first position from `from` on that has a record, or the tail.
    async fn next_valid(&self, mut from: u64) -> Result<u64> {
        loop {
            let head = self.head().await?;
            from = from.max(head.label.first);
            let Some(outline) = self.outlines(from, 1).await?.0.pop() else { return Ok(head.tail) };
            let Some(part) = self.part(outline.end).await? else { continue };
            match part.blocks[part.blocks_in(&(from..u64::MAX))].first() {
                Some(block) => return Ok(part.positions(block).start.max(from)),
                None => from = outline.end,
            }
        }
    }

    /// Some of the records from position `from` on.
    pub async fn read_forward(&self, mut from: u64) -> Result<Stretch> {
        loop {
            let head = self.head().await?;
            if from < head.label.first {
                return Err(Error::Trimmed { next: self.next_valid(head.label.first).await? });
            } else if from >= head.tail {
                return Ok(Stretch { records: Vec::new(), next: from });
            }
            let (outlines, _) = self.outlines(from, PARTS_MAX).await?;
            let read = self.read_parts(outlines.iter(), from..u64::MAX).await?;
            let next = match read.len().checked_sub(1) {
                Some(last) => outlines[last].end,
                None if outlines.is_empty() => head.tail,
                None => continue,
            };
            let records = Vec::from_iter(read.into_iter().flatten());
            if records.len() as u64 != next - from && from < self.head().await?.label.first {
                continue;
            } else if !records.is_empty() {
                return Ok(Stretch { records, next });
            }
            from = next;
        }
    }

    /// Some of the records below position `before`, the last first.
    pub async fn read_backward(&self, mut before: u64) -> Result<Stretch> {
        // Parts are listed forward only, so this looks for a window whose parts fill one page.
        let mut window = PARTS_MAX as u64;
        loop {
            let head = self.head().await?;
            let first = head.label.first;
            before = before.min(head.tail);
            if before <= first {
                return Ok(Stretch { records: Vec::new(), next: before });
            }
            let low = before.saturating_sub(window).max(first);
            let (mut outlines, more) = self.outlines(low, PARTS_MAX).await?;
            if more && outlines.last().is_some_and(|last| last.end < before) {
                window /= 2;
                continue;
            }
            outlines.retain(|outline| outline.start() < before);
            let (read, above) =
                (self.read_parts(outlines.iter().rev(), first..before).await?, before);
            match read.len() {
                0 if outlines.is_empty() => (before, window) = (low, window.saturating_mul(2)),
                0 => {}
                count => before = outlines[outlines.len() - count].start().max(first),
            }
            let mut records =
                Vec::from_iter(read.into_iter().flat_map(|part| part.into_iter().rev()));
            if !records.is_empty() && records.len() as u64 != above - before {
                let first = self.head().await?.label.first;
                records.retain(|record| record.position >= first);
            }
            if !records.is_empty() {
                return Ok(Stretch { records, next: before });
            }
        }
    }

    /// The records within `range` of the first few parts, as far as those are still there.
    async fn read_parts(
        &self,
        outlines: impl Iterator<Item = &Outline>,
        range: Range<u64>,
    ) -> Result<Vec<Vec<Record>>> {
        let mut room = STRETCH_BYTES;
        let few = outlines.take_while(|Outline { extent, .. }| {
            let weight = extent.bytes.saturating_add(extent.count.saturating_mul(RECORD_WEIGHT));
            let fits = room > 0;
            room = room.saturating_sub(weight);
            fits
        });
        let read = async |outline: &Outline| match self.part(outline.end).await? {
            Some(part) => self.records(&part, outline.clip(range.clone())).await.map(Some),
            None => Ok(None),
        };
        let (mut reads, mut parts) =
            (stream::iter(few).map(read).buffered(PARTS_AT_ONCE), Vec::new());
        while let Some(outcome) = reads.next().await {
            match outcome {
                Ok(Some(records)) => parts.push(records),
                Err(error) if parts.is_empty() => return Err(error),
                // An error waits for the reader to get there.
                _ => break,
            }
        }
        Ok(parts)
    }

    /// Returns once `position` has been appended.
    pub async fn wait_for(&self, position: u64) -> Result<()> {
        while let (stamp, head) = self.stamped_head().await?
            && head.tail <= position
        {
            self.client.changed(&self.handle.locator, &HEAD, Some(stamp)).await?;
        }
        Ok(())
    }
}
