//! The kernel, its memory and its clock.

use bytesize::ByteSize;
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

use super::{Finding, fail, ok, warn};
use crate::config::Config;
use crate::machine::read;
use crate::remote::Remote;
use crate::service::ServiceUser;

const KERNEL_MIN: [u32; 2] = [6, 1];
const HUGE_PAGES: &str = "/sys/kernel/mm/transparent_hugepage/enabled";
const CLOCK_SOURCE: &str = "/sys/devices/system/clocksource/clocksource0/current_clocksource";

pub fn examine() -> Vec<Finding> {
    vec![
        kernel(&rustix::system::uname().release().to_string_lossy()),
        io_uring(),
        huge_pages(read(HUGE_PAGES).as_deref()),
        clock(scree_io::real::clock_is_synchronised(), read(CLOCK_SOURCE).as_deref()),
    ]
}

fn kernel(release: &str) -> Finding {
    let numbers =
        release.split(|c: char| !c.is_ascii_digit()).map_while(|it| it.parse::<u32>().ok());
    match numbers.take(2).ge(KERNEL_MIN) {
        true => ok("kernel", format!("Linux {release}")),
        false => {
            fail("kernel", format!("Linux {release} is too old"), "install Linux 6.1 or later")
        }
    }
}

fn io_uring() -> Finding {
    if let Err(error) = crate::format::on_a_core(async || Ok(())) {
        let text = format!("{error:#}");
        let (finding, cure) = text.split_once(". ").unwrap_or((&text, "see the kernel's log"));
        return fail("io_uring", finding, cure);
    }
    match read("/proc/sys/kernel/io_uring_disabled").as_deref() {
        Some("1") => warn(
            "io_uring",
            "only root and the group in kernel.io_uring_group may use it",
            "set kernel.io_uring_group to the number of the group scree, or kernel.io_uring_disabled=0",
        ),
        _ => ok("io_uring", "a ring can be started"),
    }
}

fn huge_pages(setting: Option<&str>) -> Finding {
    match setting {
        Some(setting) if !setting.contains("[never]") => ok("huge_pages", "buffers can have them"),
        Some(_) => warn(
            "huge_pages",
            "transparent huge pages are off, which costs processor time",
            format!("write madvise to {HUGE_PAGES}, and boot with transparent_hugepage=madvise"),
        ),
        None => warn(
            "huge_pages",
            "the kernel has no transparent huge pages, which costs processor time",
            "use a kernel with CONFIG_TRANSPARENT_HUGEPAGE",
        ),
    }
}

fn clock(synchronised: Option<bool>, source: Option<&str>) -> Finding {
    match (synchronised, source) {
        (_, Some(slow @ ("hpet" | "acpi_pm" | "jiffies"))) => warn(
            "clock",
            format!("the clock source is {slow}, which is slow to read"),
            format!("write tsc to {CLOCK_SOURCE}; if it is not offered, the kernel's log says why"),
        ),
        (Some(true), _) => ok("clock", "it is synchronised"),
        _ => warn(
            "clock",
            "no time service is seen to set it; S3 refuses requests that are 15 minutes off",
            "run chrony or systemd-timesyncd",
        ),
    }
}

/// A running node knows; otherwise the limit that it would get decides.
pub fn memlock(config: &Config, cores: usize, node: &Remote) -> Finding {
    let cure = "grant CAP_IPC_LOCK or `ulimit -l unlimited`, as the package's service does";
    if let Ok(metrics) = node.metrics() {
        return match metrics.lines().any(|line| line == "scree_buffers_registered 1") {
            true => ok("memlock", "the running node has locked its buffers"),
            false => warn("memlock", "the running node could not lock its buffers", cure),
        };
    }
    // Every core registers the buffers of all, and each time counts.
    let needed = ByteSize((cores * cores * config.buffer_memory) as u64);
    let is_exempt =
        capabilities(None).is_ok_and(|it| it.effective.contains(CapabilitySet::IPC_LOCK));
    match getrlimit(Resource::Memlock).maximum.map(ByteSize) {
        _ if ServiceUser::of(&config.path).is_some() => {
            ok("memlock", "the service has CAP_IPC_LOCK")
        }
        Some(limit) if limit < needed && !is_exempt => warn(
            "memlock",
            format!("{limit} may be locked, and the buffers count as {needed}"),
            cure,
        ),
        _ => ok("memlock", "the buffers can be locked"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::doctor::Level::{Fail, Ok, Warn};

    #[test]
    fn versions_compare_as_numbers() {
        let releases = ["5.15.0-91-generic", "6.0.19", "6.1.0-37-amd64", "6.18.1", "10.0", "odd"];
        assert_eq!(releases.map(|it| kernel(it).level), [Fail, Fail, Ok, Ok, Ok, Fail]);
    }

    #[test]
    fn slow_settings_are_found() {
        let pages = [Some("always [madvise] never"), Some("always madvise [never]"), None];
        assert_eq!(pages.map(|it| huge_pages(it).level), [Ok, Warn, Warn]);
        let clocks = [(true, "tsc"), (true, "hpet"), (false, "tsc")];
        assert_eq!(clocks.map(|(set, by)| clock(Some(set), Some(by)).level), [Ok, Warn, Warn]);
    }
}
