//! One drive's copy of a group: what it does at its primary's request.

use std::cell::{Cell, RefCell};
use std::ops::ControlFlow;
use std::rc::Rc;

use bytes::Bytes;
use scree_protocol::{DriveId, Epoch, Fault, GroupId, PoolId, Record, Stamp};
use scree_store::{Entry, Item, Label, Slot, Staged, Urgency};
use serde::{Deserialize, Serialize};
use tokio::sync::RwLock;

use super::requests::{self, Requests};
use super::{Member, tables, write_fault};
use crate::call::{Answer, Span, Standing, Version};

/// A page of versions ends after this many keys of the group, or of the whole drive.
const PAGE_VERSIONS_MAX: usize = 1024;
const PAGE_STEPS_MAX: usize = 16_384;

pub(crate) struct Replica {
    standing: Cell<Standing>,
    /// Unset after the drive is opened, so that it takes no write before it has been compared.
    joined: Cell<Option<Epoch>>,
    /// Held shared by each write, so that joining an epoch can wait for the earlier ones.
    writes: RwLock<()>,
    pub requests: RefCell<Requests>,
}

/// Written each time the drive is made equal to the group's other members.
#[derive(Serialize, Deserialize)]
struct Saved {
    in_sync: Vec<DriveId>,
    /// The drive's damage that has been made good.
    damage: u64,
    requests: Requests,
}

fn saved_key(span: &Span) -> Bytes {
    Bytes::copy_from_slice(&span.hashes.start().to_be_bytes())
}

impl Member {
    /// The replica, if it is in this epoch.
    pub fn replica_in(&self, group: GroupId, epoch: Epoch) -> Result<Rc<Replica>, Fault> {
        let replica = self.replicas.borrow().get(&group).cloned();
        replica.filter(|replica| replica.joined.get() == Some(epoch)).ok_or(Fault::StaleEpoch)
    }

    async fn load_replica(&self, span: &Span) -> Rc<Replica> {
        if let Some(replica) = self.replicas.borrow().get(&span.group) {
            return replica.clone();
        }
        let (mut epoch, mut damage, mut requests) = (Epoch(0), 0, Requests::default());
        if let Some(slot) = self.store.get(tables::groups(span.group.pool), &saved_key(span)) {
            epoch = slot.stamp.epoch;
            let bytes = self.store.read_whole(&slot).await.ok();
            (damage, requests) = match bytes.and_then(|bytes| postcard::from_bytes(&bytes).ok()) {
                Some(Saved { damage, requests, .. }) => (damage, requests),
                None => (0, Requests::lost_until(epoch)),
            };
        }
        // Batches of earlier epochs are in the saved set, unless the group has discarded them.
        requests.merge(self.replayed.of(span.group.pool, &span.hashes, epoch));
        let replica = Replica {
            standing: Cell::new(Standing {
                epoch,
                intact: [0, damage].contains(&self.store.damage()),
            }),
            joined: Cell::new(None),
            writes: RwLock::new(()),
            requests: RefCell::new(requests),
        };
        self.replicas.borrow_mut().entry(span.group).or_insert(Rc::new(replica)).clone()
    }

    pub(super) async fn inspect(&self, span: &Span) -> Answer {
        Answer::Standing(self.load_replica(span).await.standing.get())
    }

    pub(super) async fn join(&self, span: &Span, epoch: Epoch) -> Result<Answer, Fault> {
        let replica = self.load_replica(span).await;
        if replica.joined.get() > Some(epoch) || replica.standing.get().epoch > epoch {
            return Err(Fault::StaleEpoch);
        }
        replica.joined.set(Some(epoch));
        let _settled = replica.writes.write().await;
        let digest = self.store.digest(tables::records(span.group.pool), span.hashes.clone());
        Ok(Answer::Joined { digest, requests: replica.requests.borrow().clone() })
    }

    pub(super) async fn activate(
        &self,
        span: &Span,
        epoch: Epoch,
        in_sync: Vec<DriveId>,
        requests: Requests,
        equal: bool,
    ) -> Result<Answer, Fault> {
        let replica = self.replica_in(span.group, epoch)?;
        let _writing = replica.writes.read().await;
        self.replica_in(span.group, epoch)?;
        let intact = equal || replica.standing.get().intact;
        let saved =
            Saved { in_sync, damage: if intact { self.store.damage() } else { 0 }, requests };
        let value = postcard::to_stdvec(&saved).expect("plain data serialises").into();
        let (table, hash) = (tables::groups(span.group.pool), *span.hashes.start());
        let entry = Entry {
            label: Label { table, hash, stamp: Stamp { epoch, sequence: 0 } },
            note: Bytes::new(),
            items: vec![Item { key: saved_key(span), summary: Bytes::new(), value: Some(value) }],
        };
        self.store.append(&entry, Urgency::Vital).await.map_err(write_fault)?;
        replica.standing.set(Standing { epoch, intact });
        replica.requests.replace(saved.requests);
        Ok(Answer::Done)
    }

    /// Makes an entry of records durable, but not yet visible.
    pub async fn stage(
        &self,
        group: GroupId,
        epoch: Epoch,
        entry: &Entry,
        urgency: Urgency,
    ) -> Result<Staged, Fault> {
        let replica = self.replica_in(group, epoch)?;
        let _writing = replica.writes.read().await;
        if replica.joined.get() != Some(epoch) {
            return Err(Fault::StaleEpoch);
        }
        let staged = self.store.append(entry, urgency).await.map_err(write_fault)?;
        if let Some(id) = requests::from_note(&entry.note) {
            replica.requests.borrow_mut().record(id, entry.label.stamp);
        }
        Ok(staged)
    }

    pub(super) async fn apply(
        &self,
        group: GroupId,
        epoch: Epoch,
        entry: &Entry,
        urgency: Urgency,
    ) -> Result<Answer, Fault> {
        drop(self.stage(group, epoch, entry, urgency).await?);
        Ok(Answer::Room(self.room()))
    }

    pub fn room(&self) -> Urgency {
        let mut urgencies = [Urgency::NewData, Urgency::Deletion].into_iter();
        urgencies.find(|urgency| self.store.has_room(*urgency)).unwrap_or(Urgency::Vital)
    }

    pub(super) fn versions(&self, span: &Span, from: &[u8]) -> Answer {
        let (table, mut versions, mut steps) = (tables::records(span.group.pool), Vec::new(), 0);
        let next = self.store.scan_with_tombstones(table, from, |key, slot| {
            if versions.len() == PAGE_VERSIONS_MAX || steps == PAGE_STEPS_MAX {
                return ControlFlow::Break(Bytes::copy_from_slice(key));
            }
            steps += 1;
            if span.hashes.contains(&slot.hash) {
                versions.push((Bytes::copy_from_slice(key), Version::from(slot)));
            }
            ControlFlow::Continue(())
        });
        Answer::Versions { versions, next }
    }

    pub(super) async fn fetch(
        &self,
        pool: PoolId,
        key: Bytes,
        stamp: Stamp,
    ) -> Result<Item, Fault> {
        let slot = self.store.get(tables::records(pool), &key).filter(|slot| slot.stamp == stamp);
        let slot = slot.ok_or(Fault::Missing)?;
        Ok(Item { value: self.read_body(&slot).await?, key, summary: slot.summary })
    }

    /// A record's body from this drive; `None` for a tombstone.
    pub async fn read_body(&self, slot: &Slot) -> Result<Option<Bytes>, Fault> {
        if !slot.is_live() {
            return Ok(None);
        }
        let body = self.store.read_whole(slot).await.map_err(|error| self.read_fault(error))?;
        // A record that no drive could read is copied with an empty body, which does not decode.
        Record::decode(Bytes::new(), body.clone()).ok_or(Fault::Corrupt)?;
        Ok(Some(body))
    }
}
