//! Writing, and sending writes on before they are committed.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use scree_io::{sleep, spawn};

use super::memory::WRITE_OVERHEAD_BYTES;
use super::source::{Lister, Pieces, Source, length, within};
use super::{Change, File, Opener, State, Unsaved};
use crate::attributes::{CAPABILITIES, without_privileges};
use crate::body::{Leaf, Run, SIZE_MAX};
use crate::{Alteration, Error, Result, Time};

/// So that a size is quick to add up.
const APPENDS_MAX: usize = 1024;

impl State {
    fn reach_to(&mut self, end: u64) {
        (self.reach, self.later_reach) = (self.reach.max(end), self.later_reach.max(end));
    }

    fn put(&mut self, (range, source): (Range<u64>, Source)) {
        if !range.is_empty() {
            self.changes.insert(range, Change { serial: self.serial, source });
        }
    }
}

impl File {
    fn check_writable(&self) -> Result<()> {
        let state = &mut *self.state.borrow_mut();
        self.mount.writer()?;
        state.failure.take().or(state.has_lapsed.then_some(Error::Lapsed)).map_or(Ok(()), Err)
    }

    /// Makes one change, which holds `bytes` of data.
    async fn change<T>(
        self: &Rc<Self>,
        opener: Opener,
        bytes: usize,
        edit: impl FnOnce(&mut State) -> Result<T>,
    ) -> Result<T> {
        self.check_writable()?;
        self.protect();
        self.mount.memory.enlist(self);
        let tuning = &self.mount.cells.tuning;
        let (value, unsent, appends, stages) = {
            let (state, now) = (&mut *self.state.borrow_mut(), Time::now());
            state.serial += 1;
            let value = edit(state)?;
            let before = state.unsaved.map_or(0, |it| it.bytes);
            state.unsaved =
                Some(Unsaved { opener, written: now, modified: now, bytes: before + bytes as u64 });
            state.unsent_bytes += (bytes + WRITE_OVERHEAD_BYTES) as u64;
            (
                value,
                state.unsent_bytes,
                state.appended.len(),
                state.is_wasteful || state.changes.len() > tuning.changes_max,
            )
        };
        self.mount.count(|counts| counts.written_bytes += bytes as u64);
        // The change has been made. If what follows fails, the next write is told, and the commit tries again.
        let outcome = if self.is_shared
            && (unsent >= self.mount.options.flush_bytes || appends >= APPENDS_MAX)
        {
            Box::pin(self.relieve()).await
        } else if stages || unsent >= tuning.run_bytes && self.is_away() {
            Box::pin(self.stage()).await
        } else if self.is_shared {
            self.flush_soon();
            Ok(())
        } else if unsent >= tuning.run_bytes {
            let (file, serials) = (self.clone(), self.take_unsent());
            let turn = self.uploads.clone().acquire_owned().await;
            spawn(async move {
                let _turn = turn;
                file.note_failure(file.upload(serials).await);
            });
            Ok(())
        } else {
            Ok(())
        };
        self.note_failure(outcome);
        Ok(value)
    }

    /// Its writes cannot be sent on by themselves.
    fn is_away(&self) -> bool {
        self.state.borrow().is_local
            || self.state.borrow().has_lost_drafts
            || self.mount.cells.offline().is_some()
            || self.may_be_unpinned()
    }

    fn note_failure(&self, outcome: Result<()>) {
        // What was cut off is stored offline.
        if let Some(error) = outcome.err().filter(|error| *error != Error::CUT_OFF) {
            self.state.borrow_mut().failure = Some(error);
        }
    }

    /// What has been appended must have its place before any other change has.
    async fn place_appends(self: &Rc<Self>) -> Result<()> {
        while !self.state.borrow().appended.is_empty() {
            Box::pin(self.commit()).await?;
        }
        Ok(())
    }

    /// With no offset, it appends. Gives the offset, which for an append to a shared file may yet rise.
    pub async fn write(
        self: &Rc<Self>,
        opener: Opener,
        offset: Option<u64>,
        data: Bytes,
    ) -> Result<u64> {
        self.check_writable()?;
        let (len, data) = (data.len(), self.mount.memory.admit(data).await?);
        if offset.is_some() {
            self.place_appends().await?;
        }
        let write = |state: &mut State| {
            let start = offset.unwrap_or_else(|| state.size());
            let end = start
                .checked_add(len as u64)
                .filter(|end| *end <= self.mount.cells.size_max())
                .ok_or(Error::TooLarge)?;
            match offset {
                _ if len == 0 => {}
                None if self.is_shared && (!state.is_deleted || !state.appended.is_empty()) => {
                    state.appended.push(data)
                }
                _ => {
                    state.put(Source::memory(start, data));
                    state.reach_to(end);
                }
            }
            Ok(start)
        };
        self.change(opener, len, write).await
    }

    pub async fn resize(self: &Rc<Self>, opener: Opener, size: u64) -> Result<()> {
        (size <= self.mount.cells.size_max()).then_some(()).ok_or(Error::TooLarge)?;
        self.place_appends().await?;
        self.change(opener, 0, |state| {
            state.put((size..SIZE_MAX, Source::Zero));
            (state.resized, state.reach) = (Some((state.serial, size)), state.reach.min(size));
            state.later_reach = state.later_reach.min(size);
            state.is_wasteful |= state.drafted_bytes > 0 || state.staged.is_some();
            Ok(())
        })
        .await
    }

    /// Makes a hole of the range, or makes the file reach its end, or both. It reserves no space.
    pub async fn allocate(
        self: &Rc<Self>,
        opener: Opener,
        range: Range<u64>,
        clears: bool,
        extends: bool,
    ) -> Result<()> {
        (range.end <= self.mount.cells.size_max()).then_some(()).ok_or(Error::TooLarge)?;
        self.place_appends().await?;
        self.change(opener, 0, |state| {
            state.reach_to(if extends { range.end } else { 0 });
            state.put((if clears { range } else { 0..0 }, Source::Zero));
            Ok(())
        })
        .await
    }

    /// Call before a change. Says whether the inode has lost anything.
    pub async fn drop_privileges(&self, all: bool) -> Result<bool> {
        let inode = {
            let state = &mut *self.state.borrow_mut();
            state.strips = state.strips.max(Some(all));
            state.inode.clone()
        };
        let drops_privileges = all && without_privileges(inode.mode) != inode.mode;
        let drops_capabilities = inode.xattrs.contains_key(CAPABILITIES);
        if drops_privileges || drops_capabilities {
            let wish = Alteration { drops_privileges, drops_capabilities, ..Alteration::default() };
            Box::pin(self.mount.alter(self.id, Some(self), wish)).await?;
        }
        Ok(drops_privileges || drops_capabilities)
    }

    /// Half the time is left for the commit and the others' reads.
    fn flush_soon(self: &Rc<Self>) {
        if !std::mem::replace(&mut self.state.borrow_mut().flush_is_due, true) {
            let (file, delay) = (Rc::downgrade(self), self.mount.options.flush_after / 2);
            spawn(async move {
                sleep(delay).await;
                if let Some(file) = file.upgrade() {
                    file.state.borrow_mut().flush_is_due = false;
                    file.note_failure(file.commit().await);
                }
            });
        }
    }

    fn take_unsent(&self) -> Range<u64> {
        let state = &mut *self.state.borrow_mut();
        state.unsent_bytes = 0;
        std::mem::replace(&mut state.sent, state.serial) + 1..state.serial + 1
    }

    /// Gets its writes out of memory.
    pub(super) async fn relieve(self: &Rc<Self>) -> Result<()> {
        let commits = {
            let state = self.state.borrow();
            self.is_shared && !state.is_deleted || !state.appended.is_empty()
        };
        if commits {
            return self.commit().await;
        }
        match self.upload(self.take_unsent()).await {
            Err(Error::CUT_OFF) => self.stage().await,
            outcome => outcome,
        }
    }

    /// Stores the writes with these serials, each run under a leaf that only lists it.
    async fn upload(&self, serials: Range<u64>) -> Result<()> {
        let _busy = self.busy.read().await;
        let is_meant = |change: &Change| {
            serials.contains(&change.serial) && matches!(change.source, Source::Memory { .. })
        };
        let mut pieces = Pieces::from_iter(
            self.state
                .borrow()
                .changes
                .iter()
                .filter(|(_, it)| is_meant(it))
                .map(|(range, it)| (range.clone(), it.source.clone())),
        );
        let bytes: u64 = pieces.iter().map(|(range, _)| length(range)).sum();
        if let Err(error) = self.store_drafts(&mut pieces).await {
            let state = &mut *self.state.borrow_mut();
            (state.sent, state.unsent_bytes) = (0, state.unsent_bytes + bytes);
            state.lapse_if_unsure(error);
            return Err(error);
        }
        let State { changes, drafted_bytes, is_wasteful, .. } = &mut *self.state.borrow_mut();
        for (range, source) in pieces {
            // The rest has been written again.
            for part in Vec::from_iter(
                within(changes, &range).filter(|(_, it)| is_meant(it)).map(|(part, _)| part),
            ) {
                changes.insert(part, Change { serial: 0, source: source.clone() });
            }
        }
        // Drafts stay for a whole round, however much of them has been written again.
        let live: u64 =
            changes.iter().filter(|(_, it)| it.serial == 0).map(|(range, _)| length(range)).sum();
        *drafted_bytes += bytes;
        *is_wasteful |= *drafted_bytes > 2 * live + 8 * self.mount.cells.tuning.run_bytes;
        Ok(())
    }

    async fn store_drafts(&self, pieces: &mut Pieces) -> Result<()> {
        (!self.is_away()).then_some(()).ok_or(Error::CUT_OFF)?;
        let store = async |_| {
            let (mut stored, mut runs) = (pieces.clone(), Vec::new());
            self.store(&mut stored, &mut runs).await?;
            let drafts = runs
                .iter()
                .map(|(run, _)| (draft_id(run), Leaf { runs: vec![*run], extents: Vec::new() }));
            self.put_leaves(drafts.collect()).await.map(|()| stored)
        };
        let stored = super::commit::while_expired(store).await?;
        let listed = |source| match source {
            Source::Stored { origin, run, .. } => {
                Source::Stored { origin, run, lister: Lister::Leaf(draft_id(&run)) }
            }
            other => other,
        };
        *pieces = stored.into_iter().map(|(range, source)| (range, listed(source))).collect();
        Ok(())
    }
}

fn draft_id(run: &Run) -> u64 {
    scree_codec::checksum(&run.chunks.id.to_le_bytes())
}
