//! `scree fs versions`, `cat` and `restore`.

use std::ffi::{OsStr, OsString};
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use scree_fs::{Error, FileId, Kind, Mount, Reference, VersionId};
use serde::Serialize;

use super::report::date;
use crate::report::{Format, plain, table};
use crate::say;

const READ_BYTES: u64 = 1 << 20;

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Target {
    path: Option<OsString>,
    /// A file's or a version's, as `scree fs versions` shows them
    #[arg(long)]
    id: Option<Reference>,
}

#[derive(Serialize)]
struct Row {
    id: String,
    file: String,
    parent: Option<String>,
    /// `present`, `old` or `deleted`.
    state: &'static str,
    /// When it was written. For what a directory has lost, when it was deleted.
    time: String,
    size_bytes: Option<u64>,
    /// Only for what a directory has lost.
    name: Option<String>,
}

impl Target {
    fn shown(&self) -> String {
        let path = self.path.as_ref().map(|path| plain(&path.to_string_lossy()));
        path.or(self.id.map(|id| id.to_string())).unwrap_or_default()
    }

    /// The one that has the path comes first, and then the latest to be deleted.
    async fn files(&self, mount: &Mount) -> scree_fs::Result<Vec<FileId>> {
        match &self.path {
            Some(path) => mount.resolve_all(path.as_bytes()).await,
            None => Ok(self.id.iter().map(|id| id.file).collect()),
        }
    }
}

async fn rows(mount: &Mount, file: FileId) -> scree_fs::Result<Vec<Row>> {
    let (attributes, id) = (mount.attributes(file, None).await?, |version: VersionId| {
        Reference { file, version: Some(version) }.to_string()
    });
    if attributes.kind == Kind::Directory {
        let row = |(name, file, time): (bytes::Bytes, FileId, _)| {
            let (id, name) = (file.to_string(), Some(String::from_utf8_lossy(&name).into()));
            Row {
                file: id.clone(),
                id,
                parent: None,
                state: "deleted",
                time: date(time),
                size_bytes: None,
                name,
            }
        };
        return Ok(mount.deleted(file).await?.into_iter().map(row).collect());
    }
    let states = [if attributes.links == 0 { "deleted" } else { "present" }]
        .into_iter()
        .chain(std::iter::repeat("old"));
    let versions = mount.versions(file).await?.into_iter().zip(states).map(|(it, state)| Row {
        id: id(it.id),
        file: file.to_string(),
        parent: it.parent.map(id),
        state,
        time: date(it.made),
        size_bytes: Some(it.size),
        name: None,
    });
    Ok(versions.collect())
}

pub async fn versions(mount: &Mount, target: &Target, format: &Format) -> Result<()> {
    let mut all = Vec::new();
    for file in target.files(mount).await.with_context(|| target.shown())? {
        match rows(mount, file).await {
            // It has expired meanwhile.
            Err(Error::Gone) if target.path.is_some() => {}
            rows => all.extend(rows.with_context(|| target.shown())?),
        }
    }
    format.print(&all, |all| {
        let last = |it: &Row| {
            it.name
                .clone()
                .or(it.size_bytes.map(|bytes| ByteSize(bytes).to_string()))
                .unwrap_or_default()
        };
        let header = [
            "ID",
            "STATE",
            "TIME",
            if all.iter().any(|it| it.name.is_some()) { "NAME" } else { "SIZE" },
        ];
        table(
            header,
            all.iter().map(|it| [it.id.clone(), it.state.into(), it.time.clone(), last(it)]),
        )
    })
}

pub async fn cat(mount: &Mount, target: &Target) -> Result<()> {
    let print = async {
        let file = match (&target.path, target.id) {
            (_, Some(Reference { file, version: Some(version) })) => {
                mount.open_version(file, version).await?
            }
            (_, Some(Reference { file, .. })) => mount.open_still(file).await?,
            (path, None) => {
                mount
                    .open_still(
                        mount.resolve(path.as_deref().unwrap_or_default().as_bytes()).await?,
                    )
                    .await?
            }
        };
        for offset in (0..file.size()).step_by(READ_BYTES as usize) {
            let data = file.read(offset..offset + READ_BYTES).await?.concat();
            // On another thread, so that a slow reader does not cost this one its leases.
            let write =
                move || std::io::stdout().write_all(&data).and_then(|()| std::io::stdout().flush());
            match tokio::task::spawn_blocking(write).await? {
                Err(error) if error.kind() == ErrorKind::BrokenPipe => break,
                written => written.context("cannot write to standard output")?,
            }
        }
        anyhow::Ok(())
    };
    print.await.with_context(|| target.shown())
}

pub async fn restore(mount: &Mount, target: &Target, to: Option<&OsStr>) -> Result<()> {
    let restore = async {
        let mut reference = target.id;
        for file in target.files(mount).await? {
            if reference.is_none() && mount.attributes(file, None).await?.links == 0 {
                reference = Some(Reference { file, version: None });
            }
        }
        let reference = reference
            .context("nothing that was deleted from there is kept: give the --id of a version")?;
        let place = match to.map(OsStr::as_bytes) {
            Some(path) => {
                let (directory, name) = path
                    .split_at(path.iter().rposition(|byte| *byte == b'/').map_or(0, |at| at + 1));
                Some((mount.resolve(directory).await.context("--to")?, name))
            }
            None => None,
        };
        match mount.restore(reference, place).await {
            Err(Error::Exists) => {
                anyhow::bail!("another file has that name: give it a free one with --to")
            }
            outcome => anyhow::Ok(outcome?),
        }
    };
    restore.await.with_context(|| target.shown())?;
    say(format_args!("Restored {}.", target.shown()));
    Ok(())
}
