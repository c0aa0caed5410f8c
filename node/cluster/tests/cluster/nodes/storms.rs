//! A cluster under random faults. Its history must be linearizable, and it must converge after.

use std::rc::Rc;
use std::time::Duration;

use scree_cluster::{Bug, Coding, Health, NodeRole, Role, Status};
use scree_io::sim::{self, Link, below, one_in, set_link};
use scree_io::sleep;

use super::etcd::{self, Contents};
use super::fleet::{CUT, Fleet, host, name};
use super::registers::{KEYS, Registers, has_chunk};
use crate::model::rot;

const NODES_MAX: usize = 6;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Isolation,
    OneWay,
    Halves,
    NoEtcd,
    BadLinks,
    Pause,
    ClockJump,
    Kill,
    PowerCut,
    Blackout,
    Rot,
    DrivePulled,
    Join,
    Drain,
    Maintenance,
    EtcdDown,
    EtcdFull,
    EtcdLost,
    /// After a blackout etcd is restored from a copy, and some nodes start long before the others.
    SlowReturn,
}

const NETWORK: &[Fault] = {
    use Fault::*;
    &[Isolation, Isolation, OneWay, Halves, NoEtcd, BadLinks, Pause]
};
const MACHINES: &[Fault] = {
    use Fault::*;
    &[Kill, PowerCut, Blackout, Rot, DrivePulled, ClockJump, Pause, BadLinks]
};
const CHANGES: &[Fault] = {
    use Fault::*;
    &[
        Join,
        Join,
        Drain,
        Drain,
        Maintenance,
        EtcdDown,
        EtcdFull,
        EtcdLost,
        EtcdLost,
        SlowReturn,
        SlowReturn,
    ]
};

struct Storm {
    fleet: Fleet,
    registers: Rc<Registers>,
    /// What an operator may restore etcd from.
    backups: Vec<Contents>,
}

async fn pause(millis: std::ops::Range<u64>) {
    sleep(Duration::from_millis(millis.start + below(millis.end - millis.start))).await;
}

fn is_whole(status: &Status) -> bool {
    status.ready && status.groups.degraded == 0
}

impl Storm {
    async fn start(&mut self, node: usize) {
        self.fleet.start(node).await;
        if !self.registers.stopped.get() {
            self.registers.start_workers(self.fleet.node(node), &self.fleet.etcd);
        }
    }

    async fn mend(&mut self) {
        self.fleet.mend_links();
        self.fleet.etcd.set_down(false);
        self.fleet.etcd.set_full(false);
        for node in 0..self.fleet.machines.len() {
            self.fleet.machines[node].drives.iter().for_each(|drive| drive.set_attached(true));
            match &self.fleet.running[node] {
                Some(running) => running.process.resume(),

                None => self.start(node).await,
            }
        }
    }

    async fn strike(&mut self, fault: Fault) {
        let (hosts, fleet) = (self.fleet.hosts(), &mut self.fleet);
        let node = below(fleet.machines.len() as u64) as usize;
        let others = hosts.iter().copied().filter(|other| *other != host(node));
        tracing::warn!("{fault:?} strikes {}", name(node));
        match (fault, &fleet.running[node]) {
            (Fault::Isolation, _) => fleet.set_links(host(node), CUT),
            (Fault::OneWay, _) => {
                let is_outward = one_in(2);
                for other in others.filter(|_| one_in(2)) {
                    let (from, to) =
                        if is_outward { (host(node), other) } else { (other, host(node)) };
                    set_link(from, to, CUT);
                }
            }
            (Fault::Halves, _) => {
                let (left, right): (Vec<_>, Vec<_>) = hosts.iter().partition(|_| one_in(2));
                for (a, b) in left.iter().flat_map(|a| right.iter().map(move |b| (*a, *b))) {
                    set_link(a, b, CUT);
                    set_link(b, a, CUT);
                }
            }
            (Fault::NoEtcd, _) => {
                set_link(host(node), etcd::HOST, CUT);
                set_link(etcd::HOST, host(node), CUT);
                // For the others to notice.
                pause(4_000..7_000).await;
            }
            (Fault::BadLinks, _) => {
                let delay_max = Duration::from_millis([1, 20, 400][below(3) as usize]);
                let odds = || [0, 10, 100][below(3) as usize];
                fleet.set_links(
                    host(node),
                    Link { cut: false, delay_max, loss: odds(), repeat: odds() },
                );
            }
            (Fault::Pause, Some(running)) => running.process.pause(),
            (Fault::ClockJump, Some(running)) => {
                running.process.shift_wall_clock((below(2_001) as i64 - 1_000) << below(25));
            }
            (Fault::Kill, _) => fleet.kill(node),
            (Fault::PowerCut, _) => fleet.cut_power(node),
            (Fault::Blackout, _) => {
                (0..fleet.machines.len()).for_each(|node| fleet.cut_power(node))
            }
            // Always the same drive, and beside no other fault: that could exceed the redundancy.
            (Fault::Rot, _) => {
                self.mend().await;
                self.fleet.wait_until(is_whole).await;
                one_in(2).then(|| self.fleet.cut_power(0));
                (0..=below(8)).for_each(|_| rot(&self.fleet.machines[0].drives[0], one_in(4)));
                self.mend().await;
                pause(600..700).await;
                self.fleet.wait_until(is_whole).await;
            }
            (Fault::DrivePulled, _) => fleet.machines[node].drives[0].set_attached(false),
            (Fault::Join, _) if fleet.machines.len() < NODES_MAX => {
                let new = fleet.add_machine(2).await;
                self.start(new).await;
            }
            // Many are refused, for want of hosts.
            (Fault::Drain | Fault::Maintenance, Some(running)) => {
                let (admin, whom) =
                    (running.admin(), name(below(fleet.machines.len() as u64) as usize));
                running.process.spawn(async move {
                    let _ = match fault {
                        Fault::Drain => admin.drain_node(&whom).await,
                        _ => admin.set_maintenance(&whom, !one_in(3)).await,
                    };
                });
            }
            (Fault::EtcdDown, _) => fleet.etcd.set_down(true),
            (Fault::EtcdLost, _) => {
                fleet.etcd.set_down(true);
                pause(2_500..3_000).await;
                fleet.etcd.restore(self.backups[below(self.backups.len() as u64) as usize].clone());
            }
            (Fault::EtcdFull, _) => fleet.etcd.set_full(true),
            (Fault::SlowReturn, _) => {
                let count = fleet.machines.len();
                (0..count).for_each(|node| fleet.cut_power(node));
                fleet.etcd.restore(self.backups[below(self.backups.len() as u64) as usize].clone());
                let early = Vec::from_iter((0..count).filter(|_| one_in(2)));
                for _ in 0..=below(8) {
                    for node in &early {
                        self.fleet.kill(*node);
                        self.start(*node).await;
                    }
                    pause(100..600).await;
                }
                pause(0..12_000).await;
            }
            _ => {}
        }
        self.registers.stir.notify_waiters();
    }

    /// Every node is back or has been removed, and the drives hold the live data and no more.
    async fn converge(&mut self) {
        let count = self.fleet.machines.len();
        let is_in_place = |status: &Status| {
            let mut nodes = status.nodes.iter();
            status.health == Health::Ok
                && status.nodes.len() == count
                && nodes
                    .all(|node| node.up && (node.role != NodeRole::Draining || node.drives == 0))
                && status
                    .drives
                    .iter()
                    .all(|drive| drive.role.is_none_or(|role| role == Role::Member))
        };
        self.fleet.wait_until(|status| status.ready && status.nodes.iter().all(|it| it.up)).await;
        self.fleet.node(0).scrub().await;
        self.fleet.wait_until(is_in_place).await;
        for node in
            self.fleet.node(0).node.status().nodes.iter().filter(|it| it.role == NodeRole::Draining)
        {
            let at = (0..count).find(|at| name(*at) == node.name).unwrap();
            let (running, whom) =
                (self.fleet.running.iter().flatten().next().unwrap(), node.name.clone());
            let admin = running.admin();
            running.with_client(async move |_| admin.remove_node(&whom).await).await.unwrap();
            let leaver = self.fleet.node(at);
            leaver.wait_until(|_| leaver.node.refusal().is_some()).await;
            self.fleet.kill(at);
        }

        let mut values = Vec::new();
        for running in self.fleet.running.iter().flatten() {
            values.clear();
            for key in 0..KEYS {
                let registers = self.registers.clone();
                let read =
                    running.with_client(async move |client| registers.read(&client, key).await);
                values.extend(read.await.expect("all is well again").0);
            }
        }
        let (records, chunks) =
            (values.len() as u64, values.iter().filter(|it| has_chunk(**it)).count() as u64);
        let is_tidy = |status: &Status| {
            let coding: Coding = status.coding.as_ref().unwrap().parse().unwrap();
            let members = || status.drives.iter().filter(|drive| drive.role.is_some());
            let (copies, groups) = (coding.m() as u64 + 1, status.groups.total as u64);
            let live = (records + chunks) * copies + chunks * coding.width() as u64;
            // The map, a state and a fence for each group, and too few tombstones for a round.
            let slack = members().count() as u64 * (4 + groups + 10) + groups * copies;
            let keys: u64 = members().map(|drive| drive.keys).sum();
            status.health == Health::Ok && (live..=live + slack).contains(&keys)
        };
        self.fleet.wait_until(is_tidy).await;
    }
}

async fn simulate(faults: Vec<Fault>, planted: Option<Bug>) -> Result<(), String> {
    crate::common::trace();
    let may_grow = faults.iter().any(|fault| matches!(fault, Fault::Join));
    let (nodes, drives) =
        [(3, 2), (3, 1), (4, 1), (4, 2), (5, 1), (1, 3)][below(5 + u64::from(may_grow)) as usize];
    let mut fleet = Fleet::new(nodes, drives, 1 + below(2) as u8).await;
    let rebuild_node_after = Duration::from_secs([2, 600][below(2) as usize]);
    let has_racks = one_in(5);
    for (machine, at) in fleet.machines.iter_mut().zip(0..) {
        machine.settings.rack = has_racks.then(|| format!("rack{}", at % 3));
        (machine.settings.planted, machine.settings.schedule.rebuild_node_after) =
            (planted, rebuild_node_after);
    }
    let registers = Rc::default();
    let mut storm = Storm { fleet, registers, backups: vec![Contents::default()] };
    storm.mend().await;
    storm.fleet.wait_until(|status| status.ready).await;
    storm.registers.wait_for_progress().await;
    for _ in 0..4 {
        storm.backups.push(storm.fleet.etcd.snapshot());
        one_in(3).then(|| storm.fleet.etcd.compact());
        storm.registers.stir.notify_waiters();
        pause(0..100).await;
        storm.strike(faults[below(faults.len() as u64) as usize]).await;
        pause(if one_in(3) { 0..500 } else { 2_000..4_000 }).await;
        if !one_in(3) {
            tracing::warn!("all is mended");
            storm.mend().await;
            pause(0..2_000).await;
        }
    }
    storm.registers.stopped.set(true);
    tracing::warn!("the storm is over");
    storm.mend().await;
    if planted.is_none() {
        storm.converge().await;
    }
    storm.registers.verdict()
}

#[test]
fn histories_are_linearizable_and_the_cluster_converges() {
    sim::for_seeds(200, |seed| {
        let weathers = [
            &[NETWORK][..],
            &[MACHINES],
            &[CHANGES, NETWORK],
            &[CHANGES, MACHINES],
            &[NETWORK, MACHINES, CHANGES],
        ];
        let faults = weathers[seed as usize % weathers.len()].concat();
        sim::run(seed, simulate(faults, None)).unwrap_or_else(|violation| panic!("{violation}"));
    });
}

#[test]
fn each_planted_bug_is_caught() {
    for bug in [Bug::NoLeaseWait, Bug::NoEpochCheck, Bug::EarlyAcknowledgement] {
        let is_caught = |seed: &u64| {
            let verdict = sim::run(*seed, simulate(NETWORK.into(), Some(bug)));
            verdict.is_err_and(|violation| violation.starts_with("no order was found"))
        };
        let seed = (0..300).find(is_caught).unwrap_or_else(|| panic!("{bug:?} went unnoticed"));
        assert_eq!(sim::run(seed, simulate(NETWORK.into(), None)), Ok(()));
        println!("{bug:?} is caught by seed {seed}");
    }
}
