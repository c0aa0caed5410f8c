//! Finding files and names for a change that is being applied, when others have been at work.

use std::rc::Rc;

use bytes::Bytes;

use super::Event;
use super::merge::Merge;
use crate::inode::{Data, Inode, Link};
use crate::names::NAME_BYTES_MAX;
use crate::{Error, FileId, Kind, Result, Time};

const DEPTH_MAX: usize = 2048;
const ALIASES_MAX: usize = 8;

/// `n`, `n#1`, `n#2`. A name that would get too long loses its end, and no part of a character.
fn numbered(name: &Bytes, number: u32) -> Bytes {
    if number == 0 {
        return name.clone();
    }
    let tail = format!("#{number}");
    let room = name.len().min(NAME_BYTES_MAX - tail.len());
    let end = str::from_utf8(name).map_or(room, |text| text.floor_char_boundary(room));
    [&name[..end], tail.as_bytes()].concat().into()
}

fn number_of(name: &[u8]) -> Option<u32> {
    str::from_utf8(name.rsplit(|byte| *byte == b'#').next()?).ok()?.parse().ok()
}

impl Merge<'_, '_> {
    /// A file by the id that this mount has for it: its id in the cluster, and its inode if it has one.
    pub(super) async fn find(&mut self, mut id: FileId) -> Result<(FileId, Option<Rc<Inode>>)> {
        for _ in 0..ALIASES_MAX {
            let inode = self.it.find(id).await?;
            let merged = self.progress.aliases.get(&id).copied().or(self.local.alias(id));
            match merged.filter(|_| inode.as_ref().is_none_or(|inode| inode.links == 0)) {
                Some(other) => id = other,
                None => return Ok((id, inode)),
            }
        }
        Ok((id, self.it.find(id).await?))
    }

    async fn at(&mut self, link: &Link) -> Result<Option<(FileId, Rc<Inode>)>> {
        match self.it.follow(link).await {
            Err(Error::Absent) => Ok(None),
            found => found,
        }
    }

    pub(super) async fn leads_to(&mut self, link: &Link, id: FileId) -> Result<bool> {
        Ok(self.at(link).await?.is_some_and(|(found, _)| found == id))
    }

    /// The name that the file has for what this mount calls `link`: that, or that with a number.
    pub(super) async fn locate(&mut self, id: FileId, link: &Link) -> Result<Option<Link>> {
        let (parent, home) =
            (self.find(link.parent).await?.0, self.it.inode(id).await?.home.clone());
        let known =
            home.filter(|home| home.parent == parent).and_then(|home| number_of(&home.name));
        for (at, number) in known.into_iter().chain(0..).enumerate() {
            let link = Link { parent, name: numbered(&link.name, number) };
            match self.at(&link).await? {
                Some((found, _)) if found == id => return Ok(Some(link)),
                None if at > usize::from(known.is_some()) => break,
                _ => {}
            }
        }
        Ok(None)
    }

    /// Gives the file that name, or the first that is free with a number. With `merges`, a directory
    /// becomes one with a directory that has the name. Returns the id that it has then.
    pub(super) async fn place(
        &mut self,
        id: FileId,
        mut inode: Inode,
        wish: Link,
        merges: bool,
    ) -> Result<FileId> {
        let merges = merges && inode.kind() == Kind::Directory;
        for number in 0.. {
            let link = Link { parent: wish.parent, name: numbered(&wish.name, number) };
            match self.it.follow(&link).await? {
                Some((other, found))
                    if merges && found.kind() == Kind::Directory && number == 0 =>
                {
                    self.note(Event::Merged, id);
                    self.progress.aliases.insert(id, other);
                    return Ok(other);
                }
                Some(_) => continue,
                None => match self.it.set_entry(&link, Some((id, inode.kind()))).await {
                    // Another name has its hash.
                    Err(Error::NoRoom) => continue,
                    outcome => outcome?,
                },
            }
            if number > 0 {
                self.note(Event::Renamed, id).name = Some(link.name.clone());
                // So that the kernel looks the old name up again.
                inode.moves = inode.moves.wrapping_add(1);
            }
            // A directory's entries may have changed since the caller read it.
            if let Some(latest) = self.it.find(id).await? {
                inode.data = latest.data.clone();
            }
            self.it.put(id, Inode { home: Some(link), ..inode });
            break;
        }
        Ok(id)
    }

    /// Its grave is in another shard than this transaction may need, and goes afterwards.
    pub(super) fn unbury(&mut self, id: FileId, old: &Inode) -> Result<()> {
        self.graves.push((id, self.it.cells.grave(id, old)?));
        self.note(Event::Revived, id);
        Ok(())
    }

    /// Sees to it that the file has a name, and each directory above it. What is no longer kept is made
    /// again from `known`, or from the copy. Returns its id in the cluster.
    pub(super) async fn revive(
        &mut self,
        mut id: FileId,
        mut known: Option<&Inode>,
    ) -> Result<FileId> {
        let mut lacking = Vec::<(FileId, Option<Rc<Inode>>, Inode)>::new();
        let mut parent = loop {
            let (real, found) = self.find(id).await?;
            let inode = match (&found, known.take()) {
                (Some(found), _) if found.links > 0 => break real,
                (Some(found), _) => Some((**found).clone()),
                (None, Some(known)) => Some(unwritten(known)),
                (None, None) => self.local.find(id)?.map(|inode| unwritten(&inode)),
            };
            let is_new = lacking.len() < DEPTH_MAX && lacking.iter().all(|it| it.0 != real);
            let Some(inode) = inode.filter(|_| is_new) else { break FileId::ROOT };
            id = inode.home.as_ref().map_or(FileId::ROOT, |home| home.parent);
            lacking.push((real, found, inode));
        };
        for (id, found, inode) in lacking.into_iter().rev() {
            let name =
                inode.home.as_ref().map_or_else(|| id.to_string().into(), |home| home.name.clone());
            let inode = Inode { links: 1, changed: Time::now(), ..inode };
            parent = self.place(id, inode, Link { parent, name }, true).await?;
            match found.filter(|_| parent == id) {
                Some(old) => self.unbury(id, &old)?,
                None if parent == id => _ = self.note(Event::Revived, id),
                None => {}
            }
        }
        Ok(parent)
    }
}

fn unwritten(inode: &Inode) -> Inode {
    let mut inode = inode.without_contents();
    if let Data::File { version, .. } = &mut inode.data {
        *version = Rc::default();
    }
    inode
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_numbered_name_fits_and_cuts_no_character() {
        assert_eq!(numbered(&"n".into(), 2), "n#2");
        assert_eq!(numbered(&"é".repeat(127).into(), 1), "é".repeat(126) + "#1");
        assert_eq!(numbered(&vec![0xff; 255].into(), 10), [&[0xff; 252][..], b"#10"].concat());
    }
}
