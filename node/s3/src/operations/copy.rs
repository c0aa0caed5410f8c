//! Copies within the cluster, into an object or into a part.

use std::borrow::Cow;
use std::time::Duration;

use scree_client::{Change, Expect, Hold, Stamp};
use tokio::sync::SemaphorePermit;

use super::object::assemble;
use super::upload::{self, OpenUpload};
use super::{ATTEMPTS_MAX, Service, Target};
use crate::checksum::Kind;
use crate::class::{self, Class};
use crate::conditions::{self, Precondition};
use crate::content::CopySource;
use crate::dates;
use crate::error::{Code, Error, Result};
use crate::http::{Request, Response};
use crate::ingest::REQUEST_BYTES_MAX;
use crate::metadata::Metadata;
use crate::route::check_key;
use crate::stored::{self, OBJECT, Object};
use crate::text::decode_path;
use crate::xml::Document;

/// A copy waits for memory to write with while it holds memory to read with. The smallest budget
/// has room for this many, per core, so copies cannot starve each other.
pub const CONCURRENT_MAX: usize = 2;
const WAIT_MAX: Duration = Duration::from_secs(30);

fn source_path<'a>(request: &'a Request) -> Result<Cow<'a, str>> {
    let source = request.header("x-amz-copy-source").unwrap_or_default();
    if source.contains('?') {
        return Err(Error::not_implemented("copying from a version"));
    }
    decode_path(source.strip_prefix('/').unwrap_or(source))
}

async fn find_source<'a>(service: &Service, path: &'a str) -> Result<Target<'a>> {
    let resource = path.split_once('/').filter(|(_, key)| !key.is_empty());
    let resource = resource
        .ok_or_else(|| Code::InvalidArgument.because("x-amz-copy-source must be BUCKET/KEY."))?;
    check_key(resource.1)?;
    service.target(resource).await
}

async fn read_source(
    service: &Service,
    request: &Request<'_>,
    source: &Target<'_>,
) -> Result<(Stamp, Object, Hold)> {
    let (stamp, object, hold) = service.hold_object(source).await?;
    if !conditions::is_modified(request, conditions::COPY_SOURCE, &object.summary)? {
        return Err(Code::PreconditionFailed.into());
    }
    Ok((stamp, object, hold))
}

async fn take_turn<'a>(
    service: &'a Service,
    source: &Object,
) -> Result<Option<SemaphorePermit<'a>>> {
    if source.data.chunks.is_empty() {
        return Ok(None);
    }
    let turn = scree_io::timeout(WAIT_MAX, service.copies.acquire()).await;
    Ok(Some(turn.ok().and_then(Result::ok).ok_or(Code::SlowDown)?))
}

pub async fn object(service: &Service, request: &Request<'_>) -> Result<Response> {
    let metadata = match request.header("x-amz-metadata-directive") {
        None | Some("COPY") => None,
        Some("REPLACE") => Some(Metadata::of(request)?),
        Some(_) => return Err(Code::InvalidArgument.because("The directive is COPY or REPLACE.")),
    };
    let kind = Kind::requested(request, "x-amz-checksum-algorithm")?;
    let precondition = Precondition::of(request)?;
    let path = source_path(request)?;
    let target = service.target(request.resource()).await?;
    let source = find_source(service, &path).await?;
    let in_place = source.locator == target.locator;
    let class = Class::requested(&service.client, request).await?;
    let pool = class.pool(target.pool);
    let restates_class = request.header(class::HEADER).is_some();
    if in_place && metadata.is_none() && kind.is_none() && !restates_class {
        return Err(Code::InvalidRequest.because("A copy onto itself must change something."));
    }

    for _ in 0..ATTEMPTS_MAX {
        let (stamp, mut object, hold) = read_source(service, request, &source).await?;
        let metadata = metadata.clone().unwrap_or_else(|| object.attributes.metadata.clone());
        let _ingested;
        if in_place && kind.is_none() && object.data.is_in(pool) {
            // The owner stays the same, so the chunks can stay too.
            precondition.check(Some(&object.summary))?;
            object.summary.modified_ms = dates::now_ms();
            object.summary.class = class;
            object.attributes.metadata = metadata;
        } else {
            if object.summary.size > REQUEST_BYTES_MAX {
                return Err(Code::InvalidRequest.because("Copy a source above 5 GiB in parts."));
            }
            service.guard(&target, precondition).await?;
            let _turn = take_turn(service, &object).await?;
            let kind = kind.or(object.attributes.checksum.map(|checksum| checksum.kind));
            let mut content =
                CopySource::new(&service.client, hold, object.data, 0..object.summary.size, kind);
            let mut ingested = service.ingest().object(&mut content, &target.locator, pool).await?;
            object = assemble(&mut ingested, metadata, class);
            _ingested = ingested;
        }
        if in_place {
            // A write that came in between must not be undone.
            let put = Change::Put(OBJECT, object.to_record());
            if !service.commit(&target, vec![(OBJECT, Expect::At(stamp))], vec![put]).await? {
                continue;
            }
        } else {
            service.replace(&target, precondition, Some(&object)).await?;
        }
        let mut document = Document::new("CopyObjectResult");
        document.text("ETag", &object.summary.etag());
        document.text("LastModified", &dates::iso(object.summary.modified_ms));
        if let Some(checksum) = &object.attributes.checksum {
            checksum.add_elements(&mut document);
        }
        return Ok(Response::xml(document));
    }
    Err(Code::ConditionalRequestConflict.into())
}

pub async fn part(service: &Service, request: &Request<'_>) -> Result<Response> {
    let (number, path) = (upload::part_number(request)?, source_path(request)?);
    let upload = OpenUpload::find(service, request).await?;
    let (_, object, hold) =
        read_source(service, request, &find_source(service, &path).await?).await?;
    let range = match request.header("x-amz-copy-source-range") {
        Some(text) => conditions::parse_copy_range(text, object.summary.size)?,
        None => 0..object.summary.size,
    };
    let ingested = {
        let _turn = take_turn(service, &object).await?;
        let kind = upload.summary.scheme.map(|scheme| scheme.kind);
        let mut content = CopySource::new(&service.client, hold, object.data, range, kind);
        service.ingest().part(&mut content, &upload.target.locator, upload.summary.pool).await?
    };
    let part = upload.add_part(service, number, ingested).await?;
    let mut document = Document::new("CopyPartResult");
    document.text("ETag", &stored::etag(&part.md5, 0));
    document.text("LastModified", &dates::iso(part.modified_s * 1000));
    if let Some(checksum) = &part.checksum {
        checksum.add_element(&mut document);
    }
    Ok(Response::xml(document))
}
