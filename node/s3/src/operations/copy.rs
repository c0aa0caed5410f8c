//! Copies within the cluster, into an object or into a part.

use std::borrow::Cow;
use std::ops::Range;
use std::time::Duration;

use tokio::sync::SemaphorePermit;

use super::call::version_of;
use super::draft::Draft;
use super::upload::{self, OpenUpload};
use super::{Call, put};
use crate::access::Ask;
use crate::checksum::Kind;
use crate::cipher::Secret;
use crate::conditions::{self, Precondition};
use crate::content::{Content, CopySource};
use crate::error::{Code, Error, Result};
use crate::history::{Also, Found, Target};
use crate::http::{Request, Response};
use crate::ingest::REQUEST_BYTES_MAX;
use crate::records::ATTEMPTS_MAX;
use crate::route::check_key;
use crate::sse::{self, Seal};
use crate::stored::{self, Object, Summary};
use crate::tags::Tags;
use crate::text::decode_path;
use crate::xml::Document;
use crate::{class, dates};

/// A copy waits for memory to write with while it holds memory to read with. The smallest budget
/// has room for this many, per core, so copies cannot starve each other.
pub const CONCURRENT_MAX: usize = 2;
const WAIT_MAX: Duration = Duration::from_secs(30);
const SOURCE_VERSION: &str = "x-amz-copy-source-version-id";

/// The decoded path, and the version.
fn source_path<'a>(request: &'a Request) -> Result<(Cow<'a, str>, Option<&'a str>)> {
    let source = request.header("x-amz-copy-source").unwrap_or_default();
    let (path, version) = match source.split_once('?') {
        Some((path, query)) => {
            let unknown = || Error::not_implemented("that parameter of x-amz-copy-source");
            (path, Some(query.strip_prefix("versionId=").ok_or_else(unknown)?))
        }
        None => (source, None),
    };
    Ok((decode_path(path.strip_prefix('/').unwrap_or(path))?, version))
}

async fn find_source<'a>(call: Call<'a>, path: &'a str) -> Result<Target<'a>> {
    let (bucket, key) = (path.split_once('/').filter(|(_, key)| !key.is_empty()))
        .ok_or_else(|| Code::InvalidArgument.because("x-amz-copy-source must be BUCKET/KEY."))?;
    check_key(key)?;
    let bucket = call.find_bucket(bucket, "x-amz-source-expected-bucket-owner").await?;
    Ok(Target::new(&call.service.buckets, bucket, key))
}

/// With its data key.
async fn read_source(
    call: Call<'_>,
    source: &Target<'_>,
    ask: Ask<'_>,
) -> Result<(Found, Option<Secret>)> {
    let found = call.find(source, ask, true).await.map_err(|error| match error.code {
        Code::MethodNotAllowed => Code::InvalidRequest.because("A delete marker cannot be copied."),
        _ => error,
    })?;
    let seal = found.object.attributes.description.seal.as_ref();
    let key = Seal::open(seal, &call.service.accounts.keyring, call.request, sse::SOURCE).await?;
    if !conditions::is_modified(call.request, conditions::COPY_SOURCE, &found.object.summary)? {
        return Err(Code::PreconditionFailed.into());
    }
    Ok((found, key))
}

async fn open_source<'a>(
    call: Call<'a>,
    (found, key): (Found, Option<Secret>),
    range: Range<u64>,
    checksum: Option<Kind>,
) -> Result<(CopySource, Option<SemaphorePermit<'a>>)> {
    let (service, length, mut turn) = (call.service, range.end - range.start, None);
    if length > REQUEST_BYTES_MAX {
        return Err(Code::InvalidRequest.because("Copy a source above 5 GiB in parts."));
    }
    if !found.object.data.chunks.is_empty() {
        let waited = scree_io::timeout(WAIT_MAX, service.copies.acquire()).await;
        turn = Some(waited.ok().and_then(Result::ok).ok_or(Code::SlowDown)?);
    }
    let content = Content::new(&service.client, found.hold, found.object, key, range);
    Ok((CopySource::new(content, length, checksum), turn))
}

fn replaces(request: &Request, directive: &str) -> Result<bool> {
    match request.header(directive) {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(Code::InvalidArgument.because("A directive is COPY or REPLACE.")),
    }
}

pub async fn object(call: Call<'_>) -> Result<Response> {
    let (service, request, target) = (call.service, call.request, call.target().await?);
    let new_metadata = replaces(request, "x-amz-metadata-directive")?;
    let new_tags = replaces(request, "x-amz-tagging-directive")?;
    let kind = Kind::requested(request, "x-amz-checksum-algorithm")?;
    let (precondition, (path, version)) = (call.precondition(&target)?, source_path(request)?);
    let source = find_source(call, &path).await?;
    let reading = Ask { version, ..Ask::on("GetObject", source.key) };
    let in_place = source.locator == target.locator;

    for attempt in 0..ATTEMPTS_MAX {
        let (found, key) = read_source(call, &source, reading).await?;
        let old = &found.object.attributes.description;
        let tags = if new_tags { Tags::in_header(request)? } else { old.tags.clone() };
        if !new_tags && !tags.is_empty() {
            let ask = Ask { action: "GetObjectTagging", object: Some(&found.object), ..reading };
            call.require(&source.bucket, ask)?;
        }
        let mut draft = Draft::new(call, &target, tags).await?;
        if !new_metadata {
            draft.description.metadata = old.metadata.clone();
        }
        let is_restated = request.header(class::HEADER).is_some()
            || sse::is_requested(request)
            || old.seal.is_some() != draft.description.seal.is_some();
        if in_place && !new_metadata && !is_restated && kind.is_none() && version.is_none() {
            return Err(Code::InvalidRequest.because("A copy onto itself must change something."));
        }

        // A write that comes in between must not be undone, nor chunks listed that it has freed.
        let also = if in_place { found.guard() } else { Also::default() };
        let (size, source_version) =
            (found.object.summary.size, version_of(&source.bucket, &found.object.summary));
        let destination = draft.destination(&target);
        let keeps_chunks = in_place
            && kind.is_none()
            && found.object.data.is_in(destination.pool)
            && matches!(
                (&old.seal, &draft.description.seal),
                (None, None) | (Some(Seal::Cluster(_)), Some(Seal::Cluster(_)))
            );
        let mut ingested;
        let mut object = if keeps_chunks {
            redescribe(call, found.object, draft, key).await?
        } else {
            precondition_now(&target, precondition).await?;
            service.quotas.check(&target, [size, 1]).await?;
            let kind = kind.or(found.object.attributes.checksum.as_ref().map(|it| it.kind));
            let (mut content, _turn) = open_source(call, (found, key), 0..size, kind).await?;
            ingested = service.ingest().object(&mut content, &destination).await?;
            draft.assemble(&mut ingested)
        };
        service.quotas.charge(&target, [size, 1]).await?;
        if !in_place {
            target.put(precondition, &mut object).await?;
        } else if !target.try_put(attempt, precondition, &mut object, also).await? {
            continue;
        }
        let mut document = Document::new("CopyObjectResult");
        document.text("ETag", &object.summary.etag());
        document.text("LastModified", &dates::iso(object.summary.modified_ms));
        object.attributes.checksum.iter().for_each(|it| it.add_elements(&mut document));
        let mut response = put::announce(call, &target, &object, Response::xml(document));
        response.optional_header(SOURCE_VERSION, source_version.as_deref());
        return Ok(response);
    }
    Err(precondition.contention())
}

async fn precondition_now(target: &Target<'_>, precondition: Precondition<'_>) -> Result<()> {
    if precondition.is_none() {
        Ok(())
    } else {
        precondition.check(target.snapshot().await?.current())
    }
}

/// The key stays the same, so the chunks can stay too, and with them the data key.
async fn redescribe(
    call: Call<'_>,
    mut object: Object,
    draft: Draft,
    key: Option<Secret>,
) -> Result<Object> {
    let Draft { mut description, owner, class, .. } = draft;
    if let Some(key) = key {
        description.seal = Some(Seal::Cluster(call.service.accounts.keyring.keep(&key.0).await?));
    }
    object.summary = Summary { modified_ms: dates::now_ms(), class, owner, ..object.summary };
    object.attributes.description = description;
    Ok(object)
}

pub async fn part(call: Call<'_>) -> Result<Response> {
    let (service, request) = (call.service, call.request);
    let (number, (path, version)) = (upload::part_number(request)?, source_path(request)?);
    let upload = OpenUpload::find(call).await?;
    let (destination, source) = (upload.destination(call).await?, find_source(call, &path).await?);
    let read =
        read_source(call, &source, Ask { version, ..Ask::on("GetObject", source.key) }).await?;
    let summary = read.0.object.summary;
    let range = match request.header("x-amz-copy-source-range") {
        Some(text) => conditions::parse_copy_range(text, summary.size)?,
        None => 0..summary.size,
    };
    service.quotas.check(&upload.target, [range.end - range.start, 0]).await?;
    let ingested = {
        let kind = upload.summary.scheme.map(|scheme| scheme.kind);
        let (mut content, _turn) = open_source(call, read, range, kind).await?;
        service.ingest().part(&mut content, &destination).await?
    };
    let (part, checksum) = upload.add_part(call, number, ingested).await?;
    let mut document = Document::new("CopyPartResult");
    document.text("ETag", &stored::etag(&part.md5, 0));
    document.text("LastModified", &dates::iso(part.modified_ms));
    checksum.iter().for_each(|checksum| checksum.add_element(&mut document));
    let mut response = Response::xml(document);
    response.optional_header(SOURCE_VERSION, version_of(&source.bucket, &summary).as_deref());
    Seal::add_headers(upload.plan.description.seal.as_ref(), request, &mut response);
    Ok(response)
}
