//! The shapes of what commands print.

use std::time::Duration;

use anyhow::Result;
use bytesize::ByteSize;
use scree_cluster::{ScrubReport, Work, WorkKind};
use serde::Serialize;

use crate::say;

#[derive(clap::Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    json: bool,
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

pub fn table<const N: usize>(header: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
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
