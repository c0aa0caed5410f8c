//! `scree fs`

mod history;
mod report;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;

use anyhow::{Context, Result, bail};
use scree_fs::{FileSystem, Mount, Options, Retention, Tuning, namespace_of};
use scree_net::Holder;
use scree_net::token::Right;
use scree_records::{Client, Remote as Nodes};

pub use self::report::{Report, Survey};
use crate::access::Credentials;
use crate::admin::Command;
use crate::remote::Remote;
use crate::report::{Format, plain};
use crate::say;

const MEMORY_BYTES: usize = 64 << 20;

/// Create, list and delete file systems, and reach their past
///
/// It uses SCREE_NODES, SCREE_TOKEN and SCREE_KEY if a token is set, and else the admin port.
/// A PATH starts at the root of the file system.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree fs create home\n  scree mount home /mnt/home")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Create an empty file system, whose root is the caller's
    #[command(after_help = "Example:\n  scree fs create home --keep-versions 20 --keep-age 30d")]
    Create {
        name: String,
        /// Where the contents of its files go [default: the token's, or `default`]
        #[arg(long, value_name = "NAME")]
        pool: Option<String>,
        /// How many old versions of each file are kept
        #[arg(long, value_name = "COUNT", default_value_t = 10)]
        keep_versions: u32,
        /// How long old versions and deleted files are kept
        #[arg(long, value_name = "TIME", default_value = "7d")]
        keep_age: humantime::Duration,
    },
    /// Show all file systems; this takes the admin port
    #[command(after_help = "Example:\n  scree fs list")]
    List {
        #[command(flatten)]
        format: Format,
    },
    /// Show one, with its snapshots and mounts
    #[command(after_help = "Example:\n  scree fs info home")]
    Info {
        name: String,
        #[command(flatten)]
        format: Format,
    },
    /// Change what is kept of the past
    #[command(after_help = "Example:\n  scree fs set home --keep-age 1h")]
    #[command(group(clap::ArgGroup::new("limit").required(true).multiple(true)))]
    Set {
        name: String,
        /// How many old versions of each file are kept
        #[arg(long, value_name = "COUNT", group = "limit")]
        keep_versions: Option<u32>,
        /// How long old versions and deleted files are kept
        #[arg(long, value_name = "TIME", group = "limit")]
        keep_age: Option<humantime::Duration>,
    },
    /// Delete a file system with all that it has, or one snapshot
    #[command(after_help = "Examples:\n  scree fs delete home@monday\n  scree fs delete home")]
    Delete {
        #[arg(value_name = "NAME[@SNAPSHOT]")]
        name: String,
        /// Also if it is mounted
        #[arg(long)]
        force: bool,
    },
    /// Take a snapshot of a whole file system
    #[command(
        after_help = "Example:\n  scree fs snapshot home monday\n  scree mount home@monday /mnt/monday"
    )]
    Snapshot { name: String, snapshot: String },
    /// Show the versions of a file, also a deleted one, or what was deleted from a directory
    #[command(after_help = "Example:\n  scree fs versions home notes/plan.txt")]
    Versions {
        name: String,
        #[command(flatten)]
        target: history::Target,
        #[command(flatten)]
        format: Format,
    },
    /// Print a file, or one version of it
    #[command(
        after_help = "Example:\n  scree fs cat home --id 2f6b1c0e9d3a7741-3-8c1d55e0a2b94f67"
    )]
    Cat {
        #[arg(value_name = "NAME[@SNAPSHOT]")]
        name: String,
        #[command(flatten)]
        target: history::Target,
    },
    /// Bring back a deleted file, or make an old version the present one
    #[command(
        after_help = "Examples:\n  scree fs restore home notes/plan.txt\n  scree fs restore home --id 2f6b1c0e9d3a7741-3-8c1d55e0a2b94f67"
    )]
    Restore {
        name: String,
        #[command(flatten)]
        target: history::Target,
        /// For a deleted file: its new path [default: the one that it had]
        #[arg(long, value_name = "PATH")]
        to: Option<OsString>,
    },
    /// Mark a file as one that several mounts write at once
    #[command(after_help = "Example:\n  scree fs share home logs/all.log")]
    Share {
        name: String,
        path: OsString,
        /// Make it an ordinary file again
        #[arg(long)]
        off: bool,
    },
}

/// A file system's name, and a snapshot's behind an `@`.
pub fn split_name(name: &str) -> (&str, Option<String>) {
    name.split_once('@').map_or((name, None), |(name, snapshot)| (name, Some(snapshot.into())))
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

/// For a thread that is a portable machine.
pub async fn connect(credentials: &Credentials, memory_bytes: usize) -> Result<Client> {
    let key = credentials.key.parse().map_err(|error| anyhow::anyhow!("SCREE_KEY: {error}"))?;
    let nodes = Nodes::reach(&credentials.nodes, Holder::new(&credentials.token, key)?).await?;
    Ok(Client::new(Rc::new(nodes), memory_bytes))
}

pub fn run(Args { action, node }: Args) -> Result<()> {
    let (name, pool) = match &action {
        Action::List { format } => {
            return format
                .print(&node.command(&Command::FileSystems)?, |all: &Vec<_>| report::list(all));
        }
        Action::Create { name, pool, .. } => (name, pool.clone()),
        Action::Info { name, .. }
        | Action::Set { name, .. }
        | Action::Delete { name, .. }
        | Action::Snapshot { name, .. }
        | Action::Versions { name, .. }
        | Action::Cat { name, .. }
        | Action::Restore { name, .. }
        | Action::Share { name, .. } => (name, None),
    };
    let whole = name.clone();
    let (name, snapshot) = match action {
        Action::Delete { .. } | Action::Cat { .. } => split_name(&whole),
        _ => (&*whole, None),
    };
    let attempt = || {
        let credentials = Credentials::find(&node, Some(namespace_of(name)?), pool)?;
        scree_io::portable::run(carry_out(&credentials, name, snapshot, action))?
    };
    attempt().with_context(|| format!("file system {}", plain(&whole)))
}

async fn carry_out(
    credentials: &Credentials,
    name: &str,
    snapshot: Option<String>,
    action: Action,
) -> Result<()> {
    let (client, claims) = (connect(credentials, MEMORY_BYTES).await?, credentials.claims()?);
    let system = FileSystem::named(client.clone(), name, Tuning::default())?;
    let mount = async |may_write| {
        let options = Options {
            snapshot: snapshot.clone(),
            may_write,
            host: host_name(),
            cache_bytes: 2 * MEMORY_BYTES,
            ..Options::default()
        };
        Mount::new(&system, options).await
    };
    let (mount, outcome) = match action {
        Action::Versions { target, format, .. } => {
            return history::versions(&mount(false).await?, &target, &format).await;
        }
        Action::Cat { target, .. } => {
            let mount = mount(claims.rights.contains(&Right::Write)).await?;
            (mount.clone(), history::cat(&mount, &target).await)
        }
        Action::Restore { target, to, .. } => {
            let mount = mount(true).await?;
            (mount.clone(), history::restore(&mount, &target, to.as_deref()).await)
        }
        Action::Share { path, off, .. } => {
            let mount = mount(true).await?;
            let marked =
                async { mount.set_shared(mount.resolve(path.as_bytes()).await?, !off).await }.await;
            (mount, marked.with_context(|| plain(&path.to_string_lossy())))
        }
        action => return manage(&client, &system, claims.pool, (name, snapshot), action).await,
    };
    outcome.and(mount.end().await.map_err(Into::into))
}

async fn manage(
    client: &Client,
    system: &FileSystem,
    pool: Option<String>,
    (name, snapshot): (&str, Option<String>),
    action: Action,
) -> Result<()> {
    match (action, snapshot) {
        (Action::Create { keep_versions, keep_age, .. }, _) => {
            let mut pools = client.pools().await?.into_iter();
            let (pool, _) = pools
                .find(|(_, it)| pool.as_ref().is_none_or(|pool| pool == it))
                .context("there is no such pool")?;
            let owner = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
            system
                .create(pool, Retention { versions: keep_versions, age: keep_age.into() }, owner)
                .await?;
            say(format_args!("Created file system {name}."));
        }
        (Action::Info { format, .. }, _) => format
            .print(&Report::of(system.info().await?, &client.pools().await?), report::describe)?,
        (Action::Set { keep_versions, keep_age, .. }, _) => {
            let edit = |it: &mut Retention| {
                *it = Retention {
                    versions: keep_versions.unwrap_or(it.versions),
                    age: keep_age.map_or(it.age, Into::into),
                };
            };
            let Retention { versions, age } = system.change_retention(edit).await?;
            say(format_args!("File system {name} keeps {}.", report::keeps(versions, age)));
        }
        (Action::Delete { .. }, Some(snapshot)) => {
            system.delete_snapshot(&snapshot).await?;
            say(format_args!("Deleted snapshot {name}@{snapshot}."));
        }
        (Action::Delete { force, .. }, None) => {
            // One that was never finished has no mounts.
            let mounts = match system.info().await {
                Err(scree_fs::Error::NoFileSystem) => Vec::new(),
                info if force => info.map(|_| Vec::new()).unwrap_or_default(),
                info => info?.mounts,
            };
            if let Some(mount) = mounts.iter().find(|it| !it.is_silent) {
                bail!("it is mounted on {}: unmount it, or add --force", plain(&mount.host));
            }
            system.delete().await?;
            say(format_args!("Deleted file system {name}."));
        }
        (Action::Snapshot { snapshot, .. }, _) => {
            system
                .take_snapshot(&snapshot)
                .await
                .with_context(|| format!("snapshot {}", plain(&snapshot)))?;
            say(format_args!("Took snapshot {name}@{snapshot}."));
        }
        _ => unreachable!("the others need a mount, or the admin port"),
    }
    Ok(())
}
