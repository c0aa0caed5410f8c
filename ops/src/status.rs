//! `scree status`

use anyhow::Result;
use scree_cluster::Status;

use crate::remote::Remote;
use crate::report::{self, Format, word};
use crate::{drive, node, pool};

/// Show a running cluster's health, background work, nodes, pools and drives
#[derive(clap::Args)]
#[command(after_help = "Example:\n  . scree-data/env && scree status")]
pub struct Args {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    node: Remote,
}

pub fn run(args: &Args) -> Result<()> {
    args.format.print(&args.node.status()?, describe)
}

fn describe(status: &Status) -> String {
    let mut lines = vec![format!("Health: {}", word(status.health))];
    lines.extend(status.reasons.iter().map(|reason| format!("  {reason}")));
    lines.push(if status.work.is_empty() { "Work: none" } else { "Work:" }.into());
    lines.extend(status.work.iter().map(|work| format!("  {}", report::work(work))));
    lines.extend(
        status.last_scrub.iter().map(|last| format!("Last scrub: {}", report::scrub(last))),
    );
    lines.push(format!("Cluster: {}", status.cluster));
    if status.nodes.iter().any(|node| node.address.is_some()) {
        lines.push(format!("\n{}", node::describe(&status.nodes)));
    }
    if !status.pools.is_empty() {
        lines.push(format!("\n{}", pool::describe(&status.pools)));
    }
    lines.push(format!("\n{}", drive::describe(&status.drives)));
    lines.join("\n")
}
