//! `scree pool`

use anyhow::{Context, Result};
use bytesize::ByteSize;
use clap::ArgGroup;
use scree_cluster::{Domain, DriveClass, PoolStatus};
use scree_codec::Coding;

use crate::admin::{ClassChoice, Command};
use crate::remote::Remote;
use crate::report::{Format, table};
use crate::say;

/// Create, change and list pools: how data is coded, and on which drives
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree pool create cold --coding 4+2 --class hdd")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Create a pool; its name in upper case is an S3 storage class
    #[command(after_help = "Example:\n  scree pool create fast --copies 3 --class nvme")]
    #[command(group(ArgGroup::new("shape").required(true).args(["coding", "copies"])))]
    Create {
        name: String,
        #[command(flatten)]
        redundancy: Redundancy,
        /// Use only drives of this class: nvme, ssd or hdd [default: all drives]
        #[arg(long)]
        class: Option<DriveClass>,
        /// What counts as one failure: drive, host or rack [default: the widest that fits]
        #[arg(long)]
        domain: Option<Domain>,
    },
    /// Change a pool, whose data then follows in the background, or give it a bucket
    #[command(after_help = "Example:\n  scree pool set cold --coding 6+2 --bucket backups")]
    #[command(group(ArgGroup::new("change").required(true).multiple(true)
        .args(["coding", "copies", "class", "domain", "bucket"])))]
    Set {
        name: String,
        #[command(flatten)]
        redundancy: Redundancy,
        /// Use only drives of this class
        #[arg(long, ignore_case = true)]
        class: Option<ClassChoice>,
        /// What counts as one failure: drive, host or rack
        #[arg(long)]
        domain: Option<Domain>,
        /// Send this bucket's new objects to the pool
        #[arg(long)]
        bucket: Option<String>,
    },
    /// Show every pool's coding and space
    #[command(after_help = "Example:\n  scree pool list --json")]
    List(Format),
}

#[derive(clap::Args)]
#[group(multiple = false)]
pub struct Redundancy {
    /// Data and parity fragments per stripe
    #[arg(long, value_name = "K+M")]
    coding: Option<Coding>,
    /// Whole copies instead
    #[arg(long, value_name = "N", value_parser = parse_copies)]
    copies: Option<Coding>,
}

impl Redundancy {
    pub fn coding(&self) -> Option<Coding> {
        self.coding.or(self.copies)
    }
}

fn parse_copies(text: &str) -> Result<Coding, &'static str> {
    let spares = text.trim().parse().ok().and_then(|copies: usize| copies.checked_sub(1));
    spares.and_then(|m| Coding::new(1, m).ok()).ok_or("write a number from 1 to 32")
}

pub fn run(Args { action, node }: Args) -> Result<()> {
    match action {
        Action::Create { name, redundancy, class, domain } => {
            let coding = redundancy.coding().context("give --coding or --copies")?;
            node.command::<()>(&Command::CreatePool { name: name.clone(), coding, class, domain })?;
            say(format_args!("Created {name}; its storage class is {}.", name.to_uppercase()));
            warn_if_bare(coding);
        }
        Action::Set { name, redundancy, class, domain, bucket } => {
            let coding = redundancy.coding();
            let set = Command::SetPool {
                name: name.clone(),
                coding,
                class,
                domain,
                bucket: bucket.clone(),
            };
            node.command::<()>(&set)?;
            if coding.is_some() || class.is_some() || domain.is_some() {
                say(format_args!("Changed {name}. `scree status` shows its data following."));
            }
            coding.into_iter().for_each(warn_if_bare);
            if let Some(bucket) = bucket {
                say(format_args!("New objects of {bucket} go to {name}."));
            }
        }
        Action::List(format) => format.print(&node.status()?.pools, |pools| describe(pools))?,
    }
    Ok(())
}

fn warn_if_bare(coding: Coding) {
    if coding.m() == 0 {
        say("It has no redundancy: losing a drive loses data.");
    }
}

pub fn describe(pools: &[PoolStatus]) -> String {
    let row = |pool: &PoolStatus| {
        [
            pool.name.clone(),
            pool.coding.clone(),
            pool.class.map_or("any".into(), |class| class.to_string()),
            pool.domain.to_string(),
            pool.drives.to_string(),
            ByteSize(pool.used_bytes).to_string(),
            ByteSize(pool.free_bytes).to_string(),
        ]
    };
    table(
        ["POOL", "CODING", "CLASS", "DOMAIN", "DRIVES", "ON DRIVES", "ROOM FOR"],
        pools.iter().map(row),
    )
}
