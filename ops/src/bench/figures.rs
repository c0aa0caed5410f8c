//! Counting operations, and showing what they come to.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime, UNIX_EPOCH};

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::report::{Format, plain, table};

/// A server chooses the words of its errors.
const ERROR_KINDS_MAX: usize = 20;

#[derive(Clone)]
pub struct Tally {
    /// Of all but those that failed, in microseconds.
    latencies: Histogram<u64>,
    unsent: u64,
    pub errors: BTreeMap<String, u64>,
}

impl Default for Tally {
    fn default() -> Self {
        let latencies = Histogram::new(3).expect("three digits are allowed");
        Self { latencies, unsent: 0, errors: BTreeMap::new() }
    }
}

impl Tally {
    pub fn succeed(&mut self, took: Duration) {
        self.latencies.record(took.as_micros() as u64).expect("it grows as needed");
    }

    /// Leaving these out would hide a stall that lasted to the end of the run.
    pub fn note_unsent(&mut self, waited: Duration, count: u64) {
        if count > 0 {
            self.latencies.record_n(waited.as_micros() as u64, count).expect("it grows as needed");
            self.unsent += count;
        }
    }

    pub fn fail(&mut self, kind: String, count: u64) {
        let has_room = self.errors.len() < ERROR_KINDS_MAX || self.errors.contains_key(&kind);
        *self.errors.entry(if has_room { kind } else { "other".into() }).or_default() += count;
    }

    pub fn merge(&mut self, other: Self) {
        self.latencies += other.latencies;
        self.unsent += other.unsent;
        other.errors.into_iter().for_each(|(kind, count)| self.fail(kind, count));
    }

    pub fn only_failures(self) -> Self {
        Self { errors: self.errors, ..Self::default() }
    }
}

/// From the first operation's start to the last one's end.
#[derive(Clone, Copy)]
pub struct Span {
    pub began: Instant,
    pub ended: Instant,
}

impl Span {
    pub fn since(began: Instant) -> Self {
        Self { began, ended: Instant::now() }
    }

    pub fn union(self, other: Self) -> Self {
        Self { began: self.began.min(other.began), ended: self.ended.max(other.ended) }
    }
}

#[derive(Clone, Copy)]
pub struct Shape {
    pub test: &'static str,
    pub size: u64,
    /// Connections, or operations that a drive is given at once.
    pub depth: usize,
}

#[derive(Serialize)]
pub struct Row {
    test: &'static str,
    size: u64,
    depth: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub drive: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mix: Option<String>,
    /// How many objects the GETs chose from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub objects: Option<usize>,
    /// In seconds since 1970, to line a run up with other measurements.
    started: f64,
    seconds: f64,
    succeeded: u64,
    failed: u64,
    /// Due at a fixed rate, and still waiting for a connection at the end.
    unsent: u64,
    errors: BTreeMap<String, u64>,
    per_second: f64,
    bytes_per_second: f64,
    link_share: Option<f64>,
    p50_ms: Option<f64>,
    p99_ms: Option<f64>,
    p999_ms: Option<f64>,
    max_ms: Option<f64>,
}

impl Row {
    /// `link` is in bytes per second.
    pub fn new(shape: Shape, tally: Tally, span: Span, link: Option<f64>) -> Self {
        let (Shape { test, size, depth }, Tally { latencies, unsent, errors }) = (shape, tally);
        let seconds = (span.ended - span.began).as_secs_f64();
        let succeeded = latencies.len() - unsent;
        let per_second = succeeded as f64 / seconds;
        let started = (SystemTime::now() - span.began.elapsed()).duration_since(UNIX_EPOCH);
        let [p50_ms, p99_ms, p999_ms, max_ms] = [0.5, 0.99, 0.999, 1.].map(|share| {
            (!latencies.is_empty()).then(|| latencies.value_at_quantile(share) as f64 / 1e3)
        });
        Self {
            test,
            size,
            depth,
            drive: None,
            mix: None,
            objects: None,
            started: started.unwrap_or_default().as_secs_f64(),
            seconds,
            succeeded,
            unsent,
            failed: errors.values().sum(),
            errors,
            per_second,
            bytes_per_second: per_second * size as f64,
            link_share: link.map(|link| per_second * size as f64 / link),
            p50_ms,
            p99_ms,
            p999_ms,
            max_ms,
        }
    }

    fn name(&self) -> String {
        let detail = self.drive.as_ref().or(self.mix.as_ref());
        detail.map_or(self.test.into(), |detail| format!("{} ({detail})", self.test))
    }

    fn cells(&self) -> [String; 10] {
        let time = |ms: Option<f64>| ms.map_or("-".into(), |ms| format!("{ms:.2}"));
        [
            self.name(),
            ByteSize(self.size).to_string(),
            self.depth.to_string(),
            format!("{:.*}", if self.per_second < 100. { 1 } else { 0 }, self.per_second),
            format!("{:.1}", self.bytes_per_second / 1e6),
            self.link_share.map_or("-".into(), |share| format!("{:.1}%", share * 100.)),
            time(self.p50_ms),
            time(self.p99_ms),
            time(self.p999_ms),
            self.failed.to_string(),
        ]
    }
}

#[derive(Default, Serialize)]
pub struct Report {
    pub results: Vec<Row>,
    /// What a reader must know to judge the figures.
    pub notes: Vec<String>,
}

impl Report {
    /// Fails, once it has printed, if any operation did.
    pub fn print(&self, format: &Format) -> Result<()> {
        format.print(self, Self::describe)?;
        let failed: u64 = self.results.iter().map(|row| row.failed).sum();
        ensure!(failed == 0, "{failed} operations failed");
        Ok(())
    }

    fn describe(&self) -> String {
        let header = [
            "TEST",
            "SIZE",
            "DEPTH",
            "PER SECOND",
            "MB/S",
            "OF LINK",
            "P50 MS",
            "P99 MS",
            "P99.9 MS",
            "FAILED",
        ];
        let errors = self.results.iter().flat_map(|row| {
            let name = format!("{} of {}", row.name(), ByteSize(row.size));
            let late = "due and never sent; they count with the time that they had waited";
            let late = (row.unsent > 0).then_some((late, row.unsent));
            let all = row.errors.iter().map(|(kind, count)| (&**kind, *count)).chain(late);
            all.map(move |(kind, count)| format!("{name}: {count} x {kind}"))
        });
        let lines = errors.chain(self.notes.iter().cloned()).map(|it| format!("\n{}", plain(&it)));
        table(header, self.results.iter().map(Row::cells)) + &String::from_iter(lines)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn failures_count_toward_no_rate_and_no_latency() {
        let (mut tally, mut other) = (Tally::default(), Tally::default());
        (1..=1000).for_each(|micros| other.succeed(Duration::from_micros(micros)));
        other.fail("503 SlowDown".into(), 500);
        tally.merge(other);
        let began = Instant::now();
        let span = Span { began, ended: began + Duration::from_secs(2) };
        let row = Row::new(Shape { test: "GET", size: 1000, depth: 1 }, tally, span, Some(1e6));
        assert_eq!((row.per_second, row.link_share, row.failed), (500., Some(0.5), 500));
        assert_eq!([row.p50_ms, row.p99_ms, row.p999_ms], [0.5, 0.99, 0.999].map(Some));
    }
}
