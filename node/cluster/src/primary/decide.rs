//! The decisions of replication, as plain functions of the map and of what members report.

use std::ops::Range;

use scree_protocol::{DriveId, Epoch, Group, GroupId, Map, Stamp};
use scree_store::{Item, item_digest};

use super::compare::Difference;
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

/// If no member is intact, the last epochs may be among what was lost, and must not be used again.
const EPOCHS_SKIPPED: u32 = 1024;

/// The epoch for a new term, if the in-sync members that answered hold everything that the group
/// has acknowledged.
pub(super) fn next_epoch(
    group: &Group,
    copies_min: usize,
    present: &[Standing],
) -> Result<Epoch, Obstacle> {
    // Damaged copies make up for one another, unless the same entry is lost on every one.
    let all_present = present.len() >= group.in_sync.len().max(copies_min);
    let any_intact = present.iter().any(|standing| standing.intact);
    // A member learns of every change before it can be dropped. So if all are here and know of
    // none, an old map differs from the latest by its epoch alone.
    let knows_a_change = |standing: &Standing| {
        standing.in_sync.len() != group.in_sync.len()
            || standing.in_sync.iter().any(|drive| !group.in_sync.contains(drive))
    };
    let mut ahead = present.iter().filter(|standing| standing.epoch > group.epoch);
    if ahead.any(|standing| !all_present || knows_a_change(standing)) {
        return Err(Obstacle::StaleMap);
    }
    if !all_present && !any_intact {
        return Err(Obstacle::NoIntactCopy);
    }
    let last = present.iter().map(|standing| standing.epoch).fold(group.epoch, Epoch::max);
    Ok(Epoch(last.0 + if any_intact { 1 } else { EPOCHS_SKIPPED }))
}

/// An in-sync member that holds exactly what counts of the epochs given with it.
pub(super) fn reference(
    present: &[DriveId],
    standings: &[Standing],
) -> Option<(DriveId, Range<Epoch>)> {
    let has_stayed = |drive, since| {
        standings.iter().all(|other| other.epoch <= since || other.in_sync.contains(drive))
    };
    let first = standings.iter().map(|standing| standing.settled.start).max()?;
    let all = present.iter().zip(standings).filter(|(_, it)| it.settled.end > Epoch::default());
    all.filter(|(drive, standing)| standing.intact && has_stayed(*drive, standing.epoch))
        .map(|(drive, standing)| (*drive, first..standing.settled.end))
        .max_by_key(|(_, settled)| settled.end)
}

/// Whether the drives with these digests differ in no other key.
pub(super) fn are_all(differences: &[Difference], digests: &[(DriveId, u64)]) -> bool {
    let rest = |&(drive, digest): &(DriveId, u64)| {
        let share = |key: &Difference| Some(item_digest(&key.key, key.on(drive)??.stamp));
        differences.iter().filter_map(share).fold(digest, |rest, share| rest ^ share)
    };
    Vec::from_iter(digests.iter().map(rest)).windows(2).all(|pair| pair[0] == pair[1])
}

/// Whether a batch was never acknowledged and cannot be completed: a key of it that could be read
/// nowhere is not on an intact member. A tombstone proves nothing, since it may have been purged.
pub(super) fn is_void(
    batch: &[(&Difference, Option<Item>)],
    stamp: Stamp,
    intact: &[DriveId],
) -> bool {
    let mut unreadable = batch.iter().filter(|(_, item)| item.is_none());
    unreadable.any(|(key, _)| intact.iter().any(|drive| !key.holders(stamp).contains(drive)))
}

/// What the key really holds, if its newest version must not win.
pub(super) fn overruled<'a>(
    key: &'a Difference,
    intact: &[DriveId],
    reference: Option<(DriveId, Range<Epoch>)>,
) -> Option<Option<&'a Version>> {
    let newest = key.newest_below(None)?;
    // A drive wrote it when it left the group. It says nothing about the key.
    if newest.stamp.sequence % 2 == 1 {
        let right = reference.and_then(|(drive, _)| key.on(drive));
        let right = right.unwrap_or_else(|| key.newest_below(Some(newest.stamp)));
        return right.filter(|right| right.live).map(Some);
    }
    // Only damaged drives have it, and its epoch has been settled without it: it was deleted
    // since, or never counted.
    let (reference, settled) = reference?;
    let right = key.on(reference)?;
    let is_vouched_for = key.holders(newest.stamp).iter().any(|it| intact.contains(it));
    let matters = newest.live || right.is_some_and(|right| right.live);
    (matters && !is_vouched_for && settled.contains(&newest.stamp.epoch)).then_some(right)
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
        // A tombstone too: a merge would spread it, and count its request as applied.
        (None, Some(_)) => Remedy::Restamp,
        (None, None) => Remedy::Nothing,
        (Some(ours), Some(theirs)) if theirs.stamp > ours.stamp => Remedy::Restamp,
        (Some(ours), Some(theirs)) if theirs.stamp == ours.stamp => Remedy::Nothing,
        (Some(_), _) => Remedy::Copy,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_learner_keeps_nothing_that_the_primary_lacks() {
        for live in [true, false] {
            let theirs = Version { stamp: Default::default(), hash: 0, live, summary: "".into() };
            assert_eq!(remedy(None, Some(&theirs)), Remedy::Restamp);
        }
    }

    #[test]
    fn a_reference_speaks_only_for_the_epochs_that_were_settled() {
        let drives = [DriveId(0), DriveId(1)];
        let standing = |first, end, intact| Standing {
            epoch: Epoch(9),
            settled: Epoch(first)..Epoch(end),
            in_sync: drives.into(),
            intact,
        };
        let of = |first, second| reference(&drives, &[first, second]);
        // The merge of epoch 9 was cut short.
        assert_eq!(
            of(standing(1, 8, false), standing(1, 8, true)),
            Some((DriveId(1), Epoch(1)..Epoch(8)))
        );
        // Only the damaged member remembers that epoch 7 had nothing to go by.
        assert_eq!(
            of(standing(7, 7, false), standing(1, 8, true)),
            Some((DriveId(1), Epoch(7)..Epoch(8)))
        );
        assert_eq!(of(standing(1, 9, false), standing(1, 9, false)), None);
        assert_eq!(of(standing(1, 9, false), standing(0, 0, true)), None);
    }

    #[test]
    fn the_tombstone_of_a_drive_that_left_never_deletes_a_record() {
        let version = |sequence, live| {
            let stamp = Stamp { epoch: Epoch(2), sequence };
            Version { stamp, hash: 0, live, summary: "".into() }
        };
        let record = version(4, true);
        let beside_tombstone = |sequence| Difference {
            key: "k".into(),
            versions: vec![
                (DriveId(0), Some(record.clone())),
                (DriveId(1), Some(version(sequence, false))),
            ],
        };
        for reference in [None, Some((DriveId(0), Epoch(7)..Epoch(9)))] {
            let (left, deleted) = (beside_tombstone(5), beside_tombstone(6));
            assert_eq!(overruled(&left, &[], reference.clone()), Some(Some(&record)));
            assert_eq!(overruled(&deleted, &[], reference), None);
        }
    }

    #[test]
    fn the_digests_tell_whether_a_key_of_a_batch_is_still_to_be_found() {
        let stamp = |sequence| Stamp { epoch: Epoch(2), sequence };
        let version =
            |sequence| Version { stamp: stamp(sequence), hash: 0, live: true, summary: "".into() };
        let difference = |key: &'static str, old: Option<u64>| Difference {
            key: key.into(),
            versions: vec![(DriveId(7), Some(version(4))), (DriveId(3), old.map(version))],
        };
        let of = |key: &str, sequence| item_digest(key.as_bytes(), stamp(sequence));
        let digests = [
            (DriveId(3), of("other", 2) ^ of("head", 2)),
            (DriveId(7), of("other", 2) ^ of("head", 4) ^ of("part", 4)),
        ];
        let both = [difference("head", Some(2)), difference("part", None)];
        assert!(are_all(&both, &digests));
        assert!(!are_all(&both[..1], &digests) && !are_all(&both[1..], &digests));
        assert!(!are_all(&[], &digests) && are_all(&[], &digests[..1]));
    }

    #[test]
    fn a_purged_tombstone_does_not_void_its_batch() {
        let (stamp, drives) = (Stamp { epoch: Epoch(2), sequence: 4 }, [0, 1, 2].map(DriveId));
        let on_first = |count, live| {
            let version = Version { stamp, hash: 0, live, summary: "".into() };
            let held = |drive: DriveId| (drive, (drive.0 < count).then(|| version.clone()));
            Difference { key: "k".into(), versions: drives.map(held).into() }
        };
        let (record, tombstone) = (on_first(2, true), on_first(1, false));
        let batch = [(&record, None), (&tombstone, Some(tombstone.unreadable(stamp)))];
        assert!(!is_void(&batch, stamp, &drives[..2]));
        assert!(is_void(&batch, stamp, &drives));
    }

    #[test]
    fn a_group_forms_only_on_evidence() {
        let group = |size| Group {
            epoch: Epoch(5),
            wanted: Vec::new(),
            in_sync: (0..size).map(DriveId).collect(),
            primary: DriveId(0),
            lapsed: Vec::new(),
        };
        let standing = |epoch, members, intact| Standing {
            epoch: Epoch(epoch),
            settled: Epoch(1)..Epoch(epoch),
            in_sync: group(members).in_sync,
            intact,
        };
        let (good, damaged) = (|| standing(5, 3, true), || standing(5, 3, false));
        assert_eq!(next_epoch(&group(3), 2, &[good()]), Ok(Epoch(6)));
        assert_eq!(
            next_epoch(&group(2), 2, &[damaged(), damaged()]),
            Ok(Epoch(5 + EPOCHS_SKIPPED))
        );
        assert_eq!(next_epoch(&group(3), 2, &[damaged(), damaged()]), Err(Obstacle::NoIntactCopy));
        assert_eq!(next_epoch(&group(1), 2, &[damaged()]), Err(Obstacle::NoIntactCopy));
        assert_eq!(next_epoch(&group(1), 1, &[standing(9, 1, true)]), Ok(Epoch(10)));
        // The third was dropped, and may hold keys that the others have deleted and forgotten.
        let without_third = || standing(9, 2, true);
        assert_eq!(
            next_epoch(&group(3), 2, &[without_third(), without_third(), good()]),
            Err(Obstacle::StaleMap)
        );
        assert_eq!(next_epoch(&group(1), 1, &[standing(9, 2, true)]), Err(Obstacle::StaleMap));
        assert_eq!(
            next_epoch(&group(3), 2, &[good(), standing(6, 3, true)]),
            Err(Obstacle::StaleMap)
        );
    }
}
