//! The directory of `scree dev`.
//!
//! A node is built under another name and renamed when it is whole. So `node0` always holds a
//! finished node, and what a killed start left behind has never held an object.

use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use bytesize::ByteSize;
use scree_io::real::create_drive_file;

use crate::config::{self, Listen};
use crate::{files, format, say};

const NODE: &str = "node0";
const UNFINISHED: &str = "node0.scree-new";
const CONFIG: &str = "scree.yaml";

/// Leaves the rest of a large machine to its other work.
const CORES_MAX: usize = 4;

/// The configuration in `dir`, or none if a node may be created there.
pub fn find(dir: &Path) -> Result<Option<PathBuf>> {
    let config = dir.join(NODE).join(CONFIG);
    if config.exists() {
        return Ok(Some(config));
    }
    let unreadable = || format!("cannot use {} as --dir", dir.display());
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        entries => entries.with_context(unreadable)?,
    };
    for entry in entries {
        let entry = entry.with_context(unreadable)?;
        let name = entry.file_name();
        if name != UNFINISHED && name != "lost+found" && !entry.metadata().is_ok_and(is_our_output)
        {
            bail!(
                "{} holds other data ({}) and no readable {NODE}/{CONFIG}, so it was left \
                 alone: give --dir a new or empty directory",
                dir.display(),
                name.display()
            );
        }
    }
    Ok(None)
}

/// A log that the shell has just redirected this process to is not other data.
fn is_our_output(entry: Metadata) -> bool {
    let same = |fd: BorrowedFd| {
        let output = fd.try_clone_to_owned().and_then(|fd| File::from(fd).metadata());
        output.is_ok_and(|output| (output.dev(), output.ino()) == (entry.dev(), entry.ino()))
    };
    same(io::stdout().as_fd()) || same(io::stderr().as_fd())
}

/// Creates a node in `dir`, and returns the path of its configuration.
pub fn create(dir: &Path, drives: u8, size: ByteSize, listen: Listen) -> Result<PathBuf> {
    let failed = || format!("cannot create a node in {}", dir.display());
    let lock = fs::create_dir_all(dir).and_then(|()| File::open(dir)).with_context(failed)?;
    if lock.try_lock().is_err() || find(dir)?.is_some() {
        bail!("{} is in use by another `scree dev`: choose another --dir", dir.display());
    }

    let (unfinished, node) = (dir.join(UNFINISHED), dir.join(NODE));
    if unfinished.exists() {
        fs::remove_dir_all(&unfinished).with_context(failed)?;
    }
    say(format_args!("Creating {drives} x {size} of drive files in {}", node.display()));
    if let Err(error) = build(&unfinished, drives, size, listen) {
        let _ = fs::remove_dir_all(&unfinished);
        return Err(error.context(failed()));
    }
    fs::rename(&unfinished, &node)
        .and_then(|()| files::sync_parent(&node))
        // Any directory above may be new too; those that cannot be opened were not made here.
        .and_then(|()| dir.canonicalize())
        .and_then(|dir| {
            dir.ancestors().flat_map(File::open).try_for_each(|dir| match dir.sync_all() {
                Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
                outcome => outcome,
            })
        })
        .with_context(failed)?;
    Ok(node.join(CONFIG))
}

fn build(node: &Path, drives: u8, size: ByteSize, listen: Listen) -> Result<()> {
    fs::create_dir(node)?;
    let names: Vec<_> = (0..drives).map(|index| format!("drive{index}")).collect();
    let paths: Vec<_> = names.iter().map(|name| node.join(name)).collect();
    for path in &paths {
        create_drive_file(path, size.as_u64()).map_err(|error| {
            anyhow!("a drive file of {size}: {error}; choose another --drive-size or --dir")
        })?;
    }
    let cluster = format::create_cluster(&paths, None)?;
    let text = config::generate(cluster, &names, listen)?;
    let text = format!("{text}cores: {CORES_MAX}\npid_file: pid\n");
    files::replace(&node.join(CONFIG), &text, files::PRIVATE)
}
