//! Cells: records that change in transactions across shards, and that snapshots keep.

mod cache;
mod cell;
mod intents;
mod transaction;

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use scree_io::{now, spawn};
use scree_records::{Hold, Name, PoolId, Stamp};

use self::cache::Cache;
pub(crate) use self::cache::Seen;
pub(crate) use self::cell::{Cell, Digest, Intent, Key, Stored};
pub(crate) use self::transaction::{Transaction, give_way};
use crate::catalogue::Head;
use crate::inode::Inode;
use crate::page::{HASH_BITS, Path};
use crate::session::Session;
use crate::stored::{self, Shelf, kind};
use crate::{Error, FileId, Result, Tuning};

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
    shards: Vec<Shelf>,
    /// The highest that it has come across. So a snapshot that has an effect has its cause too.
    generation: std::cell::Cell<u64>,
    /// By shard, as far as they are known.
    epochs: RefCell<BTreeMap<u16, u64>>,
    cache: Cache,
}

impl Cells {
    pub fn new(
        home: Shelf,
        head: &Head,
        tuning: Tuning,
        snapshot: Option<u64>,
        cache_bytes: usize,
    ) -> Rc<Self> {
        Rc::new(Self {
            shards: (0..head.shards).map(|number| home.shard(head.id, number)).collect(),
            home,
            id: head.id,
            pool: head.pool,
            span_bytes: head.span_bytes.into(),
            tuning,
            snapshot,
            session: OnceCell::new(),
            generation: head.generation.into(),
            epochs: RefCell::default(),
            cache: Cache::new(cache_bytes),
        })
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

    /// In the shard of `beside` if that is given, so that one batch can write both.
    pub fn new_id(&self, beside: Option<Key>) -> FileId {
        let (count, id) = (self.shards.len() as u64, scree_io::random() >> 2 | 1 << 61);
        FileId(beside.map_or(id, |key| id - id % count + u64::from(self.shard_of(key))))
    }

    /// Seeded, so that no one who lacks a token can choose names that collide.
    pub fn hash(&self, name: &[u8]) -> u64 {
        scree_codec::fingerprint(&[&self.id.to_be_bytes(), name].concat()) >> (64 - HASH_BITS)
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
        self.read(Key::inode(id), age).await?.inode()
    }

    async fn get(
        &self,
        key: Key,
        name: &Name,
        held: bool,
    ) -> Result<(Option<Stamp>, Stored, Hold)> {
        let Shelf { client, locator } = self.shelf(key);
        let found = match held {
            true => client.get_held(locator, name).await?,
            false => {
                client.get(locator, name).await?.map(|(stamp, it)| (stamp, it, Hold::default()))
            }
        };
        let Some((stamp, record, hold)) = found else { return Ok(Default::default()) };
        let stored = Stored::decode(&record)?;
        self.note_generation(stored.generation);
        Ok((Some(stamp), stored, hold))
    }

    /// It writes nothing and waits for no one. With `held`, the runs that the cell lists are held.
    pub async fn fetch(&self, key: Key, held: bool) -> Result<(Seen, Hold)> {
        let (flight, mut undecided) = (self.cache.begin(key), None);
        let (stamp, stored, hold, is_final) = loop {
            let (stamp, stored, hold) = self.get(key, &key.name(), held).await?;
            let matters = |it: &&Intent| self.snapshot.is_none_or(|last| it.generation <= last);
            let Some(intent) = stored.intent.as_ref().filter(matters) else {
                break (stamp, stored.without_intent(), hold, true);
            };
            // An outcome is deleted only after its intents, so this one had none when it was asked for.
            if undecided.replace(intent.transaction) == Some(intent.transaction) {
                break (stamp, stored.without_intent(), hold, false);
            } else if self.shard(intent.shard)?.has(&intent.outcome()).await? {
                self.note_generation(intent.generation);
                let next = Stored {
                    generation: intent.generation,
                    now: intent.next.clone(),
                    intent: None,
                };
                break (stamp, next, hold, false);
            }
        };
        let is_later = |last: &u64| stored.now.is_none() || stored.generation > *last;
        match self.snapshot.filter(is_later) {
            Some(last) => {
                let (stamp, stored, hold) = self.past(key, last, held).await?;
                Ok((flight.land(stamp, stored), hold))
            }
            None if is_final => Ok((flight.land(stamp, stored), hold)),
            None => Ok((Seen { stamp, stored, since: flight.began }, hold)),
        }
    }

    /// A snapshot is asked only for cells that it has, so one that is lacking went with the snapshot.
    async fn past(&self, key: Key, last: u64, held: bool) -> Result<(Option<Stamp>, Stored, Hold)> {
        let later = stored::suffix(&[key.id.0, key.path.0, last]);
        let lines = self.shelf(key).list(kind::PAST, &[key.id.0, key.path.0]);
        let line = lines.first_after(later).await?.ok_or(Error::Gone)?;
        let found = self.get(key, &Name::new(kind::PAST, line.suffix), held).await?;
        (found.0.is_some() && found.1.generation <= last).then_some(found).ok_or(Error::Gone)
    }
}

impl Seen {
    pub fn inode(&self) -> Result<Rc<Inode>> {
        self.stored.now.clone().ok_or(Error::Gone)?.into_inode()
    }
}
