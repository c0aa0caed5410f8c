//! Giving records up, and getting their space back.

use std::time::Duration;

use scree_io::wall_clock;
use scree_records::Error::{Denied, Full};
use scree_records::{Change, Denial, Extent, Hold};

use crate::contents::{self, Draft, bytes_in, millis_of};
use crate::head::Head;
use crate::log::give_way;
use crate::part::{CHUNK_BYTES_MIN, Part};
use crate::{Error, Log, Result, Retention};

const PAGE: usize = 1000;

/// Where a retention ends.
pub(crate) struct Cut {
    /// The first position that it keeps.
    pub first: u64,
    /// When its age will move it, at the earliest, in milliseconds since 1970.
    pub due_ms: u64,
}

impl Log {
    /// Gives up the positions below `before`.
    pub async fn trim(&self, before: u64) -> Result<()> {
        let head = self.relabel(|Head { tail, label, .. }| {
            if before > *tail {
                return Err(Error::Unwritten { tail: *tail });
            } else if before > label.first {
                (label.first, label.untidy) = (before, true);
            }
            Ok(())
        });
        // They are gone once the label says so, and a keeper finishes what this does not.
        let _ = self.tidy(&head.await?).await;
        Ok(())
    }

    /// Trims once, and gives the first position that is left.
    pub async fn trim_to(&self, retention: Retention) -> Result<u64> {
        let first = self.cut(&self.head().await?, retention).await?.first;
        self.trim(first).await.map(|()| first)
    }

    pub(crate) async fn tidy(&self, head: &Head) -> Result<()> {
        let (first, mut is_tidy) = (head.label.first, !head.label.untidy);
        while !is_tidy {
            let (outlines, _) = self.outlines(0, PAGE).await?;
            let (gone, kept) = outlines.split_at(outlines.partition_point(|it| it.end <= first));
            if !gone.is_empty() {
                self.delete_all(gone.iter().map(|it| self.part_name(it.end))).await?;
                continue;
            }
            is_tidy = match kept.first().filter(|it| it.start() < first) {
                None => true,
                Some(cut) => match self.part(cut.end).await? {
                    Some(part) if part.is_wasteful(first) => {
                        self.head_to_change().await?;
                        self.replace(&part, first, true).await?
                    }
                    found => found.is_some(),
                },
            };
        }
        self.set_label(|label| label.untidy &= label.first != first).await.map(drop)
    }

    /// Gives up one record. One that is gone already is no error.
    pub async fn invalidate(&self, position: u64) -> Result<()> {
        let mut conflicts = 0;
        loop {
            let Head { tail, label, .. } = self.head_to_change().await?;
            if position >= tail {
                return Err(Error::Unwritten { tail });
            }
            let outline = self.outlines(position, 1).await?.0.pop();
            let Some(outline) = outline.filter(|_| position >= label.first) else { return Ok(()) };
            let Some(mut part) = self.part(outline.end).await? else { continue };
            let Some(at) = part.blocks_in(&(position..position + 1)).next() else { return Ok(()) };
            let block = part.blocks[at];
            let (records, index) = match block.count {
                1 => (vec![Default::default()], 0),
                _ => (
                    block.split(self.data(&part, block.span()).await?)?,
                    position - part.positions(&block).start,
                ),
            };
            part.blocks.splice(at..=at, block.without(index as usize, &records));
            let rewrites = part.chunks.is_empty() || part.is_wasteful(label.first);
            let is_done = match self.replace(&part, label.first, rewrites).await {
                // Its space comes back with a later one, at the latest with its last.
                Err(Error::Records(Full | Denied(Denial::Pool)))
                    if rewrites && !part.chunks.is_empty() =>
                {
                    self.replace(&part, label.first, false).await
                }
                outcome => outcome,
            };
            if is_done? {
                return Ok(());
            }
            give_way(&mut conflicts).await;
        }
    }

    /// Stores `part` with the blocks that it has now, and if it `rewrites`, with only their records
    /// from `first` on. False if the part or the log's writer has changed.
    async fn replace(&self, part: &Part, first: u64, rewrites: bool) -> Result<bool> {
        let (name, left) = (self.part_name(part.outline.end), first..u64::MAX);
        let put = |blocks: &[_], record| {
            let summary = Extent { bytes: bytes_in(blocks), ..part.outline.extent }.to_summary();
            Change::Put(name.clone(), scree_records::Record { summary, ..record })
        };
        let (change, hold) = if part.blocks_in(&left).is_empty() {
            (Change::Delete(name.clone()), Hold::default())
        } else if rewrites {
            let mut draft = Draft::default();
            draft.extend(part.outline.start(), &self.records(part, left).await?);
            let in_chunks = !part.chunks.is_empty() && draft.data_len() >= CHUNK_BYTES_MIN;
            let (record, hold) = self.store(&draft, in_chunks).await?;
            (put(&draft.blocks, record), hold)
        } else {
            let (value, chunks) = (contents::encode(&part.blocks, &[]), part.chunks.clone());
            (
                put(&part.blocks, scree_records::Record { value, chunks, ..Default::default() }),
                Hold::default(),
            )
        };
        let is_done = self.commit(vec![self.guard(), self.unchanged(part)], vec![change]).await;
        hold.release().await;
        is_done
    }

    pub(crate) async fn cut(&self, head: &Head, retention: Retention) -> Result<Cut> {
        let millis = |age: Duration| age.as_millis().try_into().unwrap_or(u64::MAX);
        let (age_ms, now_ms) = (retention.age.map_or(u64::MAX, millis), millis_of(wall_clock()));
        let due = |time_ms: u64| time_ms.saturating_add(age_ms);
        // Records that begin below this, among all bytes appended, are too many.
        let floor = head.bytes.saturating_sub(retention.bytes.unwrap_or(u64::MAX));
        let is_out = |time_ms, bytes_end| due(time_ms) <= now_ms || floor > 0 && bytes_end <= floor;
        let mut first = head.label.first;
        let part = loop {
            let (outlines, more) = self.outlines(first, PAGE).await?;
            let out = outlines
                .iter()
                .take_while(|it| is_out(it.extent.time_ms, it.extent.bytes_end))
                .count();
            first = outlines[..out].last().map_or(first, |last| last.end);
            match outlines.get(out) {
                Some(kept) if let Some(part) = self.part(kept.end).await? => break part,
                None if !more => return Ok(Cut { first, due_ms: due(now_ms) }),
                _ => {}
            }
        };
        let mut offset = part.outline.extent.bytes_end - bytes_in(&part.blocks);
        for block in &part.blocks {
            let (positions, time_ms) = (part.positions(block), part.time_ms(block));
            if is_out(time_ms, offset + u64::from(block.bytes)) || positions.end <= first {
                (first, offset) = (first.max(positions.end), offset + u64::from(block.bytes));
                continue;
            } else if offset < floor && block.count == 1 {
                first = positions.end;
            } else if offset < floor {
                for record in self.records(&part, positions).await? {
                    first = if offset < floor { first.max(record.position + 1) } else { first };
                    offset += record.data.len() as u64;
                }
            }
            return Ok(Cut { first, due_ms: due(time_ms) });
        }
        Ok(Cut { first, due_ms: now_ms })
    }
}
