//! One run of requests, on threads that each drive their share of the connections.

use std::cell::{Cell, RefCell};
use std::io;
use std::pin::pin;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use futures_util::{StreamExt, stream};
use scree_s3_wire::{Answer, Connection, Endpoint, Request};
use tokio::sync::Mutex;
use tokio::task::LocalSet;

use super::content::{Comparison, Content};
use super::mix::{Mix, Operation};
use super::pace::Timer;
use crate::bench::figures::{Span, Tally};
use crate::bench::session::Session;
use crate::control_runtime;

/// Few enough for any server's backlog.
const CONNECTS_AT_ONCE: usize = 32;
/// After a failure without an answer, so that a closed port is not hammered.
const PAUSE: Duration = Duration::from_millis(20);
/// How long before a request is due its connection is renewed, if it has rested too long.
const RENEWAL_LEAD: Duration = Duration::from_millis(500);

/// Objects of one size, numbered from zero.
pub struct Target {
    pub endpoint: Endpoint,
    /// An object's path, up to its number.
    pub stem: String,
    pub content: Arc<Content>,
    pub size: u64,
    pub objects_max: u64,
    /// Overwriting would free no space, so a run ends instead.
    pub keeps_versions: bool,
    pub session: Session,
}

#[derive(Default)]
pub struct Objects {
    puts: u64,
    /// Acknowledged, in order.
    pub readable: Vec<u64>,
}

#[derive(Clone, Copy)]
pub enum End {
    At(Duration),
    /// This many new objects, or the first failure.
    After(u64),
}

#[derive(Clone, Copy)]
pub struct Load {
    pub mix: Mix,
    pub end: End,
    pub rate: Option<f64>,
    pub connections: usize,
    pub threads: usize,
}

pub struct Outcome {
    /// By operation.
    pub tallies: [Tally; 2],
    pub span: Span,
    pub ran_out_of_space: bool,
}

/// What all threads share.
struct Run {
    load: Load,
    target: Arc<Target>,
    readable: Vec<u64>,
    connected: Barrier,
    began: OnceLock<Instant>,
    turns: AtomicU64,
    puts: AtomicU64,
    out_of_space: AtomicBool,
}

/// What one thread has seen.
#[derive(Default)]
struct Seen {
    tallies: [Tally; 2],
    written: Vec<u64>,
}

impl Load {
    pub fn run(self, target: &Arc<Target>, objects: &mut Objects) -> Result<Outcome> {
        let threads = self.threads.min(self.connections);
        let runtimes: Vec<_> = (0..threads).map(|_| control_runtime()).collect::<Result<_>>()?;
        let run = Arc::new(Run {
            load: self,
            target: target.clone(),
            readable: objects.readable.clone(),
            connected: Barrier::new(threads),
            began: OnceLock::new(),
            turns: AtomicU64::new(0),
            puts: AtomicU64::new(objects.puts),
            out_of_space: AtomicBool::new(false),
        });
        let seen = std::thread::scope(|scope| {
            let running =
                Vec::from_iter(runtimes.into_iter().enumerate().map(|(index, runtime)| {
                    let (run, count) =
                        (run.clone(), (index..self.connections).step_by(threads).len());
                    scope.spawn(move || LocalSet::new().block_on(&runtime, run.drive(count)))
                }));
            Vec::from_iter(running.into_iter().map(|it| it.join().expect("a load does not panic")))
        });
        let mut span = Span::since(run.began());
        let mut tallies = <[Tally; 2]>::default();
        for seen in seen {
            let seen =
                seen.with_context(|| format!("no answer from {}", target.endpoint.authority))?;
            tallies.iter_mut().zip(seen.tallies).for_each(|(all, one)| all.merge(one));
            objects.readable.extend(seen.written);
        }
        target.session.check()?;
        objects.readable.sort_unstable();
        objects.readable.dedup();
        objects.puts = run.puts.load(Relaxed);
        let ran_out_of_space = run.out_of_space.load(Relaxed);
        if let (Some(rate), End::At(time), false) = (self.rate, self.end, ran_out_of_space) {
            run.note_unsent(rate, time, &mut tallies);
            span.ended = span.ended.max(span.began + time);
        }
        Ok(Outcome { tallies, span, ran_out_of_space })
    }
}

impl Run {
    fn began(&self) -> Instant {
        *self.began.get_or_init(Instant::now)
    }

    fn is_stopped(&self) -> bool {
        self.target.session.stop.is_raised() || self.out_of_space.load(Relaxed)
    }

    /// Counts the requests that were due after the last that was sent, in a thousand steps.
    fn note_unsent(&self, rate: f64, time: Duration, tallies: &mut [Tally; 2]) {
        let due = (rate * time.as_secs_f64()).ceil() as u64;
        let sent = self.turns.load(Relaxed).min(due);
        let step = (due - sent).div_ceil(1000).max(1);
        let mut noted = [0; 2];
        for first in (sent..due).step_by(step as usize) {
            let end = due.min(first + step);
            let waited = time.saturating_sub(Duration::from_secs_f64((end - 1) as f64 / rate));
            for operation in Operation::ALL {
                let so_far = ((end - sent) as f64 * self.load.mix.share(operation)).round() as u64;
                let before = std::mem::replace(&mut noted[operation as usize], so_far);
                tallies[operation as usize].note_unsent(waited, so_far - before);
            }
        }
    }

    async fn drive(self: Arc<Self>, count: usize) -> io::Result<Seen> {
        let connect = async |_| {
            let mut connection = Connection::new(self.target.endpoint.clone());
            // If this fails so will the first request, which is counted.
            _ = connection.open().await;
            connection
        };
        let wanted = stream::iter((0..count).take_while(|_| !self.is_stopped()));
        let connections: Vec<_> =
            wanted.map(connect).buffer_unordered(CONNECTS_AT_ONCE).collect().await;
        self.connected.wait();
        let (seen, timer) = (Rc::new(RefCell::default()), Rc::new(Mutex::new(Timer::new()?)));
        let tasks = Vec::from_iter(connections.into_iter().map(|connection| {
            let (run, seen, timer) = (self.clone(), Rc::clone(&seen), timer.clone());
            tokio::task::spawn_local(async move {
                run.converse_until_stopped(connection, &timer, &seen).await
            })
        }));
        let mut outcome = Ok(());
        for task in tasks {
            outcome = outcome.and(task.await?);
        }
        outcome.map(|()| seen.take())
    }

    /// When the next request is due, once that has come; `None` at the end of the run.
    async fn next_turn(
        &self,
        connection: &mut Connection,
        timer: &Mutex<Timer>,
    ) -> io::Result<Option<Instant>> {
        let time = match self.load.end {
            _ if self.is_stopped() => return Ok(None),
            End::After(count) => {
                return Ok((self.turns.fetch_add(1, Relaxed) < count).then(Instant::now));
            }
            End::At(time) => time,
        };
        let (began, rate) = (self.began(), self.load.rate);
        let Some(rate) = rate else {
            return Ok(Some(Instant::now()).filter(|now| *now < began + time));
        };
        let mut timer = timer.lock().await;
        if began.elapsed() >= time {
            return Ok(None);
        }
        let offset = Duration::from_secs_f64(self.turns.fetch_add(1, Relaxed) as f64 / rate);
        let due = began + offset;
        if offset >= time || self.is_stopped() {
            return Ok(None);
        } else if Instant::now() < due {
            timer.wait_until(began + offset.saturating_sub(RENEWAL_LEAD)).await?;
            _ = connection.open().await;
            timer.wait_until(due).await?;
        }
        Ok(Some(due))
    }

    /// An object, and whether it has yet to be written; `None` if there is no space for it.
    fn choose(&self, operation: Operation) -> Option<(u64, bool)> {
        if operation == Operation::Get {
            return fastrand::choice(&self.readable).map(|object| (*object, false));
        }
        loop {
            let turn = self.puts.fetch_add(1, Relaxed);
            let object = turn % self.target.objects_max;
            let is_new = self.readable.binary_search(&object).is_err();
            match self.load.end {
                End::After(_) if !is_new => {}
                End::At(_) if self.target.keeps_versions && turn != object => {
                    self.out_of_space.store(true, Relaxed);
                    return None;
                }
                _ => return Some((object, is_new)),
            }
        }
    }

    /// A stop cuts a transfer short, but waits for the answer to a PUT that may have been sent
    /// whole: it could otherwise land after the clean-up.
    async fn converse_until_stopped(
        &self,
        connection: Connection,
        timer: &Mutex<Timer>,
        seen: &RefCell<Seen>,
    ) -> io::Result<()> {
        let (may_land, mut interrupted) =
            (Cell::new(false), self.target.session.interrupted.clone());
        let mut conversation = pin!(self.converse(connection, &may_land, timer, seen));
        tokio::select! {
            biased;
            outcome = &mut conversation => return outcome,
            _ = interrupted.wait_for(|it| *it) => {}
        }
        if may_land.get() { conversation.await } else { Ok(()) }
    }

    async fn converse(
        &self,
        mut connection: Connection,
        may_land: &Cell<bool>,
        timer: &Mutex<Timer>,
        seen: &RefCell<Seen>,
    ) -> io::Result<()> {
        let session = &self.target.session;
        while let Some(due) = self.next_turn(&mut connection, timer).await? {
            let operation = self.load.mix.draw();
            let Some((object, is_new)) = self.choose(operation) else { break };
            let outcome = self.request(&mut connection, operation, object, may_land).await;
            may_land.set(false);
            let kind = match &outcome {
                Ok(answer) if answer.is_success() => {
                    let mut seen = seen.borrow_mut();
                    seen.tallies[operation as usize].succeed(due.elapsed());
                    seen.note_written(is_new.then_some(object));
                    session.count(1);
                    continue;
                }
                Ok(answer) => refusal(answer),
                Err(error) => error.to_string(),
            };
            session.note_failure(&kind);
            seen.borrow_mut().tallies[operation as usize].fail(kind, 1);
            if let End::After(count) = self.load.end {
                self.turns.fetch_max(count, Relaxed);
            } else if outcome.is_err() {
                tokio::time::sleep(PAUSE).await;
            }
        }
        Ok(())
    }

    async fn request(
        &self,
        connection: &mut Connection,
        operation: Operation,
        object: u64,
        may_land: &Cell<bool>,
    ) -> io::Result<Answer> {
        let Target { stem, content, size, .. } = &*self.target;
        let (path, parts) = (format!("{stem}{object}"), content.parts(object, *size));
        let request = Request { method: operation.method(), path: &path, ..Request::default() };
        if operation == Operation::Put {
            let body = parts.chain(std::iter::from_fn(|| {
                may_land.set(true);
                None
            }));
            return connection
                .exchange(&Request { body_len: *size, ..request }, body, |_| Ok(()))
                .await;
        }
        let (mut comparison, wrong) = (Comparison::with(parts), || io::Error::other("wrong bytes"));
        let check = |bytes: &[u8]| comparison.continues_with(bytes).then_some(()).ok_or_else(wrong);
        let request = Request { answer_len: *size, ..request };
        let answer = connection.exchange(&request, std::iter::empty(), check).await?;
        if answer.is_success() && !comparison.is_complete() { Err(wrong()) } else { Ok(answer) }
    }
}

impl Seen {
    /// A long run writes each object many times, so repeats are dropped before the list grows.
    fn note_written(&mut self, object: Option<u64>) {
        if object.is_some() && self.written.len() == self.written.capacity() {
            self.written.sort_unstable();
            self.written.dedup();
            self.written.reserve(self.written.len());
        }
        self.written.extend(object);
    }
}

fn refusal(Answer { status, complaint }: &Answer) -> String {
    let code = complaint.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
    code.map_or(status.to_string(), |(code, _)| format!("{status} {code:.60}"))
}
