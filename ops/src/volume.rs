//! `scree volume`

mod describe;
mod export;
mod import;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bytesize::ByteSize;
use scree_volume::{Creation, Info};

use crate::admin::{Command, VolumeOrder, VolumeReport};
use crate::remote::Remote;
use crate::report::{Format, plain};
use crate::transfer::transfer_bar;
use crate::{parse_size, say};

const POLL_MIN: Duration = Duration::from_millis(20);
const POLL_MAX: Duration = Duration::from_secs(2);

/// Manage block volumes, their snapshots and their clones
///
/// Every node serves each volume as the NBD export NAME, and each snapshot as NAME@SNAPSHOT.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree volume create disk --size 10GiB")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    node: Remote,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Create a volume, which takes space only as it is written
    #[command(after_help = "Example:\n  scree volume create disk --size 10GiB")]
    Create {
        name: String,
        /// Up to 64TiB
        #[arg(long, value_parser = parse_size)]
        size: ByteSize,
        #[command(flatten)]
        settings: Settings,
    },
    /// Show the volumes
    #[command(after_help = "Example:\n  scree volume list")]
    List(Format),
    /// Show a volume, its space and its snapshots
    #[command(after_help = "Example:\n  scree volume info disk")]
    Info {
        name: String,
        #[command(flatten)]
        format: Format,
    },
    /// Change a volume's size, which clients see when they next connect
    #[command(after_help = "Example:\n  scree volume resize disk --size 20GiB")]
    Resize {
        name: String,
        #[arg(long, value_parser = parse_size)]
        size: ByteSize,
        /// Allow a smaller size, which discards what lies beyond it
        #[arg(long)]
        shrink: bool,
    },
    /// Say who may connect to a volume and its snapshots from beyond loopback
    #[command(after_help = "Example:\n  scree volume access disk open")]
    Access { name: String, access: Access },
    /// Delete a snapshot, or a volume with all its snapshots; clones are not harmed
    #[command(
        after_help = "Examples:\n  scree volume delete disk@monday\n  scree volume delete disk"
    )]
    Delete {
        #[arg(value_name = "NAME[@SNAPSHOT]")]
        target: Target,
    },
    /// Keep a volume's present content under a name
    #[command(after_help = "Example:\n  scree volume snapshot disk@monday")]
    Snapshot {
        #[arg(value_name = "NAME@SNAPSHOT")]
        target: Snapshot,
    },
    /// Give a volume a snapshot's content and size, and discard what has been written since
    #[command(after_help = "Example:\n  scree volume rollback disk@monday")]
    Rollback {
        #[arg(value_name = "NAME@SNAPSHOT")]
        target: Snapshot,
    },
    /// Create a volume that starts as a snapshot, and shares its data
    #[command(after_help = "Example:\n  scree volume clone base@installed guest1")]
    Clone {
        #[arg(value_name = "NAME@SNAPSHOT")]
        origin: Snapshot,
        clone: String,
        /// Serve it to anyone who can reach a node
        #[arg(long)]
        open: bool,
    },
    /// Give a clone its own copy of what it shares; it goes on if this command is stopped
    #[command(after_help = "Example:\n  scree volume flatten guest1")]
    Flatten { name: String },
    /// Create a volume from a raw image, keeping its holes
    #[command(after_help = "Example:\n  scree volume import disk.raw disk")]
    Import {
        /// A file, a block device, or - for standard input
        file: PathBuf,
        name: String,
        /// Of the volume; a pipe must bring just as much [default: the image's]
        #[arg(long, value_parser = parse_size)]
        size: Option<ByteSize>,
        #[command(flatten)]
        settings: Settings,
    },
    /// Write a snapshot, or a volume as it is at this moment, as a raw image with holes
    #[command(after_help = "Example:\n  scree volume export disk@monday disk.raw")]
    Export {
        #[arg(value_name = "NAME[@SNAPSHOT]")]
        source: Target,
        /// Or - for standard output
        file: PathBuf,
    },
    /// Write what differs between two snapshots, for import-diff
    #[command(
        after_help = "Example:\n  scree volume export-diff disk@tuesday tuesday.diff --from monday"
    )]
    ExportDiff {
        #[arg(value_name = "NAME@SNAPSHOT")]
        source: Snapshot,
        /// Or - for standard output
        file: PathBuf,
        /// The snapshot that the other side has [default: none, so the diff holds everything]
        #[arg(long, value_name = "SNAPSHOT")]
        from: Option<String>,
    },
    /// Apply a diff, whole or not at all, and add its snapshot; one from nothing creates the volume
    #[command(after_help = "Example:\n  scree volume import-diff tuesday.diff disk")]
    ImportDiff {
        /// Or - for standard input
        file: PathBuf,
        name: String,
        /// Discard what has been written to the volume since the diff's base
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        settings: Settings,
    },
}

#[derive(clap::Args)]
struct Settings {
    /// Where a new volume's chunks go [default: `default`]
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Serve a new volume to anyone who can reach a node
    #[arg(long)]
    open: bool,
}

impl From<Settings> for Creation {
    fn from(Settings { pool, open }: Settings) -> Self {
        Self { pool, open }
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Access {
    /// Clients with a certificate from `nbd_tls_ca`
    Authenticated,
    /// Anyone who can reach a node
    Open,
}

/// A volume's name, and perhaps a snapshot's.
#[derive(Clone)]
struct Target(String, Option<String>);

#[derive(Clone)]
struct Snapshot(String, String);

impl From<&str> for Target {
    fn from(text: &str) -> Self {
        text.split_once('@').map_or(Self(text.into(), None), |(name, snapshot)| {
            Self(name.into(), Some(snapshot.into()))
        })
    }
}

impl std::str::FromStr for Snapshot {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let Target(name, snapshot) = text.into();
        snapshot
            .map(|snapshot| Self(name, snapshot))
            .ok_or("write the volume and the snapshot, as in disk@monday")
    }
}

impl Action {
    /// What an error is about.
    fn subject(&self) -> Option<String> {
        Some(match self {
            Self::List(_) => return None,
            Self::Create { name, .. }
            | Self::Info { name, .. }
            | Self::Resize { name, .. }
            | Self::Access { name, .. }
            | Self::Flatten { name }
            | Self::Import { name, .. }
            | Self::ImportDiff { name, .. }
            | Self::Delete { target: Target(name, None) }
            | Self::Export { source: Target(name, None), .. } => format!("volume {name}"),
            Self::Delete { target: Target(name, Some(snapshot)) }
            | Self::Export { source: Target(name, Some(snapshot)), .. }
            | Self::Snapshot { target: Snapshot(name, snapshot) }
            | Self::Rollback { target: Snapshot(name, snapshot) }
            | Self::ExportDiff { source: Snapshot(name, snapshot), from: None, .. } => {
                format!("{name}@{snapshot}")
            }
            Self::ExportDiff { source: Snapshot(name, snapshot), from: Some(from), .. } => {
                format!("{name}@{snapshot} from {from}")
            }
            Self::Clone { origin: Snapshot(name, snapshot), clone, .. } => {
                format!("{name}@{snapshot} to {clone}")
            }
        })
    }
}

pub fn run(Args { action, node }: Args) -> Result<()> {
    match action.subject() {
        Some(subject) => carry_out(&node, action).with_context(|| plain(&subject)),
        None => carry_out(&node, action),
    }
}

fn ask<T: serde::de::DeserializeOwned>(node: &Remote, order: VolumeOrder) -> Result<T> {
    node.command(&Command::Volume { order })
}

fn carry_out(node: &Remote, action: Action) -> Result<()> {
    let (done, order) = match action {
        Action::List(format) => {
            return format
                .print(&ask::<Vec<Info>>(node, VolumeOrder::List)?, |all| describe::list(all));
        }
        Action::Info { name, format } => {
            return format.print(&ask(node, VolumeOrder::Info { name })?, describe::info);
        }
        Action::Flatten { name } => return flatten(node, name),
        Action::Import { file, name, size, settings } => {
            return import::image(node, &file, name, size, settings.into());
        }
        Action::ImportDiff { file, name, force, settings } => {
            return import::diff(node, &file, name, force, settings.into());
        }
        Action::Export { source: Target(name, to), file } => {
            return export::image(node, name, to, &file);
        }
        Action::ExportDiff { source: Snapshot(name, to), file, from } => {
            let from = match from.as_deref().map(Target::from) {
                Some(Target(other, Some(_))) if other != name && !other.is_empty() => {
                    bail!("both snapshots must be of one volume")
                }
                from => from.map(|Target(name, snapshot)| snapshot.unwrap_or(name)),
            };
            return export::diff(node, name, from, to, &file);
        }
        Action::Create { name, size, settings } => (
            format!("Created volume {name} of {size}."),
            VolumeOrder::Create { name, size: size.0, creation: settings.into() },
        ),
        Action::Resize { name, size, shrink } => (
            format!("Volume {name} has {size}."),
            VolumeOrder::Resize { name, size: size.0, shrink },
        ),
        Action::Access { name, access } => {
            let open = access == Access::Open;
            let whom = if open { "anyone" } else { "loopback and authenticated clients" };
            (
                format!("New connections to volume {name} are taken from {whom}."),
                VolumeOrder::Access { name, open },
            )
        }
        Action::Delete { target: Target(name, snapshot) } => {
            let what = snapshot
                .as_ref()
                .map_or(format!("volume {name}"), |it| format!("snapshot {name}@{it}"));
            (format!("Deleted {what}."), VolumeOrder::Delete { name, snapshot })
        }
        Action::Snapshot { target: Snapshot(name, snapshot) } => {
            (format!("Took snapshot {name}@{snapshot}."), VolumeOrder::Snapshot { name, snapshot })
        }
        Action::Rollback { target: Snapshot(name, snapshot) } => (
            format!("Rolled volume {name} back to {snapshot}."),
            VolumeOrder::Rollback { name, snapshot },
        ),
        Action::Clone { origin: Snapshot(name, snapshot), clone, open } => (
            format!("Created volume {clone} from {name}@{snapshot}."),
            VolumeOrder::Clone { name, snapshot, clone, open },
        ),
    };
    ask(node, order).map(|()| say(done))
}

fn flatten(node: &Remote, name: String) -> Result<()> {
    ask::<()>(node, VolumeOrder::Flatten { name: name.clone() })?;
    let (bar, mut pause) = (transfer_bar(Some(0))?, POLL_MIN);
    while let VolumeReport { info, usage } = ask(node, VolumeOrder::Info { name: name.clone() })?
        && info.flattening
    {
        bar.set_length(usage.used_bytes);
        bar.set_position(usage.used_bytes.saturating_sub(usage.inherited_bytes));
        std::thread::sleep(pause);
        pause = pause.mul_f32(1.2).min(POLL_MAX);
    }
    drop(bar);
    say(format_args!("Volume {name} shares nothing with an origin."));
    Ok(())
}
