//! The metrics of the volumes that this node serves.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use scree_volume::{Counts, Exports, Operation};

use super::sheet::Sheet;

pub fn write(sheet: &mut Sheet, exports: &Exports) {
    let cores = exports.counts();
    let sum =
        |field: fn(&Counts) -> &AtomicU64| cores.iter().map(|core| field(core).load(Relaxed)).sum();
    let operations = || {
        let timings = |at: usize| Vec::from_iter(cores.iter().map(|core| &core.requests[at]));
        Operation::NAMES
            .into_iter()
            .enumerate()
            .map(move |(at, name)| ([("operation", name)], timings(at)))
    };
    let mut durations = sheet
        .histogram("scree_volume_request_duration_seconds", "Time to carry out an NBD request.");
    operations().for_each(|(labels, timings)| durations.add_timings(&labels, &timings));
    let mut errors = sheet.counter(
        "scree_volume_request_errors_total",
        "NBD requests that were answered with an error.",
    );
    operations().for_each(|(labels, timings)| {
        _ = errors.add(&labels, timings.iter().map(|it| it.errors()).sum())
    });

    sheet
        .counter("scree_volume_read_bytes_total", "Bytes that NBD clients have read.")
        .add(&[], sum(|it| &it.read_bytes));
    sheet
        .counter("scree_volume_written_bytes_total", "Bytes that NBD clients have written.")
        .add(&[], sum(|it| &it.written_bytes));
    sheet.gauge("scree_volume_connections", "NBD connections.").add(&[], sum(|it| &it.connections));
    sheet
        .gauge("scree_volume_exports", "Volumes and snapshots that have a connection.")
        .add(&[], exports.served().len() as u64);
    sheet
        .gauge("scree_volume_journal_bytes", "Writes that are not in chunks yet.")
        .add(&[], sum(|it| &it.journal_bytes));
    sheet
        .counter(
            "scree_volume_chunk_bytes_total",
            "Bytes that upkeep has written to chunks, by where they were.",
        )
        .add(&[("source", "journal")], sum(|it| &it.folded_bytes))
        .add(&[("source", "chunks")], sum(|it| &it.moved_bytes));
    sheet
        .counter("scree_volume_fenced_total", "Times that a volume was taken from this node.")
        .add(&[], sum(|it| &it.fenced));
}
