//! How much room there is, and whether a change leaves enough.

use std::collections::BTreeMap;

use scree_protocol::{DriveId, Map, Pool, PoolId, Role, Space};
use scree_store::{Table, Usage};
use uuid::Uuid;

use super::AdminError;
use crate::member::tables;

/// Of the drives that are up.
pub(crate) type Usages = BTreeMap<Uuid, Usage>;

/// A pool that is short of drives already may stay so, but a change must not make that worse,
/// nor take a position's drive away without a successor.
pub(super) fn check_redundancy(before: &Map, after: &Map) -> Result<(), AdminError> {
    let positions = |map: &Map, pool: &Pool, also: Role| {
        let counts = |id: &DriveId| {
            let drive = map.drive(*id);
            [Role::Member, also].contains(&drive.role)
                && pool.class.is_none_or(|class| class == drive.class)
        };
        map.positions_on(map.drive_ids().filter(counts), pool.coding, pool.domain)
    };
    for (old, new) in before.pools.iter().zip(&after.pools) {
        let unchanged = (old.coding, old.class, old.domain) == (new.coding, new.class, new.domain)
            && positions(after, new, Role::Member) >= positions(before, old, Role::Member);
        if !unchanged || positions(after, new, Role::Lost) < new.coding.width() {
            after.check_pool(new).map_err(AdminError)?;
        }
    }
    Ok(())
}

/// A drain whose positions no working drive can take would never end.
pub(super) fn check_successors(before: &Map, after: &Map) -> Result<(), AdminError> {
    let is_draining = |map: &Map, id: DriveId| {
        map.drives.get(id.0 as usize).is_some_and(|it| it.role == Role::Draining)
    };
    let mut wanted =
        after.pools.iter().flat_map(|pool| &pool.groups).flat_map(|group| &group.wanted);
    match wanted.find(|id| is_draining(after, **id) && !is_draining(before, **id)) {
        None => Ok(()),
        Some(id) => Err(AdminError(format!(
            "no working drive can take the place of {}: add one first, or give the pool a narrower coding",
            after.drive_name(*id)
        ))),
    }
}

/// Replans after drives or racks have been added, with wider failure domains if there is room for that.
pub(crate) fn spread_out(before: &Map, map: &mut Map, positions_min: usize, usages: &Usages) {
    if map.shared {
        map.split_for(positions_min);
        let mut wider = map.clone();
        wider.widen_domains();
        wider.replan();
        // A drive that has not reported yet is empty, and about as large as it weighs.
        let mut usages = usages.clone();
        for drive in &map.drives[before.drives.len()..] {
            let capacity_bytes = u64::from(drive.weight) << 20;
            usages.entry(drive.uuid).or_insert(Usage { capacity_bytes, ..Usage::default() });
        }
        if check_room(before, &wider, &usages).is_ok() {
            return *map = wider;
        }
    }
    map.replan();
}

/// What one table's bytes are spread over: the first `width` wanted drives of a pool's groups.
struct Spread {
    /// By drive.
    positions: Vec<u64>,
    groups: u64,
    /// How many positions hold one byte of users' data between them.
    k: u64,
}

fn spreads(map: &Map) -> impl Iterator<Item = (Table, Spread)> {
    let spread = |pool: PoolId, width: usize, k: usize| {
        let mut positions = vec![0; map.drives.len()];
        let groups = &map.pools[usize::from(pool.0)].groups;
        groups
            .iter()
            .flat_map(|group| &group.wanted[..width])
            .for_each(|drive| positions[drive.0 as usize] += 1);
        Spread { positions, groups: groups.len() as u64, k: k as u64 }
    };
    let pools = map.pool_ids().zip(&map.pools);
    let fragments = pools.map(move |(id, pool)| {
        (tables::fragments(id), spread(id, pool.coding.width(), pool.coding.k()))
    });
    fragments.chain([(tables::RECORDS, spread(PoolId::DEFAULT, map.pools[0].copies(), 1))])
}

fn bytes_in(usage: &Usage, table: Table) -> u64 {
    usage.table_bytes.iter().find(|(of, _)| *of == table).map_or(0, |(_, bytes)| *bytes)
}

fn usage_of<'a>(map: &'a Map, usages: &'a Usages) -> impl Iterator<Item = (usize, &'a Usage)> {
    map.drives.iter().enumerate().filter_map(|(at, drive)| Some((at, usages.get(&drive.uuid)?)))
}

pub(super) fn check_room(before: &Map, after: &Map, usages: &Usages) -> Result<(), AdminError> {
    let mut needed = vec![0u128; after.drives.len()];
    for ((table, old), (_, new)) in spreads(before).zip(spreads(after)) {
        // What is on drives that are down is taken to be like the rest.
        let seen = |(at, usage)| (bytes_in(usage, table), old.positions[at]);
        let (bytes, positions) = usage_of(before, usages)
            .map(seen)
            .fold((0, 0), |(a, b), (c, d): (u64, u64)| (a + c, b + d));
        for (needed, share) in needed.iter_mut().zip(&new.positions) {
            *needed += u128::from(bytes) * u128::from(share * old.k * old.groups)
                / u128::from(positions.max(1) * new.k * new.groups);
        }
    }
    let overflows = |(at, usage): &(usize, &Usage)| {
        needed[*at] > usage.capacity_bytes.max(usage.used_bytes).into()
    };
    let Some((at, usage)) = usage_of(after, usages).find(overflows) else { return Ok(()) };
    Err(AdminError(format!(
        "too little room: drive {} would have to hold {} MiB, and can hold {} MiB: add a drive or delete data first",
        after.drive_name(DriveId(at as u32)),
        needed[at].div_ceil(1 << 20),
        usage.capacity_bytes >> 20,
    )))
}

/// Records count in every pool: they are part of what its users store.
pub(crate) fn for_users(map: &Map, usages: &Usages, pool: PoolId) -> Option<Space> {
    let (coding, (_, free_bytes)) =
        (map.pool(pool)?.coding, *used_and_free(map, usages).get(usize::from(pool.0))?);
    let on_drives =
        |table| usage_of(map, usages).map(|(_, usage)| bytes_in(usage, table)).sum::<u64>();
    let chunks = on_drives(tables::fragments(pool)) / coding.width() as u64 * coding.k() as u64;
    Some(Space {
        used_bytes: chunks + on_drives(tables::RECORDS) / map.pools[0].copies() as u64,
        free_bytes,
    })
}

/// For each pool: what it takes on the drives, and how much more of users' data fits before
/// the first of them is full.
pub(crate) fn used_and_free(map: &Map, usages: &Usages) -> Vec<(u64, u64)> {
    let of_pool = |(table, spread): (Table, Spread)| {
        let in_pool = |(_, usage): (_, &Usage)| -> u64 {
            usage
                .table_bytes
                .iter()
                .filter(|(of, _)| of.pool == table.pool)
                .map(|(_, bytes)| bytes)
                .sum()
        };

        let room = |(at, usage): (usize, &Usage)| {
            Some(
                usage
                    .capacity_bytes
                    .saturating_sub(usage.used_bytes)
                    .checked_div(spread.positions[at])?
                    * spread.groups
                    * spread.k,
            )
        };
        (
            usage_of(map, usages).map(in_pool).sum(),
            usage_of(map, usages).filter_map(room).min().unwrap_or(0),
        )
    };
    spreads(map).take(map.pools.len()).map(of_pool).collect()
}
