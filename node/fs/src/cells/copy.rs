//! What transactions do to the copy on this machine's disk.

use std::rc::Rc;

use super::{Cell, Cells, Key, Transaction};
use crate::inode::{Inode, Link};
use crate::local::{Edit, Local};
use crate::offline::{Change, Step};
use crate::{Entry, Error, FileId, Kind, Result};

/// What a change takes beside the inodes that it writes.
const CHANGE_BYTES: u64 = 1024;

/// An entry that a transaction has set.
#[derive(Clone)]
pub(crate) struct Renamed {
    pub link: Link,
    pub hash: u64,
    pub before: Option<FileId>,
    pub after: Option<Entry>,
}

/// An inode that it has written, and whether that is new.
pub(super) type Written = (FileId, Rc<Inode>, bool);

fn edit(local: &Local, written: &[Written], renamed: &[Renamed]) -> Edit {
    let mut edit = Edit::default();
    for Renamed { link, hash, after, .. } in
        renamed.iter().filter(|it| local.has_inode(it.link.parent))
    {
        edit.set_entry(link.parent, *hash, after.as_ref());
    }
    for (id, inode, is_new) in written {
        if inode.links == 0 && !local.is_offline.get() && !local.has_pin(*id) {
            local.forget(&mut edit, *id);
        } else if local.has_inode(*id)
            || inode.home.as_ref().is_some_and(|it| local.has_inode(it.parent))
        {
            local.put_inode(&mut edit, *id, inode);
            if *is_new && inode.kind() == Kind::Directory {
                edit.set_listed(*id);
            }
        }
    }
    edit
}

impl Cells {
    /// The copy, if the mount works on that.
    pub fn offline(&self) -> Option<&Rc<Local>> {
        self.local.as_ref().filter(|local| local.is_offline.get() && !self.is_direct)
    }

    /// Whether what has failed online is to be done again, since the mount has gone offline meanwhile.
    pub fn has_left(&self, error: Error) -> bool {
        self.offline().is_some()
            || error == Error::CUT_OFF && self.local.is_some() && !self.is_direct
    }

    pub async fn here_or_there<T>(
        &self,
        here: impl Fn(&Local) -> Result<T>,
        there: impl AsyncFn() -> Result<T>,
    ) -> Result<T> {
        loop {
            if let Some(local) = self.offline() {
                return here(local);
            }
            match there().await {
                Err(error) if self.has_left(error) => scree_io::yield_now().await,
                outcome => return outcome,
            }
        }
    }

    /// Fails if the copy has gone on without it. It must then be done there too.
    pub(super) async fn write_through(
        &self,
        mut written: Vec<Written>,
        renamed: &[Renamed],
    ) -> Result<()> {
        let Some(local) = self.local.as_ref().filter(|it| !self.is_direct && it.has_pins()) else {
            return Ok(());
        };
        let (mut changes, mut has_room) = (edit(local, &written, renamed), true);
        if !local.has_room(changes.bytes()) {
            has_room = local.make_room(changes.bytes()).await.is_ok();
            changes = Edit::default();
        }
        (local.waiting() == 0).then_some(()).ok_or(Error::CUT_OFF)?;
        if !has_room {
            // Better no answer than an old one.
            for (id, ..) in written
                .iter()
                .filter(|(id, inode, _)| inode.kind() == Kind::File && !local.has_pin(*id))
            {
                local.forget(&mut changes, *id);
            }
            renamed.iter().for_each(|it| changes.unlist(it.link.parent, it.hash));
            _ = local.apply(changes);
            return Ok(());
        }
        // A transaction that began later may have ended first.
        for (id, inode, _) in &mut written {
            let latest = self.cache.get(Key::inode(*id)).and_then(|seen| seen.inode().ok());
            if let Some(latest) = latest.filter(|latest| !Rc::ptr_eq(latest, inode)) {
                (*inode, changes) = (latest, Edit::default());
            }
        }
        // The cluster has it, so a copy that lacks it is only out of date.
        _ = local.apply(if changes.is_empty() { edit(local, &written, renamed) } else { changes });
        local.note_slack();
        // What an offline mount shows must not go back.
        if local.is_offline.get() { local.flush().await } else { Ok(()) }
    }
}

impl Transaction<'_> {
    pub(super) fn written(&self) -> Vec<Written> {
        let inode = |(key, cell): (&Key, &Option<Cell>)| match cell {
            Some(Cell::Inode(inode)) => {
                Some((key.id, inode.clone(), self.seen[key].cell.is_none()))
            }
            _ => None,
        };
        self.writes.iter().filter_map(inode).collect()
    }

    /// For a caller that has the turn. It leaves the flush to that.
    pub(super) async fn commit_to(&self, local: &Local) -> Result<()> {
        let (written, mut steps) = (self.written(), Vec::new());
        for (id, after, _) in &written {
            // Expiry is for the cluster to judge: the owner may renew the certificate in time.
            self.cells
                .trust
                .iter()
                .try_for_each(|it| it.right(Key::inode(*id), after.deed.as_ref()).map(drop))?;
            let from = self.renamed.iter().find(|it| it.before == Some(*id));
            let to = self
                .renamed
                .iter()
                .find(|it| it.after.as_ref().is_some_and(|entry| entry.id == *id));
            // A directory gets its new time again when its entry is sent.
            if from.or(to).is_some() || self.renamed.is_empty() {
                let before = self.seen[&Key::inode(*id)].inode().ok();
                steps.push(Step::new(
                    *id,
                    [from, to].map(|it| it.map(|it| it.link.clone())),
                    before.as_deref(),
                    after,
                ));
            }
        }
        // Making room must not take what this builds on.
        let changes = edit(local, &written, &self.renamed);
        let change = Change { steps };
        local.protect(change.files());
        local.make_room(2 * changes.bytes() + CHANGE_BYTES).await?;
        local.enqueue(change, changes, self.goes_on)
    }
}
