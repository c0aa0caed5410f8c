//! The running node, its peers and etcd.

use anyhow::Result;
use scree_cluster::{Health, NodeStatus, Status};

use super::{Finding, fail, ok, warn};
use crate::config::{Config, EtcdAccess};
use crate::etcd::Etcd;
use crate::{control_runtime, report, service};

/// Beyond what the delay of a report explains.
const SKEW_MS_MAX: u64 = 2000;

pub fn examine(config: &Config, status: &Result<Status>) -> Vec<Finding> {
    let mut findings = vec![match status {
        Ok(status) if status.health == Health::Ok => ok("node", report::sentence(status)),
        Ok(status) => {
            let level = if status.ready { warn } else { fail };
            level("node", report::sentence(status), "`scree status` has the reasons")
        }
        Err(_) => warn(
            "node",
            format!("none answers at {}, so its peers were not checked", config.listen.admin),
            service::start_command(&config.path),
        ),
    }];
    let Some(peers) = &config.peers else {
        findings.extend(["peers", "etcd"].map(|check| ok(check, "a single machine needs none")));
        return findings;
    };
    if let Ok(status) = status {
        let others = Vec::from_iter(status.nodes.iter().filter(|node| node.name != status.node));
        let troubles = Vec::from_iter(others.iter().filter_map(|node| peer(node)));
        if troubles.is_empty() {
            findings.push(ok("peers", format!("all {} answer, with clocks in step", others.len())));
        }
        findings.extend(troubles);
    }
    findings.extend(etcd(&peers.etcd));
    findings
}

fn peer(node: &NodeStatus) -> Option<Finding> {
    let (name, address) = (&node.name, node.address?);
    if !node.up || node.problem.is_some() {
        return Some(fail(
            "peers",
            format!("{name} at {address}: {}", node.problem.as_deref().unwrap_or("it is down")),
            "start it, open that port both ways, and give it the same `cluster_secret` and `peer_tls`",
        ));
    }
    let ahead = node.clock_ahead_ms.filter(|ahead| ahead.unsigned_abs() > SKEW_MS_MAX)?;
    let way = if ahead > 0 { "ahead of" } else { "behind" };
    let finding = format!("{name} is {} s {way} this node", ahead.unsigned_abs() / 1000);
    Some(warn("clock", finding, "point the time services of both at the same servers"))
}

fn etcd(access: &EtcdAccess) -> Vec<Finding> {
    let ask = |url: &String| {
        let one = EtcdAccess { endpoints: vec![url.clone()], ..access.clone() };
        control_runtime()?.block_on(async { Etcd::new(&one).await?.check().await })
    };
    let errors = Vec::from_iter(access.endpoints.iter().filter_map(|url| ask(url).err()));
    let count = access.endpoints.len();
    let level = if errors.len() == count { fail } else { warn };
    let cure = "start that member, and check `etcd` and its certificates";
    match &errors[..] {
        [] if count < 3 => vec![warn(
            "etcd",
            format!("it answers, but at {count} of the 3 addresses that outlast a failure"),
            "run three members, and list them all in `etcd`",
        )],
        [] => vec![ok("etcd", format!("all {count} members answer"))],
        errors => errors.iter().map(|error| level("etcd", format!("{error:#}"), cure)).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peers_clock_may_be_off_either_way() {
        let finding = |ahead| {
            let node = NodeStatus {
                name: "b".into(),
                uuid: uuid::Uuid::nil(),
                rack: None,
                address: "127.0.0.1:1".parse().ok(),
                role: scree_cluster::NodeRole::Draining,
                up: true,
                drives: 1,
                groups_pending: 0,
                problem: None,
                clock_ahead_ms: Some(ahead),
            };
            peer(&node).map(|it| it.finding)
        };
        assert_eq!(finding(-900), None);
        assert_eq!(finding(-61_000).unwrap(), "b is 61 s behind this node");
        assert_eq!(finding(3_000).unwrap(), "b is 3 s ahead of this node");
    }
}
