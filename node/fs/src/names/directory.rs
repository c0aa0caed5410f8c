//! A directory's entries, inside a transaction.

use std::rc::Rc;

use bytes::Bytes;
use scree_records::Change;

use super::{descend, entries_of, find};
use crate::cells::{Cell, Key, Renamed, Transaction};
use crate::inode::{Data, Inode, Link, STICKY};
use crate::page::{self, Page, Path};
use crate::{Entry, Error, FileId, Kind, Mount, Result, Time, stored};

impl Transaction<'_> {
    /// With the hash of the name.
    async fn page(&mut self, link: &Link) -> Result<(u64, Key, Cell)> {
        let (cells, hash) = (self.cells, self.cells.hash(&link.name));
        let found = match self.local {
            // The copy has no pages, so this one has only the entry that matters.
            Some(local) => {
                let (key, mut inode) =
                    (Key::inode(link.parent), (*self.inode(link.parent).await?).clone());
                (inode.kind() == Kind::Directory).then_some(()).ok_or(Error::NotDirectory)?;
                let entry = match self.renamed.iter().rfind(|it| it.link == *link) {
                    Some(renamed) => renamed.after.clone(),
                    None => local.entry(link.parent, hash, &link.name)?,
                };
                inode.data = Data::Directory(Page::Entries(entry.into_iter().collect()));
                Ok((key, Cell::Inode(Rc::new(inode))))
            }
            None => descend(cells, (link.parent, hash), async |key| self.read(key).await).await,
        };
        match found {
            Ok((_, Cell::Inode(inode))) if inode.links == 0 => Err(Error::Absent),
            Err(Error::Gone) => Err(Error::Absent),
            found => found.map(|(key, cell)| (hash, key, cell)),
        }
    }

    /// The page that has the link, or would have it.
    pub(super) async fn place(&mut self, link: &Link) -> Result<Key> {
        Ok(self.page(link).await?.1)
    }

    /// What the link leads to.
    pub(crate) async fn follow(&mut self, link: &Link) -> Result<Option<(FileId, Rc<Inode>)>> {
        let (hash, _, page) = self.page(link).await?;
        let found = find(entries_of(&page), hash, &link.name).map(|entry| entry.id);
        self.names.insert((link.parent, link.name.clone()), found);
        let Some(id) = found else { return Ok(None) };
        match self.inode(id).await {
            Ok(inode) if self.cells.is_signed && !inode.may_be_at(link.parent, &link.name) => {
                Err(Error::Moved)
            }
            Ok(inode) if inode.links > 0 => Ok(Some((id, inode))),
            Ok(_) | Err(Error::Gone) => Err(Error::Moved),
            Err(error) => Err(error),
        }
    }

    /// The kernel has checked this too, but for what it took the name to lead to.
    pub(super) async fn check_sticky(
        &mut self,
        link: &Link,
        inode: &Inode,
        user: u32,
    ) -> Result<()> {
        if user == 0 || user == inode.uid {
            return Ok(());
        }
        let directory = self.inode(link.parent).await?;
        (directory.mode & STICKY == 0 || directory.uid == user)
            .then_some(())
            .ok_or(Error::NotPermitted)
    }

    /// Makes a link that has been followed lead to `target`, or removes it.
    pub(crate) async fn set_entry(
        &mut self,
        link: &Link,
        target: Option<(FileId, Kind)>,
    ) -> Result<()> {
        let (hash, key, cell) = self.page(link).await?;
        let mut entries = entries_of(&cell).to_vec();
        let expected =
            self.names.insert((link.parent, link.name.clone()), target.map(|(id, _)| id));
        if expected != Some(find(&entries, hash, &link.name).map(|entry| entry.id)) {
            return Err(Error::Moved);
        }
        let place = entries.binary_search_by_key(&hash, |entry| entry.hash);
        if place.is_ok_and(|at| entries.remove(at).name != link.name) {
            return Err(Error::NoRoom);
        }
        let after = target.map(|(id, kind)| Entry {
            hash,
            name: Bytes::copy_from_slice(&link.name),
            id,
            kind,
        });
        after.iter().for_each(|entry| entries.insert(place.unwrap_or_else(|at| at), entry.clone()));
        self.renamed.push(Renamed { link: link.clone(), hash, before: expected.flatten(), after });
        let is_crowded =
            target.is_some() && page::is_crowded(&entries, self.cells.tuning.page_entries_max);
        let page = if is_crowded && !key.path.is_deepest() {
            self.split(key, &entries).await?
        } else {
            Page::Entries(entries)
        };
        self.put_page(key, &cell, page, true);
        Ok(())
    }

    async fn split(&mut self, key: Key, entries: &[Entry]) -> Result<Page> {
        for path in key.path.children() {
            // A page that has gone may have left its counter.
            if self.cells.is_signed && self.read(Key { path, ..key }).await?.is_some() {
                return Err(Error::Moved);
            }
            let own = entries.iter().filter(|entry| path.hashes().contains(&entry.hash)).cloned();
            self.write(
                Key { path, ..key },
                Some(Cell::Page(Rc::new(Page::Entries(own.collect())))),
            );
        }
        Ok(Page::Fork)
    }

    fn put_page(&mut self, key: Key, old: &Cell, page: Page, is_modified: bool) {
        let Cell::Inode(old) = old else { return self.write(key, Some(Cell::Page(Rc::new(page)))) };
        let mut inode = Inode {
            data: Data::Directory(page),
            home: old.home.clone(),
            xattrs: old.xattrs.clone(),
            ..**old
        };
        if is_modified {
            [inode.modified, inode.changed] = [Time::now(); 2];
        }
        self.put(key.id, inode);
    }

    /// The inode has lost this link. With its last it is deleted, and kept as long as versions are.
    pub(crate) fn drop_link(&mut self, id: FileId, old: &Inode, link: &Link) -> Result<()> {
        match &old.data {
            Data::Directory(_) if let Some(local) = self.local => {
                local.is_empty(id)?.then_some(()).ok_or(Error::NotEmpty)?
            }
            Data::Directory(Page::Fork) => return Err(Error::Forked(id, old.moves)),
            Data::Directory(Page::Entries(entries)) if !entries.is_empty() => {
                return Err(Error::NotEmpty);
            }
            _ => {}
        }
        let mut inode = Inode {
            links: old.links - 1,
            moves: old.moves.wrapping_add(1),
            changed: Time::now(),
            ..old.clone()
        };
        inode.home.take_if(|home| home == link);
        if inode.links == 0 {
            inode.home = Some(link.clone());
            self.also(
                id,
                Change::Put(self.cells.grave(id, &inode)?, stored::bare(&inode.changed)),
            )?;
        }
        self.put(id, inode);
        self.make_room();
        Ok(())
    }
}

impl Mount {
    /// Call after a directory's entries have changed.
    pub(crate) fn note_change(&self, directory: FileId) {
        let root = self.cells.cached(Key::inode(directory)).and_then(|seen| seen.cell);
        if self.cells.offline().is_none()
            && root.is_none_or(|cell| matches!(cell.page(), Ok(Page::Fork)))
        {
            self.touch(directory);
        }
    }

    /// Joins the pages of an empty directory, from the bottom up, so that it can be removed.
    pub(crate) async fn join_pages(&self, id: FileId) -> Result<()> {
        let mut forks = vec![Path::ROOT];
        while let Some(&path) = forks.last() {
            let join = async |it: &mut Transaction| {
                // The copy has no pages.
                if it.local.is_some() {
                    return Ok(None);
                }
                let key = Key { id, path };
                let Some(fork) =
                    it.read(key).await?.filter(|cell| matches!(cell.page(), Ok(Page::Fork)))
                else {
                    return Ok(None);
                };
                for child in path.children() {
                    match it.read(Key { id, path: child }).await?.ok_or(Error::Moved)?.page()? {
                        Page::Fork if child.is_deepest() => return Err(Error::Format),
                        Page::Fork => return Ok(Some(child)),
                        Page::Entries(entries) if !entries.is_empty() => {
                            return Err(Error::NotEmpty);
                        }
                        Page::Entries(_) => {}
                    }
                }
                path.children().for_each(|path| it.write(Key { id, path }, None));
                it.put_page(key, &fork, Page::Entries(Vec::new()), false);
                it.make_room();
                Ok(None)
            };
            match self.cells.transact(join).await? {
                Some(child) => forks.push(child),
                None => _ = forks.pop(),
            }
        }
        Ok(())
    }

    /// Does `work`, which may remove a directory once that has a single page.
    pub(super) async fn removing<T>(
        &self,
        work: impl AsyncFn(&mut Transaction) -> Result<T>,
    ) -> Result<T> {
        let mut found_filled = None;
        loop {
            match self.cells.transact(&work).await {
                Err(forked) if found_filled == Some(forked) => return Err(Error::NotEmpty),
                Err(forked @ Error::Forked(id, _)) => match self.join_pages(id).await {
                    Err(Error::NotEmpty) => found_filled = Some(forked),
                    joined => joined?,
                },
                outcome => return outcome,
            }
        }
    }
}
