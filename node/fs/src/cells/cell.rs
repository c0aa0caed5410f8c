//! A cell, and its record.

use std::rc::Rc;

use bytes::Bytes;
use scree_records::{Change, ChunkRun, Name, Record};
use serde::{Deserialize, Serialize};

use crate::body::Body;
use crate::inode::{Data, Inode};
use crate::page::{Page, Path};
use crate::signing::Seal;
use crate::stored::{self, kind};
use crate::{Error, FileId, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub(crate) struct Key {
    pub id: FileId,
    /// The root stands for the inode.
    pub path: Path,
}

impl Key {
    /// Each move of a directory writes it, so that no two can make a cycle together.
    pub const MOVES: Self = Self::inode(FileId(0));

    pub const fn inode(id: FileId) -> Self {
        Self { id, path: Path::ROOT }
    }

    /// No file's id starts as this does.
    pub fn progress(journal: u64) -> Self {
        Self::inode(FileId(1 << 60 | journal >> 4))
    }

    pub fn is_progress(self) -> bool {
        self.id.0 >> 60 == 1
    }

    pub fn name(self) -> Name {
        stored::name(kind::CELL, &[self.id.0, self.path.0])
    }

    pub fn of(suffix: &[u8]) -> Result<Self> {
        stored::numbers(suffix).map(|[id, path]| Self { id: FileId(id), path: Path(path) })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Cell {
    Inode(Rc<Inode>),
    Page(Rc<Page>),
    Moves,
    /// How far a mount has got with sending what it did offline.
    Progress(Bytes),
    /// A page that has gone from a signed file system, where only a signature can remove one.
    Void,
}

impl Cell {
    pub fn into_inode(self) -> Result<Rc<Inode>> {
        if let Self::Inode(inode) = self { Ok(inode) } else { Err(Error::Format) }
    }

    pub fn page(&self) -> Result<&Page> {
        match self {
            Self::Inode(inode) if let Data::Directory(page) = &inode.data => Ok(page),
            Self::Page(page) => Ok(page),
            _ => Err(Error::NotDirectory),
        }
    }

    pub fn body(&self) -> Option<&Body> {
        if let Self::Inode(inode) = self { inode.version().ok().map(|it| &it.body) } else { None }
    }

    fn runs(&self) -> Vec<ChunkRun> {
        self.body().map_or(Vec::new(), |body| body.first.chunks())
    }
}

/// A change to a cell, which counts if its transaction's outcome comes to exist.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Intent {
    pub transaction: u64,
    /// The shard that decides, and the epoch and generation in which alone it can.
    pub shard: u16,
    pub epoch: u64,
    pub generation: u64,
    pub next: Option<Cell>,
    pub seal: Option<Rc<Seal>>,
}

impl Intent {
    /// What the cell becomes.
    pub fn result(&self) -> Stored {
        Stored {
            generation: self.generation,
            now: self.next.clone(),
            seal: self.seal.clone(),
            intent: None,
        }
    }

    pub fn outcome(&self) -> Name {
        stored::name(kind::OUTCOME, &[self.transaction])
    }
}

/// A cell's summary.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Digest {
    pub generation: u64,
    pub has_intent: bool,
    pub has_leaves: bool,
    pub is_void: bool,
    /// The bytes of an inode's data, and whether it is deleted.
    pub inode: Option<(u64, bool)>,
}

/// What a cell's record says. The default stands for no record.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Stored {
    /// In which `now` was written.
    pub generation: u64,
    pub now: Option<Cell>,
    pub seal: Option<Rc<Seal>>,
    pub intent: Option<Intent>,
}

impl Stored {
    pub fn decode(record: &Record) -> Result<Self> {
        let this: Self = stored::decode(&record.value)?;
        let next = this.intent.as_ref().and_then(|intent| intent.next.as_ref());
        for cell in this.now.iter().chain(next) {
            cell.body().map_or(Ok(()), |body| body.check(&record.chunks))?;
        }
        Ok(this)
    }

    /// 0 without a seal.
    pub fn counter(&self) -> u64 {
        self.seal.as_ref().map_or(0, |seal| seal.counter)
    }

    pub fn to_record(&self) -> Record {
        let body = self.now.as_ref().and_then(Cell::body);
        let inode = self.now.clone().and_then(|cell| cell.into_inode().ok());
        let digest = Digest {
            generation: self.generation,
            has_intent: self.intent.is_some(),
            has_leaves: body.is_some_and(Body::has_leaves),
            is_void: matches!(self.now, Some(Cell::Void)),
            inode: inode.map(|inode| (body.map_or(0, Body::bytes), inode.links == 0)),
        };
        let chunks = self.now.iter().flat_map(Cell::runs).collect();
        Record { summary: stored::encode(&digest), chunks, value: stored::encode(self) }
    }

    pub fn put(&self, key: Key) -> Change {
        match self {
            Self { now: None, intent: None, .. } => Change::Delete(key.name()),
            _ => Change::Put(key.name(), self.to_record()),
        }
    }

    pub fn without_intent(&self) -> Self {
        Self {
            generation: self.generation,
            now: self.now.clone(),
            seal: self.seal.clone(),
            intent: None,
        }
    }

    /// What keeps it for snapshots, if it is replaced in a later generation.
    pub fn past(&self, key: Key, generation: u64) -> Option<(Name, Record)> {
        (self.now.is_some() && self.generation < generation).then(|| {
            (
                stored::name(kind::PAST, &[key.id.0, key.path.0, generation]),
                self.without_intent().to_record(),
            )
        })
    }

    pub fn replace(&self, key: Key, next: &Self) -> impl Iterator<Item = Change> + use<> {
        let past = self.past(key, next.generation).map(|(name, record)| Change::Put(name, record));
        past.into_iter().chain([next.put(key)])
    }
}

#[cfg(test)]
mod tests {
    use scree_io::sim;
    use scree_records::{PoolId, Stamp};

    use super::*;
    use crate::body::{Extent, Leaf, Run};
    use crate::inode::Version;

    #[test]
    fn fuzzed_cells_are_refused_or_name_only_their_records_runs() {
        sim::fuzz(|| {
            let run = ChunkRun { pool: PoolId::DEFAULT, id: 7, len: 100, opened: Stamp::default() };
            let first = Leaf {
                runs: vec![Run { chunks: run, proof: None }],
                extents: vec![Extent { start: 5, len: 90, run: 0, at: 10 }],
            };
            let body =
                Body { size: 200, redo: vec![(150, "abc".into())], first, ..Body::default() };
            let data = Data::File {
                is_shared: false,
                version: Rc::new(Version { body, ..Version::default() }),
            };
            let now = Some(Cell::Inode(Rc::new(Inode::new(0o644, 0, 0, None, data))));
            let mut record = Stored { now, ..Stored::default() }.to_record();
            assert_eq!(Stored::decode(&record).unwrap().to_record(), record);
            record.value = sim::mutated(&record.value).into();
            for cell in Stored::decode(&record).into_iter().flat_map(|it| it.now) {
                assert!(cell.runs().iter().all(|it| *it == run));
                let mut extents = cell.body().into_iter().flat_map(|body| &body.first.extents);
                assert!(extents.all(|it| it.run == 0 && it.at + it.len <= 100));
            }
        });
    }
}
