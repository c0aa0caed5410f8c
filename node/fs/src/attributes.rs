//! Reading and changing what an inode says of its file.

use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use scree_io::{sleep, spawn};

use crate::cells::{FRESH, Key};
use crate::inode::{Data, Inode, SET_GROUP, SET_USER};
use crate::page::Page;
use crate::{Error, File, FileId, Kind, Mount, Result, Time, VersionId, acl};

/// Of all of an inode's names and values together.
const XATTRS_BYTES_MAX: usize = 80 << 10;
const XATTR_OVERHEAD_BYTES: usize = 16;
pub(crate) const CAPABILITIES: &[u8] = b"security.capability";
const TOUCH_DELAY: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub id: FileId,
    pub kind: Kind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    pub size: u64,
    /// Without holes.
    pub bytes: u64,
    pub created: Time,
    pub accessed: Time,
    pub modified: Time,
    pub changed: Time,
    pub version: VersionId,
    pub is_shared: bool,
    /// How often it has lost a name.
    pub moves: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Alteration {
    pub mode: Option<u16>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub accessed: Option<Time>,
    pub modified: Option<Time>,
    /// Takes away set-user-id and set-group-id.
    pub drops_privileges: bool,
    pub drops_capabilities: bool,
}

/// What an extended attribute must be before it is set.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    Either,
    Absent,
    Present,
}

/// Without execution by the group, set-group-id is no privilege.
pub(crate) fn without_privileges(mode: u16) -> u16 {
    mode & !(SET_USER | if mode & 0o010 == 0 { 0 } else { SET_GROUP })
}

pub(crate) fn has_room_for_xattrs(inode: &Inode) -> bool {
    let sizes =
        inode.xattrs.iter().map(|(name, value)| name.len() + value.len() + XATTR_OVERHEAD_BYTES);
    sizes.sum::<usize>() <= XATTRS_BYTES_MAX
}

impl Mount {
    pub(crate) fn describe(&self, id: FileId, inode: &Inode) -> Attributes {
        let Inode {
            mode,
            uid,
            gid,
            mut links,
            moves,
            created,
            accessed,
            mut modified,
            mut changed,
            ..
        } = *inode;
        let (mut size, mut bytes, mut device, mut version) = Default::default();
        match &inode.data {
            Data::File { version: it, .. } => {
                (size, bytes, version) = (it.body.size, it.body.bytes(), it.id)
            }
            Data::Symlink(target) => size = target.len() as u64,
            Data::Special { device: it, .. } => device = *it,
            Data::Directory(page) => {
                (size, bytes) = (4096, 4096);
                // One link tells programs that the subdirectories have not been counted.
                if let (Page::Entries(entries), 1) = (page, links) {
                    links =
                        2 + entries.iter().filter(|it| it.kind == Kind::Directory).count() as u32;
                }
                if let Some(time) = self.touched.borrow().get(&id) {
                    (modified, changed) = (*time, changed.max(*time));
                }
            }
        }
        let (kind, is_shared) = (inode.kind(), inode.is_shared());
        Attributes {
            id,
            kind,
            mode,
            uid,
            gid,
            links,
            device,
            size,
            bytes,
            created,
            accessed,
            modified,
            changed,
            version,
            is_shared,
            moves,
        }
    }

    /// A file that is open outlives its inode.
    async fn inode_to_show(&self, id: FileId, open: Option<&File>) -> Result<Rc<Inode>> {
        self.inode_of(id, open, self.age_to_show()).await
    }

    async fn inode_of(&self, id: FileId, open: Option<&File>, age: Duration) -> Result<Rc<Inode>> {
        match (self.cells.inode(id, age).await, open) {
            (Err(Error::Gone), Some(file)) => Ok(file.orphaned()),
            (Err(Error::Uncached), Some(file)) => Ok(file.inode()),
            (inode, _) => inode,
        }
    }

    /// As the inode has them; see [`File::amend`].
    pub async fn attributes(&self, id: FileId, open: Option<&File>) -> Result<Attributes> {
        let inode = self.inode_to_show(id, open).await?;
        open.into_iter().for_each(|file| file.note(&inode));
        Ok(self.describe(id, &inode))
    }

    /// For one more open of a file that is open.
    pub(crate) async fn attributes_to_open(&self, id: FileId, open: &File) -> Result<Attributes> {
        let inode = self.inode_of(id, Some(open), self.age_to_open()).await?;
        open.note(&inode);
        Ok(self.describe(id, &inode))
    }

    async fn edit(
        &self,
        id: FileId,
        open: Option<&File>,
        edit: impl Fn(&mut Inode) -> Result<()>,
    ) -> Result<Attributes> {
        self.writer()?;
        let edited = |old: &Inode| {
            let mut inode = Inode { changed: Time::now(), ..old.clone() };
            edit(&mut inode).map(|()| inode)
        };
        let work = async |it: &mut crate::cells::Transaction| {
            let inode = edited(&*it.inode(id).await?)?;
            Ok(it.put(id, inode))
        };
        let inode = match (self.cells.transact(work).await, open) {
            (Err(Error::Gone), Some(file)) => Rc::new(edited(&file.orphaned())?),
            (inode, _) => inode?,
        };
        open.into_iter().for_each(|file| file.note(&inode));
        Ok(self.describe(id, &inode))
    }

    pub async fn alter(
        &self,
        id: FileId,
        open: Option<&File>,
        wish: Alteration,
    ) -> Result<Attributes> {
        if wish.modified.is_some() {
            self.touched.borrow_mut().remove(&id);
        }
        if let Some(file) = open.filter(|_| wish.mode.is_some()) {
            file.keep_privileges();
        }
        // A commit that is under way would bring the time of its last write.
        let _still = match open.zip(wish.modified) {
            Some((file, time)) => Some(file.set_modified(time).await),
            None => None,
        };
        self.edit(id, open, |inode| {
            let is_given_away = wish.uid.or(wish.gid).is_some();
            if inode.kind() != Kind::Directory && (wish.drops_privileges || is_given_away) {
                inode.mode = without_privileges(inode.mode);
            }
            if inode.kind() != Kind::Directory && (wish.drops_capabilities || is_given_away) {
                inode.xattrs.remove(CAPABILITIES);
            }
            wish.mode.into_iter().for_each(|mode| acl::set_mode(inode, mode));
            (inode.uid, inode.gid) = (wish.uid.unwrap_or(inode.uid), wish.gid.unwrap_or(inode.gid));
            inode.accessed = wish.accessed.unwrap_or(inode.accessed);
            inode.modified = wish.modified.unwrap_or(inode.modified);
            Ok(())
        })
        .await
    }

    /// It counts for those who open the file from now on.
    pub async fn set_shared(&self, id: FileId, wish: bool) -> Result<()> {
        let mark = |inode: &mut Inode| {
            inode.data = Data::File { is_shared: wish, version: inode.version()?.clone() };
            Ok(())
        };
        self.edit(id, None, mark).await.map(drop)
    }

    /// Fails unless this mount's key may write the file. Else only a commit would find out.
    pub(crate) async fn check_grant(&self, id: FileId) -> Result<()> {
        let Some(trust) = &self.cells.trust else { return Ok(()) };
        let check = async |age| {
            let (key, deed) = (Key::inode(id), self.cells.inode(id, age).await?.deed);
            match self.cells.offline() {
                Some(_) => trust.right(key, deed.as_ref()).map(drop),
                None => trust.right_at(Time::now(), key, deed.as_ref()).map(drop),
            }
        };
        if check(Duration::MAX).await.is_err() {
            self.cells.here_or_there(|_| Ok(false), async || trust.refresh().await).await?;
            check(FRESH).await?;
        }
        Ok(())
    }

    pub async fn target(&self, id: FileId) -> Result<Bytes> {
        match &self.cells.inode(id, Duration::MAX).await?.data {
            Data::Symlink(target) => Ok(target.clone()),
            _ => Err(Error::Invalid("that is not a symbolic link")),
        }
    }

    pub async fn xattr(&self, id: FileId, open: Option<&File>, name: &[u8]) -> Result<Bytes> {
        self.inode_to_show(id, open).await?.xattrs.get(name).cloned().ok_or(Error::NoAttribute)
    }

    pub async fn xattr_names(&self, id: FileId, open: Option<&File>) -> Result<Vec<Bytes>> {
        Ok(self.inode_to_show(id, open).await?.xattrs.keys().cloned().collect())
    }

    /// No value removes it.
    pub async fn set_xattr(
        &self,
        id: FileId,
        open: Option<&File>,
        name: Bytes,
        value: Option<Bytes>,
        before: Presence,
    ) -> Result<()> {
        if let Some(file) = open.filter(|_| name == CAPABILITIES && value.is_some()) {
            file.keep_privileges();
        }
        let set = |inode: &mut Inode| {
            match (before, inode.xattrs.contains_key(&name), &value) {
                (Presence::Absent, true, _) => return Err(Error::Exists),
                (Presence::Present, false, _) => return Err(Error::NoAttribute),
                (.., Some(value)) if name == acl::ACCESS => acl::set_access(inode, value)?,
                (.., Some(value)) => _ = inode.xattrs.insert(name.clone(), value.clone()),
                (.., None) => _ = inode.xattrs.remove(&name),
            }
            has_room_for_xattrs(inode).then_some(()).ok_or(Error::NoRoom)
        };
        self.edit(id, open, set).await.map(drop)
    }

    /// The inode of a directory with several pages gets its time later, or all would wait for it.
    pub(crate) fn touch(&self, directory: FileId) {
        if self.touched.borrow_mut().insert(directory, Time::now()).is_none() {
            let this = self.clone();
            spawn(async move {
                while this.touched.borrow().contains_key(&directory) {
                    sleep(TOUCH_DELAY).await;
                    this.write_touch(directory).await;
                }
            });
        }
    }

    pub(crate) async fn write_touch(&self, directory: FileId) {
        let pending = || self.touched.borrow().get(&directory).copied();
        let (first, written) = (
            pending(),
            self.cells.transact(async |it| {
                let old = it.inode(directory).await?;
                // A time that was set meanwhile stands.
                if let Some(time) = pending().filter(|_| old.links > 0) {
                    it.put(
                        directory,
                        Inode { modified: time, changed: old.changed.max(time), ..(*old).clone() },
                    );
                }
                Ok(())
            }),
        );
        if written.await.is_err() || pending() == first {
            self.touched.borrow_mut().remove(&directory);
        }
    }
}
