//! The `scree` binary: its commands, and what all of them share.

#![forbid(unsafe_code)]

mod access;
mod admin;
mod audit;
mod bench;
mod bucket;
mod config;
mod dev;
mod doctor;
mod drive;
mod encryption;
mod etcd;
mod events;
mod files;
mod format;
mod fs;
mod init;
mod key;
mod locate;
mod log;
mod logging;
mod machine;
mod manual;
mod memory;
mod metrics;
mod mount;
mod new_node;
mod node;
mod object;
mod placement;
mod plan;
mod polling;
mod pool;
mod ports;
mod progress;
mod remote;
mod report;
mod s3;
mod scrub;
mod serve;
mod service;
mod status;
mod tls;
mod token;
mod top;
mod transfer;
mod user;
mod volume;

use std::io::Write;
use std::process::ExitCode;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Erasure-coded objects, volumes, logs and files on raw drives
#[derive(Parser)]
#[command(name = "scree", version, after_help = "Example:\n  scree dev")]
enum Command {
    Dev(dev::Args),
    Init(init::Args),
    Serve(serve::Args),
    Status(status::Args),
    Top(top::Args),
    Doctor(doctor::Args),
    Bench(bench::Args),
    Object(object::Args),
    Volume(volume::Args),
    Log(log::Args),
    Fs(fs::Args),
    Mount(mount::Args),
    Token(token::Args),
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
    Completions(manual::Completions),
    #[command(hide = true)]
    Manual(manual::Pages),
    #[command(hide = true)]
    IsDrive(service::IsDrive),
    #[command(hide = true)]
    DevChild(dev::child::Args),
}

fn main() -> ExitCode {
    if let Some(code) = mount::helper::run_if_meant() {
        return code;
    }
    let command = Command::parse();
    let outcome = logging::start().and_then(|()| match command {
        Command::Dev(args) => dev::run(&args),
        Command::Init(args) => init::run(&args),
        Command::Serve(args) => serve::run(&args),
        Command::Status(args) => status::run(&args),
        Command::Top(args) => top::run(&args),
        Command::Doctor(args) => doctor::run(&args),
        Command::Bench(args) => bench::run(args),
        Command::Object(args) => object::run(args),
        Command::Volume(args) => volume::run(args),
        Command::Log(args) => log::run(args),
        Command::Fs(args) => fs::run(args),
        Command::Mount(args) => mount::run(&args),
        Command::Token(args) => token::run(args),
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
        Command::Completions(args) => manual::completions(&args),
        Command::Manual(args) => manual::pages(&args),
        Command::IsDrive(args) => service::is_drive(&args),
        Command::DevChild(args) => dev::child::run(&args),
    });
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let label = if logging::goes_to_journal() { "<3>" } else { "error: " };
            let _ = writeln!(std::io::stderr(), "{label}{error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Prints a line. Unlike `println!`, it survives a reader that has gone away.
fn say(text: impl std::fmt::Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

fn parse_size(text: &str) -> Result<ByteSize, &'static str> {
    text.trim().parse().map_err(|_| "write a number and a unit, such as 2GiB or 500MB")
}

/// The runtime of the control thread, which is the main thread. No client's data passes through it.
fn control_runtime() -> Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .context("cannot start the control thread")
}
