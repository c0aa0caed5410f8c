//! Which drives a group uses now. Stand-ins for its wanted drives come from weighted rendezvous
//! hashing, in integers so that every machine gets the same answer.

use std::cmp::Reverse;

use scree_codec::{Coding, checksum_seeded};

use crate::{
    Domain, DriveClass, DriveId, Epoch, GROUP_BITS_MAX, Group, GroupId, Map, NodeRole, Pool,
    PoolId, Role,
};

/// In a larger cluster, a group looks for stand-ins among a sample of the drives.
const CANDIDATES_MAX: usize = 64;

/// Where the fragments of one coding of a chunk are.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Layout {
    pub coding: Coding,
    /// By position.
    pub holders: Vec<Option<DriveId>>,
}

/// `-log2(x / 2^64)` with 24 fractional bits: exponentially distributed if `x` is uniform.
fn negative_log2(x: u64) -> u64 {
    let zeros = (x | 1).leading_zeros();
    // In [1, 2) with 31 fractional bits. Each squaring yields one bit of its logarithm.
    let mut mantissa = ((x | 1) << zeros) >> 32;
    let mut fraction = 0;
    for _ in 0..24 {
        mantissa = (mantissa * mantissa) >> 31;
        let bit = mantissa >> 32;
        mantissa >>= bit;
        fraction = fraction << 1 | bit;
    }
    (u64::from(zeros + 1) << 24) - fraction
}

impl Map {
    /// Adds a pool with freshly placed groups, or says what the cluster lacks for it. Without a
    /// domain it gets the widest that its drives allow.
    pub fn add_pool(
        &mut self,
        name: &str,
        coding: Coding,
        class: Option<DriveClass>,
        domain: Option<Domain>,
        group_bits: u8,
    ) -> Result<PoolId, String> {
        let id = PoolId(self.pools.len().try_into().map_err(|_| "there are too many pools")?);
        let mut pool = Pool {
            name: name.into(),
            coding,
            class,
            domain: Domain::Drive,
            domain_is_fixed: domain.is_some(),
            group_bits: group_bits.min(GROUP_BITS_MAX),
            groups: Vec::new(),
        };
        pool.domain = domain.unwrap_or_else(|| self.widest_domain(&pool));
        self.check_pool(&pool)?;
        let (wanted, in_sync, lapsed) = Default::default();
        let empty = Group { epoch: Epoch(0), primary: DriveId(0), wanted, in_sync, lapsed };
        pool.groups = vec![empty; 1 << pool.group_bits];
        self.pools.push(pool);
        self.replan_pool(id);
        if id == PoolId::DEFAULT {
            self.records_domain = self.pools[0].domain;
            self.spread_records();
        }
        Ok(id)
    }

    /// The fewest group bits that give the average drive `positions_min` fragment positions.
    pub fn group_bits_for(coding: Coding, drives: usize, positions_min: usize) -> u8 {
        let groups = (drives * positions_min).div_ceil(coding.width());
        (groups.next_power_of_two().ilog2() as u8).min(GROUP_BITS_MAX)
    }

    /// Splits the groups of each pool that has too few to be balanced. No data moves.
    pub fn split_for(&mut self, positions_min: usize) {
        for at in 0..self.pools.len() {
            let pool = &self.pools[at];
            let bits =
                Self::group_bits_for(pool.coding, self.eligible(pool).count(), positions_min);
            let Some(more) = bits.checked_sub(pool.group_bits).filter(|more| *more > 0) else {
                continue;
            };
            // An index now means other hashes, so no epoch may be one that any group has had.
            let epoch = Epoch(pool.groups.iter().map(|group| group.epoch.0).max().unwrap_or(0) + 1);
            let parts = |group: &Group| vec![Group { epoch, ..group.clone() }; 1 << more];
            let groups = pool.groups.iter().flat_map(parts).collect();
            (self.pools[at].groups, self.pools[at].group_bits) = (groups, bits);
            self.placement += 1;
            self.split_epoch = if at == 0 { epoch } else { self.split_epoch };
        }
    }

    /// The drives that may stand in for the group's own, in the order that it prefers them.
    fn ranking(&self, group: GroupId) -> Vec<DriveId> {
        let (seed, count) =
            (u64::from(group.pool.0) << 32 | u64::from(group.index), self.drives.len());
        let mut ranking: Vec<_> = self.drive_ids().take(CANDIDATES_MAX).collect();
        if count > CANDIDATES_MAX {
            let draw = |id: &DriveId| checksum_seeded(seed, &id.0.to_le_bytes()) % count as u64;
            ranking.iter_mut().for_each(|id| *id = DriveId(draw(id) as u32));
        }
        ranking.sort_by_cached_key(|id| {
            let drive = self.drive(*id);
            let draw = negative_log2(checksum_seeded(seed, drive.uuid.as_bytes()));
            (Reverse((u64::from(drive.weight) << 32) / draw), *id)
        });
        ranking.dedup();
        ranking
    }

    /// The working drives that can stand in for the group's wanted ones, best first.
    fn spares(&self, id: GroupId, pool: &Pool, group: &Group) -> impl Iterator<Item = DriveId> {
        std::iter::once_with(move || self.ranking(id)).flatten().filter(move |drive| {
            self.is_up(*drive) && !group.wanted.contains(drive) && self.is_eligible(pool, *drive)
        })
    }

    /// Adds candidates to `chosen`, each from a unit of its own, until there are `count`.
    pub(crate) fn choose_apart(
        &self,
        chosen: &mut Vec<DriveId>,
        mut candidates: impl Iterator<Item = DriveId>,
        count: usize,
        domain: Domain,
    ) {
        let unit = |drive: &DriveId| self.unit(*drive, domain);
        while chosen.len() < count
            && let Some(drive) =
                candidates.find(|new| chosen.iter().all(|old| unit(old) != unit(new)))
        {
            chosen.push(drive);
        }
    }

    /// The working drives that should hold a group's records now; the first should be primary.
    pub fn record_holders(&self, id: GroupId) -> Vec<DriveId> {
        let (Some(pool), Some(group)) = (self.pool(id.pool), self.group(id)) else {
            return Vec::new();
        };
        let (mut usual, mut holders, copies) = (Vec::new(), Vec::new(), pool.copies());
        for domain in [pool.domain, Domain::Drive] {
            self.choose_apart(&mut usual, group.wanted.iter().copied(), copies, domain);
        }
        // A node is usually back soon, so its copy is not replaced while writes can do without.
        let is_awaited = |drive: &&DriveId| {
            !self.node_of(**drive).up && self.drive(**drive).role == Role::Member
        };
        let count = (copies - usual.iter().filter(is_awaited).count()).max(pool.copies_min());
        let working = |drives: &[DriveId]| {
            Vec::from_iter(drives.iter().copied().filter(|it| self.is_up(*it)))
        };
        let (wanted, leaving) = (working(&group.wanted), working(&group.in_sync));
        // A drive that is being drained keeps its copy while no other can take it.
        for (domain, leaving_count) in [(pool.domain, pool.copies_min()), (Domain::Drive, count)] {
            let candidates = wanted.iter().copied().chain(self.spares(id, pool, group));
            self.choose_apart(&mut holders, candidates, count, domain);
            self.choose_apart(&mut holders, leaving.iter().copied(), leaving_count, domain);
        }
        holders.sort_by_key(|drive| self.node_of(*drive).role == NodeRole::Maintenance);
        holders
    }

    /// Where a chunk is if it was written with all its group's wanted drives up.
    pub fn usual_layout(&self, id: GroupId) -> Option<Layout> {
        let working = |drive: &DriveId| self.is_up(*drive).then_some(*drive);
        let holders = self.group(id)?.wanted.iter().map(working).collect();
        Some(Layout { coding: self.pool(id.pool)?.coding, holders })
    }

    /// Where a chunk belongs: on its group's wanted drives, in a narrower stripe if some are lost.
    /// It changes only with [`Map::placement`].
    pub fn target_layout(&self, id: GroupId) -> Option<Layout> {
        let wanted =
            self.group(id)?.wanted.iter().filter(|drive| self.drive(**drive).role != Role::Lost);
        self.stripe_on(self.pool(id.pool)?, wanted.copied())
    }

    /// Where a new chunk goes: on spares, and then in a narrower stripe, if drives are down.
    /// `None` if one more failure would lose it.
    pub fn layout_for_writing(&self, id: GroupId) -> Option<Layout> {
        let (pool, mut holders) = (self.pool(id.pool)?, self.usual_layout(id)?.holders);
        let mut spares = self.spares(id, pool, self.group(id)?);
        for at in 0..holders.len() {
            if holders[at].is_none() {
                holders[at] = spares.find(|spare| self.has_place(pool, &holders, *spare));
            }
        }
        self.stripe_on(pool, holders.into_iter().flatten())
    }

    /// Whether a chunk that was written so would now outlive one more failure.
    pub fn is_safe(&self, pool: PoolId, layout: &Layout) -> bool {
        let working = layout.holders.iter().flatten().copied().filter(|drive| self.is_up(*drive));
        let counts =
            self.by_unit(working, self.pool(pool).map_or(Domain::Drive, |pool| pool.domain));
        let fullest = counts.iter().max().filter(|_| layout.coding.m() > 0).unwrap_or(&0);
        counts.iter().sum::<usize>() - fullest >= layout.coding.k()
    }

    fn beside(&self, pool: &Pool, holders: &[Option<DriveId>], drive: DriveId) -> usize {
        let unit = self.unit(drive, pool.domain);
        holders.iter().flatten().filter(|other| self.unit(**other, pool.domain) == unit).count()
    }

    fn has_place(&self, pool: &Pool, holders: &[Option<DriveId>], drive: DriveId) -> bool {
        pool.coding.m() == 0 || self.beside(pool, holders, drive) < pool.coding.m()
    }

    /// The widest stripe on these drives that outlives the loss of any unit.
    fn stripe_on(&self, pool: &Pool, drives: impl Iterator<Item = DriveId>) -> Option<Layout> {
        let (mut holders, mut parity_min) = (Vec::with_capacity(pool.coding.width()), 0);
        for drive in drives {
            if self.has_place(pool, &holders, drive) {
                holders.push(Some(drive));
                parity_min = self.beside(pool, &holders, drive).max(parity_min);
            }
        }
        Some(Layout { coding: narrowed(pool.coding, holders.len(), parity_min)?, holders })
    }
}

/// Gives up data and parity fragments in turn, data first, but keeps `parity_min` of the latter.
fn narrowed(coding: Coding, width: usize, parity_min: usize) -> Option<Coding> {
    let parity_min = coding.m().min(parity_min);
    let parity = coding.m().saturating_sub((coding.width() - width) / 2);
    let parity = parity.min(width.checked_sub(1)?).max(parity_min);
    Coding::new(width - parity, parity).ok()
}

#[cfg(test)]
pub(crate) mod tests {
    use uuid::Uuid;

    use super::*;
    use crate::{Drive, NodeEntry, NodeId};

    pub fn drive(number: u128, weight: u32) -> Drive {
        Drive::new(Uuid::from_u128(number), NodeId(0), weight, String::new(), DriveClass::Ssd)
    }

    pub fn add_node(map: &mut Map, rack: Option<String>, weights: &[u32]) {
        let node = NodeId(map.nodes.len() as u32);
        map.nodes.push(NodeEntry::new(Uuid::from_u128(node.0.into()), String::new(), rack));
        for weight in weights {
            map.drives.push(Drive { node, ..drive(1000 + map.drives.len() as u128, *weight) });
        }
    }

    pub fn hosts(count: usize, drives: usize, coding: &str, group_bits: u8) -> Map {
        let mut map = Map::default();
        (0..count).for_each(|_| add_node(&mut map, None, &vec![1000; drives]));
        map.add_pool("default", coding.parse().unwrap(), None, None, group_bits).unwrap();
        map
    }

    #[test]
    fn with_a_host_down_a_stripe_still_outlives_another() {
        let mut map = hosts(3, 4, "4+2", 4);
        map.put_down(NodeId(1));
        for (id, group) in map.groups() {
            let Layout { coding, holders } = map.layout_for_writing(id).unwrap();
            assert_eq!(coding.to_string(), "2+2");
            assert_eq!(map.by_unit(holders.into_iter().flatten(), Domain::Host), [2, 2]);
            let survivors = group.in_sync.iter().copied().filter(|drive| map.is_up(*drive));
            assert_eq!(map.record_holders(id), Vec::from_iter(survivors));
        }
        map.put_down(NodeId(2));
        for (id, _) in map.groups() {
            assert_eq!(map.layout_for_writing(id), None);
            assert!(!map.may_acknowledge(&map.record_holders(id)));
        }
    }

    #[test]
    fn a_pool_that_does_not_fit_is_refused_with_what_is_missing() {
        let (mut map, coding) = (hosts(2, 4, "2+2", 2), "4+2".parse().unwrap());
        let refusal = map.add_pool("wide", coding, None, Some(Domain::Host), 2).unwrap_err();
        assert!(refusal.contains("at least 3 hosts with drives; there would be 2"), "{refusal}");
    }

    #[test]
    fn a_split_moves_nothing_and_repeats_no_epoch() {
        let mut before = hosts(8, 4, "4+2", 2);
        before.pools[0].groups[1].epoch = Epoch(9);
        let mut after = before.clone();
        after.split_for(48);
        assert!(after.is_consistent() && after.pools[0].group_bits == 8);
        for hash in (0..1000u64).map(|n| n.wrapping_mul(0x9e37_79b9_7f4a_7c15)) {
            let of = |map: &Map| map.group(map.group_of(PoolId::DEFAULT, hash).unwrap()).cloned();
            assert_eq!(of(&after), of(&before).map(|group| Group { epoch: Epoch(10), ..group }));
        }
    }

    pub fn map(weights: &[u32], coding: &str, group_bits: u8) -> Map {
        let mut map = Map::default();
        add_node(&mut map, None, weights);
        map.add_pool("default", coding.parse().unwrap(), None, None, group_bits).unwrap();
        assert!(map.is_consistent());
        map
    }

    #[test]
    fn the_logarithm_matches_floating_point() {
        for x in [1, 3, 1 << 20 | 1, 12_345_678_901_235, u64::MAX / 3, u64::MAX] {
            let exact = 64.0 - (x as f64).log2();
            assert!((negative_log2(x) as f64 / f64::from(1 << 24) - exact).abs() < 1e-6, "{x}");
            assert!(negative_log2(x) > 0);
        }
    }

    #[test]
    fn shares_follow_weights() {
        let map = map(&[1000, 1000, 2000, 4000], "1+0", 12);
        for (drive, share) in [(0, 512), (1, 512), (2, 1024), (3, 2048)] {
            let count = map.groups().filter(|(_, group)| group.primary.0 == drive).count();
            assert!(count.abs_diff(share) < share / 8, "drive {drive} has {count}");
        }
    }

    #[test]
    fn a_spare_takes_only_the_missing_position() {
        let mut map = map(&[1; 8], "4+2", 4);
        map.drives[2].up = false;
        for (id, group) in map.groups() {
            let layout = map.layout_for_writing(id).unwrap();
            assert_eq!(layout.coding.to_string(), "4+2");
            for (wanted, holder) in group.wanted.iter().zip(layout.holders) {
                match wanted.0 {
                    2 => assert!(!group.wanted.contains(&holder.unwrap())),
                    _ => assert_eq!(holder, Some(*wanted)),
                }
            }
        }
    }

    #[test]
    fn stripes_narrow_but_keep_a_parity_fragment() {
        let narrow = |coding: &str, width| {
            narrowed(coding.parse().unwrap(), width, 1).map_or("none".into(), |c| c.to_string())
        };
        let all: Vec<_> = (0..=6).map(|width| narrow("4+2", width)).collect();
        assert_eq!(all, ["none", "none", "1+1", "2+1", "3+1", "3+2", "4+2"]);
        assert_eq!([narrow("1+2", 2), narrow("1+0", 1), narrow("1+1", 1)], ["1+1", "1+0", "none"]);
    }

    #[test]
    fn groups_divide_the_hashes() {
        for bits in [0, 1, 8] {
            let map = map(&[1], "1+0", bits);
            let (pool, mut next) = (&map.pools[0], 0);
            for index in 0..1 << bits {
                let hashes = pool.hashes_of(index);
                assert_eq!(*hashes.start(), next);
                assert_eq!(pool.group_index(next), index);
                assert_eq!(pool.group_index(*hashes.end()), index);
                next = hashes.end().wrapping_add(1);
            }
            assert_eq!(next, 0);
        }
    }
}
