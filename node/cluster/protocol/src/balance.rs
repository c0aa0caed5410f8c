//! Giving each drive its share of a pool's fragment positions, while moving as few as possible.

use crate::shares::{POSITION, Shares};
use crate::{Domain, DriveId, Map, Pool, PoolId, Role};

impl Map {
    /// Brings every group's wanted drives in line with the drives' roles, classes and weights.
    pub fn replan(&mut self) {
        self.placement += 1;
        self.records_domain = self.records_domain.min(self.pools[0].domain);
        for pool in self.pool_ids() {
            self.replan_pool(pool);
        }
    }

    /// Gives each pool whose domain nobody has chosen the widest one. Call before [`Self::replan`].
    pub fn widen_domains(&mut self) {
        for at in 0..self.pools.len() {
            if !self.pools[at].domain_is_fixed {
                self.pools[at].domain =
                    self.widest_domain(&self.pools[at]).max(self.pools[at].domain);
            }
        }
    }

    pub(crate) fn replan_pool(&mut self, id: PoolId) {
        let pool = &self.pools[usize::from(id.0)];
        let width = pool.coding.width();
        let mut groups: Vec<_> = pool.groups.iter().map(|group| group.wanted.clone()).collect();
        groups.iter_mut().for_each(|wanted| wanted.truncate(width));
        let mut shares = Shares::new(self, id, groups.iter().flatten().copied());
        for (index, wanted) in groups.iter_mut().enumerate() {
            self.fill(pool, &mut shares, index, wanted);
        }
        // The fullest drives give first, so that none is left to give to another old drive later.
        for excess_min in [POSITION, POSITION * 3 / 4, POSITION / 2, POSITION / 4, 1] {
            while groups.iter_mut().filter_map(|it| level(&mut shares, it, excess_min)).count() > 0
            {
            }
        }
        let pool = &mut self.pools[usize::from(id.0)];
        pool.groups.iter_mut().zip(groups).for_each(|(group, wanted)| group.wanted = wanted);
    }

    /// Finds a drive for each position that has none, or one that may not keep it.
    fn fill(&self, pool: &Pool, shares: &mut Shares, index: usize, wanted: &mut Vec<DriveId>) {
        let (width, mut kept, mut vacant) = (pool.coding.width(), Vec::new(), Vec::new());
        // From another position in each group, or a crowded unit would keep all the primaries.
        for at in (0..width).map(|at| (at + index) % width) {
            match wanted.get(at) {
                Some(&drive) if self.is_eligible(pool, drive) && shares.has_place(&kept, drive) => {
                    kept.push(drive);
                }
                _ => vacant.push(at),
            }
        }
        // Those of lost drives last, since they alone may stay as they are.
        vacant.sort_by_key(|at| {
            (wanted.get(*at).is_some_and(|drive| self.drive(*drive).role == Role::Lost), *at)
        });
        for at in vacant {
            // With no drive to take it, a lost drive keeps its position for its return.
            let Some(drive) = shares.neediest(&kept, wanted) else { continue };
            shares.add(drive, 1);
            kept.push(drive);
            match wanted.get_mut(at) {
                Some(place) => shares.add(std::mem::replace(place, drive), -1),
                None => wanted.push(drive),
            }
        }
    }

    /// Orders each group's drives so that records, and primaries among them, spread evenly too.
    /// It changes positions, so it is for a default pool that holds nothing yet.
    pub(crate) fn spread_records(&mut self) {
        let (copies, domain) = (self.pools[0].copies(), self.pools[0].domain);
        let (mut held, mut led) = (vec![0u64; self.drives.len()], vec![0u64; self.drives.len()]);
        let mut groups = std::mem::take(&mut self.pools[0].groups);
        let load = |counts: &[u64], drive: &DriveId| {
            ((counts[drive.0 as usize] + 1) << 32) / u64::from(self.drive(*drive).weight.max(1))
        };
        for group in &mut groups {
            group.wanted.sort_by_key(|drive| load(&held, drive));
            let mut holders = Vec::new();
            for domain in [domain, Domain::Drive] {
                self.choose_apart(&mut holders, group.wanted.iter().copied(), copies, domain);
            }
            group.wanted.sort_by_key(|drive| !holders.contains(drive));
            group.wanted[..copies].sort_by_key(|drive| load(&led, drive));
            (group.in_sync, group.primary) = (group.wanted[..copies].to_vec(), group.wanted[0]);
            group.in_sync.iter().for_each(|drive| held[drive.0 as usize] += 1);
            led[group.primary.0 as usize] += 1;
        }
        self.pools[0].groups = groups;
    }

    /// The drives that a pool may put new positions on.
    pub fn eligible(&self, pool: &Pool) -> impl Iterator<Item = DriveId> {
        self.drive_ids().filter(|id| self.is_eligible(pool, *id))
    }

    pub(crate) fn is_eligible(&self, pool: &Pool, id: DriveId) -> bool {
        let drive = self.drive(id);
        drive.role == Role::Member && pool.class.is_none_or(|class| class == drive.class)
    }
}

/// Moves one of a group's positions from a drive above its share to one below, if either is a
/// whole position off.
fn level(shares: &mut Shares, wanted: &mut [DriveId], excess_min: i64) -> Option<()> {
    let helps =
        |excess: i64, lack: i64| excess >= excess_min && lack > 0 && excess.max(lack) >= POSITION;
    let may_give = |at: &usize| helps(-shares.lack(wanted[*at]), shares.greatest_lack());
    let mut givers: Vec<_> = (0..wanted.len()).filter(may_give).collect();
    givers.sort_by_key(|at| shares.lack(wanted[*at]));
    let (at, taker) = givers.into_iter().find_map(|at| {
        let taker = shares.neediest(&[&wanted[..at], &wanted[at + 1..]].concat(), wanted)?;
        helps(-shares.lack(wanted[at]), shares.lack(taker)).then_some((at, taker))
    })?;
    shares.add(std::mem::replace(&mut wanted[at], taker), -1);
    shares.add(taker, 1);
    Some(())
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::placement::tests::{add_node, drive, hosts, map};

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

    #[test]
    fn a_drive_shares_its_groups_with_many_others() {
        let weights = Vec::from_iter(100_000..100_040);
        for map in [map(&weights, "4+2", 8), map(&[1000; 41], "4+2", 8), hosts(20, 2, "4+2", 8)] {
            for drive in map.drive_ids() {
                let groups = map.groups().filter(|(_, group)| group.wanted.contains(&drive));
                let partners = BTreeSet::from_iter(groups.flat_map(|(_, group)| &group.wanted));
                assert!(partners.len() >= 34, "{drive:?} has {} partners", partners.len());
            }
        }
    }

    fn most_in_a_unit(map: &Map, domain: Domain) -> usize {
        map.groups().flat_map(|(_, it)| map.by_unit(it.wanted.clone(), domain)).max().unwrap()
    }

    #[test]
    fn fragments_spread_as_thinly_as_the_hosts_allow() {
        for (count, most) in [(3, 2), (5, 2), (6, 1), (9, 1)] {
            let map = hosts(count, 3, "4+2", 8);
            assert_eq!(
                (map.pools[0].domain, most_in_a_unit(&map, Domain::Host)),
                (Domain::Host, most)
            );
            for (id, group) in map.groups() {
                assert_eq!(map.by_unit(group.in_sync.clone(), Domain::Host), [1; 3]);
                assert_eq!(map.record_holders(id), group.in_sync);
            }
        }
    }

    #[test]
    fn a_single_machine_spreads_over_the_hosts_and_racks_that_join_it() {
        let mut map = map(&[1000; 6], "4+2", 8);
        map.nodes[0].rack = Some("a".into());
        let (drive, host, rack) = (Domain::Drive, Domain::Host, Domain::Rack);
        for (joins, domain) in [("a", drive), ("b", host), ("b", host), ("c", rack)] {
            add_node(&mut map, Some(joins.into()), &[1000, 3000]);
            map.widen_domains();
            map.replan();
            assert_eq!(map.pools[0].domain, domain);
            assert!(map.is_consistent() && most_in_a_unit(&map, domain) <= 2);
        }
        let leads = |id| map.drive(map.record_holders(id)[0]).node.0 == 0;
        assert!(map.groups().filter(|(id, _)| leads(*id)).count() < 128);
    }
}
