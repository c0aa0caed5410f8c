//! Fetching an object to a file or to standard output.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use http_body_util::BodyExt;
use hyper::Method;
use hyper::body::{Body, Incoming};
use tokio::time::timeout;

use crate::s3::{Call, Client, Name, PATIENCE};
use crate::transfer::{save, transfer_bar};

pub async fn get(client: &Client, from: &Name, file: Option<PathBuf>) -> Result<()> {
    let body = client.send(&Call::new(Method::GET, from)).await?.into_body();
    let Some(mut path) = file.filter(|path| path != Path::new("-")) else {
        return copy(body, &mut std::io::stdout().lock()).await;
    };
    if path.is_dir() {
        path.push(Path::new(&from.key).file_name().context("name a file, not a directory")?);
    }
    save(&path, async |file, _| copy(body, file).await)
        .await
        .with_context(|| path.display().to_string())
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
