//! How much memory this process may use.

use std::fs;
use std::path::Path;

/// The machine's memory, or the tightest limit of the cgroups above this process.
pub fn limit() -> u64 {
    let machine = rustix::system::sysinfo();
    let machine = machine.totalram.saturating_mul(machine.mem_unit.into());
    let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let read = |file: &Path| fs::read_to_string(file).ok();
    cgroup_limit(&memberships, read).map_or(machine, |limit| limit.min(machine))
}

/// What this process has now.
pub fn resident() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let kib: u64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib << 10)
}

fn cgroup_limit(memberships: &str, read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let limit = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
        let (root, file) = match controllers {
            "" => ("/sys/fs/cgroup", "memory.max"),
            "memory" => ("/sys/fs/cgroup/memory", "memory.limit_in_bytes"),
            _ => return None,
        };
        let files = Path::new(group).ancestors().map(|dir| Path::new(root).join(dir).join(file));
        files.filter_map(|file| read(&file)?.trim().parse().ok()).min()
    };
    memberships.lines().filter_map(limit).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_on_the_way_up_counts() {
        let read = |file: &Path| {
            Some(String::from(match file.to_str()? {
                "/sys/fs/cgroup/a/b/memory.max" => "max\n",
                "/sys/fs/cgroup/a/memory.max" => "500\n",
                "/sys/fs/cgroup/memory/memory.limit_in_bytes" => "700\n",
                _ => return None,
            }))
        };
        assert_eq!(cgroup_limit("0::/a/b\n", read), Some(500));
        assert_eq!(cgroup_limit("3:cpu:/a\n2:memory:/box\n", read), Some(700));
        assert_eq!(cgroup_limit("0::/\n", read), None);
    }
}
