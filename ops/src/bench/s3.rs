//! `scree bench s3`

mod content;
mod load;
mod mix;
mod pace;
mod place;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use rustix::process::{Resource, getrlimit};

use super::figures::{Report, Row, Shape, Tally};
use super::session::Session;
use super::{parse_duration, parse_link, parse_pause};
use crate::report::{Format, plain};
use crate::s3::Client;
use crate::{control_runtime, parse_size};
use content::Content;
use load::{End, Load, Objects, Target};
use mix::{Mix, Operation};
use place::Place;

const OBJECT_BYTES_MAX: u64 = 5 << 30;
/// Without `--objects`, GETs choose from this many bytes, or this many objects.
const READ_BYTES: u64 = 1 << 30;
const READ_OBJECTS: u64 = 10_000;
const FILL_STALLS_MAX: u32 = 4;
const FILL_PAUSE: Duration = Duration::from_millis(200);
const SPARE_FILES: u64 = 64;

/// Load any S3 endpoint, check every byte that it returns, and report rates and latencies
///
/// It runs each mix with each size. It writes under a new prefix of its own and removes that at
/// the end, also after Ctrl-C. It finds the endpoint and its key as `scree object` does.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree bench s3 --size 4MiB --link 10Gbit\n  \
    scree bench s3 photos --size 64KiB --mix get=9,put=1 --rate 5000 --json")]
pub struct Args {
    /// One that does not exist is created, and removed again
    #[arg(default_value = "scree-bench", value_parser = place::parse_bucket)]
    bucket: String,
    /// Of the objects
    #[arg(long, value_delimiter = ',', default_value = "4KiB,4MiB", value_parser = parse_size)]
    size: Vec<ByteSize>,
    /// `put`, `get`, or weights as in get=9,put=1; repeat it for one run after another
    #[arg(long, default_values = ["put", "get"])]
    mix: Vec<Mix>,
    /// Each has one request at a time [default: 64 for objects below 1MiB, otherwise 8]
    #[arg(long)]
    connections: Option<NonZeroUsize>,
    /// Of each run
    #[arg(long, default_value = "10s", value_parser = parse_duration)]
    duration: Duration,
    /// The load before each run, of which only the failures count
    #[arg(long, default_value = "0s", value_name = "DURATION", value_parser = parse_pause)]
    warm_up: Duration,
    /// Requests per second, with latency counted from when each was due [default: no limit]
    #[arg(long, value_parser = pace::parse_rate)]
    rate: Option<f64>,
    /// The fewest that GETs choose from; any that earlier runs have not written are written first
    /// [default: 1GiB of them, and at most 10000]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    objects: Option<u64>,
    /// Once the objects take this much, PUTs overwrite them in turn; if the bucket keeps
    /// versions, the run ends
    #[arg(long, default_value = "4GiB", value_parser = parse_size)]
    space: ByteSize,
    /// The link's speed, such as 10Gbit, of which the results show their share
    #[arg(long, value_name = "SPEED", value_parser = parse_link)]
    link: Option<f64>,
    /// Of this program [default: one for each processor]
    #[arg(long)]
    threads: Option<NonZeroUsize>,
    #[command(flatten)]
    format: Format,
}

impl Args {
    fn connections(&self, size: u64) -> usize {
        self.connections.map_or(if size < 1 << 20 { 64 } else { 8 }, usize::from)
    }

    fn objects_max(&self, size: u64) -> u64 {
        self.space.as_u64() / size.max(1)
    }

    fn objects_to_read(&self, size: u64) -> u64 {
        let usual = READ_BYTES.div_ceil(size.max(1)).min(READ_OBJECTS).min(self.objects_max(size));
        self.objects.unwrap_or(usual.max(1))
    }

    fn check(&self) -> Result<()> {
        crate::serve::raise_open_file_limit();
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        for size in &self.size {
            ensure!(size.0 <= OBJECT_BYTES_MAX, "--size: one PUT takes 5 GiB at most");
            let objects = self.objects_to_read(size.0);
            ensure!(
                objects <= self.objects_max(size.0),
                "{objects} x {size} is more than --space, which is {}: raise that",
                self.space
            );
            ensure!(
                (self.connections(size.0) as u64).saturating_add(SPARE_FILES) <= files,
                "this process may open {files} files: use fewer --connections, or raise `ulimit -n`"
            );
        }
        Ok(())
    }
}

pub fn run(args: &Args) -> Result<()> {
    args.check()?;
    let runtime = control_runtime()?;
    let mut place = Place::new(Client::from_environment()?, args.bucket.clone())?;
    let session = Session::begin(format!("; objects may be left under {place}"))?;
    let (mut report, content) = (Report::default(), Arc::new(Content::new()));
    let mut measure = || {
        runtime.block_on(place.prepare())?;
        for size in &args.size {
            session.check()?;
            let target = Target {
                endpoint: place.client.endpoint.clone(),
                stem: format!("{}{}-", place.path(), size.0),
                content: content.clone(),
                size: size.0,
                objects_max: args.objects_max(size.0),
                keeps_versions: place.keeps_versions,
                session: session.clone(),
            };
            let outcome = measure_size(args, &Arc::new(target), &mut report);
            session.step(format!("Removing {place}"));
            runtime.block_on(place.empty(|count| session.count(count)))?;
            outcome?;
        }
        anyhow::Ok(())
    };
    let outcome = measure();
    let left = runtime.block_on(place.leave());
    session.end();
    let printed = if report.results.is_empty() { Ok(()) } else { report.print(&args.format) };
    outcome.and(left).and(printed)
}

fn measure_size(args: &Args, target: &Arc<Target>, report: &mut Report) -> Result<()> {
    let (size, session, depth) = (target.size, &target.session, args.connections(target.size));
    let threads = args.threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
    let load = |mix, end, rate| Load { mix, end, rate, connections: depth, threads };
    let mut objects = Objects::default();
    for &mix in &args.mix {
        if mix.has(Operation::Get) {
            let writing = |count| load(Mix::PUT, End::After(count), None);
            let failures = fill(writing, target, args.objects_to_read(size), &mut objects)?;
            report.notes.extend(failures.errors.iter().map(|(kind, count)| {
                format!("While the objects to read were written: {count} x {kind}")
            }));
        }
        let mut timed = |doing: &str, time| {
            let (size, seconds) = (ByteSize(size), humantime::format_duration(time));
            session.step(format!("{doing} {mix} of {size} for {seconds}"));
            let readable = objects.readable.len();
            let outcome = load(mix, End::At(time), args.rate).run(target, &mut objects);
            outcome.map(|outcome| (outcome, readable)).context("the run was not completed")
        };
        let warmed = (!args.warm_up.is_zero()).then(|| timed("Warming up with", args.warm_up));
        let mut warmed = warmed.transpose()?.map(|(it, _)| it.tallies).into_iter().flatten();
        let (outcome, readable) = timed("Measuring", args.duration)?;
        for (operation, mut tally) in Operation::ALL.into_iter().zip(outcome.tallies) {
            tally.merge(warmed.next().unwrap_or_default().only_failures());
            let shape = Shape { test: operation.method(), size, depth };
            let mut row = Row::new(shape, tally, outcome.span, args.link);
            row.mix = mix.is_mixed().then(|| mix.to_string());
            row.objects = (operation == Operation::Get).then_some(readable);
            report.results.extend(mix.has(operation).then_some(row));
        }
        if outcome.ran_out_of_space {
            report.notes.push(format!(
                "{mix} of {} ended early: the bucket keeps versions, and --space is used up.",
                ByteSize(size)
            ));
        }
    }
    Ok(())
}

/// Writes until `wanted` objects can be read, and gives what failed on the way.
fn fill(
    writing: impl Fn(u64) -> Load,
    target: &Arc<Target>,
    wanted: u64,
    objects: &mut Objects,
) -> Result<Tally> {
    let (mut failures, mut stalls) = (Tally::default(), 0);
    while let lacking @ 1.. = wanted.saturating_sub(objects.readable.len() as u64) {
        target.session.step(format!("Writing {lacking} x {} to read", ByteSize(target.size)));
        let before = objects.readable.len();
        let [puts, _] = writing(lacking).run(target, objects)?.tallies;
        stalls = if objects.readable.len() > before { 0 } else { stalls + 1 };
        failures.merge(puts.only_failures());
        let kinds = Vec::from_iter(failures.errors.keys().map(|kind| plain(kind)));
        ensure!(stalls < FILL_STALLS_MAX, "cannot write the objects to read: {}", kinds.join(", "));
        std::thread::sleep(FILL_PAUSE * stalls);
    }
    Ok(failures)
}
