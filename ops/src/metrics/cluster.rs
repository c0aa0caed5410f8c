//! The whole cluster as this node sees it, and the node's part in background work.

use scree_cluster::{GroupCounts, Health, Status, WorkKind};

use super::Sheet;
use crate::report::word;

const KINDS: [WorkKind; 4] = [WorkKind::Check, WorkKind::Rebuild, WorkKind::Move, WorkKind::Scrub];

pub fn write(sheet: &mut Sheet, status: &Status, worked: &[(WorkKind, u64)]) {
    let mut health = sheet.gauge("scree_health", "1 for the present state of health.");
    for state in [Health::Ok, Health::Degraded, Health::Unavailable] {
        health.add(&[("state", &word(state))], (status.health == state).into());
    }

    let GroupCounts { total, degraded, at_risk, unavailable } = status.groups;
    sheet
        .gauge("scree_groups", "Groups, by the state of their records.")
        .add(&[("state", "ok")], (total - degraded - unavailable) as u64)
        .add(&[("state", "degraded")], degraded as u64)
        .add(&[("state", "unavailable")], unavailable as u64);
    sheet
        .gauge("scree_groups_at_risk", "Degraded groups that are down to one copy.")
        .add(&[], at_risk as u64);
    sheet
        .gauge("scree_chunks", "Chunks that are short of fragments.")
        .add(&[("state", "degraded")], status.chunks.degraded)
        .add(&[("state", "lost")], status.chunks.lost);
    sheet
        .gauge("scree_chunks_at_risk", "Degraded chunks with no fragment to spare.")
        .add(&[], status.chunks.at_risk);

    let nodes = |up| status.nodes.iter().filter(|node| node.up == up).count() as u64;
    sheet
        .gauge("scree_nodes", "The cluster's nodes, by state.")
        .add(&[("state", "up")], nodes(true))
        .add(&[("state", "down")], nodes(false));
    if status.etcd_problem.is_some() || status.nodes.iter().any(|node| node.address.is_some()) {
        sheet
            .gauge("scree_etcd_up", "1 if this node can use etcd.")
            .add(&[], status.etcd_problem.is_none().into());
    }

    let mut used = sheet.gauge("scree_pool_used_bytes", "What the pool takes of the drives.");
    for pool in &status.pools {
        used.add(&[("pool", &pool.name)], pool.used_bytes);
    }
    let mut free = sheet.gauge("scree_pool_free_bytes", "Room for more of users' data.");
    for pool in &status.pools {
        free.add(&[("pool", &pool.name)], pool.free_bytes);
    }

    let mut left = sheet.gauge("scree_work_left_bytes", "What background work has yet to do.");
    for kind in KINDS {
        let work = status.work.iter().filter(|work| work.kind == kind);
        let bytes = work.map(|work| work.total_bytes.saturating_sub(work.done_bytes));
        left.add(&[("kind", &word(kind))], bytes.sum());
    }
    let mut done = sheet.counter("scree_work_done_bytes_total", "This node's background work.");
    for kind in KINDS {
        let bytes = worked.iter().filter(|(of, _)| *of == kind).map(|(_, bytes)| bytes);
        done.add(&[("kind", &word(kind))], bytes.sum());
    }

    if let Some(report) = &status.last_scrub {
        sheet
            .gauge("scree_last_scrub_faults", "What the latest scrub met.")
            .add(&[("kind", "found")], report.found)
            .add(&[("kind", "lost")], report.lost);
    }
    if status.last_scrub_time > 0 {
        let help = "When the latest whole scrub ended, or else when the cluster was made.";
        sheet.gauge("scree_last_scrub_timestamp_seconds", help).add(&[], status.last_scrub_time);
    }
}
