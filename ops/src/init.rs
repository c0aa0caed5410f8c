//! `scree init`

use std::path::PathBuf;

use anyhow::Result;
use scree_codec::Coding;

use crate::config::{self, Listen};
use crate::new_node::NewNode;
use crate::{files, format, say};

/// Format blank drives as a new cluster, and write its configuration
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree init /dev/nvme[1-6]n1 --config /etc/scree.yaml")]
pub struct Args {
    /// Block devices or preallocated files; any that holds data is refused
    #[arg(required = true, value_name = "DEVICE")]
    devices: Vec<String>,
    /// The configuration to write, which must not exist
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Data and parity fragments per stripe [default: by the number of drives; 4+2 on six]
    #[arg(long, value_name = "K+M")]
    coding: Option<Coding>,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let node = NewNode::plan(&args.config, &args.devices)?;
    let mut plan = format!("These drives will be formatted as a new cluster:{}", node.listing);
    if let Some(coding) = args.coding {
        plan += &format!("\nCoding: {coding}");
    }
    if node.drives.len() == 1 || args.coding.is_some_and(|coding| coding.m() == 0) {
        plan += "\nThere will be no redundancy: losing a drive loses data.";
    }
    let keys = config::random_keys()?;
    node.create(&plan, args.yes, || {
        let cluster = format::create_cluster(&node.drives, args.coding)?;
        Ok(config::generate(cluster, &node.names, Listen::loopback(config::S3_PORT), &keys))
    })?;
    let name = args.config.display();
    say(format_args!(
        "Wrote {name}, with the keys. Keep a copy: encrypted objects cannot be read without its \
         `master_key`. The node will listen on loopback only, until you \
         change `s3_listen` there. Start it with:\n  scree serve --config {}",
        files::shell_word(&name)
    ));
    Ok(())
}
