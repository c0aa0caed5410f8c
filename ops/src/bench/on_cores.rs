//! Measuring through the cores, rings and buffers that a node uses.

use std::cell::RefCell;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use futures_util::future::join_all;
use scree_io::Buf;
use scree_io::real::{CoreOptions, Cores, cpus};

use super::figures::{Span, Tally};
use super::session::Session;
use crate::polling::{self, Kind};

const POOL_BYTES: usize = 96 << 20;

/// Runs `job(0)` to `job(count - 1)` side by side, spread over the cores.
pub fn spread<T: Send + 'static, F: Future<Output = T> + 'static>(
    count: usize,
    polling: &[Kind],
    job: impl Fn(usize) -> F + Send + Sync + 'static,
) -> Result<Vec<T>> {
    let cpus = Vec::from_iter(cpus().into_iter().take(count));
    let (cores, job, (report, outcomes)) = (cpus.len(), Arc::new(job), mpsc::channel());
    let options = CoreOptions { cpus, pool_bytes: POOL_BYTES, polling: polling::of(polling) };
    let main = move |core| {
        let (job, report) = (job.clone(), report.clone());
        async move {
            let one = async |index| drop(report.send((index, job(index).await)));
            join_all((core..count).step_by(cores).map(one)).await;
        }
    };
    Cores::start(options, main)?.join();
    let mut outcomes = Vec::from_iter(outcomes.try_iter());
    outcomes.sort_by_key(|(index, _)| *index);
    Ok(outcomes.into_iter().map(|(_, outcome)| outcome).collect())
}

pub fn noise(len: usize) -> Bytes {
    let mut buf = Buf::new(len);
    fastrand::fill(&mut buf);
    buf.freeze()
}

/// Keeps `depth` of `operation` going for `duration`. Each line of them ends at its first failure.
pub async fn repeat(
    session: &Session,
    depth: usize,
    duration: Duration,
    operation: impl AsyncFn() -> io::Result<()>,
) -> (Tally, Span) {
    let (tally, began) = (RefCell::new(Tally::default()), Instant::now());
    let line = async |_| {
        let mut last = Instant::now();
        while !session.stop.is_raised() {
            if let Err(error) = operation().await {
                return tally.borrow_mut().fail(error.to_string(), 1);
            }
            let now = Instant::now();
            tally.borrow_mut().succeed(now - std::mem::replace(&mut last, now));
            session.count(1);
            if now - began >= duration {
                break;
            }
        }
    };
    join_all((0..depth).map(line)).await;
    (tally.into_inner(), Span::since(began))
}

/// What several drives or connections did in one test.
pub fn together(parts: impl Iterator<Item = (Tally, Span)>) -> Option<(Tally, Span)> {
    parts.reduce(|(mut all, span), (tally, other)| {
        all.merge(tally);
        (all, span.union(other))
    })
}
