//! Taking in what others have committed: always for a shared file, and for any file at a lock.

use std::rc::{Rc, Weak};
use std::time::Duration;

use scree_io::sleep;
use scree_records::Stamp;
use tokio::sync::watch;

use super::File;
use crate::cells::Key;
use crate::inode::Version;
use crate::local::Local;
use crate::{Error, Lock, Result};

const RETRY: Duration = Duration::from_millis(500);
/// Most opens are over by then, and so cost neither a watch nor a second read of the inode.
const FOLLOW_AFTER: Duration = Duration::from_millis(10);

impl File {
    /// It changes whenever the file has come to show others' writes.
    pub fn renewals(&self) -> watch::Receiver<u64> {
        self.renewals.subscribe()
    }

    /// Whether the copy has all of a later version than its base.
    pub(super) fn is_behind(&self, local: &Local, present: &Version) -> bool {
        present.id > self.version() && local.contents(self.id, &present.body).is_some()
    }

    fn adopt_local(&self, local: &Local) -> Result<()> {
        let Some(inode) = local.find(self.id)? else { return Ok(()) };
        if self.state.borrow().staged.is_none() && self.is_behind(local, inode.version()?) {
            self.state.borrow_mut().base = inode.version()?.clone();
            self.renewals.send_modify(|count| *count += 1);
            self.descend(&Default::default())?;
        }
        Ok(())
    }

    /// For a caller that has `busy` alone. Gives the inode's stamp.
    pub(super) async fn adopt_latest(&self) -> Result<Option<Stamp>> {
        let here = |local: &Local| self.adopt_local(local).map(|()| None);
        self.mount.cells.here_or_there(here, async || self.adopt_there().await).await
    }

    async fn adopt_there(&self) -> Result<Option<Stamp>> {
        let key = Key::inode(self.id);
        loop {
            let (seen, hold) = self.mount.cells.fetch_held(key).await?;
            let inode = seen.inode()?;
            let version = inode.version()?.clone();
            let is_kept = {
                let state = self.state.borrow();
                version.id == state.base.id && !state.is_local || state.staged.is_some()
            };
            if !is_kept {
                if !self
                    .lapse_if_unsure(self.secure((key.name(), seen.stamp), &version, hold).await)?
                {
                    continue;
                }
                let state = &mut *self.state.borrow_mut();
                (state.base, state.is_local) = (version, false);
                self.renewals.send_modify(|count| *count += 1);
            }
            self.note(&inode);
            return Ok(seen.stamp);
        }
    }

    /// From now on its commits keep what others have committed.
    pub async fn renew(self: &Rc<Self>) -> Result<()> {
        let _alone = self.busy.write().await;
        self.mount.memory.enlist(self);
        if self.state.borrow().staged.is_some() {
            self.commit_alone().await?;
        }
        self.state.borrow_mut().merges = true;
        match self.adopt_latest().await {
            Err(Error::Gone) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    pub(super) async fn follow(file: Weak<Self>) {
        sleep(FOLLOW_AFTER).await;
        let mut seen = None;
        while let Some((shelf, name)) =
            file.upgrade().map(|it| (it.shelf().clone(), Key::inode(it.id).name()))
        {
            if file.upgrade().is_some_and(|it| it.mount.cells.offline().is_some()) {
                sleep(RETRY).await;
                continue;
            }
            let changed = shelf.client.changed(&shelf.locator, &name, seen).await;
            let Some(file) = file.upgrade() else { return };
            let _alone = file.busy.write().await;
            file.mount.memory.enlist(&file);
            match changed.map_err(Error::from).and(file.adopt_latest().await) {
                Ok(stamp) => seen = stamp,
                Err(Error::Gone | Error::NoFileSystem | Error::Lapsed) => return,
                Err(_) => {
                    drop(_alone);
                    sleep(RETRY).await;
                }
            }
        }
    }

    /// Fails with [`Error::Locked`] at once. With the lock, it sees all that was written under one.
    pub async fn lock(self: &Rc<Self>, wish: &Lock) -> Result<()> {
        // A lock that is weakened lets others in.
        if self.mount.has_lock(self.id, |it| it.is_exclusive) {
            self.commit().await?;
        }
        self.mount.add_lock(self.id, wish).await?;
        self.renew().await
    }

    /// The lock goes even if the commit before that fails.
    pub async fn unlock(self: &Rc<Self>, lock: &Lock) -> Result<()> {
        if !self.mount.has_lock(self.id, |it| it.owner == lock.owner) {
            return Ok(());
        }
        self.commit().await.and(self.mount.clear_lock(self.id, lock).await)
    }

    pub async fn unlock_all(self: &Rc<Self>, is_meant: impl Fn(&Lock) -> bool) -> Result<()> {
        if !self.mount.has_lock(self.id, &is_meant) {
            return Ok(());
        }
        self.commit().await.and(self.mount.remove_locks(self.id, is_meant).await)
    }
}
