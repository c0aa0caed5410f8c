//! `scree plan`

use anyhow::Result;
use bytesize::ByteSize;
use scree_cluster::{Domain, Forecast, PoolForecast, Proposed, Sketch};

use crate::admin::Command;
use crate::parse_size;
use crate::pool::Redundancy;
use crate::remote::Remote;
use crate::report::{Format, counted};

/// Work out capacity, the failures survived, availability, and what a change would move
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  scree plan --nodes 1000 --coding 16+16 --down 5%\n  scree plan --add-nodes 1"
)]
#[command(mut_arg("coding", |it| it.requires("nodes")), mut_arg("copies", |it| it.requires("nodes")))]
pub struct Args {
    /// Plan a layout of this many equal machines [default: the running cluster]
    #[arg(long, value_name = "N")]
    nodes: Option<usize>,
    /// Drives in each
    #[arg(long, value_name = "N", default_value_t = 6, requires = "nodes")]
    drives: usize,
    /// Size of each drive
    #[arg(long, value_name = "SIZE", value_parser = parse_size, default_value = "4TB", requires = "nodes")]
    drive_size: ByteSize,
    /// Racks that the machines are spread over
    #[arg(long, value_name = "N", requires = "nodes", value_parser = clap::value_parser!(u16).range(1..))]
    racks: Option<u16>,
    #[command(flatten)]
    redundancy: Redundancy,
    /// What counts as one failure: drive, host or rack [default: the widest that fits]
    #[arg(long, requires = "nodes")]
    domain: Option<Domain>,
    /// Consider adding machines like the last one
    #[arg(long, value_name = "N", default_value_t = 0)]
    add_nodes: usize,
    /// Consider draining this node
    #[arg(long, value_name = "NAME")]
    drain_node: Option<String>,
    /// The part of the machines that is down, such as 5% [default: one machine]
    #[arg(long, value_name = "PERCENT", value_parser = parse_percent)]
    down: Option<f64>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    node: Remote,
}

fn parse_percent(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().strip_suffix('%').and_then(|number| number.trim().parse::<f64>().ok());
    let part = number.map(|percent| percent / 100.0).filter(|part| (0.0..=1.0).contains(part));
    part.ok_or("write from 0% to 100%, with the sign")
}

pub fn run(args: Args) -> Result<()> {
    let proposed =
        Proposed { add_nodes: args.add_nodes, drain_node: args.drain_node, down: args.down };
    let forecast = match args.nodes {
        None => args.node.command(&Command::Forecast { proposed })?,
        Some(nodes) => Sketch {
            nodes,
            drives: args.drives,
            drive_bytes: args.drive_size.as_u64(),
            racks: args.racks.map(usize::from),
            coding: args.redundancy.coding(),
            domain: args.domain,
        }
        .forecast(&proposed)?,
    };
    args.format.print(&forecast, describe)
}

fn describe(forecast: &Forecast) -> String {
    let Forecast { nodes, nodes_down, drives, raw_bytes, pools } = forecast;
    let mut lines = vec![format!(
        "{}, {}, {} raw",
        counted(*nodes, "machine"),
        counted(*drives, "drive"),
        ByteSize(*raw_bytes)
    )];
    for pool in pools {
        let PoolForecast { name, coding, domain, .. } = pool;
        let survives =
            Vec::from_iter(pool.survives.iter().map(|(unit, number)| counted(*number, unit)));
        let chance = |chance: f64| if chance == 0.0 { "0".into() } else { format!("{chance:.2e}") };
        lines.push(format!("\nPool {name}: {coding}, spread over {domain}s"));
        lines.push(format!("  Usable capacity: {}", ByteSize(pool.usable_bytes)));
        lines.push(format!("  Survives losing any {}", survives.join(", or ")));
        lines.push(format!(
            "  Unavailability with {} down: {}",
            counted(*nodes_down, "machine"),
            chance(pool.unavailability)
        ));
        lines.extend(
            pool.records_unavailability
                .map(|it| format!("    of records, and so of small objects: {}", chance(it))),
        );
        if let Some((moved, least)) = pool.moved.zip(pool.moved_min) {
            let bytes =
                pool.moved_bytes.map_or(String::new(), |bytes| format!(" ({})", ByteSize(bytes)));
            lines.push(format!("  The change moves {:.3}% of its data{bytes}; an even spread takes {:.3}% at least", 100.0 * moved, 100.0 * least));
        }
    }
    lines.join("\n")
}
