//! Listing a bucket's objects, their versions, and its uploads.

use std::borrow::Cow;
use std::rc::Rc;

use bytes::Bytes;
use scree_records::{After, ListQuery, Listed, Page, Scope};

use super::{Call, page_size};
use crate::accounts::UserId;
use crate::buckets::Known;
use crate::class::Names;
use crate::dates;
use crate::error::{Code, Result};
use crate::history::{Target, Which, list_versions};
use crate::http::{Request, Response};
use crate::stored::{self, OBJECTS, Summary, UPLOADS, Upload, UploadId};
use crate::text::{base64, encode_path, from_base64, hex};
use crate::xml::Document;

/// What the listings have in common.
struct View<'a> {
    call: Call<'a>,
    bucket: Rc<Known>,
    prefix: &'a str,
    delimiter: Option<&'a str>,
    url_encoded: bool,
    limit: usize,
}

impl<'a> View<'a> {
    async fn new(call: Call<'a>, limit_name: &str) -> Result<Self> {
        let request = call.request;
        Ok(Self {
            call,
            bucket: call.permitted_bucket().await?,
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

    /// Of one family, or without one of all versions.
    async fn page(&self, family: Option<u8>, after: Option<After>) -> Result<Page> {
        let (client, limit) = (&self.call.service.client, self.limit);
        let delimiter = Bytes::copy_from_slice(self.delimiter.unwrap_or_default().as_bytes());
        let scope = Scope::Prefix { prefix: self.bucket.id.locator(self.prefix), delimiter };
        match family {
            _ if limit == 0 => Ok(Page::default()),
            Some(family) => Ok(client.list(ListQuery { family, scope, after, limit }).await?),
            None => list_versions(client, scope, after, limit).await,
        }
    }

    async fn owner(&self, writer: UserId) -> Result<Rc<str>> {
        self.call.service.accounts.name(self.bucket.owner_of(writer)).await
    }

    fn after(&self, key: Option<&str>, suffix: Option<Bytes>) -> Option<After> {
        key.map(|key| After { locator: self.bucket.id.locator(key), suffix })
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
                let prefix = self.show(self.bucket.id.key(locator)?);
                document.nest("CommonPrefixes", |entry| _ = entry.text("Prefix", &prefix));
            }
        }
        Ok(())
    }
}

fn resumption(page: &Page) -> Option<After> {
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

pub async fn objects(call: Call<'_>) -> Result<Response> {
    let Call { service, request, .. } = call;
    let v2 = match request.parameter("list-type") {
        None => false,
        Some("2") => true,
        Some(_) => return Err(Code::InvalidArgument.because("list-type must be 2.")),
    };
    let view = View::new(call, "max-keys").await?;
    let marker = request.parameter(if v2 { "start-after" } else { "marker" });
    let after = view.after(parse_token(request)?.as_deref().or(marker), None);
    let page = view.page(Some(OBJECTS), after).await?;
    let classes = Names::fetch(&service.client).await?;
    let next = resumption(&page);
    let next = next.as_ref().map(|next| view.bucket.id.key(&next.locator)).transpose()?;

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
        let (key, object) = (view.bucket.id.key(locator)?, stored::decode::<Summary>(summary)?);
        let class = classes.of(object.class)?;
        let owner = if owners { Some(view.owner(object.owner).await?) } else { None };
        document.nest("Contents", |entry| {
            entry
                .text("Key", &view.show(key))
                .text("LastModified", &dates::iso(object.modified_ms));
            add_content(entry, &object, class);
            if let Some(owner) = &owner {
                entry.user("Owner", owner);
            }
        });
    }
    view.add_prefixes(&page, &mut document)?;
    Ok(Response::xml(document))
}

fn add_content(entry: &mut Document, object: &Summary, class: &str) {
    entry.text("ETag", &object.etag()).number("Size", object.size).text("StorageClass", class);
}

pub async fn versions(call: Call<'_>) -> Result<Response> {
    let (service, request, view) = (call.service, call.request, View::new(call, "max-keys").await?);
    let given = |name| request.parameter(name).filter(|text| !text.is_empty());
    let (key_marker, id_marker) = (given("key-marker"), given("version-id-marker"));
    let resumed =
        Target::new(&service.buckets, view.bucket.clone(), key_marker.unwrap_or_default());
    let suffix = match Which::parse(id_marker)? {
        Which::Current => None,
        _ if key_marker.is_none() => {
            return Err(Code::InvalidArgument.because("version-id-marker needs key-marker."));
        }
        Which::Id(id) => Some(id.name().suffix),
        // If it has been removed, its key is listed again rather than partly skipped.
        Which::Null => (resumed.chain().await?)
            .map(|(_, chain)| chain.null.map(|id| id.name().suffix).unwrap_or_default()),
    };
    let newest_resumed = if suffix.is_some() { resumed.newest(1).await?.pop() } else { None };
    let page = view.page(None, view.after(key_marker, suffix)).await?;
    let classes = Names::fetch(&service.client).await?;

    let mut document = Document::new("ListVersionsResult");
    document.text("Name", &view.bucket.name).number("MaxKeys", view.limit);
    document.text("KeyMarker", &view.show(resumed.key));
    document.text("VersionIdMarker", id_marker.unwrap_or_default());
    view.describe(&page, &mut document);
    if let Some(After { locator, suffix }) = resumption(&page) {
        document.text("NextKeyMarker", &view.show(view.bucket.id.key(&locator)?));
        let id = suffix.map(|suffix| if suffix.is_empty() { "null".into() } else { hex(&suffix) });
        document.optional("NextVersionIdMarker", id.as_deref());
    }
    let mut previous = None;
    for item in &page.items {
        let Listed::Record { locator, summary, .. } = item else { continue };
        let (key, object) = (view.bucket.id.key(locator)?, stored::decode::<Summary>(summary)?);
        let is_latest = previous.replace(key) != Some(key)
            && (key != resumed.key
                || newest_resumed.is_some_and(|it| it.version == object.version));
        let (class, owner) = (classes.of(object.class)?, view.owner(object.owner).await?);
        document.nest(if object.is_marker() { "DeleteMarker" } else { "Version" }, |entry| {
            entry.text("Key", &view.show(key)).text("VersionId", &object.version_text());
            entry.flag("IsLatest", is_latest).text("LastModified", &dates::iso(object.modified_ms));
            if !object.is_marker() {
                add_content(entry, &object, class);
            }
            entry.user("Owner", &owner);
        });
    }
    view.add_prefixes(&page, &mut document)?;
    Ok(Response::xml(document))
}

pub async fn uploads(call: Call<'_>) -> Result<Response> {
    let Call { service, request, .. } = call;
    let view = View::new(call, "max-uploads").await?;
    let key_marker = request.parameter("key-marker");
    let id_marker = request.parameter("upload-id-marker").unwrap_or_default();
    let suffix = UploadId::parse(id_marker).map(|id| id.name().suffix);
    if suffix.is_none() && !id_marker.is_empty() && key_marker.is_some() {
        return Err(Code::InvalidArgument.because("upload-id-marker is not an upload's id."));
    }
    let page = view.page(Some(UPLOADS), view.after(key_marker, suffix)).await?;
    let classes = Names::fetch(&service.client).await?;

    let mut document = Document::new("ListMultipartUploadsResult");
    document.text("Bucket", request.resource().0).number("MaxUploads", view.limit);
    document.text("KeyMarker", &view.show(key_marker.unwrap_or_default()));
    document.text("UploadIdMarker", id_marker);
    view.describe(&page, &mut document);
    if let Some(After { locator, suffix }) = resumption(&page) {
        let id = suffix.map(|suffix| UploadId::from_suffix(&suffix)).transpose()?;
        document.text("NextKeyMarker", &view.show(view.bucket.id.key(&locator)?));
        document.text("NextUploadIdMarker", &id.map(UploadId::text).unwrap_or_default());
    }
    for item in &page.items {
        let Listed::Record { locator, suffix, summary, .. } = item else { continue };
        let (key, id) = (view.bucket.id.key(locator)?, UploadId::from_suffix(suffix)?);
        let upload: Upload = stored::decode(summary)?;
        let (class, owner) = (classes.of(upload.class)?, view.owner(upload.owner).await?);
        let initiator = service.accounts.name(upload.initiator.unwrap_or(upload.owner)).await?;
        document.nest("Upload", |entry| {
            entry.text("Key", &view.show(key)).text("UploadId", &id.text());
            entry.user("Initiator", &initiator).user("Owner", &owner);
            entry.text("StorageClass", class).text("Initiated", &dates::iso(upload.initiated_ms));
            if let Some(scheme) = upload.scheme {
                scheme.add_elements(entry);
            }
        });
    }
    view.add_prefixes(&page, &mut document)?;
    Ok(Response::xml(document))
}
