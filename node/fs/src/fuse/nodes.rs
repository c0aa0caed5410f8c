//! The kernel's inodes, which FUSE calls nodes.
//!
//! A node has one cache of pages, and so one open file. If that is behind the latest version, the next
//! to open the file gets another node. The kernel caches names for a moment; an open that may have
//! come by a stale one is refused with `ESTALE`, upon which the kernel looks each name up again.

use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use fuser::{FileAttr, FileType, INodeNo};
use futures_util::future::{LocalBoxFuture, Shared};
use rustc_hash::FxHashMap;
use scree_io::now;
use tokio::sync::watch;

use super::Served;
use crate::{Attributes, Error, File, FileId, Kind, Result, VersionId};

/// How long the kernel keeps a name or attributes.
pub(super) const TERM: Duration = Duration::from_secs(1);
/// No file's id has this bit.
const ALIAS: u64 = 1 << 63;
const REFUSALS_MAX: usize = 1024;
/// An open this soon after a lookup is taken to have come by it.
const RETRY_TIME: Duration = Duration::from_millis(100);
/// What programs should read or write at once.
const BLOCK_BYTES: u32 = 128 << 10;

pub(super) struct Node {
    id: FileId,
    lookups: u64,
    looked_up: Option<Instant>,
    /// It lives as long as the kernel has a handle.
    pub open: Weak<Opened>,
    /// The last attributes that the kernel was given, unless it has written since.
    told: Option<Attributes>,
    moves: u64,
    /// Until then the kernel may know it by a name that it has lost.
    suspect_until: Option<Instant>,
    /// What the kernel's pages are of, while it is not open.
    pub cached: Option<VersionId>,
    /// The kernel may have pages.
    pub has_pages: bool,
    /// It was told of several versions, and may have passed over the reply with the last.
    pub has_heard_several: bool,
}

/// A file, for all of a node's handles.
pub(super) struct Opened {
    pub file: Rc<File>,
    /// Ends once the kernel has nothing left of another version.
    pub cleared: Shared<LocalBoxFuture<'static, ()>>,
    /// The file's count of renewals that the kernel has followed.
    pub followed: watch::Receiver<u64>,
    pub _invalidating: scree_io::Task<()>,
}

impl Opened {
    /// Returns once the kernel has dropped what the file no longer shows. A second invalidation in
    /// place of this could make it discard the size that a reader has just asked for.
    pub async fn catch_up(&self) {
        let count = *self.file.renewals().borrow();
        _ = self.followed.clone().wait_for(|followed| *followed >= count).await;
    }
}

pub(super) struct Nodes {
    all: FxHashMap<u64, Node>,
    /// For the files whose present node is not the one with their id.
    aliases: FxHashMap<FileId, u64>,
    last_alias: u64,
    /// By thread: the node at which its refused open will be tried again.
    refused: FxHashMap<u32, u64>,
}

/// What a name leads to.
pub(super) struct Found {
    pub attributes: FileAttr,
    pub term: Duration,
}

impl Node {
    fn new(id: FileId, moves: u64) -> Self {
        Self {
            id,
            lookups: 0,
            looked_up: None,
            open: Weak::new(),
            told: None,
            moves,
            suspect_until: None,
            cached: None,
            has_pages: false,
            has_heard_several: false,
        }
    }

    fn file(&self) -> Option<Rc<File>> {
        self.open.upgrade().map(|open| open.file.clone())
    }

    fn note_moves(&mut self, moves: u64) {
        if moves > self.moves {
            (self.moves, self.suspect_until) = (moves, Some(now() + TERM + TERM / 10));
        }
    }

    fn tell(&mut self, attributes: Attributes) -> FileAttr {
        self.note_moves(attributes.moves);
        self.has_heard_several |= self.open.strong_count() == 0
            && self.told.is_some_and(|it| it.version != attributes.version);
        let it = *self.told.insert(self.file().map_or(attributes, |file| file.amend(attributes)));
        FileAttr {
            ino: INodeNo(it.id.0),
            size: it.size,
            blocks: it.bytes.div_ceil(512),
            atime: it.accessed.into(),
            mtime: it.modified.into(),
            ctime: it.changed.into(),
            crtime: it.created.into(),
            kind: it.kind.into(),
            perm: it.mode,
            nlink: it.links,
            uid: it.uid,
            gid: it.gid,
            rdev: it.device,
            blksize: BLOCK_BYTES,
            flags: 0,
        }
    }

    /// Its last handle is going.
    pub fn close(&mut self, file: &File) {
        self.cached = (!file.has_changes() && !file.is_shared).then(|| file.version());
        self.told = self
            .told
            .filter(|_| !file.has_changes())
            .map(|it| Attributes { version: file.version(), ..it });
    }

    /// Whether the kernel has the size, the rights and the names that go with these attributes.
    pub fn is_up_to_date(&mut self, found: &Attributes) -> bool {
        self.note_moves(found.moves);
        let has_rights = self
            .told
            .is_some_and(|it| (it.mode, it.uid, it.gid) == (found.mode, found.uid, found.gid));
        let has_size = match self.file() {
            Some(file) => file.is_current(found),
            None => self.told.is_some_and(|it| it.version == found.version),
        };
        has_rights
            && has_size
            && found.links > 0
            && self.suspect_until.is_none_or(|until| until < now())
    }
}

impl Default for Nodes {
    fn default() -> Self {
        let root = Node { lookups: u64::MAX / 2, ..Node::new(FileId::ROOT, 0) };
        let (all, aliases, refused) = (
            [(FileId::ROOT.0, root)].into_iter().collect(),
            Default::default(),
            Default::default(),
        );
        Self { all, aliases, last_alias: ALIAS, refused }
    }
}

impl Nodes {
    pub fn get(&mut self, node: u64) -> Result<&mut Node> {
        self.all.get_mut(&node).ok_or(Error::Gone)
    }

    fn present(&self, id: FileId) -> u64 {
        self.aliases.get(&id).copied().unwrap_or(id.0)
    }

    pub fn forget(&mut self, number: u64, lookups: u64) {
        let Ok(node) = self.get(number) else { return };
        node.lookups = node.lookups.saturating_sub(lookups);
        if let (0, id) = (node.lookups, node.id) {
            self.all.remove(&number);
            if self.present(id) == number {
                self.aliases.remove(&id);
            }
        }
    }

    /// Whether this thread's open is to be refused. The kernel tries only once more.
    pub fn refuses(&mut self, thread: u32, node: u64, is_up_to_date: bool) -> bool {
        // All threads outside the mount's namespace of processes have this number.
        if thread == 0 {
            let looked_up = self.all.get(&node).and_then(|node| node.looked_up);
            return !is_up_to_date && looked_up.is_none_or(|at| now() - at > RETRY_TIME);
        }
        let refuses = self.refused.remove(&thread) != Some(node) && !is_up_to_date;
        if refuses {
            self.note_refusal(thread, node);
        }
        refuses
    }

    pub fn note_refusal(&mut self, thread: u32, node: u64) {
        if self.refused.len() >= REFUSALS_MAX {
            self.refused.clear();
        }
        self.refused.insert(thread, node);
    }

    /// A refused open's lookups lead to the node that it will ask for.
    pub fn note_lookup(&mut self, thread: u32, node: Option<u64>) {
        if let (Some(_), Some(node)) = (self.refused.remove(&thread), node) {
            self.refused.insert(thread, node);
        }
    }
}

impl Served {
    pub(super) fn id(&self, node: u64) -> Result<FileId> {
        Ok(self.mount.real_id(self.nodes.borrow_mut().get(node)?.id))
    }

    pub(super) fn target(&self, node: u64) -> Result<(FileId, Option<Rc<File>>)> {
        self.nodes.borrow_mut().get(node).map(|node| (self.mount.real_id(node.id), node.file()))
    }

    pub(super) fn tell(&self, node: u64, attributes: Attributes) -> Result<FileAttr> {
        Ok(self.nodes.borrow_mut().get(node)?.tell(attributes))
    }

    /// Counts a lookup.
    pub(super) fn enter(&self, attributes: Attributes) -> Found {
        let (nodes, id) = (&mut *self.nodes.borrow_mut(), attributes.id);
        if let Some(local) = self.mount.cells.local.as_ref().filter(|local| !local.is_offline.get())
        {
            local.drop_alias(id);
        }
        let mut number = nodes.present(id);
        if nodes
            .all
            .get(&number)
            .and_then(Node::file)
            .is_some_and(|file| !file.is_current(&attributes))
        {
            nodes.last_alias += 1;
            number = nodes.last_alias;
            nodes.aliases.insert(id, number);
        }
        let node = nodes.all.entry(number).or_insert_with(|| Node::new(id, attributes.moves));
        (node.lookups, node.looked_up) = (node.lookups + 1, Some(now()));
        // This reply has one number for both the node and the inode, so an alias must be asked for the latter.
        let term = if number == id.0 { TERM } else { Duration::ZERO };
        Found { attributes: FileAttr { ino: INodeNo(number), ..node.tell(attributes) }, term }
    }

    /// The kernel knows of the names that it has had removed.
    pub(super) fn note_removal(&self, id: FileId) {
        let nodes = &mut *self.nodes.borrow_mut();
        if let Ok(node) = nodes.get(nodes.present(id)) {
            node.moves = node.moves.wrapping_add(1);
            node.file().into_iter().for_each(|file| file.note_removal());
        }
    }
}

impl From<Kind> for FileType {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::File => Self::RegularFile,
            Kind::Directory => Self::Directory,
            Kind::Symlink => Self::Symlink,
            Kind::Pipe => Self::NamedPipe,
            Kind::Socket => Self::Socket,
            Kind::CharacterDevice => Self::CharDevice,
            Kind::BlockDevice => Self::BlockDevice,
        }
    }
}
