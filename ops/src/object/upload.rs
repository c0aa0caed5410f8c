//! Storing a file or a stream of any size.

use std::io::Write;
use std::path::Path;
use std::pin::Pin;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::Method;
use indicatif::ProgressBar;
use quick_xml::escape::escape;
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::s3::{Call, Client, Name};
use crate::transfer::{interruptible, transfer_bar};

const PART_BYTES_MIN: u64 = 16 << 20;
const PARTS_MAX: u64 = 10_000;
const PARTS_AT_ONCE: usize = 4;

struct Source {
    name: String,
    reader: Pin<Box<dyn AsyncRead>>,
    /// `None` for a stream.
    size: Option<u64>,
    file: Option<tokio::fs::File>,
    parts: u64,
    bytes: u64,
}

impl Source {
    async fn open(path: &Path) -> std::io::Result<Self> {
        let (reader, size, file): (Pin<Box<dyn AsyncRead>>, _, _) = if path == Path::new("-") {
            (Box::pin(tokio::io::stdin()), None, None)
        } else {
            let file = tokio::fs::File::open(path).await?;
            let found = file.metadata().await?;
            (Box::pin(file.try_clone().await?), found.is_file().then_some(found.len()), Some(file))
        };
        Ok(Self { name: path.display().to_string(), reader, size, file, parts: 0, bytes: 0 })
    }

    /// Not the bytes read: a file of sysfs has fewer than its size.
    async fn size_now(&self) -> Option<u64> {
        Some(self.file.as_ref()?.metadata().await.ok()?.len())
    }

    /// Empty at the end. A stream's parts grow, so that S3's largest object fits.
    async fn next_part(&mut self) -> Result<Bytes> {
        let length = match self.size {
            Some(size) => size.div_ceil(PARTS_MAX).max(PART_BYTES_MIN),
            None => PART_BYTES_MIN << (self.parts / 1250).min(7),
        };
        let mut part = Vec::with_capacity(length as usize);
        let read = (&mut self.reader).take(length).read_to_end(&mut part).await;
        self.bytes += read.with_context(|| format!("cannot read {}", self.name))? as u64;
        let has_shrunk = (part.len() as u64) < length
            && self.size_now().await.zip(self.size).is_some_and(|(now, then)| now < then);
        ensure!(!has_shrunk, "{} has shrunk while it was read", self.name);
        self.parts += 1;
        Ok(part.into())
    }
}

#[derive(Deserialize)]
struct Begun {
    #[serde(rename = "UploadId")]
    id: String,
}

/// A failure can follow a status of 200, and has no such element.
#[derive(Deserialize)]
struct Completed {
    #[serde(rename = "ETag")]
    _etag: String,
}

/// Gives the object's size.
pub async fn put(client: &Client, file: &Path, to: &Name) -> Result<u64> {
    let mut source =
        Source::open(file).await.with_context(|| format!("cannot read {}", file.display()))?;
    let (bar, first) = (transfer_bar(source.size)?, source.next_part().await?);
    if client.ensure_bucket(&to.of_bucket()).await? {
        _ = writeln!(std::io::stderr(), "Created the bucket {}.", to.bucket);
    }
    if source.bytes < PART_BYTES_MIN {
        client.send(&Call { body: first, ..Call::new(Method::PUT, to) }).await?;
        return Ok(source.bytes);
    }
    let Begun { id } =
        client.document(&Call { query: &[("uploads", "")], ..Call::new(Method::POST, to) }).await?;
    let query = &[("uploadId", &*id)];
    let upload = async {
        let parts = put_parts(client, to, &id, first, &mut source, &bar).await?;
        let body = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>").into();
        client.document::<Completed>(&Call { query, body, ..Call::new(Method::POST, to) }).await
    };
    if let Err(error) = interruptible(upload).await {
        return match interruptible(client.send(&Call { query, ..Call::new(Method::DELETE, to) }))
            .await
        {
            Ok(_) => Err(error),
            Err(_) => Err(error.context(format!("the parts of upload {id} may be left behind"))),
        };
    }
    Ok(source.bytes)
}

/// Gives the elements that list the parts.
async fn put_parts(
    client: &Client,
    to: &Name,
    id: &str,
    first: Bytes,
    source: &mut Source,
    bar: &ProgressBar,
) -> Result<String> {
    let rest = stream::try_unfold(source, async |source| {
        let part = source.next_part().await?;
        anyhow::Ok((!part.is_empty()).then_some(((source.parts, part), source)))
    });
    let send = async |(number, body): (u64, Bytes)| {
        let (number, length) = (number.to_string(), body.len() as u64);
        let query = &[("partNumber", &*number), ("uploadId", id)];
        let response = client.send(&Call { query, body, ..Call::new(Method::PUT, to) }).await?;
        let etag = escape(response.headers().get("etag").context("a part got no ETag")?.to_str()?);
        bar.inc(length);
        anyhow::Ok(format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"))
    };
    stream::iter([Ok((1, first))])
        .chain(rest)
        .map_ok(send)
        .try_buffered(PARTS_AT_ONCE)
        .try_collect()
        .await
}
