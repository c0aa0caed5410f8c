//! Rates, memory, restart and listing with millions of small objects.

use std::ops::Range;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytesize::ByteSize;

use crate::Setup;
use crate::figures::{median, mib};
use crate::node::Node;
use crate::s3::{Client, Request, random_body};

const DRIVES: usize = 6;
const COPIES: u64 = 3;
const OBJECT_BYTES: usize = 256;
const PREFIXES: u64 = 1000;
const NAMES: u64 = 10_000_000;
const PAGE_KEYS: u64 = 1000;
const PAGES: usize = 200;
const LOADING_CONNECTIONS: usize = 512;
const CONNECTIONS: usize = 64;
const RATE_ROUNDS: usize = 5;
const WARM_UP: Duration = Duration::from_millis(300);
/// A tenth of the objects: a million of ten million.
const DELETED: Range<u64> = 450..550;

/// Load 256-byte objects, then measure rates, memory, a restart and listings
#[derive(clap::Args)]
pub struct Args {
    #[arg(long, default_value = "5GiB")]
    drive_size: ByteSize,
    /// A tenth of them are deleted at the end
    #[arg(long, default_value_t = 10_000_000, value_parser = clap::value_parser!(u64).range(10_000..))]
    objects: u64,
    /// The count at which the rates are first taken [default: a tenth of --objects]
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    baseline: Option<u64>,
    /// Each rate is the median of five such intervals
    #[arg(long, default_value = "2s")]
    interval: humantime::Duration,
}

/// The multipliers are prime to ten, so the keys are distinct and arrive in no order.
fn key(number: u64) -> String {
    let prefix = prefix_of(number);
    key_at(prefix, (number / PREFIXES * 6_180_339 + prefix * 104_729) % NAMES)
}

fn prefix_of(number: u64) -> u64 {
    number * 617 % PREFIXES
}

fn key_at(prefix: u64, name: u64) -> String {
    format!("dir{prefix:03}/{name:07}")
}

fn random_start(prefixes: Range<u64>) -> String {
    key_at(fastrand::u64(prefixes), fastrand::u64(..NAMES))
}

pub fn run(setup: &Setup, args: &Args) -> Result<()> {
    let (objects, interval) = (args.objects, *args.interval);
    let baseline = args.baseline.unwrap_or(objects / 10);
    ensure!(baseline < objects, "--baseline must be below --objects");
    let (mut node, client) = Node::start(setup, DRIVES, args.drive_size.as_u64())?;
    let body = random_body(OBJECT_BYTES);
    println!("small-objects: {OBJECT_BYTES} bytes each, on {DRIVES} x {}", args.drive_size);

    load(&client, 0..baseline, &body)?;
    report_memory(&node, baseline)?;
    let few = rates(&client, baseline, &body, interval)?;
    load(&client, baseline..objects, &body)?;
    report_memory(&node, objects)?;
    let many = rates(&client, objects, &body, interval)?;
    println!(
        "rates at {objects} to those at {baseline}: GET {:.2}, PUT {:.2}",
        many.0 / few.0,
        many.1 / few.1
    );

    // A full page follows each of these starts.
    let starts = 0..PREFIXES - 1 - PAGE_KEYS.div_ceil(objects / PREFIXES);
    let random_page = || Request::list(&random_start(starts.clone()), false);
    pages(&client, "from random starts", PAGE_KEYS, random_page)?;
    pages(&client, "with a delimiter", PREFIXES, || Request::list("", true))?;

    let put = || Request::put(key(fastrand::u64(..objects)), &body);
    let killed = client.during(CONNECTIONS, put, |load| {
        ensure!(load.rate(interval)? > 0.0, "no PUT succeeded before the kill");
        load.stop();
        let killed = Instant::now();
        node.kill().map(|()| killed)
    })?;
    node.restart()?;
    println!("ready {:.2} s after kill -9 under PUT load", killed.elapsed().as_secs_f64());
    client
        .each(CONNECTIONS, 10_000, |_| Request::get(key(fastrand::u64(..objects)), OBJECT_BYTES))?;
    node.wait_for_rest()?;
    println!("10000 GETs done and healthy {:.2} s after it", killed.elapsed().as_secs_f64());
    report_memory(&node, objects)?;

    delete_and_list(&client, objects)
}

fn load(client: &Client, numbers: Range<u64>, body: &[u8]) -> Result<()> {
    const STEP: u64 = 1_000_000;
    for first in numbers.clone().step_by(STEP as usize) {
        let (count, began) = (STEP.min(numbers.end - first), Instant::now());
        client.each(LOADING_CONNECTIONS, count, |at| Request::put(key(first + at), body))?;
        let rate = count as f64 / began.elapsed().as_secs_f64();
        println!("loaded {} objects, at {rate:.0}/s", first + count);
    }
    Ok(())
}

fn report_memory(node: &Node, objects: u64) -> Result<()> {
    let status = node.settled_status()?;
    let (index, key_bytes) = (status.sum(|drive| drive.index_bytes), key(0).len());
    println!(
        "at {objects}: index {:.0} MiB for {} entries, {:.1} bytes per copy beyond the \
         {key_bytes}-byte key; resident {:.0} MiB",
        mib(index),
        status.sum(|drive| drive.keys),
        index as f64 / (objects * COPIES) as f64 - key_bytes as f64,
        mib(node.resident_bytes()?),
    );
    Ok(())
}

/// GETs and PUTs per second. The PUTs overwrite, so that the count of objects stays.
fn rates(client: &Client, objects: u64, body: &[u8], interval: Duration) -> Result<(f64, f64)> {
    let rate = |is_put: bool| {
        let request = || {
            let key = key(fastrand::u64(..objects));
            if is_put { Request::put(key, body) } else { Request::get(key, OBJECT_BYTES) }
        };
        client.during(CONNECTIONS, request, |load| {
            load.rate(WARM_UP).and_then(|_| load.rate(interval))
        })
    };
    let rounds = (0..RATE_ROUNDS).map(|_| Ok((rate(false)?, rate(true)?)));
    let (gets, puts): (Vec<_>, Vec<_>) = rounds.collect::<Result<_>>()?;
    let (get, put) = (median(&gets), median(&puts));
    println!("at {objects}: GET {get:.0}/s of {gets:.0?}, PUT {put:.0}/s of {puts:.0?}");
    Ok((get, put))
}

fn delete_and_list(client: &Client, objects: u64) -> Result<()> {
    let doomed = (0..objects).filter(|number| DELETED.contains(&prefix_of(*number)));
    let mut keys: Vec<_> = doomed.map(key).collect();
    keys.sort_unstable();
    let began = Instant::now();
    client.delete(&keys)?;
    println!("deleted {} adjacent keys in {:.1} s", keys.len(), began.elapsed().as_secs_f64());

    let left = PREFIXES - (DELETED.end - DELETED.start);
    let across = || Request::list(&key_at(DELETED.start, 0), false);
    pages(client, "across all the deleted keys", PAGE_KEYS, across)?;
    let among = || Request::list(&random_start(DELETED), false);
    pages(client, "from random starts among them", PAGE_KEYS, among)?;
    pages(client, "with a delimiter, after the deletes", left, || Request::list("", true))
}

fn pages(
    client: &Client,
    name: &str,
    entries: u64,
    request: impl Fn() -> Request<'static>,
) -> Result<()> {
    let mut millis = Vec::new();
    client.in_turn((0..PAGES).map(|_| request()), |page, took| {
        let count = |tag| page.text.matches(tag).count() as u64;
        let found = count("<Contents>") + count("<CommonPrefixes>");
        ensure!(found == entries, "a page {name} has {found} entries instead of {entries}");
        millis.push(took.as_secs_f64() * 1000.0);
        Ok(())
    })?;
    let (median, worst) = (median(&millis), millis.iter().copied().fold(0.0, f64::max));
    println!("{PAGES} pages of {entries} {name}: median {median:.1} ms, worst {worst:.1} ms");
    Ok(())
}
