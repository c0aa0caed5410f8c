//! `scree node`

mod join;

use anyhow::Result;
use scree_cluster::{Domain, NodeRole, NodeStatus, PoolStatus, Status, WorkKind};

use crate::admin::Command;
use crate::remote::Remote;
use crate::report::{Format, table, word};
use crate::{progress, say};

/// Join, drain, remove and list the nodes of a cluster
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree node list")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Prepare this machine to be part of a cluster
    #[command(after_help = "Example:\n  \
        scree node join --config /etc/scree.yaml --address 10.0.0.1 --etcd http://10.0.0.9:2379\n  \
        scree node join --config /etc/scree.yaml --address 10.0.0.2 --like first.yaml /dev/nvme[1-6]n1")]
    Join(Box<join::Args>),
    /// Move a node's data to the others, or rebuild it there if the node is lost
    #[command(after_help = "Example:\n  scree node drain node3 --wait")]
    Drain {
        name: String,
        /// Return when the node may be removed
        #[arg(long)]
        wait: bool,
    },
    /// Take a drained node out of the cluster for good
    #[command(after_help = "Example:\n  scree node remove node3")]
    Remove { name: String },
    /// Prepare a node for a restart, or put it back in service
    #[command(after_help = "Example:\n  scree node maintenance node1 on")]
    Maintenance {
        name: String,
        #[arg(ignore_case = true)]
        switch: Switch,
    },
    /// Show every node's state
    #[command(after_help = "Example:\n  scree node list --json")]
    List(Format),
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Switch {
    /// Returns once the node leads no group that another can lead
    On,
    /// Returns once the node is up and has caught up on its records
    Off,
}

fn named<'a>(status: &'a Status, name: &str) -> Option<&'a NodeStatus> {
    status.nodes.iter().find(|node| node.name == name || name.parse() == Ok(node.uuid))
}

pub fn run(Args { action, node }: Args) -> Result<()> {
    match action {
        Action::Join(args) => join::run(&args)?,
        Action::Drain { name, wait } => {
            node.command::<()>(&Command::DrainNode { name: name.clone() })?;
            if wait {
                let is_empty =
                    |status: &Status| named(status, &name).is_some_and(|it| it.drives == 0);
                progress::wait(&node, WorkKind::Move, is_empty)?;
                say(format_args!(
                    "{name} is drained. Take it out with `scree node remove {name}`."
                ));
            } else {
                say(format_args!(
                    "Draining {name}. Keep it until `scree node list` shows no drives."
                ));
            }
        }
        Action::Remove { name } => {
            node.command::<()>(&Command::RemoveNode { name: name.clone() })?;
            say(format_args!("Removed {name}. If it is running, it stops."));
        }
        Action::Maintenance { name, switch } => {
            let on = switch == Switch::On;
            node.command::<()>(&Command::SetMaintenance { name: name.clone(), on })?;
            let is_settled = |status: &Status| {
                named(status, &name).is_some_and(|it| (on || it.up) && it.groups_pending == 0)
            };
            let status = progress::wait(&node, WorkKind::Rebuild, is_settled)?;
            let is_fragile = |pool: &&PoolStatus| on && pool.domain == Domain::Drive;
            if let Some(pool) = status.pools.iter().find(is_fragile) {
                say(format_args!(
                    "{name} is in maintenance. Pool {} is not spread over hosts: some of its data is unavailable while the node is stopped.",
                    pool.name
                ));
                return Ok(());
            }
            say(match on {
                true => format!(
                    "{name} is in maintenance. It may be stopped if `scree status` says `ok`."
                ),
                false => format!(
                    "{name} is in service. Wait for `scree status` to say `ok` before the next."
                ),
            });
        }
        Action::List(format) => format.print(&node.status()?.nodes, |nodes| describe(nodes))?,
    }
    Ok(())
}

pub fn describe(nodes: &[NodeStatus]) -> String {
    let row = |node: &NodeStatus| {
        let mut state = String::from(if node.up { "up" } else { "down" });
        if node.role != NodeRole::Member {
            state += &format!(", {}", word(node.role));
        }
        let note = node.problem.clone().unwrap_or_default();
        [
            node.name.clone(),
            state,
            word(node.address),
            word(&node.rack),
            node.drives.to_string(),
            note,
        ]
    };
    table(["NODE", "STATE", "ADDRESS", "RACK", "DRIVES", ""], nodes.iter().map(row))
}
