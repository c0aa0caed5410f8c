//! The shapes of what commands print.

use std::fmt::Display;
use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use scree_cluster::{DriveState, Health, Role, ScrubReport, Status, Work, WorkKind};
use serde::Serialize;

use crate::say;

#[derive(clap::Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Format {
    pub fn print<T: Serialize>(&self, value: &T, describe: impl Fn(&T) -> String) -> Result<()> {
        say(if self.json { serde_json::to_string_pretty(value)? } else { describe(value) });
        Ok(())
    }
}

/// A state or kind, spelt as in JSON; a dash for none.
pub fn word(value: impl Serialize) -> String {
    match serde_json::to_value(value) {
        Ok(serde_json::Value::String(word)) => word,
        _ => "-".into(),
    }
}

/// Text that a user chose, with what would steer a terminal or end a line written out.
pub fn plain(text: &str) -> String {
    let visible = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.into() };
    text.chars().map(visible).collect()
}

pub fn counted(number: impl Display, noun: impl Display) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

pub fn span(time: std::time::Duration) -> String {
    // The library's months and years are not whole days.
    match time.as_secs() / 86_400 {
        days @ 30.. => format!("{days}days"),
        _ => humantime::format_duration(time).to_string(),
    }
}

pub fn table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows = rows.map(|row| row.map(|cell| plain(&cell)));
    let rows: Vec<_> = [header.map(String::from)].into_iter().chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub fn work(work: &Work) -> String {
    let doing = match work.kind {
        WorkKind::Check => "checking what is missing",
        WorkKind::Rebuild => "rebuilding",
        WorkKind::Move => "moving data",
        WorkKind::Scrub => "scrubbing",
    };
    let left = work.seconds_left.map_or("time left not known yet".into(), |seconds| {
        // An estimate of hours is not good to the second.
        let seconds = if seconds > 600 { seconds / 60 * 60 } else { seconds.max(1) };
        format!("about {} left", humantime::format_duration(Duration::from_secs(seconds)))
    });
    format!("{doing}: {} of {}, {left}", ByteSize(work.done_bytes), ByteSize(work.total_bytes))
}

/// The health in one sentence, which names the likeliest cause.
pub fn sentence(status: &Status) -> String {
    let nodes_down = Vec::from_iter(status.nodes.iter().filter(|node| !node.up));
    let drives = |is_meant: fn(DriveState) -> bool| {
        let members = status.drives.iter().filter(|drive| drive.role != Some(Role::Gone));
        Vec::from_iter(members.filter(|drive| is_meant(drive.state)))
    };
    let down = drives(|state| {
        matches!(state, DriveState::Missing | DriveState::Refused | DriveState::Failed)
    });
    let cause = match (&nodes_down[..], &down[..]) {
        _ if status.health == Health::Ok => None,
        _ if status.etcd_problem.is_some() => Some("etcd cannot be used".into()),
        ([node], _) => Some(format!("{} is down", node.name)),
        ([_, ..], _) => Some(format!("{} nodes are down", nodes_down.len())),
        ([], [drive]) if status.nodes.len() > 1 => {
            Some(format!("drive {} of {} is down", drive.name, drive.node))
        }
        ([], [drive]) => Some(format!("drive {} is down", drive.name)),
        ([], [_, ..]) => Some(format!("{} drives are down", down.len())),
        ([], []) => status.reasons.first().cloned(),
    };
    let state = match status.health {
        Health::Unavailable => "Some or all data cannot be served".into(),
        Health::Degraded if status.chunks.lost > 0 => "Some data is damaged beyond repair".into(),
        Health::Degraded if status.groups.at_risk > 0 || status.chunks.at_risk > 0 => {
            "Serving, but some data has no redundancy left".into()
        }
        Health::Degraded if status.groups.degraded > 0 || status.chunks.degraded > 0 => {
            "Serving with less redundancy".into()
        }
        Health::Degraded => "Still serving".into(),
        Health::Ok => {
            let is_bare = status.pools.iter().any(|pool| pool.coding.ends_with("+0"));
            let mut text = format!(
                "{} on {}",
                if is_bare {
                    "Serving, with a pool that has no redundancy,"
                } else {
                    "All data has full redundancy"
                },
                counted(drives(|state| state == DriveState::Up).len(), "drive")
            );
            if status.nodes.len() > 1 {
                text += &format!(" in {}", counted(status.nodes.len() - nodes_down.len(), "node"));
            }
            text
        }
    };
    cause.map_or(format!("{state}."), |cause| format!("{state}: {cause}."))
}

pub fn scrub(report: &ScrubReport) -> String {
    let ScrubReport { checked_bytes, found, lost } = report;
    format!("{} checked, {found} damaged, {lost} lost", ByteSize(*checked_bytes))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn work_says_how_long_it_will_take() {
        let (done_bytes, total_bytes, seconds_left) = (1 << 30, 3 << 40, Some(7385));
        assert_eq!(
            work(&Work { kind: WorkKind::Rebuild, done_bytes, total_bytes, seconds_left }),
            "rebuilding: 1.0 GiB of 3.0 TiB, about 2h 3m left"
        );
    }
}
