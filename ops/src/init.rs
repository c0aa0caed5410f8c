//! `scree init`

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use bytesize::ByteSize;
use scree_cluster::CreateError;
use scree_codec::Coding;

use crate::config::{self, Listen};
use crate::{files, format, say};

const HOW_TO_BLANK: &str = "if you are sure that it holds nothing of value, erase it with \
    `blkdiscard --zeroout DEVICE` or `shred -n0 -z FILE`";

/// Format blank drives as a new cluster, and write its configuration
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree init /dev/nvme[1-6]n1 --config /etc/scree.yaml")]
pub struct Args {
    /// Block devices or preallocated files; any that holds data is refused
    #[arg(required = true, value_name = "DEVICE")]
    devices: Vec<String>,
    /// The configuration to write, which must not exist
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Data and parity fragments per stripe [default: by the number of drives; 4+2 on six]
    #[arg(long, value_name = "K+M")]
    coding: Option<Coding>,
    /// Do not ask
    #[arg(long)]
    yes: bool,
}

pub fn run(args: &Args) -> Result<()> {
    let name = args.config.display();
    if let Ok(found) = args.config.symlink_metadata() {
        if found.is_file() && found.len() == 0 {
            bail!(
                "{name} is empty, as an interrupted `scree init` leaves it: remove it and run this \
                 again. A drive that was already formatted will be refused; {HOW_TO_BLANK}"
            );
        }
        bail!("{name} exists, and may hold a cluster's only keys: choose another --config");
    }
    let mut drives = Vec::new();
    let mut plan = String::from("These drives will be formatted as a new cluster:");
    for device in &args.devices {
        // Links are kept: /dev/disk/by-id names outlast the ones they point to.
        let path = std::path::absolute(device).with_context(|| format!("drive {device:?}"))?;
        let size = size_of_drive(&path).with_context(|| format!("cannot use {device}"))?;
        plan += &format!("\n  {}  {}", path.display(), ByteSize(size));
        drives.push(path);
    }
    if let Some(coding) = args.coding {
        plan += &format!("\nCoding: {coding}");
    }
    if drives.len() == 1 || args.coding.is_some_and(|coding| coding.m() == 0) {
        plan += "\nThere will be no redundancy: losing a drive loses data.";
    }
    say(plan);
    if !args.yes && !confirm()? {
        bail!("nothing was changed: answer yes, or pass --yes");
    }

    // Made first, so that a wrong path is found while the drives are still blank.
    let file = files::create(&args.config, files::PRIVATE)
        .with_context(|| format!("cannot create {name}"))?;
    if let Err(error) = format_and_configure(args, &drives, file) {
        let _ = fs::remove_file(&args.config);
        return Err(error);
    }
    say(format_args!(
        "Wrote {name}, with the S3 keys. The node will listen on loopback only, until you \
         change `s3_listen` there. Start it with:\n  scree serve --config {}",
        files::shell_word(&name)
    ));
    Ok(())
}

fn format_and_configure(args: &Args, drives: &[PathBuf], mut file: File) -> Result<()> {
    let names = drives.iter().map(|path| path.to_str().map(String::from));
    let names: Vec<_> = names.collect::<Option<_>>().context("a drive's path must be UTF-8")?;
    let cluster = format::create_cluster(drives, args.coding).map_err(add_cure)?;
    let text = config::generate(cluster, &names, Listen::loopback(config::S3_PORT))?;
    file.write_all(text.as_bytes())
        .and_then(|()| file.sync_all())
        .and_then(|()| files::sync_parent(&args.config))
        .with_context(|| {
            format!("formatted cluster {cluster}, but cannot write {}", args.config.display())
        })
}

fn add_cure(error: anyhow::Error) -> anyhow::Error {
    match error.downcast_ref() {
        Some(CreateError::Drive { problem, .. }) if problem.contains("another cluster") => {
            anyhow!("{error}. An interrupted `scree init` also leaves a drive so; {HOW_TO_BLANK}")
        }
        _ => error,
    }
}

fn size_of_drive(path: &Path) -> Result<u64> {
    let kind = match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("it is missing: correct the path, or make a drive file with fallocate")
        }
        metadata => metadata?.file_type(),
    };
    if !kind.is_file() && !kind.is_block_device() {
        bail!("it is neither a block device nor a file");
    }
    Ok(File::open(path)?.seek(SeekFrom::End(0))?)
}

fn confirm() -> Result<bool> {
    write!(io::stderr(), "Go ahead? [y/N] ")?;
    let mut answer = String::new();
    io::stdin().read_line(&mut answer).context("cannot read the answer")?;
    Ok(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"))
}
