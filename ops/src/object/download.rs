//! Fetching an object to a file or to standard output.

use std::fs::{File, Permissions};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use http_body_util::BodyExt;
use hyper::Method;
use hyper::body::{Body, Incoming};
use tokio::time::timeout;

use super::{interruptible, transfer_bar};
use crate::s3::{Call, Client, Name, PATIENCE};

pub async fn get(client: &Client, from: &Name, file: Option<PathBuf>) -> Result<()> {
    let body = client.send(&Call::new(Method::GET, from)).await?.into_body();
    let Some(mut path) = file.filter(|path| path != Path::new("-")) else {
        return copy(body, &mut std::io::stdout().lock()).await;
    };
    if path.is_dir() {
        path.push(Path::new(&from.key).file_name().context("name a file, not a directory")?);
    }
    save(body, &path).await.with_context(|| path.display().to_string())
}

async fn save(body: Incoming, path: &Path) -> Result<()> {
    // A link is followed, and a device or a pipe is written to, not replaced.
    let old = path.metadata().ok();
    if old.as_ref().is_some_and(|old| !old.is_file()) {
        return copy(body, &mut File::options().write(true).open(path)?).await;
    }
    let path = path.canonicalize().or_else(|_| std::path::absolute(path))?;
    let mut draft = tempfile::Builder::new()
        .prefix(".scree-")
        .permissions(Permissions::from_mode(if old.is_some() { 0o600 } else { 0o666 }))
        .tempfile_in(path.parent().context("it names no file")?)?;
    interruptible(copy(body, &mut draft)).await?;
    if let Some(old) = old {
        // Only root can give a file away; anyone else becomes its owner, as with `mv`.
        let _ = fchown(draft.as_file(), Some(old.uid()), Some(old.gid()));
        draft.as_file().set_permissions(Permissions::from_mode(old.mode() & 0o777))?;
    }
    draft.as_file().sync_all()?;
    draft.persist(&path)?;
    Ok(crate::files::sync_parent(&path)?)
}

async fn copy(mut body: Incoming, to: &mut impl Write) -> Result<()> {
    let bar = transfer_bar(body.size_hint().exact())?;
    while let Some(frame) = timeout(PATIENCE, body.frame()).await.context("the download stalled")? {
        let bytes = frame.context("the download broke off")?.into_data().unwrap_or_default();
        to.write_all(&bytes).context("cannot write")?;
        bar.inc(bytes.len() as u64);
    }
    to.flush().context("cannot write")
}
