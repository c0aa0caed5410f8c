//! `scree drive`

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use scree_cluster::{Contents, DriveClass, DriveState, DriveStatus, Role, WorkKind};
use uuid::Uuid;

use crate::admin::{Command, Leaving};
use crate::remote::Remote;
use crate::report::{Format, table, word};
use crate::service::ServiceUser;
use crate::{format, parse_size, progress, say};

/// Add, drain, replace and list the drives of a running node
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree drive add /dev/nvme7n1")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Format a blank drive, and move its share of the data to it
    #[command(after_help = "Example:\n  scree drive add scree-data/node0/drive6 --size 2GiB")]
    Add {
        /// A block device or preallocated file; one that holds data is refused
        path: PathBuf,
        /// nvme, ssd or hdd [default: as the system reports]
        #[arg(long)]
        class: Option<DriveClass>,
        /// Create a file of this size first
        #[arg(long, value_parser = parse_size)]
        size: Option<ByteSize>,
    },
    /// Move a drive's data to the others, and then let it go
    #[command(after_help = "Example:\n  scree drive drain /dev/nvme3n1 --wait")]
    Drain {
        /// Its path, its UUID, or NODE:PATH for one of another node
        drive: String,
        /// Return when the drive may be removed
        #[arg(long)]
        wait: bool,
    },
    /// Put a blank drive in the place of one that is working or lost
    #[command(after_help = "Example:\n  scree drive replace /dev/nvme3n1 /dev/nvme7n1 --wait")]
    Replace {
        /// The path or UUID of the drive that goes
        old: String,
        /// A block device or preallocated file; one that holds data is refused
        new: PathBuf,
        /// Return when the old drive may be removed
        #[arg(long)]
        wait: bool,
    },
    /// Show every drive's state and space
    #[command(after_help = "Example:\n  scree drive list --json")]
    List(Format),
}

pub fn run(Args { action, node }: Args) -> Result<()> {
    match action {
        Action::Add { path, class, size } => {
            let (path, create_bytes) = (absolute(path)?, size.map(|size| size.as_u64()));
            equip_service(&node, &path)?;
            let add = Command::AddDrive { path: path.clone(), class, create_bytes, replaces: None };
            node.command::<()>(&add)?;
            say(format_args!("Added {}. `scree status` shows its share moving.", path.display()));
            Ok(())
        }
        Action::Drain { drive, wait } => {
            let leaving = node.command(&Command::DrainDrive { drive: member(drive)? })?;
            see_off(&node, leaving, wait)
        }
        Action::Replace { old, new, wait } => {
            let (path, replaces) = (absolute(new)?, Some(member(old)?));
            equip_service(&node, &path)?;
            let add =
                Command::AddDrive { path: path.clone(), class: None, create_bytes: None, replaces };
            let leaving = node.command(&add)?;
            say(format_args!("Added {}.", path.display()));
            see_off(&node, leaving, wait)
        }
        Action::List(format) => format.print(&node.status()?.drives, |drives| {
            let rows = drives.iter().map(|drive| {
                let [name, state, class, used, capacity, note] = row(drive, drives);
                [name, word(drive.uuid), state, class, used, capacity, note]
            });
            table(["DRIVE", "UUID", "STATE", "CLASS", "USED", "CAPACITY", ""], rows)
        }),
    }
}

/// The service cannot open a drive until it is given it. Whatever holds other data, or is in use,
/// stays out of its reach.
fn equip_service(node: &Remote, drive: &Path) -> Result<()> {
    let Some(config) = node.local_node() else { return Ok(()) };
    let Some(user) = ServiceUser::to_equip(&config.path) else { return Ok(()) };
    if drive.metadata().map_or(true, |found| user.can_use(&found)) {
        return Ok(());
    }
    match format::survey(&[drive.into()])?[0] {
        found if [Contents::Blank, Contents::Cluster(config.cluster)].contains(&found) => {
            user.give_drive(drive)
        }
        _ => bail!("{} holds other data: if none is of value, erase it first", drive.display()),
    }
}

/// Links are kept: /dev/disk/by-id names outlast the ones they point to.
fn absolute(path: PathBuf) -> Result<PathBuf> {
    std::path::absolute(&path).with_context(|| format!("drive {path:?}"))
}

fn member(drive: String) -> Result<String> {
    Ok(match drive.parse::<Uuid>() {
        Ok(uuid) => uuid.to_string(),
        Err(_) if drive.split_once(":/").is_some_and(|(node, _)| !node.contains('/')) => drive,
        Err(_) => absolute(drive.into())?.display().to_string(),
    })
}

fn see_off(node: &Remote, Leaving { name, uuid }: Leaving, wait: bool) -> Result<()> {
    if !wait {
        say(format_args!("Draining {name}. Keep it until `scree drive list` says `drained`."));
        return Ok(());
    }
    let is_needed =
        |drive: &DriveStatus| drive.uuid == Some(uuid) && drive.state != DriveState::Drained;
    progress::wait(node, WorkKind::Move, |status| {
        status.ready && !status.drives.iter().any(is_needed)
    })?;
    node.command::<()>(&Command::UnlistDrained)?;
    say(format_args!("Drive {uuid}, which was at {name}, is drained and may be removed."));
    Ok(())
}

pub fn describe(drives: &[DriveStatus]) -> String {
    table(
        ["DRIVE", "STATE", "CLASS", "USED", "CAPACITY", ""],
        drives.iter().map(|drive| row(drive, drives)),
    )
}

pub fn row(drive: &DriveStatus, all: &[DriveStatus]) -> [String; 6] {
    let state = match drive.role {
        Some(role) if role != Role::Member && drive.state != DriveState::Drained => {
            format!("{}, {}", word(drive.state), word(role))
        }
        _ => word(drive.state),
    };
    let space = |bytes| match drive.state {
        DriveState::Up => ByteSize(bytes).to_string(),
        _ => "-".into(),
    };
    let bad_reads = (drive.bad_reads > 0).then(|| format!("bad reads: {}", drive.bad_reads));
    let note = drive.problem.clone().or(bad_reads).unwrap_or_default();
    let (used, capacity) = (space(drive.used_bytes), space(drive.capacity_bytes));
    let is_one_node = all.iter().all(|other| other.node == drive.node);
    let name =
        if is_one_node { drive.name.clone() } else { format!("{}:{}", drive.node, drive.name) };
    [name, state, word(drive.class), used, capacity, note]
}
