//! Applying a batch: check it, stamp it, and answer once every in-sync member has it on disk.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use futures_util::future::{join_all, join3};
use scree_protocol::{
    Attempt, Batch, Change, DriveId, Expect, Fault, PoolId, RequestId, Response, Stamp, key,
};
use scree_store::{Entry, Item, Label, Slot, Table, Urgency};

use super::Term;
use crate::call::{Answer, Call};
use crate::member::{Member, requests, tables};

/// Bounds the keys of one entry, once prefixes are expanded, so that it fits a segment.
const KEY_BYTES_MAX: usize = 1 << 20;

impl Member {
    pub async fn commit(
        &self,
        pool: PoolId,
        id: RequestId,
        attempt: Attempt,
        batch: Batch,
    ) -> Result<Response, Fault> {
        if !batch.is_within_limits() {
            return Err(Fault::TooLarge);
        }
        let hash = key::hash(&batch.locator);
        let _lock = self.leadership.lock(hash).await;
        let term = self.term_for(pool, hash)?;
        if !term.writable {
            return Err(Fault::NotServing);
        }
        let replica = self.replica_in(term.span.group, term.epoch)?;
        if let Some(stamp) = replica.requests.borrow().outcome(id, attempt)? {
            return Ok(Response::Committed(stamp));
        }
        let items = self.resolve(tables::records(pool), batch)?;
        if items.is_empty() {
            return Ok(Response::Committed(term.next_stamp()));
        }
        let only_deletes = items.iter().all(|item| item.value.is_none());
        self.check_room(&term, if only_deletes { Urgency::Deletion } else { Urgency::NewData })
            .await?;
        term.replicate(self, hash, requests::to_note(id), items).await.map(Response::Committed)
    }

    /// Checks the conditions, and turns the changes into items.
    fn resolve(&self, table: Table, batch: Batch) -> Result<Vec<Item>, Fault> {
        let live = |key: &[u8]| self.store.get(table, key).filter(Slot::is_live);
        for (name, expect) in &batch.conditions {
            match (expect, live(&key::encode(&batch.locator, name))) {
                (Expect::Absent, None) | (Expect::Present, Some(_)) => {}
                (Expect::At(stamp), Some(slot)) if slot.stamp == *stamp => {}
                _ => return Err(Fault::Conflict),
            }
        }
        let mut outcome = BTreeMap::new();
        for change in batch.changes {
            match change {
                Change::Put(name, record) => {
                    drop(outcome.insert(key::encode(&batch.locator, &name), Some(record)))
                }
                Change::Delete(name) => {
                    drop(outcome.insert(key::encode(&batch.locator, &name), None))
                }
                Change::DeletePrefix(name) => {
                    let prefix = key::encode(&batch.locator, &name);
                    outcome.retain(|key, _| !key.starts_with(&prefix));
                    self.store.scan(table, &prefix, |key, _| {
                        if !key.starts_with(&prefix) {
                            return ControlFlow::Break(());
                        }
                        outcome.insert(key.to_vec(), None);
                        ControlFlow::Continue(())
                    });
                }
            }
        }
        outcome.retain(|key, record| record.is_some() || live(key).is_some());
        // An entry stores only what a key does not share with the one before it.
        let shared = key::prefix(0, &batch.locator).len();
        let weight = |(key, record): (&Vec<u8>, &Option<scree_protocol::Record>)| {
            key.len() - shared + 9 + record.as_ref().map_or(0, |record| record.summary.len())
        };
        if outcome.iter().map(weight).sum::<usize>() > KEY_BYTES_MAX {
            return Err(Fault::TooLarge);
        }
        let item = |(key, record): (Vec<u8>, Option<scree_protocol::Record>)| Item {
            key: key.into(),
            value: record.as_ref().map(|record| record.encode_body()),
            summary: record.map(|record| record.summary).unwrap_or_default(),
        };
        Ok(outcome.into_iter().map(item).collect())
    }

    /// A batch cannot be taken back from the members that accept it, so it is refused before it
    /// is sent if any is short of room. Once sent, it may use their reserves.
    async fn check_room(&self, term: &Term, urgency: Urgency) -> Result<(), Fault> {
        let room = &self.leadership.peer_room;
        for &backup in &term.backups {
            if room.borrow().get(&backup).is_none_or(|least| *least > urgency) {
                let Ok(Answer::Room(least)) = self.router.call(backup, Call::Room).await else {
                    return Err(Fault::NotServing);
                };
                room.borrow_mut().insert(backup, least);
                if least > urgency {
                    return Err(Fault::Full);
                }
            }
        }
        if self.room() > urgency { Err(Fault::Full) } else { Ok(()) }
    }
}

impl Term {
    /// The caller holds the locator's lock, and polls this to its end.
    pub async fn replicate(
        &self,
        member: &Member,
        hash: u64,
        note: Bytes,
        items: Vec<Item>,
    ) -> Result<Stamp, Fault> {
        let _in_flight = self.batches.read().await;
        self.check()?;
        let (group, stamp) = (self.span.group, self.next_stamp());
        let entry =
            Entry { label: Label { table: tables::records(group.pool), hash, stamp }, note, items };
        let to_backups =
            self.backups.iter().map(|backup| self.send(member, *backup, &entry, Urgency::Vital));
        let to_learner = async {
            if let Some(learner) = self.learner.get()
                && self.send(member, learner, &entry, Urgency::NewData).await.is_err()
            {
                self.learner.set(None);
            }
        };
        let own = member.stage(group, self.epoch, &entry, Urgency::Vital);
        let (sent, (), staged) = join3(join_all(to_backups), to_learner, own).await;
        let everywhere = staged.is_ok() && sent.iter().all(Result::is_ok);
        if !everywhere {
            // Before the batch shows in the index: only the next term can say whether it counts.
            self.end();
        }
        drop(staged);
        if everywhere { Ok(stamp) } else { Err(Fault::Interrupted) }
    }

    pub async fn send(
        &self,
        member: &Member,
        drive: DriveId,
        entry: &Entry,
        urgency: Urgency,
    ) -> Result<(), Fault> {
        let call = Call::Apply {
            group: self.span.group,
            epoch: self.epoch,
            entry: entry.clone(),
            urgency,
        };
        if let Answer::Room(least) = member.router.call(drive, call).await? {
            member.leadership.peer_room.borrow_mut().insert(drive, least);
        }
        Ok(())
    }
}
