//! A multipart upload until it is completed.

use futures_util::{StreamExt, TryStreamExt, stream};
use scree_records::{After, Change, Expect, ListQuery, Listed, Record, Scope};

use super::draft::{self, Draft};
use super::{Call, page_size};
use crate::access::{Ask, lasting_headers};
use crate::body::Body;
use crate::checksum::{Checksum, Kind, Scheme};
use crate::cipher::Secret;
use crate::class::Names;
use crate::dates;
use crate::error::{Code, Result};
use crate::history::Target;
use crate::http::{Request, Response};
use crate::ingest::{Destination, Ingested, Source};
use crate::sse::{self, Seal};
use crate::stored::{self, PARTS, Part, Plan, Segment, Upload, UploadId};
use crate::tags::Tags;
use crate::text::{decimal, encode_component};
use crate::xml::Document;

const PARTS_MAX: u16 = 10_000;
pub(super) const READS_IN_FLIGHT_MAX: usize = 32;

pub(super) fn parse_part_number(text: &str) -> Result<u16> {
    let number = decimal(text).and_then(|number| number.try_into().ok());
    number
        .filter(|number| (1..=PARTS_MAX).contains(number))
        .ok_or_else(|| Code::InvalidArgument.because("A part's number is from 1 to 10000."))
}

pub(super) fn part_number(request: &Request) -> Result<u16> {
    parse_part_number(request.parameter("partNumber").unwrap_or_default())
}

pub(super) fn upload_id(request: &Request) -> Option<UploadId> {
    request.parameter("uploadId").and_then(UploadId::parse)
}

pub(super) struct OpenUpload<'a> {
    pub target: Target<'a>,
    pub id: UploadId,
    pub summary: Upload,
    pub plan: Plan,
}

impl<'a> OpenUpload<'a> {
    /// If the caller may perform the operation on it.
    pub async fn find(call: Call<'a>) -> Result<Self> {
        let (target, id) = (call.target().await?, upload_id(call.request));
        let ask = Ask { creates: true, ..call.ask() };
        let found = match id {
            Some(id) => call.service.client.get(&target.locator, &id.name()).await?,
            None => None,
        };
        let Some((id, (_, record))) = id.zip(found) else {
            // Its initiator is no longer known, so any writer is told.
            if call.screen(&target.bucket, Ask { action: "PutObject", ..ask }).is_err() {
                call.require(&target.bucket, ask)?;
            }
            return Err(Code::NoSuchUpload.into());
        };
        let (summary, plan): (Upload, Plan) =
            (stored::decode(&record.summary)?, stored::decode(&record.value)?);
        let (tags, lock) = (Some(&plan.description.tags), plan.description.lock);
        let initiator = summary.initiator;
        call.require(&target.bucket, Ask { initiator, tags, lock, headers: &plan.headers, ..ask })?;
        // Another writer could put its content under the initiator's name, ACL and lock.
        let user = call.caller.user();
        if ask.action == "PutObject" && user != initiator && user != Some(target.bucket.owner) {
            return Err(Code::AccessDenied.because("Another user began this upload."));
        }
        Ok(Self { target, id, summary, plan })
    }

    async fn key(&self, call: Call<'_>) -> Result<Option<Secret>> {
        let seal = self.plan.description.seal.as_ref();
        let opened = Seal::open(seal, &call.service.accounts.keyring, call.request, sse::OWN).await;
        opened.map_err(|error| match error.code {
            Code::AccessDenied => Code::InvalidRequest.because("The upload has another SSE-C key."),
            _ => error,
        })
    }

    /// Without content, a request needs the customer's key only if it will be told checksums.
    pub async fn check_key(&self, call: Call<'_>) -> Result<()> {
        if self.summary.scheme.is_some() || call.request.header(sse::OWN[1]).is_some() {
            self.key(call).await?;
        }
        Ok(())
    }

    pub async fn destination(&self, call: Call<'_>) -> Result<Destination<'_>> {
        let (seal, key) = (self.plan.description.seal.as_ref(), self.key(call).await?);
        Ok(draft::destination(&self.target, self.summary.pool, seal, key))
    }

    pub async fn add_part(
        &self,
        call: Call<'_>,
        number: u16,
        content: Ingested,
    ) -> Result<(Part, Option<Checksum>)> {
        let Ingested { data, digested, framing, hold, .. } = content;
        let part = Part { size: digested.size, modified_ms: dates::now_ms(), md5: digested.md5 };
        let segment = Segment { size: part.size, checksum: digested.checksum, framing };
        let record = Record { chunks: data.chunks, ..stored::with_value(&part, &segment) };
        call.service.quotas.charge(&self.target, [part.size, 0]).await?;
        let still_open = vec![(self.id.name(), Expect::Present)];
        let put = vec![Change::Put(self.id.part(number), record)];
        if !self.target.commit(still_open, put).await? {
            return Err(Code::NoSuchUpload.into());
        }
        drop(hold);
        Ok((part, segment.checksum))
    }

    fn respond(&self, call: Call<'_>, document: Document) -> Response {
        let (mut response, rules) = (Response::xml(document), &self.target.bucket.lifecycle);
        let day_ms = call.service.lifecycle_day_ms;
        if let Some(due) = rules.abortion(self.target.key, self.summary.initiated_ms, day_ms) {
            response.formatted_header("x-amz-abort-date", dates::http(due.at_ms / 1000));
            response.header("x-amz-abort-rule-id", &encode_component(due.rule));
        }
        response
    }

    fn document(&self, root: &'static str) -> Document {
        let mut document = Document::new(root);
        document.text("Bucket", &self.target.bucket.name).text("Key", self.target.key);
        document.text("UploadId", &self.id.text());
        document
    }
}

pub async fn create(call: Call<'_>) -> Result<Response> {
    let (request, target) = (call.request, call.target().await?);
    let Draft { description, owner, class, .. } =
        Draft::new(call, &target, Tags::in_header(request)?).await?;
    let type_name = request.header("x-amz-checksum-type");
    let scheme = match Kind::requested(request, "x-amz-checksum-algorithm")? {
        Some(kind) => Some(Scheme::new(kind, type_name)?),
        None if type_name.is_none() => None,
        None => return Err(Code::InvalidRequest.because("A checksum type needs an algorithm.")),
    };
    let (pool, initiator) = (class.pool(target.bucket.pool), call.caller.user());
    let summary = Upload { initiated_ms: dates::now_ms(), scheme, class, pool, owner, initiator };
    let (id, plan) = (
        UploadId::new(summary.initiated_ms),
        Plan { description, headers: lasting_headers(request) },
    );
    let put = Change::Put(id.name(), stored::with_value(&summary, &plan));
    target.commit(Vec::new(), vec![put]).await?;

    let upload = OpenUpload { target, id, summary, plan };
    let mut response = upload.respond(call, upload.document("InitiateMultipartUploadResult"));
    Seal::add_headers(upload.plan.description.seal.as_ref(), request, &mut response);
    if let Some(scheme) = scheme {
        response.header("x-amz-checksum-algorithm", scheme.kind.names().name);
        response.header("x-amz-checksum-type", scheme.type_name());
    }
    Ok(response)
}

pub async fn put_part(call: Call<'_>, body: &mut Body<'_>) -> Result<Response> {
    let (number, upload) = (part_number(call.request)?, OpenUpload::find(call).await?);
    if let Some(scheme) = upload.summary.scheme {
        body.require_checksum(scheme.kind)?;
    }
    let destination = upload.destination(call).await?;
    call.service.quotas.check(&upload.target, [body.length().unwrap_or(0), 0]).await?;
    let ingested = call.service.ingest().part(body, &destination).await?;
    let (part, checksum) = upload.add_part(call, number, ingested).await?;
    let mut response = Response::new(200);
    response.header("ETag", &stored::etag(&part.md5, 0));
    checksum.iter().for_each(|checksum| checksum.add_header(&mut response));
    Seal::add_headers(upload.plan.description.seal.as_ref(), call.request, &mut response);
    Ok(response)
}

pub async fn abort(call: Call<'_>) -> Result<Response> {
    let OpenUpload { target, id, .. } = OpenUpload::find(call).await?;
    if !target.commit(vec![(id.name(), Expect::Present)], id.removal()).await? {
        return Err(Code::NoSuchUpload.into());
    }
    Ok(Response::new(204))
}

pub async fn list_parts(call: Call<'_>) -> Result<Response> {
    let (service, request, upload) = (call.service, call.request, OpenUpload::find(call).await?);
    upload.check_key(call).await?;
    let limit = page_size(request, "max-parts")?;
    let marker = request.numeric_parameter("part-number-marker")?.unwrap_or(0);
    let marker = marker.min(PARTS_MAX.into()) as u16;
    let OpenUpload { target: Target { locator, bucket, .. }, id, summary, .. } = &upload;
    let after = Some(After { locator: locator.clone(), suffix: Some(id.part(marker).suffix) });
    let scope = Scope::Locator { locator: locator.clone(), suffix_prefix: id.parts().suffix };
    let page = service.client.list(ListQuery { family: PARTS, scope, after, limit }).await?;
    let read = async |item: &Listed| -> Result<(u16, Part, Segment)> {
        let number = id.part_number(&item.after().suffix.unwrap_or_default())?;
        let found = service.client.get(locator, &id.part(number)).await?;
        let (_, record) = found.ok_or(Code::NoSuchUpload)?;
        Ok((number, stored::decode(&record.summary)?, stored::decode(&record.value)?))
    };
    let parts: Vec<_> =
        stream::iter(&page.items).map(read).buffered(READS_IN_FLIGHT_MAX).try_collect().await?;
    // An upload that is still open was open during the listing, so no part is missing.
    service.client.get(locator, &id.name()).await?.ok_or(Code::NoSuchUpload)?;

    let mut document = upload.document("ListPartsResult");
    document.user(
        "Initiator",
        &service.accounts.name(summary.initiator.unwrap_or(summary.owner)).await?,
    );
    document.user("Owner", &service.accounts.name(bucket.owner_of(summary.owner)).await?);
    document.text("StorageClass", Names::fetch(&service.client).await?.of(summary.class)?);
    summary.scheme.iter().for_each(|scheme| scheme.add_elements(&mut document));
    let shows_checksums = !matches!(upload.plan.description.seal, Some(Seal::Customer(_)))
        || request.header(sse::OWN[1]).is_some();
    for (number, part, segment) in &parts {
        document.nest("Part", |entry| {
            entry.number("PartNumber", *number).number("Size", part.size);
            entry.text("LastModified", &dates::iso(part.modified_ms));
            entry.text("ETag", &stored::etag(&part.md5, 0));
            segment
                .checksum
                .iter()
                .filter(|_| shows_checksums)
                .for_each(|it| it.add_element(entry));
        });
    }
    let last = parts.last().map_or(marker, |(number, ..)| *number);
    document.number("PartNumberMarker", marker).number("NextPartNumberMarker", last);
    document.number("MaxParts", limit).flag("IsTruncated", page.more && limit > 0);
    Ok(upload.respond(call, document))
}
