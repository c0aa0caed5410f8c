//! The bandwidth of a rebuild on an idle node, against fio.

use std::num::NonZeroUsize;
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;

use crate::figures::{MIB, median, mib};
use crate::fio::Files;
use crate::node::Node;
use crate::s3::{Request, key, random_body};
use crate::status::WorkKind;
use crate::{Setup, waiting};

const DRIVES: usize = 7;
const OBJECT_BYTES: usize = 4 * MIB;
/// Four fragments of a chunk are read, and one is written.
const WRITTEN_PER_READ: f64 = 0.25;
const CONNECTIONS: usize = 8;
const FIO_DEPTH: usize = 16;

/// Delete one of seven drives of an idle node, in turns with fio
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value = "2GiB")]
    drive_size: ByteSize,
    /// In 4 MiB objects
    #[arg(long, default_value = "4GiB")]
    data: ByteSize,
    #[arg(long, default_value = "3")]
    rounds: NonZeroUsize,
}

pub fn run(setup: &Setup, args: &Args) -> Result<()> {
    let objects = args.data.as_u64() / OBJECT_BYTES as u64;
    ensure!(objects > 0, "--data is less than one object");
    println!("rebuild: {objects} objects of 4 MiB on {DRIVES} x {}", args.drive_size);
    let (mut ours, mut writes, mut reads) = (Vec::new(), Vec::new(), Vec::new());
    for _ in 0..args.rounds.get() {
        ours.push(rebuild(setup, args, objects)?);
        let files = Files::create(setup, DRIVES - 1, args.drive_size.as_u64())?;
        let bytes_each = objects.div_ceil(DRIVES as u64 - 1) * OBJECT_BYTES as u64;
        let write = files.fio("write", bytes_each, FIO_DEPTH)?;
        let read = files.fio("read", bytes_each, FIO_DEPTH)?;
        println!("fio on six files: write {write:.0} MiB/s, read {read:.0} MiB/s");
        writes.push(write);
        reads.push(read);
    }
    let (ours, write, read) = (median(&ours), median(&writes), median(&reads));
    let mixed = (1.0 + WRITTEN_PER_READ) / (1.0 / read + WRITTEN_PER_READ / write);
    println!("median: rebuild {ours:.0} MiB/s");
    println!("ratio {:.2} to fio's writes, {write:.0} MiB/s", ours / write);
    println!("ratio {:.2} to fio's reads, {read:.0} MiB/s", ours / read);
    println!("ratio {:.2} to four of those reads for each write, {mixed:.0} MiB/s", ours / mixed);
    Ok(())
}

/// Reads plus writes, in MiB/s.
fn rebuild(setup: &Setup, args: &Args, objects: u64) -> Result<f64> {
    let (node, client) = Node::start(setup, DRIVES, args.drive_size.as_u64())?;
    let body = random_body(OBJECT_BYTES);
    client.each(CONNECTIONS, objects, |number| Request::put(key(number), &body))?;
    node.wait_for_rest()?;
    let written = || {
        let drives = node.settled_status()?.drives;
        anyhow::Ok(drives[..DRIVES - 1].iter().map(|drive| drive.written_bytes).sum::<u64>())
    };
    let written_before = written()?;

    std::fs::remove_file(node.drive(DRIVES - 1))?;
    let deleted = Instant::now();
    waiting::until("the loss to be noticed", || Ok(!node.status()?.is_at_rest()))?;
    // From the last look before the rebuild to the first after it, so polling never flatters it.
    let (mut began, mut ended, mut chunk_bytes) = (deleted, None, 0);
    waiting::until("the rebuild to end", || {
        let (asked, status) = (Instant::now(), node.status()?);
        match status.work(WorkKind::Rebuild) {
            Some(work) => (chunk_bytes, ended) = (work.total_bytes.max(chunk_bytes), None),
            None if chunk_bytes == 0 => began = asked,
            None => ended = ended.or(Some(Instant::now())),
        }
        Ok(status.is_at_rest())
    })?;
    let healthy = deleted.elapsed().as_secs_f64();
    let ended = ended.context("the rebuild was too short to be seen: raise --data")?;
    let (seconds, read) = ((ended - began).as_secs_f64(), mib(chunk_bytes));
    let rate = read * (1.0 + WRITTEN_PER_READ) / seconds;
    println!(
        "rebuilt in {seconds:.2} s: {read:.0} MiB read + {:.0} MiB written = {rate:.0} MiB/s \
         (the drives count {:.0} MiB written; healthy {healthy:.1} s after the loss)",
        read * WRITTEN_PER_READ,
        mib(written()? - written_before),
    );
    client.each(CONNECTIONS, objects, |number| Request::get(key(number), OBJECT_BYTES))?;
    Ok(rate)
}
