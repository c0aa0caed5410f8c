//! Deleting one object, or many.

use futures_util::{StreamExt, stream};

use super::{Service, Target, XML_BYTES_MAX};
use crate::body::Body;
use crate::conditions::Precondition;
use crate::error::{Code, Result};
use crate::http::{Request, Response};
use crate::route::check_key;
use crate::xml::{Document, Element};

const KEYS_MAX: usize = 1000;
const CONCURRENT_MAX: usize = 64;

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
    let text = service.document(body, XML_BYTES_MAX).await?;
    let root = Element::parse(&text.data.inline, "Delete")?;
    let (mut entries, mut quiet) = (Vec::new(), false);
    for child in &root.children {
        match &*child.name {
            "Quiet" => quiet = child.text.trim().eq_ignore_ascii_case("true"),
            "Object" => {
                let key = child.children.iter().find(|field| field.name == "Key");
                let key = key.filter(|key| !key.text.is_empty() && key.children.is_empty());
                entries.push((&*key.ok_or(Code::MalformedXML)?.text, child));
            }
            _ => return Err(Code::MalformedXML.into()),
        }
    }
    if !(1..=KEYS_MAX).contains(&entries.len()) {
        return Err(Code::MalformedXML.because("A deletion lists from 1 to 1000 objects."));
    }

    let bucket = &bucket;
    let mut results = stream::iter(entries)
        .map(|(key, entry)| async move { (key, delete_entry(service, bucket, key, entry).await) })
        .buffered(CONCURRENT_MAX);
    let mut document = Document::new("DeleteResult");
    while let Some((key, result)) = results.next().await {
        match result {
            Ok(()) if quiet => continue,
            Ok(()) => document.nest("Deleted", |entry| _ = entry.text("Key", key)),
            Err(error) => document.nest("Error", |entry| {
                entry
                    .text("Key", key)
                    .text("Code", error.code.name())
                    .text("Message", &error.message);
            }),
        };
    }
    Ok(Response::xml(document))
}

async fn delete_entry(
    service: &Service,
    bucket: &Target<'_>,
    key: &str,
    entry: &Element,
) -> Result<()> {
    check_key(key)?;
    let mut precondition = Precondition::None;
    for field in &entry.children {
        match &*field.name {
            "Key" => {}
            "ETag" => precondition = Precondition::Matches(&field.text),
            _ => return Err(field.unsupported()),
        }
    }
    let target = Target { key, locator: bucket.id.locator(key), ..*bucket };
    service.replace(&target, precondition, None).await
}
