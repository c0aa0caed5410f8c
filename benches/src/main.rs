//! Benchmarks of a node that looks after itself. Each prints its figures as it gets them.

#![forbid(unsafe_code)]

mod capacity;
mod figures;
mod fio;
mod foreground;
mod node;
mod overwrite;
mod rebuild;
mod s3;
mod small_objects;
mod status;
mod stream;
mod waiting;

use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};
use tempfile::TempDir;

/// Measure cleaning, repair, capacity and many small objects, on drive files and loopback
#[derive(Parser)]
#[command(name = "upkeep")]
struct Args {
    #[command(subcommand)]
    benchmark: Benchmark,
    #[command(flatten)]
    setup: Setup,
}

#[derive(Subcommand)]
enum Benchmark {
    Stream(stream::Args),
    Overwrite(overwrite::Args),
    Capacity(capacity::Args),
    Rebuild(rebuild::Args),
    Foreground(foreground::Args),
    SmallObjects(small_objects::Args),
}

#[derive(clap::Args)]
struct Setup {
    /// The drive files go in a new directory under this one, which is removed afterwards
    #[arg(long, global = true, default_value = "/var/tmp")]
    dir: PathBuf,
    /// The binary to measure
    #[arg(long, global = true, env = "SCREE_BINARY", default_value = "target/release/scree")]
    scree: PathBuf,
    /// Threads of the load generator
    #[arg(long, global = true, default_value = "2")]
    threads: NonZeroUsize,
}

impl Setup {
    fn scratch(&self) -> Result<TempDir> {
        TempDir::with_prefix_in("scree-upkeep-", &self.dir)
            .with_context(|| format!("cannot use {} as --dir", self.dir.display()))
    }
}

fn main() -> Result<()> {
    let Args { benchmark, setup } = Args::parse();
    waiting::catch_signals()?;
    match benchmark {
        Benchmark::Stream(args) => stream::run(&setup, &args),
        Benchmark::Overwrite(args) => overwrite::run(&setup, &args),
        Benchmark::Capacity(args) => capacity::run(&setup, &args),
        Benchmark::Rebuild(args) => rebuild::run(&setup, &args),
        Benchmark::Foreground(args) => foreground::run(&setup, &args),
        Benchmark::SmallObjects(args) => small_objects::run(&setup, &args),
    }
}
