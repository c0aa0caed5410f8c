//! The interfaces that the node listens on.

use std::net::{SocketAddr, UdpSocket};

use rustix::net::sockopt;
use scree_cluster::Status;

use super::{Finding, ok, warn};
use crate::config::Config;
use crate::machine::{Interface, entries};
use crate::placement::{self, Placement};

const JUMBO_MTU: usize = 9000;
/// A link of 10 or 25 Gbit/s gains nothing from more.
const QUEUES_ENOUGH: usize = 8;

pub fn examine(config: &Config, placement: &Placement, status: Option<&Status>) -> Vec<Finding> {
    let cores = placement.cpus.len();
    let mut findings = Vec::from_iter(placement::cards(config).iter().map(|it| queues(it, cores)));
    if findings.is_empty() {
        findings.push(ok("nic_queues", "the node listens on no network card"));
    }
    let interfaces = placement::interfaces(config);
    findings.extend(interfaces.iter().map(mtu));
    if interfaces.is_empty() {
        findings.push(ok("mtu", "the node listens on loopback only"));
    }
    let ours = config.peers.iter().flat_map(|it| Interface::behind(&[it.addresses.peer.ip()]));
    if let Some((ours, status)) = ours.filter_map(|it| it.number("mtu")).min().zip(status) {
        findings.extend(status.nodes.iter().filter_map(|node| {
            let theirs = path_mtu(node.address?).filter(|theirs| *theirs < ours)?;
            Some(warn(
                "mtu",
                format!(
                    "the path to {} carries {theirs} bytes, and the interface {ours}",
                    node.name
                ),
                "give every node, route and switch on the way the same MTU",
            ))
        }));
    }
    findings
}

fn queues(card: &Interface, cores: usize) -> Finding {
    let (name, count) = (&card.name, entries(card.directory.join("queues"), "rx-").len());
    let wanted = cores.min(QUEUES_ENOUGH);
    match count >= wanted {
        true => ok("nic_queues", format!("{name} receives on {count}, for {cores} cores")),
        false => warn(
            "nic_queues",
            format!("{name} receives on {count}, for {cores} cores"),
            format!("ethtool -L {name} combined {wanted}"),
        ),
    }
}

fn mtu(interface: &Interface) -> Finding {
    let name = &interface.name;
    let is_fast = interface.cards().iter().any(|card| card.number("speed") >= Some(10_000));
    match interface.number("mtu") {
        Some(mtu) if mtu >= JUMBO_MTU || !is_fast => ok("mtu", format!("{name} has {mtu}")),
        Some(mtu) => warn(
            "mtu",
            format!("{name} has {mtu}, which wastes up to 5% of a fast link"),
            format!(
                "if every switch and host on it can follow: ip link set {name} mtu {JUMBO_MTU}"
            ),
        ),
        None => {
            warn("mtu", format!("{name} is not in /sys/class/net"), "mount this network's sysfs")
        }
    }
}

/// What the kernel has learnt of the route. Nothing is sent.
fn path_mtu(peer: SocketAddr) -> Option<usize> {
    let socket = UdpSocket::bind(if peer.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).ok()?;
    socket.connect(peer).ok()?;
    let mtu = if peer.is_ipv4() { sockopt::ip_mtu(&socket) } else { sockopt::ipv6_mtu(&socket) };
    mtu.ok().map(|mtu| mtu as usize)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doctor::Level::{Ok, Warn};

    #[test]
    fn a_card_with_too_few_queues_gets_the_command() {
        let sysfs = tempfile::tempdir().unwrap();
        for queue in ["rx-0", "rx-1", "tx-0", "tx-1"] {
            std::fs::create_dir_all(sysfs.path().join("queues").join(queue)).unwrap();
        }
        let card = Interface { name: "eth0".into(), directory: sysfs.path().into() };
        assert_eq!([2, 3].map(|cores| queues(&card, cores).level), [Ok, Warn]);
        assert_eq!(queues(&card, 32).cure.unwrap(), "ethtool -L eth0 combined 8");
    }
}
