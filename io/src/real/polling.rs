//! Ways to trade processor time for latency.

use std::io;

use io_uring::{IoUring, types::Napi};

use super::ring::Ring;

/// How long a core looks at the network card's queues before it sleeps.
const BUSY_POLL_MICROS: u32 = 50;

/// What the cores look for themselves, instead of waiting to be told.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Polling {
    /// `IOPOLL`, for the drives that [can be polled](super::DrivePath::can_be_polled).
    pub drives: bool,
    /// `SQPOLL`: a kernel thread beside each core takes its operations.
    pub submissions: bool,
    /// NAPI busy polling.
    pub network: bool,
}

/// A core's ring, and the one for polled drives, which can take neither sockets nor flushes.
pub(super) struct Urings {
    pub main: IoUring,
    pub polled: Option<IoUring>,
}

impl Polling {
    /// Opens a core's rings, and switches off with a warning what the kernel refuses.
    pub(super) fn open(&mut self) -> io::Result<Urings> {
        let main = attempt(&mut self.submissions, "submissions", "", Ring::open_with_thread);
        let main = main.map_or_else(Ring::open, Ok)?;
        attempt(&mut self.network, "the network", "; it takes Linux 6.9", || {
            let mut napi = Napi::new().set_busy_poll_timeout(BUSY_POLL_MICROS);
            main.submitter().register_napi(&mut napi)
        });
        Ok(Urings { main, polled: attempt(&mut self.drives, "drives", "", Ring::open_polled) })
    }
}

fn attempt<T>(
    wanted: &mut bool,
    what: &str,
    cure: &str,
    start: impl FnOnce() -> io::Result<T>,
) -> Option<T> {
    let outcome = wanted.then(start)?;
    if let Err(error) = &outcome {
        tracing::warn!("running without polling {what}, which the kernel refuses ({error}){cure}");
        *wanted = false;
    }
    outcome.ok()
}
