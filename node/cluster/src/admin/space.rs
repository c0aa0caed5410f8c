//! How much room there is, and whether a change leaves enough.

use std::collections::BTreeMap;

use scree_codec::Coding;
use scree_protocol::{DriveClass, DriveId, Map, PoolId, Role};
use scree_store::{Table, Usage};
use uuid::Uuid;

use super::AdminError;
use crate::member::tables;

/// Of the drives that are up.
pub(crate) type Usages = BTreeMap<Uuid, Usage>;

pub(super) fn too_few_drives(
    map: &Map,
    name: &str,
    coding: Coding,
    class: Option<DriveClass>,
) -> AdminError {
    let kind = class.map_or(String::new(), |class| format!(" of class {class}"));
    let (needed, left) = (coding.width(), usable_drives(map, class));
    AdminError(format!(
        "pool {name} at {coding} needs {needed} drives{kind}, and would have {left}: \
         add a drive first, or give the pool a narrower coding"
    ))
}

fn usable_drives(map: &Map, class: Option<DriveClass>) -> usize {
    let usable = |drive: &&scree_protocol::Drive| {
        drive.role == Role::Member && class.is_none_or(|class| class == drive.class)
    };
    map.drives.iter().filter(usable).count()
}

/// A pool that is short of drives already may stay so, but a change must not make that worse,
/// nor take a position's drive away without a successor.
pub(super) fn check_redundancy(before: &Map, after: &Map) -> Result<(), AdminError> {
    for (old, new) in before.pools.iter().zip(&after.pools) {
        let present = |id: &DriveId| {
            after.drive(*id).role == Role::Lost
                && new.class.is_none_or(|class| class == after.drive(*id).class)
        };
        let (usable, lost) =
            (usable_drives(after, new.class), after.drive_ids().filter(present).count());
        let unchanged = (old.coding, old.class) == (new.coding, new.class)
            && usable >= usable_drives(before, old.class);
        if usable + if unchanged { lost } else { 0 } < new.coding.width() {
            return Err(too_few_drives(after, &new.name, new.coding, new.class));
        }
    }
    Ok(())
}

/// What one table's bytes are spread over: the first `width` wanted drives of a pool's groups.
struct Spread {
    /// By drive.
    positions: Vec<u64>,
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
        Spread { positions, k: k as u64 }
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
            *needed += u128::from(bytes) * u128::from(share * old.k)
                / u128::from(positions.max(1) * new.k);
        }
    }
    let overflows = |(at, usage): &(usize, &Usage)| {
        needed[*at] > usage.capacity_bytes.max(usage.used_bytes).into()
    };
    let Some((at, usage)) = usage_of(after, usages).find(overflows) else { return Ok(()) };
    Err(AdminError(format!(
        "too little room: drive {} would have to hold {} MiB, and can hold {} MiB: add a drive or delete data first",
        after.drives[at].name,
        needed[at].div_ceil(1 << 20),
        usage.capacity_bytes >> 20,
    )))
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
        let groups = map.pools[usize::from(table.pool)].groups.len() as u64;
        let room = |(at, usage): (usize, &Usage)| {
            Some(
                usage
                    .capacity_bytes
                    .saturating_sub(usage.used_bytes)
                    .checked_div(spread.positions[at])?
                    * groups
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
