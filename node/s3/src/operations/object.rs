//! GET, HEAD and PUT of an object.

use super::Service;
use crate::body::Body;
use crate::class::{self, Class, Names};
use crate::conditions::{self, Precondition};
use crate::content::Content;
use crate::dates;
use crate::error::{Code, Result};
use crate::http::{Method, Request, Response};
use crate::ingest::Ingested;
use crate::metadata::Metadata;
use crate::stored::{Attributes, Object, Summary};
use crate::xml::Document;

pub async fn get(service: &Service, request: &Request<'_>) -> Result<Response> {
    let target = service.target(request.resource()).await?;
    let (object, hold) = if request.method == Method::Head {
        (service.read_object(&target).await?.ok_or(Code::NoSuchKey)?.1, None)
    } else {
        let (_, object, hold) = service.hold_object(&target).await?;
        (object, Some(hold))
    };
    let Object { summary, attributes, data } = object;
    let modified = conditions::is_modified(request, conditions::READ, &summary)?;
    let range = if modified { conditions::requested_range(request, &summary)? } else { None };
    let mut response = Response::new(match range {
        Some(_) => 206,
        None if modified => 200,
        None => 304,
    });
    response
        .header("ETag", &summary.etag())
        .formatted_header("Last-Modified", dates::http(summary.modified_ms / 1000))
        .header("Accept-Ranges", "bytes");
    attributes.metadata.add_headers(request, &mut response)?;
    if summary.class != Class::Standard {
        response.header(class::HEADER, Names::fetch(&service.client).await?.of(summary.class)?);
    }
    if !modified {
        return Ok(response);
    }
    // A client would compare a range's bytes with the whole object's checksum, and reject them.
    if let Some(range) = &range {
        let (first, last, size) = (range.start, range.end - 1, summary.size);
        response.formatted_header("Content-Range", format_args!("bytes {first}-{last}/{size}"));
    } else if let Some(checksum) = &attributes.checksum
        && request.header("x-amz-checksum-mode").is_some()
    {
        checksum.add_headers(&mut response);
    }
    let range = range.unwrap_or(0..summary.size);
    let length = range.end - range.start;
    let Some(hold) = hold else {
        return Ok(response.with_content(length, Content::default()));
    };
    let mut content = Content::new(&service.client, hold, data, range);
    // Before the head is sent, while a failure can still be a status.
    content.fetch().await?;
    Ok(response.with_content(length, content))
}

/// Tags cannot be set, so there are none. Version 2 of the AWS CLI asks before a large copy.
pub async fn tags(service: &Service, request: &Request<'_>) -> Result<Response> {
    let target = service.target(request.resource()).await?;
    service.read_object(&target).await?.ok_or(Code::NoSuchKey)?;
    let mut document = Document::new("Tagging");
    document.text("TagSet", "");
    Ok(Response::xml(document))
}

pub async fn put(
    service: &Service,
    request: &Request<'_>,
    body: &mut Body<'_>,
) -> Result<Response> {
    let (metadata, precondition) = (Metadata::of(request)?, Precondition::of(request)?);
    let target = service.target(request.resource()).await?;
    let class = Class::requested(&service.client, request).await?;
    if request.expects_continue {
        // The client is waiting to hear whether its body is wanted.
        service.guard(&target, precondition).await?;
    }
    let mut ingested =
        service.ingest().object(body, &target.locator, class.pool(target.pool)).await?;
    let object = assemble(&mut ingested, metadata, class);
    service.replace(&target, precondition, Some(&object)).await?;
    let mut response = Response::new(200);
    response.header("ETag", &object.summary.etag());
    if let Some(checksum) = &object.attributes.checksum {
        checksum.add_headers(&mut response);
    }
    Ok(response)
}

/// Takes the content, and leaves `ingested` with its hold and its share of the memory budget.
pub(super) fn assemble(ingested: &mut Ingested, metadata: Metadata, class: Class) -> Object {
    let digested = &mut ingested.digested;
    let modified_ms = dates::now_ms();
    Object {
        summary: Summary { size: digested.size, modified_ms, md5: digested.md5, parts: 0, class },
        attributes: Attributes { metadata, checksum: digested.checksum.take(), upload: None },
        data: std::mem::take(&mut ingested.data),
    }
}
