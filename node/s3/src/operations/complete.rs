//! Completing a multipart upload: one batch turns its parts into the object.

use futures_util::{StreamExt, TryStreamExt, stream};
use scree_client::{Change, Expect};
use scree_codec::digest::Md5;

use super::upload::{parse_part_number, removal, upload_id};
use super::{ATTEMPTS_MAX, Service, Target, XML_BYTES_MAX};
use crate::body::Body;
use crate::checksum::{Checksum, Kind, Scheme};
use crate::conditions::Precondition;
use crate::dates;
use crate::error::{Code, Result};
use crate::http::{Request, Response};
use crate::stored::{self, Attributes, Data, OBJECT, Object, Part, Summary, Upload, UploadId};
use crate::text::{decimal, from_hex};
use crate::xml::{Document, Element};

const PART_BYTES_MIN: u64 = 5 << 20;
const READS_IN_FLIGHT_MAX: usize = 32;

/// A part as the client lists it.
struct Claim {
    number: u16,
    md5: [u8; 16],
    checksums: Vec<Checksum>,
}

struct Completion<'a> {
    service: &'a Service,
    request: &'a Request<'a>,
    target: Target<'a>,
    id: UploadId,
    claims: Vec<Claim>,
    /// Of the claimed MD5s, which makes it the object's.
    md5: [u8; 16],
}

pub async fn upload(
    service: &Service,
    request: &Request<'_>,
    body: &mut Body<'_>,
) -> Result<Response> {
    let precondition = Precondition::of(request)?;
    let target = service.target(request.resource()).await?;
    let id = upload_id(request)?;
    let text = service.document(body, XML_BYTES_MAX).await?;
    let claims = parse(&text.data.inline)?;
    let mut md5 = Md5::default();
    claims.iter().for_each(|claim| md5.update(&claim.md5));
    let completion = Completion { service, request, target, id, claims, md5: md5.finish() };
    let object = completion.run(precondition).await?;

    let mut document = Document::new("CompleteMultipartUploadResult");
    let host = request.header("host").unwrap_or_default();
    document.text("Location", &format!("http://{host}{}", request.raw_path));
    document.text("Bucket", completion.target.bucket).text("Key", completion.target.key);
    document.text("ETag", &object.summary.etag());
    if let Some(checksum) = &object.attributes.checksum {
        checksum.add_elements(&mut document);
    }
    Ok(Response::xml(document))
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
        for _ in 0..ATTEMPTS_MAX {
            match self.attempt(precondition).await {
                Ok(Some(object)) => return Ok(object),
                Ok(None) => {}
                // A racing or earlier completion removes the upload and its parts, and puts the
                // object. Any of these refusals may be no more than a sign of that.
                Err(error)
                    if matches!(
                        error.code,
                        Code::NoSuchUpload | Code::InvalidPart | Code::PreconditionFailed
                    ) =>
                {
                    return self.already_done().await?.ok_or(error);
                }
                Err(error) => return Err(error),
            }
        }
        Err(Code::ConditionalRequestConflict.into())
    }

    async fn already_done(&self) -> Result<Option<Object>> {
        let Target { bucket, id, locator, .. } = &self.target;
        let object = self.service.read_object(&self.target).await?.map(|(_, object)| object);
        let object =
            object.filter(|o| o.attributes.upload == Some(self.id) && o.summary.md5 == self.md5);
        if object.is_some() {
            // The request that committed it may not have got this far.
            self.service.buckets.confirm(bucket, *id, locator).await?;
        }
        Ok(object)
    }

    /// Gives nothing if a record changed between the reads and the commit.
    async fn attempt(&self, precondition: Precondition<'_>) -> Result<Option<Object>> {
        let (client, locator) = (&self.service.client, &self.target.locator);
        let (_, upload) = client.get(locator, &self.id.name()).await?.ok_or(Code::NoSuchUpload)?;
        let mut conditions = self.service.guard(&self.target, precondition).await?;
        conditions.push((self.id.name(), Expect::Present));

        let mut reads = stream::iter(&self.claims)
            .map(|claim| async move {
                let name = self.id.part(claim.number);
                client.get(locator, &name).await.map(|found| (claim, name, found))
            })
            .buffered(READS_IN_FLIGHT_MAX);
        let (mut parts, mut data) = (Vec::with_capacity(self.claims.len()), Data::default());
        while let Some((claim, name, found)) = reads.try_next().await? {
            let (stamp, record) = found.ok_or(Code::InvalidPart)?;
            let part: Part = stored::decode(&record.summary)?;
            let differs = |checksum| part.checksum.as_ref() != Some(checksum);
            if claim.md5 != part.md5 || claim.checksums.iter().any(differs) {
                return Err(Code::InvalidPart.into());
            }
            conditions.push((name, Expect::At(stamp)));
            data.chunks.extend(record.chunks);
            parts.push(part);
        }
        if parts.iter().rev().skip(1).any(|part| part.size < PART_BYTES_MIN) {
            return Err(Code::EntityTooSmall.into());
        }
        let size = parts.iter().map(|part| part.size).sum();
        if self
            .request
            .header("x-amz-mp-object-size")
            .is_some_and(|text| decimal(text) != Some(size))
        {
            return Err(
                Code::InvalidRequest.because("The parts do not add up to x-amz-mp-object-size.")
            );
        }

        let opened: Upload = stored::decode(&upload.summary)?;
        let (modified_ms, md5, class) = (dates::now_ms(), self.md5, opened.class);
        let object = Object {
            summary: Summary { size, modified_ms, md5, parts: parts.len() as u16, class },
            attributes: Attributes {
                metadata: stored::decode(&upload.value)?,
                checksum: self.checksum(opened, &parts)?,
                upload: Some(self.id),
            },
            data,
        };
        let mut changes = removal(self.id);
        changes.push(Change::Put(OBJECT, object.to_record()));
        Ok(self.service.commit(&self.target, conditions, changes).await?.then_some(object))
    }

    fn checksum(&self, upload: Upload, parts: &[Part]) -> Result<Option<Checksum>> {
        let claimed = Checksum::in_headers(self.request)?;
        let type_name = self.request.header("x-amz-checksum-type");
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
