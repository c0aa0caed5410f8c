//! `scree encryption`

use anyhow::Result;

use crate::admin::Order;
use crate::remote::Remote;
use crate::say;

/// Look after the cluster key, under which SSE-S3 objects and secret keys are stored
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree encryption rotate")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Begin a new cluster key, and seal all of them under the node's first `master_key`
    #[command(after_help = "Example:\n  scree encryption rotate")]
    Rotate,
}

pub fn run(Args { action: Action::Rotate, node }: Args) -> Result<()> {
    let count: usize = node.order(Order::RotateClusterKey)?;
    say(format_args!(
        "New objects are under cluster key {count}. Every node needs this node's first `master_key`, \
         and no other."
    ));
    Ok(())
}
