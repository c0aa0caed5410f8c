//! How far each drive is from its share of a pool, kept in order so that the neediest is at hand.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use scree_codec::checksum_seeded;

use crate::{Domain, DriveId, Map, PoolId};

/// Shares are counted in this fraction of a position.
pub(crate) const POSITION: i64 = 1024;

/// The greatest lack first. The draw orders equals anew after each step, so that a drive shares
/// its groups with many others, and many take part in rebuilding it.
type Need = (Reverse<i64>, u64, DriveId);

pub(crate) struct Shares {
    pool: PoolId,
    /// The most positions of one group that a unit may have: as few as the units allow.
    per_unit: usize,
    /// By drive, as is the next; `None` if it is not eligible.
    units: Vec<Option<usize>>,
    /// Its share less what it has.
    lacks: Vec<i64>,
    /// By unit.
    needs: Vec<BTreeSet<Need>>,
    /// The first of each of those.
    heads: BTreeSet<Need>,
}

/// Divides `total` by weight. What one cannot take goes to the others.
fn divide(total: i64, weights_and_limits: &[(i64, i64)]) -> Vec<i64> {
    let times = |a: i64, b: i64| i128::from(a) * i128::from(b);
    let mut order = Vec::from_iter(weights_and_limits.iter().copied().enumerate());
    order.sort_by(|(_, a), (_, b)| times(b.0, a.1).cmp(&times(a.0, b.1)));
    let (mut left, mut weight_left) = (total, order.iter().map(|(_, it)| it.0).sum::<i64>());
    let mut shares = vec![0; order.len()];
    for (at, (weight, limit)) in order {
        shares[at] = ((times(left, weight) / i128::from(weight_left)) as i64).min(limit);
        (left, weight_left) = (left - shares[at], weight_left - weight);
    }
    shares
}

impl Shares {
    pub fn new(map: &Map, id: PoolId, positions: impl Iterator<Item = DriveId>) -> Self {
        let pool = &map.pools[usize::from(id.0)];
        let (width, parity) = (pool.coding.width(), pool.coding.m());
        let domain = if parity == 0 { Domain::Drive } else { pool.domain };
        let mut units = BTreeMap::<_, Vec<_>>::new();
        map.eligible(pool).for_each(|it| units.entry(map.unit(it, domain)).or_default().push(it));
        let suffices =
            |most: &usize| units.values().map(|it| it.len().min(*most)).sum::<usize>() >= width;
        let per_unit = (1..parity).find(suffices).unwrap_or(parity.max(1));

        let every_group = pool.groups.len() as i64 * POSITION;
        let weight = |drive: &DriveId| i64::from(map.drive(*drive).weight.max(1));
        let of_unit = |drives: &Vec<DriveId>| {
            (drives.iter().map(weight).sum(), drives.len().min(per_unit) as i64 * every_group)
        };
        let totals =
            divide(width as i64 * every_group, &Vec::from_iter(units.values().map(of_unit)));
        let mut shares = Self {
            pool: id,
            per_unit,
            units: vec![None; map.drives.len()],
            lacks: vec![0; map.drives.len()],
            needs: vec![BTreeSet::new(); units.len()],
            heads: BTreeSet::new(),
        };
        positions.for_each(|drive| shares.lacks[drive.0 as usize] -= POSITION);
        for (unit, (drives, total)) in units.values().zip(totals).enumerate() {
            let claims = Vec::from_iter(drives.iter().map(|drive| (weight(drive), every_group)));
            for (drive, share) in drives.iter().zip(divide(total, &claims)) {
                shares.units[drive.0 as usize] = Some(unit);
                shares.lacks[drive.0 as usize] += share;
                let need = shares.need(*drive);
                shares.needs[unit].insert(need);
            }
            shares.heads.extend(shares.needs[unit].first());
        }
        shares
    }

    pub fn lack(&self, drive: DriveId) -> i64 {
        self.lacks[drive.0 as usize]
    }

    /// Exact below two positions.
    pub fn greatest_lack(&self) -> i64 {
        self.heads.first().map_or(0, |(Reverse(lack), ..)| *lack)
    }

    fn need(&self, drive: DriveId) -> Need {
        let seed = u64::from(self.pool.0) << 32 | u64::from(drive.0);
        let lack = self.lack(drive);
        let draw = checksum_seeded(seed, &lack.to_le_bytes());
        // Shares are seldom quite equal, and would put the drives in the same order every time.
        let blur = if lack >= 2 * POSITION { (draw % POSITION as u64) as i64 } else { 0 };
        (Reverse(lack - blur), draw, drive)
    }

    pub fn add(&mut self, drive: DriveId, positions: i64) {
        let old = self.need(drive);
        self.lacks[drive.0 as usize] -= positions * POSITION;
        if let Some(unit) = self.units[drive.0 as usize] {
            let (new, needs) = (self.need(drive), &mut self.needs[unit]);
            self.heads.remove(needs.first().expect("the drive is there"));
            needs.remove(&old);
            needs.insert(new);
            self.heads.extend(needs.first());
        }
    }

    /// Whether the drive's unit may have another position of a group, beside `others`.
    pub fn has_place(&self, others: &[DriveId], drive: DriveId) -> bool {
        let unit = |drive: &DriveId| self.units[drive.0 as usize];
        others.iter().filter(|other| unit(other) == unit(&drive)).count() < self.per_unit
    }

    /// The drive furthest below its share that has a place beside `others` and is not `excluded`.
    pub fn neediest(&self, others: &[DriveId], excluded: &[DriveId]) -> Option<DriveId> {
        let mut best = None::<&Need>;
        for head in self.heads.iter().filter(|head| self.has_place(others, head.2)) {
            if best.is_some_and(|best| best <= head) {
                break;
            }
            let mut needs = self.needs[self.units[head.2.0 as usize]?].iter();
            best = best.into_iter().chain(needs.find(|need| !excluded.contains(&need.2))).min();
        }
        best.map(|need| need.2)
    }
}
