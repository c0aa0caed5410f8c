//! Making and removing names.

use std::rc::Rc;

use bytes::Bytes;

use super::check_name;
use crate::inode::{Data, Inode, Link, SET_GROUP};
use crate::page::Page;
use crate::{Attributes, Error, FileId, Kind, Mount, Result, Time, acl};

pub(crate) const LINKS_MAX: u32 = 65_000;

#[derive(Clone, Debug)]
pub struct New {
    pub kind: Kind,
    pub mode: u16,
    pub umask: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    /// Of a symbolic link.
    pub target: Bytes,
}

impl New {
    /// With the usual mode, for root.
    pub fn of(kind: Kind) -> Self {
        let mode = if kind == Kind::File { 0o644 } else { 0o755 };
        Self { kind, mode, umask: 0, uid: 0, gid: 0, device: 0, target: Bytes::new() }
    }

    fn inode(&self, directory: &Inode, home: Link) -> Inode {
        let data = match self.kind {
            Kind::File => Data::File { is_shared: false, version: Rc::default() },
            Kind::Directory => Data::Directory(Page::Entries(Vec::new())),
            Kind::Symlink => Data::Symlink(self.target.clone()),
            kind => Data::Special { kind, device: self.device },
        };
        let mut inode = Inode::new(self.mode, self.uid, self.gid, Some(home), data);
        if directory.mode & SET_GROUP != 0 {
            inode.gid = directory.gid;
            inode.mode |= if self.kind == Kind::Directory { SET_GROUP } else { 0 };
        }
        acl::inherit(&mut inode, directory, self.umask);
        inode
    }
}

impl Mount {
    pub(crate) fn link_to_change(&self, parent: FileId, name: &[u8]) -> Result<Link> {
        check_name(name)
            .and(self.writer())
            .map(|_| Link { parent, name: Bytes::copy_from_slice(name) })
    }

    pub async fn create(&self, directory: FileId, name: &[u8], new: &New) -> Result<Attributes> {
        let link = self.link_to_change(directory, name)?;
        let drawn = std::cell::Cell::new(None);
        let created = self.cells.transact(async |it| {
            // If the mount has gone offline meanwhile, the cluster may have the file by that id.
            let former = drawn.get().filter(|_| it.local.is_some());
            if it.follow(&link).await?.is_some() {
                return Err(Error::Exists);
            }
            // A file is beside its entry, so that one batch makes both. Directories spread the tree out.
            let beside = Some(it.place(&link).await?).filter(|_| new.kind != Kind::Directory);
            let parent = it.inode(directory).await?;
            let id = former.unwrap_or_else(|| self.cells.new_id((directory, &parent), beside));
            let inode = new.inode(&parent, link.clone());
            drawn.set(Some(id));
            it.set_entry(&link, Some((id, new.kind))).await?;
            Ok((id, it.put(id, inode)))
        });
        let (id, inode) = created.await?;
        self.note_change(directory);
        if self.cells.local.as_ref().is_some_and(|local| !local.has_inode(id)) {
            self.want(id);
        }
        Ok(self.describe(id, &inode))
    }

    pub async fn link(&self, id: FileId, directory: FileId, name: &[u8]) -> Result<Attributes> {
        let link = self.link_to_change(directory, name)?;
        let linked = self.cells.transact(async |it| {
            let old = it.inode(id).await.map_err(|error| error.for_gone(Error::Absent))?;
            match old.links {
                _ if old.kind() == Kind::Directory => return Err(Error::NotPermitted),
                0 => return Err(Error::Absent),
                _ if it.follow(&link).await?.is_some() => return Err(Error::Exists),
                LINKS_MAX.. => return Err(Error::TooManyLinks),
                _ => it.set_entry(&link, Some((id, old.kind()))).await?,
            }
            it.check_realms(id, directory).await?;
            let (links, home) = (old.links + 1, Some(link.clone()));
            Ok(it.put(id, Inode { links, home, changed: Time::now(), ..(*old).clone() }))
        });
        let inode = linked.await?;
        self.note_change(directory);
        Ok(self.describe(id, &inode))
    }

    /// Gives what the name led to.
    pub async fn remove(
        &self,
        directory: FileId,
        name: &[u8],
        is_directory: bool,
        user: u32,
    ) -> Result<FileId> {
        let link = self.link_to_change(directory, name)?;
        let removed = self.removing(async |it| {
            let (id, inode) = it.follow(&link).await?.ok_or(Error::Absent)?;
            it.check_sticky(&link, &inode, user).await?;
            check_replaceable(&inode, is_directory)?;
            it.drop_link(id, &inode, &link)?;
            it.set_entry(&link, None).await.map(|()| id)
        });
        removed.await.inspect(|_| self.note_change(directory))
    }
}

pub(super) fn check_replaceable(inode: &Inode, by_directory: bool) -> Result<()> {
    match (inode.kind() == Kind::Directory, by_directory) {
        (true, false) => Err(Error::IsDirectory),
        (false, true) => Err(Error::NotDirectory),
        _ => Ok(()),
    }
}
