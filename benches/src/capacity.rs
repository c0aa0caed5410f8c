//! How much six drives hold, and whether they hold it again.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use anyhow::Result;
use bytesize::ByteSize;

use crate::figures::{MIB, mib, percent};
use crate::node::Node;
use crate::s3::{Client, Load, Request, key, random_body};
use crate::{Setup, waiting};

const DRIVES: usize = 6;
const OBJECT_BYTES: usize = 4 * MIB;
const CONNECTIONS: usize = 8;

/// Fill six drives with 4 MiB objects, delete them all, and fill the drives again
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value = "256MiB")]
    drive_size: ByteSize,
}

pub fn run(setup: &Setup, args: &Args) -> Result<()> {
    let (node, client) = Node::start(setup, DRIVES, args.drive_size.as_u64())?;
    let allowed = args.drive_size.as_u64() * 4;
    println!("capacity: {DRIVES} x {}, where 4+2 allows {:.0} MiB", args.drive_size, mib(allowed));
    let numbers = AtomicU64::new(0);
    let first = fill(&client, &numbers, "first", allowed)?;

    let began = Instant::now();
    client.delete(&(0..numbers.load(Relaxed)).map(key).collect::<Vec<_>>())?;
    let used = || anyhow::Ok(node.status()?.sum(|drive| drive.used_bytes));
    waiting::until("the space to return", || Ok(used()? < allowed / 100))?;
    println!("deleted all: 99% of the space is back after {:.1} s", began.elapsed().as_secs_f64());

    let second = fill(&client, &numbers, "second", allowed)?;
    println!("second to first: {:.3}", second as f64 / first as f64);
    Ok(())
}

/// Returns the bytes that were accepted.
fn fill(client: &Client, numbers: &AtomicU64, name: &str, allowed: u64) -> Result<u64> {
    let (body, began, mut bytes) = (random_body(OBJECT_BYTES), Instant::now(), 0);
    // Uploads may be refused for each other's sake, so a lone one has the last word.
    for connections in [CONNECTIONS, 1] {
        let load = Load::default();
        let put = || Request::put(key(numbers.fetch_add(1, Relaxed)), &body).unless_full();
        client.drive(&load, connections, |_| (load.refused() == 0).then(put))?;
        bytes += load.succeeded() * OBJECT_BYTES as u64;
    }
    println!(
        "{name} fill: {:.0} MiB before 507, {:.1}% of what 4+2 allows, in {:.1} s",
        mib(bytes),
        percent(bytes, allowed),
        began.elapsed().as_secs_f64(),
    );
    Ok(bytes)
}
