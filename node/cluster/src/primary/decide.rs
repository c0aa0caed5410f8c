//! The decisions of replication, as plain functions of the map and of what members report.

use scree_protocol::{DriveId, Group, GroupId, Map};

use crate::call::{Standing, Version};

/// The one drive that may change a group: its primary, or a survivor if that is down.
pub(crate) fn leader(map: &Map, group: &Group) -> Option<DriveId> {
    [group.primary].iter().chain(&group.in_sync).copied().find(|drive| map.is_up(*drive))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum Obstacle {
    #[error("its drives are in a later epoch than the map, which must be an old one")]
    StaleMap,
    #[error("its remaining drives have lost entries, and the others are needed to tell which")]
    NoIntactCopy,
}

/// Whether the in-sync members that answered hold everything the group has acknowledged.
pub(super) fn may_form(
    group: &Group,
    copies_min: usize,
    present: &[Standing],
) -> Result<(), Obstacle> {
    // Damaged copies make up for one another, unless the same entry is lost on every one.
    let all_present = present.len() >= group.in_sync.len().max(copies_min);
    if present.iter().any(|standing| standing.epoch > group.epoch) {
        Err(Obstacle::StaleMap)
    } else if all_present || present.iter().any(|standing| standing.intact) {
        Ok(())
    } else {
        Err(Obstacle::NoIntactCopy)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Step {
    Stay,
    CatchUp(DriveId),
    /// Drop the stand-ins, and hand over to the first of these.
    Settle(Vec<DriveId>),
}

/// What brings a working group closer to the members it should have.
pub(super) fn next_step(map: &Map, id: GroupId, group: &Group) -> Step {
    let holders = map.record_holders(id);
    match holders.iter().find(|holder| !group.in_sync.contains(holder)) {
        Some(lacking) => Step::CatchUp(*lacking),
        None if holders.len() == group.in_sync.len() && holders[0] == group.primary => Step::Stay,
        None if holders.is_empty() => Step::Stay,
        None => Step::Settle(holders),
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Remedy {
    Nothing,
    Copy,
    /// The learner has a version that the group never acknowledged or has deleted. Stamps only
    /// rise, so the group writes its own state of the key again, above it.
    Restamp,
}

pub(super) fn remedy(primary: Option<&Version>, learner: Option<&Version>) -> Remedy {
    match (primary, learner) {
        (None, Some(theirs)) if theirs.live => Remedy::Restamp,
        (None, _) => Remedy::Nothing,
        (Some(ours), Some(theirs)) if theirs.stamp > ours.stamp => Remedy::Restamp,
        (Some(ours), Some(theirs)) if theirs.stamp == ours.stamp => Remedy::Nothing,
        (Some(_), _) => Remedy::Copy,
    }
}

#[cfg(test)]
mod tests {
    use scree_protocol::Epoch;

    use super::*;

    #[test]
    fn a_group_forms_only_on_evidence() {
        let group = |size| Group {
            epoch: Epoch(5),
            wanted: Vec::new(),
            in_sync: (0..size).map(DriveId).collect(),
            primary: DriveId(0),
        };
        let [good, damaged] = [true, false].map(|intact| Standing { epoch: Epoch(5), intact });
        let ahead = Standing { epoch: Epoch(6), intact: true };
        assert_eq!(may_form(&group(3), 2, &[good]), Ok(()));
        assert_eq!(may_form(&group(3), 2, &[damaged; 3]), Ok(()));
        assert_eq!(may_form(&group(3), 2, &[damaged; 2]), Err(Obstacle::NoIntactCopy));
        assert_eq!(may_form(&group(1), 2, &[damaged]), Err(Obstacle::NoIntactCopy));
        assert_eq!(may_form(&group(1), 1, &[damaged]), Ok(()));
        assert_eq!(may_form(&group(3), 2, &[good, ahead]), Err(Obstacle::StaleMap));
    }
}
