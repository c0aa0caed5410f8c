//! `scree fs export`

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Component, Path};

use anyhow::{Context, Result, ensure};
use scree_fs::{Kind, Pending, Status};

use super::waiting;
use crate::report::plain;
use crate::say;

/// It gets the caller as its owner, and so no set-user-id.
fn copy(from: &Path, to: &Path, kind: Kind) -> io::Result<()> {
    fs::create_dir_all(if kind == Kind::Directory { to } else { to.parent().unwrap_or(to) })?;
    match kind {
        Kind::Symlink => std::os::unix::fs::symlink(from.read_link()?, to),
        Kind::File => {
            let mut source = File::open(from)?;
            let about = source.metadata()?;
            let mode = about.permissions().mode() & 0o777;
            let mut target = File::options().write(true).create_new(true).mode(mode).open(to)?;
            io::copy(&mut source, &mut target)?;
            target.set_modified(about.modified()?)
        }
        _ => Ok(()),
    }
}

/// Puts the files into `files/`, and a list of all changes into `changes.txt`.
pub fn export(point: &Path, status: &Status, directory: &Path) -> Result<()> {
    ensure!(status.changes > 0, "no change is waiting");
    let prepare = || {
        let known =
            std::path::absolute(directory)?.ancestors().find_map(|it| it.canonicalize().ok());
        ensure!(known.is_none_or(|it| !it.starts_with(point)), "it is inside the mount");
        fs::DirBuilder::new().recursive(true).mode(0o700).create(directory)?;
        ensure!(fs::read_dir(directory)?.next().is_none(), "it is not empty");
        let list = String::from_iter(status.pending.iter().map(|it| waiting::line(it) + "\n"));
        Ok(fs::write(directory.join("changes.txt"), list)?)
    };
    prepare().with_context(|| directory.display().to_string())?;
    let (mut copied, mut failed) = (0, 0);
    for Pending { path, kind, is_written, .. } in status.pending.iter().filter(|it| !it.is_deleted)
    {
        let path = Path::new(OsStr::from_bytes(path));
        let outcome = match path.components().all(|part| matches!(part, Component::Normal(_))) {
            true => copy(&point.join(path), &directory.join("files").join(path), *kind),
            false => Err(ErrorKind::InvalidFilename.into()),
        };
        match outcome {
            Ok(()) => copied += 1,
            // It was only renamed, and the cluster has its contents.
            Err(error) if error.kind() == ErrorKind::NetworkDown && !is_written => {}
            Err(error) => {
                eprintln!("{}: {error}", plain(&path.to_string_lossy()));
                failed += 1;
            }
        }
    }
    rustix::fs::syncfs(File::open(directory)?)?;
    ensure!(failed == 0, "{failed} files could not be exported");
    say(format_args!(
        "Exported to {}; files and directories: {copied}.",
        directory.join("files").display()
    ));
    Ok(())
}
