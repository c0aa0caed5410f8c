//! The drives: whether they can be used, their write caches, and their distance from the cores.

use std::collections::BTreeSet;
use std::path::Path;

use rustix::fs::Access;
use scree_io::real::DrivePath;

use super::{Finding, fail, ok, warn};
use crate::config::Config;
use crate::files::shell_word;
use crate::machine::{self, entries, read};
use crate::placement::{self, Placement, cpu_list};
use crate::service::ServiceUser;

pub fn examine(config: &Config, placement: &Placement) -> Vec<Finding> {
    let service = ServiceUser::of(&config.path);
    let mut findings = Vec::from_iter(config.drives.iter().filter_map(|it| access(it, &service)));
    if findings.is_empty() {
        findings.push(ok("drives", format!("all {} can be opened", config.drives.len())));
    }
    let devices = config.drives.iter().filter_map(|drive| DrivePath::new(drive).in_sysfs());
    findings.extend(write_caches(&Vec::from_iter(BTreeSet::from_iter(devices))));

    let drives =
        config.drives.iter().map(|it| (it.display().to_string(), machine::numa_node_of_drive(it)));
    let cards =
        placement::cards(config).into_iter().map(|card| (card.name.clone(), card.numa_node()));
    let near = placement.cpus.iter().filter_map(|cpu| machine::numa_node_of_cpu(*cpu)).collect();
    findings.push(numa(&placement.cpus, &near, drives.chain(cards)));
    findings
}

fn access(drive: &Path, service: &Option<ServiceUser>) -> Option<Finding> {
    let name = shell_word(drive.display());
    let found = match drive.metadata() {
        Ok(found) => found,
        Err(error) => {
            let cure = "attach it, correct its path, or run `scree drive replace`";
            return Some(fail("drives", format!("{name}: {error}"), cure));
        }
    };
    match service {
        Some(user) if !user.can_use(&found) => Some(fail(
            "drives",
            format!("the user scree may not read and write {name}"),
            format!("chgrp scree {name} && chmod 660 {name}"),
        )),
        None if rustix::fs::access(drive, Access::READ_OK | Access::WRITE_OK).is_err() => {
            Some(fail(
                "drives",
                format!("this user may not read and write {name}"),
                "run this as the node's user, or give that user the drive",
            ))
        }
        _ => None,
    }
}

/// Where the kernel takes a cache to be write-through, it drops every flush.
fn write_caches(devices: &[impl AsRef<Path>]) -> Vec<Finding> {
    let (mut findings, mut flushed, mut unflushed) = (Vec::new(), Vec::new(), Vec::new());
    for device in devices.iter().map(AsRef::as_ref) {
        let name = device.file_name().unwrap_or_default().to_string_lossy();
        let (setting, disks) = (device.join("queue/write_cache"), device.join("device/scsi_disk"));
        let scsi = entries(&disks, "").into_iter().map(|disk| disks.join(disk).join("cache_type"));
        let says_back = |file| read(file).is_some_and(|it| it.starts_with("write back"));
        if says_back(setting.clone()) {
            flushed.push(name);
        } else if scsi.chain([device.join("cache_type")]).any(says_back) {
            findings.push(fail(
                "write_cache",
                format!("{name} has a volatile cache but gets no flushes: a power cut loses data"),
                format!(
                    "write \"write back\" to {}, and remove what changed it",
                    setting.display()
                ),
            ));
        } else {
            unflushed.push(name);
        }
    }
    if !flushed.is_empty() {
        findings
            .push(ok("write_cache", format!("flushed at every commit: {}", flushed.join(", "))));
    }
    if !unflushed.is_empty() {
        let names = unflushed.join(", ");
        findings
            .push(ok("write_cache", format!("no volatile cache reported, so no flushes: {names}")));
    }
    if devices.is_empty() {
        let finding = "the devices under the drives are not known";
        findings.push(warn("write_cache", finding, "use block devices, or files on ext4 or XFS"));
    }
    findings
}

fn numa(
    cpus: &[usize],
    near: &BTreeSet<usize>,
    devices: impl Iterator<Item = (String, Option<usize>)>,
) -> Finding {
    let far = Vec::from_iter(devices.filter_map(|(name, node)| {
        node.filter(|node| !near.contains(node)).map(|node| format!("{name} (node {node})"))
    }));
    match far.is_empty() {
        true => {
            ok("numa", format!("processors {}, and no device is far from them", cpu_list(cpus)))
        }
        false => warn(
            "numa",
            format!("processors {} are far from {}", cpu_list(cpus), far.join(", ")),
            "raise `cores`, or allow processors of those NUMA nodes in `cpus` and the cgroup",
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doctor::Level::{Fail, Ok, Warn};

    #[test]
    fn a_cache_that_is_never_flushed_fails() {
        let sysfs = tempfile::tempdir().unwrap();
        let disk = |name: &str, kernel: &str, device: &str| {
            let root = sysfs.path().join(name);
            for (file, text) in
                [("queue/write_cache", kernel), ("device/scsi_disk/0:0/cache_type", device)]
            {
                std::fs::create_dir_all(root.join(file).parent().unwrap()).unwrap();
                std::fs::write(root.join(file), format!("write {text}\n")).unwrap();
            }
            root
        };
        let disks = [
            disk("sda", "back", "back"),
            disk("sdb", "through", "back"),
            disk("sdc", "through", "through"),
        ];
        let findings = write_caches(&disks);
        assert_eq!(Vec::from_iter(findings.iter().map(|it| it.level)), [Fail, Ok, Ok]);
        assert!(findings[0].finding.starts_with("sdb"));
    }

    #[test]
    fn a_device_on_another_socket_is_named() {
        let devices =
            || [("a".into(), Some(0)), ("b".into(), Some(1)), ("c".into(), None)].into_iter();
        let finding = numa(&[0, 1], &[0].into(), devices());
        assert_eq!(
            (finding.level, &*finding.finding),
            (Warn, "processors 0-1 are far from b (node 1)")
        );
        assert_eq!(numa(&[0, 9], &[0, 1].into(), devices()).level, Ok);
    }
}
