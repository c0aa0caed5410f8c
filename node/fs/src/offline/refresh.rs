//! Bringing the copy up to date: all that is pinned, and what has lately been used.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use futures_util::{StreamExt, TryStreamExt, stream};

use super::Roamer;
use crate::cells::FRESH;
use crate::inode::Inode;
use crate::local::{Blob, Edit};
use crate::{Entry, Error, FileId, Kind, Result};

/// Of a directory that is not pinned, and of a file.
const ENTRIES_MAX: usize = 4096;
pub(crate) const CACHED_BYTES_MAX: u64 = 64 << 20;
const READS_AT_ONCE: usize = 32;
const STORED_AT_ONCE: usize = 256;
const DEPTH_MAX: usize = 2048;

/// An inode as the cluster has it, with its contents if they were wanted.
struct Found {
    id: FileId,
    inode: Option<Rc<Inode>>,
    _contents: Vec<Rc<Blob>>,
}

/// One round of refreshing.
#[derive(Default)]
pub(super) struct Round {
    /// Of inodes.
    pub reads: u32,
    /// The first that has kept a file from being up to date.
    pub failure: Option<Error>,
    listed: BTreeSet<(FileId, bool)>,
}

impl Round {
    /// The other files go on, unless the cluster is out of reach.
    fn bear<T>(&mut self, outcome: Result<T>) -> Result<Option<T>> {
        match outcome {
            Err(Error::CUT_OFF) => return Err(Error::CUT_OFF),
            Err(Error::Gone) => {}
            Err(error) => _ = self.failure.get_or_insert(error),
            Ok(_) => {}
        }
        Ok(outcome.ok())
    }
}

impl Roamer {
    /// Also says why its contents are lacking.
    async fn fetch(&self, id: FileId, bytes_max: u64) -> Result<(Found, Result<()>)> {
        let mut inode = match self.direct.cells.inode(id, FRESH).await {
            Err(Error::Gone) => None,
            inode => Some(inode?),
        };
        let body = inode
            .as_ref()
            .filter(|it| it.links > 0)
            .and_then(|it| it.version().ok())
            .map(|it| &it.body);
        let contents = match body.map(|body| (self.local.contents(id, body), body.bytes())) {
            Some((Some(contents), _)) => Ok(contents),
            Some((None, bytes)) if bytes <= bytes_max => {
                let _alone = self.downloading.lock().await;
                self.direct.download(id).await.map(|(latest, contents)| {
                    inode = Some(latest);
                    contents
                })
            }
            _ => Ok(Vec::new()),
        };
        let outcome = contents.as_ref().map(drop).map_err(|error| *error);
        Ok((Found { id, inode, _contents: contents.unwrap_or_default() }, outcome))
    }

    /// With the entry for its home, so that a file which has moved is never in neither place.
    fn put(&self, edit: &mut Edit, Found { id, inode, .. }: &Found) {
        let Some(inode) = inode.as_ref().filter(|inode| inode.links > 0) else {
            // A pin still has to say where it was.
            return match inode
                .clone()
                .or(self.local.find(*id).ok().flatten())
                .filter(|_| self.local.has_pin(*id))
            {
                Some(old) => self.local.put_inode(edit, *id, &Inode { links: 0, ..(*old).clone() }),
                None => self.local.forget(edit, *id),
            };
        };
        self.local.put_inode(edit, *id, inode);
        if let Some(home) = inode.home.as_ref().filter(|home| self.local.has_inode(home.parent)) {
            let (hash, name) = (self.direct.cells.hash(&home.name), home.name.clone());
            edit.set_entry(
                home.parent,
                hash,
                Some(&Entry { hash, name, id: *id, kind: inode.kind() }),
            );
        }
    }

    async fn store(&self, edit: Edit) -> Result<()> {
        self.local.make_room(edit.bytes()).await?;
        self.local.learn(edit)
    }

    /// The file, and the directories above it with their names. Gives its inode.
    pub(super) async fn refresh_path(
        &self,
        id: FileId,
        round: &mut Round,
    ) -> Result<Option<Rc<Inode>>> {
        let bytes_max = if self.local.is_pinned(id) {
            u64::MAX
        } else {
            CACHED_BYTES_MAX.min(self.local.bytes_max / 8)
        };
        self.local.watch(true);
        let (found, outcome) = self.fetch(id, bytes_max).await?;
        round.bear(outcome)?;
        let (inode, mut way) = (found.inode.clone(), vec![found]);
        while let Some(home) =
            way[way.len() - 1].inode.as_ref().and_then(|inode| inode.home.as_ref())
            && way.len() < DEPTH_MAX
            && !round.listed.contains(&(home.parent, false))
        {
            way.push(self.fetch(home.parent, 0).await?.0);
        }
        round.reads += way.len() as u32;
        // A directory that was merged into another keeps its entries until its parent is listed.
        for found in way.iter().rev().filter(|it| self.local.alias(it.id).is_none()) {
            let mut edit = Edit::default();
            self.put(&mut edit, found);
            self.store(edit).await?;
        }
        for Found { id, inode, .. } in way.iter().rev() {
            if inode.as_ref().is_some_and(|it| it.kind() == Kind::Directory && it.links > 0) {
                self.refresh_directory(*id, false, round).await?;
            }
        }
        self.local.touch(id);
        Ok(inode)
    }

    /// Gives the directories in it. The contents of its files are fetched only if it is pinned.
    async fn refresh_directory(
        &self,
        id: FileId,
        is_pinned: bool,
        round: &mut Round,
    ) -> Result<Vec<FileId>> {
        let is_due = is_pinned || !self.has_lately_listed(id);
        if !round.listed.insert((id, is_pinned)) || !is_due || !self.local.has_inode(id) {
            return Ok(Vec::new());
        }
        self.local.watch(true);
        let (mut entries, mut next) = (BTreeMap::new(), Some(0));
        while let Some(from) = next {
            let Some(listing) = round.bear(self.direct.list(id, from).await)? else {
                return Ok(Vec::new());
            };
            entries.extend(listing.entries.into_iter().map(|entry| (entry.hash, entry)));
            next = listing.next;
            if !is_pinned && entries.len() > ENTRIES_MAX {
                return Ok(Vec::new());
            }
        }
        let mut former = BTreeMap::from_iter(
            self.local.entries(id, 0, usize::MAX)?.into_iter().map(|it| (it.hash, it.id)),
        );
        former.retain(|hash, old| entries.get(hash).is_none_or(|new| new.id != *old));
        let hashes =
            Vec::from_iter(BTreeSet::from_iter(entries.keys().chain(former.keys()).copied()));
        let mut is_whole = true;
        for hashes in hashes.chunks(STORED_AT_ONCE) {
            let ids = hashes
                .iter()
                .flat_map(|hash| [former.get(hash).copied(), entries.get(hash).map(|it| it.id)]);
            let fetch = |id: FileId| self.fetch(id, if is_pinned { u64::MAX } else { 0 });
            let all =
                stream::iter(BTreeSet::from_iter(ids.flatten())).map(fetch).buffered(READS_AT_ONCE);
            let (mut edit, mut all) =
                (Edit::default(), all.map(Ok::<_, Error>).try_collect::<Vec<_>>().await?);
            round.reads += all.len() as u32;
            for hash in hashes {
                edit.set_entry(id, *hash, entries.get(hash));
            }
            for fetched in &mut all {
                if let Some((found, outcome)) =
                    round.bear(fetched.as_ref().map_err(|error| *error))?
                {
                    round.bear(*outcome)?;
                    self.hand_down(&mut edit, found)?;
                    self.put(&mut edit, found);
                }
            }
            is_whole &= round.bear(self.store(edit).await)?.is_some();
        }
        if is_whole {
            let mut edit = Edit::default();
            edit.set_listed(id);
            self.local.learn(edit)?;
        }
        Ok(entries.values().filter(|it| it.kind == Kind::Directory).map(|it| it.id).collect())
    }

    /// The entries of a directory that has been merged stay within reach until the other is listed.
    fn hand_down(&self, edit: &mut Edit, Found { id, inode, .. }: &Found) -> Result<()> {
        let is_gone = inode.as_ref().is_none_or(|inode| inode.links == 0);
        let Some(heir) = self.local.alias(*id).filter(|it| is_gone && !self.local.is_listed(*it))
        else {
            return Ok(());
        };
        for entry in self.local.list_all(*id)? {
            if let Some(inode) = self.local.find(entry.id)? {
                let mut inode = (*inode).clone();
                inode
                    .home
                    .iter_mut()
                    .filter(|home| home.parent == *id)
                    .for_each(|home| home.parent = heir);
                self.local.put_inode(edit, entry.id, &inode);
            }
            edit.set_entry(heir, entry.hash, Some(&entry));
        }
        if self.local.is_listed(*id) {
            edit.set_listed(heir);
        }
        Ok(())
    }

    /// A pin follows its file. Once that is deleted, it passes to whatever has its name.
    async fn follow_pin(&self, id: FileId, round: &mut Round) -> Result<Option<FileId>> {
        if let Some(inode) = self.refresh_path(id, round).await?.filter(|inode| inode.links > 0) {
            return Ok((inode.kind() == Kind::Directory).then_some(id));
        }
        let Some(home) = self.local.find(id)?.and_then(|inode| inode.home.clone()) else {
            return Ok(None);
        };
        match self
            .direct
            .lookup(self.local.alias(home.parent).unwrap_or(home.parent), &home.name)
            .await
        {
            Ok(heir) => {
                self.local.set_pin(heir.id, true)?;
                self.local.set_pin(id, false)?;
                self.refresh_path(heir.id, round).await?;
                Ok((heir.kind == Kind::Directory).then_some(heir.id))
            }
            Err(Error::Absent | Error::Gone) => Ok(None),
            Err(error) => Err(error),
        }
    }

    pub(super) async fn refresh_pins(&self, pins: Vec<FileId>, round: &mut Round) -> Result<()> {
        for id in pins {
            let followed = self.follow_pin(id, round).await;
            let mut pending = Vec::from_iter(round.bear(followed)?.flatten());
            while let Some(directory) = pending.pop() {
                pending.extend(self.refresh_directory(directory, true, round).await?);
            }
        }
        Ok(())
    }

    /// What has been opened or listed. Only a failure to keep a pin is worth a word.
    pub(super) async fn refresh_wanted(&self) -> Result<()> {
        let mut round = Round::default();
        for id in self.wanted.take() {
            let refreshed = self.refresh_path(id, &mut round).await;
            round.bear(refreshed)?;
        }
        self.local.note_slack();
        Ok(())
    }
}
