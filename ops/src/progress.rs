//! Waiting for a node's background work.

use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use scree_cluster::{Status, WorkKind};

use crate::remote::Remote;
use crate::report;

const POLL_MIN: Duration = Duration::from_millis(20);
const POLL_MAX: Duration = Duration::from_millis(250);

/// Gives the first status that is `done`. On a terminal, a bar follows the work of `kind`, or
/// whatever the node does before that.
pub fn wait(node: &Remote, kind: WorkKind, done: impl Fn(&Status) -> bool) -> Result<Status> {
    let style = ProgressStyle::with_template("{bar:24} {percent:>3}% {wide_msg}")?;
    let bar = ProgressBar::new(1).with_style(style).with_finish(ProgressFinish::AndClear);
    let mut pause = POLL_MIN;
    loop {
        let status = node.status().context("gave up waiting")?;
        if done(&status) {
            return Ok(status);
        }
        match status.work.iter().find(|work| work.kind == kind).or(status.work.first()) {
            Some(work) => {
                bar.set_length(work.total_bytes.max(1));
                bar.set_position(work.done_bytes);
                bar.set_message(report::work(work));
            }
            None => bar.set_message(match status.reasons.first() {
                Some(reason) => format!("waiting; {reason}"),
                None => "waiting".into(),
            }),
        }
        std::thread::sleep(pause);
        pause = (pause * 2).min(POLL_MAX);
    }
}
