//! What a version of a file consists of.

use std::collections::BTreeMap;

use bytes::Bytes;
use scree_records::{ChunkRun, Record};
use serde::{Deserialize, Serialize};

use crate::{Error, Result, stored};

/// With the list of its leaves, an inode must fit into a record twice.
pub(crate) const SIZE_MAX: u64 = 1 << 40;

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
}

/// Where the bytes of one span are. The rest of it is zeros.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Leaf {
    pub runs: Vec<ChunkRun>,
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

impl Leaf {
    pub fn bytes(&self) -> u64 {
        self.extents.iter().map(|extent| u64::from(extent.len)).sum()
    }

    pub fn to_record(&self, origin: Origin) -> Record {
        Record {
            summary: stored::encode(&origin),
            chunks: self.runs.clone(),
            value: stored::encode(&self.extents),
        }
    }

    pub fn from_record(record: Record) -> Result<Self> {
        let leaf = Self { extents: stored::decode(&record.value)?, runs: record.chunks };
        leaf.is_sound().then_some(leaf).ok_or(Error::Format)
    }

    fn is_sound(&self) -> bool {
        let is_in_run = |it: &Extent| {
            let run = self.runs.get(usize::from(it.run));
            it.len > 0 && run.is_some_and(|run| u64::from(it.at) + u64::from(it.len) <= run.len)
        };
        self.extents.iter().all(is_in_run)
            && self.extents.is_sorted_by(|a, b| a.end() <= b.start.into())
    }
}

impl Body {
    pub fn has_leaves(&self) -> bool {
        !self.leaves.is_empty()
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
        (is_sound && are_inside && self.first.runs == listed).then_some(()).ok_or(Error::Format)
    }
}
