//! Where the cores post the state of their drives and groups, for any thread to read.

use std::collections::BTreeMap;
use std::sync::{Mutex, MutexGuard, PoisonError};

use scree_protocol::{Fault, GroupId, MapView};
use scree_store::Usage;
use uuid::Uuid;

use super::status;
use crate::{DriveState, DriveStatus, Status};

pub(crate) struct Board(Mutex<Posted>);

#[derive(Default)]
pub(super) struct Posted {
    /// By bay.
    pub drives: Vec<DriveStatus>,
    /// By bay: it holds fragments of stripes narrower than their pool's.
    pub narrow: Vec<bool>,
    pub map: MapView,
    pub map_problem: Option<String>,
    /// How each group's last attempt at a term went; a group that has made none is absent.
    pub groups: BTreeMap<GroupId, Result<(), String>>,
    refusal: Option<String>,
    stopping: bool,
}

impl Board {
    pub(super) fn new(names: impl Iterator<Item = String>) -> Self {
        let drives: Vec<_> =
            names.map(|name| DriveStatus { name, ..DriveStatus::default() }).collect();
        Self(Mutex::new(Posted { narrow: vec![false; drives.len()], drives, ..Posted::default() }))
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

    pub fn is_opening(&self) -> bool {
        self.posted().drives.iter().any(|drive| drive.state == DriveState::Opening)
    }

    pub fn open_bays(&self) -> Vec<(usize, Uuid)> {
        let posted = self.posted();
        let up =
            posted.drives.iter().enumerate().filter(|(_, drive)| drive.state == DriveState::Up);
        up.filter_map(|(bay, drive)| Some((bay, drive.uuid?))).collect()
    }

    /// Fails with the name of the bay that already has this drive.
    pub(super) fn claim(&self, bay: usize, uuid: Uuid) -> Result<(), String> {
        let drives = &mut self.posted().drives;
        let rival = drives.iter().enumerate().find(|(other, drive)| {
            *other != bay
                && drive.uuid == Some(uuid)
                && matches!(drive.state, DriveState::Opening | DriveState::Up)
        });
        if let Some((_, rival)) = rival {
            return Err(rival.name.clone());
        }
        (drives[bay].uuid, drives[bay].state) = (Some(uuid), DriveState::Opening);
        Ok(())
    }

    pub(super) fn note_up(&self, bay: usize, damaged: bool) {
        let drive = &mut self.posted().drives[bay];
        if drive.problem.is_some() {
            tracing::info!("drive {} is back", drive.name);
        }
        drive.state = DriveState::Up;
        drive.problem = damaged.then(|| "has lost entries to damage".into());
        if let Some(problem) = &drive.problem {
            tracing::warn!("drive {} {problem}", drive.name);
        }
    }

    pub(super) fn note_trouble(&self, bay: usize, state: DriveState, problem: String) {
        let drive = &mut self.posted().drives[bay];
        if drive.problem.as_ref() != Some(&problem) {
            tracing::warn!("drive {}: {problem}", drive.name);
        }
        (drive.state, drive.problem) = (state, Some(problem));
    }

    pub(super) fn note_refusal(&self, bay: usize, problem: &str) {
        let posted = &mut *self.posted();
        posted.refusal.get_or_insert(format!("drive {}: {problem}", posted.drives[bay].name));
    }

    pub(super) fn note_usage(&self, bay: usize, usage: Usage, narrow: bool) {
        let posted = &mut *self.posted();
        let drive = &mut posted.drives[bay];
        (drive.capacity_bytes, drive.used_bytes) = (usage.capacity_bytes, usage.used_bytes);
        posted.narrow[bay] = narrow;
    }

    pub fn note_bad_read(&self, uuid: Uuid) {
        for drive in self.posted().drives.iter_mut().filter(|drive| drive.uuid == Some(uuid)) {
            drive.bad_reads += 1;
            if drive.bad_reads.is_power_of_two() {
                tracing::warn!("drive {}: {} reads have met damage", drive.name, drive.bad_reads);
            }
        }
    }

    pub(super) fn note_map(&self, map: MapView) {
        let posted = &mut *self.posted();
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
        let before = self.posted().groups.insert(id, outcome.clone());
        if let Err(obstacle) = &outcome
            && before.as_ref() != Some(&outcome)
        {
            tracing::error!("group {} of pool {} is unavailable: {obstacle}", id.index, id.pool.0);
        }
    }

    /// Leaves a more telling reason in place.
    pub fn note_stuck(&self, id: GroupId, fault: Fault) {
        let explained = self.posted().groups.get(&id).is_some_and(Result::is_err);
        if !explained {
            self.note_group(id, Err(fault.to_string()));
        }
    }

    pub(super) fn note_stopping(&self) {
        self.posted().stopping = true;
    }
}
