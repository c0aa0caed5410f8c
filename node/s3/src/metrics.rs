//! Request metrics. A core counts privately and adds to the shared counters now and then.

use std::cell::RefCell;
use std::time::Duration;

use prometheus::local::LocalHistogram;
use prometheus::{HistogramOpts, HistogramVec, IntCounter, IntCounterVec, Opts, Registry};
use tokio::sync::Notify;

use crate::route::Operation;

const FLUSH_INTERVAL: Duration = Duration::from_millis(100);
const BUCKETS_SECONDS: [f64; 16] = [
    0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1., 2.5, 10.,
    60.,
];

/// The S3 metrics of a node, shared by its cores.
#[derive(Clone)]
pub struct Metrics {
    requests: IntCounterVec,
    durations: HistogramVec,
    received: IntCounter,
    sent: IntCounter,
}

impl Metrics {
    pub fn register(registry: &Registry) -> prometheus::Result<Self> {
        let requests = Opts::new("scree_s3_requests_total", "S3 requests answered.");
        let durations = HistogramOpts::new(
            "scree_s3_request_duration_seconds",
            "Time from the end of an S3 request's head to the end of its response.",
        );
        let metrics = Self {
            requests: IntCounterVec::new(requests, &["operation", "status"])?,
            durations: HistogramVec::new(
                durations.buckets(BUCKETS_SECONDS.into()),
                &["operation"],
            )?,
            received: IntCounter::new(
                "scree_s3_received_bytes_total",
                "Bytes read from S3 clients.",
            )?,
            sent: IntCounter::new("scree_s3_sent_bytes_total", "Bytes sent to S3 clients.")?,
        };
        registry.register(Box::new(metrics.requests.clone()))?;
        registry.register(Box::new(metrics.durations.clone()))?;
        registry.register(Box::new(metrics.received.clone()))?;
        registry.register(Box::new(metrics.sent.clone()))?;
        Ok(metrics)
    }
}

#[derive(Default)]
struct OperationCounts {
    by_status: Vec<(u16, u64)>,
    durations: Option<LocalHistogram>,
}

#[derive(Default)]
struct Counts {
    /// Indexed as [`Operation::NAMES`].
    operations: Vec<OperationCounts>,
    received: u64,
    sent: u64,
    unflushed: bool,
}

pub struct Recorder {
    shared: Metrics,
    counts: RefCell<Counts>,
    wake: Notify,
}

impl Recorder {
    pub fn new(shared: Metrics) -> Self {
        let operations = Operation::NAMES.iter().map(|_| OperationCounts::default()).collect();
        Self {
            shared,
            counts: RefCell::new(Counts { operations, ..Counts::default() }),
            wake: Notify::new(),
        }
    }

    fn change(&self, change: impl FnOnce(&mut Counts)) {
        let mut counts = self.counts.borrow_mut();
        change(&mut counts);
        if !std::mem::replace(&mut counts.unflushed, true) {
            self.wake.notify_one();
        }
    }

    pub fn received(&self, bytes: usize) {
        self.change(|counts| counts.received += bytes as u64);
    }

    pub fn sent(&self, bytes: usize) {
        self.change(|counts| counts.sent += bytes as u64);
    }

    pub fn request(&self, operation: Operation, status: u16, took: Duration) {
        self.change(|counts| {
            let counts = &mut counts.operations[operation as usize];
            match counts.by_status.iter_mut().find(|(other, _)| *other == status) {
                Some((_, count)) => *count += 1,
                None => counts.by_status.push((status, 1)),
            }
            let name = Operation::NAMES[operation as usize];
            let resolve = || self.shared.durations.with_label_values(&[name]).local();
            counts.durations.get_or_insert_with(resolve).observe(took.as_secs_f64());
        });
    }

    /// Flushes soon after any change, and sets no timer while the core is idle.
    pub async fn run(&self) {
        loop {
            self.wake.notified().await;
            scree_io::sleep(FLUSH_INTERVAL).await;
            self.flush();
        }
    }

    pub fn flush(&self) {
        let mut counts = self.counts.borrow_mut();
        counts.unflushed = false;
        self.shared.received.inc_by(std::mem::take(&mut counts.received));
        self.shared.sent.inc_by(std::mem::take(&mut counts.sent));
        for (name, counts) in Operation::NAMES.iter().zip(&mut counts.operations) {
            for (status, count) in counts.by_status.drain(..) {
                let mut digits = itoa::Buffer::new();
                self.shared
                    .requests
                    .with_label_values(&[*name, digits.format(status)])
                    .inc_by(count);
            }
            if let Some(durations) = &counts.durations {
                durations.flush();
            }
        }
    }
}
