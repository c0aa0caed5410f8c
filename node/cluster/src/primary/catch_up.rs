//! Making a spare, or a member that was away, equal to the primary while the group serves.

use std::rc::Rc;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use scree_protocol::{DriveId, Fault};
use scree_store::{Entry, Item, Label, ReadError, Slot, Urgency};

use super::Term;
use super::compare::{COPIES_AT_ONCE, Comparison, Difference, unreadable};
use super::decide::{self, Remedy};
use crate::call::Version;
use crate::member::{Member, tables};
use crate::node::router::to_the_end;

pub(super) async fn run(member: Rc<Member>, term: Rc<Term>, learner: DriveId) -> Result<(), Fault> {
    let leadership = &member.leadership;
    let turns =
        if term.writable { &leadership.routine_catch_ups } else { &leadership.urgent_catch_ups };
    let _turn = turns.acquire().await;

    // From here on each batch goes to the learner; each earlier one is in the primary's index.
    let digest = term.join(&member, learner).await?.digest;
    term.learner.set(Some(learner));
    term.drain().await;
    if digest == member.store.digest(tables::records(term.span.group.pool), term.span.hashes()) {
        return Ok(());
    }
    let comparison = Comparison::new(&member, &term, vec![term.primary, learner]);
    let differences = stream::try_unfold(comparison, async |mut comparison| {
        Ok(comparison.next().await?.map(|difference| (difference, comparison)))
    });
    differences
        .try_for_each_concurrent(COPIES_AT_ONCE, |found| level(&member, &term, learner, found))
        .await
}

/// Call once the term has ended and drained. On success the learner may join the in-sync set.
pub(super) async fn finish(member: &Member, term: &Term, learner: DriveId) -> Result<(), Fault> {
    if term.learner.get() != Some(learner) || term.has_stragglers.get() {
        return Err(Fault::Interrupted);
    }
    // Replaces its own set, which may have requests that the group never applied.
    let requests = member.replica_in(term.span.group, term.epoch)?.requests.borrow().clone();
    term.activate(member, learner, requests).await
}

async fn level(
    member: &Rc<Member>,
    term: &Rc<Term>,
    learner: DriveId,
    found: Difference,
) -> Result<(), Fault> {
    let table = tables::records(term.span.group.pool);
    let Some(hash) = found.newest_below(None).map(|version| version.hash) else { return Ok(()) };
    let (member, term) = (member.clone(), term.clone());
    // A restamp is a batch like any other, and must not be dropped half-way.
    to_the_end(async move {
        let _lock = member.leadership.lock(hash).await;
        term.check()?;
        let slot = member.store.get(table, &found.key);
        let ours = slot.as_ref().map(Version::from);
        match (decide::remedy(ours.as_ref(), found.versions[1].1.as_ref()), &slot) {
            (Remedy::Copy, Some(slot)) => {
                let items = vec![current_item(&member, &term, found.key, Some(slot)).await?];
                let entry = Entry {
                    label: Label { table, hash, stamp: slot.stamp },
                    note: Bytes::new(),
                    items,
                };
                term.send(&member, learner, &entry, Urgency::NewData).await
            }
            (Remedy::Restamp, _) => {
                let item = current_item(&member, &term, found.key, slot.as_ref()).await?;
                term.replicate(&member, hash, Bytes::new(), vec![item]).await.map(drop)
            }
            _ => Ok(()),
        }
    })
    .await
}

async fn current_item(
    member: &Member,
    term: &Term,
    key: Bytes,
    slot: Option<&Slot>,
) -> Result<Item, Fault> {
    let Some(slot) = slot else { return Ok(Item { key, summary: Bytes::new(), value: None }) };
    let summary = slot.summary.clone();
    match member.read_anywhere(term, &key, slot).await {
        Ok(value) => Ok(Item { key, summary, value }),
        // The only copy is about to be given up, and the drive's error may pass.
        Err(Fault::Corrupt)
            if term.writable
                && term.backups.is_empty()
                && member.store.read_whole(slot).await != Err(ReadError::Corrupt)
                && slot.value_len() > 0 =>
        {
            Err(Fault::Interrupted)
        }
        Err(Fault::Corrupt) => Ok(unreadable(&key, &summary)),
        Err(fault) => Err(fault),
    }
}
