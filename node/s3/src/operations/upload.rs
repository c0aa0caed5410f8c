//! A multipart upload until it is completed.

use scree_client::{After, Change, Expect, ListQuery, Listed, Record, Scope};

use super::{Service, Target, add_owner, page_size};
use crate::body::Body;
use crate::checksum::{Kind, Scheme};
use crate::class::{Class, Names};
use crate::dates;
use crate::error::{Code, Result};
use crate::http::{Request, Response};
use crate::ingest::Ingested;
use crate::metadata::Metadata;
use crate::stored::{self, PARTS, Part, Upload, UploadId};
use crate::text::decimal;
use crate::xml::Document;

const PARTS_MAX: u16 = 10_000;

pub(super) fn parse_part_number(text: &str) -> Result<u16> {
    let number = decimal(text).and_then(|number| number.try_into().ok());
    number
        .filter(|number| (1..=PARTS_MAX).contains(number))
        .ok_or_else(|| Code::InvalidArgument.because("A part's number is from 1 to 10000."))
}

pub(super) fn part_number(request: &Request) -> Result<u16> {
    parse_part_number(request.parameter("partNumber").unwrap_or_default())
}

pub(super) fn upload_id(request: &Request) -> Result<UploadId> {
    Ok(request.parameter("uploadId").and_then(UploadId::parse).ok_or(Code::NoSuchUpload)?)
}

/// The changes that remove an upload with all its parts.
pub(super) fn removal(id: UploadId) -> Vec<Change> {
    vec![Change::Delete(id.name()), Change::DeletePrefix(id.parts())]
}

pub(super) struct OpenUpload<'a> {
    pub target: Target<'a>,
    id: UploadId,
    pub summary: Upload,
}

impl<'a> OpenUpload<'a> {
    pub async fn find(service: &Service, request: &'a Request<'_>) -> Result<Self> {
        let target = service.target(request.resource()).await?;
        let id = upload_id(request)?;
        let found = service.client.get(&target.locator, &id.name()).await?;
        let summary = stored::decode(&found.ok_or(Code::NoSuchUpload)?.1.summary)?;
        Ok(Self { target, id, summary })
    }

    pub async fn add_part(
        &self,
        service: &Service,
        number: u16,
        content: Ingested,
    ) -> Result<Part> {
        let Ingested { data, digested, hold, .. } = content;
        let part = Part {
            size: digested.size,
            modified_s: dates::now_ms() / 1000,
            md5: digested.md5,
            checksum: digested.checksum,
        };
        let record =
            Record { summary: stored::encode(&part), chunks: data.chunks, ..Record::default() };
        let still_open = vec![(self.id.name(), Expect::Present)];
        let put = vec![Change::Put(self.id.part(number), record)];
        if !service.commit(&self.target, still_open, put).await? {
            return Err(Code::NoSuchUpload.into());
        }
        drop(hold);
        Ok(part)
    }
}

pub async fn create(service: &Service, request: &Request<'_>) -> Result<Response> {
    let type_name = request.header("x-amz-checksum-type");
    let scheme = match Kind::requested(request, "x-amz-checksum-algorithm")? {
        Some(kind) => Some(Scheme::new(kind, type_name)?),
        None if type_name.is_none() => None,
        None => return Err(Code::InvalidRequest.because("A checksum type needs an algorithm.")),
    };
    let target = service.target(request.resource()).await?;
    let class = Class::requested(&service.client, request).await?;
    let pool = class.pool(target.pool);
    let upload = Upload { initiated_ms: dates::now_ms(), scheme, class, pool };
    let value = stored::encode(&Metadata::of(request)?);
    let record = Record { summary: stored::encode(&upload), chunks: Vec::new(), value };
    let id = UploadId::new(upload.initiated_ms);
    service.commit(&target, Vec::new(), vec![Change::Put(id.name(), record)]).await?;

    let mut document = Document::new("InitiateMultipartUploadResult");
    document.text("Bucket", target.bucket).text("Key", target.key).text("UploadId", &id.text());
    let mut response = Response::xml(document);
    if let Some(scheme) = scheme {
        response.header("x-amz-checksum-algorithm", scheme.kind.names().name);
        response.header("x-amz-checksum-type", scheme.type_name());
    }
    Ok(response)
}

pub async fn put_part(
    service: &Service,
    request: &Request<'_>,
    body: &mut Body<'_>,
) -> Result<Response> {
    let number = part_number(request)?;
    let upload = OpenUpload::find(service, request).await?;
    if let Some(scheme) = upload.summary.scheme {
        body.require_checksum(scheme.kind)?;
    }
    let ingested = service.ingest().part(body, &upload.target.locator, upload.summary.pool).await?;
    let part = upload.add_part(service, number, ingested).await?;
    let mut response = Response::new(200);
    response.header("ETag", &stored::etag(&part.md5, 0));
    if let Some(checksum) = &part.checksum {
        checksum.add_header(&mut response);
    }
    Ok(response)
}

pub async fn abort(service: &Service, request: &Request<'_>) -> Result<Response> {
    let target = service.target(request.resource()).await?;
    let id = upload_id(request)?;
    if !service.commit(&target, vec![(id.name(), Expect::Present)], removal(id)).await? {
        return Err(Code::NoSuchUpload.into());
    }
    Ok(Response::new(204))
}

pub async fn list_parts(service: &Service, request: &Request<'_>) -> Result<Response> {
    let limit = page_size(request, "max-parts")?;
    let marker = request.numeric_parameter("part-number-marker")?.unwrap_or(0);
    let marker = marker.min(PARTS_MAX.into()) as u16;
    let locator = service.target(request.resource()).await?.locator;
    let id = upload_id(request)?;
    let after = Some(After { locator: locator.clone(), suffix: Some(id.part(marker).suffix) });
    let scope = Scope::Locator { locator, suffix_prefix: id.parts().suffix };
    let page = service.client.list(ListQuery { family: PARTS, scope, after, limit }).await?;
    // After the listing: an upload that is open now was open then, so no part is missing.
    let OpenUpload { target, summary, .. } = OpenUpload::find(service, request).await?;

    let mut document = Document::new("ListPartsResult");
    document.text("Bucket", target.bucket).text("Key", target.key).text("UploadId", &id.text());
    add_owner(&mut document, "Initiator");
    add_owner(&mut document, "Owner");
    document.text("StorageClass", Names::fetch(&service.client).await?.of(summary.class)?);
    if let Some(scheme) = summary.scheme {
        scheme.add_elements(&mut document);
    }
    let mut number = marker;
    for item in &page.items {
        let Listed::Record { suffix, summary, .. } = item else { continue };
        let part: Part = stored::decode(summary)?;
        number = id.part_number(suffix)?;
        document.nest("Part", |entry| {
            entry.number("PartNumber", number).number("Size", part.size);
            entry.text("LastModified", &dates::iso(part.modified_s.saturating_mul(1000)));
            entry.text("ETag", &stored::etag(&part.md5, 0));
            if let Some(checksum) = &part.checksum {
                checksum.add_element(entry);
            }
        });
    }
    document.number("PartNumberMarker", marker).number("NextPartNumberMarker", number);
    document.number("MaxParts", limit).flag("IsTruncated", page.more && limit > 0);
    Ok(Response::xml(document))
}
