//! `scree mount`

pub mod helper;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use scree_fs::fuse::{self, MountOption};
use scree_fs::{FileSystem, Mount, Options, Tuning, namespace_of};
use scree_net::token::Right;
use tokio::signal::unix::{SignalKind, signal};

use crate::access::Credentials;
use crate::fs::{connect, host_name, split_name};
use crate::remote::Remote;
use crate::report::plain;
use crate::{parse_size, say};

const CACHE_BYTES: std::ops::RangeInclusive<u64> = 64 << 20..=1 << 40;
/// Then the keeper has to notice that the mount has gone.
const END_PATIENCE: Duration = Duration::from_secs(5);

/// Mount a file system, and stay in the foreground until it is unmounted
///
/// It uses SCREE_NODES, SCREE_TOKEN and SCREE_KEY if a token is set, and else the admin port.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  scree mount home /mnt/home\n  scree mount home@monday /mnt/monday"
)]
pub struct Args {
    #[arg(value_name = "NAME[@SNAPSHOT]")]
    name: String,
    path: PathBuf,
    /// What an open is sure to see
    #[arg(long, value_enum, default_value = "close-to-open")]
    consistency: Consistency,
    /// A file with what `scree token create --fs NAME` prints
    #[arg(long, value_name = "FILE")]
    credentials: Option<PathBuf>,
    /// Change nothing through this mount
    #[arg(long)]
    read_only: bool,
    /// Let other users in, as root's mounts always do; it takes user_allow_other in /etc/fuse.conf
    #[arg(long)]
    allow_other: bool,
    /// Honour set-user-id and set-group-id
    #[arg(long)]
    suid: bool,
    /// Let device files be opened
    #[arg(long)]
    dev: bool,
    /// Let no program be run from it
    #[arg(long)]
    noexec: bool,
    /// Memory for inodes, directories, read-ahead and write-behind
    #[arg(long, value_name = "SIZE", default_value = "512MiB", value_parser = parse_size)]
    cache_size: ByteSize,
    /// Others see a write to a shared file within this time
    #[arg(long, value_name = "TIME", default_value = "100ms")]
    flush_after: humantime::Duration,
    /// A shared file is flushed at once when this much is waiting
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = parse_size)]
    flush_size: ByteSize,
    /// For `mount.scree`: once mounted, write to this file instead.
    #[arg(long, hide = true)]
    detach: Option<PathBuf>,
    #[command(flatten)]
    node: Remote,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Consistency {
    /// The last close anywhere
    CloseToOpen,
    /// Nothing older than what this mount has written or read; faster
    ReadYourWrites,
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(CACHE_BYTES.contains(&args.cache_size.0), "--cache-size is from 64MiB to 1TiB");
    let path = mount_point(&args.path).with_context(|| args.path.display().to_string())?;
    let attempt = || {
        let namespace = namespace_of(split_name(&args.name).0)?;
        let credentials = match &args.credentials {
            Some(file) => Credentials::read(file, namespace)?,
            None => Credentials::find(&args.node, Some(namespace), None)?,
        };
        scree_io::portable::run(serve(args, &credentials, &path))?
    };
    attempt().with_context(|| format!("file system {}", plain(&args.name)))
}

fn mount_point(path: &Path) -> Result<PathBuf> {
    // Unlike its attributes, which the kernel may have kept, this reaches a mount that is there.
    match rustix::fs::statfs(path).map_err(std::io::Error::from) {
        Err(error) if error.kind() == ErrorKind::NotConnected => {
            bail!("a mount there has ended: remove it with `umount`")
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("there is no such directory: create it first")
        }
        _ => ensure!(path.metadata()?.is_dir(), "that is not a directory"),
    }
    Ok(path.canonicalize()?)
}

async fn serve(args: &Args, credentials: &Credentials, path: &Path) -> Result<()> {
    let ((name, snapshot), cache_bytes) = (split_name(&args.name), args.cache_size.0 as usize);
    let client = connect(credentials, cache_bytes / 4).await?;
    let options = Options {
        consistency: match args.consistency {
            Consistency::CloseToOpen => scree_fs::Consistency::CloseToOpen,
            Consistency::ReadYourWrites => scree_fs::Consistency::ReadYourWrites,
        },
        snapshot,
        may_write: credentials.claims()?.rights.contains(&Right::Write),
        host: host_name(),
        cache_bytes,
        flush_after: args.flush_after.into(),
        flush_bytes: args.flush_size.0,
    };
    // Only once it is mounted does it wait for as long as the cluster is away.
    FileSystem::named(client.clone(), name, Tuning::default())?.info().await?;
    let mount =
        Mount::new(&FileSystem::named(client.patient(), name, Tuning::default())?, options).await?;
    let wishes = [
        (args.read_only, MountOption::RO),
        (args.suid, MountOption::Suid),
        (args.dev, MountOption::Dev),
        (args.noexec, MountOption::NoExec),
    ];
    let settings = fuse::Settings {
        source: args.name.clone(),
        allows_others: args.allow_other || rustix::process::geteuid().is_root(),
        options: wishes
            .into_iter()
            .filter_map(|(is_wanted, option)| is_wanted.then_some(option))
            .collect(),
    };
    let log = args.detach.as_deref().map(helper::detach).transpose()?;
    let line = format!("Mounted {} at {}.", args.name, path.display());
    let ready = move || {
        say(line);
        log.into_iter().for_each(helper::let_go);
    };
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let stop = async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        // A second signal is for a mount that is busy, or waits for the cluster.
        scree_io::spawn(async move {
            tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
            std::process::exit(1);
        });
    };
    let served = fuse::serve(mount.clone(), path, settings, ready, stop).await;
    _ = scree_io::timeout(END_PATIENCE, mount.end()).await;
    served.with_context(|| {
        format!("cannot mount at {}; that takes /dev/fuse, and root or fusermount3", path.display())
    })
}
