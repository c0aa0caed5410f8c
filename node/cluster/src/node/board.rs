//! Where the cores post the state of their drives, groups and work, for any thread to read.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

use scree_io::DriveSource;
use scree_protocol::{Fault, GroupId, MapView};
use scree_store::Usage;
use uuid::Uuid;

use super::status;
use crate::admin::space::Usages;
use crate::{ChunkCounts, DriveState, DriveStatus, ScrubReport, Status, WorkKind};

pub(crate) struct Board(Mutex<Posted>);

#[derive(Default)]
pub(super) struct Posted {
    pub bays: Vec<Bay>,
    pub map: MapView,
    pub map_problem: Option<String>,
    /// How each group's last attempt at a term went; a group that has made none is absent.
    pub groups: BTreeMap<GroupId, Result<(), String>>,
    /// The groups that have had a term since the node started.
    served: BTreeSet<GroupId>,
    pub passes: Passes,
    pub work: BTreeMap<WorkKind, Progress>,
    scrubs_wished: u64,
    pub scrubs_finished: u64,
    pub last_scrub: Option<ScrubReport>,
    /// The first survey is over, or is no longer waited for.
    pub started: bool,
    refusal: Option<String>,
    stopping: bool,
}

pub(super) struct Bay {
    source: Arc<dyn DriveSource>,
    pub drive: DriveStatus,
    pub usage: Usage,
    pub needs_scrub: bool,
    size: u64,
    /// An operator has put another drive there.
    look_again: bool,
}

/// Wishes for a pass are counted; a pass answers all that were made before it began.
#[derive(Default)]
pub(super) struct Passes {
    wishes: u64,
    /// The last wish that came with a reason to think that redundancy is short.
    pub doubt: u64,
    /// The last wish that a survey has answered, and what it found.
    pub surveyed: Option<(u64, ChunkCounts)>,
    /// The last wish that a whole pass has answered, and whether all was then readable and mended.
    finished: (u64, bool),
}

pub(super) struct Progress {
    pub done_bytes: u64,
    pub total_bytes: u64,
    pub began: Instant,
    pub latest: Instant,
}

impl Posted {
    pub fn usages(&self) -> Usages {
        let up = self.bays.iter().filter(|bay| bay.drive.state == DriveState::Up);
        up.filter_map(|bay| Some((bay.drive.uuid?, bay.usage.clone()))).collect()
    }
}

impl Board {
    pub(super) fn new(sources: Vec<Arc<dyn DriveSource>>) -> Self {
        let board = Self(Mutex::default());
        for source in sources {
            board.add_bay(source);
        }
        board
    }

    fn posted(&self) -> MutexGuard<'_, Posted> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn status(&self, cluster: Uuid) -> Status {
        status::of(cluster, &self.posted())
    }

    pub(super) fn refusal(&self) -> Option<String> {
        self.posted().refusal.clone()
    }

    pub fn is_stopping(&self) -> bool {
        self.posted().stopping
    }

    pub(super) fn note_stopping(&self) {
        self.posted().stopping = true;
    }
}

/// Drives.
impl Board {
    pub(super) fn add_bay(&self, source: Arc<dyn DriveSource>) -> usize {
        let (bays, drive) = (
            &mut self.posted().bays,
            DriveStatus { name: source.name(), ..DriveStatus::default() },
        );
        bays.push(Bay {
            source,
            drive,
            usage: Usage::default(),
            needs_scrub: false,
            size: 0,
            look_again: false,
        });
        bays.len() - 1
    }

    pub fn bay_count(&self) -> usize {
        self.posted().bays.len()
    }

    pub(super) fn source_in(&self, bay: usize) -> Arc<dyn DriveSource> {
        self.posted().bays[bay].source.clone()
    }

    pub fn drive_in(&self, bay: usize) -> DriveStatus {
        self.posted().bays[bay].drive.clone()
    }

    pub fn size_in(&self, bay: usize) -> u64 {
        self.posted().bays[bay].size
    }

    pub fn bay_named(&self, name: &str) -> Option<usize> {
        self.posted().bays.iter().position(|bay| bay.drive.name == name)
    }

    pub(super) fn set_look_again(&self, bay: usize, wanted: bool) -> bool {
        std::mem::replace(&mut self.posted().bays[bay].look_again, wanted)
    }

    pub fn is_opening(&self) -> bool {
        self.posted().bays.iter().any(|bay| bay.drive.state == DriveState::Opening)
    }

    pub fn open_bays(&self) -> Vec<(usize, Uuid)> {
        let posted = self.posted();
        let up =
            posted.bays.iter().enumerate().filter(|(_, bay)| bay.drive.state == DriveState::Up);
        up.filter_map(|(at, bay)| Some((at, bay.drive.uuid?))).collect()
    }

    pub fn usages(&self) -> Usages {
        self.posted().usages()
    }

    pub fn needs_scrub(&self, uuid: Uuid) -> bool {
        self.posted().bays.iter().any(|bay| bay.drive.uuid == Some(uuid) && bay.needs_scrub)
    }

    /// Fails with the name of the bay that already has this drive.
    pub(super) fn claim(&self, bay: usize, uuid: Uuid, size: u64) -> Result<(), String> {
        let bays = &mut self.posted().bays;
        let rival = bays.iter().enumerate().find(|(other, Bay { drive, .. })| {
            *other != bay
                && drive.uuid == Some(uuid)
                && matches!(drive.state, DriveState::Opening | DriveState::Up)
        });
        if let Some((_, rival)) = rival {
            return Err(rival.drive.name.clone());
        }
        let bay = &mut bays[bay];
        (bay.drive.uuid, bay.drive.state, bay.size) = (Some(uuid), DriveState::Opening, size);
        Ok(())
    }

    pub(super) fn note_up(&self, bay: usize) {
        let drive = &mut self.posted().bays[bay].drive;
        if drive.problem.take().is_some() {
            tracing::info!("drive {} is up", drive.name);
        }
        drive.state = DriveState::Up;
    }

    pub(super) fn note_trouble(&self, bay: usize, state: DriveState, problem: String) {
        let drive = &mut self.posted().bays[bay].drive;
        if drive.problem.as_ref() != Some(&problem) {
            tracing::warn!("drive {}: {problem}", drive.name);
        }
        (drive.state, drive.problem) = (state, Some(problem));
    }

    pub(super) fn note_refusal(&self, bay: usize, problem: &str) {
        let posted = &mut *self.posted();
        posted.refusal.get_or_insert(format!("drive {}: {problem}", posted.bays[bay].drive.name));
    }

    pub fn note_usage(&self, uuid: Uuid, usage: Usage, needs_scrub: bool) {
        let is_it = |bay: &&mut Bay| {
            bay.drive.uuid == Some(uuid)
                && matches!(bay.drive.state, DriveState::Opening | DriveState::Up)
        };
        if let Some(bay) = self.posted().bays.iter_mut().find(is_it) {
            if needs_scrub && !bay.needs_scrub {
                tracing::warn!("drive {} has damaged data, and will be scrubbed", bay.drive.name);
            }
            (bay.usage, bay.needs_scrub) = (usage, needs_scrub);
        }
    }

    pub fn note_bad_read(&self, uuid: Uuid) {
        for Bay { drive, .. } in
            self.posted().bays.iter_mut().filter(|bay| bay.drive.uuid == Some(uuid))
        {
            drive.bad_reads += 1;
            if drive.bad_reads.is_power_of_two() {
                tracing::warn!("drive {}: {} reads have met damage", drive.name, drive.bad_reads);
            }
        }
    }
}

/// The map and its groups.
impl Board {
    pub(super) fn note_map(&self, map: MapView) {
        let posted = &mut *self.posted();
        let drives = |map: &MapView| match map {
            MapView::Known(map) => map.drives.iter().map(|drive| drive.up).collect(),
            _ => Vec::new(),
        };
        let codings = |map: &MapView| match map {
            MapView::Known(map) => map.pools.iter().map(|pool| pool.coding).collect(),
            _ => Vec::new(),
        };
        let (old, new) = (&posted.map, &map);
        let differs = |old: Vec<bool>, new: Vec<bool>| old.is_empty() || !new.starts_with(&old);
        if differs(drives(old), drives(new)) || !codings(new).starts_with(&codings(old)) {
            posted.passes.wishes += 1;
            posted.passes.doubt = posted.passes.wishes;
        }
        if !matches!(map, MapView::Known(_)) {
            posted.groups.clear();
        }
        posted.map = map;
    }

    pub fn note_map_problem(&self, problem: Option<String>) {
        let posted = &mut *self.posted();
        if let Some(new) = problem.as_ref().filter(|_| problem != posted.map_problem) {
            tracing::error!("unavailable: {new}");
        }
        posted.map_problem = problem;
    }

    pub fn note_group(&self, id: GroupId, outcome: Result<(), String>) {
        self.posted().served.extend(outcome.is_ok().then_some(id));
        let before = self.posted().groups.insert(id, outcome.clone());
        if let Err(obstacle) = &outcome
            && before.as_ref() != Some(&outcome)
        {
            tracing::error!("group {} of pool {} is unavailable: {obstacle}", id.index, id.pool.0);
        }
    }

    /// Leaves a more telling reason in place.
    pub fn note_stuck(&self, id: GroupId, fault: Fault) {
        if !self.is_stuck(id) {
            self.note_group(id, Err(fault.to_string()));
        }
    }

    pub fn is_stuck(&self, id: GroupId) -> bool {
        self.posted().groups.get(&id).is_some_and(Result::is_err)
    }

    pub fn has_served(&self, id: GroupId) -> bool {
        self.posted().served.contains(&id)
    }

    pub fn all_groups_serve(&self) -> bool {
        status::count_groups(&self.posted()).is_some_and(|groups| groups.unavailable == 0)
    }
}

/// Passes and scrubs.
impl Board {
    /// `doubt` if some chunk may have less redundancy than the last survey found.
    pub fn ask_for_pass(&self, doubt: bool) {
        let passes = &mut self.posted().passes;
        passes.wishes += 1;
        passes.doubt = if doubt { passes.wishes } else { passes.doubt };
    }

    pub fn pass_wishes(&self) -> u64 {
        self.posted().passes.wishes
    }

    pub fn note_survey(&self, wishes: u64, chunks: ChunkCounts) {
        let posted = &mut *self.posted();
        (posted.passes.surveyed, posted.started) = (Some((wishes, chunks)), true);
    }

    pub fn chunks(&self) -> ChunkCounts {
        self.posted().passes.surveyed.map(|(_, chunks)| chunks).unwrap_or_default()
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

    pub fn wish_for_scrub(&self) -> u64 {
        let posted = &mut *self.posted();
        posted.scrubs_wished += 1;
        posted.scrubs_wished
    }

    /// The last wish, if no scrub has answered it.
    pub fn scrub_wish(&self) -> Option<u64> {
        let posted = self.posted();
        Some(posted.scrubs_wished).filter(|wish| *wish > posted.scrubs_finished)
    }

    pub fn note_scrub(&self, wish: Option<u64>, report: ScrubReport) {
        let ScrubReport { checked_bytes, found, lost } = report;
        tracing::info!(checked_bytes, found, lost, "scrub finished");
        let posted = &mut *self.posted();
        (posted.scrubs_finished, posted.last_scrub) =
            (wish.unwrap_or(posted.scrubs_finished), Some(report));
    }

    pub fn begin_work(&self, kind: WorkKind, total_bytes: u64, now: Instant) {
        self.posted()
            .work
            .insert(kind, Progress { done_bytes: 0, total_bytes, began: now, latest: now });
    }

    pub fn note_progress(&self, kind: WorkKind, bytes: u64, now: Instant) {
        if let Some(progress) = self.posted().work.get_mut(&kind) {
            (progress.done_bytes, progress.latest) =
                (progress.total_bytes.min(progress.done_bytes + bytes), now);
        }
    }

    pub fn end_work(&self, kind: WorkKind) {
        self.posted().work.remove(&kind);
    }
}
