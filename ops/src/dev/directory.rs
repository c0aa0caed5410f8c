//! The directory of `scree dev`.
//!
//! Nodes are built under other names, and renamed when all are whole, `node0` first. So what a
//! killed start left behind has either never held an object, or lacks only its name.

use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use bytesize::ByteSize;
use scree_cluster::{Addresses, Founder};
use scree_io::real::create_drive_file;
use serde_json::json;

use super::{Block, NODES_MAX};
use crate::config::{self, Listen, edit};
use crate::{files, format, say};

const UNFINISHED: &str = "scree-new";
const CONFIG: &str = "scree.yaml";

/// Leaves the rest of a large machine to its other work.
const CORES_MAX: usize = 4;

fn node(dir: &Path, index: usize) -> PathBuf {
    dir.join(format!("node{index}"))
}

fn unfinished(dir: &Path, index: usize) -> PathBuf {
    node(dir, index).with_extension(UNFINISHED)
}

fn is_unfinished(name: &OsStr) -> bool {
    let index = name
        .to_str()
        .and_then(|name| name.strip_prefix("node")?.strip_suffix(UNFINISHED)?.strip_suffix('.'));
    index.is_some_and(|index| index.parse::<u16>().is_ok())
}

/// The nodes' numbers and configurations in `dir`, or none if nodes may be created there.
pub fn find(dir: &Path) -> Result<Option<Vec<(usize, PathBuf)>>> {
    let config = |index| node(dir, index).join(CONFIG);
    if config(0).exists() {
        let is_there = |index: &usize| {
            config(*index).exists()
                || fs::rename(unfinished(dir, *index), node(dir, *index)).is_ok()
        };
        return Ok(Some(
            (0..NODES_MAX.into()).filter(is_there).map(|index| (index, config(index))).collect(),
        ));
    }
    let unreadable = || format!("cannot use {} as --dir", dir.display());
    let entries = match fs::read_dir(dir) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        entries => entries.with_context(unreadable)?,
    };
    for entry in entries {
        let entry = entry.with_context(unreadable)?;
        let name = entry.file_name();
        if !is_unfinished(&name)
            && name != "lost+found"
            && !entry.metadata().is_ok_and(is_our_output)
        {
            bail!(
                "{} holds other data ({}) and no readable node0/{CONFIG}, so it was left \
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

/// Creates a node for each block, and returns the paths of their configurations.
pub fn create(dir: &Path, blocks: &[Block], drives: u8, size: ByteSize) -> Result<Vec<PathBuf>> {
    let failed = || format!("cannot create a node in {}", dir.display());
    let lock = fs::create_dir_all(dir).and_then(|()| File::open(dir)).with_context(failed)?;
    if lock.try_lock().is_err() || find(dir)?.is_some() {
        bail!("{} is in use by another `scree dev`: choose another --dir", dir.display());
    }

    let clear = || {
        let mut entries =
            fs::read_dir(dir)?.flatten().filter(|entry| is_unfinished(&entry.file_name()));
        entries.try_for_each(|entry| fs::remove_dir_all(entry.path()))
    };
    clear().with_context(failed)?;
    say(format_args!(
        "Creating {} x {size} of drive files in {}",
        blocks.len() * usize::from(drives),
        dir.display()
    ));
    if let Err(error) = build(dir, blocks, drives, size) {
        let _ = clear();
        return Err(error.context(failed()));
    }
    let name = |index| {
        fs::rename(unfinished(dir, index), node(dir, index))?;
        files::sync_parent(&node(dir, index))
    };
    (files::sync_parent(&node(dir, 0)))
        .and_then(|()| (0..blocks.len()).try_for_each(name))
        // Any directory above may be new too; those that cannot be opened were not made here.
        .and_then(|()| dir.canonicalize())
        .and_then(|dir| {
            dir.ancestors().flat_map(File::open).try_for_each(|dir| match dir.sync_all() {
                Err(error) if error.kind() == ErrorKind::InvalidInput => Ok(()),
                outcome => outcome,
            })
        })
        .with_context(failed)?;
    Ok((0..blocks.len()).map(|index| node(dir, index).join(CONFIG)).collect())
}

fn build(dir: &Path, blocks: &[Block], drives: u8, size: ByteSize) -> Result<()> {
    let names: Vec<_> = (0..drives).map(|index| format!("drive{index}")).collect();
    let paths = |index| Vec::from_iter(names.iter().map(|name| unfinished(dir, index).join(name)));
    let (mut founders, mut members) = (Vec::new(), Vec::new());
    let (keys, secret) = (config::random_keys()?, config::random_text(40)?);
    for (index, block) in blocks.iter().enumerate() {
        fs::create_dir(unfinished(dir, index))?;
        for path in paths(index) {
            create_drive_file(&path, size.as_u64()).map_err(|error| {
                anyhow!("a drive file of {size}: {error}; choose another --drive-size or --dir")
            })?;
        }
        let (uuid, name) = (config::random_uuid()?, format!("node{index}"));
        let mut settings =
            vec![("node", json!(uuid)), ("name", json!(name)), ("cluster_secret", json!(secret))];
        settings.extend(block.settings(blocks).split_off(2));
        members.push(if blocks.len() > 1 { edit::lines(&settings) } else { String::new() });
        let addresses = Addresses { peer: block.peer(), replication: block.peer() };
        founders.push(Founder {
            uuid,
            name,
            rack: None,
            addresses,
            drives: format::sources(&paths(index)),
        });
    }
    let cluster = match blocks.len() {
        1 => format::create_cluster(&paths(0), None)?,
        _ => format::found_cluster(founders)?,
    };
    for (index, (block, member)) in blocks.iter().zip(members).enumerate() {
        let text = config::generate(cluster, &names, Listen::loopback(block.0), &keys);
        let text = format!("{text}cores: {CORES_MAX}\npid_file: pid\n{member}");
        files::replace(&unfinished(dir, index).join(CONFIG), &text, files::PRIVATE)?;
    }
    Ok(())
}
