//! The requests a group has applied, so that a retry is applied once.
//!
//! Each request says which of its client's earlier ones are done with, so a group remembers
//! little more than what is in flight.

use std::collections::BTreeMap;

use bytes::{Buf, BufMut, Bytes};
use scree_protocol::{Attempt, Epoch, Fault, Receipt, RequestId, Stamp};
use scree_store::LOST_NOTE;
use serde::{Deserialize, Serialize};

const CLIENTS_MAX: usize = 1024;

/// A client that has written nothing for this many epochs is taken to be gone.
const EPOCHS_MAX: u32 = 16;

/// For one client, whatever it says that it waits for.
const APPLIED_MAX: usize = 4096;
/// For all together: a new term must fit them in one message.
const ALL_APPLIED_MAX: usize = 64 * CLIENTS_MAX;

pub(crate) fn to_note(id: RequestId, count: u64) -> Bytes {
    let mut note = Vec::with_capacity(32);
    let fields = [id.client, id.number, id.done_below].into_iter();
    fields.chain((count > 0).then_some(count)).for_each(|field| note.put_u64_le(field));
    note.into()
}

fn from_note(mut note: &[u8]) -> Option<(RequestId, u64)> {
    let mut field = || note.try_get_u64_le().ok();
    let id = RequestId { client: field()?, number: field()?, done_below: field()? };
    Some((id, field().unwrap_or(0)))
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Requests {
    clients: BTreeMap<u64, Client>,
    /// Requests applied in this epoch or before may have been dropped.
    forgotten: Option<Epoch>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
struct Client {
    done_below: u64,
    latest: Stamp,
    applied: Vec<(u64, Receipt)>,
}

impl Client {
    fn prune(&mut self, done_below: u64, latest: Stamp) {
        let oldest = self.applied.iter().map(|(number, _)| *number);
        let surplus = (self.applied.len() > APPLIED_MAX).then(|| oldest.min()).flatten();
        self.done_below =
            self.done_below.max(done_below).max(surplus.map_or(0, |it| it.saturating_add(1)));
        self.latest = self.latest.max(latest);
        self.applied.retain(|(number, _)| *number >= self.done_below);
    }
}

impl Requests {
    pub fn lost_until(epoch: Epoch) -> Self {
        Self { clients: BTreeMap::new(), forgotten: Some(epoch) }
    }

    /// The request's receipt if it has been applied, and `None` if it certainly has not.
    pub fn outcome(&self, id: RequestId, attempt: Attempt) -> Result<Option<Receipt>, Fault> {
        if let Some(client) = self.clients.get(&id.client) {
            if id.number < client.done_below {
                return Err(Fault::Forgotten);
            }
            if let Some((_, receipt)) =
                client.applied.iter().find(|(number, _)| *number == id.number)
            {
                return Ok(Some(*receipt));
            }
        }
        let may_be_dropped = attempt.unsure > 0 && self.forgotten >= Some(attempt.since);
        if may_be_dropped { Err(Fault::Forgotten) } else { Ok(None) }
    }

    /// For the batch with this note and stamp.
    pub fn record_note(&mut self, note: &[u8], stamp: Stamp) {
        if note == LOST_NOTE {
            self.forgotten = self.forgotten.max(Some(stamp.epoch));
        }
        from_note(note)
            .into_iter()
            .for_each(|(id, count)| self.record(id, Receipt { stamp, count }));
    }

    fn record(&mut self, id: RequestId, receipt: Receipt) {
        let client = self.clients.entry(id.client).or_default();
        if !client.applied.contains(&(id.number, receipt)) {
            client.applied.push((id.number, receipt));
        }
        client.prune(id.done_below, receipt.stamp);
        if client.applied.len() > ALL_APPLIED_MAX / CLIENTS_MAX || self.clients.len() > CLIENTS_MAX
        {
            self.forget_while(|_| false);
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.forgotten = self.forgotten.max(other.forgotten);
        for (id, theirs) in other.clients {
            let client = self.clients.entry(id).or_default();
            client.applied.extend(theirs.applied);
            client.applied.sort_unstable();
            client.applied.dedup();
            client.prune(theirs.done_below, theirs.latest);
        }
    }

    /// The batch with this stamp has been undone.
    pub fn withdraw(&mut self, stamp: Stamp) {
        self.clients
            .values_mut()
            .for_each(|client| client.applied.retain(|(_, it)| it.stamp != stamp));
    }

    pub fn forget_idle(&mut self, now: Epoch) {
        self.forget_while(|idlest| idlest.0 + EPOCHS_MAX < now.0);
    }

    fn is_crowded(&self) -> bool {
        self.clients.len() > CLIENTS_MAX
            || self.clients.values().map(|client| client.applied.len()).sum::<usize>()
                > ALL_APPLIED_MAX
    }

    /// And while there are too many.
    fn forget_while(&mut self, is_too_old: impl Fn(Epoch) -> bool) {
        while let Some((&id, idlest)) = self.clients.iter().min_by_key(|(_, client)| client.latest)
            && (self.is_crowded() || is_too_old(idlest.latest.epoch))
        {
            self.forgotten = self.forgotten.max(Some(idlest.latest.epoch));
            self.clients.remove(&id);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn id(client: u64, number: u64, done_below: u64) -> RequestId {
        RequestId { client, number, done_below }
    }

    fn attempt(unsure: u32, since: u32) -> Attempt {
        Attempt { epoch: Epoch(9), unsure, since: Epoch(since) }
    }

    fn receipt(epoch: u32, sequence: u64) -> Receipt {
        Receipt { stamp: Stamp { epoch: Epoch(epoch), sequence }, count: sequence }
    }

    #[test]
    fn a_client_that_is_never_done_is_remembered_only_so_far() {
        let mut requests = Requests::default();
        for number in 0..=APPLIED_MAX as u64 {
            requests.record_note(&to_note(id(1, number, 0), number), receipt(1, number).stamp);
        }
        assert_eq!(requests.outcome(id(1, 0, 0), attempt(1, 1)), Err(Fault::Forgotten));
        assert_eq!(requests.outcome(id(1, 1, 0), attempt(1, 1)), Ok(Some(receipt(1, 1))));
        for (client, number) in (2..1000).flat_map(|client| (0..70).map(move |it| (client, it))) {
            requests.record(id(client, number, 0), receipt(2, client));
        }
        assert!(requests.clients.len() <= ALL_APPLIED_MAX / 70 + 1);
        assert_eq!(requests.outcome(id(1, 1, 0), attempt(1, 1)), Err(Fault::Forgotten));
    }

    #[test]
    fn a_retry_finds_its_receipt_and_a_late_duplicate_is_refused() {
        let (mut requests, retry) = (Requests::default(), attempt(1, 1));
        requests.record(id(1, 5, 5), receipt(1, 9));
        assert_eq!(requests.outcome(id(1, 5, 5), retry), Ok(Some(receipt(1, 9))));
        assert_eq!(requests.outcome(id(1, 6, 5), retry), Ok(None));
        requests.record(id(1, 6, 6), receipt(1, 10));
        assert_eq!(requests.outcome(id(1, 5, 5), retry), Err(Fault::Forgotten));
    }

    #[test]
    fn what_was_dropped_for_room_is_never_taken_for_unapplied() {
        let mut requests = Requests::default();
        for client in 0..=CLIENTS_MAX as u64 {
            requests.record(id(client, 0, 0), receipt(3, client));
        }
        assert_eq!(requests.clients.len(), CLIENTS_MAX);
        let outcome = |attempt| requests.outcome(id(0, 0, 0), attempt);
        assert_eq!(outcome(attempt(1, 3)), Err(Fault::Forgotten));
        assert_eq!(outcome(attempt(1, 4)), Ok(None));
        assert_eq!(outcome(attempt(0, 3)), Ok(None));
    }
}
