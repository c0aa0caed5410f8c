//! What a user can ask of a mount that has a cache.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::refresh::Round;
use super::{Note, Roamer};
use crate::{Error, FileId, Kind, Mount, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Online,
    /// The cluster is out of reach.
    Offline,
    /// Its user has taken it offline.
    Held,
    Sending,
    /// The cluster is there, and does not take its changes.
    Refused,
}

/// What the changes that wait do to one file. Paths start at the root, without a slash.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pending {
    pub file: FileId,
    pub kind: Kind,
    pub path: Bytes,
    pub is_new: bool,
    pub is_written: bool,
    pub is_deleted: bool,
    pub former_path: Option<Bytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub state: State,
    /// Why its changes are refused, or else why its pins are not up to date.
    pub trouble: Option<String>,
    pub pins: Vec<Bytes>,
    pub changes: u64,
    pub pending: Vec<Pending>,
    pub notes: Vec<Note>,
    pub cache_bytes: u64,
    pub cache_bytes_max: u64,
}

impl Roamer {
    fn state(&self) -> State {
        match self.refusal.get() {
            _ if !self.local.is_offline.get() => State::Online,
            _ if self.local.is_held() => State::Held,
            _ if !self.is_reachable.get() => State::Offline,
            Some(_) => State::Refused,
            None => State::Sending,
        }
    }

    fn pending(&self) -> Result<Vec<Pending>> {
        let mut all = BTreeMap::new();
        for ticket in self.local.tickets(usize::MAX) {
            for step in self.local.change(ticket)?.steps {
                let it = all.entry(step.id).or_insert_with(|| Pending {
                    file: step.id,
                    kind: step.after.kind(),
                    path: self.local.path(step.id),
                    is_new: step.before.is_none(),
                    is_written: false,
                    is_deleted: false,
                    former_path: None,
                });
                (it.is_written, it.is_deleted) =
                    (it.is_written || step.is_written, step.after.links == 0);
                if let (Some(from), Some(_), None, false) =
                    (step.from, step.to, &it.former_path, it.is_new)
                {
                    let directory = self.local.path(from.parent);
                    let slash = if directory.is_empty() { "" } else { "/" };
                    it.former_path =
                        Some([&directory[..], slash.as_bytes(), &from.name].concat().into());
                }
            }
        }
        let mut all = Vec::from_iter(all.into_values());
        all.sort_by(|a, b| a.path.cmp(&b.path));
        Ok(all)
    }
}

impl Mount {
    fn roamer(&self) -> Result<&Roamer> {
        let roamer = self.roamer.as_ref().map(|(roamer, _)| &**roamer);
        roamer.ok_or(Error::Invalid("this mount has no cache on its disk: a snapshot's never has"))
    }

    /// Without the lists, which take time.
    pub fn state(&self) -> (State, u64) {
        self.roamer().map_or((State::Online, 0), |it| (it.state(), it.local.waiting()))
    }

    pub fn status(&self) -> Result<Status> {
        let (it, (state, changes)) = (self.roamer()?, self.state());
        let trouble = if state == State::Refused { it.refusal.get() } else { it.failure.get() };
        Ok(Status {
            state,
            trouble: trouble.map(|error| error.to_string()),
            pins: it.local.pins().into_iter().map(|id| it.local.path(id)).collect(),
            changes,
            pending: it.pending()?,
            notes: it.local.notes()?,
            cache_bytes: it.local.bytes(),
            cache_bytes_max: it.local.bytes_max,
        })
    }

    pub fn cached_bytes(&self) -> u64 {
        self.roamer().map_or(0, |it| it.local.bytes())
    }

    pub async fn clear_notes(&self) -> Result<()> {
        let local = &self.roamer()?.local;
        local.clear_notes()?;
        local.flush().await
    }

    /// Returns once all of it is on this machine's disk. If it fails, nothing is pinned anew.
    pub async fn pin(&self, id: FileId) -> Result<()> {
        let it = self.roamer()?;
        let (_alone, was_pinned) = (it.working.lock().await, it.local.has_pin(id));
        (!it.local.is_offline.get()).then_some(()).ok_or(Error::Invalid("the mount is offline"))?;
        let pin = async {
            let (mut round, head) =
                (Round::default(), it.system.head_above(it.local.head()?.as_ref()).await?);
            (head.id == self.cells.id).then_some(()).ok_or(Error::NoFileSystem)?;
            it.local.prepare().await?;
            it.local.save_head(&head)?;
            it.forget_listings();
            // A mount that has a pin must have its root.
            it.refresh_path(id, &mut round).await?.ok_or(Error::Gone)?;
            if it.local.upward(id).last().is_none_or(|(top, _)| top != FileId::ROOT) {
                let unplaced = Error::Invalid("it has had several links: pin its directory");
                return Err(round.failure.unwrap_or(unplaced));
            }
            it.local.set_pin(id, true)?;
            it.should_probe.notify_one();
            it.refresh_pins(vec![id], &mut round).await?;
            round.failure.map_or(Ok(()), Err)
        };
        let outcome = pin.await;
        it.local.watch(false);
        it.has_work.notify_one();
        // Without a pin it could not start again while its changes wait.
        if outcome.is_err() && !was_pinned && it.local.has_pin(id) && !it.local.is_offline.get() {
            self.remove_pins(it, vec![id])?;
        }
        outcome.and(it.local.flush().await)
    }

    fn remove_pins(&self, it: &Roamer, ids: Vec<FileId>) -> Result<()> {
        ids.into_iter().try_for_each(|id| it.local.set_pin(id, false))?;
        it.failure.take();
        if it.local.has_pins() { Ok(()) } else { it.local.clear_tree() }
    }

    /// Removes its pin, and those below it. Gives how many there were.
    pub async fn unpin(&self, id: FileId) -> Result<usize> {
        let it = self.roamer()?;
        let (_alone, pins) = (it.working.lock().await, it.local.pins());
        let is_meant = |pin: &FileId| {
            id == FileId::ROOT || *pin == id || it.local.upward(*pin).any(|it| it.0 == id)
        };
        let meant = Vec::from_iter(pins.iter().copied().filter(is_meant));
        match meant.len() {
            0 if it.local.is_pinned(id) => {
                Err(Error::Invalid("a directory above it is pinned: unpin that"))
            }
            0 => Err(Error::Invalid("that is not pinned")),
            count if count == pins.len() && it.local.is_offline.get() => {
                Err(Error::Invalid("a mount that is offline keeps its last pin"))
            }
            count => {
                self.remove_pins(it, meant)?;
                it.local.flush().await.map(|()| count)
            }
        }
    }

    /// It brings the pins up to date first, if it can, and stays offline until it is told otherwise.
    pub async fn go_offline(&self) -> Result<()> {
        let it = self.roamer()?;
        if !it.local.is_offline.get() && it.local.has_pins() {
            let _alone = it.working.lock().await;
            // The status says what is lacking.
            _ = it.refresh(true).await;
        }
        it.local
            .has_pins()
            .then_some(())
            .ok_or(Error::Invalid("nothing is pinned: use `scree fs pin` first"))?;
        it.local.set_held(true)?;
        it.set_reachable(false);
        it.local.flush().await
    }

    /// It comes back as soon as it can; [`Self::state`] shows when.
    pub async fn go_online(&self) -> Result<()> {
        let it = self.roamer()?;
        if it.local.is_offline.get() {
            it.local.set_held(false)?;
            it.recalled.set(Some(scree_io::now()));
            it.set_reachable(true);
        }
        it.refusal.take();
        it.should_probe.notify_one();
        it.has_work.notify_one();
        it.local.flush().await
    }

    /// Gives up the changes that the cluster refuses. Gives how many there were.
    pub async fn discard(&self) -> Result<u64> {
        let it = self.roamer()?;
        let (_alone, _turn) = (it.working.lock().await, it.local.turn.lock().await);
        let (State::Refused, count) = self.state() else {
            return Err(Error::Invalid("only changes that the cluster refuses can be discarded"));
        };
        // Until the next refresh it has only what says where its pins are.
        let (mut edit, pins) = (Default::default(), it.local.pins());
        for (id, _) in
            pins.into_iter().flat_map(|pin| it.local.upward(pin)).chain([(FileId::ROOT, None)])
        {
            if let Some(inode) = it.local.find(id)?.filter(|inode| inode.kind() == Kind::Directory)
            {
                it.local.put_inode(&mut edit, id, &inode);
            }
        }
        it.local.discard()?;
        self.memory.lapse_local_files();
        it.local.apply(edit)?;
        it.has_work.notify_one();
        it.local.flush().await.map(|()| count)
    }
}
