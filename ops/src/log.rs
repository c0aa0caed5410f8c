//! `scree log`

mod append;
mod read;

use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use scree_client::{Client, LogInfo, Retention, Wait};
use serde::Serialize;

use crate::access::Credentials;
use crate::remote::Remote;
use crate::report::{Format, plain, span, table};
use crate::{parse_size, say};

/// Create, append to, read, trim, list and delete logs
///
/// It uses SCREE_NODES, SCREE_TOKEN and SCREE_KEY if a token is set, and else the admin port.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree log create audit\n  echo hello | scree log append audit")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    /// Whose logs are meant [default: the token's, or `default`]
    #[arg(long, value_name = "NAME", global = true)]
    namespace: Option<String>,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Create an empty log
    #[command(after_help = "Example:\n  scree log create audit --keep-age 90d")]
    Create {
        name: String,
        /// Where its older parts and large records go [default: the token's, or `default`]
        #[arg(long, value_name = "NAME")]
        pool: Option<String>,
        #[command(flatten)]
        keep: Keep,
    },
    /// Append each line of standard input as a record
    #[command(after_help = "Example:\n  journalctl -f | scree log append audit")]
    Append {
        name: String,
        /// Fence all other writers meanwhile, also one that has taken the log
        #[arg(long)]
        take: bool,
    },
    /// Print the records, one to a line
    #[command(after_help = "Example:\n  scree log read audit --from 100 --follow")]
    Read(read::Args),
    /// Give up the oldest records
    #[command(
        after_help = "Examples:\n  scree log trim audit --before 100\n  scree log trim audit --keep-size 1GiB --always"
    )]
    #[command(group(clap::ArgGroup::new("limit").required(true).multiple(true).args(["before", "keep_age", "keep_size", "never"])))]
    Trim {
        name: String,
        /// The first position to keep
        #[arg(long, value_name = "POSITION", conflicts_with_all = ["keep_age", "keep_size", "always", "never"])]
        before: Option<u64>,
        #[command(flatten)]
        keep: Keep,
        /// Have the cluster go on trimming so, in place of the limits that the log had
        #[arg(long)]
        always: bool,
        /// Lift the log's limits, and trim nothing
        #[arg(long, conflicts_with_all = ["keep_age", "keep_size", "always"])]
        never: bool,
    },
    /// Show the logs, or one
    #[command(after_help = "Example:\n  scree log list")]
    List {
        name: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Delete a log and all its records
    #[command(after_help = "Example:\n  scree log delete audit")]
    Delete { name: String },
}

#[derive(clap::Args)]
struct Keep {
    /// Keep only the records that are younger than this
    #[arg(long, value_name = "TIME")]
    keep_age: Option<humantime::Duration>,
    /// Keep only the last records, up to this size together
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    keep_size: Option<ByteSize>,
}

impl Keep {
    fn retention(&self) -> Retention {
        let mut retention = Retention::default();
        (retention.age, retention.bytes) =
            (self.keep_age.map(Into::into), self.keep_size.map(|it| it.0));
        retention
    }
}

#[derive(Serialize)]
struct Report {
    name: String,
    first: u64,
    tail: u64,
    appended_bytes: u64,
    pool: String,
    keep_seconds: Option<f64>,
    keep_bytes: Option<u64>,
    taken: bool,
}

impl Report {
    fn of(
        LogInfo { name, first, tail, appended_bytes, pool, retention, taken, .. }: LogInfo,
    ) -> Self {
        let (keep_seconds, keep_bytes) =
            (retention.age.map(|age| age.as_secs_f64()), retention.bytes);
        Self { name, first, tail, appended_bytes, pool, keep_seconds, keep_bytes, taken }
    }

    fn row(&self) -> [String; 7] {
        let age = self.keep_seconds.map(|it| Duration::from_millis((it * 1e3).round() as u64));
        let age = age.map(span);
        let limits = Vec::from_iter(
            age.into_iter().chain(self.keep_bytes.map(|it| ByteSize(it).to_string())),
        );
        [
            self.name.clone(),
            self.first.to_string(),
            self.tail.to_string(),
            ByteSize(self.appended_bytes).to_string(),
            self.pool.clone(),
            if limits.is_empty() { "all".into() } else { limits.join(", ") },
            if self.taken { "yes" } else { "no" }.into(),
        ]
    }
}

fn connect(node: &Remote, namespace: Option<String>, pool: Option<String>) -> Result<Client> {
    let Credentials { nodes, token, key } = Credentials::find(node, namespace, pool)?;
    Ok(Client::connect(&nodes, &token, &key).wait()?)
}

pub fn run(Args { action, namespace, node }: Args) -> Result<()> {
    let (name, pool) = match &action {
        Action::Create { name, pool, .. } => (Some(name.clone()), pool.clone()),
        Action::List { name, .. } => (name.clone(), None),
        Action::Append { name, .. }
        | Action::Read(read::Args { name, .. })
        | Action::Trim { name, .. }
        | Action::Delete { name } => (Some(name.clone()), None),
    };
    let outcome = carry_out(&connect(&node, namespace, pool)?, action);
    match name {
        Some(name) => outcome.with_context(|| format!("log {}", plain(&name))),
        None => outcome,
    }
}

fn carry_out(client: &Client, action: Action) -> Result<()> {
    let open = |name: &str| client.open_log(name).wait();
    match action {
        Action::Create { name, keep, .. } => {
            client.create_log(&name, keep.retention()).wait()?;
            say(format_args!("Created log {name}."));
        }
        Action::Append { name, take } => append::run(open(&name)?, take)?,
        Action::Read(args) => read::run(&open(&args.name)?, &args)?,
        Action::Trim { name, before, keep, always, never } => {
            let log = open(&name)?;
            if always || never {
                log.set_retention(keep.retention()).wait()?;
            }
            match before {
                Some(position) => log.trim(position).wait()?,
                None => _ = log.trim_to(keep.retention()).wait()?,
            }
            say(format_args!("Log {name} begins at position {}.", log.info().wait()?.first));
        }
        Action::List { name, format } => {
            let mut logs =
                Vec::from_iter(name.as_deref().map(|name| open(name)?.info().wait()).transpose()?);
            while name.is_none()
                && let page = client.list_logs(logs.last().map(|last| &*last.name)).wait()?
                && !page.is_empty()
            {
                logs.extend(page);
            }
            format.print(&Vec::from_iter(logs.into_iter().map(Report::of)), |logs| {
                let header = ["NAME", "FIRST", "TAIL", "APPENDED", "POOL", "KEEPS", "TAKEN"];
                table(header, logs.iter().map(Report::row))
            })?;
        }
        Action::Delete { name } => {
            client.delete_log(&name).wait()?;
            say(format_args!("Deleted log {name}."));
        }
    }
    Ok(())
}
