//! Deleting one object, or many.

use futures_util::{StreamExt, stream};

use super::{Service, Target, XML_BYTES_MAX};
use crate::body::Body;
use crate::conditions::Precondition;
use crate::error::{Code, Result};
use crate::http::{Request, Response};
use crate::ingest::Ingested;
use crate::route::{KEY_BYTES_MAX, check_key};
use crate::xml::{Document, Element};

const KEYS_MAX: usize = 1000;
const CONCURRENT_MAX: usize = 64;
/// Escaping makes a key up to six times as long, and each may come with an error.
const RESULT_BYTES_MAX: usize = KEYS_MAX * (6 * KEY_BYTES_MAX + 1024);
/// The shortest entry has 29 bytes, and its result can be an error of several hundred.
const RESULT_GROWTH_MAX: usize = 24;

struct Entry {
    /// Cut to the longest valid length.
    key: String,
    /// The ETag that the object must have, or why the entry is refused.
    etag: Result<Option<String>>,
}

pub async fn one(service: &Service, request: &Request<'_>) -> Result<Response> {
    let target = service.target(request.resource()).await?;
    service.replace(&target, Precondition::of(request)?, None).await?;
    Ok(Response::new(204))
}

pub async fn many(
    service: &Service,
    request: &Request<'_>,
    body: &mut Body<'_>,
) -> Result<Response> {
    let bucket = service.target(request.resource()).await?;
    if !body.has_digest() {
        return Err(Code::InvalidRequest
            .because("DeleteObjects needs Content-MD5 or an x-amz-checksum-* header."));
    }
    // The result is paid for now: once objects are deleted, it is too late to refuse.
    let charge = |length: usize| length + RESULT_BYTES_MAX.min(RESULT_GROWTH_MAX * length);
    let Ingested { data, permit, .. } =
        service.ingest().document(body, XML_BYTES_MAX, charge).await?;
    let (entries, quiet) = parse(&data.inline)?;
    drop(data);

    let bucket = &bucket;
    let mut results = stream::iter(entries)
        .map(|Entry { key, etag }| async move {
            let result = delete_entry(service, bucket, &key, etag).await;
            (key, result)
        })
        .buffered(CONCURRENT_MAX);
    let mut document = Document::new("DeleteResult");
    while let Some((key, result)) = results.next().await {
        match result {
            Ok(()) if quiet => continue,
            Ok(()) => document.nest("Deleted", |entry| _ = entry.text("Key", &key)),
            Err(error) => document.nest("Error", |entry| {
                entry
                    .text("Key", &key)
                    .text("Code", error.code.name())
                    .text("Message", &error.message);
            }),
        };
    }
    Ok(Response::xml(document).holding(permit))
}

/// The entries, and whether the result is to be quiet.
fn parse(text: &[u8]) -> Result<(Vec<Entry>, bool)> {
    let root = Element::parse(text, "Delete")?;
    let (mut entries, mut quiet) = (Vec::new(), false);
    for child in &root.children {
        match &*child.name {
            "Quiet" => quiet = child.text.trim().eq_ignore_ascii_case("true"),
            "Object" => {
                let key = child.children.iter().find(|field| field.name == "Key");
                let key = key.filter(|key| !key.text.is_empty() && key.children.is_empty());
                let key = &key.ok_or(Code::MalformedXML)?.text;
                entries.push(Entry {
                    key: key[..key.floor_char_boundary(KEY_BYTES_MAX)].to_owned(),
                    etag: check_key(key).and_then(|()| required_etag(child)),
                });
            }
            _ => return Err(Code::MalformedXML.into()),
        }
    }
    if !(1..=KEYS_MAX).contains(&entries.len()) {
        return Err(Code::MalformedXML.because("A deletion lists from 1 to 1000 objects."));
    }
    Ok((entries, quiet))
}

fn required_etag(entry: &Element) -> Result<Option<String>> {
    let mut etag = None;
    for field in &entry.children {
        match &*field.name {
            "Key" => {}
            "ETag" => etag = Some(field.text.clone()),
            _ => return Err(field.unsupported()),
        }
    }
    Ok(etag)
}

async fn delete_entry(
    service: &Service,
    bucket: &Target<'_>,
    key: &str,
    etag: Result<Option<String>>,
) -> Result<()> {
    let etag = etag?;
    let precondition = etag.as_deref().map_or(Precondition::None, Precondition::Matches);
    let target = Target { key, locator: bucket.id.locator(key), ..*bucket };
    service.replace(&target, precondition, None).await
}
