//! Which processors a node runs on, and which core gets each drive.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use scree_io::real::{affinity, cpus};

use crate::config::Config;
use crate::machine::{self, Interface};

/// `None` where the machine does not say.
type NumaNode = Option<usize>;

#[derive(Debug, PartialEq)]
pub struct Placement {
    /// By core.
    pub cpus: Vec<usize>,
    /// By drive: its core.
    pub homes: Vec<usize>,
}

impl Placement {
    pub fn of(config: &Config) -> Result<Self> {
        let allowed = affinity();
        if let Some(cpu) = config.cpus.iter().flatten().find(|cpu| !allowed.contains(cpu)) {
            bail!(
                "{}: `cpus` has {cpu}, but this process may use only {}: change the list, or the \
                 process's affinity and cgroup",
                config.path.display(),
                cpu_list(&allowed)
            );
        }
        let count = config.cpus.as_ref().map_or(cpus().len(), Vec::len);
        let candidates = config.cpus.as_ref().unwrap_or(&allowed).iter();
        let drives = config.drives.iter().map(|drive| machine::numa_node_of_drive(drive));
        Ok(choose(
            &Vec::from_iter(candidates.map(|cpu| (*cpu, machine::numa_node_of_cpu(*cpu)))),
            count.min(config.cores.unwrap_or(usize::MAX)),
            &Vec::from_iter(drives),
            &Vec::from_iter(cards(config).iter().map(Interface::numa_node)),
        ))
    }
}

pub fn interfaces(config: &Config) -> Vec<Interface> {
    let carrying = config.addresses().into_iter().filter(|(key, _)| *key != "admin_listen");
    Interface::behind(&Vec::from_iter(carrying.map(|(_, address)| address.ip())))
}

pub fn cards(config: &Config) -> Vec<Interface> {
    let all = interfaces(config).into_iter().flat_map(|interface| interface.cards());
    BTreeMap::from_iter(all.map(|card| (card.name.clone(), card))).into_values().collect()
}

/// NUMA nodes get cores in proportion to their drives and cards; those with neither come last.
fn choose(
    candidates: &[(usize, NumaNode)],
    count: usize,
    drives: &[NumaNode],
    cards: &[NumaNode],
) -> Placement {
    let mut taken = BTreeMap::<NumaNode, usize>::new();
    let mut ranked = Vec::from_iter(candidates.iter().map(|&(cpu, node)| {
        let devices = drives.iter().chain(cards).filter(|it| it.is_some() && **it == node).count();
        let before = taken.entry(node).or_default();
        let rank = (*before << 16).checked_div(devices).unwrap_or(usize::MAX);
        *before += 1;
        (rank, cpu, node)
    }));
    ranked.sort();
    ranked.truncate(count);

    let mut loads = vec![0; ranked.len()];
    let mut home = |drive: &NumaNode| {
        let is_far = |core: usize| drive.is_some() && ranked[core].2 != *drive;
        let core = (0..ranked.len()).min_by_key(|core| (is_far(*core), loads[*core]));
        core.inspect(|core| loads[*core] += 1).unwrap_or(0)
    };
    let homes = drives.iter().map(&mut home).collect();
    Placement { cpus: ranked.iter().map(|(_, cpu, _)| *cpu).collect(), homes }
}

/// As the kernel writes it: `0-3,8`.
pub fn cpu_list(cpus: &[usize]) -> String {
    let mut cpus = cpus.to_vec();
    cpus.sort();
    let run = |run: &[usize]| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => run[0].to_string(),
    };
    Vec::from_iter(cpus.chunk_by(|a, b| a + 1 == *b).map(run)).join(",")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn two_sockets() -> Vec<(usize, NumaNode)> {
        (0..8).map(|cpu| (cpu, Some(cpu / 4))).collect()
    }

    #[test]
    fn a_few_cores_go_where_the_devices_are() {
        let placement = choose(&two_sockets(), 3, &[Some(1); 4], &[Some(1)]);
        assert_eq!(placement, Placement { cpus: vec![4, 5, 6], homes: vec![0, 1, 2, 0] });
        let split = choose(&two_sockets(), 3, &[Some(1); 4], &[Some(0)]);
        assert_eq!(split, Placement { cpus: vec![0, 4, 5], homes: vec![1, 2, 1, 2] });
    }

    #[test]
    fn each_drive_gets_a_core_of_its_own_socket() {
        let drives = [Some(1), Some(0), Some(1), Some(0)];
        let Placement { cpus, homes } = choose(&two_sockets(), 8, &drives, &[]);
        assert_eq!(Vec::from_iter(homes.iter().map(|core| cpus[*core])), [4, 0, 5, 1]);
        assert_eq!(cpu_list(&cpus), "0-7");
    }

    #[test]
    fn without_numa_the_cores_take_turns() {
        let placement = choose(&[(2, None), (3, None), (9, None)], 2, &[None; 3], &[]);
        assert_eq!(placement, Placement { cpus: vec![2, 3], homes: vec![0, 1, 0] });
        assert_eq!(cpu_list(&[9, 2, 3]), "2-3,9");
    }
}
