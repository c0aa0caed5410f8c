//! The steps from blank drives to a new node's configuration.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, SeekFrom, Write};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use bytesize::ByteSize;
use scree_cluster::CreateError;

use crate::{files, say};

const HOW_TO_BLANK: &str = "if you are sure that it holds nothing of value, erase it with \
    `blkdiscard --zeroout DEVICE` or `shred -n0 -z FILE`";

pub struct NewNode<'a> {
    config: &'a Path,
    pub drives: Vec<PathBuf>,
    /// The same paths, as the configuration has them.
    pub names: Vec<String>,
    /// A line for each drive.
    pub listing: String,
}

impl<'a> NewNode<'a> {
    /// Changes nothing.
    pub fn plan(config: &'a Path, devices: &[String]) -> Result<Self> {
        let name = config.display();
        if let Ok(found) = config.symlink_metadata() {
            if found.is_file() && found.len() == 0 {
                bail!(
                    "{name} is empty, as an interrupted command leaves it: remove it and run this \
                     again. A drive that was already formatted will be refused; {HOW_TO_BLANK}"
                );
            }
            bail!("{name} exists, and may hold a cluster's only keys: choose another --config");
        }
        let mut node =
            Self { config, drives: Vec::new(), names: Vec::new(), listing: String::new() };
        for device in devices {
            // Links are kept: /dev/disk/by-id names outlast the ones they point to.
            let path = std::path::absolute(device).with_context(|| format!("drive {device:?}"))?;
            let size = size_of_drive(&path).with_context(|| format!("cannot use {device}"))?;
            node.listing += &format!("\n  {}  {}", path.display(), ByteSize(size));
            node.names.push(path.to_str().context("a drive's path must be UTF-8")?.into());
            node.drives.push(path);
        }
        Ok(node)
    }

    /// Shows `plan` and asks, unless `yes`. `format` gives the text of the configuration.
    pub fn create(
        &self,
        plan: &str,
        yes: bool,
        format: impl FnOnce() -> Result<String>,
    ) -> Result<()> {
        say(plan);
        if !yes && !confirm()? {
            bail!("nothing was changed: answer yes, or pass --yes");
        }
        // Made first, so that a wrong path is found while the drives are still blank.
        let name = self.config.display();
        let mut file = files::create(self.config, files::PRIVATE)
            .with_context(|| format!("cannot create {name}"))?;
        let write = |text: String| {
            file.write_all(text.as_bytes())
                .and_then(|()| file.sync_all())
                .and_then(|()| files::sync_parent(self.config))
                .with_context(|| format!("formatted the drives, but cannot write {name}"))
        };
        format()
            .map_err(add_cure)
            .and_then(write)
            .inspect_err(|_| drop(fs::remove_file(self.config)))
    }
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
