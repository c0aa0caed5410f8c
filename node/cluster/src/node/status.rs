//! A node's health, as operators see it.

use scree_protocol::{MapView, PoolId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::board::Posted;
use crate::primary::decide;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub cluster: Uuid,
    pub health: Health,
    /// Every group can be read.
    pub ready: bool,
    /// Why the health is not `ok`, in sentences.
    pub reasons: Vec<String>,
    /// The default pool's, such as `4+2`, once the map is known.
    pub coding: Option<String>,
    pub groups: GroupCounts,
    pub drives: Vec<DriveStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// Everything is at full redundancy.
    Ok,
    Degraded,
    Unavailable,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupCounts {
    pub total: usize,
    /// Serving, with fewer copies of their records than the pool asks for.
    pub degraded: usize,
    pub unavailable: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DriveStatus {
    pub name: String,
    pub uuid: Option<Uuid>,
    pub state: DriveState,
    pub problem: Option<String>,
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    /// Reads that met an error or a wrong checksum since the node started.
    pub bad_reads: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DriveState {
    #[default]
    Opening,
    Up,
    Missing,
    /// Not a drive of this cluster, or not usable; left untouched.
    Refused,
    Failed,
}

pub(super) fn of(cluster: Uuid, posted: &Posted) -> Status {
    let (mut groups, mut reasons, mut coding) = (GroupCounts::default(), Vec::new(), None);
    let mut reason = |count: usize, text: &str| {
        if count > 0 {
            reasons.push(format!("{text}: {count}"));
        }
    };
    if let MapView::Known(map) = &posted.map {
        coding = map.pool(PoolId::DEFAULT).map(|pool| pool.coding.to_string());
        for (id, group) in map.groups() {
            let copies = group.in_sync.iter().filter(|drive| map.is_up(**drive)).count();
            groups.total += 1;
            if decide::leader(map, group).is_none() || posted.groups.get(&id) != Some(&Ok(())) {
                groups.unavailable += 1;
            } else if map.pool(id.pool).is_some_and(|pool| copies < pool.copies()) {
                groups.degraded += 1;
            }
        }
        let up = || posted.drives.iter().filter(|drive| drive.state == DriveState::Up);
        reason(groups.unavailable, "groups that cannot be read");
        reason(map.drives.iter().filter(|drive| !drive.up).count(), "drives that are down");
        reason(groups.degraded, "groups that are short of copies");
        let damaged = up().filter(|drive| drive.problem.is_some() || drive.bad_reads > 0);
        reason(damaged.count(), "drives with damaged data");
        let narrow = posted.narrow.iter().filter(|narrow| **narrow);
        reason(narrow.count(), "drives with stripes that were written narrow during a failure");
    } else {
        reasons.push(posted.map_problem.clone().unwrap_or("the drives are being opened".into()));
    }
    let ready = groups.total > 0 && groups.unavailable == 0;
    let health = match (ready, reasons.is_empty()) {
        (false, _) => Health::Unavailable,
        (true, false) => Health::Degraded,
        (true, true) => Health::Ok,
    };
    Status { cluster, health, ready, reasons, coding, groups, drives: posted.drives.clone() }
}
