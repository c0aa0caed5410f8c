//! Listing a bucket's objects, and its uploads.

use std::borrow::Cow;

use bytes::Bytes;
use scree_client::{After, ListQuery, Listed, Page, Scope};

use super::{Service, add_owner, page_size};
use crate::class::Names;
use crate::dates;
use crate::error::{Code, Result};
use crate::http::{Request, Response};
use crate::stored::{self, BucketId, OBJECTS, Summary, UPLOADS, Upload, UploadId};
use crate::text::{base64, encode_path, from_base64};
use crate::xml::Document;

/// What the three listings have in common.
struct View<'a> {
    id: BucketId,
    prefix: &'a str,
    delimiter: Option<&'a str>,
    url_encoded: bool,
    limit: usize,
}

impl<'a> View<'a> {
    async fn new(service: &Service, request: &'a Request<'_>, limit_name: &str) -> Result<Self> {
        Ok(Self {
            id: service.buckets.find(request.resource().0).await?.id,
            prefix: request.parameter("prefix").unwrap_or_default(),
            delimiter: request.parameter("delimiter").filter(|text| !text.is_empty()),
            url_encoded: match request.parameter("encoding-type") {
                None => false,
                Some("url") => true,
                Some(_) => return Err(Code::InvalidArgument.because("encoding-type must be url.")),
            },
            limit: page_size(request, limit_name)?,
        })
    }

    async fn page(&self, service: &Service, family: u8, after: Option<After>) -> Result<Page> {
        if self.limit == 0 {
            return Ok(Page::default());
        }
        let delimiter = Bytes::copy_from_slice(self.delimiter.unwrap_or_default().as_bytes());
        let scope = Scope::Prefix { prefix: self.id.locator(self.prefix), delimiter };
        Ok(service.client.list(ListQuery { family, scope, after, limit: self.limit }).await?)
    }

    fn after(&self, key: Option<&str>, suffix: Option<Bytes>) -> Option<After> {
        key.map(|key| After { locator: self.id.locator(key), suffix })
    }

    fn show<'t>(&self, text: &'t str) -> Cow<'t, str> {
        if self.url_encoded { encode_path(text) } else { text.into() }
    }

    fn describe(&self, page: &Page, document: &mut Document) {
        document.text("Prefix", &self.show(self.prefix));
        document.optional("Delimiter", self.delimiter.map(|text| self.show(text)).as_deref());
        document.optional("EncodingType", self.url_encoded.then_some("url"));
        document.flag("IsTruncated", page.more);
    }

    fn add_prefixes(&self, page: &Page, document: &mut Document) -> Result<()> {
        for item in &page.items {
            if let Listed::Prefix(locator) = item {
                let prefix = self.show(self.id.key(locator)?);
                document.nest("CommonPrefixes", |entry| _ = entry.text("Prefix", &prefix));
            }
        }
        Ok(())
    }
}

pub(super) fn resumption(page: &Page) -> Option<After> {
    page.items.last().filter(|_| page.more).map(Listed::after)
}

/// A continuation token is the last name listed, in base64.
pub(super) fn parse_token(request: &Request) -> Result<Option<String>> {
    let parse = |token| {
        let name = from_base64(token).and_then(|bytes| String::from_utf8(bytes).ok());
        name.ok_or_else(|| Code::InvalidArgument.because("The continuation token is not valid."))
    };
    request.parameter("continuation-token").filter(|token| !token.is_empty()).map(parse).transpose()
}

pub async fn objects(service: &Service, request: &Request<'_>) -> Result<Response> {
    let v2 = match request.parameter("list-type") {
        None => false,
        Some("2") => true,
        Some(_) => return Err(Code::InvalidArgument.because("list-type must be 2.")),
    };
    let view = View::new(service, request, "max-keys").await?;
    let marker = request.parameter(if v2 { "start-after" } else { "marker" });
    let after = view.after(parse_token(request)?.as_deref().or(marker), None);
    let page = view.page(service, OBJECTS, after).await?;
    let classes = Names::fetch(&service.client).await?;
    let next = resumption(&page);
    let next = next.as_ref().map(|next| view.id.key(&next.locator)).transpose()?;

    let mut document = Document::new("ListBucketResult");
    document.text("Name", request.resource().0).number("MaxKeys", view.limit);
    view.describe(&page, &mut document);
    let marker = marker.map(|marker| view.show(marker));
    if v2 {
        document.number("KeyCount", page.items.len()).optional("StartAfter", marker.as_deref());
        document.optional("ContinuationToken", request.parameter("continuation-token"));
        document
            .optional("NextContinuationToken", next.map(|key| base64(key.as_bytes())).as_deref());
    } else {
        document.text("Marker", &marker.unwrap_or_default());
        document.optional("NextMarker", next.map(|key| view.show(key)).as_deref());
    }
    let owners =
        !v2 || request.parameter("fetch-owner").is_some_and(|v| v.eq_ignore_ascii_case("true"));
    for item in &page.items {
        let Listed::Record { locator, summary, .. } = item else { continue };
        let (key, object) = (view.id.key(locator)?, stored::decode::<Summary>(summary)?);
        let class = classes.of(object.class)?;
        document.nest("Contents", |entry| {
            entry
                .text("Key", &view.show(key))
                .text("LastModified", &dates::iso(object.modified_ms));
            entry.text("ETag", &object.etag()).number("Size", object.size);
            entry.text("StorageClass", class);
            if owners {
                add_owner(entry, "Owner");
            }
        });
    }
    view.add_prefixes(&page, &mut document)?;
    Ok(Response::xml(document))
}

pub async fn uploads(service: &Service, request: &Request<'_>) -> Result<Response> {
    let view = View::new(service, request, "max-uploads").await?;
    let key_marker = request.parameter("key-marker");
    let id_marker = request.parameter("upload-id-marker").unwrap_or_default();
    let suffix = UploadId::parse(id_marker).map(|id| id.name().suffix);
    if suffix.is_none() && !id_marker.is_empty() && key_marker.is_some() {
        return Err(Code::InvalidArgument.because("upload-id-marker is not an upload's id."));
    }
    let page = view.page(service, UPLOADS, view.after(key_marker, suffix)).await?;
    let classes = Names::fetch(&service.client).await?;

    let mut document = Document::new("ListMultipartUploadsResult");
    document.text("Bucket", request.resource().0).number("MaxUploads", view.limit);
    document.text("KeyMarker", &view.show(key_marker.unwrap_or_default()));
    document.text("UploadIdMarker", id_marker);
    view.describe(&page, &mut document);
    if let Some(After { locator, suffix }) = resumption(&page) {
        let id = suffix.map(|suffix| UploadId::from_suffix(&suffix)).transpose()?;
        document.text("NextKeyMarker", &view.show(view.id.key(&locator)?));
        document.text("NextUploadIdMarker", &id.map(UploadId::text).unwrap_or_default());
    }
    for item in &page.items {
        let Listed::Record { locator, suffix, summary, .. } = item else { continue };
        let (key, id) = (view.id.key(locator)?, UploadId::from_suffix(suffix)?);
        let upload: Upload = stored::decode(summary)?;
        let class = classes.of(upload.class)?;
        document.nest("Upload", |entry| {
            entry.text("Key", &view.show(key)).text("UploadId", &id.text());
            add_owner(entry, "Initiator");
            add_owner(entry, "Owner");
            entry.text("StorageClass", class).text("Initiated", &dates::iso(upload.initiated_ms));
            if let Some(scheme) = upload.scheme {
                scheme.add_elements(entry);
            }
        });
    }
    view.add_prefixes(&page, &mut document)?;
    Ok(Response::xml(document))
}
