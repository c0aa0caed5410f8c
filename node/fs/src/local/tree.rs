//! The copy of the tree.
//!
//! Its parts are of different moments. An inode says where its file is, so an entry counts only
//! while its inode does not contradict it.

use std::collections::BTreeSet;
use std::rc::Rc;

use bytes::Bytes;

use super::frame::Item;
use super::{Blob, Local, delete, key, put, table};
use crate::body::{Body, Leaf, LeafLink};
use crate::inode::{Data, Inode, Link, Version};
use crate::page::Page;
use crate::{Entry, Error, FileId, Listing, Result, stored};

const LISTED_AT_ONCE: usize = 1024;
const DEPTH_MAX: usize = 2048;

/// Changes to the copy that take effect together.
#[derive(Default)]
pub(crate) struct Edit {
    pub(super) items: Vec<Item>,
    /// What each item is of.
    marks: Vec<u64>,
    kept: Vec<Rc<Blob>>,
}

fn entry_key(parent: FileId, hash: u64) -> Vec<u8> {
    key(table::ENTRY, &[parent.0, hash])
}

impl Edit {
    fn push(&mut self, mark: u64, item: Item) {
        self.items.push(item);
        self.marks.push(mark);
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.items.iter().map(|item| 2 * item.value.as_ref().map_or(0, Bytes::len) as u64).sum()
    }

    pub fn set_entry(&mut self, parent: FileId, hash: u64, entry: Option<&Entry>) {
        let key = entry_key(parent, hash);
        self.push(parent.0 ^ hash, entry.map_or(delete(key.clone()), |entry| put(key, entry)));
    }

    /// The copy no longer knows about this entry.
    pub fn unlist(&mut self, parent: FileId, hash: u64) {
        self.set_entry(parent, hash, None);
        self.push(!parent.0, delete(key(table::LISTED, &[parent.0])));
    }

    /// The copy has all its entries.
    pub fn set_listed(&mut self, directory: FileId) {
        self.push(!directory.0, put(key(table::LISTED, &[directory.0]), &()));
    }
}

impl Local {
    pub fn blob(&self, id: u128) -> Option<Rc<Blob>> {
        self.journal.blobs.whole(id)
    }

    pub fn leaf(&self, file: FileId, link: &LeafLink) -> Option<(Leaf, Rc<Blob>)> {
        let blob = self.blob(link.blob(file))?;
        Some((stored::decode(&blob.read_all().ok()?.concat()).ok()?, blob))
    }

    /// All that the body needs, if all of that is here.
    pub fn contents(&self, file: FileId, body: &Body) -> Option<Vec<Rc<Blob>>> {
        let mut all = Vec::new();
        let mut add = |leaf: &Leaf, own: Option<Rc<Blob>>| {
            all.extend(own);
            leaf.runs.iter().try_for_each(|run| self.blob(run.blob()).map(|blob| all.push(blob)))
        };
        add(&body.first, None)?;
        for link in body.leaves.values() {
            let (leaf, blob) = self.leaf(file, link)?;
            add(&leaf, Some(blob))?;
        }
        Some(all)
    }

    pub fn has_inode(&self, id: FileId) -> bool {
        self.journal.has(&key(table::INODE, &[id.0]))
    }

    /// A directory's has a fork in place of its entries.
    pub fn find(&self, id: FileId) -> Result<Option<Rc<Inode>>> {
        self.get(&key(table::INODE, &[id.0]))
    }

    pub fn inode(&self, id: FileId) -> Result<Rc<Inode>> {
        self.find(id)?.ok_or(Error::Uncached)
    }

    /// The file and the directories above it have just been used.
    pub fn touch(&self, id: FileId) {
        self.upward(id).for_each(|(id, _)| self.journal.touch(&key(table::INODE, &[id.0])));
    }

    /// The file and the directories above it, as far as they are here.
    pub fn upward(&self, id: FileId) -> impl Iterator<Item = (FileId, Option<Link>)> {
        let step = |id| Some((id, self.find(id).ok()??.home.clone()));
        std::iter::successors(step(id), move |(_, home)| step(home.as_ref()?.parent))
            .take(DEPTH_MAX)
    }

    pub fn is_pinned(&self, id: FileId) -> bool {
        self.upward(id).any(|(id, _)| self.has_pin(id))
    }

    /// For a file that has lost its latest link. It looks through all entries.
    fn any_link(&self, id: FileId) -> Option<Link> {
        self.journal.keys(&[table::ENTRY]).iter().find_map(|key| {
            let entry = self.get::<Entry>(key).ok()?.filter(|entry| entry.id == id)?;
            Some(Link { parent: super::id_in(key), name: entry.name })
        })
    }

    /// From the root, without a leading slash. It starts with an id if the way up is not known.
    pub fn path(&self, id: FileId) -> Bytes {
        let (mut names, mut top) = (Vec::new(), id);
        let is_homeless = id != FileId::ROOT
            && self.find(id).is_ok_and(|it| it.is_some_and(|it| it.home.is_none()));
        let first = is_homeless.then(|| self.any_link(id)).flatten();
        let rest = self.upward(first.as_ref().map_or(id, |link| link.parent));
        for home in first.into_iter().chain(rest.map_while(|(_, home)| home)) {
            names.push(home.name);
            top = home.parent;
        }
        names.extend((top != FileId::ROOT).then(|| format!("<{top}>").into()));
        names.reverse();
        names.join(&b'/').into()
    }

    pub fn is_listed(&self, directory: FileId) -> bool {
        self.journal.has(&key(table::LISTED, &[directory.0]))
    }

    fn counts(&self, parent: FileId, entry: &Entry) -> Result<bool> {
        Ok(self.find(entry.id)?.is_none_or(|inode| inode.may_be_at(parent, &entry.name)))
    }

    pub fn entry(&self, parent: FileId, hash: u64, name: &[u8]) -> Result<Option<Entry>> {
        match self.get::<Entry>(&entry_key(parent, hash))? {
            Some(entry) if entry.name == name && self.counts(parent, &entry)? => Ok(Some(entry)),
            _ if self.is_listed(parent) => Ok(None),
            _ => Err(Error::Uncached),
        }
    }

    /// Those that it has, whether they count or not.
    pub fn entries(&self, parent: FileId, from: u64, count: usize) -> Result<Vec<Entry>> {
        let keys = self.journal.keys_from(
            &key(table::ENTRY, &[parent.0]),
            &entry_key(parent, from),
            count,
        );
        keys.iter().filter_map(|key| self.get(key).transpose()).collect()
    }

    pub fn list(&self, directory: FileId, from: u64) -> Result<Listing> {
        self.is_listed(directory).then_some(()).ok_or(Error::Uncached)?;
        let all = self.entries(directory, from, LISTED_AT_ONCE)?;
        let next = all.last().filter(|_| all.len() == LISTED_AT_ONCE).map(|last| last.hash + 1);
        Ok(Listing { entries: self.counting(directory, all)?, next })
    }

    /// Those that count, whether it has all or not.
    pub fn list_all(&self, directory: FileId) -> Result<Vec<Entry>> {
        self.counting(directory, self.entries(directory, 0, usize::MAX)?)
    }

    fn counting(&self, directory: FileId, all: Vec<Entry>) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        for entry in all {
            entries.extend(self.counts(directory, &entry)?.then_some(entry));
        }
        Ok(entries)
    }

    pub fn is_empty(&self, directory: FileId) -> Result<bool> {
        let mut listing = self.list(directory, 0)?;
        while let (true, Some(from)) = (listing.entries.is_empty(), listing.next) {
            listing = self.list(directory, from)?;
        }
        Ok(listing.entries.is_empty())
    }

    /// A file whose contents are not all here keeps those that it had, unless it had none or this mount has replaced them.
    pub fn put_inode(&self, edit: &mut Edit, id: FileId, inode: &Inode) {
        let (mut inode, mut blobs) = (inode.clone(), None);
        if let Data::Directory(page) = &mut inode.data {
            *page = Page::Fork;
        } else if let Ok(version) = inode.version() {
            blobs = self.contents(id, &version.body);
            if let (None, Ok(Some(old))) = (&blobs, self.find(id)) {
                let may_stay = |old: &&Rc<Version>| {
                    old.id.counter > 0
                        && (version.id.writer != self.writer.get() || old.is_same(version))
                };
                blobs = old
                    .version()
                    .ok()
                    .filter(may_stay)
                    .and_then(|old| self.contents(id, &old.body));
                if blobs.is_some() {
                    (inode.data, inode.modified) = (old.data.clone(), old.modified);
                }
            }
        }
        let needs = blobs.iter().flatten().map(|blob| blob.id).collect();
        edit.kept.extend(blobs.into_iter().flatten());
        edit.push(id.0, Item { needs, ..put(key(table::INODE, &[id.0]), &inode) });
    }

    /// With its entries, if it is a directory.
    pub fn forget(&self, edit: &mut Edit, id: FileId) {
        let own = [table::INODE, table::LISTED, table::ALIAS].map(|table| key(table, &[id.0]));
        let entries = self.journal.keys(&key(table::ENTRY, &[id.0])).into_iter().map(Vec::from);
        own.into_iter().chain(entries).for_each(|key| edit.push(id.0, delete(key)));
    }

    pub fn clear_tree(&self) -> Result<()> {
        self.clear(&[table::LISTED, table::ENTRY, table::INODE, table::ALIAS])
    }

    /// For what this mount has done.
    pub fn apply(&self, edit: Edit) -> Result<()> {
        self.touched.borrow_mut().iter_mut().for_each(|touched| touched.extend(&edit.marks));
        self.journal.write(edit.items, true)
    }

    /// Call before reading what [`Self::learn`] is to be given, and with `false` at the end.
    pub fn watch(&self, begins: bool) {
        self.touched.replace(begins.then(BTreeSet::new));
    }

    /// For what has been read from the cluster. It leaves out what this mount has changed since.
    pub fn learn(&self, Edit { items, marks, kept }: Edit) -> Result<()> {
        (!self.is_offline.get()).then_some(()).ok_or(Error::CUT_OFF)?;
        let is_good =
            |mark: u64| self.touched.borrow().as_ref().is_some_and(|it| !it.contains(&mark));
        let items = items.into_iter().zip(marks).filter(|(_, mark)| is_good(*mark));
        self.journal.write(items.map(|(item, _)| item).collect(), true).map(|()| drop(kept))
    }
}
