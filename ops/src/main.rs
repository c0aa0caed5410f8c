//! The `scree` binary: its commands, and what all of them share.

#![forbid(unsafe_code)]

mod admin;
mod audit;
mod bucket;
mod config;
mod dev;
mod drive;
mod encryption;
mod etcd;
mod events;
mod files;
mod format;
mod init;
mod key;
mod locate;
mod memory;
mod metrics;
mod new_node;
mod node;
mod plan;
mod pool;
mod ports;
mod progress;
mod remote;
mod report;
mod scrub;
mod serve;
mod status;
mod tls;
mod user;

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::Parser;
use tracing::level_filters::LevelFilter;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Erasure-coded S3 storage on raw drives
#[derive(Parser)]
#[command(name = "scree", version, after_help = "Example:\n  scree dev")]
enum Command {
    Dev(dev::Args),
    Init(init::Args),
    Serve(serve::Args),
    Status(status::Args),
    Scrub(scrub::Args),
    Drive(drive::Args),
    Pool(pool::Args),
    Locate(locate::Args),
    User(user::Args),
    Key(key::Args),
    Bucket(bucket::Args),
    Encryption(encryption::Args),
    Node(node::Args),
    Events(events::Args),
    Plan(plan::Args),
    #[command(hide = true)]
    DevChild(dev::child::Args),
}

fn main() -> ExitCode {
    let command = Command::parse();
    let outcome = start_logging().and_then(|()| match command {
        Command::Dev(args) => dev::run(&args),
        Command::Init(args) => init::run(&args),
        Command::Serve(args) => serve::run(&args),
        Command::Status(args) => status::run(&args),
        Command::Scrub(args) => scrub::run(&args),
        Command::Drive(args) => drive::run(args),
        Command::Pool(args) => pool::run(args),
        Command::Locate(args) => locate::run(args),
        Command::User(args) => user::run(args),
        Command::Key(args) => key::run(args),
        Command::Bucket(args) => bucket::run(args),
        Command::Encryption(args) => encryption::run(args),
        Command::Node(args) => node::run(args),
        Command::Events(args) => events::run(&args),
        Command::Plan(args) => plan::run(args),
        Command::DevChild(args) => dev::child::run(&args),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn start_logging() -> Result<()> {
    let level = match std::env::var("SCREE_LOG") {
        Ok(level) if !level.is_empty() => level.parse().context("SCREE_LOG is not a log level")?,
        _ => LevelFilter::INFO,
    };
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_writer(std::io::stderr)
        // Reporting a closed stderr on stderr would panic.
        .log_internal_errors(false)
        .init();

    // In every build profile, one core's failed assertion must stop the others.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    Ok(())
}

/// Prints a line. Unlike `println!`, it survives a reader that has gone away.
fn say(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

fn parse_size(text: &str) -> Result<ByteSize, &'static str> {
    text.trim().parse().map_err(|_| "write a number and a unit, such as 2GiB or 500MB")
}

/// The runtime of the control thread, which is the main thread. No data passes through it.
fn control_runtime() -> Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the control thread")
}
