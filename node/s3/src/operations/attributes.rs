//! GetObjectAttributes.

use super::Call;
use super::call::{VERSION_HEADER, version_of};
use crate::access::{ATTRIBUTES, Ask};
use crate::class::Names;
use crate::conditions;
use crate::dates;
use crate::error::{Code, Result};
use crate::http::{Request, Response};
use crate::sse::{self, Seal};
use crate::stored::{Object, Segment};
use crate::text::decimal;
use crate::xml::Document;

pub async fn get(call: Call<'_>) -> Result<Response> {
    let (service, request, target) = (call.service, call.request, call.target().await?);
    let ask = Ask { alias: Some(ATTRIBUTES), ..call.ask() };
    let Object { summary, attributes, .. } = call.find(&target, ask, false).await?.object;
    let seal = attributes.description.seal.as_ref();
    Seal::open(seal, &service.accounts.keyring, request, sse::OWN).await?;
    if !conditions::is_modified(request, conditions::READ, &summary)? {
        return Ok(Response::new(304));
    }
    let mut wanted = Vec::from_iter(
        request.header("x-amz-object-attributes").unwrap_or_default().split(',').map(str::trim),
    );
    wanted.sort_unstable();
    wanted.dedup();
    let mut document = Document::new("GetObjectAttributesResponse");
    for name in wanted {
        match (name, &attributes.checksum) {
            ("ETag", _) => document.text(name, summary.etag().trim_matches('"')),
            ("ObjectSize", _) => document.number(name, summary.size),
            ("StorageClass", _) => {
                document.text(name, Names::fetch(&service.client).await?.of(summary.class)?)
            }
            ("Checksum", Some(checksum)) => document.nest(name, |it| checksum.add_elements(it)),
            ("ObjectParts", _) if summary.parts > 0 => {
                add_parts(request, &attributes.segments, &mut document)?
            }
            ("Checksum" | "ObjectParts", _) => continue,
            _ => return Err(Code::InvalidArgument.because("x-amz-object-attributes is not valid.")),
        };
    }
    let mut response = Response::xml(document);
    response.formatted_header("Last-Modified", dates::http(summary.modified_ms / 1000));
    response.optional_header(VERSION_HEADER, version_of(&target.bucket, &summary).as_deref());
    Ok(response)
}

fn add_parts<'d>(
    request: &Request,
    parts: &[Segment],
    document: &'d mut Document,
) -> Result<&'d mut Document> {
    let number = |name, default, most: usize| {
        let number = request.header(name).map_or(Some(default), decimal);
        let bad = || Code::InvalidArgument.because(format!("{name} must be a whole number."));
        number.map(|number| number.min(most as u64) as usize).ok_or_else(bad)
    };
    let marker = number("x-amz-part-number-marker", 0, parts.len())?;
    let limit = number("x-amz-max-parts", 1000, 1000)?;
    let end = parts.len().min(marker + limit);
    Ok(document.nest("ObjectParts", |list| {
        list.number("PartsCount", parts.len()).number("PartNumberMarker", marker);
        list.number("NextPartNumberMarker", end).number("MaxParts", limit);
        list.flag("IsTruncated", end < parts.len());
        for (part, number) in parts[marker..end].iter().zip(marker + 1..) {
            list.nest("Part", |entry| {
                entry.number("PartNumber", number).number("Size", part.size);
                part.checksum.iter().for_each(|checksum| checksum.add_element(entry));
            });
        }
    }))
}
