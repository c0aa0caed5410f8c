//! What sysfs says about the processors, drives and network interfaces.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use scree_io::real::DrivePath;

/// A file of sysfs or procfs, without its newline.
pub fn read(path: impl AsRef<Path>) -> Option<String> {
    std::fs::read_to_string(path).ok().map(|text| text.trim().into())
}

/// What follows `prefix` in the names of a directory's entries.
pub fn entries(directory: impl AsRef<Path>, prefix: &str) -> Vec<String> {
    let all = std::fs::read_dir(directory).into_iter().flatten().flatten();
    let mut found =
        Vec::from_iter(all.filter_map(|entry| {
            Some(entry.file_name().to_str()?.strip_prefix(prefix)?.to_owned())
        }));
    found.sort();
    found
}

pub fn numa_node_of_cpu(cpu: usize) -> Option<usize> {
    let names = entries(format!("/sys/devices/system/cpu/cpu{cpu}"), "node");
    names.iter().find_map(|number| number.parse().ok())
}

/// It is recorded at the bus device, somewhere above the given one.
fn numa_node_of(device: &Path) -> Option<usize> {
    device.ancestors().find_map(|above| read(above.join("numa_node")))?.parse().ok()
}

pub fn numa_node_of_drive(drive: &Path) -> Option<usize> {
    let device = DrivePath::new(drive).in_sysfs()?;
    // A namespace of a multipath NVMe drive is virtual, and leads to its controllers.
    let through_controller = || {
        let controller =
            entries(device.parent()?, "nvme").into_iter().find(|it| !it.contains('n'))?;
        numa_node_of(&device.parent()?.join(format!("nvme{controller}")).canonicalize().ok()?)
    };
    numa_node_of(&device).or_else(through_controller)
}

pub struct Interface {
    pub name: String,
    pub directory: PathBuf,
}

impl Interface {
    fn named(name: String) -> Self {
        Self { directory: Path::new("/sys/class/net").join(&name), name }
    }

    /// Those that carry the traffic of listeners at these addresses, loopback apart.
    pub fn behind(addresses: &[IpAddr]) -> Vec<Self> {
        let carries = |found: &nix::ifaddrs::InterfaceAddress| {
            let address = found.address?;
            let v4 = address.as_sockaddr_in().map(|it| IpAddr::from(it.ip()));
            let ip = v4.or(address.as_sockaddr_in6().map(|it| it.ip().into()))?;
            let is_used = addresses.iter().any(|ours| *ours == ip || ours.is_unspecified());
            // An alias, such as eth0:1, is not an interface of its own.
            let name = found.interface_name.split(':').next()?;
            (is_used && !ip.is_loopback()).then(|| name.to_owned())
        };
        let all = nix::ifaddrs::getifaddrs().into_iter().flatten();
        BTreeSet::from_iter(all.filter_map(|it| carries(&it)))
            .into_iter()
            .map(Self::named)
            .collect()
    }

    /// The hardware under a bond, bridge or VLAN; or this one, if it is hardware.
    pub fn cards(&self) -> Vec<Self> {
        if self.directory.join("device").exists() {
            return vec![Self::named(self.name.clone())];
        }
        let lower = entries(&self.directory, "lower_");
        lower.into_iter().flat_map(|name| Self::named(name).cards()).collect()
    }

    pub fn number(&self, file: &str) -> Option<usize> {
        read(self.directory.join(file))?.parse().ok()
    }

    pub fn numa_node(&self) -> Option<usize> {
        numa_node_of(&self.directory.canonicalize().ok()?)
    }
}
