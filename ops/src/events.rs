//! `scree events`

use std::io::Write;
use std::time::{Duration, SystemTime};

use anyhow::Result;
use scree_cluster::Event;

use crate::admin::Command;
use crate::remote::Remote;

const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// Show the cluster's timeline of failures, repairs and changes
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree events --follow")]
pub struct Args {
    /// Keep printing events as they happen
    #[arg(long)]
    follow: bool,
    /// Print a line of JSON for each
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    node: Remote,
}

pub fn run(args: &Args) -> Result<()> {
    let mut after = 0;
    loop {
        for event in args.node.command::<Vec<Event>>(&Command::Events { after })? {
            let at = humantime::format_rfc3339_millis(
                SystemTime::UNIX_EPOCH + Duration::from_millis(event.at_ms),
            );
            let line = if args.json {
                serde_json::to_string(&event)?
            } else {
                format!("{at}  {}", event.text)
            };
            if writeln!(std::io::stdout(), "{line}").is_err() {
                // The reader has gone.
                return Ok(());
            }
            after = event.number;
        }
        if !args.follow {
            return Ok(());
        }
        std::thread::sleep(POLL_INTERVAL);
    }
}
