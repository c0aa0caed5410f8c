//! `scree bucket`

use anyhow::Result;
use bytesize::ByteSize;
use clap::ArgGroup;
use clap::builder::BoolishValueParser;
use scree_s3::BucketReport;

use crate::admin::{Limit, Order};
use crate::remote::Remote;
use crate::report::{Format, table};
use crate::{parse_size, say};

/// List all users' buckets, and set their quotas and compression
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree bucket set logs --quota 1TiB --compression on")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Change what a bucket's owner cannot
    #[command(after_help = "Example:\n  scree bucket set logs --quota none --max-objects 1000000")]
    #[command(group(ArgGroup::new("change").required(true).multiple(true)))]
    Set {
        name: String,
        /// The most that its objects, versions and parts may hold together, or `none`
        #[arg(long, group = "change", value_name = "SIZE", value_parser = parse_bytes)]
        quota: Option<Limit>,
        /// The most objects and versions, or `none`
        #[arg(long, group = "change", value_name = "N", value_parser = parse_count)]
        max_objects: Option<Limit>,
        /// Whether new objects are compressed
        #[arg(long, group = "change", value_name = "on|off", value_parser = BoolishValueParser::new())]
        #[arg(hide_possible_values = true)]
        compression: Option<bool>,
    },
    /// Show every bucket's owner and settings
    #[command(after_help = "Example:\n  scree bucket list --usage")]
    List {
        /// Also count what each holds, which lists all its objects
        #[arg(long)]
        usage: bool,
        #[command(flatten)]
        format: Format,
    },
}

fn parse_limit(
    text: &str,
    parse: fn(&str) -> Result<u64, &'static str>,
) -> Result<Limit, &'static str> {
    if text.trim().eq_ignore_ascii_case("none") {
        Ok(Limit::None)
    } else {
        parse(text).map(Limit::Most)
    }
}

fn parse_bytes(text: &str) -> Result<Limit, &'static str> {
    parse_limit(text, |text| parse_size(text).map(|size| size.as_u64()))
}

fn parse_count(text: &str) -> Result<Limit, &'static str> {
    parse_limit(text, |text| text.trim().parse().or(Err("write a whole number, or none")))
}

pub fn run(Args { action, node }: Args) -> Result<()> {
    match action {
        Action::Set { name, quota, max_objects, compression } => {
            let done = format!("Changed {name}. The objects that it holds stay as they are.");
            node.order::<()>(Order::SetBucket {
                name,
                bytes: quota,
                objects: max_objects,
                compression,
            })?;
            say(done);
            Ok(())
        }
        Action::List { usage, format } => format
            .print(&node.order(Order::ListBuckets { counts: usage })?, |all: &Vec<_>| {
                describe(all)
            }),
    }
}

fn describe(buckets: &[BucketReport]) -> String {
    let size = |bytes: Option<u64>| bytes.map_or("-".into(), |bytes| ByteSize(bytes).to_string());
    let count = |count: Option<u64>| count.map_or("-".into(), |count| count.to_string());
    let row = |bucket: &BucketReport| {
        [
            bucket.name.clone(),
            bucket.owner.clone(),
            bucket.versioning.clone(),
            if bucket.compression { "on" } else { "off" }.into(),
            size(bucket.used_bytes),
            size(bucket.quota_bytes),
            count(bucket.objects),
            count(bucket.quota_objects),
        ]
    };
    let header =
        ["BUCKET", "OWNER", "VERSIONING", "COMPRESSION", "USED", "QUOTA", "OBJECTS", "MAX OBJECTS"];
    table(header, buckets.iter().map(row))
}
