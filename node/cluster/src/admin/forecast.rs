//! What a layout would give: capacity, the failures it survives, and what a change would move.

use std::collections::BTreeMap;

use scree_codec::Coding;
use scree_protocol::{Domain, Drive, DriveClass, DriveId, Map, NodeEntry, NodeId, Pool, PoolId};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::space::Usages;
use super::{Admin, AdminError, apply, nodes, space};
use crate::peers::lease::NODES_MAX;
use crate::{CreateOptions, Settings};

const DRIVES_MAX: usize = 1 << 17;

/// A cluster of equal machines that does not exist yet.
#[derive(Clone, Debug)]
pub struct Sketch {
    pub nodes: usize,
    pub drives: usize,
    pub drive_bytes: u64,
    /// The nodes are dealt out among them.
    pub racks: Option<usize>,
    pub coding: Option<Coding>,
    pub domain: Option<Domain>,
}

/// A change to consider, and how many machines are taken to be down.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Proposed {
    /// Each like the last node that has drives.
    pub add_nodes: usize,
    pub drain_node: Option<String>,
    /// From 0 to 1. By default one machine.
    pub down: Option<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forecast {
    pub nodes: usize,
    pub nodes_down: usize,
    pub drives: usize,
    pub raw_bytes: u64,
    pub pools: Vec<PoolForecast>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolForecast {
    pub name: String,
    pub coding: String,
    pub domain: Domain,
    pub groups: usize,
    /// If it had the drives to itself, until the first is full; before the logs' own overhead.
    pub usable_bytes: u64,
    /// How many of each may be lost at once, whichever they are.
    pub survives: BTreeMap<Domain, usize>,
    /// The chance that a large object cannot be read, and the same for a record.
    pub unavailability: f64,
    pub records_unavailability: Option<f64>,
    /// The part of its data that the change would move, and the least that any placement could.
    pub moved: Option<f64>,
    pub moved_min: Option<f64>,
    /// `None` for a sketch.
    pub moved_bytes: Option<u64>,
}

/// The chance that more than `spare` of `chosen` machines, drawn from `all`, are among the `down`.
fn unavailability(all: usize, down: usize, chosen: usize, spare: usize) -> f64 {
    let ln_choose = |n: usize, k: usize| match n.checked_sub(k) {
        Some(rest) => (1..=k).map(|at| ((rest + at) as f64 / at as f64).ln()).sum(),
        None => f64::NEG_INFINITY,
    };
    // The tail itself: one less the rest would drown it in rounding.
    let exactly = |hit| {
        (ln_choose(down, hit) + ln_choose(all - down, chosen - hit) - ln_choose(all, chosen)).exp()
    };
    (spare + 1..=chosen).map(exactly).fold(0.0, |sum, chance| sum + chance).min(1.0)
}

/// The most units that can be lost, the fullest first, before more than `spare` drives are.
fn survived(map: &Map, drives: &[DriveId], domain: Domain, spare: usize) -> usize {
    let (mut counts, mut lost) = (map.by_unit(drives.iter().copied(), domain), 0);
    counts.sort_unstable();
    let outlived = |count: &&usize| {
        lost += **count;
        lost <= spare
    };
    counts.iter().rev().take_while(outlived).count()
}

fn positions(map: &Map, pool: &Pool) -> Vec<u64> {
    let mut counts = vec![0; map.drives.len()];
    pool.groups
        .iter()
        .flat_map(|group| &group.wanted)
        .for_each(|drive| counts[drive.0 as usize] += 1);
    counts
}

/// The part of a pool's positions that differ, and the part that the drives' new shares demand.
fn movement(before: &Map, after: &Map, id: PoolId) -> Option<(f64, f64)> {
    let (old, new) = (before.pool(id)?, after.pool(id)?);
    let (more, all) =
        (new.group_bits - old.group_bits, (new.groups.len() * new.coding.width()) as f64);
    let pairs = new
        .groups
        .iter()
        .enumerate()
        .flat_map(|(at, group)| group.wanted.iter().zip(&old.groups[at >> more].wanted));
    let shares = |map: &Map, pool| {
        let total: f64 = map.eligible(pool).map(|drive| f64::from(map.drive(drive).weight)).sum();
        BTreeMap::from_iter(
            map.eligible(pool).map(|drive| (drive, f64::from(map.drive(drive).weight) / total)),
        )
    };
    let had = shares(before, old);
    let gains = shares(after, new)
        .into_iter()
        .map(|(drive, share)| (share - had.get(&drive).unwrap_or(&0.0)).max(0.0));
    Some((pairs.filter(|(new, old)| new != old).count() as f64 / all, gains.sum()))
}

fn add_node(map: &mut Map, rack: Option<String>, drives: &[(u32, DriveClass)]) {
    let node = NodeId(map.nodes.len() as u32);
    map.nodes.push(NodeEntry::new(Uuid::from_u128(node.0.into()), format!("node{}", node.0), rack));
    for (weight, class) in drives {
        map.drives.push(Drive::new(
            Uuid::from_u128(map.drives.len() as u128),
            node,
            *weight,
            String::new(),
            *class,
        ));
    }
}

fn check_size(nodes: usize, drives: usize) -> Result<(), AdminError> {
    match (1..=NODES_MAX).contains(&nodes) && (1..=DRIVES_MAX).contains(&drives) {
        true => Ok(()),
        false => Err(AdminError(format!(
            "plan for 1 to {NODES_MAX} nodes, with 1 to {DRIVES_MAX} drives in all"
        ))),
    }
}

impl Proposed {
    fn make(&self, map: &mut Map) -> Result<(), AdminError> {
        let model = map.members().last().map(|drive| map.drive(drive).node);
        let drives = model.into_iter().flat_map(|node| map.drives_of(node)).map(|id| map.drive(id));
        let drives = Vec::from_iter(drives.map(|drive| (drive.weight, drive.class)));
        check_size(
            map.nodes.len().saturating_add(self.add_nodes),
            map.drives.len().saturating_add(self.add_nodes.saturating_mul(drives.len())),
        )?;
        let mut racks = BTreeMap::<_, usize>::new();
        map.node_ids().for_each(|node| *racks.entry(map.node(node).rack.clone()).or_default() += 1);
        for _ in 0..self.add_nodes {
            let Some((rack, count)) = racks.iter_mut().min_by_key(|(_, count)| **count) else {
                break;
            };
            *count += 1;
            add_node(map, rack.clone(), &drives);
            map.shared = true;
        }
        let drained =
            self.drain_node.as_ref().map(|name| nodes::find_node(map, name)).transpose()?;
        drained.into_iter().for_each(|node| nodes::drain(map, node));
        Ok(())
    }

    pub(crate) fn forecast(
        &self,
        before: &Map,
        usages: Option<&Usages>,
    ) -> Result<Forecast, AdminError> {
        let (mut map, changes) = (before.clone(), self.add_nodes > 0 || self.drain_node.is_some());
        if changes {
            apply(
                &mut map,
                |map| self.make(map),
                Settings::default().positions_min,
                usages.unwrap_or(&Usages::new()),
            )?;
        }
        if self.down.is_some_and(|part| !(0.0..=1.0).contains(&part)) {
            return Err(AdminError::new(
                "the part of the machines that is down must be from 0% to 100%",
            ));
        }
        let drives = Vec::from_iter(
            map.members().filter(|id| map.drive(*id).role != scree_protocol::Role::Draining),
        );
        let nodes = map.by_unit(drives.iter().copied(), Domain::Host).len();
        let nodes_down = self.down.map_or(1, |part| (part * nodes as f64).round() as usize);
        let used = usages.map(|usages| space::used_and_free(before, usages));
        let of_pool = |(id, pool): (PoolId, &Pool)| {
            let (spare, counts) = (pool.coding.m(), positions(&map, pool));
            let worst = |domain| {
                pool.groups
                    .iter()
                    .map(|it| survived(&map, &it.wanted, domain, spare))
                    .min()
                    .unwrap_or(0)
            };
            let room = |drive: &DriveId| {
                (u64::from(map.drive(*drive).weight) << 20).checked_div(counts[drive.0 as usize])
            };
            let hosts = pool
                .groups
                .iter()
                .map(|it| map.by_unit(it.wanted.clone(), Domain::Host).len())
                .max()
                .unwrap_or(0);
            let copies = pool.copies().min(hosts);
            let (moved, moved_min) = movement(before, &map, id).filter(|_| changes).unzip();
            let has_racks = map.nodes.iter().any(|node| node.rack.is_some());
            PoolForecast {
                name: pool.name.clone(),
                coding: pool.coding.to_string(),
                domain: pool.domain,
                groups: pool.groups.len(),
                usable_bytes: drives
                    .iter()
                    .filter_map(room)
                    .min()
                    .unwrap_or(0)
                    .saturating_mul((pool.groups.len() * pool.coding.k()) as u64),
                survives: Domain::ALL
                    .into_iter()
                    .filter(|it| *it != Domain::Rack || has_racks)
                    .map(|it| (it, worst(it)))
                    .collect(),
                unavailability: unavailability(
                    nodes,
                    nodes_down,
                    hosts.min(nodes),
                    worst(Domain::Host),
                ),
                records_unavailability: (id == PoolId::DEFAULT)
                    .then(|| unavailability(nodes, nodes_down, copies.min(nodes), copies - 1)),
                moved,
                moved_min,
                moved_bytes: moved
                    .zip(used.as_ref())
                    .map(|(part, used)| (part * used[usize::from(id.0)].0 as f64) as u64),
            }
        };
        let raw_bytes = drives
            .iter()
            .fold(0u64, |sum, id| sum.saturating_add(u64::from(map.drive(*id).weight) << 20));
        Ok(Forecast {
            nodes,
            nodes_down,
            drives: drives.len(),
            raw_bytes,
            pools: map.pool_ids().zip(&map.pools).map(of_pool).collect(),
        })
    }
}

impl Sketch {
    /// The map of a cluster that has grown to this size.
    pub(crate) fn map(&self) -> Result<Map, AdminError> {
        check_size(self.nodes, self.nodes.saturating_mul(self.drives))?;
        let weight = u32::try_from(self.drive_bytes >> 20).ok().filter(|weight| *weight > 0);
        let weight =
            weight.ok_or_else(|| AdminError::new("a drive must have from 1 MiB to 4 PiB"))?;
        let mut map = Map { shared: self.nodes > 1, ..Map::default() };
        for node in 0..self.nodes {
            let rack = self.racks.map(|racks| format!("rack{}", node % racks.max(1)));
            add_node(&mut map, rack, &vec![(weight, DriveClass::Ssd); self.drives]);
        }
        let coding = self.coding.unwrap_or(map.default_coding());
        let bits = Map::group_bits_for(coding, map.drives.len(), Settings::default().positions_min);
        map.add_pool(
            "default",
            coding,
            None,
            self.domain,
            bits.max(CreateOptions::default().group_bits),
        )
        .map_err(AdminError)?;
        Ok(map)
    }

    pub fn forecast(&self, proposed: &Proposed) -> Result<Forecast, AdminError> {
        proposed.forecast(&self.map()?, None)
    }
}

impl Admin {
    /// Gives the calculation, which changes nothing, and is too long for a core that serves.
    pub fn forecast(
        &self,
        proposed: Proposed,
    ) -> Result<impl FnOnce() -> Result<Forecast, AdminError> + Send + use<>, AdminError> {
        let (map, usages) = (self.map()?, self.0.board().usages());
        Ok(move || proposed.forecast(&map, Some(&usages)))
    }
}
