//! The metrics that are read off the node at each scrape, so that the cores share no counter.

mod cluster;
mod drives;
mod files;
mod sheet;
mod volumes;

use std::sync::atomic::Ordering::Relaxed;
use std::time::UNIX_EPOCH;

use prometheus::proto::MetricFamily;

use crate::admin::Admin;
use sheet::Sheet;

pub fn snapshot(admin: &Admin) -> Vec<MetricFamily> {
    let (mut sheet, status) = (Sheet::default(), admin.node.status());
    cluster::write(&mut sheet, &status, &admin.node.worked());
    drives::write(&mut sheet, &status, &admin.node.drives());

    volumes::write(&mut sheet, &admin.operator.exports);
    files::write(&mut sheet, &admin.survey.latest());

    let (cluster, version) = (status.cluster.to_string(), env!("CARGO_PKG_VERSION"));
    sheet
        .gauge("scree_node_info", "1, with what tells this node from others.")
        .add(&[("cluster", &cluster), ("node", &status.node), ("version", version)], 1);
    let started = admin.start_time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    sheet.gauge("process_start_time_seconds", "When the node started.").add(&[], started);
    if let Some(bytes) = crate::memory::resident() {
        sheet.gauge("process_resident_memory_bytes", "The node's memory.").add(&[], bytes);
    }
    sheet
        .gauge("scree_index_limit_per_drive_bytes", "The memory that one drive's index may take.")
        .add(&[], (admin.index_bytes_max / admin.node.drives().len()) as u64);
    sheet
        .gauge("scree_config_last_reload_successful", "0 if the latest reload was refused.")
        .add(&[], admin.live.last_reload_succeeded.load(Relaxed).into());

    let mut busy = sheet.counter("scree_core_busy_seconds_total", "The core's processor time.");
    for (core, reading) in admin.vitals.read().iter().enumerate() {
        busy.add_real(&[("core", &core.to_string())], reading.busy.as_secs_f64());
    }

    let (requests, denials) = admin.node.client_counts();
    sheet
        .counter("scree_native_requests_total", "Requests from native clients.")
        .add(&[], requests);
    let mut denied =
        sheet.counter("scree_native_denials_total", "Refusals of native clients' tokens.");
    denials.into_iter().for_each(|(reason, count)| _ = denied.add(&[("reason", reason)], count));

    let io = scree_io::real::stats();
    sheet
        .counter("scree_zero_copy_sends_total", "Sends that the kernel made without copying.")
        .add(&[], io.zero_copy_sends);
    sheet
        .counter("scree_zero_copy_fallbacks_total", "Connections that went back to plain sends.")
        .add(&[], io.zero_copy_fallbacks);
    sheet
        .gauge("scree_buffers_registered", "1 if io_uring holds the buffers.")
        .add(&[], io.buffers_registered.into());
    sheet.finish()
}
