//! Optimistic transactions, on the cluster or on the copy that an offline mount works on.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use scree_io::{now, random, sleep};
use scree_records::{Change, Expect, Name};

use super::copy::Renamed;
use super::{Cell, Cells, Key, Seen, Stored};
use crate::inode::Inode;
use crate::local::Local;
use crate::{Error, FileId, Result};

const READS_AT_ONCE: usize = 64;
/// The same cells that contradict each other this often are damaged.
const CONTRADICTIONS_MAX: u32 = 50;

/// Call after each conflict: random pauses let every contender have its turn.
pub(crate) async fn give_way(conflicts: &mut u32) {
    *conflicts += 1;
    if *conflicts > 1 {
        sleep(Duration::from_micros(random() % (250 << (*conflicts).min(9)))).await;
    }
}

/// It commits only if each cell that it writes is still as it was read. Other reads are not checked.
pub(crate) struct Transaction<'c> {
    pub cells: &'c Rc<Cells>,
    /// If it works on the copy.
    pub local: Option<&'c Local>,
    may_use_cache: bool,
    has_used_cache: bool,
    pub(super) seen: BTreeMap<Key, Seen>,
    pub(super) writes: BTreeMap<Key, Option<Cell>>,
    /// What names were found to lead to. A page may be split or joined between two looks at one.
    pub names: BTreeMap<(FileId, Bytes), Option<FileId>>,
    pub renamed: Vec<Renamed>,
    /// Its version replaces the last one that the same opener has committed.
    pub goes_on: bool,
    /// The shard that the next three are in, and that is to decide.
    pub(super) claimed: Option<u16>,
    pub(super) conditions: Vec<(Name, Expect)>,
    pub(super) changes: Vec<Change>,
    /// The inodes whose versions become old ones, and whether those have clashed.
    pub(super) kept: Vec<(FileId, Rc<Inode>, bool)>,
    pub(super) makes_room: bool,
}

impl Cells {
    /// `work` may be done more than once.
    pub async fn transact<T>(
        self: &Rc<Self>,
        work: impl AsyncFn(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let mut is_first = true;
        loop {
            if let Some(local) = self.offline() {
                let turn = local.turn.lock().await;
                if self.offline().is_none() {
                    continue;
                }
                let mut it = Transaction::new(self, Some(local), false);
                let value = Box::pin(work(&mut it)).await?;
                if !it.writes.is_empty() {
                    Box::pin(it.commit_to(local)).await?;
                    drop(turn);
                    Box::pin(local.flush()).await?;
                }
                return Ok(value);
            }
            match self.transact_there(is_first, &work).await {
                Err(error) if error != Error::Switched && self.has_left(error) => {}
                // A deed or a certificate may have come since.
                Err(Error::NotGranted | Error::GrantExpired)
                    if is_first && let Some(trust) = &self.trust =>
                {
                    is_first =
                        Box::pin(trust.refresh()).await == Err(Error::CUT_OFF) && !self.is_direct;
                }
                outcome => return outcome,
            }
        }
    }

    async fn transact_there<T>(
        self: &Rc<Self>,
        may_use_cache: bool,
        work: &impl AsyncFn(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let (mut conflicts, mut contradictions, mut last) = (0, 0, Vec::new());
        loop {
            let mut it = Transaction::new(self, None, may_use_cache && conflicts == 0);
            match work(&mut it).await {
                // The copy may have changes that this must not overtake.
                _ if self.offline().is_some() => return Err(Error::CUT_OFF),
                Ok(value) if !it.writes.is_empty() => {
                    if Box::pin(it.commit()).await? {
                        return Ok(value);
                    }
                }
                Err(Error::Moved) if contradictions == CONTRADICTIONS_MAX => {
                    return Err(Error::Format);
                }
                Err(Error::Moved) => {
                    let stamps = Vec::from_iter(it.seen.values().map(|seen| seen.stamp));
                    contradictions = if stamps == last { contradictions + 1 } else { 0 };
                    last = stamps;
                }
                Err(error) if !error.is_verdict() => return Err(error),
                outcome => {
                    if Box::pin(it.has_read_one_moment()).await? {
                        return outcome;
                    }
                }
            }
            give_way(&mut conflicts).await;
        }
    }
}

impl<'c> Transaction<'c> {
    fn new(cells: &'c Rc<Cells>, local: Option<&'c Local>, may_use_cache: bool) -> Self {
        let (seen, writes, names, renamed, claimed, conditions, changes, kept) = Default::default();
        let [has_used_cache, goes_on, makes_room] = [false; 3];
        Self {
            cells,
            local,
            may_use_cache,
            has_used_cache,
            seen,
            writes,
            names,
            renamed,
            goes_on,
            claimed,
            conditions,
            changes,
            kept,
            makes_room,
        }
    }

    /// Forgets all but what it has read.
    pub fn start_over(&mut self) {
        let (mut seen, has_used_cache) = (std::mem::take(&mut self.seen), self.has_used_cache);
        seen.retain(|key, seen| seen.stamp.is_some() || *key == Key::inode(key.id));
        *self =
            Self { seen, has_used_cache, ..Self::new(self.cells, self.local, self.may_use_cache) };
    }

    pub fn forgo_cache(&mut self) {
        self.may_use_cache = false;
    }

    /// Reads many cells at once, from the cluster.
    pub async fn read_ahead(&mut self, keys: BTreeSet<Key>) -> Result<()> {
        let cells = self.cells;
        let read = async |key: Key| cells.settled(key).await.map(|seen| (key, seen));
        let all = stream::iter(keys).map(read).buffer_unordered(READS_AT_ONCE);
        for (key, seen) in all.try_collect::<Vec<_>>().await? {
            self.seen.entry(key).or_insert(seen);
        }
        Ok(())
    }

    pub async fn read(&mut self, key: Key) -> Result<Option<Cell>> {
        if let Some(written) = self.writes.get(&key) {
            return Ok(written.clone());
        }
        if !self.seen.contains_key(&key) {
            let cached = self.cells.cached(key).filter(|_| self.may_use_cache);
            self.has_used_cache |= cached.is_some();
            let seen = match (cached, self.local) {
                (_, Some(_)) if key == Key::MOVES => absent(),
                (_, Some(local)) => {
                    Seen { cell: Some(Cell::Inode(local.inode(key.id)?)), ..absent() }
                }
                (Some(seen), _) => seen,
                (None, _) => Box::pin(self.cells.settled(key)).await?,
            };
            self.seen.insert(key, seen);
        }
        Ok(self.seen[&key].cell.clone())
    }

    /// Whether a cell that has been read is signed with this mount's key, as far as any is signed.
    pub fn is_own(&self, key: Key) -> bool {
        let seal = self.seen.get(&key).and_then(|seen| seen.stored.seal.as_ref());
        self.cells.trust.as_ref().is_none_or(|trust| seal.is_some_and(|seal| trust.is_own(seal)))
    }

    pub async fn find(&mut self, id: FileId) -> Result<Option<Rc<Inode>>> {
        self.read(Key::inode(id)).await?.map(Cell::into_inode).transpose()
    }

    pub async fn inode(&mut self, id: FileId) -> Result<Rc<Inode>> {
        self.find(id).await?.ok_or(Error::Gone)
    }

    /// As it is now, or as this has written it.
    pub async fn latest(&self, id: FileId) -> Result<Rc<Inode>> {
        match self.writes.get(&Key::inode(id)) {
            Some(cell) => cell.clone().ok_or(Error::Gone)?.into_inode(),
            None => self.cells.inode(id, super::FRESH).await,
        }
    }

    /// A cell that has not been read must be absent.
    pub fn write(&mut self, key: Key, cell: Option<Cell>) {
        self.seen.entry(key).or_insert_with(absent);
        self.writes.insert(key, cell);
    }

    pub fn put(&mut self, id: FileId, inode: Inode) -> Rc<Inode> {
        let inode = Rc::new(inode);
        self.write(Key::inode(id), Some(Cell::Inode(inode.clone())));
        inode
    }

    /// Has the file's shard decide. Only there can it change other records, or the runs of an inode.
    pub fn claim(&mut self, file: FileId) -> Result<()> {
        let shard = self.cells.shard_of(Key::inode(file));
        (*self.claimed.get_or_insert(shard) == shard).then_some(()).ok_or(Error::OtherShard)
    }

    /// Changes another record of the file's shard.
    pub fn also(&mut self, file: FileId, change: Change) -> Result<()> {
        self.claim(file).map(|()| self.changes.push(change))
    }

    /// Makes the inode's version an old one. The file's inode must have been read.
    pub fn keep_version(
        &mut self,
        file: FileId,
        inode: &Rc<Inode>,
        has_clashed: bool,
    ) -> Result<()> {
        self.claim(file).map(|()| self.kept.push((file, inode.clone(), has_clashed)))
    }

    /// Fails with `lack` unless this record of the file's shard is there when the transaction commits.
    pub async fn require(&mut self, file: FileId, name: Name, lack: Error) -> Result<()> {
        self.claim(file)?;
        if self.local.is_none()
            && !self.may_use_cache
            && !self.cells.shelf_of(file).has(&name).await?
        {
            return Err(lack);
        }
        self.conditions.push((name, Expect::Present));
        Ok(())
    }

    /// It deletes something, and so is taken by a pool that is full.
    pub fn make_room(&mut self) {
        self.makes_room = true;
    }

    /// An outcome that writes nothing counts only then.
    async fn has_read_one_moment(&self) -> Result<bool> {
        if self.seen.len() < 2 && !self.has_used_cache {
            return Ok(true);
        }
        let latest = try_join_all(self.seen.keys().map(|key| self.cells.settled(*key))).await?;
        Ok(latest.iter().zip(self.seen.values()).all(|(new, old)| new.stamp == old.stamp))
    }
}

fn absent() -> Seen {
    Seen { stamp: None, stored: Stored::default(), cell: None, since: now(), pledge: None }
}
