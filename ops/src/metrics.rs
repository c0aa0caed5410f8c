//! The metrics that are read off the node at each scrape, so that the cores keep no count of them.

use anyhow::Result;
use prometheus::core::Collector;
use prometheus::proto::MetricFamily;
use prometheus::{IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};
use scree_cluster::{DriveState, Health, Status};

use crate::status::health_name;

pub fn snapshot(status: &Status) -> Result<Vec<MetricFamily>> {
    let registry = Registry::new();
    let gauges = |name: &str, help: &str, label: &str| {
        registered(&registry, IntGaugeVec::new(Opts::new(name, help), &[label])?)
    };
    let counter = |name: &str, help: &str| registered(&registry, IntCounter::new(name, help)?);

    let health = gauges("scree_health", "1 for the present state of health.", "state")?;
    for state in [Health::Ok, Health::Degraded, Health::Unavailable] {
        health.with_label_values(&[health_name(state)]).set((status.health == state).into());
    }

    let groups = gauges("scree_groups", "Groups, by the state of their records.", "state")?;
    let counts = status.groups;
    for (state, count) in [
        (Health::Ok, counts.total - counts.degraded - counts.unavailable),
        (Health::Degraded, counts.degraded),
        (Health::Unavailable, counts.unavailable),
    ] {
        groups.with_label_values(&[health_name(state)]).set(count as i64);
    }

    let up = gauges("scree_drive_up", "1 if the drive is in service.", "drive")?;
    let capacity = gauges("scree_drive_capacity_bytes", "The drive's room for data.", "drive")?;
    let used = gauges("scree_drive_used_bytes", "The part of that room that is taken.", "drive")?;
    let bad_reads =
        Opts::new("scree_drive_bad_reads_total", "Reads that met an error or a wrong checksum.");
    let bad_reads = registered(&registry, IntCounterVec::new(bad_reads, &["drive"])?)?;
    for drive in &status.drives {
        let name = [&drive.name];
        up.with_label_values(&name).set((drive.state == DriveState::Up).into());
        capacity.with_label_values(&name).set(drive.capacity_bytes as i64);
        used.with_label_values(&name).set(drive.used_bytes as i64);
        bad_reads.with_label_values(&name).inc_by(drive.bad_reads);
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
