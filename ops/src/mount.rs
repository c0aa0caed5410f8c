//! `scree mount`

mod connection;
pub mod helper;

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use bytesize::ByteSize;
use scree_fs::fuse::{self, MountOption};
use scree_fs::{Cache, FileSystem, Keys, Mount, Options, Tuning, namespace_of};
use scree_io::portable::Directory;
use tokio::signal::unix::{SignalKind, signal};

use self::connection::{Access, Connection};
use crate::access::Credentials;
use crate::fs::{KeyArgs, host_name, split_name, user_directory};
use crate::remote::Remote;
use crate::report::plain;
use crate::{parse_size, say};

const CACHE_BYTES: std::ops::RangeInclusive<u64> = 64 << 20..=1 << 40;
const CACHE_DIR_BYTES_MIN: u64 = 32 << 20;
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
    /// Where pinned files and offline changes are kept [default: in ~/.local/state/scree]
    #[arg(long, value_name = "DIR")]
    cache_dir: Option<PathBuf>,
    /// What that may hold
    #[arg(long, value_name = "SIZE", default_value = "10GiB", value_parser = parse_size)]
    cache_dir_size: ByteSize,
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
    keys: KeyArgs,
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
    ensure!(args.cache_dir_size.0 >= CACHE_DIR_BYTES_MIN, "--cache-dir-size is 32MiB at least");
    let path = mount_point(&args.path).with_context(|| args.path.display().to_string())?;
    let attempt = || {
        let namespace = namespace_of(split_name(&args.name).0)?;
        let given = match &args.credentials {
            Some(file) => Some(Credentials::read(file, namespace.clone())?),
            None => Credentials::in_environment(Some(namespace.clone()), None)?,
        };
        let access = given
            .map_or_else(|| Access::Asked(Box::new(args.node.clone()), namespace), Access::Given);
        scree_io::portable::run(serve(args, (access, args.keys.read()?), &path))?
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

/// Each mount point has its own, so that a mount which starts offline finds it.
fn cache_directory(args: &Args, point: &Path) -> Result<Option<PathBuf>> {
    let default = || {
        let hash = scree_codec::fingerprint(point.as_os_str().as_encoded_bytes());
        let all = user_directory("XDG_STATE_HOME", ".local/state")?;
        // A mount that never pins must not depend on a home.
        let is_usable = !all.starts_with(point) && all.try_exists().is_ok();
        is_usable.then(|| all.join(format!("{}-{hash:016x}", args.name)))
    };
    let Some(path) = args.cache_dir.clone().or_else(default) else { return Ok(None) };
    let known = std::path::absolute(&path)?.ancestors().find_map(|it| it.canonicalize().ok());
    match known.is_some_and(|it| it.starts_with(point)) {
        true if args.cache_dir.is_some() => bail!("--cache-dir is inside the mount"),
        is_inside => Ok((!is_inside).then_some(path)),
    }
}

fn open_cache(path: &Path, bytes_max: u64) -> Result<Cache> {
    match Directory::at(path.into()) {
        Err(error) if error.kind() == ErrorKind::ResourceBusy => bail!("another mount uses it"),
        folder => Ok(Cache { folder: Rc::new(folder?), bytes_max }),
    }
}

async fn serve(args: &Args, (access, keys): (Access, Keys), path: &Path) -> Result<()> {
    let ((name, snapshot), cache_bytes) = (split_name(&args.name), args.cache_size.0 as usize);
    let directory = cache_directory(args, path)?.filter(|_| snapshot.is_none());
    let existing = directory
        .as_ref()
        .filter(|it| it.exists())
        .map(|it| format!("with the cache in {}", it.display()));
    let open = |it: &PathBuf| {
        open_cache(it, args.cache_dir_size.0).with_context(|| it.display().to_string())
    };
    let cache = directory.as_ref().map(open).transpose()?;
    let Connection { client, may_write, trouble } =
        Connection::open(access, name, cache_bytes / 4, existing.is_some()).await?;
    let options = Options {
        consistency: match args.consistency {
            Consistency::CloseToOpen => scree_fs::Consistency::CloseToOpen,
            Consistency::ReadYourWrites => scree_fs::Consistency::ReadYourWrites,
        },
        snapshot,
        may_write,
        cache,
        host: host_name(),
        cache_bytes,
        flush_after: args.flush_after.into(),
        flush_bytes: args.flush_size.0,
    };
    let system = FileSystem::named(client.patient(), name, Tuning::default())?.with_keys(keys);
    let mount = match (Mount::new(&system, options).await, trouble) {
        (Err(scree_fs::Error::Records(_)), Some(trouble)) => return Err(trouble),
        (Err(error), _) => {
            return Err(existing.into_iter().fold(error.into(), anyhow::Error::context));
        }
        (Ok(mount), trouble) => {
            trouble
                .into_iter()
                .for_each(|trouble| tracing::warn!("it starts offline: {trouble:#}"));
            mount
        }
    };
    let wishes = [
        (args.read_only, MountOption::RO),
        (args.suid, MountOption::Suid),
        (args.dev, MountOption::Dev),
        (args.noexec, MountOption::NoExec),
    ];
    let settings = fuse::Settings {
        source: args.name.clone(),
        user: rustix::process::geteuid().as_raw(),
        allows_others: args.allow_other || rustix::process::geteuid().is_root(),
        options: wishes
            .into_iter()
            .filter_map(|(is_wanted, option)| is_wanted.then_some(option))
            .collect(),
    };
    let log = args.detach.as_deref().map(helper::detach).transpose()?;
    let signed = mount.owner().map(|(owner, is_encrypted)| {
        format!(" It is {}signed by {owner}.", if is_encrypted { "encrypted, and " } else { "" })
    });
    let line =
        format!("Mounted {} at {}.{}", args.name, path.display(), signed.unwrap_or_default());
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
    if let (changes @ 1.., Some(directory)) = (mount.state().1, directory) {
        tracing::warn!("{changes} changes wait in {} for the next mount", directory.display());
    }
    served.with_context(|| {
        format!("cannot mount at {}; that takes /dev/fuse, and root or fusermount3", path.display())
    })
}
