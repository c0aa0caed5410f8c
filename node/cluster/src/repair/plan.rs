//! What one chunk needs, as a plain function of where its fragments are.

use std::collections::{BTreeMap, BTreeSet};

use scree_protocol::{ChunkId, DriveId, FragmentId, Map};

use crate::admin::space::Usages;
use crate::call::Sighting;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Plan {
    /// How many more drives it can lose; negative if it cannot be read now.
    pub margin: i8,
    /// It has less redundancy than its pool.
    pub degraded: bool,
    /// Some fragment is not where it belongs, whether or not that can be put right now.
    pub unfinished: bool,
    pub writes: Vec<(DriveId, FragmentId)>,
    /// To be forgotten once the writes are durable.
    pub surplus: Vec<(DriveId, FragmentId)>,
}

impl Plan {
    pub fn has_work(&self) -> bool {
        !self.writes.is_empty() || !self.surplus.is_empty()
    }
}

/// Narrower stripes take more room on each drive, and must not take the clients' last.
pub(crate) fn has_room_to_narrow(usages: &Usages) -> bool {
    usages.values().all(|usage| usage.used_bytes < usage.capacity_bytes / 10 * 9)
}

/// `found` is what the drives that are up have.
pub(crate) fn plan(
    map: &Map,
    chunk: ChunkId,
    found: &[(DriveId, Sighting)],
    may_narrow: bool,
) -> Plan {
    let good = || {
        found
            .iter()
            .filter(|(_, sighting)| !sighting.damaged)
            .map(|(drive, sighting)| (*drive, sighting.id))
    };
    let mut codings = BTreeMap::<_, (BTreeSet<_>, BTreeSet<_>)>::new();
    for (drive, id) in good() {
        let (drives, positions) = codings.entry(id.coding).or_default();
        drives.insert(drive);
        positions.insert(id.position);
    }
    let margins = codings.iter().map(|(coding, (drives, positions))| {
        drives.len().min(positions.len()) as i8 - coding.k() as i8
    });
    let margin = margins.max().unwrap_or(-1).max(-1);
    let degraded = map.pool(chunk.pool).is_none_or(|pool| margin < pool.coding.m() as i8);
    let mut plan = Plan { margin, degraded, unfinished: true, ..Plan::default() };
    let Some(target) =
        map.group_of(chunk.pool, chunk.hash()).and_then(|group| map.target_layout(group))
    else {
        return plan;
    };

    let place = |(drive, position): (&DriveId, u8)| {
        (*drive, FragmentId { chunk, coding: target.coding, position })
    };
    let places: Vec<_> = target.holders.iter().flatten().zip(0..).map(place).collect();
    let empty: Vec<_> =
        places.iter().copied().filter(|place| !good().any(|held| held == *place)).collect();
    plan.unfinished = !empty.is_empty();
    let is_narrow = map.pool(chunk.pool).is_some_and(|pool| pool.coding != target.coding);
    if is_narrow && !may_narrow && !codings.contains_key(&target.coding) {
        return plan;
    }
    if empty.iter().all(|(drive, _)| map.is_up(*drive)) {
        plan.surplus = found
            .iter()
            .map(|(drive, sighting)| (*drive, sighting.id))
            .filter(|held| !places.contains(held))
            .collect();
    } else if !codings.contains_key(&target.coding) {
        // A new stripe is worth writing only whole.
        return plan;
    }
    // Damaged fragments may still be readable between them, so that is tried too.
    if margin >= 0 || found.iter().any(|(_, sighting)| sighting.damaged) {
        plan.writes = empty.into_iter().filter(|(drive, _)| map.is_up(*drive)).collect();
    } else {
        plan.surplus.clear();
    }
    plan
}
