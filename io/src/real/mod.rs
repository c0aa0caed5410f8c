//! The real machine: a pinned glommio executor and an io_uring on each core.

mod clock;
mod cores;
mod drive;
mod polling;
mod pool;
mod reactor;
mod ring;
mod socket;
mod spares;
mod start_error;
mod tasks;
mod zero_copy;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

pub use clock::clock_is_synchronised;
pub use cores::{CoreOptions, Cores, affinity, cpus};
pub use drive::{DrivePath, create_drive_file};
pub use polling::Polling;
pub use start_error::StartError;

static ZERO_COPY_SENDS: AtomicU64 = AtomicU64::new(0);
static ZERO_COPY_FALLBACKS: AtomicU64 = AtomicU64::new(0);
static BUFFERS_REGISTERED: AtomicBool = AtomicBool::new(false);

/// How the process's data path is doing.
#[derive(Clone, Copy, Debug)]
pub struct Stats {
    /// Sends that the kernel made without copying.
    pub zero_copy_sends: u64,
    /// Connections that went back to plain sends.
    pub zero_copy_fallbacks: u64,
    pub buffers_registered: bool,
}

pub fn stats() -> Stats {
    Stats {
        zero_copy_sends: ZERO_COPY_SENDS.load(Relaxed),
        zero_copy_fallbacks: ZERO_COPY_FALLBACKS.load(Relaxed),
        buffers_registered: BUFFERS_REGISTERED.load(Relaxed),
    }
}
