//! One drive's copy of a group: what it does at its primary's request.

use std::cell::{Cell, RefCell};
use std::ops::{ControlFlow, Range};
use std::rc::Rc;
use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use scree_protocol::{DriveId, Epoch, Fault, GroupId, Map, PoolId, Stamp};
use scree_store::{Entry, Item, LOST_NOTE, Label, Slot, Staged, Urgency};

use tokio::sync::{RwLock, RwLockReadGuard};

use super::requests::Requests;
use super::suspects::Suspect;
use super::{Member, tables, write_fault};
use crate::call::{Answer, Joined, Memory, Span, Standing, Version};
use crate::node::settings::Bug;

/// A page of versions ends after this many keys of the group, or of the whole drive.
const PAGE_VERSIONS_MAX: usize = 1024;
const PAGE_STEPS_MAX: usize = 16_384;

pub(crate) struct Replica {
    pub(super) standing: RefCell<Standing>,
    /// Unset after the drive is opened, so that it takes no write before it has been compared.
    pub(super) joined: Cell<Option<Epoch>>,
    /// Held shared by each write, so that joining an epoch can wait for the earlier ones.
    pub(super) writes: RwLock<()>,
    pub requests: RefCell<Requests>,
    /// It has been given the group's requests since the drive was opened.
    pub(super) remembers: Cell<bool>,
    /// As its primary last said.
    pub(super) acknowledged_below: Cell<Stamp>,
    /// The drive has left the group, and has no live record of it.
    pub(super) emptied: Cell<bool>,
}

impl Replica {
    /// Leave to write in `epoch`. Keep it until what is written shows in the index.
    pub async fn writing(&self, epoch: Epoch) -> Result<RwLockReadGuard<'_, ()>, Fault> {
        let writing = self.writes.read().await;
        if self.joined.get() == Some(epoch) { Ok(writing) } else { Err(Fault::StaleEpoch) }
    }
}

/// The item under this key has the epoch in its stamp. Its summary is the drive's damage that has
/// been made good (8), the settled epochs (4 and 4), and the in-sync drives (4 each).
fn saved_key(span: Span) -> Bytes {
    Bytes::copy_from_slice(&span.hashes().start().to_be_bytes())
}

impl Member {
    /// The replica, if it is in this epoch.
    pub fn replica_in(&self, group: GroupId, epoch: Epoch) -> Result<Rc<Replica>, Fault> {
        let replica = self.replicas.borrow().get(&group).cloned();
        replica.filter(|replica| replica.joined.get() == Some(epoch)).ok_or(Fault::StaleEpoch)
    }

    pub(super) async fn replica(&self, span: Span) -> Result<Rc<Replica>, Fault> {
        let mut bits = self.bits.lock().await;
        if span.bits != *bits {
            // They fall only if a restored map lacks a split that this node alone had seen.
            if self.router.known_map()?.pools[0].group_bits != span.bits {
                return Err(Fault::StaleEpoch);
            }
            self.regroup(*bits, span.bits).await;
            *bits = span.bits;
        }
        Ok(self.load_replica(span))
    }

    /// Ends all replicas, since their indexes now mean other hashes.
    async fn regroup(&self, old_bits: u8, bits: u8) {
        let parents =
            Vec::from_iter(self.replicas.borrow().iter().map(|(id, it)| (*id, it.clone())));
        parents.iter().for_each(|(_, parent)| parent.joined.set(Some(Epoch(u32::MAX))));
        for (_, parent) in &parents {
            drop(parent.writes.write().await);
        }
        self.replicas.take();
        let Some(more) = bits.checked_sub(old_bits) else { return };
        for (id, parent) in parents {
            for index in id.index << more..(id.index + 1) << more {
                let child = self.load_replica(Span { group: GroupId { index, ..id }, bits });
                child.emptied.set(parent.emptied.get());
                let (mut child, parent) = (child.standing.borrow_mut(), parent.standing.borrow());
                (child.intact, child.settled) = (parent.intact, parent.settled.clone());
            }
        }
    }

    fn load_replica(&self, span: Span) -> Rc<Replica> {
        let load = || {
            let saved = self.store.get(tables::groups(span.group.pool), &saved_key(span));
            let epoch = saved.as_ref().map(|slot| slot.stamp.epoch).unwrap_or_default();
            let mut summary = saved.map(|slot| slot.summary).unwrap_or_default();
            let intact = summary.try_get_u64_le().unwrap_or(0) == self.store.damage();
            let [first, end] = [(); 2].map(|()| Epoch(summary.try_get_u32_le().unwrap_or(0)));
            let in_sync =
                std::iter::from_fn(|| summary.try_get_u32_le().ok().map(DriveId)).collect();
            Rc::new(Replica {
                standing: RefCell::new(Standing { epoch, settled: first..end, in_sync, intact }),
                joined: Cell::new(None),
                writes: RwLock::new(()),
                requests: RefCell::default(),
                remembers: Cell::new(false),
                acknowledged_below: Cell::default(),
                emptied: Cell::new(false),
            })
        };
        self.replicas.borrow_mut().entry(span.group).or_insert_with(load).clone()
    }

    pub fn has_given_up(&self, span: Span) -> bool {
        self.bits.try_lock().is_ok_and(|bits| *bits == span.bits)
            && self.replicas.borrow().get(&span.group).is_some_and(|replica| replica.emptied.get())
    }

    /// The last primary, and what is left of the lease that it had from this node.
    fn lease_of(&self, map: &Map, standing: &Standing) -> Option<(DriveId, Duration)> {
        let (primary, board) = (*standing.in_sync.first()?, self.router.board());
        let holder = map.node(map.drives.get(primary.0 as usize)?.node).uuid;
        // On this node, its term ended with the map that has this epoch.
        let is_here = !map.shared || holder == self.router.node.uuid();
        Some((primary, if is_here { Duration::ZERO } else { board.lease_left(holder) }))
    }

    pub(super) async fn join(
        &self,
        span: Span,
        epoch: Epoch,
        map_version: Stamp,
    ) -> Result<Joined, Fault> {
        self.router.map_from(map_version).await?;
        let (replica, map) = (self.replica(span).await?, self.router.known_map()?);
        let group =
            map.group(span.group).filter(|it| it.epoch == epoch).ok_or(Fault::StaleEpoch)?;
        if replica.joined.get() > Some(epoch) || replica.standing.borrow().epoch > epoch {
            return Err(Fault::StaleEpoch);
        }
        if replica.emptied.get() && self.store.is_erasing() {
            // Its old tombstones would outrank the records that it is about to be given.
            return Err(Fault::NotServing);
        }
        replica.joined.set(Some(epoch));
        replica.emptied.set(false);
        // Catching up may undo a batch that it remembers as applied.
        let is_in_sync = group.in_sync.iter().any(|drive| map.drive(*drive).uuid == self.uuid);
        replica.remembers.update(|remembers| remembers && is_in_sync);
        let _settled = replica.writes.write().await;
        let digest = self.store.digest(tables::records(span.group.pool), span.hashes());
        let lease =
            self.lease_of(&map, &replica.standing.borrow()).filter(|_| replica.remembers.get());
        Ok(Joined {
            digest,
            memory: lease
                .map(|lease| Memory { requests: replica.requests.borrow().clone(), lease }),
        })
    }

    pub(super) async fn activate(
        &self,
        span: Span,
        epoch: Epoch,
        in_sync: Vec<DriveId>,
        requests: Requests,
        settled: Option<Range<Epoch>>,
    ) -> Result<Answer, Fault> {
        let replica = self.replica_in(span.group, epoch)?;
        let _writing = replica.writing(epoch).await?;
        let intact = settled.is_some() || replica.standing.borrow().intact;
        let settled = settled.unwrap_or_else(|| replica.standing.borrow().settled.clone());
        let mut summary = Vec::new();
        summary.put_u64_le(if intact { self.store.damage() } else { 0 });
        summary.put_u32_le(settled.start.0);
        summary.put_u32_le(settled.end.0);
        in_sync.iter().take(58).for_each(|drive| summary.put_u32_le(drive.0));
        let (table, hash) = (tables::groups(span.group.pool), *span.hashes().start());
        let sequence =
            self.store.get(table, &saved_key(span)).map_or(0, |slot| slot.stamp.sequence + 1);
        let entry = Entry {
            label: Label { table, hash, stamp: Stamp { epoch, sequence } },
            note: Bytes::new(),
            items: vec![Item {
                key: saved_key(span),
                summary: summary.into(),
                value: Some(Bytes::new()),
            }],
        };
        self.store.append(&entry, Urgency::Vital).await.map_err(write_fault)?;
        replica.standing.replace(Standing { epoch, settled, in_sync, intact });
        replica.requests.replace(requests);
        replica.remembers.set(true);
        Ok(Answer::Done)
    }

    /// Makes an entry of records durable, but not yet visible. The caller has leave to write.
    pub async fn stage(
        &self,
        replica: &Replica,
        entry: &Entry,
        urgency: Urgency,
    ) -> Result<Staged, Fault> {
        let staged = self.store.append(entry, urgency).await.map_err(write_fault)?;
        replica.requests.borrow_mut().record_note(&entry.note, entry.label.stamp);
        Ok(staged)
    }

    pub(super) async fn apply(
        &self,
        group: GroupId,
        epoch: Epoch,
        entry: &Entry,
        urgency: Urgency,
        acknowledged_below: Stamp,
    ) -> Result<Answer, Fault> {
        let joined = || self.replicas.borrow().get(&group)?.joined.get();
        let epoch = if self.router.settings().has(Bug::NoEpochCheck) {
            joined().unwrap_or(epoch)
        } else {
            epoch
        };
        let replica = self.replica_in(group, epoch)?;
        let _writing = replica.writing(epoch).await?;
        replica.acknowledged_below.update(|known| known.max(acknowledged_below));
        drop(self.stage(&replica, entry, urgency).await?);
        Ok(Answer::Flag(self.store.has_room()))
    }

    pub(super) fn versions(&self, span: Span, from: &[u8]) -> Answer {
        let (table, mut versions, mut steps) = (tables::records(span.group.pool), Vec::new(), 0);
        let next = self.store.scan_hashes(table, from, &span.hashes(), |key, slot| {
            if versions.len() == PAGE_VERSIONS_MAX || steps == PAGE_STEPS_MAX {
                return ControlFlow::Break(Bytes::copy_from_slice(key));
            }
            steps += 1;
            versions.extend(slot.map(|slot| (Bytes::copy_from_slice(key), Version::from(&slot))));
            ControlFlow::Continue(())
        });
        Answer::Versions { versions, next }
    }

    pub(super) async fn fetch(
        &self,
        pool: PoolId,
        key: Bytes,
        stamp: Stamp,
    ) -> Result<Answer, Fault> {
        let slot = self.store.get(tables::records(pool), &key).filter(|slot| slot.stamp == stamp);
        let slot = slot.ok_or(Fault::Missing)?;
        let (value, note) = match self.read_body(&key, &slot).await? {
            Some((body, note)) => (Some(body), note),
            // The index has all of it but the note, which is worth a try.
            None => (
                slot.is_live().then(Bytes::new),
                self.store.read_whole(&slot).await.map_or(LOST_NOTE, |(_, note)| note),
            ),
        };
        Ok(Answer::Item(Item { key, summary: slot.summary, value }, note))
    }

    /// A record's body from this drive, and the note of its entry. `None` for a tombstone, and for
    /// the cluster's own records, which have no body.
    pub async fn read_body(
        &self,
        key: &[u8],
        slot: &Slot,
    ) -> Result<Option<(Bytes, Bytes)>, Fault> {
        if !slot.is_live() || key.first() == Some(&0) {
            return Ok(None);
        }
        let read = self.store.read_whole(slot).await.map_err(|error| self.read_fault(error));
        // A record that no drive could read is copied with an empty body.
        let read = read
            .and_then(|read| if read.0.is_empty() { Err(Fault::Corrupt) } else { Ok(Some(read)) });
        if read == Err(Fault::Corrupt) && slot.value_len() > 0 {
            self.suspect(Suspect::Record(Bytes::copy_from_slice(key)));
        }
        read
    }
}
