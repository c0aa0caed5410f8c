//! What the commands that move data share.

use std::fs::{File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use anyhow::{Context, Result, anyhow};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use tokio::signal::unix::{SignalKind, signal};

/// Shown only on a terminal.
pub fn transfer_bar(bytes: Option<u64>) -> Result<ProgressBar> {
    let (bar, template) = match bytes {
        Some(bytes) => {
            (ProgressBar::new(bytes), "{bar:24} {percent:>3}% {bytes_per_sec}, {eta} left")
        }
        None => (ProgressBar::no_length(), "{spinner} {bytes}, {bytes_per_sec}"),
    };
    Ok(bar
        .with_style(ProgressStyle::with_template(template)?)
        .with_finish(ProgressFinish::AndClear))
}

/// Turns Ctrl-C and SIGTERM into a failure of `work`, so that the caller can clean up.
pub async fn interruptible<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    // The signal comes first: it also ends the program that feeds a pipe, which looks like an end of input.
    tokio::select! {
        biased;
        _ = interrupt.recv() => Err(anyhow!("interrupted")),
        _ = terminate.recv() => Err(anyhow!("interrupted")),
        outcome = work => outcome,
    }
}

/// A file is replaced only once `write` has filled another, which it is told is new and empty.
pub async fn save(
    path: &Path,
    write: impl AsyncFnOnce(&mut File, bool) -> Result<()>,
) -> Result<()> {
    // A link is followed, and a device or a pipe is written to, not replaced.
    let old = path.metadata().ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return write(&mut File::options().write(true).open(path)?, false).await;
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let mut draft = tempfile::Builder::new()
        .prefix(".scree-")
        .permissions(Permissions::from_mode(if old.is_some() { 0o600 } else { 0o666 }))
        .tempfile_in(path.parent().context("it names no file")?)?;
    interruptible(write(draft.as_file_mut(), true)).await?;
    if let Some(old) = old {
        // Only root can give a file away; anyone else becomes its owner, as with `mv`.
        let _ = fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
        draft.as_file().set_permissions(Permissions::from_mode(old.mode() & 0o777))?;
    }
    draft.as_file().sync_all()?;
    draft.persist(&path)?;
    Ok(crate::files::sync_parent(&path)?)
}
