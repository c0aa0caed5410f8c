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

/// The drives on which a narrower stripe, which takes more room, could take the clients' last.
pub(crate) fn crowded(map: &Map, usages: &Usages) -> BTreeSet<DriveId> {
    let is_crowded = |drive: &DriveId| {
        let usage = usages.get(&map.drive(*drive).uuid);
        usage.is_some_and(|usage| usage.used_bytes >= usage.capacity_bytes / 10 * 9)
    };
    map.members().filter(is_crowded).collect()
}

/// `found` is what the drives that are up have.
pub(crate) fn plan(
    map: &Map,
    chunk: ChunkId,
    found: &[(DriveId, Sighting)],
    crowded: &BTreeSet<DriveId>,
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
    let outlives_a_unit = |domain| {
        codings.iter().any(|(coding, (drives, _))| {
            drives.len()
                - map.by_unit(drives.iter().copied(), domain).into_iter().max().unwrap_or(0)
                >= coding.k()
        })
    };
    let degraded = map.pool(chunk.pool).is_none_or(|pool| {
        margin < pool.coding.m() as i8 || pool.coding.m() > 0 && !outlives_a_unit(pool.domain)
    });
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
    let grows = codings.keys().all(|coding| coding.k() > target.coding.k());
    if is_narrow && grows && places.iter().any(|(drive, _)| crowded.contains(drive)) {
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

#[cfg(test)]
mod tests {
    use scree_protocol::{Drive, DriveClass, NodeEntry, NodeId, PoolId, Role};
    use uuid::Uuid;

    use super::*;

    #[test]
    fn a_crowded_drive_holds_up_only_what_would_take_more_of_it() {
        let drive =
            |n| Drive::new(Uuid::from_u128(n), NodeId(0), 1, String::new(), DriveClass::Ssd);
        let nodes = vec![NodeEntry::new(Uuid::nil(), String::new(), None)];
        let mut map = Map { nodes, drives: (0..6).map(drive).collect(), ..Map::default() };
        map.add_pool("default", "4+2".parse().unwrap(), None, None, 0).unwrap();
        let wanted = map.pools[0].groups[0].wanted.clone();
        let lost = &mut map.drives[wanted[5].0 as usize];
        (lost.role, lost.up) = (Role::Lost, false);
        let chunk = ChunkId { pool: PoolId::DEFAULT, run: 1, index: 0 };
        let writes = |coding: &str, count, crowded: DriveId| {
            let seen = |position| Sighting {
                id: FragmentId { chunk, coding: coding.parse().unwrap(), position },
                damaged: false,
            };
            let found: Vec<_> = wanted.iter().copied().zip((0..count).map(seen)).collect();
            plan(&map, chunk, &found, &[crowded].into()).writes.len()
        };
        assert_eq!(
            [writes("4+2", 5, wanted[0]), writes("4+2", 5, wanted[5]), writes("3+1", 4, wanted[0])],
            [0, 5, 5]
        );
    }
}
