//! Finding, reading and storing a log's parts.
//!
//! A part is named by the position behind it. Whatever replaces one under that name covers at
//! least its positions, so a reader that keeps to those it has listed meets no record twice.

use std::ops::Range;

use bytes::Bytes;
use scree_records::{ChunkRun, Expect, Extent, Hold, Name, Stamp};

use crate::contents::{self, Block, Draft, time_of};
use crate::family::PARTS;
use crate::{Error, Log, Record, Result};

/// Less than this is not worth a chunk.
pub(crate) const CHUNK_BYTES_MIN: usize = 4 << 10;

/// What the index says of a part.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Outline {
    pub end: u64,
    /// Its `bytes` are those of the records that are not invalidated; its time is the last one's.
    pub extent: Extent,
}

impl Outline {
    fn new(end: u64, summary: &[u8]) -> Result<Self> {
        let is_sound = |it: &Extent| (1..=end).contains(&it.count) && it.bytes <= it.bytes_end;
        let extent = Extent::from_summary(summary).filter(is_sound).ok_or(Error::Format)?;
        Ok(Self { end, extent })
    }

    pub fn start(&self) -> u64 {
        self.end - self.extent.count
    }

    /// Those of its positions that are within `range`.
    pub fn clip(&self, range: Range<u64>) -> Range<u64> {
        self.start().max(range.start)..self.end.min(range.end)
    }
}

pub(crate) struct Part {
    pub outline: Outline,
    pub stamp: Stamp,
    pub blocks: Vec<Block>,
    /// Empty if the data is in `chunks`.
    data: Bytes,
    pub chunks: Vec<ChunkRun>,
    hold: Hold,
}

impl Part {
    pub fn positions(&self, block: &Block) -> Range<u64> {
        self.outline.start() + block.position..self.outline.start() + block.end()
    }

    /// The indexes of the blocks that have positions within `range`.
    pub fn blocks_in(&self, range: &Range<u64>) -> Range<usize> {
        let first = self.blocks.partition_point(|it| self.positions(it).end <= range.start);
        first..self.blocks.partition_point(|it| self.positions(it).start < range.end).max(first)
    }

    pub fn time_ms(&self, block: &Block) -> u64 {
        if block.time_ms == 0 { self.outline.extent.time_ms } else { block.time_ms }
    }

    /// Whether the blocks from position `first` on take no more than half of its data.
    pub fn is_wasteful(&self, first: u64) -> bool {
        let live =
            self.blocks[self.blocks_in(&(first..u64::MAX))].iter().map(|it| u64::from(it.len));
        2 * live.sum::<u64>()
            <= self.data.len() as u64 + self.chunks.iter().map(|run| run.len).sum::<u64>()
    }
}

impl Log {
    pub(crate) fn part_name(&self, end: u64) -> Name {
        self.name(PARTS, &end.to_be_bytes())
    }

    pub(crate) fn unchanged(&self, part: &Part) -> (Name, Expect) {
        (self.part_name(part.outline.end), Expect::At(part.stamp))
    }

    /// The first parts that end behind `position`, as they were at one moment; and whether more follow.
    pub(crate) async fn outlines(
        &self,
        position: u64,
        limit: usize,
    ) -> Result<(Vec<Outline>, bool)> {
        let (listings, more) = self.list(PARTS, Some(&position.to_be_bytes()), limit).await?;
        let outlines = listings.iter().map(|it| {
            Outline::new(
                u64::from_be_bytes(it.rest[..].try_into().or(Err(Error::Format))?),
                &it.summary,
            )
        });
        let outlines: Vec<_> = outlines.collect::<Result<_>>()?;
        let are_apart = outlines.is_sorted_by(|a, b| a.end <= b.start());
        are_apart.then_some((outlines, more)).ok_or(Error::Format)
    }

    /// `None` if it has been sealed, trimmed or invalidated since it was listed.
    pub(crate) async fn part(&self, end: u64) -> Result<Option<Part>> {
        let found = self.client.get_held(&self.handle.locator, &self.part_name(end)).await?;
        let Some((stamp, record, hold)) = found else { return Ok(None) };
        let outline = Outline::new(end, &record.summary)?;
        let in_chunks = record.chunks.iter().fold(0u64, |sum, run| sum.saturating_add(run.len));
        let (blocks, data) = contents::decode(&record.value, outline.extent, in_chunks)?;
        Ok(Some(Part { outline, stamp, blocks, data, chunks: record.chunks, hold }))
    }

    pub(crate) async fn data(&self, part: &Part, span: Range<usize>) -> Result<Bytes> {
        if part.chunks.is_empty() {
            return Ok(part.data.slice(span));
        }
        let range = span.start as u64..span.end as u64;
        Ok(self.client.read_runs(&part.hold, part.chunks.clone(), range).await?)
    }

    pub(crate) async fn records(&self, part: &Part, range: Range<u64>) -> Result<Vec<Record>> {
        let blocks = &part.blocks[part.blocks_in(&range)];
        let (Some(first), Some(last)) = (blocks.first(), blocks.last()) else {
            return Ok(Vec::new());
        };
        let base = first.span().start;
        let (data, mut records) = (self.data(part, base..last.span().end).await?, Vec::new());
        for block in blocks {
            let (span, time) = (block.span(), time_of(part.time_ms(block)));
            let all = part
                .positions(block)
                .zip(block.split(data.slice(span.start - base..span.end - base))?);
            let wanted = all.filter(|(position, _)| range.contains(position));
            records.extend(wanted.map(|(position, (data, _))| Record { position, time, data }));
        }
        Ok(records)
    }

    /// A part's record, without its summary. Keep the hold until that is committed.
    pub(crate) async fn store(
        &self,
        draft: &Draft,
        in_chunks: bool,
    ) -> Result<(scree_records::Record, Hold)> {
        let mut record = scree_records::Record::default();
        if !in_chunks {
            record.value = contents::encode(&draft.blocks, &draft.data());
            return Ok((record, Hold::default()));
        }
        let (run, hold) = self
            .client
            .write_run(self.handle.locator.clone(), self.handle.pool, &draft.data())
            .await?;
        (record.value, record.chunks) = (contents::encode(&draft.blocks, &[]), vec![run]);
        Ok((record, hold))
    }
}
