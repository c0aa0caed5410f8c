//! Records, the chunks they list, and the batches that change them.

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::{Append, Counter, Epoch, PoolId, Stamp};

/// Every chunk of a run but the last has this size.
pub const CHUNK_BYTES: usize = 4 << 20;
pub const LOCATOR_BYTES_MAX: usize = 2048;
pub const SUMMARY_BYTES_MAX: usize = 96;
pub const VALUE_BYTES_MAX: usize = 1 << 20;

const SUFFIX_BYTES_MAX: usize = 1024;
const BATCH_STEPS_MAX: usize = 16_384;
const BATCH_BYTES_MAX: usize = 2 << 20;
const RUN_BYTES: usize = 38;

/// Names one record among those of a locator.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Name {
    /// Each family is listed apart from the others. Family 0 is the cluster's own.
    pub family: u8,
    pub suffix: Bytes,
}

impl Name {
    pub fn new(family: u8, suffix: impl Into<Bytes>) -> Self {
        Self { family, suffix: suffix.into() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Record {
    /// Kept in memory, and returned by listings without reading a drive.
    pub summary: Bytes,
    /// The chunks that this record keeps alive.
    pub chunks: Vec<ChunkRun>,
    pub value: Bytes,
}

/// Consecutive chunks written as one stream, so that a record stays small whatever their number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkRun {
    pub pool: PoolId,
    pub id: u128,
    /// In bytes, over all its chunks.
    pub len: u64,
    /// Its owner's group gave it this when it was begun, and can fence all runs below a stamp.
    pub opened: Stamp,
}

impl ChunkRun {
    /// Each chunk, with its length.
    pub fn chunks(self) -> impl Iterator<Item = (ChunkId, usize)> {
        (0..self.len).step_by(CHUNK_BYTES).zip(0..).map(move |(start, index)| {
            (
                ChunkId { pool: self.pool, run: self.id, index },
                (self.len - start).min(CHUNK_BYTES as u64) as usize,
            )
        })
    }

    pub fn put(&self, out: &mut impl BufMut) {
        out.put_u16_le(self.pool.0);
        out.put_u128_le(self.id);
        out.put_u64_le(self.len);
        out.put_u32_le(self.opened.epoch.0);
        out.put_u64_le(self.opened.sequence);
    }

    pub fn take(input: &mut impl Buf) -> Option<Self> {
        (input.remaining() >= RUN_BYTES).then(|| Self {
            pool: PoolId(input.get_u16_le()),
            id: input.get_u128_le(),
            len: input.get_u64_le(),
            opened: Stamp { epoch: Epoch(input.get_u32_le()), sequence: input.get_u64_le() },
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ChunkId {
    pub pool: PoolId,
    pub run: u128,
    pub index: u32,
}

impl ChunkId {
    pub fn to_bytes(self) -> [u8; 20] {
        let mut bytes = [0; 20];
        bytes[..16].copy_from_slice(&self.run.to_be_bytes());
        bytes[16..].copy_from_slice(&self.index.to_be_bytes());
        bytes
    }

    pub fn hash(self) -> u64 {
        scree_codec::checksum(&self.to_bytes())
    }
}

impl Record {
    /// The length of the body of a record that is only a summary.
    pub const BARE_BODY_BYTES: usize = 4;

    /// The chunks and the value as a drive stores them; the summary is kept beside this.
    pub fn encode_body(&self) -> Bytes {
        let mut body = Vec::with_capacity(self.body_len());
        body.put_u32_le(self.chunks.len() as u32);
        self.chunks.iter().for_each(|run| run.put(&mut body));
        body.put_slice(&self.value);
        body.into()
    }

    pub fn decode(summary: Bytes, mut body: Bytes) -> Option<Self> {
        let count = body.try_get_u32_le().ok()?;
        let chunks = (0..count).map(|_| ChunkRun::take(&mut body)).collect::<Option<_>>()?;
        Some(Self { summary, chunks, value: body })
    }

    pub fn body_len(&self) -> usize {
        Self::BARE_BODY_BYTES + self.chunks.len() * RUN_BYTES + self.value.len()
    }
}

/// Changes to the records of one locator: all are made, if all conditions hold, or none.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Batch {
    pub locator: Bytes,
    pub conditions: Vec<(Name, Expect)>,
    /// Of two changes to one record, the later counts.
    pub changes: Vec<Change>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expect {
    Absent,
    Present,
    /// Present with this stamp. Repair may raise a stamp and leave the value as it is.
    At(Stamp),
    /// A counter whose label starts with this.
    Labelled(Bytes),
    /// A counter with this count.
    Count(u64),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Put(Name, Record),
    Delete(Name),
    /// Deletes each record of the family whose suffix starts with this one.
    DeletePrefix(Name),
    /// This and the next are conflicts unless the counter exists.
    Append(Box<Append>),
    Relabel(Name, Bytes),
}

impl Batch {
    /// All that it reads or changes, or their prefixes.
    pub fn names(&self) -> impl Iterator<Item = &Name> {
        let changed = self.changes.iter().flat_map(|change| match change {
            Change::Put(name, _)
            | Change::Delete(name)
            | Change::DeletePrefix(name)
            | Change::Relabel(name, _) => [Some(name), None],
            Change::Append(append) => [Some(&append.counter), Some(&append.prefix)],
        });
        self.conditions.iter().map(|(name, _)| name).chain(changed.flatten())
    }

    /// All that it puts.
    pub fn records(&self) -> impl Iterator<Item = &Record> {
        self.changes.iter().filter_map(|change| match change {
            Change::Put(_, record) => Some(record),
            Change::Append(append) => Some(&append.record),
            _ => None,
        })
    }

    pub fn is_within_limits(&self) -> bool {
        let fits = |record: &Record| {
            record.summary.len() <= SUMMARY_BYTES_MAX && record.value.len() <= VALUE_BYTES_MAX
        };
        let is_counter = |name: &Name| name.family == Counter::FAMILY;
        let counts_properly = |change: &Change| match change {
            Change::Append(it) => {
                it.count > 0
                    && it.prefix.suffix.len() + 8 <= SUFFIX_BYTES_MAX
                    && is_counter(&it.counter)
                    && !is_counter(&it.prefix)
            }
            Change::Relabel(name, label) => {
                is_counter(name) && label.len() <= Counter::LABEL_BYTES_MAX
            }
            _ => true,
        };
        self.records().all(fits)
            && self.records().map(Record::body_len).sum::<usize>() <= BATCH_BYTES_MAX
            && self.changes.iter().all(counts_properly)
            && self.locator.len() <= LOCATOR_BYTES_MAX
            && self.conditions.len().max(self.changes.len()) <= BATCH_STEPS_MAX
            && self.names().all(|name| name.family != 0 && name.suffix.len() <= SUFFIX_BYTES_MAX)
    }
}
