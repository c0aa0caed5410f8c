//! Deleting one object or version, or many.

use futures_util::{StreamExt, stream};

use super::call::VERSION_HEADER;
use super::{Call, XML_BYTES_MAX};
use crate::access::Ask;
use crate::body::Body;
use crate::conditions::Precondition;
use crate::dates;
use crate::error::{Code, Result};
use crate::history::{Target, Which};
use crate::http::Response;
use crate::ingest::Ingested;
use crate::route::{KEY_BYTES_MAX, check_key};
use crate::stored::Summary;
use crate::text::decimal;
use crate::xml::{Document, Element};

const KEYS_MAX: usize = 1000;
const CONCURRENT_MAX: usize = 64;
const VERSION_BYTES_MAX: usize = 64;
/// Escaping makes a key up to six times as long, and each may come with an error.
const RESULT_BYTES_MAX: usize = KEYS_MAX * (6 * KEY_BYTES_MAX + 1024);
/// The shortest entry has 29 bytes, and its result can be an error of several hundred.
const RESULT_GROWTH_MAX: usize = 24;

/// Gives the delete marker that it added or removed, if it did.
async fn delete(
    call: Call<'_>,
    target: &Target<'_>,
    version: Option<&str>,
    precondition: Precondition<'_>,
) -> Result<Option<Summary>> {
    let bucket = &target.bucket;
    call.require(bucket, Ask { version, ..Ask::on("DeleteObject", target.key) })?;
    let precondition = call.admit(target, precondition)?;
    let touched = match Which::parse(version)? {
        Which::Current => {
            target.delete(precondition, call.caller.user().unwrap_or(bucket.owner)).await
        }
        which => target.remove(which, precondition, call.bypasses(bucket, target.key)).await,
    };
    Ok(touched?.filter(Summary::is_marker))
}

pub async fn one(call: Call<'_>) -> Result<Response> {
    let (target, version) = (call.target().await?, call.request.parameter("versionId"));
    let marker = delete(call, &target, version, Precondition::of(call.request)?).await?;
    let mut response = Response::new(204);
    response.optional_header("x-amz-delete-marker", marker.map(|_| "true"));
    response
        .optional_header(VERSION_HEADER, marker.map(|it| it.version_text()).as_deref().or(version));
    Ok(response)
}

struct Entry<'a> {
    key: &'a str,
    version: Option<&'a str>,
    element: &'a Element,
}

pub async fn many(call: Call<'_>, body: &mut Body<'_>) -> Result<Response> {
    let Target { buckets, bucket, .. } = call.target().await?;
    // Rights differ by key, but a stranger to the whole bucket is refused before its body is read.
    call.screen(&bucket, Ask::to("DeleteObject"))?;
    if !body.has_digest() {
        return Err(Code::InvalidRequest
            .because("DeleteObjects needs Content-MD5 or an x-amz-checksum-* header."));
    }
    // The result is paid for now: once objects are deleted, it is too late to refuse.
    let charge = |length: usize| length + RESULT_BYTES_MAX.min(RESULT_GROWTH_MAX * length);
    let Ingested { data, permit, .. } =
        call.service.ingest().document(body, XML_BYTES_MAX, charge).await?;
    let root = Element::parse(&data.inline, "Delete")?;
    drop(data);
    let (entries, quiet) = parse(&root)?;

    // Versions of one key take turns, or they would keep defeating each other's batches.
    let delete_all = async |entries: &[Entry<'_>]| {
        let mut results = Vec::new();
        for entry in entries {
            // A refusal waits for nothing else, and a policy takes time.
            scree_io::yield_now().await;
            let target = Target::new(buckets, bucket.clone(), entry.key);
            results.push(match check_key(entry.key).and_then(|()| precondition(entry.element)) {
                Ok(precondition) => delete(call, &target, entry.version, precondition).await,
                Err(error) => Err(error),
            });
        }
        stream::iter(results)
    };
    let results = stream::iter(entries.chunk_by(|a, b| a.key == b.key)).map(delete_all);
    let results: Vec<_> = results.buffered(CONCURRENT_MAX).flatten().collect().await;
    let deleted = entries.iter().zip(&results).filter(|(_, result)| result.is_ok());
    call.caller.keys.get_or_init(|| deleted.map(|(entry, _)| entry.key.into()).collect());
    let mut document = Document::new("DeleteResult");
    for (entry, result) in entries.iter().zip(results).filter(|(_, it)| !quiet || it.is_err()) {
        document.nest(if result.is_ok() { "Deleted" } else { "Error" }, |it| {
            it.text("Key", cut(entry.key, KEY_BYTES_MAX));
            it.optional("VersionId", entry.version.map(|text| cut(text, VERSION_BYTES_MAX)));
            match &result {
                Ok(None) => it,
                Ok(Some(marker)) => it
                    .flag("DeleteMarker", true)
                    .text("DeleteMarkerVersionId", &marker.version_text()),
                Err(error) => it.text("Code", error.code.name()).text("Message", &error.message),
            };
        });
    }
    Ok(Response::xml(document).holding(permit))
}

fn cut(text: &str, bytes_max: usize) -> &str {
    &text[..text.floor_char_boundary(bytes_max)]
}

/// The entries, and whether the result is to be quiet.
fn parse(root: &Element) -> Result<(Vec<Entry<'_>>, bool)> {
    root.only(&["Quiet", "Object"]).or(Err(Code::MalformedXML))?;
    let entries = root.all("Object").map(|element| {
        let key = Some(element.required("Key")?.only_text()?).filter(|key| !key.is_empty());
        let version = element.word("VersionId")?.filter(|version| !version.is_empty());
        Ok(Entry { key: key.ok_or(Code::MalformedXML)?, version, element })
    });
    let entries: Vec<_> = entries.collect::<Result<_>>()?;
    if !(1..=KEYS_MAX).contains(&entries.len()) {
        return Err(Code::MalformedXML.because("A deletion lists from 1 to 1000 objects."));
    }
    Ok((entries, root.flag("Quiet")?))
}

fn precondition(entry: &Element) -> Result<Precondition<'_>> {
    entry.only(&["Key", "VersionId", "ETag", "Size", "LastModifiedTime"])?;
    let parsed = |name, parse: fn(&str) -> Option<u64>| -> Result<_> {
        Ok(entry.word(name)?.map(|text| parse(text).ok_or(Code::MalformedXML)).transpose()?)
    };
    let seconds =
        |text: &str| dates::parse_http(text).or(dates::parse_iso(text).map(|ms| ms / 1000));
    Ok(Precondition {
        is_absent: false,
        etags: entry.word("ETag")?,
        size: parsed("Size", decimal)?,
        modified_s: parsed("LastModifiedTime", seconds)?,
    })
}
