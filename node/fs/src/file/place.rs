//! Moving a file's contents between the cluster and this machine's disk.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use scree_io::random;
use scree_records::Change;

use super::build::Fresh;
use super::read::read_whole;
use super::source::{Lister, Pieces, Source};
use super::{File, State};
use crate::body::{Body, LeafLink, Run};
use crate::cells::{Key, Transaction};
use crate::inode::{Inode, Version};
use crate::local::Blob;
use crate::offline::CACHED_BYTES_MAX;
use crate::stored::{self, kind};
use crate::{Error, FileId, Mount, Result};

const LEAVES_AT_ONCE: usize = 16;

/// What the runs on this machine's disk have become in the cluster, by blob.
pub(crate) type Sent = RefCell<BTreeMap<u128, Run>>;

/// A body that was made offline, now in the cluster. It stays there for as long as this lives.
pub(crate) struct Lifted {
    file: File,
    body: Body,
    _fresh: Fresh,
}

impl Lifted {
    pub fn body(&self) -> &Body {
        &self.body
    }

    /// For the transaction that makes it a version.
    pub async fn secure_in(&self, it: &mut Transaction<'_>) -> Result<()> {
        let id = self.file.id;
        it.claim(id)?;
        if self.body.has_leaves() {
            it.also(id, Change::Delete(stored::name(kind::SWEEPING, &[id.0])))?;
        }
        self.file.repin_in(it, self.body.leaf_ids().collect()).await
    }
}

impl Mount {
    /// With `shares`, it does not send again what the file's present version has.
    pub(crate) async fn lift(
        &self,
        id: FileId,
        inode: &Inode,
        sent: &Sent,
        shares: bool,
    ) -> Result<Lifted> {
        let (version, mut _fresh) = (inode.version()?.clone(), Fresh::new());
        let file = File::with(self, id, &Rc::new(inode.clone()), version.clone(), false);
        self.cells
            .local
            .as_ref()
            .and_then(|it| it.contents(id, &version.body))
            .ok_or(Error::CacheDamaged)?;
        let body = file.lifted(&version.body, sent, shares, &mut _fresh).await?;
        Ok(Lifted { file, body, _fresh })
    }

    /// The latest inode, with all its contents.
    pub(crate) async fn download(&self, id: FileId) -> Result<(Rc<Inode>, Vec<Rc<Blob>>)> {
        let (file, local) =
            (self.open_still(id).await?, self.cells.local.as_ref().ok_or(Error::Uncached)?);
        let (inode, mut blobs) = (file.state.borrow().inode.clone(), Vec::new());
        let body = &inode.version()?.body;
        let (mut lacking, mut _present) = (0, Vec::new());
        for link in [None].into_iter().chain(body.leaves.values().map(Some)) {
            for run in &file.leaf_of(body, link).await?.0.runs {
                match local.blob(run.blob()) {
                    Some(blob) => _present.push(blob),
                    None => lacking += run.len(),
                }
            }
        }
        local.make_room_for_contents(lacking).await?;
        for link in [None].into_iter().chain(body.leaves.values().map(Some)) {
            let (leaf, lister) = file.leaf_of(body, link).await?;
            for run in &leaf.runs {
                blobs.push(match local.blob(run.blob()) {
                    Some(blob) => blob,
                    None => {
                        let parts = read_whole(&file, *run, lister).await?;
                        local
                            .put_blob(run.blob(), &Vec::from_iter(parts.iter().map(|it| &it[..])))
                            .await?
                    }
                });
            }
            if let Some(link) = link {
                blobs.push(local.put_blob(link.blob(id), &[&stored::encode(&*leaf)]).await?);
            }
        }
        Ok((inode, blobs))
    }
}

impl State {
    /// Those of its changes, and of a commit's, which later changes may have replaced.
    fn stored_runs<'a>(&'a self, committing: &'a Pieces) -> impl Iterator<Item = Run> {
        let own = self.changes.iter().map(|(range, it)| (range, &it.source));
        own.chain(committing.iter()).filter_map(|(range, it)| Some(it.in_run(range)?.0))
    }
}

impl File {
    pub(super) fn blob(&self, id: u128) -> Option<Rc<Blob>> {
        self.mount.cells.local.as_ref()?.blob(id)
    }

    /// Puts what it stores on this machine's disk too, if it must or the file is cached.
    pub(super) async fn keep(&self, id: u128, parts: &[&[u8]]) -> Result<()> {
        let (cells, is_local) = (&self.mount.cells, self.state.borrow().is_local);
        let Some(local) = cells.local.as_ref().filter(|_| !cells.is_direct) else { return Ok(()) };
        let is_cached = || {
            local.has_inode(self.id)
                && (self.size() <= CACHED_BYTES_MAX || local.is_pinned(self.id))
        };
        if is_local || is_cached() {
            match local.put_blob(id, parts).await {
                Ok(blob) => self.state.borrow_mut().kept.push(blob),
                Err(error) if is_local => return Err(error),
                Err(_) => {}
            }
        }
        Ok(())
    }

    /// Keeps what its base and its changes need of this machine's disk, and lets go of the rest.
    /// Says whether that is all of it.
    pub(super) fn keep_needed(&self, committing: &Pieces) -> bool {
        let Some(local) = &self.mount.cells.local else { return false };
        let state = &mut *self.state.borrow_mut();
        let runs = BTreeSet::from_iter(state.stored_runs(committing).map(|run| run.blob()));
        let (mut kept, contents) = (
            Vec::from_iter(runs.iter().filter_map(|id| local.blob(*id))),
            local.contents(self.id, &state.base.body),
        );
        let is_all = kept.len() == runs.len() && contents.is_some();
        kept.extend(contents.into_iter().flatten());
        state.kept = kept;
        is_all
    }

    /// What is written offline needs its inode, which must not be evicted to make room for it.
    pub(super) fn protect(&self) {
        self.mount.cells.offline().into_iter().for_each(|local| local.protect([self.id]));
    }

    /// Whether the mount has been offline since it last looked, and may have lost its pin meanwhile.
    pub(super) fn may_be_unpinned(&self) -> bool {
        let absences = self.mount.cells.local.as_ref().map_or(0, |local| local.absences.get());
        absences != self.state.borrow().absences && self.has_pin()
    }

    /// Before a base is made of these changes, by a caller that has `busy` alone: it is made where the mount works.
    pub(super) async fn follow_mount(&self, changes: &Pieces) -> Result<()> {
        let Some(local) = &self.mount.cells.local else { return Ok(()) };
        self.protect();
        let is_offline = self.mount.cells.offline().is_some();
        if !self.state.borrow().is_local
            && (is_offline || self.may_be_unpinned() && self.keep_needed(changes))
        {
            self.descend(changes)?;
        }
        let (is_local, adopts) = {
            let state = &mut *self.state.borrow_mut();
            state.absences = local.absences.get();
            (state.is_local, state.merges && state.staged.is_none() && !state.is_deleted)
        };
        match is_local && !is_offline {
            true if adopts => {
                self.adopt_latest().await.map(drop).map_err(|it| it.for_gone(Error::Absent))
            }
            true => self.ascend().await,
            false => Ok(()),
        }
    }

    /// From now on it needs nothing of the cluster. A base that `changes` cover whole need not be here.
    pub(super) fn descend(&self, changes: &Pieces) -> Result<()> {
        if !self.keep_needed(changes) {
            let state = &mut *self.state.borrow_mut();
            let is_covered = changes.gaps(&(0..state.base.body.size)).next().is_none();
            let has_runs = state.stored_runs(changes).all(|run| self.blob(run.blob()).is_some());
            (is_covered && has_runs).then_some(()).ok_or(Error::Uncached)?;
            let body = Body { size: state.base.body.size, ..Body::default() };
            state.base = Rc::new(Version { body, ..*state.base });
        }
        {
            let state = &mut *self.state.borrow_mut();
            let has_drafts = state.stored_runs(changes).next().is_some();
            (state.is_local, state.has_lost_drafts) = (true, has_drafts);
        }
        self.let_go();
        Ok(())
    }

    /// Sends again what it had sent on under a pin that it has given up.
    pub(super) async fn replace_drafts(
        &self,
        changes: &mut Pieces,
        fresh: &mut Fresh,
    ) -> Result<()> {
        let mut spans = BTreeMap::<_, Vec<_>>::new();
        if let State { has_lost_drafts: true, is_local: false, .. } = *self.state.borrow() {
            let is_draft =
                |it: &Source| matches!(it, Source::Stored { lister: Lister::Leaf(_), .. });
            for (range, _) in changes.iter().filter(|(_, it)| is_draft(it)) {
                spans
                    .entry(range.start / self.mount.cells.span_bytes)
                    .or_default()
                    .push(range.clone());
            }
        }
        for ranges in spans.into_values() {
            self.rewrite(changes, ranges, fresh).await?;
        }
        Ok(())
    }

    /// Its base becomes one that its pin keeps.
    async fn ascend(&self) -> Result<()> {
        let base = self.state.borrow().base.clone();
        self.state.borrow_mut().is_local = false;
        if base.body.is_inline() {
            return Ok(());
        }
        let lift = async |expiries| {
            let mut fresh = Fresh::new();
            let body = self.lifted(&base.body, &Sent::default(), expiries == 0, &mut fresh).await?;
            Ok((self.put_staged(&body).await?, body))
        };
        let outcome = super::commit::while_expired(lift).await;
        let state = &mut *self.state.borrow_mut();
        let (first, body) = outcome.inspect_err(|_| {
            state.is_local = true;
            self.unpin();
        })?;
        (state.base, state.staged) = (Rc::new(Version { body, ..*base }), Some(first));
        Ok(())
    }

    /// The same bytes as `body`, which is all on this machine's disk.
    async fn lifted(
        &self,
        body: &Body,
        sent: &Sent,
        shares: bool,
        fresh: &mut Fresh,
    ) -> Result<Body> {
        let key = Key::inode(self.id);
        let theirs = loop {
            let (seen, hold) = self.mount.cells.fetch_held(key).await?;
            let Some(version) =
                seen.inode().ok().filter(|_| shares).and_then(|it| it.version().ok().cloned())
            else {
                break Rc::default();
            };
            if self.secure((key.name(), seen.stamp), &version, hold).await? {
                break version;
            }
        };
        let (mut new, mut leaves) =
            (Body { size: body.size, redo: body.redo.clone(), ..Body::default() }, Vec::new());
        for span in [0].into_iter().chain(body.leaves.keys().copied()) {
            let (link, other) = (body.leaves.get(&span), theirs.body.leaves.get(&span));
            if let Some(link) = link.filter(|_| link == other) {
                new.leaves.insert(span, *link);
                continue;
            }
            let known = match (span, other) {
                (1.., None) => Rc::default(),
                _ => self.leaf_of(&theirs.body, other).await?.0,
            };
            let ((own, lister), id) = (self.leaf_of(body, link).await?, random());
            let mut leaf = (*own).clone();
            for run in &mut leaf.runs {
                let same = sent.borrow().get(&run.blob()).copied().unwrap_or(*run);
                if known.runs.contains(&same) {
                    *run = same;
                    continue;
                }
                let _room = self.mount.memory.to_copy(run.len()).await;
                let parts = read_whole(self, *run, lister).await?;
                let parts = Vec::from_iter(parts.iter().map(|it| &it[..]));
                let (new, hold) = self.write_run(&parts).await?;
                self.keep(new.blob(), &parts).await?;
                sent.borrow_mut().insert(std::mem::replace(run, new).blob(), new);
                fresh.push((new, hold));
            }
            if span == 0 {
                new.first = leaf;
                continue;
            }
            new.leaves.insert(span, LeafLink::to(id, &leaf));
            leaves.push((id, leaf));
            if leaves.len() == LEAVES_AT_ONCE {
                self.put_leaves(std::mem::take(&mut leaves)).await?;
            }
        }
        self.put_leaves(leaves).await.map(|()| new)
    }
}
