//! The metrics of the cluster's file systems. Every node gives those of all.

use scree_fs::Counts;

use super::sheet::Sheet;
use crate::fs::Report;

pub fn write(sheet: &mut Sheet, all: &[Report]) {
    let mut gauge = |name, help, value: fn(&Report) -> u64| {
        let mut family = sheet.gauge(name, help);
        all.iter().for_each(|it| _ = family.add(&[("fs", &it.name)], value(it)));
    };
    gauge("scree_fs_files", "Files, directories and links.", |it| it.tally.files);
    gauge("scree_fs_bytes", "The data of the files' present versions.", |it| it.tally.bytes);
    gauge("scree_fs_old_versions", "Versions that were replaced and are kept.", |it| {
        it.tally.old_versions
    });
    gauge("scree_fs_deleted_files", "Files that were deleted and are kept.", |it| {
        it.tally.deleted_files
    });
    gauge("scree_fs_snapshots", "Snapshots.", |it| it.snapshots.len() as u64);
    gauge("scree_fs_mounts", "Mounts that may write.", |it| it.mounts.len() as u64);

    let mut counter = |name, help, value: fn(&Counts) -> u64| {
        let mut family = sheet.counter(name, help);
        for (system, mount) in
            all.iter().flat_map(|it| it.mounts.iter().map(move |mount| (it, mount)))
        {
            family.add(
                &[("fs", &system.name), ("host", &mount.host), ("mount", &mount.id)],
                value(&mount.counts),
            );
        }
    };
    counter("scree_fs_requests_total", "The kernel's requests to a mount.", |it| it.requests);
    counter("scree_fs_failures_total", "Those that failed for a reason of the cluster's.", |it| {
        it.failures
    });
    counter("scree_fs_read_bytes_total", "Bytes that a mount has given to the kernel.", |it| {
        it.read_bytes
    });
    counter(
        "scree_fs_written_bytes_total",
        "Bytes that a mount has taken from the kernel.",
        |it| it.written_bytes,
    );
}
