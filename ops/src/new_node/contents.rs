//! What an operator should know about a drive before it is formatted.

use std::fs::{self, File};
use std::io::{ErrorKind, Seek, SeekFrom};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;
use std::process::Command;

use anyhow::{Result, bail};
use scree_cluster::Contents;

use crate::machine::{entries, read};
use crate::report::plain;

/// The kernel refuses to open a block device that is in use. For a file it does not, so loop
/// devices are looked for here.
pub fn size_if_idle(path: &Path) -> Result<u64> {
    let found = match fs::metadata(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!("it is missing: correct the path, or make a drive file with fallocate")
        }
        found => found?,
    };
    if !found.is_file() && !found.file_type().is_block_device() {
        bail!("it is neither a block device nor a file");
    }
    for number in entries("/sys/block", "loop") {
        let backing = read(format!("/sys/block/loop{number}/loop/backing_file"));
        let backing = backing.and_then(|backing| fs::metadata(backing).ok());
        if backing.is_some_and(|it| (it.dev(), it.ino()) == (found.dev(), found.ino())) {
            bail!("it is in use behind /dev/loop{number}, which may be mounted: detach that first");
        }
    }
    Ok(File::open(path)?.seek(SeekFrom::End(0))?)
}

/// As the end of "it holds".
pub fn describe(path: &Path, contents: Contents) -> String {
    match contents {
        Contents::Cluster(cluster) => {
            format!("the data of another cluster ({cluster}), or of an interrupted `scree init`")
        }
        Contents::Unusable => {
            "the data of a later Scree, or of a drive that has been cut short".into()
        }
        _ => signature(path).unwrap_or("other data".into()),
    }
}

/// By util-linux's `blkid`, if it is there.
fn signature(path: &Path) -> Option<String> {
    let probe = |program| Command::new(program).args(["-p", "-o", "export"]).arg(path).output();
    let output = probe("blkid").or_else(|_| probe("/sbin/blkid")).ok()?;
    let text = String::from_utf8_lossy(&output.stdout);
    let value = |key: &str| {
        text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix('=')).map(plain)
    };
    let what = match (value("TYPE"), value("USAGE").as_deref()) {
        (Some(kind), Some("filesystem")) => format!("a file system ({kind})"),
        (Some(kind), _) => format!("a volume ({kind})"),
        (None, _) => format!("a partition table ({})", value("PTTYPE")?),
    };
    Some(value("LABEL").map_or(what.clone(), |label| format!("{what} labelled {label}")))
}
