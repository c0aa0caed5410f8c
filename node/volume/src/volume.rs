//! One volume's records: changing its head, taking its hand, and telling whether its writer lives.

use bytes::Bytes;
use scree_io::{now, random, timeout};
use scree_records::{Change, Client, Expect, Name, Record, Stamp};

use crate::head::{Glance, Head, Snapshot};
use crate::journal::Journal;
use crate::stored::{self, FAMILY_LEAD, Shelf, decode, encode, kind};
use crate::view::View;
use crate::{Error, Result};

#[derive(Clone)]
pub(crate) struct Volume {
    pub family_id: u64,
    pub id: u64,
    pub family: Shelf,
}

/// A snapshot, whole.
#[derive(Clone)]
pub(crate) struct Frozen {
    pub name: Name,
    pub stamp: Stamp,
    pub snapshot: Snapshot,
    pub view: View,
}

impl Volume {
    pub fn new(client: &Client, family_id: u64, id: u64) -> Self {
        let family =
            Shelf { client: client.clone(), locator: stored::locator(FAMILY_LEAD, family_id) };
        Self { family_id, id, family }
    }

    pub fn client(&self) -> &Client {
        &self.family.client
    }

    pub fn journal(&self) -> Journal {
        Journal::of(self.client(), self.id)
    }

    /// What the suffixes of its records start with.
    pub fn lead(&self) -> Bytes {
        self.id.to_be_bytes().to_vec().into()
    }

    pub fn name(&self, kind: u8, rest: &[u8]) -> Name {
        Name::new(kind, [&self.lead()[..], rest].concat())
    }

    pub fn head_name(&self) -> Name {
        self.name(kind::HEAD, &[])
    }

    pub async fn head(&self) -> Result<(Stamp, Head)> {
        let (stamp, record) = self.family.get(&self.head_name()).await?.ok_or(Error::Absent)?;
        Ok((stamp, Head::from_record(&record)?))
    }

    /// It reads no drive.
    pub async fn glance(&self) -> Result<Option<Glance>> {
        let line = self.family.list(kind::HEAD, self.lead()).next().await?;
        line.map(|line| Glance::decode(line.summary)).transpose()
    }

    pub async fn confirm_hand(&self, hand: u64) -> Result<()> {
        self.glance().await?.filter(|it| it.hand == hand).map(drop).ok_or(Error::Displaced)
    }

    pub fn has_hand(&self, hand: u64) -> (Name, Expect) {
        (self.head_name(), Expect::Labelled(stored::label(&[hand])))
    }

    /// Edits the head, and again if another has changed it meanwhile. `edit` may add changes that
    /// go with it. A volume's snapshots change only so, and so do not while `edit` looks at them.
    pub async fn change(
        &self,
        mut edit: impl AsyncFnMut(&mut Head, &mut Vec<Change>) -> Result<()>,
    ) -> Result<(Stamp, Head)> {
        loop {
            let (stamp, old) = self.head().await?;
            let (mut head, mut changes) = (old.clone(), Vec::new());
            edit(&mut head, &mut changes).await?;
            if head == old && changes.is_empty() {
                return Ok((stamp, head));
            }
            let adds = changes
                .iter()
                .any(|it| matches!(it, Change::Put(name, _) if name.family == kind::SNAPSHOT));
            let shelf = if adds { self.family.clone() } else { self.family.making_room() };
            changes.push(Change::Put(self.head_name(), head.to_record()));
            if let Some(stamp) =
                shelf.commit(vec![(self.head_name(), Expect::At(stamp))], changes).await?
            {
                return Ok((stamp, head));
            }
        }
    }

    /// Takes the hand if `allow` agrees: in the family first, and then in the journal.
    pub async fn claim(
        &self,
        allow: impl Fn(&mut Head, &mut Vec<Change>) -> Result<()>,
    ) -> Result<(Stamp, Head)> {
        let take = async |head: &mut Head, changes: &mut Vec<Change>| {
            allow(head, changes)?;
            // What an unfinished engine knew of its pages is lost.
            head.untidy |= head.held;
            (head.hand, head.held, head.knock) = (head.hand + 1, true, 0);
            Ok(())
        };
        let (stamp, head) = self.change(take).await?;
        self.journal().raise(head.hand, head.generation()).await?;
        Ok((stamp, head))
    }

    /// Gives the head, and whether an engine is at work on the volume.
    pub async fn knock(&self, patience: std::time::Duration) -> Result<(Head, bool)> {
        let knock = async |head: &mut Head, _: &mut _| {
            head.knock = if head.held && head.knock == 0 { random() | 1 } else { head.knock };
            Ok(())
        };
        let (mut stamp, mut head) = self.change(knock).await?;
        let (knock, mut began) = (head.knock, now());
        while head.held && head.knock == knock {
            let Some(left) = patience.checked_sub(now() - began) else {
                return Ok((head, false));
            };
            timeout(left, self.head_changed(stamp)).await.unwrap_or(Ok(()))?;
            let asked = now();
            (stamp, head) = self.head().await?;
            // While the head was out of reach, the engine could not answer either.
            began = if now() - asked > patience / 4 { now() } else { began };
        }
        let is_held = head.held;
        Ok((head, is_held))
    }

    pub async fn head_changed(&self, seen: Stamp) -> Result<()> {
        Ok(self.client().changed(&self.family.locator, &self.head_name(), Some(seen)).await?)
    }

    pub async fn snapshot(&self, name: &str) -> Result<Option<Frozen>> {
        let name = self.name(kind::SNAPSHOT, name.as_bytes());
        let Some((stamp, record)) = self.family.get(&name).await? else { return Ok(None) };
        Ok(Some(Frozen {
            name,
            stamp,
            snapshot: decode(&record.summary)?,
            view: decode(&record.value)?,
        }))
    }

    /// The oldest first.
    pub async fn snapshots(&self) -> Result<Vec<(String, Snapshot)>> {
        let lines = self.family.list(kind::SNAPSHOT, self.lead()).all().await?;
        let read = |line: stored::Line| {
            Ok((String::from_utf8_lossy(&line.suffix[8..]).into(), decode(&line.summary)?))
        };
        let mut all = lines.into_iter().map(read).collect::<Result<Vec<(String, Snapshot)>>>()?;
        all.sort_by_key(|(_, snapshot)| snapshot.generation);
        Ok(all)
    }

    /// Ends the head's generation with a snapshot. The journal's has to be raised afterwards.
    pub fn add_snapshot(
        &self,
        head: &mut Head,
        name: &str,
        id: u128,
        created_ms: u64,
    ) -> [Change; 2] {
        let snapshot = Snapshot { id, size: head.size, created_ms, generation: head.generation() };
        head.snapshotted = snapshot.generation;
        let (summary, value) = (encode(&snapshot).into(), encode(&head.freeze()).into());
        let record = Record { summary, value, chunks: Vec::new() };
        [Change::Put(self.name(kind::SNAPSHOT, name.as_bytes()), record), stored::renew_roster()]
    }
}

/// Puts back what an unfinished import has changed.
pub(crate) fn undo_import(head: &mut Head, changes: &mut Vec<Change>) {
    if let Some((view, size)) = head.undo.take() {
        head.turn_to(&view, size);
        // No engine has the hand now, so a keeper need not knock before it drops the journal.
        (head.writer, head.held) = (None, false);
        changes.extend([stored::renew_roster(), stored::ask_for_sweep(None)]);
    }
}
