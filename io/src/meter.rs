//! How long a drive's operations take, and how many fail.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// Only the core that has the drive writes here, so counting needs no locked instruction.
#[derive(Default)]
#[repr(align(128))]
pub struct Meter {
    pub reads: Timings,
    pub writes: Timings,
    pub flushes: Timings,
}

#[derive(Default)]
pub struct Timings {
    /// The last is for what took longer than every bound.
    buckets: [AtomicU64; Self::BOUNDS_MICROS.len() + 1],
    nanos: AtomicU64,
    errors: AtomicU64,
}

fn add(counter: &AtomicU64, amount: u64) {
    counter.store(counter.load(Relaxed).wrapping_add(amount), Relaxed);
}

impl Timings {
    pub const BOUNDS_MICROS: [u64; 12] = [
        100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 10_000_000,
    ];

    pub fn record(&self, took: Duration, failed: bool) {
        let nanos = took.as_nanos() as u64;
        add(&self.buckets[Self::BOUNDS_MICROS.partition_point(|bound| bound * 1000 < nanos)], 1);
        add(&self.nanos, nanos);
        add(&self.errors, failed.into());
    }

    /// How many operations fell under each bound and above the one before, and then the rest.
    pub fn counts(&self) -> Vec<u64> {
        self.buckets.iter().map(|count| count.load(Relaxed)).collect()
    }

    pub fn total(&self) -> Duration {
        Duration::from_nanos(self.nanos.load(Relaxed))
    }

    pub fn errors(&self) -> u64 {
        self.errors.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_belongs_to_its_bucket() {
        let timings = Timings::default();
        timings.record(Duration::from_micros(100), false);
        timings.record(Duration::from_micros(101), true);
        timings.record(Duration::from_secs(11), false);
        assert_eq!(timings.counts(), [1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1]);
        assert_eq!((timings.total().as_micros(), timings.errors()), (11_000_201, 1));
    }
}
