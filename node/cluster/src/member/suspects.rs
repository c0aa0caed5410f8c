//! Mending what a read has found damaged, without holding that read up.

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;

use bytes::Bytes;
use scree_io::now;
use scree_protocol::{ChunkId, Fault, FragmentId, MapView, PoolId};
use scree_store::{Entry, Label, Slot, Urgency};
use tokio::sync::Notify;

use super::{Member, tables, write_fault};
use crate::repair;

/// More than this are left to the next pass or scrub.
const QUEUED_MAX: usize = 1024;

#[derive(Clone, PartialEq)]
pub(crate) enum Suspect {
    Record(Bytes),
    Chunk(ChunkId),
}

#[derive(Default)]
pub(crate) struct Suspects {
    queue: RefCell<VecDeque<Suspect>>,
    added: Notify,
    /// They stay in the index until they are replaced: their other blocks may be needed.
    damaged: RefCell<BTreeSet<FragmentId>>,
}

impl Suspects {
    pub fn is_damaged(&self, id: FragmentId) -> bool {
        self.damaged.borrow().contains(&id)
    }

    /// Says whether that is news.
    pub fn note_damage(&self, id: FragmentId) -> bool {
        self.damaged.borrow_mut().insert(id)
    }

    pub fn clear_damage(&self, id: FragmentId) {
        self.damaged.borrow_mut().remove(&id);
    }
}

pub(crate) async fn mend_suspects(member: Rc<Member>) {
    loop {
        // It stays queued meanwhile, so that the repair's own reads do not queue it again.
        let (began, next) = (now(), member.suspects.queue.borrow().front().cloned());
        match next {
            None => {
                member.suspects.added.notified().await;
                continue;
            }
            // If that fails, the next read or scrub finds it again.
            Some(Suspect::Record(key)) => drop(member.mend_record(key).await),
            Some(Suspect::Chunk(chunk)) => {
                if let Some(provenance) = member.provenance(chunk)
                    && repair::chunk::mend_now(&member.router, chunk, provenance).await.is_err()
                {
                    member.router.board().ask_for_pass(true);
                }
            }
        }
        member.suspects.queue.borrow_mut().pop_front();
        // During a rebuild most reads find something missing, and every drive is told.
        member.router.rest(now() - began, member.router.board().bay_count()).await;
    }
}

impl Member {
    pub fn suspect(&self, suspect: Suspect) {
        let mut queue = self.suspects.queue.borrow_mut();
        if queue.len() == QUEUED_MAX {
            self.router.board().ask_for_pass(true);
        } else if !queue.contains(&suspect) {
            queue.push_back(suspect);
            self.suspects.added.notify_one();
        }
    }

    /// Replaces this drive's copy of a record with the same version from another member.
    pub(super) async fn mend_record(&self, key: Bytes) -> Result<(), Fault> {
        let MapView::Known(map) = self.router.map_view() else { return Err(Fault::NotServing) };
        let Some(slot) = self.store.get(tables::RECORDS, &key) else { return Ok(()) };
        let group = map.group_of(PoolId::DEFAULT, slot.hash).and_then(|id| map.group(id));
        let mut peers = group.ok_or(Fault::NotServing)?.in_sync.clone();
        peers.retain(|drive| map.drive(*drive).uuid != self.uuid);
        let fetched = self.fetch_from(&peers, PoolId::DEFAULT, &key, slot.stamp).await;
        // A merge may have put a stand-in there meanwhile, which must stay.
        let state = |slot: &Slot| (slot.stamp, slot.value_len());
        if self.store.get(tables::RECORDS, &key).is_none_or(|now| state(&now) != state(&slot)) {
            return Ok(());
        }
        let (item, note) = fetched?;
        let label = Label { table: tables::RECORDS, hash: slot.hash, stamp: slot.stamp };
        self.store
            .append(&Entry { label, note, items: vec![item] }, Urgency::Vital)
            .await
            .map(drop)
            .map_err(write_fault)
    }
}
