//! This node's own drives.

use std::collections::BTreeMap;
use std::sync::Arc;

use scree_cluster::{DriveState, DriveStatus, Status};
use scree_io::DriveSource;

use super::Sheet;

type Figure = (&'static str, &'static str, fn(&DriveStatus) -> u64);

const FIGURES: [Figure; 9] = [
    ("up", "1 if the drive is in service.", |it| (it.state == DriveState::Up).into()),
    ("capacity_bytes", "The drive's room for data.", |it| it.capacity_bytes),
    ("used_bytes", "The live data on the drive.", |it| it.used_bytes),
    ("occupied_bytes", "Live data and what is not cleaned yet.", |it| it.occupied_bytes),
    ("keys", "Copies and fragments in the drive's index.", |it| it.keys),
    ("index_bytes", "The memory of the drive's index.", |it| it.index_bytes),
    ("written_bytes_total", "All that was written.", |it| it.written_bytes),
    ("moved_bytes_total", "What the cleaner rewrote.", |it| it.moved_bytes),
    ("bad_reads_total", "Reads that met an error or a wrong checksum.", |it| it.bad_reads),
];

pub fn write(sheet: &mut Sheet, status: &Status, sources: &[Arc<dyn DriveSource>]) {
    // A lost drive and its successor may have one path, and a series must appear once.
    let mut drives = BTreeMap::<&str, &DriveStatus>::new();
    for drive in status.own_drives().filter(|drive| drive.state != DriveState::Drained) {
        if drives.get(&*drive.name).is_none_or(|other| other.state != DriveState::Up) {
            drives.insert(&drive.name, drive);
        }
    }
    for (name, help, figure) in FIGURES {
        let name = format!("scree_drive_{name}");
        let mut family = match name.ends_with("_total") {
            true => sheet.counter(&name, help),
            false => sheet.gauge(&name, help),
        };
        for (name, drive) in &drives {
            family.add(&[("drive", name)], figure(drive));
        }
    }

    let meters =
        BTreeMap::from_iter(sources.iter().filter_map(|it| Some((it.name(), it.meter()?))));
    let meters = meters.iter().filter(|(name, _)| drives.contains_key(name.as_str()));
    let timings = Vec::from_iter(meters.flat_map(|(name, meter)| {
        [("read", &meter.reads), ("write", &meter.writes), ("flush", &meter.flushes)]
            .map(|(operation, timings)| ([("drive", &**name), ("operation", operation)], timings))
    }));
    let mut times = sheet.histogram("scree_drive_io_duration_seconds", "The drive's operations.");
    timings.iter().for_each(|(labels, timings)| times.add_timings(labels, &[timings]));
    let mut errors = sheet.counter("scree_drive_io_errors_total", "Operations that it failed.");
    timings.iter().for_each(|(labels, timings)| _ = errors.add(labels, timings.errors()));
}
