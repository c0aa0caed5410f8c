//! Optimistic transactions. One that writes within a shard is one batch. Any other first leaves an
//! intent in each cell of the other shards, and then commits with the batch that holds its outcome.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join_all, try_join_all};
use scree_io::{now, random, sleep, spawn};
use scree_records::{Change, Expect, Name, Record, Stamp};

use super::{Cell, Cells, Intent, Key, Seen, Stored};
use crate::inode::Inode;
use crate::session::Receipt;
use crate::stored::{self, Gate, Shelf, kind, unchanged};
use crate::{Error, FileId, Result};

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
    may_use_cache: bool,
    has_used_cache: bool,
    seen: BTreeMap<Key, Seen>,
    writes: BTreeMap<Key, Option<Cell>>,
    /// What names were found to lead to. A page may be split or joined between two looks at one.
    pub names: BTreeMap<(FileId, Bytes), Option<FileId>>,
    /// The file in whose shard the next two are.
    beside: Option<FileId>,
    conditions: Vec<(Name, Expect)>,
    changes: Vec<Change>,
    makes_room: bool,
}

struct Write {
    key: Key,
    old: Seen,
    next: Option<Cell>,
}

impl Cells {
    /// `work` may be done more than once.
    pub async fn transact<T>(
        self: &Rc<Self>,
        work: impl AsyncFn(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let (mut conflicts, mut contradictions, mut last) = (0, 0, Vec::new());
        loop {
            let (seen, writes, names, beside, conditions, changes) = Default::default();
            let mut it = Transaction {
                cells: self,
                may_use_cache: conflicts == 0,
                has_used_cache: false,
                seen,
                writes,
                names,
                beside,
                conditions,
                changes,
                makes_room: false,
            };
            match work(&mut it).await {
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

    /// After a conflict, which may have been the gate's.
    async fn follow_gate(&self, shard: u16) -> Result<()> {
        let gate = self.shard(shard)?.raise(self.generation.get(), 0).await?;
        self.note_generation(gate.generation);
        self.epochs.borrow_mut().insert(shard, gate.epoch);
        Ok(())
    }

    /// Puts the writes in place, in one batch with what else is given.
    async fn apply(
        &self,
        shelf: &Shelf,
        writes: &[Write],
        generation: u64,
        (mut conditions, mut changes): (Vec<(Name, Expect)>, Vec<Change>),
    ) -> Result<bool> {
        let flights = Vec::from_iter(writes.iter().map(|write| self.cache.begin(write.key)));
        for Write { key, old, next } in writes {
            conditions.push(unchanged(key.name(), old.stamp));
            changes.extend(old.stored.replace(*key, generation, next.clone()));
        }
        let receipt = self.session.get().map(|session| session.receipt());
        changes.extend(receipt.iter().map(Receipt::put));
        let stamp = match (shelf.commit_insisting(conditions, changes).await, receipt) {
            ((Ok(Some(stamp)), _), _) => stamp,
            ((_, true), Some(receipt)) if receipt.is_in(shelf).await? => return Ok(true),
            ((refusal, _), _) => return Ok(refusal.map(|_| false)?),
        };
        for (flight, Write { next, .. }) in flights.into_iter().zip(writes) {
            flight.land(
                next.as_ref().map(|_| stamp),
                Stored { generation, now: next.clone(), intent: None },
            );
        }
        Ok(true)
    }
}

impl Transaction<'_> {
    pub async fn read(&mut self, key: Key) -> Result<Option<Cell>> {
        if let Some(written) = self.writes.get(&key) {
            return Ok(written.clone());
        }
        if !self.seen.contains_key(&key) {
            let cached = self.cells.cached(key).filter(|_| self.may_use_cache);
            self.has_used_cache |= cached.is_some();
            let seen = match cached {
                Some(seen) => seen,
                None => Box::pin(self.cells.settled(key)).await?,
            };
            self.seen.insert(key, seen);
        }
        Ok(self.seen[&key].stored.now.clone())
    }

    pub async fn inode(&mut self, id: FileId) -> Result<Rc<Inode>> {
        self.read(Key::inode(id)).await?.ok_or(Error::Gone)?.into_inode()
    }

    /// A cell that has not been read must be absent.
    pub fn write(&mut self, key: Key, cell: Option<Cell>) {
        self.seen.entry(key).or_insert_with(|| Seen {
            stamp: None,
            stored: Stored::default(),
            since: now(),
        });
        self.writes.insert(key, cell);
    }

    pub fn put(&mut self, id: FileId, inode: Inode) -> Rc<Inode> {
        let inode = Rc::new(inode);
        self.write(Key::inode(id), Some(Cell::Inode(inode.clone())));
        inode
    }

    /// Changes another record of the file's shard. All such must be beside one file.
    pub fn also(&mut self, file: FileId, change: Change) {
        assert_eq!(*self.beside.get_or_insert(file), file);
        self.changes.push(change);
    }

    /// Fails with `lack` unless this record of the file's shard is there when the transaction commits.
    pub async fn require(&mut self, file: FileId, name: Name, lack: Error) -> Result<()> {
        assert_eq!(*self.beside.get_or_insert(file), file);
        if !self.may_use_cache && !self.cells.shelf_of(file).has(&name).await? {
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

    /// False after a conflict.
    async fn commit(mut self) -> Result<bool> {
        let (cells, mut shards) = (self.cells, BTreeMap::<_, Vec<_>>::new());
        if cells.snapshot.is_some() {
            return Err(Error::ReadOnly);
        }
        for (key, next) in std::mem::take(&mut self.writes) {
            let old = self.seen.remove(&key).expect("each write has one");
            shards.entry(cells.shard_of(key)).or_default().push(Write { key, old, next });
        }
        let fullest = shards.iter().max_by_key(|(_, writes)| writes.len()).map(|(shard, _)| *shard);
        let decider = self
            .beside
            .map(|file| cells.shard_of(Key::inode(file)))
            .or(fullest)
            .expect("it writes");
        let (own, generation) =
            (shards.remove(&decider).unwrap_or_default(), cells.generation.get());
        let mut rest = (std::mem::take(&mut self.conditions), std::mem::take(&mut self.changes));
        if !shards.is_empty() {
            return self.commit_across(decider, &own, shards, rest).await;
        }
        rest.0.push(Gate::is(&[generation]));
        let is_done = cells.apply(&self.shelf(decider), &own, generation, rest).await?;
        if !is_done {
            cells.follow_gate(decider).await?;
        }
        Ok(is_done)
    }

    fn shelf(&self, shard: u16) -> Shelf {
        let shelf = &self.cells.shards[usize::from(shard)];
        if self.makes_room { shelf.making_room() } else { shelf.clone() }
    }

    async fn commit_across(
        &self,
        decider: u16,
        own: &[Write],
        others: BTreeMap<u16, Vec<Write>>,
        (mut conditions, mut changes): (Vec<(Name, Expect)>, Vec<Change>),
    ) -> Result<bool> {
        let (cells, transaction) = (self.cells, random());
        let (generation, epoch) =
            (cells.generation.get(), cells.epochs.borrow().get(&decider).copied().unwrap_or(0));
        let keys = Vec::from_iter(others.values().flatten().map(|write| write.key));
        // What was cached must not be served once the outcome may exist.
        keys.iter().for_each(|key| cells.forget(*key));
        let prepare = async |(shard, writes): (&u16, &Vec<Write>)| {
            let (mut conditions, mut changes) = (vec![Gate::is(&[generation])], Vec::new());
            for Write { key, old, next } in writes {
                let intent =
                    Intent { transaction, shard: decider, epoch, generation, next: next.clone() };
                conditions.push(unchanged(key.name(), old.stamp));
                changes.push(Stored { intent: Some(intent), ..old.stored.clone() }.put(*key));
            }
            self.shelf(*shard).commit(conditions, changes).await
        };
        let stamps = join_all(others.iter().map(prepare)).await;
        keys.iter().for_each(|key| cells.forget(*key));
        let (mut prepared, mut failure, mut refusers) = (Vec::new(), Ok(()), Vec::new());
        for ((shard, mut writes), stamp) in others.into_iter().zip(stamps) {
            match stamp {
                Ok(Some(stamp)) => {
                    writes.iter_mut().for_each(|write| write.old.stamp = Some(stamp));
                    prepared.push((cells.shards[usize::from(shard)].making_room(), stamp, writes));
                }
                Ok(None) => refusers.push(shard),
                Err(error) => failure = Err(error),
            }
        }
        if failure.is_ok() && refusers.is_empty() {
            let (outcome, shelf) =
                (stored::name(kind::OUTCOME, &[transaction]), self.shelf(decider));
            conditions.push(Gate::is(&[generation, epoch]));
            changes.push(Change::Put(
                outcome.clone(),
                Record { value: stored::encode(&keys), ..Record::default() },
            ));
            match cells.apply(&shelf, own, generation, (conditions, changes)).await {
                Ok(true) => {
                    // It has committed, whatever comes of this.
                    if carry_out(cells, &prepared, generation).await.is_ok() {
                        spawn(async move {
                            _ = shelf.commit(Vec::new(), vec![Change::Delete(outcome)]).await
                        });
                    }
                    return Ok(true);
                }
                Ok(false) => refusers.push(decider),
                Err(full @ Error::Records(scree_records::Error::Full)) => failure = Err(full),
                // It may have committed, or yet do so.
                Err(error) => return Err(error),
            }
        }
        join_all(prepared.iter().map(take_back)).await;
        failure?;
        try_join_all(refusers.into_iter().map(|shard| cells.follow_gate(shard)))
            .await
            .map(|_| false)
    }
}

type Prepared = (Shelf, Stamp, Vec<Write>);

/// Returns once none of the intents is left.
async fn carry_out(cells: &Cells, prepared: &[Prepared], generation: u64) -> Result<()> {
    let one = async |(shelf, _, writes): &Prepared| {
        if !cells.apply(shelf, writes, generation, Default::default()).await? {
            try_join_all(writes.iter().map(|write| cells.settled(write.key))).await?;
        }
        Ok(())
    };
    try_join_all(prepared.iter().map(one)).await.map(drop)
}

/// What this leaves is taken back by the next writer, or by the keeper.
async fn take_back((shelf, stamp, writes): &Prepared) {
    let step =
        |Write { key, old, .. }: &Write| ((key.name(), Expect::At(*stamp)), old.stored.put(*key));
    let (conditions, changes) = writes.iter().map(step).unzip();
    _ = shelf.commit(conditions, changes).await;
}
