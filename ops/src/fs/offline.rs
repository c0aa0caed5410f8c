//! The commands that talk to a mount on this machine: `scree fs pin`, `offline`, `status` and their kin.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish};
use rustix::io::Errno;
use scree_fs::fuse::control::{self, Answer, Order};
use scree_fs::{State, Status};

use super::{export, waiting};
use crate::report::Format;
use crate::say;

const ANSWER_BYTES_MAX: usize = 64 << 10;
const POLL: Duration = Duration::from_millis(5);

/// Here a PATH is on this machine, in a mount.
#[derive(clap::Subcommand)]
pub enum Action {
    /// Keep a part of a mount on this machine's disk, to work on it offline
    #[command(after_help = "Example:\n  scree fs pin /mnt/home/notes")]
    Pin { path: PathBuf },
    /// Remove the pins at and below a path
    #[command(after_help = "Example:\n  scree fs unpin /mnt/home/notes")]
    Unpin { path: PathBuf },
    /// Bring the pins up to date, and leave the cluster until `scree fs online`
    #[command(after_help = "Example:\n  scree fs offline /mnt/home")]
    Offline {
        /// In the mount [default: all mounts that have a pin]
        path: Option<PathBuf>,
    },
    /// Return to the cluster, and wait until it has the changes
    #[command(after_help = "Example:\n  scree fs online /mnt/home")]
    Online {
        /// In the mount [default: all mounts that have a pin]
        path: Option<PathBuf>,
    },
    /// Show what a mount has pinned, what waits to be sent, and how conflicts were settled
    #[command(after_help = "Example:\n  scree fs status /mnt/home")]
    Status {
        /// In the mount [default: all mounts]
        path: Option<PathBuf>,
        /// Forget the conflicts once they are shown
        #[arg(long)]
        clear: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Copy the files that wait to be sent to another directory
    #[command(after_help = "Example:\n  scree fs export /mnt/home ~/rescued")]
    Export {
        /// In the mount
        path: PathBuf,
        /// It must be new or empty
        directory: PathBuf,
    },
    /// Give up the changes that the cluster refuses, so that the mount can return to it
    #[command(after_help = "Example:\n  scree fs discard /mnt/home --force")]
    Discard {
        /// In the mount
        path: PathBuf,
        /// They are lost, unless they have been exported
        #[arg(long, required = true)]
        force: bool,
    },
}

fn ask(path: &Path, order: Order) -> Result<Answer> {
    let get = |name: &[u8]| {
        let mut answer = vec![0; ANSWER_BYTES_MAX];
        match rustix::fs::getxattr(path, name, &mut answer) {
            Ok(len) => Ok(answer[..len].to_vec()),
            Err(Errno::NODATA | Errno::OPNOTSUPP) => bail!("that is not in a mount of Scree"),
            Err(Errno::PERM) => bail!("only root and the user who has mounted it may do that"),
            Err(errno) => Err(std::io::Error::from(errno).into()),
        }
    };
    let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    match control::ask(order, get, |bytes| bar.set_message(format!("{} cached", ByteSize(bytes))))?
    {
        Answer::Failed(reason) => Err(anyhow!(reason)),
        answer => Ok(answer),
    }
}

fn count(path: &Path, order: Order) -> Result<u64> {
    if let Answer::Done(count) = ask(path, order)? {
        Ok(count)
    } else {
        Err(scree_fs::Error::Format.into())
    }
}

fn status(path: &Path) -> Result<Status> {
    if let Answer::Status(it) = ask(path, Order::Status)? {
        Ok(it)
    } else {
        Err(scree_fs::Error::Format.into())
    }
}

/// The kernel writes a space, and a few other bytes, as a backslash and three octal digits.
fn unescape(mut text: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&byte, rest)) = text.split_first() {
        let digits = rest.get(..3).filter(|_| byte == b'\\').and_then(|it| str::from_utf8(it).ok());
        let coded = digits.and_then(|digits| u8::from_str_radix(digits, 8).ok());
        bytes.push(coded.unwrap_or(byte));
        text = &rest[if coded.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

fn mount_points() -> Result<Vec<PathBuf>> {
    let table = std::fs::read("/proc/self/mounts").context("cannot list the mounts")?;
    let point = |line: &[u8]| match Vec::from_iter(line.split(|byte| *byte == b' '))[..] {
        [_, point, b"fuse.scree", ..] => Some(unescape(point)),
        _ => None,
    };
    Ok(table.split(|byte| *byte == b'\n').filter_map(point).collect())
}

fn mount_point_of(path: &Path) -> Result<PathBuf> {
    let attempt = || {
        let path = path.canonicalize()?;
        let above = mount_points()?.into_iter().filter(|point| path.starts_with(point));
        above.max_by_key(|point| point.as_os_str().len()).context("that is not in a mount of Scree")
    };
    attempt().with_context(|| path.display().to_string())
}

/// That path's mount, or else all that answer and that have a pin if they must.
fn meant(path: Option<PathBuf>, needs_pin: bool) -> Result<Vec<PathBuf>> {
    if let Some(path) = path {
        return Ok(vec![mount_point_of(&path)?]);
    }
    let mut all = mount_points()?;
    all.retain(|point| status(point).is_ok_and(|it| !needs_pin || !it.pins.is_empty()));
    ensure!(!all.is_empty() || !needs_pin, "no mount of yours has a pin: use `scree fs pin` first");
    Ok(all)
}

fn come_back(point: &Path) -> Result<()> {
    ask(point, Order::Online)?;
    let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    loop {
        match ask(point, Order::State)? {
            Answer::State(State::Online, _) => return Ok(()),
            Answer::State(State::Sending, left) => {
                bar.set_message(format!("{left} changes to send"))
            }
            Answer::State(State::Offline, _) => {
                bail!("the cluster is out of reach; the mount returns to it as soon as it can")
            }
            _ => bail!("{}", waiting::headline(&status(point)?)),
        }
        std::thread::sleep(POLL);
    }
}

/// Does `work` for all, although it fails for some.
fn for_each(paths: Vec<PathBuf>, mut work: impl FnMut(&Path) -> Result<()>) -> Result<()> {
    let outcomes = paths.iter().map(|path| work(path).with_context(|| path.display().to_string()));
    Vec::from_iter(outcomes).into_iter().collect()
}

pub fn run(action: Action) -> Result<()> {
    match action {
        Action::Pin { path } => for_each(vec![path], |path| {
            count(path, Order::Pin).map(|_| say(format_args!("Pinned {}.", path.display())))
        }),
        Action::Unpin { path } => for_each(vec![path], |path| {
            count(path, Order::Unpin).map(|_| say(format_args!("Unpinned {}.", path.display())))
        }),
        Action::Offline { path } => for_each(meant(path, true)?, |point| {
            count(point, Order::Offline)?;
            say(format_args!("{}: {}", point.display(), waiting::headline(&status(point)?)));
            Ok(())
        }),
        Action::Online { path } => for_each(meant(path, true)?, |point| {
            come_back(point).map(|()| say(format_args!("{}: online", point.display())))
        }),
        Action::Status { path, clear, format } => {
            let (points, mut all) = (meant(path, false)?, Vec::new());
            for_each(points.clone(), |point| {
                status(point).map(|it| all.push(waiting::Report::of(point, &it)))
            })?;
            format.print(&all, |all: &Vec<_>| waiting::describe(all))?;
            for_each(if clear { points } else { Vec::new() }, |point| {
                count(point, Order::ClearNotes).map(drop)
            })
        }
        Action::Export { path, directory } => for_each(meant(Some(path), false)?, |point| {
            export::export(point, &status(point)?, &directory)
        }),
        Action::Discard { path, .. } => for_each(meant(Some(path), false)?, |point| {
            count(point, Order::Discard)
                .map(|count| say(format_args!("Discarded {count} changes.")))
        }),
    }
}
