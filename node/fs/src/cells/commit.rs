//! Committing a transaction. One that writes within a shard is one batch. Any other first leaves an
//! intent in each cell of the other shards, and then commits with the batch that holds its outcome.

use std::collections::BTreeMap;
use std::rc::Rc;

use futures_util::future::{join_all, try_join_all};
use scree_io::{random, spawn};
use scree_records::Error::{Denied, Full, TooLarge};
use scree_records::{Change, Expect, Name, Record, Stamp};

use super::{Cell, Cells, Intent, Key, Seen, Stored, Transaction};
use crate::inode::Version;
use crate::page::Path;
use crate::session::Receipt;
use crate::stored::{self, Gate, Shelf, kind, unchanged};
use crate::{Error, Result};

struct Write {
    key: Key,
    old: Seen,
    next: Stored,
    /// What that says.
    cell: Option<Cell>,
}

impl Cells {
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
        (mut conditions, mut changes): (Vec<(Name, Expect)>, Vec<Change>),
    ) -> Result<bool> {
        let flights = Vec::from_iter(writes.iter().map(|write| self.cache.begin(write.key)));
        for Write { key, old, next, .. } in writes {
            conditions.push(unchanged(key.name(), old.stamp));
            changes.extend(old.stored.replace(*key, next));
        }
        let receipt = self.session.get().map(|session| session.receipt());
        changes.extend(receipt.iter().map(Receipt::put));
        let stamp = match (shelf.commit_insisting(conditions, changes).await, receipt) {
            ((Ok(Some(stamp)), _), _) => stamp,
            ((_, true), Some(receipt)) if receipt.is_in(shelf).await? => return Ok(true),
            ((refusal, _), _) => return Ok(refusal.map(|_| false)?),
        };
        for (flight, Write { next, cell, .. }) in flights.into_iter().zip(writes) {
            flight.land(next.now.as_ref().map(|_| stamp), next.clone(), cell.clone());
        }
        Ok(true)
    }
}

impl Transaction<'_> {
    /// What each cell is to become, signed and encrypted if it has to be. It also puts the old versions.
    async fn prepare(&mut self) -> Result<(u64, Vec<Write>)> {
        let (cells, mut deeds) = (self.cells, BTreeMap::new());
        if cells.trust.is_some() {
            for key in Vec::from_iter(self.writes.keys().copied()) {
                let deed = match &self.writes[&key] {
                    Some(Cell::Inode(inode)) => inode.deed,
                    _ if key.path != Path::ROOT => self.inode(key.id).await?.deed,
                    _ => None,
                };
                deeds.insert(key, deed);
            }
        }
        let generation = cells.generation.get();
        for (id, inode, has_clashed) in std::mem::take(&mut self.kept) {
            let (key, version) = (Key::inode(id), inode.version()?);
            let (seen, mut record) = (&self.seen[&key], version.to_record(has_clashed));
            if let Some(trust) = &cells.trust {
                record.value = match seen.inode().is_ok_and(|old| Rc::ptr_eq(&old, &inode)) {
                    true => seen.stored.to_record().value,
                    false => {
                        trust
                            .seal((key, None), generation, Cell::Inode(inode.clone()), inode.deed)?
                            .to_record()
                            .value
                    }
                };
            }
            self.changes.push(Change::Put(Version::name(id, version.id), record));
        }
        let write = |(key, cell): (&Key, &Option<Cell>)| {
            let (key, cell, old) = (*key, cell.clone(), self.seen[key].clone());
            let next = match cells.trust.as_ref().filter(|_| key != Key::MOVES) {
                Some(trust) => trust.seal(
                    (key, Some(&old.stored)),
                    generation,
                    cell.clone().unwrap_or(Cell::Void),
                    deeds[&key],
                )?,
                None => Stored { generation, now: cell.clone(), ..Stored::default() },
            };
            Ok(Write { key, old, next, cell })
        };
        Ok((generation, self.writes.iter().map(write).collect::<Result<_>>()?))
    }

    /// False after a conflict.
    pub(super) async fn commit(mut self) -> Result<bool> {
        let (cells, mut shards) = (self.cells, BTreeMap::<_, Vec<_>>::new());
        if cells.snapshot.is_some() {
            return Err(Error::ReadOnly);
        }
        let (generation, writes) = self.prepare().await?;
        let sealed = Vec::from_iter(
            writes.iter().filter(|it| it.next.seal.is_some()).map(|it| (it.key, it.next.clone())),
        );
        writes
            .into_iter()
            .for_each(|write| shards.entry(cells.shard_of(write.key)).or_default().push(write));
        let fullest = shards.iter().max_by_key(|(_, writes)| writes.len()).map(|(shard, _)| *shard);
        let decider = self.claimed.or(fullest).expect("it writes");
        let own = shards.remove(&decider).unwrap_or_default();
        let mut rest = (std::mem::take(&mut self.conditions), std::mem::take(&mut self.changes));
        let is_done = if shards.is_empty() {
            rest.0.push(Gate::is(&[generation]));
            let is_done = cells.apply(&self.shelf(decider), &own, rest).await?;
            if !is_done {
                cells.follow_gate(decider).await?;
            }
            is_done
        } else {
            self.commit_across((decider, generation), &own, shards, rest).await?
        };
        if is_done {
            sealed.iter().for_each(|(key, next)| cells.note_counter(*key, next));
            if cells.local.is_some() {
                Box::pin(cells.write_through(self.written(), &self.renamed)).await?;
            }
        }
        Ok(is_done)
    }

    fn shelf(&self, shard: u16) -> Shelf {
        let shelf = &self.cells.shards[usize::from(shard)];
        if self.makes_room { shelf.making_room() } else { shelf.clone() }
    }

    async fn commit_across(
        &self,
        (decider, generation): (u16, u64),
        own: &[Write],
        others: BTreeMap<u16, Vec<Write>>,
        (mut conditions, mut changes): (Vec<(Name, Expect)>, Vec<Change>),
    ) -> Result<bool> {
        let (cells, transaction) = (self.cells, random());
        let epoch = cells.epochs.borrow().get(&decider).copied().unwrap_or(0);
        let keys = Vec::from_iter(others.values().flatten().map(|write| write.key));
        // What was cached must not be served once the outcome may exist.
        keys.iter().for_each(|key| cells.forget(*key));
        let prepare = async |(shard, writes): (&u16, &Vec<Write>)| {
            let (mut conditions, mut changes) = (vec![Gate::is(&[generation])], Vec::new());
            for Write { key, old, next: Stored { now, seal, .. }, .. } in writes {
                let intent = Intent {
                    transaction,
                    shard: decider,
                    epoch,
                    generation,
                    next: now.clone(),
                    seal: seal.clone(),
                };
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
            match cells.apply(&shelf, own, (conditions, changes)).await {
                Ok(true) => {
                    // It has committed, whatever comes of this.
                    if carry_out(cells, &prepared).await.is_ok() {
                        spawn(async move {
                            _ = shelf.commit(Vec::new(), vec![Change::Delete(outcome)]).await
                        });
                    }
                    return Ok(true);
                }
                Ok(false) => refusers.push(decider),
                Err(refusal @ Error::Records(Full | TooLarge | Denied(_))) => {
                    failure = Err(refusal)
                }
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
async fn carry_out(cells: &Cells, prepared: &[Prepared]) -> Result<()> {
    let one = async |(shelf, _, writes): &Prepared| {
        if !cells.apply(shelf, writes, Default::default()).await? {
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
