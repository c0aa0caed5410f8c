//! GET and HEAD of an object.

use std::ops::Range;

use super::Call;
use super::call::{VERSION_HEADER, version_of};
use super::upload::parse_part_number;
use crate::access::Ask;
use crate::checksum::Checksum;
use crate::class::{self, Class, Names};
use crate::conditions;
use crate::content::Content;
use crate::dates;
use crate::error::{Code, Result};
use crate::history::{Found, Target};
use crate::http::{Method, Request, Response};
use crate::lock::{self, hold_name};
use crate::sse::{self, Seal};
use crate::stored::Object;

pub async fn object(call: Call<'_>) -> Result<Response> {
    let (service, request) = (call.service, call.request);
    let (target, is_get) = (call.target().await?, request.method == Method::Get);
    if request.header(sse::HEADER).is_some() {
        return Err(
            Code::InvalidArgument.because("Only a write takes x-amz-server-side-encryption.")
        );
    }
    let Found { object, hold, .. } = call.find(&target, call.ask(), is_get).await?;
    let (summary, description) = (object.summary, &object.attributes.description);
    let seal = description.seal.as_ref();
    let key = match seal.is_some()
        || request.headers.iter().any(|(name, _)| name.starts_with(sse::HEADER))
    {
        true => Box::pin(Seal::open(seal, &service.accounts.keyring, request, sse::OWN)).await?,
        false => None,
    };
    // Or a link could make any public object a web page of this origin.
    if call.caller.user().is_none()
        && request.query.iter().any(|(name, _)| name.starts_with("response-"))
    {
        return Err(Code::InvalidRequest.because("Only a signed request can override headers."));
    }

    let modified = conditions::is_modified(request, conditions::READ, &summary)?;
    let (range, checksum) = if modified { select(request, &object)? } else { (None, None) };
    let mut response = Response::new(match range {
        Some(_) => 206,
        None if modified => 200,
        None => 304,
    });
    response
        .header("ETag", &summary.etag())
        .formatted_header("Last-Modified", dates::http(summary.modified_ms / 1000))
        .header("Accept-Ranges", "bytes")
        .optional_header(VERSION_HEADER, version_of(&target.bucket, &summary).as_deref());
    description.metadata.add_headers(request, &mut response)?;
    call.describe(&target, &object, &mut response);
    add_annotations(call, &target, &object, &mut response);
    if summary.class != Class::Standard {
        response.header(class::HEADER, Names::fetch(&service.client).await?.of(summary.class)?);
    }
    if !modified {
        return Ok(response);
    }
    if summary.parts > 0 && request.parameter("partNumber").is_some() {
        response.formatted_header("x-amz-mp-parts-count", summary.parts);
    }
    if let Some(range) = &range {
        let (first, last, size) = (range.start, range.end - 1, summary.size);
        response.formatted_header("Content-Range", format_args!("bytes {first}-{last}/{size}"));
    }
    if let Some(checksum) = checksum.filter(|_| request.header("x-amz-checksum-mode").is_some()) {
        checksum.add_header(&mut response);
        let whole = object.attributes.checksum.as_ref().unwrap_or(checksum);
        response.header("x-amz-checksum-type", whole.scheme().type_name());
    }
    let range = range.unwrap_or(0..summary.size);
    let length = range.end - range.start;
    if !is_get || length == 0 {
        return Ok(response.with_content(length, Content::default()));
    }
    let mut content = Content::new(&service.client, hold, object, key, range);
    // Before the head is sent, while a failure can still be a status.
    content.fetch().await?;
    Ok(response.with_content(length, content))
}

type Selection<'o> = (Option<Range<u64>>, Option<&'o Checksum>);

/// The range that is asked for, unless it is the whole, and the checksum of exactly those bytes.
fn select<'o>(request: &Request, object: &'o Object) -> Result<Selection<'o>> {
    let (summary, whole) = (&object.summary, object.attributes.checksum.as_ref());
    let Some(number) = request.parameter("partNumber").map(parse_part_number).transpose()? else {
        let range = conditions::requested_range(request, summary)?;
        let checksum = whole.filter(|_| range.is_none());
        return Ok((range, checksum));
    };
    if request.header("range").is_some() {
        return Err(
            Code::InvalidRequest.because("A request has a Range or a partNumber, not both.")
        );
    } else if number > summary.parts.max(1) {
        return Err(Code::InvalidPartNumber.into());
    }
    let (range, checksum) = match object.attributes.segments.get(..number.into()) {
        Some([before @ .., part]) if summary.parts > 0 => {
            let start = before.iter().map(|segment| segment.size).sum();
            (start..start + part.size, part.checksum.as_ref())
        }
        _ => (0..summary.size, whole),
    };
    match range.is_empty() {
        false => Ok((Some(range), checksum)),
        true if summary.size == 0 => Ok((None, checksum)),
        // No Content-Range can describe it.
        true => Err(Code::InvalidPartNumber.because("The part is empty.")),
    }
}

/// Each only for a caller who may read it.
fn add_annotations(call: Call<'_>, target: &Target<'_>, object: &Object, response: &mut Response) {
    let may = |action| call.may(&target.bucket, Ask { action, object: Some(object), ..call.ask() });
    let description = &object.attributes.description;
    if !description.tags.is_empty() && may("GetObjectTagging") {
        response.formatted_header("x-amz-tagging-count", description.tags.pairs().len());
    }
    if let Some(retention) = description.lock.retention.filter(|_| may("GetObjectRetention")) {
        response.header(lock::MODE, retention.mode.name());
        response.header(lock::UNTIL, &dates::precise_iso(retention.until_ms));
    }
    if let Some(on) = description.lock.hold.filter(|_| may("GetObjectLegalHold")) {
        response.header(lock::HOLD, hold_name(on));
    }
}
