//! Cells: records that change in transactions across shards, and that snapshots keep.

mod cache;
mod cell;
mod commit;
mod copy;
mod graves;
mod intents;
mod transaction;

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use scree_io::{now, spawn};
use scree_records::{Hold, Name, PoolId, Record, Stamp};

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
use crate::stored::{self, Shelf, kind};
use crate::{Error, FileId, Result, Tuning, VersionId};

/// For a reader that takes nothing from the cache.
pub(crate) const FRESH: Duration = Duration::ZERO;
/// An older cell that a reader accepts is fetched for the next.
const REFRESH_AGE: Duration = Duration::from_secs(1);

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

    /// From the cache if it was the latest less than `age` ago.
    pub async fn read(self: &Rc<Self>, key: Key, age: Duration) -> Result<Seen> {
        let Some(seen) =
            self.cached(key).filter(|it| self.snapshot.is_some() || now() - it.since < age)
        else {
            return Ok(self.fetch(key, false).await?.0);
        };
        if self.snapshot.is_none()
            && now() - seen.since > REFRESH_AGE
            && !self.cache.is_in_flight(key)
        {
            let this = self.clone();
            spawn(async move { drop(this.fetch(key, false).await) });
        }
        Ok(seen)
    }

    pub async fn inode(self: &Rc<Self>, id: FileId, age: Duration) -> Result<Rc<Inode>> {
        let there = async || self.read(Key::inode(id), age).await?.inode();
        self.here_or_there(|local| local.inode(id), there).await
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
        let found = trust.get((shelf, &name), (Key::inode(id), 0), true, fits).await?;
        found
            .map(|(stamp, stored, hold)| Ok((stamp, version_of(trust.reveal(&stored)?)?, hold)))
            .transpose()
    }

    async fn get(
        &self,
        key: Key,
        name: &Name,
        floor: u64,
        held: bool,
    ) -> Result<(Option<Stamp>, Stored, Hold)> {
        if let Some(trust) = &self.trust {
            let found =
                Box::pin(trust.get((self.shelf(key), name), (key, floor), held, |_| true)).await?;
            let Some((stamp, stored, hold)) = found else { return Ok(Default::default()) };
            // That one is not signed.
            self.note_generation(if key == Key::MOVES { 0 } else { stored.generation });
            return Ok((Some(stamp), stored, hold));
        }
        let Shelf { client, locator } = self.shelf(key);
        let known =
            self.cached(key).filter(|_| self.snapshot.is_none() && name.family == kind::CELL);
        let unheld = |(stamp, record)| (stamp, record, Hold::default());
        let found = match known {
            _ if held => client.get_held(locator, name).await?,
            Some(Seen { stamp: Some(stamp), stored, .. }) => {
                match client.get_unless(locator, name, stamp).await? {
                    Some(found) => found.map(unheld),
                    None => return Ok((Some(stamp), stored, Hold::default())),
                }
            }
            _ => client.get(locator, name).await?.map(unheld),
        };
        let Some((stamp, record, hold)) = found else { return Ok(Default::default()) };
        let stored = Stored::decode(&record)?;
        self.note_generation(stored.generation);
        Ok((Some(stamp), stored, hold))
    }

    /// It writes nothing and waits for no one. With `held`, the runs that the cell lists are held.
    pub async fn fetch(&self, key: Key, held: bool) -> Result<(Seen, Hold)> {
        let (flight, floor, mut undecided) = (self.cache.begin(key), self.floor(key)?, None);
        let (stamp, stored, hold, is_final) = loop {
            let (stamp, stored, hold) = self.get(key, &key.name(), floor, held).await?;
            let matters = |it: &&Intent| {
                self.shard(it.shard).is_ok()
                    && self.snapshot.is_none_or(|last| it.generation <= last)
            };
            let Some(intent) = stored.intent.as_ref().filter(matters) else {
                break (stamp, stored.without_intent(), hold, true);
            };
            // An outcome is deleted only after its intents, so this one had none when it was asked for.
            if undecided.replace(intent.transaction) == Some(intent.transaction) {
                break (stamp, stored.without_intent(), hold, false);
            } else if self.shard(intent.shard)?.has(&intent.outcome()).await? {
                self.note_generation(intent.generation);
                break (stamp, intent.result(), hold, false);
            }
        };
        let is_later = |last: &u64| stored.now.is_none() || stored.generation > *last;
        let ((stamp, stored, hold), is_final) = match self.snapshot.filter(is_later) {
            Some(last) => (self.past(key, last, held).await?, true),
            None => ((stamp, stored, hold), is_final),
        };
        let (cell, since) = (self.accept(key, &stored, floor)?, flight.began);
        Ok((
            if is_final {
                flight.land(stamp, stored, cell)
            } else {
                Seen { stamp, stored, cell, since }
            },
            hold,
        ))
    }

    /// A snapshot is asked only for cells that it has, so one that is lacking went with the snapshot.
    async fn past(&self, key: Key, last: u64, held: bool) -> Result<(Option<Stamp>, Stored, Hold)> {
        let later = stored::suffix(&[key.id.0, key.path.0, last]);
        let lines = self.shelf(key).list(kind::PAST, &[key.id.0, key.path.0]);
        let line = lines.first_after(later).await?.ok_or(Error::Gone)?;
        let found = self.get(key, &Name::new(kind::PAST, line.suffix), 0, held).await?;
        (found.0.is_some() && found.1.generation <= last).then_some(found).ok_or(Error::Gone)
    }
}

impl Seen {
    pub fn inode(&self) -> Result<Rc<Inode>> {
        self.cell.clone().ok_or(Error::Gone)?.into_inode()
    }
}
