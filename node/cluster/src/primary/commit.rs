//! Applying a batch: check it, stamp it, and answer once every in-sync member has it on disk.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use futures_util::future::{join_all, join3};
use scree_io::{now, sleep, spawn};
use scree_protocol::{
    Attempt, Batch, Change, ChunkRun, DriveId, Fault, Namespace, PoolId, Receipt, Record,
    RequestId, Response, Stamp, key,
};
use scree_store::{Entry, Item, Label, Urgency};

use super::resolve::{Outcome, resolve};
use super::{Term, claims};
use crate::call::{Answer, Call, fit_a_message};
use crate::member::{Member, requests, tables, write_fault};
use crate::node::settings::Bug;

const OVERTAKEN_MAX: usize = 1 << 16;

impl Member {
    pub async fn commit(
        &self,
        pool: PoolId,
        id: RequestId,
        attempt: Attempt,
        batch: Batch,
        vouched: Option<Vec<ChunkRun>>,
        makes_room: bool,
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
        term.admit(id, attempt)?;
        let replica = self.replica_in(term.span.group, term.epoch)?;
        if let Some(receipt) = replica.requests.borrow().outcome(id, attempt)? {
            return Ok(Response::Committed(receipt));
        }
        let (outcome, count) = resolve(&self.store, tables::records(pool), &batch)?;
        if !outcome.is_empty() {
            if Namespace::of(&batch.locator).is_some() {
                let keys = outcome.keys().map(Vec::as_slice);
                let until =
                    self.leadership.pledges.bar(hash, keys, id).max(Some(term.unpledged_from));
                if let Some(left) = until.and_then(|it| it.checked_duration_since(now())) {
                    sleep(left).await;
                }
            }
            // A deletion may come with bare summaries, which keep its locator's books, or
            // begin with a new label. A native client's may add no key.
            let has_body = |record: &Record| !record.value.is_empty() || !record.chunks.is_empty();
            let is_new = |(key, _): (&Vec<u8>, _)| {
                self.store.get(tables::RECORDS, key).is_none_or(|slot| !slot.is_live())
            };
            let relabels = |change: &Change| matches!(change, Change::Relabel(..));
            let adds = outcome.values().all(Option::is_some) && !batch.changes.iter().all(relabels)
                || outcome.values().flatten().any(has_body)
                || vouched.is_some() && outcome.iter().any(is_new);
            let grows = |(key, record): (&Vec<u8>, &Option<Record>)| {
                let old = self.store.get(tables::RECORDS, key).filter(|slot| slot.is_live());
                record
                    .as_ref()
                    .is_some_and(|new| old.is_none_or(|old| new.body_len() > old.value_len()))
            };
            let urgency = match (adds, makes_room) {
                (true, false) => Urgency::NewData,
                (true, true) if vouched.is_some() && outcome.iter().any(grows) => Urgency::Tidying,
                _ => Urgency::Vital,
            };
            self.check_room(&term, urgency).await?;
        }
        term.check()?;
        let (mut items, dropped) = self.claims_for(&term, hash, &outcome, vouched)?;
        items.extend(outcome.into_iter().map(|(key, record)| Item {
            key: key.into(),
            value: record.as_ref().map(Record::encode_body),
            summary: record.map(|record| record.summary).unwrap_or_default(),
        }));
        if items.is_empty() {
            return Ok(Response::Committed(Receipt { stamp: term.next_stamp(), count }));
        }
        let replicated = term.replicate(self, hash, requests::to_note(id, count), items).await;
        self.leadership.watchers.wake(hash);
        match replicated {
            Ok(_) => dropped.into_iter().for_each(|run| self.condemn(hash, run, true, now())),
            Err(_) if dropped.is_empty() => {}
            Err(_) => self.router.board().ask_for_pass(false),
        }
        replicated.map(|stamp| Response::Committed(Receipt { stamp, count }))
    }

    /// The changes to claims that go with the changes to records, and the runs that lose one.
    fn claims_for(
        &self,
        term: &Term,
        owner: u64,
        outcome: &Outcome,
        vouched: Option<Vec<ChunkRun>>,
    ) -> Result<(Vec<Item>, Vec<ChunkRun>), Fault> {
        let (mut items, mut dropped) = (BTreeMap::new(), Vec::new());
        let vouched =
            vouched.map(|runs| BTreeMap::from_iter(runs.into_iter().map(|it| (it.id, it))));
        for (key, run) in claims::listed(&self.store, owner, outcome.keys().map(Vec::as_slice)) {
            let tombstone =
                |key: Bytes| (key.clone(), Item { key, summary: Bytes::new(), value: None });
            items.extend(claims::items(owner, &run, key).map(|item| tombstone(item.key)));
            dropped.push(run);
        }
        let mut kept = BTreeSet::new();
        for (key, record) in outcome {
            for run in record.iter().flat_map(|record| &record.chunks).filter(|run| run.len > 0) {
                let is_new = || {
                    let is_being_written =
                        self.leadership.leases.borrow().covers(owner, run.id, true);
                    vouched.as_ref().is_none_or(|runs| runs.get(&run.id) == Some(run))
                        && run.opened >= claims::fence(&self.store, term)
                        && (is_being_written || !claims::was_claimed(&self.store, owner, run.id))
                };
                let is_allowed = match claims::claimed(&self.store, owner, run.id) {
                    Some(claimed) => vouched.is_none() || claimed == *run,
                    None => is_new(),
                };
                if !is_allowed {
                    return Err(Fault::Expired);
                }
                items.extend(claims::items(owner, run, key).map(|item| (item.key.clone(), item)));
                kept.insert(run.id);
            }
        }
        dropped.retain(|run| !kept.contains(&run.id));
        Ok((items.into_values().collect(), dropped))
    }

    /// A batch cannot be taken back from the members that accept it, so it is refused before it
    /// is sent if any is short of room. Once sent, it may use their reserves.
    async fn check_room(&self, term: &Term, urgency: Urgency) -> Result<(), Fault> {
        for backup in &term.backups {
            if !self.leadership.roomy_peers.borrow().contains(backup) {
                Box::pin(self.router.call(*backup, Call::Room(urgency))).await.map_err(not_sent)?;
            }
        }
        self.store.wait_for_room(urgency).await.map_err(|error| not_sent(write_fault(error)))
    }
}

fn not_sent(fault: Fault) -> Fault {
    if fault == Fault::Interrupted { Fault::NotServing } else { fault }
}

impl Term {
    /// Refuses an attempt whose client has stopped waiting for it, and may have been told otherwise.
    fn admit(&self, id: RequestId, attempt: Attempt) -> Result<(), Fault> {
        let (mut overtaken, request) = (self.overtaken.borrow_mut(), (id.client, id.number));
        if attempt.epoch != self.epoch
            || overtaken.get(&request).is_some_and(|count| attempt.unsure < *count)
        {
            return Err(Fault::StaleEpoch);
        }
        overtaken.extend((attempt.unsure > 0).then_some((request, attempt.unsure)));
        if overtaken.len() > OVERTAKEN_MAX {
            self.end();
        }
        self.check()
    }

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
        if !entry.fits_any_drive() || !fit_a_message(entry.items.iter().map(|item| &item.key)) {
            return Err(Fault::TooLarge);
        }
        let replica = member.replica_in(group, self.epoch)?;
        self.unacknowledged.borrow_mut().insert(stamp.sequence);
        let _writing = replica.writing(self.epoch).await?;
        let awaited = if member.router.settings().has(Bug::EarlyAcknowledgement) {
            self.post(member, &entry)
        } else {
            &self.backups
        };
        let to_backups =
            awaited.iter().map(|backup| self.send(member, *backup, &entry, Urgency::Vital));
        let to_learner = async {
            if let Some(learner) = self.learner.get()
                && self.send(member, learner, &entry, Urgency::NewData).await.is_err()
            {
                self.learner.set(None);
            }
        };
        let own = member.stage(&replica, &entry, Urgency::Vital);
        let (sent, (), staged) = join3(join_all(to_backups), to_learner, own).await;
        let everywhere = staged.is_ok() && sent.iter().all(Result::is_ok);
        if !everywhere {
            // Before the batch shows in the index: only the next term can say whether it counts.
            self.end();
        }
        drop(staged);
        everywhere.then_some(()).ok_or(Fault::Interrupted)?;
        self.unacknowledged.borrow_mut().remove(&stamp.sequence);
        Ok(stamp)
    }

    /// The planted bug: it leaves no backup to wait for.
    fn post(&self, member: &Member, entry: &Entry) -> &[DriveId] {
        for &backup in &self.backups {
            let (router, call) = (member.router.clone(), self.apply(entry, Urgency::Vital));
            spawn(async move { drop(router.call(backup, call).await) });
        }
        &[]
    }

    fn apply(&self, entry: &Entry, urgency: Urgency) -> Call {
        let (group, epoch) = (self.span.group, self.epoch);
        // A merge has no batch in flight, and has yet to settle what earlier epochs have left.
        let first = self.unacknowledged.borrow().first().copied();
        let acknowledged_below =
            first.map(|sequence| Stamp { epoch, sequence }).unwrap_or_default();
        Call::Apply { group, epoch, entry: entry.clone(), urgency, acknowledged_below }
    }

    pub async fn send(
        &self,
        member: &Member,
        drive: DriveId,
        entry: &Entry,
        urgency: Urgency,
    ) -> Result<(), Fault> {
        let answer = member.router.call(drive, self.apply(entry, urgency)).await;
        self.has_stragglers.update(|any| any || matches!(answer, Err(Fault::Interrupted)));
        let answer = answer?;
        let mut roomy = member.leadership.roomy_peers.borrow_mut();
        if matches!(answer, Answer::Flag(true)) {
            roomy.insert(drive)
        } else {
            roomy.remove(&drive)
        };
        Ok(())
    }
}
