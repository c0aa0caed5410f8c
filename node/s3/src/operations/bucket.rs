//! Operations on buckets themselves.

use bytes::Bytes;
use scree_client::{After, ListQuery, Listed, Page, Scope};

use super::list::{parse_token, resumption};
use super::{SMALL_XML_BYTES_MAX, Service, add_owner};
use crate::body::Body;
use crate::dates;
use crate::error::{Code, Result};
use crate::http::{Request, Response};
use crate::stored::{self, BUCKETS, Bucket, BucketState};
use crate::text::base64;
use crate::xml::{Document, Element};

/// On AWS this region has no location constraint, and creating one's own bucket again succeeds.
const CLASSIC_REGION: &str = "us-east-1";
const PAGE_MAX: u64 = 10_000;

pub async fn create(
    service: &Service,
    request: &Request<'_>,
    body: &mut Body<'_>,
) -> Result<Response> {
    let text = service.document(body, SMALL_XML_BYTES_MAX).await?;
    if !text.data.inline.is_empty() {
        for setting in Element::parse(&text.data.inline, "CreateBucketConfiguration")?.children {
            if setting.name != "LocationConstraint" {
                return Err(setting.unsupported());
            } else if !["", &service.region].contains(&setting.text.trim()) {
                return Err(Code::IllegalLocationConstraintException.into());
            }
        }
    }
    let name = request.resource().0;
    if !service.buckets.create(name).await? && service.region != CLASSIC_REGION {
        return Err(Code::BucketAlreadyOwnedByYou.into());
    }
    let mut response = Response::new(200);
    response.formatted_header("Location", format_args!("/{name}"));
    Ok(response)
}

pub async fn head(service: &Service, request: &Request<'_>) -> Result<Response> {
    service.buckets.find(request.resource().0).await?;
    let mut response = Response::new(200);
    response.header("x-amz-bucket-region", &service.region);
    Ok(response)
}

pub async fn location(service: &Service, request: &Request<'_>) -> Result<Response> {
    service.buckets.find(request.resource().0).await?;
    let mut document = Document::new("LocationConstraint");
    if service.region != CLASSIC_REGION {
        document.content(&service.region);
    }
    Ok(Response::xml(document))
}

pub async fn delete(service: &Service, request: &Request<'_>) -> Result<Response> {
    service.buckets.delete(request.resource().0).await?;
    Ok(Response::new(204))
}

pub async fn list(service: &Service, request: &Request<'_>) -> Result<Response> {
    let limit = match request.numeric_parameter("max-buckets")?.unwrap_or(PAGE_MAX) {
        limit @ 1..=PAGE_MAX => limit as usize,
        _ => return Err(Code::InvalidArgument.because("max-buckets is from 1 to 10000.")),
    };
    let prefix = request.parameter("prefix");
    let scope = Scope::Prefix {
        prefix: Bytes::copy_from_slice(prefix.unwrap_or_default().as_bytes()),
        delimiter: Bytes::new(),
    };
    let after = parse_token(request)?.map(|name| After { locator: name.into(), suffix: None });
    let page = match request.parameter("bucket-region") {
        Some(region) if region != service.region => Page::default(),
        _ => service.client.list(ListQuery { family: BUCKETS, scope, after, limit }).await?,
    };
    let mut buckets = Vec::with_capacity(page.items.len());
    for item in &page.items {
        let Listed::Record { locator, summary, .. } = item else { continue };
        let bucket: Bucket = stored::decode(summary)?;
        if bucket.state != BucketState::Deleted {
            buckets.push((String::from_utf8_lossy(locator), bucket));
        }
    }

    let mut document = Document::new("ListAllMyBucketsResult");
    add_owner(&mut document, "Owner");
    document.nest("Buckets", |list| {
        for (name, bucket) in &buckets {
            list.nest("Bucket", |entry| {
                entry.text("Name", name).text("CreationDate", &dates::iso(bucket.created_ms));
                entry.text("BucketRegion", &service.region);
            });
        }
    });
    let token = resumption(&page).map(|next| base64(&next.locator));
    document.optional("ContinuationToken", token.as_deref()).optional("Prefix", prefix);
    Ok(Response::xml(document))
}
