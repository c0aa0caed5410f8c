//! What a scrub and a rebuild cost the clients.
//!
//! Neither can be paused, so each interval with one lies between two without, and is compared
//! with their mean. All three use the same connections, and so the same cores.

use std::num::NonZeroUsize;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;

use crate::figures::{KIB, MIB, median, mib};
use crate::node::Node;
use crate::s3::{Load, Request, key, random_body};
use crate::status::WorkKind;
use crate::{Setup, waiting};

const DRIVES: usize = 7;
const LARGE_BYTES: usize = 4 * MIB;
const LARGE_CONNECTIONS: usize = 16;
const SMALL_BYTES: usize = 4 * KIB;
const SMALL_CONNECTIONS: usize = 64;
const SMALL_OBJECTS: u64 = 4000;
const WARM_UP: Duration = Duration::from_millis(300);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// Compare the clients' rates alone, during a scrub and during a rebuild
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value = "2GiB")]
    drive_size: ByteSize,
    /// In 4 MiB objects; enough for the work to outlast an interval
    #[arg(long, default_value = "2GiB")]
    data: ByteSize,
    #[arg(long, default_value = "3")]
    rounds: NonZeroUsize,
    #[arg(long, default_value = "1500ms")]
    interval: humantime::Duration,
    /// One kind of work instead of both
    #[arg(long)]
    only: Option<Upkeep>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Upkeep {
    Scrub,
    Rebuild,
}

struct Bench<'a> {
    args: &'a Args,
    node: Node,
    /// The oldest is lost next, and a new one takes its place.
    drives_lost: usize,
}

pub fn run(setup: &Setup, args: &Args) -> Result<()> {
    let objects = args.data.as_u64() / LARGE_BYTES as u64;
    ensure!(objects > 0, "--data is less than one object");
    let (node, client) = Node::start(setup, DRIVES, args.drive_size.as_u64())?;
    let (large, small) = (random_body(LARGE_BYTES), random_body(SMALL_BYTES));
    client.each(LARGE_CONNECTIONS, objects, |number| Request::put(key(number), &large))?;
    client.each(SMALL_CONNECTIONS, SMALL_OBJECTS, |at| Request::put(key(objects + at), &small))?;
    println!(
        "foreground: {objects} objects of 4 MiB and {SMALL_OBJECTS} of 4 KiB on {DRIVES} x {}",
        args.drive_size
    );

    let get_large = || Request::get(key(fastrand::u64(..objects)), LARGE_BYTES);
    let mix_small = || {
        let key = key(objects + fastrand::u64(..SMALL_OBJECTS));
        if fastrand::bool() { Request::get(key, SMALL_BYTES) } else { Request::put(key, &small) }
    };
    let mut bench = Bench { args, node, drives_lost: 0 };
    for upkeep in [Upkeep::Scrub, Upkeep::Rebuild] {
        if args.only.is_none_or(|only| only == upkeep) {
            client.during(LARGE_CONNECTIONS, get_large, |load| {
                bench.compare("4 MiB GET", load, upkeep)
            })?;
            client.during(SMALL_CONNECTIONS, mix_small, |load| {
                bench.compare("4 KiB GET/PUT", load, upkeep)
            })?;
        }
    }
    Ok(())
}

impl Bench<'_> {
    fn compare(&mut self, name: &str, load: &Load, upkeep: Upkeep) -> Result<()> {
        let (kind, work) = match upkeep {
            Upkeep::Scrub => (WorkKind::Scrub, "scrub"),
            Upkeep::Rebuild => (WorkKind::Rebuild, "rebuild"),
        };
        let (mut ratios, mut paces) = (Vec::new(), Vec::new());
        for _ in 0..self.args.rounds.get() {
            let before = self.alone(load)?;
            let scrubs = self.node.status()?.scrubs_finished;
            match upkeep {
                Upkeep::Scrub => self.node.command(&["scrub"])?,
                Upkeep::Rebuild => std::fs::remove_file(self.node.drive(self.drives_lost))?,
            }
            let (during, pace, seconds) = self.beside(load, kind, scrubs)?;
            let after = self.alone(load)?;
            let ratio = during / before.midpoint(after);
            println!(
                "{name}: alone {before:.0}/s, during a {work} {during:.0}/s, alone {after:.0}/s; \
                 ratio {ratio:.2}; the {work} did {pace:.0} MiB/s for those {seconds:.1} s"
            );
            ratios.push(ratio);
            paces.push(pace);
            if upkeep == Upkeep::Rebuild {
                load.set_paused(true);
                self.add_drive()?;
            }
        }
        let (ratio, pace) = (median(&ratios), median(&paces));
        println!("median: {name} keeps {ratio:.2} of its rate during a {work} at {pace:.0} MiB/s");
        Ok(())
    }

    /// Requests per second. Work that is left over first finishes without the load, at full speed.
    fn alone(&self, load: &Load) -> Result<f64> {
        load.set_paused(true);
        self.node.wait_for_rest()?;
        load.set_paused(false);
        sleep(WARM_UP);
        let (began, before) = (Instant::now(), load.succeeded());
        loop {
            sleep(LOOK_INTERVAL);
            ensure!(self.node.status()?.is_at_rest(), "the node began work that was not asked for");
            if began.elapsed() >= *self.args.interval {
                return Ok((load.succeeded() - before) as f64 / began.elapsed().as_secs_f64());
            }
        }
    }

    /// Requests per second, the work's MiB/s, and the seconds for which it was seen unfinished.
    fn beside(&self, load: &Load, kind: WorkKind, scrubs: u64) -> Result<(f64, f64, f64)> {
        const TOO_SHORT: &str = "the work ended too soon: raise --data or shorten --interval";
        let look = || {
            let work = self.node.status()?.work(kind);
            let running = work.filter(|work| work.done_bytes < work.total_bytes);
            anyhow::Ok(running.map(|work| (Instant::now(), load.succeeded(), work.done_bytes)))
        };
        let mut has_begun = false;
        waiting::until("the work to begin", || {
            let status = self.node.status()?;
            has_begun |= !status.is_at_rest() || status.scrubs_finished > scrubs;
            ensure!(!(has_begun && status.is_at_rest()), TOO_SHORT);
            Ok(status.work(kind).is_some())
        })?;
        let first = look()?.context(TOO_SHORT)?;
        let mut last = first;
        while last.0 - first.0 < *self.args.interval {
            sleep(LOOK_INTERVAL);
            // Progress that goes back belongs to another pass.
            let Some(next) = look()?.filter(|next| next.2 >= last.2) else { break };
            last = next;
        }
        ensure!(last.0 - first.0 > *self.args.interval / 2, TOO_SHORT);
        ensure!(last.2 > first.2, "the work made no progress: lengthen --interval");
        let seconds = (last.0 - first.0).as_secs_f64();
        Ok(((last.1 - first.1) as f64 / seconds, mib(last.2 - first.2) / seconds, seconds))
    }

    fn add_drive(&mut self) -> Result<()> {
        // A lost drive counts towards the map's majority until it is drained.
        let lost = self.node.drive(self.drives_lost);
        self.node.command(&["drive", "drain", &lost.to_string_lossy(), "--wait"])?;
        let path = self.node.drive(DRIVES + self.drives_lost);
        let size = format!("{}B", self.args.drive_size.as_u64());
        self.node.command(&["drive", "add", &path.to_string_lossy(), "--size", &size])?;
        self.drives_lost += 1;
        // The node is healthy, and may list no work yet, before the drive gets its share.
        let mut held = 0;
        waiting::until("the new drive to get its share", || {
            let status = self.node.settled_status()?;
            let holds = status.drives[DRIVES + self.drives_lost - 1].used_bytes;
            Ok(std::mem::replace(&mut held, holds) == holds && holds > 0 && status.is_at_rest())
        })
    }
}
