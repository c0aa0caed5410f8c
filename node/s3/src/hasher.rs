//! MD5 work, gathered so that concurrent uploads share SIMD lanes.
//!
//! A turn costs the same for one stream as for eight. So it waits until every upload has bytes for
//! it, unless one needs its result or has got far ahead. One core seldom has eight large uploads,
//! so those of all cores share a queue; a second core works on it only if it can fill its lanes.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use scree_codec::digest::{Md5, Md5Lanes};
use tokio::sync::{Notify, oneshot};

/// What an upload should feed at once.
pub const PIECE_BYTES: usize = 2 * TURN_BYTES;
/// With [`JOBS_PER_TURN`], bounds how long a core does nothing else.
const TURN_BYTES: usize = 128 << 10;
const JOBS_PER_TURN: usize = 16;
const LANES: usize = 8;
/// Below this, queueing costs more than lanes save.
const QUEUED_BYTES_MIN: usize = 1024;
/// An upload with this many pieces waits for no other.
const LEAD_PIECES_MAX: usize = 8;

struct Job {
    /// `None` while a core has it.
    state: Option<Md5>,
    pieces: VecDeque<Bytes>,
    /// Set once nothing more will be fed.
    done: Option<oneshot::Sender<Md5>>,
}

impl Job {
    fn is_ready(&self) -> bool {
        self.state.is_some() && !self.pieces.is_empty()
    }

    fn is_pressing(&self) -> bool {
        self.is_ready() && (self.done.is_some() || self.pieces.len() >= LEAD_PIECES_MAX)
    }
}

/// Each request has at most one job here, which bounds it.
#[derive(Default)]
struct Jobs {
    by_age: BTreeMap<u64, Job>,
    last_id: u64,
    turns_running: usize,
}

/// Some bytes of the oldest jobs.
#[derive(Default)]
struct Turn {
    ids: Vec<u64>,
    states: Vec<Md5>,
    inputs: Vec<Bytes>,
}

impl Jobs {
    fn is_due(&self) -> bool {
        let jobs = || self.by_age.values();
        match jobs().filter(|job| job.is_ready()).take(LANES).count() {
            LANES => true,
            ready if ready == 0 || self.turns_running > 0 => false,
            ready => ready == self.by_age.len() || jobs().any(Job::is_pressing),
        }
    }

    fn begin_turn(&mut self) -> Option<Turn> {
        let mut turn = self.is_due().then(Turn::default)?;
        self.turns_running += 1;
        for (id, job) in self.by_age.iter_mut().filter(|it| it.1.is_ready()).take(JOBS_PER_TURN) {
            let whole = job.pieces.pop_front_if(|piece| piece.len() <= TURN_BYTES);
            turn.inputs.push(whole.unwrap_or_else(|| job.pieces[0].split_to(TURN_BYTES)));
            turn.states.extend(job.state.take());
            turn.ids.push(*id);
        }
        Some(turn)
    }

    fn end_turn(&mut self, ids: Vec<u64>, states: Vec<Md5>) {
        self.turns_running -= 1;
        for (id, state) in ids.into_iter().zip(states) {
            self.change(id, |job| job.state = Some(state));
        }
    }

    /// Answers the job if that completes it. One whose upload has gone is no longer there.
    fn change(&mut self, id: u64, change: impl FnOnce(&mut Job)) {
        let Some(job) = self.by_age.get_mut(&id) else { return };
        change(job);
        if let Some(state) = job.state.filter(|_| job.pieces.is_empty())
            && let Some(done) = job.done.take()
        {
            _ = done.send(state);
            self.by_age.remove(&id);
        }
    }
}

/// Where uploads wait to be hashed. Clones are the same queue.
#[derive(Clone, Default)]
pub struct HashQueue(Arc<Mutex<Jobs>>);

impl HashQueue {
    fn lock(&self) -> MutexGuard<'_, Jobs> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One core's way to a queue. The core that makes a turn due takes turns until none is.
#[derive(Default)]
pub struct Hasher {
    queue: HashQueue,
    work: Notify,
}

/// A core that stops must not leave the others waiting for the turns that it owed them.
struct Shift<'a>(&'a Hasher, Md5Lanes);

impl Drop for Shift<'_> {
    fn drop(&mut self) {
        while self.0.turn(&mut self.1) {}
    }
}

impl Hasher {
    pub fn new(queue: HashQueue) -> Self {
        Self { queue, work: Notify::new() }
    }

    /// Does the work of every [`Stream`]; they stall unless this runs.
    pub async fn run(&self) {
        let mut shift = Shift(self, Md5Lanes::default());
        loop {
            self.work.notified().await;
            while self.turn(&mut shift.1) {
                scree_io::yield_now().await;
            }
        }
    }

    /// Returns whether one was due.
    fn turn(&self, lanes: &mut Md5Lanes) -> bool {
        let turn = self.queue.lock().begin_turn();
        let Some(Turn { ids, mut states, inputs }) = turn else { return false };
        lanes.update(&mut states, &Vec::from_iter(inputs.iter().map(|input| &input[..])));
        drop(inputs);
        self.queue.lock().end_turn(ids, states);
        true
    }

    pub fn stream(&self) -> Stream<'_> {
        Stream { hasher: self, state: Md5::default(), job: None }
    }
}

/// The MD5 of one body.
pub struct Stream<'a> {
    hasher: &'a Hasher,
    state: Md5,
    job: Option<u64>,
}

impl Stream<'_> {
    /// The bytes are held until the next [`Self::settle`] returns, at the latest.
    pub fn feed(&mut self, bytes: Bytes) {
        if bytes.is_empty() || self.job.is_none() && bytes.len() < QUEUED_BYTES_MIN {
            return self.state.update(&bytes);
        }
        let jobs = &mut *self.hasher.queue.lock();
        let id = *self.job.get_or_insert_with(|| {
            jobs.last_id += 1;
            let job = Job { state: Some(self.state), pieces: VecDeque::new(), done: None };
            jobs.by_age.insert(jobs.last_id, job);
            jobs.last_id
        });
        let job = jobs.by_age.get_mut(&id).filter(|job| job.done.is_none());
        job.expect("a stream is dropped with a wait that was given up").pieces.push_back(bytes);
        self.hasher.work.notify_one();
    }

    /// Waits until all that was fed is hashed. If this is dropped, drop the stream.
    pub async fn settle(&mut self) {
        let Some(id) = self.job else { return };
        let (done, state) = oneshot::channel();
        self.hasher.queue.lock().change(id, |job| job.done = Some(done));
        self.hasher.work.notify_one();
        (self.state, self.job) = (state.await.expect("every job is answered"), None);
    }

    pub async fn finish(&mut self) -> [u8; 16] {
        self.settle().await;
        self.state.finish()
    }
}

impl Drop for Stream<'_> {
    fn drop(&mut self) {
        if let Some(id) = self.job {
            self.hasher.queue.lock().by_age.remove(&id);
            self.hasher.work.notify_one();
        }
    }
}

#[cfg(test)]
mod tests;
