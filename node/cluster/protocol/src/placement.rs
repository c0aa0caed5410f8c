//! Which drives a group uses: weighted rendezvous hashing, in integers so that every machine
//! gets the same answer.

use std::cmp::Reverse;

use scree_codec::{Coding, checksum_seeded};

use crate::{DriveClass, DriveId, Epoch, Group, GroupId, Map, Pool, PoolId, Role};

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
    /// Adds a pool with freshly placed groups, unless it has fewer drives than fragments.
    pub fn add_pool(
        &mut self,
        name: &str,
        coding: Coding,
        class: Option<DriveClass>,
        group_bits: u8,
    ) -> Option<PoolId> {
        let id = PoolId(self.pools.len().try_into().ok()?);
        let mut pool = Pool { name: name.into(), coding, class, group_bits, groups: Vec::new() };
        let eligible: Vec<_> = self.eligible(&pool).collect();
        let place = |index| {
            let mut wanted = self.ranking(GroupId { pool: id, index });
            wanted.retain(|drive| eligible.contains(drive));
            let wanted = wanted.get(..coding.width())?.to_vec();
            Some(Group { epoch: Epoch(0), primary: wanted[0], wanted, in_sync: Vec::new() })
        };
        pool.groups = (0..1 << group_bits).map(place).collect::<Option<_>>()?;
        self.pools.push(pool);
        self.replan_pool(id);
        if id == PoolId::DEFAULT {
            self.spread_records(id);
        }
        Some(id)
    }

    /// All drives, in the order that the group prefers them.
    pub(crate) fn ranking(&self, group: GroupId) -> Vec<DriveId> {
        let seed = u64::from(group.pool.0) << 32 | u64::from(group.index);
        let mut ranking: Vec<_> = self.drive_ids().collect();
        ranking.sort_by_cached_key(|id| {
            let drive = &self.drives[id.0 as usize];
            let draw = negative_log2(checksum_seeded(seed, drive.uuid.as_bytes()));
            Reverse((u64::from(drive.weight) << 32) / draw)
        });
        ranking
    }

    /// The working drives that can stand in for the group's wanted ones, best first.
    fn spares(&self, id: GroupId, group: &Group) -> impl Iterator<Item = DriveId> {
        let is_spare = move |drive: &DriveId| {
            self.is_up(*drive)
                && !group.wanted.contains(drive)
                && self
                    .pool(id.pool)
                    .is_some_and(|pool| self.eligible(pool).any(|eligible| eligible == *drive))
        };
        std::iter::once_with(move || self.ranking(id)).flatten().filter(is_spare)
    }

    /// The working drives that should hold a group's records now; the first should be primary.
    pub fn record_holders(&self, id: GroupId) -> Vec<DriveId> {
        let (Some(pool), Some(group)) = (self.pool(id.pool), self.group(id)) else {
            return Vec::new();
        };
        let wanted = group.wanted.iter().copied().filter(|drive| self.is_up(*drive));
        let mut holders: Vec<_> =
            wanted.chain(self.spares(id, group)).take(pool.copies()).collect();
        // A drive that is being drained keeps its copy while no other can take it.
        let leaving =
            group.in_sync.iter().filter(|drive| self.is_up(**drive) && !holders.contains(drive));
        holders.extend(leaving.take(pool.copies() - holders.len()).collect::<Vec<_>>());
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
        let holders: Vec<_> = wanted.map(|drive| Some(*drive)).collect();
        Some(Layout { coding: narrowed(self.pool(id.pool)?.coding, holders.len())?, holders })
    }

    /// Where a new chunk goes: on spares, and then in a narrower stripe, if drives are down.
    /// `None` if one more failure would lose it.
    pub fn layout_for_writing(&self, id: GroupId) -> Option<Layout> {
        let Layout { coding, mut holders } = self.usual_layout(id)?;
        let mut spares = self.spares(id, self.group(id)?);
        holders.iter_mut().filter(|holder| holder.is_none()).for_each(|gap| *gap = spares.next());
        holders.retain(Option::is_some);
        Some(Layout { coding: narrowed(coding, holders.len())?, holders })
    }
}

/// Gives up data and parity fragments in turn, data first, and never the last parity fragment.
fn narrowed(coding: Coding, width: usize) -> Option<Coding> {
    let parity_min = coding.m().min(1);
    let parity = coding.m().saturating_sub((coding.width() - width) / 2);
    let parity = parity.min(width.checked_sub(1)?).max(parity_min);
    Coding::new(width - parity, parity).ok()
}

#[cfg(test)]
pub(crate) mod tests {
    use uuid::Uuid;

    use super::*;
    use crate::Drive;

    pub fn drive(number: u128, weight: u32) -> Drive {
        let (class, role) = (DriveClass::Ssd, Role::Member);
        Drive { uuid: Uuid::from_u128(number), weight, name: String::new(), class, role, up: true }
    }

    pub fn map(weights: &[u32], coding: &str, group_bits: u8) -> Map {
        let drives = weights.iter().zip(1..).map(|(weight, n)| drive(n, *weight)).collect();
        let mut map = Map { drives, ..Map::default() };
        map.add_pool("default", coding.parse().unwrap(), None, group_bits).unwrap();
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
            narrowed(coding.parse().unwrap(), width).map_or("none".into(), |c| c.to_string())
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
