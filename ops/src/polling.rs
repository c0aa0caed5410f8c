//! The kinds of polling, as operators name them.

use std::path::PathBuf;

use scree_io::real::{DrivePath, Polling};
use tracing::warn;

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Kind {
    Drives,
    Submissions,
    Network,
}

pub fn of(kinds: &[Kind]) -> Polling {
    Polling {
        drives: kinds.contains(&Kind::Drives),
        submissions: kinds.contains(&Kind::Submissions),
        network: kinds.contains(&Kind::Network),
    }
}

/// Names the drives that will go on raising interrupts.
pub fn note_unfit(polling: Polling, drives: &[PathBuf]) {
    for drive in drives.iter().filter(|it| polling.drives && !DrivePath::new(it).can_be_polled()) {
        warn!(
            "{} is not polled: that takes a block device with polling queues, which NVMe gets \
             from the kernel parameter nvme.poll_queues",
            drive.display()
        );
    }
}
