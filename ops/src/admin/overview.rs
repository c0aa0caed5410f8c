//! What the status page and `scree top` show: the status, and the last minutes of this node's work.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use prometheus::Registry;
use prometheus::proto::Metric;
use scree_cluster::Status;
use scree_volume::Served;
use serde::{Deserialize, Serialize};

use crate::serve::Vitals;
use crate::{fs, report};

const INTERVAL: Duration = Duration::from_secs(1);
const SAMPLES_MAX: usize = 300;

#[derive(Serialize, Deserialize)]
pub struct Overview {
    pub sentence: String,
    pub version: String,
    pub status: Status,
    /// One a second, the latest last.
    pub samples: Vec<Sample>,
    /// By core: the share of the last second for which it was busy.
    pub cores: Vec<f64>,
    /// Those that this node serves.
    pub volumes: Vec<Served>,
    pub file_systems: Vec<fs::Report>,
}

/// Rates per second, and times in seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    pub received_bytes: f64,
    pub sent_bytes: f64,
    pub requests: f64,
    /// Those answered with 5xx.
    pub failures: f64,
    pub p50: Option<f64>,
    pub p99: Option<f64>,
}

#[derive(Default)]
pub struct History(Mutex<Recent>);

#[derive(Default)]
struct Recent {
    samples: VecDeque<Sample>,
    cores: Vec<f64>,
}

impl History {
    fn recent(&self) -> MutexGuard<'_, Recent> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn overview(
        &self,
        status: Status,
        volumes: Vec<Served>,
        file_systems: Vec<fs::Report>,
    ) -> Overview {
        let recent = self.recent();
        Overview {
            sentence: report::sentence(&status),
            version: env!("CARGO_PKG_VERSION").into(),
            status,
            samples: recent.samples.iter().copied().collect(),
            cores: recent.cores.clone(),
            volumes,
            file_systems,
        }
    }

    pub async fn record(&self, registry: &Registry, vitals: &Vitals) -> Infallible {
        let read = || (Instant::now(), Totals::read(registry), vitals.read());
        let mut last = read();
        loop {
            tokio::time::sleep(INTERVAL).await;
            let (then, totals, cores) = std::mem::replace(&mut last, read());
            let mut recent = self.recent();
            if recent.samples.len() == SAMPLES_MAX {
                recent.samples.pop_front();
            }
            recent.samples.push_back(last.1.since(&totals, (last.0 - then).as_secs_f64()));
            // A core that gave no sign of life has been held up all along.
            let loads = last.2.iter().zip(cores).map(|(new, old)| match new.at > old.at {
                true => new.busy.saturating_sub(old.busy).div_duration_f64(new.at - old.at).min(1.),
                false => 1.,
            });
            recent.cores = loads.collect();
        }
    }
}

#[derive(Default)]
struct Totals {
    received: f64,
    sent: f64,
    failures: f64,
    requests: f64,
    /// Each bound, and how many requests took no longer.
    buckets: Vec<(f64, f64)>,
}

impl Totals {
    fn read(registry: &Registry) -> Self {
        let mut totals = Self::default();
        for family in registry.gather() {
            family.get_metric().iter().for_each(|metric| totals.add(family.name(), metric));
        }
        totals
    }

    fn add(&mut self, name: &str, metric: &Metric) {
        let (count, histogram) = (metric.get_counter().get_value(), metric.get_histogram());
        let mut labels = metric.get_label().iter();
        let failed = labels.any(|it| it.name() == "status" && it.value().starts_with('5'));
        match name {
            "scree_s3_received_bytes_total" => self.received += count,
            "scree_s3_sent_bytes_total" => self.sent += count,
            "scree_s3_requests_total" if failed => self.failures += count,
            "scree_s3_request_duration_seconds" => {
                self.requests += histogram.get_sample_count() as f64;
                self.buckets.resize(histogram.get_bucket().len(), (0., 0.));
                for (sum, bucket) in self.buckets.iter_mut().zip(histogram.get_bucket()) {
                    *sum = (bucket.upper_bound(), sum.1 + bucket.cumulative_count() as f64);
                }
            }
            _ => {}
        }
    }

    fn since(&self, old: &Self, seconds: f64) -> Sample {
        let requests = self.requests - old.requests;
        // As Prometheus does: spread evenly within a bucket, and never beyond the last bound.
        let quantile = |share: f64| {
            let (rank, mut below) = (share * requests, (0., 0.));
            for (at, (bound, count)) in self.buckets.iter().enumerate() {
                let count = count - old.buckets.get(at).map_or(0., |(_, count)| *count);
                if count >= rank {
                    return below.0 + (bound - below.0) * (rank - below.1) / (count - below.1);
                }
                below = (*bound, count);
            }
            below.0
        };
        Sample {
            received_bytes: (self.received - old.received) / seconds,
            sent_bytes: (self.sent - old.sent) / seconds,
            requests: requests / seconds,
            failures: (self.failures - old.failures) / seconds,
            p50: (requests > 0.).then(|| quantile(0.5)),
            p99: (requests > 0.).then(|| quantile(0.99)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sample_covers_only_what_is_new() {
        let totals = |requests, sent, counts: [f64; 2]| Totals {
            requests,
            sent,
            buckets: [1., 3.].into_iter().zip(counts).collect(),
            ..Totals::default()
        };
        let (old, new) = (totals(50., 10., [50., 50.]), totals(150., 90., [75., 125.]));
        let (requests, sent_bytes, p50, p99) = (50., 40., Some(2.), Some(3.));
        assert_eq!(
            new.since(&old, 2.),
            Sample { requests, sent_bytes, p50, p99, ..Sample::default() }
        );
        assert_eq!(new.since(&new, 1.), Sample::default());
    }
}
