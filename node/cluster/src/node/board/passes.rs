//! Wishes for a pass, what passes have found, and the progress of work.

use std::time::Instant;

use scree_protocol::{Map, Stamp};

use super::{Board, Posted};
use crate::peers::reports::Report;
use crate::{ChunkCounts, WorkKind};

/// Wishes for a pass are counted; a pass answers all that were made before it began.
#[derive(Default)]
pub(super) struct Passes {
    wishes: u64,
    /// The last wish that came with a reason to think that redundancy is short.
    doubt: u64,
    /// The last wish that a survey has answered, and what it found.
    surveyed: Option<(u64, ChunkCounts)>,
    /// The last wish that a whole pass has answered, and whether all was then readable and mended.
    finished: (u64, bool),
    /// The last wish that the warden cannot tell from the map, and the last that it has been told.
    asked: u64,
    forwarded: u64,
    /// The last map that cast doubt on the chunks.
    doubtful_map: Stamp,
}

pub(in crate::node) struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub began: Instant,
    pub latest: Instant,
}

impl Passes {
    pub fn note_map(&mut self, old: Option<&Map>, new: &Map) {
        let is_alike = |old: &Map| {
            old.warden() == new.warden()
                && old
                    .drives
                    .iter()
                    .zip(&new.drives)
                    .all(|(a, b)| (a.up, a.opening) == (b.up, b.opening))
                && old
                    .pools
                    .iter()
                    .zip(&new.pools)
                    .all(|(a, b)| (a.coding, a.domain) == (b.coding, b.domain))
        };
        if !old.is_some_and(is_alike) {
            self.wishes += 1;
            (self.doubt, self.doubtful_map) = (self.wishes, new.version);
        }
    }
}

impl Posted {
    pub fn is_warden(&self) -> bool {
        self.me.is_some() && self.known().and_then(Map::warden) == self.me
    }

    /// `None` on the warden itself.
    pub fn wardens_report(&self) -> Option<&Report> {
        self.peers.reports.get(&self.known()?.warden()?)
    }

    pub fn chunks(&self) -> ChunkCounts {
        let own = || self.passes.surveyed.map(|(_, chunks)| chunks).unwrap_or_default();
        self.wardens_report().map_or_else(own, |report| report.chunks)
    }

    /// Whether the last survey may be out of date.
    pub fn is_checking(&self) -> bool {
        let passes = &self.passes;
        if self.is_warden() {
            return passes.surveyed.is_none_or(|(wishes, _)| wishes < passes.doubt);
        }
        passes.forwarded < passes.asked.min(passes.doubt)
            || self
                .wardens_report()
                .is_none_or(|report| report.checking || report.version < passes.doubtful_map)
    }

    pub(super) fn add_progress(&mut self, kind: WorkKind, bytes: u64, now: Instant) {
        if let Some(progress) = self.work.get_mut(&kind) {
            (progress.done_bytes, progress.latest) =
                (progress.total_bytes.min(progress.done_bytes + bytes), now);
        }
    }
}

impl Board {
    /// `doubt` if some chunk may have less redundancy than the last survey found.
    pub fn ask_for_pass(&self, doubt: bool) {
        let passes = &mut self.posted().passes;
        passes.wishes += 1;
        passes.asked = passes.wishes;
        passes.doubt = if doubt { passes.wishes } else { passes.doubt };
    }

    pub fn pass_wishes(&self) -> u64 {
        self.posted().passes.wishes
    }

    /// The last wish, if the warden has yet to be told, and whether doubt goes with it.
    pub fn wish_to_forward(&self) -> Option<(u64, bool)> {
        let passes = &self.posted().passes;
        (passes.asked > passes.forwarded)
            .then_some((passes.wishes, passes.doubt > passes.forwarded))
    }

    pub fn note_forwarded(&self, wish: u64) {
        self.posted().passes.forwarded = wish;
    }

    pub fn note_survey(&self, wishes: u64, chunks: ChunkCounts) {
        let posted = &mut *self.posted();
        (posted.passes.surveyed, posted.started) = (Some((wishes, chunks)), true);
    }

    pub fn chunks(&self) -> ChunkCounts {
        self.posted().chunks()
    }

    pub fn is_checking(&self) -> bool {
        self.posted().is_checking()
    }

    pub fn note_pass(&self, wishes: u64, whole: bool) {
        self.posted().passes.finished = (wishes, whole);
    }

    pub fn pass_outcome(&self, wish: u64) -> Option<bool> {
        let (answered, whole) = self.posted().passes.finished;
        (answered >= wish).then_some(whole)
    }

    pub fn note_started(&self) {
        self.posted().started = true;
    }

    pub fn has_started(&self) -> bool {
        self.posted().started
    }

    pub fn begin_work(&self, kind: WorkKind, total_bytes: u64, now: Instant) {
        self.posted()
            .work
            .insert(kind, Progress { done_bytes: 0, total_bytes, began: now, latest: now });
    }

    pub fn note_progress(&self, kind: WorkKind, bytes: u64, now: Instant) {
        let posted = &mut *self.posted();
        *posted.worked.entry(kind).or_default() += bytes;
        posted.add_progress(kind, bytes, now);
    }

    pub fn end_work(&self, kind: WorkKind) {
        self.posted().work.remove(&kind);
    }
}
