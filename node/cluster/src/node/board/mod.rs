//! Where the cores post the state of their drives, groups and work, for any thread to read.

mod passes;
pub(crate) mod peers;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use scree_io::DriveSource;
use scree_protocol::{Fault, GroupId, Map, MapView, NodeId};
use scree_store::Usage;
use uuid::Uuid;

use self::passes::Passes;
pub(super) use self::passes::Progress;
use self::peers::PeerNews;
use super::health;
use crate::admin::space::Usages;
use crate::{DriveState, DriveStatus, Status, WorkKind};

pub(crate) struct Board(Mutex<Posted>);

#[derive(Default)]
pub(super) struct Posted {
    pub bays: Vec<Bay>,
    map: MapView,
    pub me: Option<NodeId>,
    pub map_problem: Option<String>,
    /// How each group's last attempt at a term went; a group that has made none is absent.
    pub groups: BTreeMap<GroupId, Result<(), String>>,
    /// The groups that have had a term since the node started.
    served: BTreeSet<GroupId>,
    passes: Passes,
    pub work: BTreeMap<WorkKind, Progress>,
    /// The bytes that this node's drives have worked through since it started.
    pub worked: BTreeMap<WorkKind, u64>,
    pub peers: PeerNews,
    /// The first survey is over, or is no longer waited for.
    pub started: bool,
    refusal: Option<String>,
    stopping: bool,
}

pub(super) struct Bay {
    source: Arc<dyn DriveSource>,
    pub drive: DriveStatus,
    pub usage: Usage,
    pub picture: String,
    pub needs_scrub: bool,
    size: u64,
    opening: u32,
    /// An operator has put another drive there.
    look_again: bool,
}

/// A bay whose drive is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct OpenBay {
    pub bay: usize,
    pub uuid: Uuid,
    pub opening: u32,
}

impl Posted {
    pub fn known(&self) -> Option<&Map> {
        match &self.map {
            MapView::Known(map) => Some(map),
            _ => None,
        }
    }

    fn up(&self) -> impl Iterator<Item = (Uuid, &Bay)> {
        let up = self.bays.iter().filter(|bay| bay.drive.state == DriveState::Up);
        up.filter_map(|bay| Some((bay.drive.uuid?, bay)))
    }

    pub fn own_usages(&self) -> impl Iterator<Item = (Uuid, Usage)> {
        self.up().map(|(uuid, bay)| (uuid, bay.usage.clone()))
    }

    pub fn own_damaged(&self) -> impl Iterator<Item = Uuid> {
        self.up().filter(|(_, bay)| bay.needs_scrub).map(|(uuid, _)| uuid)
    }

    pub fn usages(&self) -> Usages {
        self.peers
            .reports
            .values()
            .flat_map(|report| report.usages.clone())
            .chain(self.own_usages())
            .collect()
    }

    pub fn damaged(&self) -> impl Iterator<Item = Uuid> {
        self.peers
            .reports
            .values()
            .flat_map(|report| report.damaged.clone())
            .chain(self.own_damaged())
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

    pub(super) fn status(&self, cluster: Uuid, node: &str) -> Status {
        health::of(cluster, node, &self.posted())
    }

    pub(super) fn worked(&self) -> Vec<(WorkKind, u64)> {
        self.posted().worked.clone().into_iter().collect()
    }

    pub(super) fn refusal(&self) -> Option<String> {
        self.posted().refusal.clone()
    }

    /// Stops the node.
    pub fn refuse_to_run(&self, reason: String) {
        self.posted().refusal.get_or_insert(reason);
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
            picture: String::new(),
            needs_scrub: false,
            size: 0,
            opening: 0,
            look_again: false,
        });
        bays.len() - 1
    }

    pub fn bay_count(&self) -> usize {
        self.posted().bays.len()
    }

    pub fn source_in(&self, bay: usize) -> Arc<dyn DriveSource> {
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

    pub fn open_bays(&self) -> Vec<OpenBay> {
        let posted = self.posted();
        let up =
            posted.bays.iter().enumerate().filter(|(_, bay)| bay.drive.state == DriveState::Up);
        up.filter_map(|(at, bay)| {
            Some(OpenBay { bay: at, uuid: bay.drive.uuid?, opening: bay.opening })
        })
        .collect()
    }

    pub fn usages(&self) -> Usages {
        self.posted().usages()
    }

    /// The drives that need a scrub.
    pub fn damaged(&self) -> BTreeSet<Uuid> {
        self.posted().damaged().collect()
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

    pub(super) fn note_up(&self, bay: usize, opening: u32) {
        let posted = &mut *self.posted();
        posted.bays[bay].opening = opening;
        let drive = &mut posted.bays[bay].drive;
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

    pub fn note_usage(&self, uuid: Uuid, usage: Usage, picture: String, needs_scrub: bool) {
        let is_it = |bay: &&mut Bay| {
            bay.drive.uuid == Some(uuid)
                && matches!(bay.drive.state, DriveState::Opening | DriveState::Up)
        };
        if let Some(bay) = self.posted().bays.iter_mut().find(is_it) {
            if needs_scrub && !bay.needs_scrub {
                tracing::warn!("drive {} has damaged data, and will be scrubbed", bay.drive.name);
            }
            (bay.usage, bay.picture, bay.needs_scrub) = (usage, picture, needs_scrub);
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
    pub(super) fn note_map(&self, map: MapView, me: Option<NodeId>) {
        let posted = &mut *self.posted();
        let old = std::mem::replace(&mut posted.map, map.clone());
        posted.me = me;
        let MapView::Known(new) = map else { return posted.groups.clear() };
        let old = if let MapView::Known(old) = &old { Some(&**old) } else { None };
        if old.is_some_and(|old| old.pools[0].group_bits != new.pools[0].group_bits) {
            posted.groups.clear();
        }
        posted.passes.note_map(old, &new);
        posted
            .peers
            .reports
            .retain(|node, _| new.nodes.get(node.0 as usize).is_some_and(|node| node.up));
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
        if !self.posted().groups.get(&id).is_some_and(Result::is_err) {
            self.note_group(id, Err(fault.to_string()));
        }
    }

    /// An old outcome must not count if the group comes back to this node.
    pub fn forget_group(&self, id: GroupId) {
        self.posted().groups.remove(&id);
    }

    pub fn is_stuck(&self, id: GroupId) -> bool {
        let posted = self.posted();
        posted.groups.get(&id).is_some_and(Result::is_err)
            || posted.peers.reports.values().any(|report| report.stuck.contains(&id))
    }

    pub fn has_served(&self, id: GroupId) -> bool {
        self.posted().served.contains(&id)
    }

    pub fn all_groups_serve(&self) -> bool {
        health::count_groups(&self.posted()).is_some_and(|groups| groups.unavailable == 0)
    }
}
