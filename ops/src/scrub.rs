//! `scree scrub`

use anyhow::{Context, Result, ensure};
use scree_cluster::WorkKind;

use crate::admin::Command;
use crate::remote::Remote;
use crate::report::{self, Format};
use crate::{progress, say};

/// Check every copy and fragment, and mend what is damaged or missing
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree scrub --wait")]
#[command(mut_arg("json", |json| json.requires("wait")))]
pub struct Args {
    /// Return when the pass and its repairs are done; fail if data was lost
    #[arg(long)]
    wait: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    node: Remote,
}

pub fn run(args: &Args) -> Result<()> {
    let count: u64 = args.node.command(&Command::Scrub)?;
    if !args.wait {
        say("Scrubbing. `scree status` shows the progress and the result.");
        return Ok(());
    }
    let status = progress::wait(&args.node, WorkKind::Scrub, |now| now.scrubs_finished >= count)?;
    let outcome = status.last_scrub.context("the node has no report of the scrub")?;
    args.format.print(&outcome, |outcome| format!("Scrubbed: {}.", report::scrub(outcome)))?;
    ensure!(
        outcome.lost == 0,
        "data was lost: {} chunks or copies of records cannot be rebuilt. Bring back any drive that is \
         missing and scrub again, or restore the objects that fail to read",
        outcome.lost
    );
    Ok(())
}
