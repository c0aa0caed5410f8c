//! What a version of a file consists of.

use std::collections::BTreeMap;

use bytes::Bytes;
use scree_records::{ChunkRun, PoolId, Record, Stamp};
use serde::{Deserialize, Serialize};

use crate::signing::Proof;
use crate::{Error, FileId, Result, stored};

/// With the list of its leaves, an inode must fit into a record twice.
pub(crate) const SIZE_MAX: u64 = 1 << 40;
/// There each leaf has a hash too.
pub(crate) const SIGNED_SIZE_MAX: u64 = 1 << 38;
/// Of the runs that are only on a mount's own disk.
const NO_POOL: PoolId = PoolId(u16::MAX);

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Body {
    pub size: u64,
    /// The redo log: offsets with data, which cover what the leaves say. A small file is only this.
    pub redo: Vec<(u64, Bytes)>,
    /// Of the first span.
    pub first: Leaf,
    /// By span. These are records of their own, which versions share.
    pub leaves: BTreeMap<u64, LeafLink>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct LeafLink {
    pub id: u64,
    /// Of its extents.
    pub bytes: u32,
    /// In a signed file system.
    pub hash: Option<[u8; 32]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub chunks: ChunkRun,
    /// In a signed file system.
    pub proof: Option<Proof>,
}

/// Where the bytes of one span are. The rest of it is zeros.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Leaf {
    pub runs: Vec<Run>,
    /// In order, and apart.
    pub extents: Vec<Extent>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Extent {
    /// In the span.
    pub start: u32,
    pub len: u32,
    /// Among the leaf's.
    pub run: u16,
    /// In the run.
    pub at: u32,
}

/// The summary of a leaf. It is kept, though no version has it, while its pin is in this round.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Origin {
    pub pin: u64,
    pub round: u64,
}

/// Keeps the leaves that one open file needs.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Pinned {
    pub round: u64,
    pub leaves: Vec<u64>,
}

impl Extent {
    pub fn end(&self) -> u64 {
        u64::from(self.start) + u64::from(self.len)
    }
}

fn blob_of(what: &impl Serialize) -> u128 {
    u128::from_le_bytes(
        *blake3::hash(&stored::encode(what)).as_bytes().first_chunk().expect("it has 32 bytes"),
    )
}

impl Run {
    pub fn local(len: u64) -> Self {
        let id = u128::from(scree_io::random()) << 64 | u128::from(scree_io::random());
        Self { chunks: ChunkRun { pool: NO_POOL, id, len, opened: Stamp::default() }, proof: None }
    }

    pub fn is_local(&self) -> bool {
        self.chunks.pool == NO_POOL
    }

    /// Of its data.
    pub fn len(&self) -> u64 {
        self.proof.map_or(self.chunks.len, |proof| proof.len.into())
    }

    /// Its name on a mount's disk. A node chooses ids, and so none counts where there is a hash.
    pub fn blob(&self) -> u128 {
        self.proof.as_ref().map_or(self.chunks.id, blob_of)
    }
}

impl LeafLink {
    pub fn to(id: u64, leaf: &Leaf) -> Self {
        Self { id, bytes: leaf.bytes() as u32, hash: leaf.hash() }
    }

    pub fn blob(&self, file: FileId) -> u128 {
        blob_of(&(file, self))
    }
}

impl Leaf {
    pub fn chunks(&self) -> Vec<ChunkRun> {
        self.runs.iter().map(|run| run.chunks).collect()
    }

    pub fn hash(&self) -> Option<[u8; 32]> {
        self.runs
            .iter()
            .any(|run| run.proof.is_some())
            .then(|| blake3::hash(&stored::encode(self)).into())
    }

    pub fn bytes(&self) -> u64 {
        self.extents.iter().map(|extent| u64::from(extent.len)).sum()
    }

    pub fn to_record(&self, origin: Origin) -> Record {
        Record {
            summary: stored::encode(&origin),
            chunks: self.chunks(),
            value: stored::encode(&(
                &self.extents,
                Vec::from_iter(self.runs.iter().map(|run| run.proof)),
            )),
        }
    }

    pub fn from_record(record: &Record) -> Result<Self> {
        let (extents, proofs): (_, Vec<_>) = stored::decode(&record.value)?;
        let runs = record.chunks.iter().zip(proofs).map(|(&chunks, proof)| Run { chunks, proof });
        let leaf = Self { extents, runs: runs.collect() };
        leaf.is_sound().then_some(leaf).ok_or(Error::Format)
    }

    fn is_sound(&self) -> bool {
        let is_in_run = |it: &Extent| {
            let run = self.runs.get(usize::from(it.run));
            it.len > 0 && run.is_some_and(|run| u64::from(it.at) + u64::from(it.len) <= run.len())
        };
        self.extents.iter().all(is_in_run)
            && self.runs.iter().all(|run| run.len() <= run.chunks.len)
            && self.extents.is_sorted_by(|a, b| a.end() <= b.start.into())
    }
}

impl Body {
    pub fn has_leaves(&self) -> bool {
        !self.leaves.is_empty()
    }

    /// Its inode has all of it.
    pub fn is_inline(&self) -> bool {
        self.first.runs.is_empty() && !self.has_leaves()
    }

    /// All that it names has a hash.
    pub fn is_proven(&self) -> bool {
        self.first.runs.iter().all(|run| run.proof.is_some())
            && self.leaves.values().all(|link| link.hash.is_some())
    }

    pub fn leaf_ids(&self) -> impl Iterator<Item = u64> {
        self.leaves.values().map(|link| link.id)
    }

    /// Without its holes.
    pub fn bytes(&self) -> u64 {
        let (redo, leaves) = (self.redo.iter(), self.leaves.values());
        let all = redo.map(|(_, data)| data.len() as u64).chain(leaves.map(|it| it.bytes.into()));
        (self.first.bytes() + all.sum::<u64>()).min(self.size)
    }

    /// The keeper copies bodies with a node's rights, so one must name only what its record lists.
    pub fn check(&self, listed: &[ChunkRun]) -> Result<()> {
        let is_inside = |(offset, data): &(u64, Bytes)| {
            !data.is_empty() && offset.saturating_add(data.len() as u64) <= self.size
        };
        let is_sound =
            self.size <= SIZE_MAX && self.redo.iter().all(is_inside) && self.first.is_sound();
        let are_inside = self.leaves.keys().all(|span| (1..self.size).contains(span));
        (is_sound && are_inside && self.first.chunks() == listed).then_some(()).ok_or(Error::Format)
    }
}
