//! `scree init`

use std::net::SocketAddr;

use anyhow::{Result, ensure};
use scree_cluster::CreateError;
use scree_codec::Coding;

use crate::config::{self, Listen};
use crate::new_node::{Consent, NewNode};
use crate::service::{self, ConfigFile};
use crate::{format, say};

/// Format drives as a new cluster, and write its configuration and first credentials
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree init /dev/nvme[1-6]n1 --s3-listen 0.0.0.0:9000")]
pub struct Args {
    /// Block devices or preallocated files; any that holds data is refused without --force
    #[arg(required = true, value_name = "DEVICE")]
    devices: Vec<String>,
    #[command(flatten)]
    config: ConfigFile,
    /// Data and parity fragments per stripe [default: by the number of drives; 4+2 on six]
    #[arg(long, value_name = "K+M")]
    coding: Option<Coding>,
    /// Where S3 is served
    #[arg(long, value_name = "IP:PORT", default_value_t = Listen::loopback(config::S3_PORT).s3)]
    s3_listen: SocketAddr,
    /// Where the status page, metrics and commands are served, in plain HTTP
    #[arg(long, value_name = "IP:PORT", default_value_t = Listen::loopback(config::S3_PORT).admin)]
    admin_listen: SocketAddr,
    #[command(flatten)]
    consent: Consent,
}

pub fn run(args: &Args) -> Result<()> {
    let (path, listen) =
        (&args.config.path, Listen { s3: args.s3_listen, admin: args.admin_listen });
    let ports = [listen.s3.port(), listen.admin.port()];
    ensure!(
        ports[0] != ports[1] && !ports.contains(&0),
        "--s3-listen and --admin-listen need a port each, other than 0"
    );
    ensure!(
        ports[0].checked_add(2).is_some_and(|native| native != ports[1]),
        "the port two above that of --s3-listen is for native clients: choose other ports"
    );
    let node = NewNode::plan(path, &args.devices, None, args.consent)?;
    let mut plan = format!("These drives will be formatted as a new cluster:{}", node.listing);
    if let Some(coding) = args.coding {
        let drives = node.drives.len();
        ensure!(coding.width() <= drives, CreateError::TooFewDrives { coding, drives });
        plan += &format!("\nCoding: {coding}");
    }
    if node.drives.len() == 1 || args.coding.is_some_and(|coding| coding.m() == 0) {
        plan += "\nThere will be no redundancy: losing a drive loses data.";
    }
    let keys = config::random_keys()?;
    node.create(&plan, || {
        let cluster = format::create_cluster(&node.drives, args.coding)?;
        Ok(config::generate(cluster, &node.names, listen, &keys))
    })?;
    say(format_args!(
        "Wrote {}, with the first S3 key and the admin token.\nKeep a copy: encrypted objects \
         cannot be read without its `master_key`.",
        path.display()
    ));
    if listen.s3.ip().is_loopback() {
        say("Only this machine can reach the node, until you change `s3_listen` there.");
    }
    say(format_args!("Start it with:\n  {}", service::start_command(path)));
    Ok(())
}
