//! Signs of life from each core, and how busy it is.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;
use rustix::time::{ClockId, clock_gettime};

const BEAT_INTERVAL: Duration = Duration::from_millis(250);

pub struct Vitals {
    began: Instant,
    cores: Vec<CachePadded<Core>>,
}

#[derive(Default)]
struct Core {
    /// Since `began`.
    beat_nanos: AtomicU64,
    busy_nanos: AtomicU64,
}

#[derive(Clone, Copy)]
pub struct Reading {
    /// When the core last gave a sign of life.
    pub at: Instant,
    /// The processor time that it had used by then.
    pub busy: Duration,
}

impl Vitals {
    pub fn new(cores: usize) -> Self {
        Self { began: Instant::now(), cores: (0..cores).map(|_| CachePadded::default()).collect() }
    }

    /// Runs on core `index` among its other tasks, so whatever holds those up stops it too.
    pub async fn beat(&self, index: usize) {
        loop {
            let busy = Duration::try_from(clock_gettime(ClockId::ThreadCPUTime));
            let core = &self.cores[index];
            core.busy_nanos.store(busy.unwrap_or_default().as_nanos() as u64, Relaxed);
            core.beat_nanos.store(self.began.elapsed().as_nanos() as u64, Relaxed);
            scree_io::sleep(BEAT_INTERVAL).await;
        }
    }

    /// By core.
    pub fn read(&self) -> Vec<Reading> {
        let time = |nanos: &AtomicU64| Duration::from_nanos(nanos.load(Relaxed));
        let read = |core: &CachePadded<Core>| Reading {
            at: self.began + time(&core.beat_nanos),
            busy: time(&core.busy_nanos),
        };
        self.cores.iter().map(read).collect()
    }
}
