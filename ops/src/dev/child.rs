//! Processes that do not outlive `scree dev`, however it ends.

use std::ffi::{OsStr, OsString};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use rustix::process::{Signal, getppid, set_parent_process_death_signal};

#[derive(clap::Args)]
pub struct Args {
    parent: i32,
    program: OsString,
    #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
    args: Vec<OsString>,
}

/// It has a process group of its own, so that Ctrl-C reaches `scree dev` alone.
pub fn command(program: impl AsRef<OsStr>) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["dev-child", "--", &std::process::id().to_string()]).arg(program);
    command.stdin(Stdio::null()).process_group(0);
    Ok(command)
}

/// Becomes the program, which keeps the request to be killed with its parent.
pub fn run(args: &Args) -> Result<()> {
    set_parent_process_death_signal(Some(Signal::KILL))?;
    ensure!(getppid().is_some_and(|pid| pid.as_raw_pid() == args.parent), "`scree dev` has ended");
    let error = Command::new(&args.program).args(&args.args).exec();
    Err(error).with_context(|| format!("cannot run {}", args.program.display()))
}
