//! Cells: records that change in transactions across shards, and that snapshots keep.

mod cache;
mod cell;
mod commit;
mod copy;
mod graves;
mod intents;
mod reading;
mod transaction;

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use scree_records::{Extra, Hold, PoolId, Record, Stamp};

use self::cache::Cache;
pub(crate) use self::cache::Seen;
pub(crate) use self::cell::{Cell, Digest, Intent, Key, Stored};
pub(crate) use self::copy::Renamed;
pub(crate) use self::transaction::{Transaction, give_way};
use crate::head::Head;
use crate::inode::{Inode, Version};
use crate::local::Local;
use crate::page::{HASH_BITS, Path};
use crate::session::Session;
use crate::signing::{self, Trust};
use crate::stored::{self, Shelf};
use crate::{Error, FileId, Result, Tuning, VersionId};

/// For a reader that takes nothing from the cache.
pub(crate) const FRESH: Duration = Duration::ZERO;

/// One file system's, as one client sees them.
pub(crate) struct Cells {
    /// The head's.
    pub home: Shelf,
    pub id: u64,
    pub pool: PoolId,
    pub span_bytes: u64,
    pub tuning: Tuning,
    /// The last generation that a snapshot sees.
    pub snapshot: Option<u64>,
    /// Of a mount that may write.
    pub session: OnceCell<Rc<Session>>,
    pub is_signed: bool,
    /// A keeper has none, and takes cells as they are stored.
    pub trust: Option<Rc<Trust>>,
    pub local: Option<Rc<Local>>,
    /// It works on the cluster whether the mount is offline or not.
    pub is_direct: bool,
    shards: Vec<Shelf>,
    /// The highest that it has come across. So a snapshot that has an effect has its cause too.
    generation: std::cell::Cell<u64>,
    /// By shard, as far as they are known.
    epochs: RefCell<BTreeMap<u16, u64>>,
    cache: Cache,
}

impl Cells {
    pub fn new(home: Shelf, head: &Head, tuning: Tuning, cache_bytes: usize) -> Self {
        Self {
            shards: head.shelves(&home).collect(),
            is_signed: head.charter.is_some(),
            trust: None,
            local: None,
            is_direct: false,
            home,
            id: head.id,
            pool: head.pool,
            span_bytes: head.span_bytes.into(),
            tuning,
            snapshot: None,
            session: OnceCell::new(),
            generation: head.generation.into(),
            epochs: RefCell::default(),
            cache: Cache::new(cache_bytes),
        }
    }

    pub fn shards(&self) -> &[Shelf] {
        &self.shards
    }

    pub fn shard_of(&self, Key { id, path }: Key) -> u16 {
        let spread = match path {
            Path::ROOT => id.0,
            _ => scree_codec::checksum(&stored::suffix(&[id.0, path.0])),
        };
        (spread % self.shards.len() as u64) as u16
    }

    fn shard(&self, number: u16) -> Result<&Shelf> {
        self.shards.get(usize::from(number)).ok_or(Error::Format)
    }

    pub fn shelf(&self, key: Key) -> &Shelf {
        &self.shards[usize::from(self.shard_of(key))]
    }

    /// All that belongs to a file is with its inode.
    pub fn shelf_of(&self, file: FileId) -> &Shelf {
        self.shelf(Key::inode(file))
    }

    /// For a file in this directory. In the shard of `beside` if that is given, so that one batch can write both.
    pub fn new_id(&self, directory: (FileId, &Inode), beside: Option<Key>) -> FileId {
        let id = match self.is_signed {
            true => signing::random_id(signing::realm_of(directory.0, directory.1.deed.as_ref())),
            false => scree_io::random() >> 2 | 1 << 61 | 1 << 16,
        };
        let count = self.shards.len() as u64;
        FileId(beside.map_or(id, |key| id - id % count + u64::from(self.shard_of(key))))
    }

    /// Seeded, so that no one who lacks a token can choose names that collide, and keyed if names are secret.
    pub fn hash(&self, name: &[u8]) -> u64 {
        let hash = match self.trust.as_ref().and_then(|trust| trust.secret.as_ref()) {
            Some(secret) => secret.hash(name),
            None => scree_codec::fingerprint(&[&self.id.to_be_bytes(), name].concat()),
        };
        hash >> (64 - HASH_BITS)
    }

    pub fn size_max(&self) -> u64 {
        if self.is_signed { crate::body::SIGNED_SIZE_MAX } else { crate::body::SIZE_MAX }
    }

    fn note_generation(&self, generation: u64) {
        self.generation.update(|known| known.max(generation));
    }

    pub fn cached(&self, key: Key) -> Option<Seen> {
        self.cache.get(key)
    }

    pub fn forget(&self, key: Key) {
        self.cache.forget(key);
    }

    pub fn forget_all(&self) {
        self.cache.clear();
    }

    /// Without asking the cluster.
    pub fn known_inode(&self, id: FileId) -> Option<Rc<Inode>> {
        match self.offline() {
            Some(local) => local.inode(id).ok(),
            None => self.cached(Key::inode(id))?.inode().ok(),
        }
    }

    /// The counter below which a version of the cell is refused. Take it before asking for one.
    fn floor(&self, key: Key) -> Result<u64> {
        self.trust
            .as_ref()
            .filter(|_| self.snapshot.is_none())
            .map_or(Ok(0), |trust| trust.floor(key))
    }

    /// What a version that counts says.
    fn accept(&self, key: Key, stored: &Stored, floor: u64) -> Result<Option<Cell>> {
        let cell = match &self.trust {
            Some(_) if stored.now.is_some() && stored.counter() < floor => {
                tracing::error!("a node has denied a transaction that this mount has seen");
                return Err(Error::Forged);
            }
            Some(trust) => trust.reveal(stored).inspect(|_| self.note_counter(key, stored))?,
            None => stored.now.clone(),
        };
        Ok(cell.filter(|cell| !matches!(cell, Cell::Void)))
    }

    fn note_counter(&self, key: Key, stored: &Stored) {
        if let Some(trust) =
            self.trust.as_ref().filter(|_| self.snapshot.is_none() && !key.is_progress())
        {
            trust.raise_floor(key, stored);
        }
    }

    /// What the record of an old version has, as it is stored.
    pub fn version_in(&self, record: &Record) -> Result<Rc<Version>> {
        match self.is_signed {
            true => {
                Stored::decode(record)?.now.ok_or(Error::Format)?.into_inode()?.version().cloned()
            }
            false => Version::from_record(record).map(Rc::new),
        }
    }

    /// With its runs held.
    pub async fn old_version(
        &self,
        id: FileId,
        version: VersionId,
    ) -> Result<Option<(Stamp, Rc<Version>, Hold)>> {
        let (shelf, name) = (self.shelf_of(id), Version::name(id, version));
        let Some(trust) = &self.trust else {
            let found = shelf.client.get_held(&shelf.locator, &name).await?;
            return found
                .map(|(stamp, record, hold)| Ok((stamp, self.version_in(&record)?, hold)))
                .transpose();
        };
        let version_of =
            |cell: Option<Cell>| cell.ok_or(Error::Format)?.into_inode()?.version().cloned();
        let fits =
            |stored: &Stored| version_of(stored.now.clone()).is_ok_and(|it| it.id == version);
        let found = trust.get((shelf, &name), (Key::inode(id), 0), Extra::Hold, fits).await?;
        found
            .map(|(stamp, stored, it)| Ok((stamp, version_of(trust.reveal(&stored)?)?, it.hold)))
            .transpose()
    }
}

impl Seen {
    pub fn inode(&self) -> Result<Rc<Inode>> {
        self.cell.clone().ok_or(Error::Gone)?.into_inode()
    }
}
