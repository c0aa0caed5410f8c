//! Operations on buckets themselves.

use bytes::Bytes;
use scree_records::{After, ListQuery};

use super::list::parse_token;
use super::{Call, SMALL_XML_BYTES_MAX, Service};
use crate::access::acl::{Acl, Ownership};
use crate::body::Body;
use crate::buckets::{Config, Section};
use crate::error::{Code, Result};
use crate::http::{Request, Response};
use crate::records::{self, Walk};
use crate::stored::{self, BUCKETS, Bucket, BucketState};
use crate::tags::{self, Tags};
use crate::text::base64;
use crate::xml::{Document, Element};
use crate::{cors, dates};

/// On AWS this region has no location constraint, and creating one's own bucket again succeeds.
const CLASSIC_REGION: &str = "us-east-1";
const PAGE_MAX: u64 = 10_000;

pub async fn create(call: Call<'_>, body: &mut Body<'_>) -> Result<Response> {
    let (service, request) = (call.service, call.request);
    let owner = call.caller.user().ok_or(Code::AccessDenied)?;
    let acl = Acl::requested(&service.accounts, request, owner, owner).await?;
    let mut config = Config { acl: acl.unwrap_or_default(), ..Config::default() };
    let text = service.document(body, SMALL_XML_BYTES_MAX).await?;
    if !text.data.inline.is_empty() {
        let root = Element::parse(&text.data.inline, "CreateBucketConfiguration")?;
        let region = root.only(&["LocationConstraint", "Tags"])?.word("LocationConstraint")?;
        if !["", &service.region].contains(&region.unwrap_or_default()) {
            return Err(Code::IllegalLocationConstraintException.into());
        }
        if let Some(list) = root.child("Tags")? {
            let tags = Tags::among(list.only(&["Tag"])?, tags::PER_BUCKET_MAX)?;
            config.documents.insert(Section::Tagging, tags.to_document().finish());
        }
    }
    add_settings_from_headers(request, &mut config)?;

    // Success would hide that settings were not applied.
    let may_repeat = service.region == CLASSIC_REGION && config == Config::default();
    let name = request.resource().0;
    match service.buckets.create(name, owner, config).await? {
        Some(other) if other != owner => return Err(Code::BucketAlreadyExists.into()),
        Some(_) if !may_repeat => return Err(Code::BucketAlreadyOwnedByYou.into()),
        _ => {}
    }
    let mut response = Response::new(200);
    response.formatted_header("Location", format_args!("/{name}"));
    Ok(response)
}

fn add_settings_from_headers(request: &Request, config: &mut Config) -> Result<()> {
    let invalid = |name| Code::InvalidArgument.because(format!("{name} is not valid."));
    let mut set = |section: Section, content: &dyn Fn(&mut Document) -> &mut Document| {
        config.documents.insert(section, section.text(|document| _ = content(document)));
    };
    let [ownership, locks] = ["x-amz-object-ownership", "x-amz-bucket-object-lock-enabled"];
    if let Some(name) = request.header(ownership) {
        Ownership::named(name).ok_or_else(|| invalid(ownership))?;
        set(Section::Ownership, &|it| {
            it.nest("Rule", |rule| _ = rule.text("ObjectOwnership", name))
        });
    }
    let flag = request.header(locks).unwrap_or("false").to_ascii_lowercase();
    if flag.parse().map_err(|_| invalid(locks))? {
        set(Section::Versioning, &|it| it.text("Status", "Enabled"));
        set(Section::Lock, &|it| it.text("ObjectLockEnabled", "Enabled"));
    }
    Ok(())
}

pub async fn head(call: Call<'_>) -> Result<Response> {
    call.permitted_bucket().await?;
    let mut response = Response::new(200);
    response.header("x-amz-bucket-region", &call.service.region);
    Ok(response)
}

pub async fn location(call: Call<'_>) -> Result<Response> {
    call.permitted_bucket().await?;
    let mut document = Document::new("LocationConstraint");
    if call.service.region != CLASSIC_REGION {
        document.content(&call.service.region);
    }
    Ok(Response::xml(document))
}

pub async fn delete(call: Call<'_>) -> Result<Response> {
    let bucket = call.permitted_bucket().await?;
    call.service.buckets.delete(&bucket.name, bucket.id).await?;
    Ok(Response::new(204))
}

pub async fn preflight(call: Call<'_>) -> Result<Response> {
    let request = call.request;
    if request.header("origin").and(request.header(cors::REQUEST_METHOD)).is_none() {
        return Err(
            Code::BadRequest.because("OPTIONS needs Origin and Access-Control-Request-Method.")
        );
    }
    let (bucket, mut response) = (call.target().await?.bucket, Response::new(200));
    bucket
        .cors
        .allow(request, &mut response)
        .then_some(response)
        .ok_or(Code::AccessForbidden.into())
}

/// To a refusal too, so that a page can read it.
pub async fn add_cors_headers(service: &Service, request: &Request<'_>, response: &mut Response) {
    if let Ok(bucket) = service.buckets.find(request.resource().0).await {
        bucket.cors.allow(request, response);
    }
}

/// The caller's own.
pub async fn list(call: Call<'_>) -> Result<Response> {
    let (service, request) = (call.service, call.request);
    let owner = call.caller.credential().ok_or(Code::AccessDenied)?;
    let limit = match request.numeric_parameter("max-buckets")?.unwrap_or(PAGE_MAX) {
        limit @ 1..=PAGE_MAX => limit as usize,
        _ => return Err(Code::InvalidArgument.because("max-buckets is from 1 to 10000.")),
    };
    let prefix = request.parameter("prefix");
    let scope = records::under(Bytes::copy_from_slice(prefix.unwrap_or_default().as_bytes()));
    let after = parse_token(request)?.map(|name| After { locator: name.into(), suffix: None });
    let query = ListQuery { family: BUCKETS, scope, after, limit: PAGE_MAX as usize };
    let (mut walk, mut buckets) = (Walk::from(&service.client, query), Vec::new());
    while request.parameter("bucket-region").is_none_or(|region| region == service.region)
        && buckets.len() <= limit
        && let Some(row) = walk.next().await?
    {
        let bucket: Bucket = stored::decode(&row.summary)?;
        if bucket.state != BucketState::Deleted && bucket.owner == owner.user {
            buckets.push((row.locator, bucket.created_ms));
        }
    }
    let token = (buckets.len() > limit).then(|| base64(&buckets[limit - 1].0));

    let mut document = Document::new("ListAllMyBucketsResult");
    document.user("Owner", &owner.name).nest("Buckets", |list| {
        for (name, created_ms) in buckets.iter().take(limit) {
            list.nest("Bucket", |entry| {
                entry.text("Name", &String::from_utf8_lossy(name));
                entry.text("CreationDate", &dates::iso(*created_ms));
                entry.text("BucketRegion", &service.region);
            });
        }
    });
    document.optional("ContinuationToken", token.as_deref()).optional("Prefix", prefix);
    Ok(Response::xml(document))
}
