//! The metrics that are read off the node at each scrape, so that the cores keep no count of them.

use anyhow::Result;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};
use scree_cluster::{DriveState, Health, Status, WorkKind};

use crate::report::word;

pub fn snapshot(status: &Status) -> Result<Vec<MetricFamily>> {
    let registry = Registry::new();
    let gauges = |name: &str, help: &str, label: &str| {
        registered(&registry, IntGaugeVec::new(Opts::new(name, help), &[label])?)
    };
    let counters = |name: &str, help: &str| {
        registered(&registry, IntCounterVec::new(Opts::new(name, help), &["drive"])?)
    };
    let counter = |name: &str, help: &str| registered(&registry, IntCounter::new(name, help)?);

    let health = gauges("scree_health", "1 for the present state of health.", "state")?;
    for state in [Health::Ok, Health::Degraded, Health::Unavailable] {
        health.with_label_values(&[word(state)]).set((status.health == state).into());
    }

    let groups = gauges("scree_groups", "Groups, by the state of their records.", "state")?;
    let counts = status.groups;
    for (state, count) in [
        (Health::Ok, counts.total - counts.degraded - counts.unavailable),
        (Health::Degraded, counts.degraded),
        (Health::Unavailable, counts.unavailable),
    ] {
        groups.with_label_values(&[word(state)]).set(count as i64);
    }

    let nodes = gauges("scree_nodes", "The cluster's nodes, by state.", "state")?;
    for (state, up) in [("up", true), ("down", false)] {
        nodes
            .with_label_values(&[state])
            .set(status.nodes.iter().filter(|node| node.up == up).count() as i64);
    }

    let up = gauges("scree_drive_up", "1 if the drive is in service.", "drive")?;
    let capacity = gauges("scree_drive_capacity_bytes", "The drive's room for data.", "drive")?;
    let used = gauges("scree_drive_used_bytes", "The live data on the drive.", "drive")?;
    let occupied =
        gauges("scree_drive_occupied_bytes", "Live data and what is not cleaned yet.", "drive")?;
    let keys = gauges("scree_drive_keys", "Copies and fragments in the drive's index.", "drive")?;
    let index = gauges("scree_drive_index_bytes", "The memory of the drive's index.", "drive")?;
    let written = counters("scree_drive_written_bytes_total", "All that was written.")?;
    let moved = counters("scree_drive_moved_bytes_total", "What the cleaner rewrote.")?;
    let bad_reads =
        counters("scree_drive_bad_reads_total", "Reads that met an error or a wrong checksum.")?;
    for drive in status.own_drives().filter(|drive| drive.state != DriveState::Drained) {
        let name = [&drive.name];
        up.with_label_values(&name).set((drive.state == DriveState::Up).into());
        capacity.with_label_values(&name).set(drive.capacity_bytes as i64);
        used.with_label_values(&name).set(drive.used_bytes as i64);
        bad_reads.with_label_values(&name).inc_by(drive.bad_reads);
        occupied.with_label_values(&name).set(drive.occupied_bytes as i64);
        keys.with_label_values(&name).set(drive.keys as i64);
        index.with_label_values(&name).set(drive.index_bytes as i64);
        written.with_label_values(&name).inc_by(drive.written_bytes);
        moved.with_label_values(&name).inc_by(drive.moved_bytes);
    }

    let used = gauges("scree_pool_used_bytes", "What the pool takes of the drives.", "pool")?;
    let free = gauges("scree_pool_free_bytes", "Room for more of users' data.", "pool")?;
    for pool in &status.pools {
        used.with_label_values(&[&pool.name]).set(pool.used_bytes as i64);
        free.with_label_values(&[&pool.name]).set(pool.free_bytes as i64);
    }

    let chunks = gauges("scree_chunks", "Chunks that are short of fragments.", "state")?;
    chunks.with_label_values(&["degraded"]).set(status.chunks.degraded as i64);
    chunks.with_label_values(&["lost"]).set(status.chunks.lost as i64);

    let left = gauges("scree_work_left_bytes", "What background work has yet to do.", "kind")?;
    for kind in [WorkKind::Check, WorkKind::Rebuild, WorkKind::Move, WorkKind::Scrub] {
        let work = status.work.iter().filter(|work| work.kind == kind);
        let bytes: u64 = work.map(|work| work.total_bytes.saturating_sub(work.done_bytes)).sum();
        left.with_label_values(&[word(kind)]).set(bytes as i64);
    }
    let scrub = gauges("scree_last_scrub_faults", "What the latest scrub met.", "kind")?;
    if let Some(report) = &status.last_scrub {
        scrub.with_label_values(&["found"]).set(report.found as i64);
        scrub.with_label_values(&["lost"]).set(report.lost as i64);
    }

    let io = scree_io::real::stats();
    counter("scree_zero_copy_sends_total", "Sends that the kernel made without copying.")?
        .inc_by(io.zero_copy_sends);
    counter("scree_zero_copy_fallbacks_total", "Connections that went back to plain sends.")?
        .inc_by(io.zero_copy_fallbacks);
    let buffers = IntGauge::new("scree_buffers_registered", "1 if io_uring holds the buffers.")?;
    registered(&registry, buffers)?.set(io.buffers_registered.into());

    Ok(registry.gather())
}

fn registered<M: Collector + Clone + 'static>(
    registry: &Registry,
    metric: M,
) -> prometheus::Result<M> {
    registry.register(Box::new(metric.clone()))?;
    Ok(metric)
}
