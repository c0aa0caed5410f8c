//! Making the changes a version.

use std::rc::Rc;

use scree_records::Change;
use scree_records::Error::Unavailable;

use super::build::Fresh;
use super::source::{Pieces, Source};
use super::{File, Opener, State, Unsaved};
use crate::attributes::{CAPABILITIES, without_privileges};
use crate::body::Body;
use crate::cells::{FRESH, Transaction, give_way};
use crate::inode::{Data, Inode, Version};
use crate::stored::{self, kind};
use crate::{Error, Result, Time, VersionId, locks};

const EXPIRIES_MAX: u32 = 8;

/// Runs are lost if the cluster is away for longer than their lease. `attempt` writes them again.
pub(super) async fn while_expired<T>(attempt: impl AsyncFn(u32) -> Result<T>) -> Result<T> {
    let mut expiries = 0;
    loop {
        match attempt(expiries).await {
            Err(error) if error.is_unheld() && expiries < EXPIRIES_MAX => expiries += 1,
            outcome => return outcome,
        }
    }
}

/// The changes up to one moment.
struct Draft {
    serial: u64,
    changes: Pieces,
    appended: Vec<bytes::Bytes>,
    resized: Option<u64>,
    reach: u64,
    sent: u64,
    unsent_bytes: u64,
    unsaved: Unsaved,
}

impl State {
    fn draft(&mut self) -> Option<Draft> {
        self.later_reach = 0;
        let changes = self.changes.iter().map(|(range, it)| (range.clone(), it.source.clone()));
        Some(Draft {
            unsaved: self.unsaved?,
            serial: self.serial,
            changes: changes.collect(),
            appended: self.appended.clone(),
            resized: self.resized.map(|(_, size)| size),
            reach: self.reach,
            sent: self.sent,
            unsent_bytes: self.unsent_bytes,
        })
    }

    /// The base has the draft's changes from now on.
    fn absorb(&mut self, draft: &Draft, base: Rc<Version>) {
        self.base = base;
        self.changes = std::mem::take(&mut self.changes)
            .into_iter()
            .filter(|(_, it)| it.serial > draft.serial)
            .collect();
        // A discard may have taken them meanwhile.
        self.appended.drain(..draft.appended.len().min(self.appended.len()));
        self.resized.take_if(|(serial, _)| *serial <= draft.serial);
        // An upload that has begun since has taken the draft's bytes off already.
        let absorbed = if self.sent == draft.sent { draft.unsent_bytes } else { 0 };
        (self.reach, self.unsent_bytes) =
            (self.later_reach, self.unsent_bytes.saturating_sub(absorbed));
        (self.failure, self.drafted_bytes, self.is_wasteful) = (None, 0, false);
        self.has_lost_drafts = false;
    }

    /// What it would build on may no longer be pinned, and what it would append may be there.
    pub(super) fn lapse_if_unsure(&mut self, error: Error) {
        if let Error::Lapsed | Error::Records(Unavailable) = error {
            (self.has_lapsed, self.unsent_bytes) = (true, 0);
            self.changes.clear();
            self.appended.clear();
        }
    }
}

impl File {
    /// Returns once all changes so far are durable, and seen by every open.
    pub async fn commit(self: &Rc<Self>) -> Result<()> {
        let _alone = self.busy.write().await;
        self.commit_alone().await
    }

    /// Commits what it has, although that is no change.
    pub(crate) async fn commit_again(self: &Rc<Self>) -> Result<()> {
        let now = Time::now();
        self.state.borrow_mut().unsaved =
            Some(Unsaved { opener: Opener::default(), written: now, modified: now, bytes: 0 });
        self.commit().await
    }

    pub(super) async fn commit_alone(self: &Rc<Self>) -> Result<()> {
        if self.state.borrow().is_deleted {
            // It may have been restored.
            match self.mount.cells.inode(self.id, FRESH).await {
                Err(Error::Gone | Error::Uncached) => {}
                inode => self.state.borrow_mut().is_deleted = inode?.links == 0,
            }
        }
        let draft = match &mut *self.state.borrow_mut() {
            State { has_lapsed: true, .. } => return Err(Error::Lapsed),
            State { is_deleted: true, appended, .. } if appended.is_empty() => None,
            state => state.draft(),
        };
        let Some(draft) = draft else { return Ok(()) };
        let publish = async |expiries| self.publish(&draft, expiries > 1).await;
        match Box::pin(self.wherever(&draft, publish)).await {
            // Its inode has gone, so no one else can come to see it.
            Err(Error::Absent) => {
                let state = &mut *self.state.borrow_mut();
                for data in std::mem::take(&mut state.appended) {
                    let (range, source) = Source::memory(state.end(), data);
                    (state.reach, state.sent) = (range.end, 0);
                    state.changes.insert(range, super::Change { serial: state.serial, source });
                }
                state.is_deleted = true;
                Ok(())
            }
            outcome => self.lapse_if_unsure(outcome),
        }
    }

    /// Makes a base, on the cluster or on this machine's disk, wherever the mount works by the end.
    async fn wherever(
        &self,
        draft: &Draft,
        attempt: impl AsyncFn(u32) -> Result<()>,
    ) -> Result<()> {
        let (cells, mut is_unsure) = (&self.mount.cells, false);
        let outcome = loop {
            let outcome = match self.follow_mount(&draft.changes).await {
                Ok(()) => while_expired(&attempt).await,
                Err(Error::Uncached) if is_unsure => break Err(Error::Lapsed),
                Err(Error::CUT_OFF) if cells.offline().is_some() => continue,
                failure => failure,
            };
            let has_switched = self.state.borrow().is_local != cells.offline().is_some();
            match outcome {
                Err(Error::Switched) => is_unsure = true,
                Err(Error::CUT_OFF) if has_switched => is_unsure = true,
                Err(Error::CUT_OFF) if !self.state.borrow().is_local => break Err(Error::Lapsed),
                // The cluster may have the appends, and must not get them again.
                Err(_) if is_unsure && !self.state.borrow().appended.is_empty() => {
                    break Err(Error::Lapsed);
                }
                outcome => break outcome,
            }
        };
        if !self.state.borrow().kept.is_empty() {
            self.keep_needed(&Pieces::new());
        }
        outcome
    }

    pub(super) fn lapse_if_unsure<T>(&self, outcome: Result<T>) -> Result<T> {
        outcome.inspect_err(|error| self.state.borrow_mut().lapse_if_unsure(*error))
    }

    async fn body_of(
        &self,
        draft: &Draft,
        mut changes: Pieces,
        copies_first: bool,
        fresh: &mut Fresh,
    ) -> Result<Body> {
        Box::pin(self.replace_drafts(&mut changes, fresh)).await?;
        let base = self.state.borrow().base.clone();
        let mut size = draft.resized.unwrap_or(base.body.size).max(draft.reach);
        for (range, source) in draft.appended.iter().map(|data| {
            size += data.len() as u64;
            Source::memory(size - data.len() as u64, data.clone())
        }) {
            changes.insert(range, source);
        }
        (size <= self.mount.cells.size_max()).then_some(()).ok_or(Error::TooLarge)?;
        self.build(&base.body, &changes, size, copies_first, fresh).await
    }

    async fn publish(self: &Rc<Self>, draft: &Draft, copies_first: bool) -> Result<()> {
        // These stay good whatever the base turns out to be.
        let (mut changes, mut kept, mut conflicts) = (draft.changes.clone(), Fresh::new(), 0);
        let is_local = self.state.borrow().is_local;
        if self.overflows(&changes) {
            self.store(&mut changes, &mut kept).await?;
        }
        let rebase = async || {
            self.adopt_latest().await.map_err(|error| error.for_gone(Error::Absent))?;
            (self.state.borrow().is_local == is_local).then_some(()).ok_or(Error::Switched)
        };
        let (inode, fresh) = loop {
            let (mut fresh, base) = (Fresh::new(), self.version());
            let body = match self.body_of(draft, changes.clone(), copies_first, &mut fresh).await {
                // What it would copy went with its base, which another mount has replaced.
                Err(Error::Gone) if self.state.borrow().merges => {
                    rebase().await?;
                    (self.version() != base).then_some(()).ok_or(Error::Gone)?;
                    continue;
                }
                body => body?,
            };
            let is_fold = !kept.is_empty() || !fresh.is_empty();
            if !is_local {
                fresh.extend(Box::pin(self.hold_unpinning(&body, &changes)).await);
            }
            if let Some(inode) = self
                .mount
                .cells
                .transact(async |it| self.replace(it, draft, &body, is_fold).await)
                .await?
            {
                break (inode, fresh);
            }
            give_way(&mut conflicts).await;
            rebase().await?;
        };
        let version = inode.version()?.clone();
        self.note_pinned(version.body.leaf_ids().collect());
        let mut state = self.state.borrow_mut();
        state.absorb(draft, version.clone());
        (state.inode, state.staged, state.own) =
            (inode, None, Some((draft.unsaved.opener, version.id)));
        if state.serial == draft.serial {
            (state.unsaved, state.strips) = (None, None);
        }
        drop(state);
        if !is_local {
            self.hold_soon(kept.into_iter().chain(fresh).collect());
        }
        Ok(())
    }

    /// `None` if the base must be the latest version, and is not.
    async fn replace(
        &self,
        it: &mut Transaction<'_>,
        draft: &Draft,
        body: &Body,
        is_fold: bool,
    ) -> Result<Option<Rc<Inode>>> {
        let (id, writer) = (self.id, self.mount.writer()?);
        (self.state.borrow().is_local == it.local.is_some())
            .then_some(())
            .ok_or(Error::Switched)?;
        let old = it.inode(id).await.map_err(|error| error.for_gone(Error::Absent))?;
        let (present, Unsaved { opener, written, modified, .. }) = (old.version()?, draft.unsaved);
        let (base, own, merges) = {
            let state = self.state.borrow();
            (state.base.clone(), state.own, state.merges && state.staged.is_none())
        };
        if merges && it.local.map_or(present.id != base.id, |local| self.is_behind(local, present))
        {
            return Ok(None);
        }
        if self.mount.has_lock(id, |_| true) {
            let required = it.require(id, locks::token(id, writer), Error::Lapsed).await;
            // Another open may just have released the last.
            required.or_else(|error| {
                if self.mount.has_lock(id, |_| true) { Err(error) } else { Ok(()) }
            })?;
        }
        self.repin_in(it, body.leaf_ids().collect()).await?;
        let goes_on = own.is_some_and(|(by, last)| {
            by == opener && if self.is_shared { !is_fold } else { last == present.id }
        });
        it.goes_on = goes_on;
        if !goes_on && present.id.counter > 0 {
            it.keep_version(id, &old, false)?;
        } else if present.body.has_leaves() {
            it.also(id, stored::ask_for_sweep(id))?;
        }
        if present.id != base.id && body.has_leaves() {
            // A sweep that is under way may have missed the leaves that this brings back.
            it.also(id, Change::Delete(stored::name(kind::SWEEPING, &[id.0])))?;
        }
        if body.bytes() < present.body.bytes() {
            it.make_room();
        }
        let counter =
            present.id.counter.max(base.id.counter).checked_add(1).ok_or(Error::Format)?;
        let parent =
            if goes_on { present.parent } else { Some(base.id).filter(|it| it.counter > 0) };
        let version = Rc::new(Version {
            id: VersionId { counter, writer },
            parent,
            made: written,
            body: body.clone(),
        });
        self.state.borrow_mut().attempted = Some(version.id);
        let data = Data::File { is_shared: old.is_shared(), version };
        let mut inode =
            Inode { data, modified, changed: old.changed.max(written), ..(*old).clone() };
        if let Some(all) = self.state.borrow().strips {
            inode.xattrs.remove(CAPABILITIES);
            inode.mode = if all { without_privileges(inode.mode) } else { inode.mode };
        }
        Ok(Some(it.put(id, inode)))
    }

    /// Moves the changes into a base that only its pin keeps, so that they take no memory.
    pub(super) async fn stage(self: &Rc<Self>) -> Result<()> {
        let _alone = self.busy.write().await;
        let (draft, commits) = {
            let mut state = self.state.borrow_mut();
            (state.draft(), state.merges && !state.is_deleted)
        };
        let Some(draft) = draft.filter(|_| !commits) else { return self.commit_alone().await };
        let stage = async |expiries| {
            let mut fresh = Fresh::new();
            let body =
                self.body_of(&draft, draft.changes.clone(), expiries > 1, &mut fresh).await?;
            let first = self.put_staged(&body).await?;
            let state = &mut *self.state.borrow_mut();
            state.absorb(&draft, Rc::new(Version { body, ..*state.base }));
            state.staged = Some(first);
            Ok(())
        };
        self.lapse_if_unsure(self.wherever(&draft, stage).await)
    }
}
