//! An open file: the version that it began with, and the changes that it has yet to commit.

mod ahead;
mod build;
mod commit;
mod holds;
mod memory;
mod place;
mod read;
mod renew;
mod source;
mod write;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use rangemap::RangeMap;
use scree_io::Task;
use tokio::sync::{RwLock, Semaphore, watch};

pub(crate) use self::memory::Memory;
pub(crate) use self::place::{Lifted, Sent};
use self::source::Source;
use crate::cells::Key;
use crate::inode::{Inode, Version};
use crate::local::{Blob, Local};
use crate::stored::Shelf;
use crate::{Attributes, Error, FileId, Mount, Result, Time, VersionId};

const UPLOADS_AT_ONCE: usize = 3;

/// Whoever writes. Commits for one opener in a row make one version.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Opener(pub u64);

pub struct File {
    mount: Mount,
    pub id: FileId,
    pub is_shared: bool,
    state: RefCell<State>,
    /// Uploads share it. Whatever replaces the base has it alone.
    busy: RwLock<()>,
    uploads: Arc<Semaphore>,
    holds: holds::Holds,
    ahead: RefCell<ahead::Ahead>,
    /// Counts the times that others' writes have come in.
    renewals: watch::Sender<u64>,
    following: Cell<Option<Task<()>>>,
}

#[derive(Clone, PartialEq, Eq)]
struct Change {
    /// 0 once it is stored: the next commit has all of those.
    serial: u64,
    source: Source,
}

struct State {
    /// The latest that it has seen.
    inode: Rc<Inode>,
    base: Rc<Version>,
    /// The base has changes that are not committed, and this leaf lists its first's runs.
    staged: Option<u64>,
    /// The base is on this machine's disk, perhaps only there, and so is what it stores.
    is_local: bool,
    /// Its changes name runs that the cluster may have freed, and that this disk has.
    has_lost_drafts: bool,
    /// How often the mount had gone offline when it last made a base.
    absences: u64,
    is_enlisted: bool,
    /// What it needs of that disk.
    kept: Vec<Rc<Blob>>,
    changes: RangeMap<u64, Change>,
    /// To a shared file, where their place is known only at the commit. They follow the changes.
    appended: Vec<Bytes>,
    /// With its serial.
    resized: Option<(u64, u64)>,
    /// The end of what has been written.
    reach: u64,
    /// The same, since the last commit began.
    later_reach: u64,
    /// Of the uploads since the base was made, and whether most of those are no longer needed.
    drafted_bytes: u64,
    is_wasteful: bool,
    /// The commit takes the inode's capabilities away, and if true its privileges too. Another mount
    /// may have given it some since the write.
    strips: Option<bool>,
    /// `None` if there is nothing to commit.
    unsaved: Option<Unsaved>,
    /// Of the latest change.
    serial: u64,
    /// The changes up to this serial have been given to uploads.
    sent: u64,
    unsent_bytes: u64,
    /// Of an upload, for the next write.
    failure: Option<Error>,
    /// The last commit, or the one under way.
    own: Option<(Opener, VersionId)>,
    attempted: Option<VersionId>,
    /// Its changes go on top of the latest version, and not of the one that it began with.
    merges: bool,
    /// This mount has removed its last name.
    is_deleted: bool,
    /// It no longer knows what is stored, or has lost what it needs to write.
    has_lapsed: bool,
    flush_is_due: bool,
}

#[derive(Clone, Copy)]
struct Unsaved {
    opener: Opener,
    written: Time,
    modified: Time,
    bytes: u64,
}

impl State {
    /// Without what is appended.
    fn end(&self) -> u64 {
        self.resized.map_or(self.base.body.size, |(_, size)| size).max(self.reach)
    }

    fn size(&self) -> u64 {
        self.end() + self.appended.iter().map(|data| data.len() as u64).sum::<u64>()
    }
}

impl Mount {
    /// With the attributes that it had then.
    pub async fn open(&self, id: FileId) -> Result<(Rc<File>, Attributes)> {
        let here = |local: &Local| {
            let inode = local.inode(id)?;
            let file = File::new(self, id, &inode, inode.version()?.clone());
            local.touch(id);
            self.memory.enlist(&file);
            file.descend(&Default::default()).map(|()| (file, self.describe(id, &inode)))
        };
        let opened = self.cells.here_or_there(here, async || self.open_there(id).await).await?;
        if self.cells.local.as_ref().is_some_and(|local| local.has_inode(id)) {
            opened.0.keep_needed(&Default::default());
        }
        self.want(id);
        Ok(opened)
    }

    async fn open_there(&self, id: FileId) -> Result<(Rc<File>, Attributes)> {
        if self
            .cells
            .known_inode(id)
            .is_some_and(|inode| inode.version().is_ok_and(|it| it.body.is_inline()))
        {
            let inode = self.cells.inode(id, self.age_to_open()).await?;
            if inode.version()?.body.is_inline() {
                return Ok((
                    File::new(self, id, &inode, inode.version()?.clone()),
                    self.describe(id, &inode),
                ));
            }
        }
        loop {
            let (seen, hold) = self.cells.fetch_held(Key::inode(id)).await?;
            let inode = seen.inode()?;
            let file = File::new(self, id, &inode, inode.version()?.clone());
            if file.secure((Key::inode(id).name(), seen.stamp), inode.version()?, hold).await? {
                return Ok((file, self.describe(id, &inode)));
            }
        }
    }

    /// A file that [`Self::create`] has just made.
    pub async fn open_new(&self, id: FileId) -> Result<Rc<File>> {
        match self.cells.known_inode(id) {
            Some(inode) if inode.version()?.body.is_inline() => {
                Ok(File::new(self, id, &inode, inode.version()?.clone()))
            }
            _ => Ok(self.open(id).await?.0),
        }
    }

    /// It stays as it is, even if it is shared.
    pub async fn open_still(&self, id: FileId) -> Result<Rc<File>> {
        let (file, _) = self.open(id).await?;
        drop(file.following.take());
        Ok(file)
    }

    pub async fn open_version(&self, id: FileId, version: VersionId) -> Result<Rc<File>> {
        let name = Version::name(id, version);
        let present = self.open_still(id).await?;
        if present.version() == version {
            return Ok(present);
        }
        let inode = present.state.borrow().inode.clone();
        loop {
            let (stamp, version, hold) =
                self.cells.old_version(id, version).await?.ok_or(Error::NoVersion)?;
            let file = Rc::new(File::with(self, id, &inode, version.clone(), false));
            if file.secure((name.clone(), Some(stamp)), &version, hold).await? {
                return Ok(file);
            }
        }
    }
}

impl File {
    fn new(mount: &Mount, id: FileId, inode: &Rc<Inode>, base: Rc<Version>) -> Rc<Self> {
        let file = Rc::new(Self::with(mount, id, inode, base, inode.is_shared()));
        if file.is_shared && mount.cells.snapshot.is_none() {
            file.following.set(Some(Task::spawn(Self::follow(Rc::downgrade(&file)))));
        }
        file
    }

    fn with(
        mount: &Mount,
        id: FileId,
        inode: &Rc<Inode>,
        base: Rc<Version>,
        is_shared: bool,
    ) -> Self {
        let state = State {
            inode: inode.clone(),
            base,
            staged: None,
            is_local: false,
            has_lost_drafts: false,
            absences: mount.cells.local.as_ref().map_or(0, |local| local.absences.get()),
            is_enlisted: false,
            kept: Vec::new(),
            changes: RangeMap::new(),
            appended: Vec::new(),
            resized: None,
            reach: 0,
            later_reach: 0,
            drafted_bytes: 0,
            is_wasteful: false,
            strips: None,
            unsaved: None,
            serial: 0,
            sent: 0,
            unsent_bytes: 0,
            failure: None,
            own: None,
            attempted: None,
            merges: is_shared,
            is_deleted: false,
            has_lapsed: false,
            flush_is_due: false,
        };
        Self {
            mount: mount.clone(),
            id,
            is_shared,
            state: RefCell::new(state),
            busy: RwLock::new(()),
            uploads: Arc::new(Semaphore::new(UPLOADS_AT_ONCE)),
            holds: holds::Holds::default(),
            ahead: RefCell::default(),
            renewals: watch::Sender::new(0),
            following: Cell::new(None),
        }
    }

    fn shelf(&self) -> &Shelf {
        self.mount.cells.shelf_of(self.id)
    }

    pub fn size(&self) -> u64 {
        self.state.borrow().size()
    }

    /// The one that it began with, or has last committed.
    pub fn version(&self) -> VersionId {
        self.state.borrow().base.id
    }

    pub fn has_changes(&self) -> bool {
        let state = self.state.borrow();
        state.unsaved.is_some() || state.has_lapsed
    }

    /// Whether another open, which has found these attributes, may share it.
    pub fn is_current(&self, found: &Attributes) -> bool {
        let state = self.state.borrow();
        let has_it = self.is_shared
            || found.version <= state.base.id
            || Some(found.version) == state.attempted;
        has_it && found.is_shared == self.is_shared && !state.has_lapsed
    }

    /// The inode's attributes, as they are for those who have this open.
    pub fn amend(&self, mut it: Attributes) -> Attributes {
        let state = self.state.borrow();
        if it.version != state.base.id {
            it.modified = state.base.made;
        }
        (it.size, it.bytes, it.version) = (state.size(), state.base.body.bytes(), state.base.id);
        if let Some(Unsaved { written, modified, bytes, .. }) = state.unsaved {
            (it.modified, it.changed, it.bytes) =
                (modified, it.changed.max(written), (it.bytes + bytes).min(it.size));
        }
        it
    }

    pub(crate) fn note(&self, inode: &Rc<Inode>) {
        self.state.borrow_mut().inode = inode.clone();
    }

    /// The latest that it has seen.
    pub(crate) fn inode(&self) -> Rc<Inode> {
        self.state.borrow().inode.clone()
    }

    /// Its inode, once that is gone.
    pub(crate) fn orphaned(&self) -> Rc<Inode> {
        Rc::new(Inode { links: 0, ..(*self.state.borrow().inode).clone() })
    }

    /// The rights that this mount has set after its writes are meant to stay.
    pub(crate) fn keep_privileges(&self) {
        self.state.borrow_mut().strips = None;
    }

    /// No commit begins until the guard is dropped.
    pub(crate) async fn set_modified(&self, time: Time) -> tokio::sync::RwLockReadGuard<'_, ()> {
        let still = self.busy.read().await;
        self.state.borrow_mut().unsaved.iter_mut().for_each(|it| it.modified = time);
        still
    }

    /// Call when this mount has removed one of its names. What is written after the last is not kept.
    pub fn note_removal(&self) {
        let inode = self.mount.cells.known_inode(self.id);
        self.state.borrow_mut().is_deleted = inode.is_some_and(|inode| inode.links == 0);
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.unpin();
        self.mount.memory.forget(self);
    }
}
