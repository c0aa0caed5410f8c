//! Giving each drive its share of a pool's fragment positions, while moving as few as possible.

use crate::{DriveId, GroupId, Map, PoolId, Role};

/// Shares are counted in this fraction of a position.
const UNIT: i64 = 1024;

impl Map {
    /// Brings every group's wanted drives in line with the drives' roles, classes and weights.
    pub fn replan(&mut self) {
        self.placement += 1;
        for pool in self.pool_ids() {
            self.replan_pool(pool);
        }
    }

    pub(crate) fn replan_pool(&mut self, id: PoolId) {
        let pool = &self.pools[usize::from(id.0)];
        let (eligible, width) = (self.eligible(pool).collect::<Vec<_>>(), pool.coding.width());
        // By drive: its share less what it has.
        let mut lack = self.shares(&eligible, pool.groups.len() as i64, width as i64);
        let mut groups: Vec<_> = pool.groups.iter().map(|group| group.wanted.clone()).collect();
        for wanted in &mut groups {
            wanted.truncate(width);
            wanted.iter().for_each(|drive| lack[drive.0 as usize] -= UNIT);
        }
        let neediest = |lack: &[i64], index: usize, wanted: &[DriveId]| {
            let mut ranking = self.ranking(GroupId { pool: id, index: index as u32 });
            ranking.retain(|drive| eligible.contains(drive) && !wanted.contains(drive));
            ranking.into_iter().rev().max_by_key(|drive| lack[drive.0 as usize])
        };

        for (index, wanted) in groups.iter_mut().enumerate() {
            // Those of lost drives last, since they alone may stay as they are.
            let mut positions = Vec::from_iter(0..width);
            positions.sort_by_key(|at| {
                wanted.get(*at).is_some_and(|drive| self.drive(*drive).role == Role::Lost)
            });
            for position in positions {
                if wanted.get(position).is_some_and(|drive| eligible.contains(drive)) {
                    continue;
                }
                // With no drive to take it, a lost drive keeps its position for its return.
                let Some(drive) = neediest(&lack, index, wanted) else { continue };
                lack[drive.0 as usize] -= UNIT;
                match wanted.get_mut(position) {
                    Some(place) => *place = drive,
                    None => wanted.push(drive),
                }
            }
        }
        while (groups.iter_mut().enumerate()).fold(false, |moved, (index, wanted)| {
            let taker =
                neediest(&lack, index, wanted).filter(|drive| lack[drive.0 as usize] >= UNIT);
            let giver = wanted.iter_mut().min_by_key(|drive| lack[drive.0 as usize]);
            let (Some(taker), Some(giver)) =
                (taker, giver.filter(|drive| lack[drive.0 as usize] < 0))
            else {
                return moved;
            };
            lack[giver.0 as usize] += UNIT;
            lack[taker.0 as usize] -= UNIT;
            *giver = taker;
            true
        }) {}
        let pool = &mut self.pools[usize::from(id.0)];
        pool.groups.iter_mut().zip(groups).for_each(|(group, wanted)| group.wanted = wanted);
    }

    /// By weight, but no drive can have two positions of one group.
    fn shares(&self, eligible: &[DriveId], groups: i64, width: i64) -> Vec<i64> {
        let weight = |drive: &DriveId| i64::from(self.drives[drive.0 as usize].weight.max(1));
        let mut by_weight = eligible.to_vec();
        by_weight.sort_by_key(|drive| -weight(drive));
        let (mut left, mut weight_left) =
            (groups * width * UNIT, eligible.iter().map(weight).sum::<i64>());
        let mut shares = vec![0; self.drives.len()];
        for drive in &by_weight {
            let share =
                (i128::from(left) * i128::from(weight(drive)) / i128::from(weight_left)) as i64;
            shares[drive.0 as usize] = share.min(groups * UNIT);
            left -= shares[drive.0 as usize];
            weight_left -= weight(drive);
        }
        shares
    }

    /// Orders each group's drives so that records, and primaries among them, spread evenly too.
    /// It changes positions, so it is for a pool that holds nothing yet.
    pub(crate) fn spread_records(&mut self, id: PoolId) {
        let weights: Vec<_> =
            self.drives.iter().map(|drive| u64::from(drive.weight.max(1))).collect();
        let pool = &mut self.pools[usize::from(id.0)];
        let (copies, mut held, mut led) =
            (pool.copies(), vec![0u64; weights.len()], vec![0u64; weights.len()]);
        let load = |counts: &[u64], drive: &DriveId| {
            ((counts[drive.0 as usize] + 1) << 32) / weights[drive.0 as usize]
        };
        for group in &mut pool.groups {
            group.wanted.sort_by_key(|drive| load(&held, drive));
            group.wanted[..copies].sort_by_key(|drive| load(&led, drive));
            (group.in_sync, group.primary) = (group.wanted[..copies].to_vec(), group.wanted[0]);
            group.in_sync.iter().for_each(|drive| held[drive.0 as usize] += 1);
            led[group.primary.0 as usize] += 1;
        }
    }

    /// The drives that a pool may put new positions on.
    pub fn eligible(&self, pool: &crate::Pool) -> impl Iterator<Item = DriveId> {
        self.drive_ids().filter(|id| {
            let drive = &self.drives[id.0 as usize];
            drive.role == Role::Member && pool.class.is_none_or(|class| class == drive.class)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::placement::tests::{drive, map};

    fn positions(map: &Map) -> Vec<DriveId> {
        map.groups().flat_map(|(_, group)| group.wanted.clone()).collect()
    }

    fn count(map: &Map, drive: u32) -> usize {
        positions(map).into_iter().filter(|id| id.0 == drive).count()
    }

    fn moved(before: &Map, after: &Map) -> usize {
        assert!(after.is_consistent());
        positions(before).into_iter().zip(positions(after)).filter(|(old, new)| old != new).count()
    }

    #[test]
    fn a_new_drive_of_any_size_takes_its_share_and_nothing_else_moves() {
        for (old_drives, weight, share) in
            [(6, 1000, 219), (6, 100, 25), (6, 9000, 256), (12, 1000, 118)]
        {
            let before = map(&vec![1000; old_drives], "4+2", 8);
            let mut after = before.clone();
            after.drives.push(drive(99, weight));
            after.replan();
            assert_eq!(count(&after, old_drives as u32), share);
            assert!(moved(&before, &after) <= share + share / 20, "{}", moved(&before, &after));
        }
    }

    #[test]
    fn a_replacement_takes_exactly_the_old_drives_positions() {
        let before = map(&[1000; 6], "4+2", 8);
        let mut after = before.clone();
        after.drives.push(drive(99, 1000));
        after.drives[2].role = Role::Draining;
        after.replan();
        assert_eq!((count(&after, 2), count(&after, 6), moved(&before, &after)), (0, 256, 256));
    }

    #[test]
    fn a_lost_drive_keeps_its_positions_only_if_no_other_can_take_them() {
        for (drives, kept) in [(6, 256), (7, 0)] {
            let before = map(&vec![1000; drives], "4+2", 8);
            let mut after = before.clone();
            after.drives[0].role = Role::Lost;
            after.replan();
            assert_eq!(
                (count(&after, 0), moved(&before, &after)),
                (kept, count(&before, 0) - kept)
            );
        }
    }

    #[test]
    fn a_new_drive_relieves_the_one_it_replaces_before_another_lost_one() {
        let mut map = map(&[1000; 6], "4+2", 8);
        map.drives.push(drive(99, 1000));
        (map.drives[0].role, map.drives[1].role) = (Role::Lost, Role::Draining);
        map.replan();
        assert_eq!([0, 1, 6].map(|drive| count(&map, drive)), [256, 0, 256]);
    }

    #[test]
    fn a_draining_drive_keeps_its_records_while_its_successor_is_down() {
        let mut map = map(&[1000; 3], "1+1", 4);
        (map.drives[0].role, map.drives[2].up) = (Role::Draining, false);
        map.replan();
        for (id, _) in map.groups().filter(|(_, group)| !group.in_sync.contains(&DriveId(2))) {
            assert_eq!(map.record_holders(id), [DriveId(1), DriveId(0)]);
        }
    }

    #[test]
    fn records_and_primaries_start_evenly_spread() {
        let map = map(&[1000; 6], "4+2", 8);
        for drive in map.drive_ids() {
            let held = map.groups().filter(|(_, group)| group.in_sync.contains(&drive)).count();
            let led = map.groups().filter(|(_, group)| group.primary == drive).count();
            assert!(held.abs_diff(128) <= 1 && led.abs_diff(43) <= 2, "{held} and {led}");
        }
    }
}
