//! Write amplification and memory, under uniformly random overwriting.

use std::time::Instant;

use anyhow::{Result, ensure};
use bytesize::ByteSize;

use crate::Setup;
use crate::figures::{KIB, MIB, mib, percent};
use crate::node::Node;
use crate::s3::{Request, key, random_body};

const DRIVES: usize = 6;
const FILL: f64 = 0.8;
const STEPS: u64 = 10;

/// Overwrite random keys on drives that are 80% full
#[derive(clap::Args)]
pub struct Args {
    /// One case instead of both
    #[arg(long)]
    only: Option<Case>,
    /// [default: 512MiB for large objects, 256MiB for small]
    #[arg(long)]
    drive_size: Option<ByteSize>,
    /// How many times the capacity is overwritten
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..=1000))]
    times: u64,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Case {
    /// 4 MiB objects, at 4+2
    Large,
    /// 32 KiB objects, in three copies
    Small,
}

pub fn run(setup: &Setup, args: &Args) -> Result<()> {
    let chosen = |case: &Case| args.only.is_none_or(|only| only == *case);
    [Case::Large, Case::Small]
        .into_iter()
        .filter(chosen)
        .try_for_each(|case| one(setup, args, case))
}

fn one(setup: &Setup, args: &Args, case: Case) -> Result<()> {
    let (object_bytes, redundancy, connections, drive_size) = match case {
        Case::Large => (4 * MIB, 1.5, 8, ByteSize::mib(512)),
        Case::Small => (32 * KIB, 3.0, 64, ByteSize::mib(256)),
    };
    let drive_size = args.drive_size.unwrap_or(drive_size);
    let (node, client) = Node::start(setup, DRIVES, drive_size.as_u64())?;
    let capacity = node.settled_status()?.sum(|drive| drive.capacity_bytes);
    let stored_bytes = object_bytes as f64 * redundancy;
    let room = capacity as f64 / stored_bytes;
    let (objects, body) = ((room * FILL) as u64, random_body(object_bytes));
    ensure!(objects > 0, "--drive-size is too small");
    client.each(connections, objects, |number| Request::put(key(number), &body))?;

    let filled = node.settled_status()?;
    println!(
        "overwrite: {objects} objects of {} on {DRIVES} x {drive_size}, {:.1}% of {:.0} MiB \
         in use, resident {:.0} MiB",
        ByteSize(object_bytes as u64),
        percent(filled.sum(|drive| drive.used_bytes), capacity),
        mib(capacity),
        mib(node.resident_bytes()?),
    );
    let per_step = (room * args.times as f64 / STEPS as f64).ceil() as u64;
    let first = filled.sum(|drive| drive.written_bytes);
    let (mut written, mut puts, mut refused, mut resident) = (first, 0, 0, Vec::new());
    for step in 1..=STEPS {
        let began = Instant::now();
        let request = |_| Request::put(key(fastrand::u64(..objects)), &body).unless_full();
        let load = client.each(connections, per_step, request)?;
        let rate = mib(load.succeeded() * object_bytes as u64) / began.elapsed().as_secs_f64();
        let (memory, status) = (mib(node.resident_bytes()?), node.settled_status()?);
        let before = std::mem::replace(&mut written, status.sum(|drive| drive.written_bytes));
        println!(
            "{step}/{STEPS}: {rate:.0} MiB/s, amplification {:.2}, resident {memory:.0} MiB, \
             {:.1}% in use, {} refused as full",
            (written - before) as f64 / (load.succeeded() as f64 * stored_bytes),
            percent(status.sum(|drive| drive.used_bytes), capacity),
            load.refused(),
        );
        (puts, refused) = (puts + load.succeeded(), refused + load.refused());
        resident.push(memory);
    }
    let moved =
        node.status()?.sum(|drive| drive.moved_bytes) - filled.sum(|drive| drive.moved_bytes);
    println!(
        "write amplification {:.2} apart from redundancy of {redundancy} ({:.0} MiB put, {:.0} MiB \
         written, {:.0} MiB of that moved); {refused} refused; resident memory, last to first \
         tenth: {:.2}",
        (written - first) as f64 / (puts as f64 * stored_bytes),
        mib(puts * object_bytes as u64),
        mib(written - first),
        mib(moved),
        resident[resident.len() - 1] / resident[0],
    );
    Ok(())
}
