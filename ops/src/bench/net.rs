//! `scree bench net`
//!
//! A request is a greeting, a byte that names one of the tests, and that test's bytes; the answer
//! is the test's bytes the other way.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::future::select;
use scree_io::real::{cpus, stats};
use scree_io::{Buf, Listener, Stream, sleep, spawn, timeout};
use tokio::sync::{Barrier, Semaphore};

use super::figures::{Report, Row, Shape, Span, Tally};
use super::on_cores::{noise, repeat, spread, together};
use super::session::Session;
use super::{parse_duration, parse_link};
use crate::polling::Kind;
use crate::report::Format;
use crate::{ports, say};

/// Its last byte is the version.
const GREETING: &[u8; 7] = b"SCRNET1";
const PIECE_BYTES: usize = 256 << 10;
const BULK_BYTES: usize = 16 << 20;
/// The name, the bytes out and the bytes back.
const TESTS: [(&str, usize, usize); 3] =
    [("send", BULK_BYTES, 1), ("receive", 0, BULK_BYTES), ("round trip", 0, 1)];
const CONNECTIONS_MAX: u16 = 256;
const PATIENCE: Duration = Duration::from_secs(60);

/// Measure the network between two machines, with the sockets that a node uses
///
/// One machine listens until it is interrupted, and answers anyone who can reach it.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree bench net --listen 10.0.0.1:9009\n  \
    scree bench net 10.0.0.1:9009 --link 10Gbit")]
pub struct Args {
    /// The machine that listens
    #[arg(value_name = "HOST:PORT", required_unless_present = "listen")]
    other: Option<String>,
    /// Wait here for the other machine
    #[arg(long, value_name = "IP:PORT")]
    #[arg(conflicts_with_all = ["other", "connections", "duration", "link", "json"])]
    listen: Option<SocketAddr>,
    /// Side by side
    #[arg(long, default_value = "4")]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=CONNECTIONS_MAX.into()))]
    connections: u16,
    /// Of each test
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    duration: Duration,
    /// The link's speed, such as 10Gbit, of which the results show their share
    #[arg(long, value_name = "SPEED", value_parser = parse_link)]
    link: Option<f64>,
    /// As the configuration key of that name
    #[arg(long, value_delimiter = ',', value_name = "KIND,...")]
    polling: Vec<Kind>,
    #[command(flatten)]
    format: Format,
}

pub fn run(args: &Args) -> Result<()> {
    let session = Session::begin(String::new())?;
    if let Some(address) = args.listen {
        // Or the cores could share the port with a node.
        let address = ports::bind(address, "choose another port")?.local_addr()?;
        let cores = cpus().len();
        let barrier = Arc::new(Barrier::new(cores));
        let serve = move |_| listen(address, session.clone(), barrier.clone());
        let outcomes = spread(cores, &args.polling, serve)?;
        return outcomes.into_iter().collect::<io::Result<_>>().context("cannot listen");
    }
    let other = args.other.as_deref().unwrap_or_default();
    let address = other.to_socket_addrs().ok().and_then(|mut all| all.next());
    let address = address.with_context(|| format!("{other} is not a known host and a port"))?;
    let (depth, duration) = (usize::from(args.connections), args.duration);
    let (barrier, shared) = (Arc::new(Barrier::new(depth)), session.clone());
    let each = move |_| measure(address, duration, shared.clone(), barrier.clone());
    let lines = spread(depth, &args.polling, each);
    session.end();
    let lines: Vec<_> = lines?.into_iter().collect::<io::Result<_>>().with_context(|| {
        format!("no answer from {other}: run `scree bench net --listen` of this version there")
    })?;
    session.check()?;

    let mut report = Report::default();
    for (index, (test, out, back)) in TESTS.into_iter().enumerate() {
        let all = together(lines.iter().map(|line| line[index].clone()));
        let shape = Shape { test, size: out.max(back) as u64, depth };
        let link = args.link.filter(|_| shape.size > 1);
        report.results.extend(all.map(|(tally, span)| Row::new(shape, tally, span, link)));
    }
    let (copied, not_copied) = (stats().zero_copy_fallbacks, stats().zero_copy_sends);
    report.notes.push(match copied {
        0 if not_copied > 0 => "This machine sent without copying.".into(),
        _ => format!("This machine's kernel copied what {copied} of {depth} connections sent."),
    });
    report.print(&args.format)
}

struct Line {
    stream: Stream,
    noise: Bytes,
}

async fn patiently<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(PATIENCE, work).await.map_err(|_| ErrorKind::TimedOut)?
}

impl Line {
    async fn send(&self, head: Bytes, len: usize) -> io::Result<()> {
        let piece = |at| self.noise.slice(..PIECE_BYTES.min(len - at));
        let parts = [head].into_iter().chain((0..len).step_by(PIECE_BYTES).map(piece));
        patiently(self.stream.send(parts.collect())).await
    }

    /// Gives the last piece, which is all of a short message.
    async fn receive(&self, len: usize) -> io::Result<Buf> {
        let (mut buf, mut done) = (Buf::new(len.min(PIECE_BYTES)), 0);
        patiently(async {
            while done < len {
                let from = if len <= PIECE_BYTES { done } else { 0 };
                let (range, count);
                range = from..buf.len().min(from + len - done);
                (buf, count) = self.stream.recv(buf, range).await;
                done += Some(count?).filter(|count| *count > 0).ok_or(ErrorKind::UnexpectedEof)?;
            }
            Ok(buf)
        })
        .await
    }

    async fn ask(&self, test: usize) -> io::Result<Buf> {
        let (_, out, back) = TESTS[test];
        self.send([&GREETING[..], &[test as u8]].concat().into(), out).await?;
        self.receive(back).await
    }

    async fn answer(&self) -> io::Result<()> {
        let request = self.receive(GREETING.len() + 1).await?;
        let test = request.strip_prefix(GREETING).and_then(|it| TESTS.get(usize::from(it[0])));
        let (_, out, back) = *test.ok_or(ErrorKind::InvalidData)?;
        self.receive(out).await?;
        self.send(Bytes::from_static(&GREETING[6..]), back - 1).await
    }
}

async fn listen(address: SocketAddr, session: Session, barrier: Arc<Barrier>) -> io::Result<()> {
    let listener = Listener::bind(address).inspect_err(|_| session.stop.raise());
    if barrier.wait().await.is_leader() && !session.stop.is_raised() {
        say(format_args!("Listening on {address}, until Ctrl-C."));
    }
    let (listener, noise) = (listener?, noise(PIECE_BYTES));
    let places = Arc::new(Semaphore::new(CONNECTIONS_MAX.into()));
    let accept = async {
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok(stream) = listener.accept().await else {
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let line = Line { stream, noise: noise.clone() };
            spawn(async move {
                while line.answer().await.is_ok() {}
                drop(place);
            });
        }
    };
    select(pin!(accept), pin!(session.stop.raised())).await;
    Ok(())
}

async fn measure(
    address: SocketAddr,
    duration: Duration,
    session: Session,
    barrier: Arc<Barrier>,
) -> io::Result<Vec<(Tally, Span)>> {
    let greet = async {
        let stream = patiently(Stream::connect(address)).await?;
        let line = Line { stream, noise: noise(PIECE_BYTES) };
        // No bulk goes to a port that has not shown that it expects it.
        let is_ours = *line.ask(TESTS.len() - 1).await? == GREETING[6..];
        if is_ours { Ok(line) } else { Err(io::Error::other("another program has that port")) }
    };
    let line = greet.await.inspect_err(|_| session.stop.raise());
    let mut results = Vec::new();
    for (test, (name, ..)) in TESTS.into_iter().enumerate() {
        if barrier.wait().await.is_leader() && !session.stop.is_raised() {
            session.step(format!("Measuring {name}"));
        }
        if let Ok(line) = &line {
            results
                .push(repeat(&session, 1, duration, async || line.ask(test).await.map(drop)).await);
        }
    }
    line.map(|_| results)
}
