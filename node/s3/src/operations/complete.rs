//! Completing a multipart upload: one batch turns its parts into the object.

use futures_util::{StreamExt, TryStreamExt, stream};
use scree_codec::digest::Md5;
use scree_records::{Change, Expect};

use super::upload::{OpenUpload, READS_IN_FLIGHT_MAX, parse_part_number, upload_id};
use super::{Call, XML_BYTES_MAX, location, put};
use crate::body::Body;
use crate::checksum::{Checksum, Kind, Scheme};
use crate::conditions::Precondition;
use crate::dates;
use crate::error::{Code, Result};
use crate::history::{Also, Target, Which};
use crate::http::Response;
use crate::records::ATTEMPTS_MAX;
use crate::stored::{self, Attributes, Data, Object, Part, Segment, Summary, Upload};
use crate::text::{decimal, from_hex};
use crate::xml::{Document, Element};

const PART_BYTES_MIN: u64 = 5 << 20;
/// More are removed in a batch of their own, or the completing one would not fit a log entry.
const PARTS_REMOVED_AT_ONCE_MAX: u16 = 1000;

/// A part as the client lists it.
struct Claim {
    number: u16,
    md5: [u8; 16],
    checksums: Vec<Checksum>,
}

struct Completion<'a> {
    call: Call<'a>,
    target: Target<'a>,
    claims: Vec<Claim>,
    /// Of the claimed MD5s, which makes it the object's.
    md5: [u8; 16],
}

pub async fn upload(call: Call<'_>, body: &mut Body<'_>) -> Result<Response> {
    // For its check of the caller. An upload that is gone may have been completed already.
    let absence = match OpenUpload::find(call).await {
        Err(error) if error.code != Code::NoSuchUpload => return Err(error),
        found => found.err(),
    };
    let target = call.target().await?;
    let precondition = call.precondition(&target)?;
    let text = call.service.document(body, XML_BYTES_MAX).await?;
    let claims = parse(&text.data.inline).map_err(|error| absence.unwrap_or(error))?;
    let mut md5 = Md5::default();
    claims.iter().for_each(|claim| md5.update(&claim.md5));
    let completion = Completion { call, target, claims, md5: md5.finish() };
    let (object, target) = (completion.run(precondition).await?, &completion.target);

    let mut document = Document::new("CompleteMultipartUploadResult");
    document.text("Location", &location(call.request, target.key));
    document.text("Bucket", &target.bucket.name).text("Key", target.key);
    document.text("ETag", &object.summary.etag());
    if let Some(checksum) = &object.attributes.checksum {
        checksum.add_elements(&mut document);
    }
    Ok(put::announce(call, target, &object, Response::xml(document)))
}

fn parse(text: &[u8]) -> Result<Vec<Claim>> {
    let root = Element::parse(text, "CompleteMultipartUpload")?;
    let claims: Vec<Claim> = root.children.iter().map(parse_claim).collect::<Result<_>>()?;
    if claims.is_empty() {
        return Err(Code::MalformedXML.because("An upload is completed with at least one part."));
    }
    if !claims.is_sorted_by(|a, b| a.number < b.number) {
        return Err(Code::InvalidPartOrder.into());
    }
    Ok(claims)
}

fn parse_claim(part: &Element) -> Result<Claim> {
    let (mut number, mut md5, mut checksums) = (None, None, Vec::new());
    for field in &part.children {
        let text = field.text.trim();
        match &*field.name {
            "PartNumber" => number = Some(parse_part_number(text)?),
            "ETag" => md5 = Some(from_hex(text.trim_matches('"')).ok_or(Code::InvalidPart)?),
            // Some clients send every checksum element, leaving the unused ones empty.
            name if name.starts_with("Checksum") && text.is_empty() => {}
            name => match Kind::find(|names| names.element == name) {
                Some(kind) => {
                    checksums.push(Checksum::parse(kind, text).or(Err(Code::InvalidPart))?)
                }
                None => return Err(field.unsupported()),
            },
        }
    }
    let (number, md5) =
        number.zip(md5).filter(|_| part.name == "Part").ok_or(Code::MalformedXML)?;
    Ok(Claim { number, md5, checksums })
}

impl Completion<'_> {
    async fn run(&self, precondition: Precondition<'_>) -> Result<Object> {
        for attempt in 0..ATTEMPTS_MAX {
            match self.attempt(attempt, precondition).await {
                Ok(Some(object)) => return Ok(object),
                Ok(None) => {}
                // A racing or earlier completion removes the upload and its parts, and puts the
                // object. Any of these refusals may be no more than a sign of that.
                Err(error)
                    if matches!(
                        error.code,
                        Code::NoSuchUpload
                            | Code::InvalidPart
                            | Code::PreconditionFailed
                            | Code::QuotaExceeded
                    ) =>
                {
                    return self.already_done().await?.ok_or(error);
                }
                Err(error) => return Err(error),
            }
        }
        Err(precondition.contention())
    }

    async fn already_done(&self) -> Result<Option<Object>> {
        let (Target { buckets, bucket, locator, .. }, id) =
            (&self.target, upload_id(self.call.request));
        let object = self.target.look_up(Which::Current, false).await?.map(|found| found.object);
        let object = object
            .filter(|it| id.is_some() && it.attributes.upload == id && it.summary.md5 == self.md5);
        if object.is_some() {
            // The request that committed it may not have got this far.
            buckets.confirm(bucket, locator).await?;
        }
        Ok(object)
    }

    /// Gives nothing if a record changed between the reads and the commit.
    async fn attempt(
        &self,
        attempt: usize,
        precondition: Precondition<'_>,
    ) -> Result<Option<Object>> {
        let (Call { service, request, .. }, target) = (self.call, &self.target);
        let upload = OpenUpload::find(self.call).await?;
        upload.check_key(self.call).await?;
        let OpenUpload { id, summary: opened, plan, .. } = upload;
        let mut conditions = vec![(id.name(), Expect::Present)];
        let mut reads = stream::iter(&self.claims)
            .map(|claim| async move {
                let name = id.part(claim.number);
                service.client.get(&target.locator, &name).await.map(|found| (claim, name, found))
            })
            .buffered(READS_IN_FLIGHT_MAX);
        let (mut segments, mut data) = (Vec::with_capacity(self.claims.len()), Data::default());
        while let Some((claim, name, found)) = reads.try_next().await? {
            let (stamp, record) = found.ok_or(Code::InvalidPart)?;
            let (part, segment): (Part, Segment) =
                (stored::decode(&record.summary)?, stored::decode(&record.value)?);
            let differs = |checksum| segment.checksum.as_ref() != Some(checksum);
            if claim.md5 != part.md5 || claim.checksums.iter().any(differs) {
                return Err(Code::InvalidPart.into());
            }
            conditions.push((name, Expect::At(stamp)));
            data.chunks.extend(record.chunks);
            segments.push(segment);
        }
        if segments.iter().rev().skip(1).any(|part| part.size < PART_BYTES_MIN) {
            return Err(Code::EntityTooSmall.into());
        }
        let size = segments.iter().map(|part| part.size).sum();
        if request.header("x-amz-mp-object-size").is_some_and(|text| decimal(text) != Some(size)) {
            return Err(
                Code::InvalidRequest.because("The parts do not add up to x-amz-mp-object-size.")
            );
        }

        let checksum = self.checksum(opened, &segments)?;
        if checksum.is_none() {
            segments.iter_mut().for_each(|segment| segment.checksum = None);
        }
        let (Upload { class, owner, .. }, parts) = (opened, segments.len() as u16);
        let (modified_ms, md5) = (dates::now_ms(), self.md5);
        let mut object = Object {
            summary: Summary { size, modified_ms, md5, parts, class, owner, version: None },
            attributes: Attributes {
                description: plan.description,
                checksum,
                upload: Some(id),
                segments,
            },
            data,
        };
        service.quotas.charge(target, [0, 1]).await?;
        let is_large = parts > PARTS_REMOVED_AT_ONCE_MAX;
        let changes = match is_large {
            true => vec![Change::Delete(id.name()), Change::Put(id.leftovers(), stored::bare(&()))],
            false => id.removal(),
        };
        if !target.try_put(attempt, precondition, &mut object, Also { conditions, changes }).await?
        {
            return Ok(None);
        }
        if is_large {
            // If this fails, the next lifecycle round does it.
            _ = target.commit(Vec::new(), id.removal()).await;
        }
        Ok(Some(object))
    }

    fn checksum(&self, upload: Upload, parts: &[Segment]) -> Result<Option<Checksum>> {
        let claimed = Checksum::in_headers(self.call.request)?;
        let type_name = self.call.request.header("x-amz-checksum-type");
        let unnamed = || claimed.as_ref().map(|claimed| Scheme::new(claimed.kind, type_name));
        let scheme = upload.scheme.map(Ok).or_else(unnamed).transpose()?;
        if type_name.is_some() && type_name != scheme.map(Scheme::type_name) {
            return Err(Code::InvalidRequest.because("The upload has another checksum type."));
        }
        let Some(scheme) = scheme else {
            return Ok(None);
        };
        let whole = scheme
            .join(parts.iter().map(|part| (part.checksum.as_ref(), part.size)))
            .ok_or_else(|| Code::InvalidRequest.because("Not every part has this checksum."))?;
        match claimed {
            // The count that follows a composite checksum may be left out.
            Some(Checksum { kind, digest, parts })
                if (kind, &digest) != (whole.kind, &whole.digest)
                    || ![0, whole.parts].contains(&parts) =>
            {
                Err(kind.mismatch())
            }
            _ => Ok(Some(whole)),
        }
    }
}
