//! A core's MD5 work, gathered so that concurrent uploads share SIMD lanes.

use std::cell::RefCell;

use bytes::{Buf, Bytes};
use scree_codec::digest::{Md5, Md5Lanes};
use tokio::sync::{Notify, oneshot};

/// With [`JOBS_PER_TURN`], bounds how long the core does nothing else.
const TURN_BYTES: usize = 128 << 10;
const JOBS_PER_TURN: usize = 32;
/// Below this, queueing costs more than lanes save.
const QUEUED_BYTES_MIN: usize = 1024;

struct Job {
    state: Md5,
    rest: Bytes,
    done: oneshot::Sender<Md5>,
}

/// Each request has at most one job here, which bounds the queue.
#[derive(Default)]
pub struct Hasher {
    jobs: RefCell<Vec<Job>>,
    work: Notify,
}

impl Hasher {
    /// Does the work of every [`Stream`]; they stall unless this runs.
    pub async fn run(&self) {
        let mut lanes = Md5Lanes::default();
        loop {
            self.work.notified().await;
            while self.turn(&mut lanes) {
                scree_io::yield_now().await;
            }
        }
    }

    /// Advances the oldest jobs together, and returns whether any job is left.
    fn turn(&self, lanes: &mut Md5Lanes) -> bool {
        let mut jobs = self.jobs.borrow_mut();
        let count = jobs.len().min(JOBS_PER_TURN);
        let step = |job: &Job| job.rest.len().min(TURN_BYTES);
        let mut states: Vec<Md5> = jobs[..count].iter().map(|job| job.state).collect();
        let inputs: Vec<&[u8]> = jobs[..count].iter().map(|job| &job.rest[..step(job)]).collect();
        lanes.update(&mut states, &inputs);
        for (job, state) in jobs.iter_mut().zip(states) {
            job.state = state;
            job.rest.advance(step(job));
        }
        for job in jobs.extract_if(..count, |job| job.rest.is_empty() || job.done.is_closed()) {
            _ = job.done.send(job.state);
        }
        !jobs.is_empty()
    }

    pub fn stream(&self) -> Stream<'_> {
        Stream { hasher: self, state: Md5::default(), pending: None }
    }
}

/// The MD5 of one body.
pub struct Stream<'a> {
    hasher: &'a Hasher,
    state: Md5,
    pending: Option<oneshot::Receiver<Md5>>,
}

impl Stream<'_> {
    /// Waits for the previous bytes only, so the caller can fetch more while these are hashed.
    pub async fn update(&mut self, bytes: Bytes) {
        self.settle().await;
        if bytes.len() < QUEUED_BYTES_MIN {
            return self.state.update(&bytes);
        }
        let (done, pending) = oneshot::channel();
        self.hasher.jobs.borrow_mut().push(Job { state: self.state, rest: bytes, done });
        self.hasher.work.notify_one();
        self.pending = Some(pending);
    }

    pub async fn finish(&mut self) -> [u8; 16] {
        self.settle().await;
        self.state.finish()
    }

    async fn settle(&mut self) {
        if let Some(pending) = self.pending.take() {
            self.state =
                pending.await.expect("the hasher outlives its streams and answers every job");
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use md5::Digest;
    use proptest::prelude::*;

    use super::*;

    fn length() -> impl Strategy<Value = usize> {
        prop_oneof![0..2000usize, Just(4096), Just(TURN_BYTES), 0..3 * TURN_BYTES]
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn lanes_agree_with_an_independent_md5(
            bodies in prop::collection::vec([length(), length(), length()], 1..40),
        ) {
            let noise = (0..4 * TURN_BYTES as u32).map(|i| (i.wrapping_mul(0x9e37_79b9) >> 23) as u8);
            let noise = Bytes::from_iter(noise);
            let (hasher, mut lanes) = (Hasher::default(), Md5Lanes::default());
            let mut streams: Vec<_> = bodies.iter().map(|_| (hasher.stream(), md5::Md5::new())).collect();
            for round in [0, 1, 2] {
                for (index, (stream, reference)) in streams.iter_mut().enumerate() {
                    let piece = noise.slice(index..index + bodies[index][round]);
                    reference.update(&piece);
                    stream.update(piece).now_or_never().unwrap();
                }
                while hasher.turn(&mut lanes) {}
            }
            for (mut stream, reference) in streams {
                prop_assert_eq!(&stream.finish().now_or_never().unwrap()[..], &reference.finalize()[..]);
            }
        }
    }
}
