//! `scree fs`

mod export;
mod history;
mod keys;
mod offline;
mod report;
mod waiting;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::rc::Rc;
use std::time::SystemTime;

use anyhow::{Context, Result, bail, ensure};
use scree_fs::{FileSystem, Keys, Mount, Options, Retention, Signing, Tuning, namespace_of};
use scree_net::PublicKey;
use scree_net::token::Right;
use scree_records::Error::Denied;
use scree_records::{Client, Denial, Remote as Nodes};

pub use self::keys::{KeyArgs, user_directory};
pub use self::report::{Report, Survey};
use crate::access::Credentials;
use crate::admin::Command;
use crate::remote::Remote;
use crate::report::{Format, plain};
use crate::say;

const MEMORY_BYTES: usize = 64 << 20;

/// Create and manage file systems, reach their past, and work offline
///
/// It uses SCREE_NODES, SCREE_TOKEN and SCREE_KEY if a token is set, and else the admin port.
/// After a NAME, a PATH starts at the root of that file system.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree fs create home\n  scree mount home /mnt/home")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    keys: KeyArgs,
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
        /// Sign all that is written, with your key as the owner's, so that no node can alter it
        #[arg(long)]
        signed: bool,
        /// Sign it, and encrypt contents and names for the keys that you name
        #[arg(long)]
        encrypt: bool,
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
    /// Print your public key for signed file systems, and make one if you have none
    #[command(after_help = "Example:\n  scree fs key")]
    Key,
    /// Let a key write in a part of a signed file system that you own, and decrypt all of it
    #[command(
        after_help = "Example:\n  scree fs grant team public-M8R3eN3e_Dfk6RTPXgmuoWXzDMfPZqkxiY7q4vKVAGc \\\n    \
                      projects/atlas --expires 90d"
    )]
    Grant {
        name: String,
        /// What `scree fs key` prints for that user
        #[arg(value_parser = keys::parse_public)]
        key: PublicKey,
        /// A directory
        #[arg(required_unless_present = "read_only")]
        path: Option<OsString>,
        /// For how long it may write; this cannot be taken back
        #[arg(long, value_name = "TIME", default_value = "90d")]
        expires: humantime::Duration,
        /// Only let it decrypt
        #[arg(long, conflicts_with_all = ["path", "expires"])]
        read_only: bool,
    },
    #[command(flatten)]
    Local(offline::Action),
}

/// A file system's name, and a snapshot's behind an `@`.
pub fn split_name(name: &str) -> (&str, Option<String>) {
    name.split_once('@').map_or((name, None), |(name, snapshot)| (name, Some(snapshot.into())))
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

pub fn run(Args { action, keys, node }: Args) -> Result<()> {
    let action = match action {
        Action::Local(action) => return offline::run(action),
        Action::Key => return keys.read_or_create().map(|key| say(key.public())),
        action => action,
    };
    let (name, pool) = match &action {
        Action::Local(_) | Action::Key => unreachable!("they need no cluster"),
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
        | Action::Grant { name, .. }
        | Action::Share { name, .. } => (name, None),
    };
    let whole = name.clone();
    let (name, snapshot) = match action {
        Action::Delete { .. } | Action::Cat { .. } => split_name(&whole),
        _ => (&*whole, None),
    };
    let attempt = || {
        let credentials = Credentials::find(&node, Some(namespace_of(name)?), pool)?;
        if let Action::Create { signed: true, .. } | Action::Create { encrypt: true, .. } = action {
            keys.read_or_create()?;
        }
        let work = carry_out((&credentials, keys.read()?), (name, snapshot), action);
        if scree_io::portable::run(work)?? == Left::Deleting {
            let deleted = node.command::<()>(&Command::DeleteFileSystem { name: name.into() });
            deleted.context("only the admin port deletes one that is signed")?;
            say(format_args!("Deleted file system {name}."));
        }
        anyhow::Ok(())
    };
    attempt().with_context(|| format!("file system {}", plain(&whole)))
}

/// What a native client cannot do.
#[derive(PartialEq, Eq)]
enum Left {
    Nothing,
    Deleting,
}

async fn carry_out(
    (credentials, keys): (&Credentials, Keys),
    (name, snapshot): (&str, Option<String>),
    action: Action,
) -> Result<Left> {
    let nodes = Nodes::reach(&credentials.nodes, credentials.holder()?).await?;
    let (client, claims) = (Client::new(Rc::new(nodes), MEMORY_BYTES), credentials.claims()?);
    let system = FileSystem::named(client.clone(), name, Tuning::default())?.with_keys(keys);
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
            return history::versions(&mount(false).await?, &target, &format)
                .await
                .map(|()| Left::Nothing);
        }
        Action::Info { format, .. } => {
            let info = system.info().await?;
            let (grants, mut report) =
                (info.grants.clone(), Report::of(info, &client.pools().await?));
            // Paths take the right keys.
            if !grants.is_empty()
                && let Ok(mount) = mount(false).await
            {
                for (shown, grant) in report.grants.iter_mut().zip(grants) {
                    let path = mount.path(grant.directory).await.ok();
                    shown.path = path.map(|path| format!("/{}", String::from_utf8_lossy(&path)));
                }
            }
            return format.print(&report, report::describe).map(|()| Left::Nothing);
        }
        Action::Grant { key, path, expires, .. } => {
            let mount = mount(true).await.map_err(|error| match error {
                scree_fs::Error::UnknownOwner(_) | scree_fs::Error::NoReader => {
                    scree_fs::Error::NotOwner
                }
                other => other,
            })?;
            (mount.clone(), grant(&mount, key, path, expires.into()).await)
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
            let (shown, state) =
                (plain(&path.to_string_lossy()), if off { "not shared" } else { "shared" });
            let tell =
                |()| say(format_args!("{shown} is {state} for those who open it from now on."));
            (mount, marked.map(tell).context(shown))
        }
        action => return manage(&client, &system, claims.pool, (name, snapshot), action).await,
    };
    outcome.and(mount.end().await.map_err(Into::into)).map(|()| Left::Nothing)
}

async fn grant(
    mount: &Mount,
    key: PublicKey,
    path: Option<OsString>,
    time: std::time::Duration,
) -> Result<()> {
    let Some(path) = path else {
        mount.grant_reading(key).await?;
        say(format_args!("{key} may decrypt it."));
        return Ok(());
    };
    ensure!(!time.is_zero(), "--expires must be more than nothing");
    let expires = SystemTime::now().checked_add(time).context("--expires is too long")?.into();
    let shown = plain(&path.to_string_lossy());
    let granted = async { mount.grant(key, mount.resolve(path.as_bytes()).await?, expires).await };
    granted.await.with_context(|| shown.clone())?;
    say(format_args!("{key} may write in {shown} until {}.", report::date(expires)));
    Ok(())
}

async fn manage(
    client: &Client,
    system: &FileSystem,
    pool: Option<String>,
    (name, snapshot): (&str, Option<String>),
    action: Action,
) -> Result<Left> {
    match (action, snapshot) {
        (Action::Create { keep_versions, keep_age, signed, encrypt, .. }, _) => {
            let mut pools = client.pools().await?.into_iter();
            let (pool, _) = pools
                .find(|(_, it)| pool.as_ref().is_none_or(|pool| pool == it))
                .context("there is no such pool")?;
            let owner = (rustix::process::getuid().as_raw(), rustix::process::getgid().as_raw());
            let signing = match (encrypt, signed) {
                (true, _) => Signing::Encrypted,
                (_, true) => Signing::Signed,
                _ => Signing::None,
            };
            system
                .create(
                    pool,
                    Retention { versions: keep_versions, age: keep_age.into() },
                    owner,
                    signing,
                )
                .await?;
            say(format_args!("Created file system {name}."));
            if let Some(owner) = system.own_key().filter(|_| signing != Signing::None) {
                say(format_args!("Mount it with --owner {owner}"));
            }
        }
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
            match system.delete().await {
                Err(scree_fs::Error::Records(Denied(Denial::Unsigned))) => {
                    return Ok(Left::Deleting);
                }
                deleted => deleted?,
            }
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
    Ok(Left::Nothing)
}
