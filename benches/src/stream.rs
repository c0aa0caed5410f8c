//! Streaming writes to the store, against fio.

use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::{Arc, Barrier, mpsc};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::future::try_join_all;
use scree_io::real::{CoreOptions, Cores, DrivePath, cpus};
use scree_io::{Buf, DriveSource};
use scree_store::{Entry, Epoch, Item, Label, Stamp, Store, Superblock, Table, Tuning, Urgency};
use uuid::Uuid;

use crate::Setup;
use crate::figures::{MIB, median};
use crate::fio::Files;

const DRIVES: usize = 6;
const TABLE: Table = Table { pool: 0, kind: Table::BULK };
/// A node's default.
const POOL_BYTES: usize = 96 * MIB;

/// Append 1 MiB values to six stores, in turns with fio
#[derive(clap::Args)]
pub struct Args {
    /// Each round writes three quarters of it
    #[arg(long, default_value = "1GiB")]
    drive_size: ByteSize,
    #[arg(long, default_value = "5")]
    rounds: NonZeroUsize,
    /// Writes in flight per drive, for fio too
    #[arg(long, default_value = "16")]
    depth: NonZeroUsize,
}

pub fn run(setup: &Setup, args: &Args) -> Result<()> {
    let (size, depth) = (args.drive_size.as_u64(), args.depth.get());
    let values = size / 4 * 3 / MIB as u64;
    ensure!(values > 0, "--drive-size is too small");
    println!(
        "stream: {values} MiB to each of {DRIVES} fresh files, {depth} writes in flight on each"
    );
    let (mut fio, mut store) = (Vec::new(), Vec::new());
    for round in 0..args.rounds.get() {
        // Neither always runs in the other's wake.
        for is_fio in [round % 2 == 0, round % 2 == 1] {
            let files = Files::create(setup, DRIVES, size)?;
            match is_fio {
                true => fio.push(files.fio("write", values * MIB as u64, depth)?),
                false => store.push(write_stores(&files, values, depth)?),
            }
        }
        println!(
            "round {}: fio {:.0} MiB/s, store {:.0} MiB/s",
            round + 1,
            fio[round],
            store[round]
        );
    }
    let (fio, store) = (median(&fio), median(&store));
    println!("median: fio {fio:.0} MiB/s, store {store:.0} MiB/s, ratio {:.2}", store / fio);
    Ok(())
}

/// MiB/s of values, from the first core's start to the last one's end.
fn write_stores(files: &Files, values: u64, depth: usize) -> Result<f64> {
    let cpus: Vec<_> = cpus().into_iter().take(DRIVES).collect();
    let (cores, paths) = (cpus.len(), files.paths.clone());
    let (opened, (report, reports)) = (Arc::new(Barrier::new(cores)), mpsc::channel());
    let main = move |core| {
        let paths: Vec<_> = paths.iter().skip(core).step_by(cores).cloned().collect();
        let (opened, report) = (opened.clone(), report.clone());
        async move {
            let stores = try_join_all(paths.iter().map(|path| format(path))).await;
            let buffers: Vec<_> = (0..depth).map(|_| random_value()).collect();
            opened.wait();
            let span = async {
                let (stores, began) = (stores?, Instant::now());
                try_join_all(stores.iter().map(|store| append(store, &buffers, values))).await?;
                anyhow::Ok((began, Instant::now()))
            };
            drop(report.send(span.await));
        }
    };
    Cores::start(CoreOptions { cpus, pool_bytes: POOL_BYTES, polling: Default::default() }, main)?
        .join();
    let spans = reports.try_iter().collect::<Result<Vec<_>>>()?;
    let whole = spans.into_iter().reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
    let (began, ended) = whole.context("no core ran")?;
    Ok((values * DRIVES as u64) as f64 / (ended - began).as_secs_f64())
}

async fn format(path: &Path) -> Result<Store> {
    let device = DrivePath::new(path).open()?;
    let id = || Uuid::from_u128(fastrand::u128(..));
    let superblock = Superblock::plan(&*device, id(), id(), None)?;
    superblock.write(&*device).await?;
    Ok(Store::open(device, superblock, Tuning::default()).await?)
}

fn random_value() -> Bytes {
    let mut buf = Buf::new(MIB);
    fastrand::fill(&mut buf);
    buf.freeze()
}

/// Keeps one append in flight for each buffer.
async fn append(store: &Store, buffers: &[Bytes], values: u64) -> Result<()> {
    let lane = async |(first, value): (u64, &Bytes)| {
        for sequence in (first..=values).step_by(buffers.len()) {
            let stamp = Stamp { epoch: Epoch(1), sequence };
            let key = Bytes::copy_from_slice(&sequence.to_be_bytes());
            let entry = Entry {
                label: Label { table: TABLE, hash: sequence, stamp },
                note: Bytes::new(),
                items: vec![Item { key, summary: Bytes::new(), value: Some(value.clone()) }],
            };
            store.append(&entry, Urgency::NewData).await?;
        }
        anyhow::Ok(())
    };
    try_join_all((1..).zip(buffers).map(lane)).await.map(drop)
}
