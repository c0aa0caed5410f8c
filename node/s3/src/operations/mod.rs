//! The operations, and what they share.

mod annotate;
mod attributes;
mod bucket;
mod call;
mod complete;
mod configure;
mod copy;
mod delete;
mod draft;
mod form;
mod get;
mod list;
mod put;
mod upload;

use std::time::Duration;

use futures_util::FutureExt;
use scree_records::Client;
use tokio::sync::Semaphore;

use crate::Settings;
use crate::accounts::Accounts;
use crate::auth::Payload;
use crate::body::Body;
use crate::buckets::Buckets;
use crate::checksum::Checksum;
use crate::error::{Code, Result};
use crate::hasher::Hasher;
use crate::http::{Connection, Framing, Method, Request, Response};
use crate::ingest::{Ingest, Ingested};
use crate::quota::Quotas;
use crate::records::ATTEMPTS_MAX;
use crate::route::Operation;
pub use bucket::add_cors_headers;
pub use call::Call;

/// A page's size is unknown until it is built, so pages being built are bounded by their number.
const LISTINGS_MAX: usize = 16;
const LISTING_WAIT_MAX: Duration = Duration::from_secs(10);
const XML_BYTES_MAX: usize = 4 << 20;
const SMALL_XML_BYTES_MAX: usize = 64 << 10;

/// A core's state.
pub struct Service {
    client: Client,
    buckets: Buckets,
    pub accounts: Accounts,
    quotas: Quotas,
    /// For what is held in memory, and for chunks.
    pub hashers: [Hasher; 2],
    copies: Semaphore,
    listings: Semaphore,
    region: String,
    lifecycle_day_ms: u64,
}

pub async fn perform(
    call: Call<'_>,
    connection: &mut Connection,
    payload: Payload,
) -> Result<Response> {
    use Operation::*;
    let Call { service, operation, request, .. } = call;
    if matches!(operation, PutObject | UploadPart) && request.framing == Framing::Undeclared {
        return Err(Code::MissingContentLength.into());
    }
    let mut body = Body::new(request, connection, payload)?;
    // On a completion, the checksum is the object's.
    if operation != CompleteMultipartUpload {
        body.claim_checksum(request)?;
    }
    if request.header("x-amz-sdk-checksum-algorithm").is_some()
        && request.header("x-amz-trailer").is_none()
        && Checksum::in_headers(request)?.is_none()
    {
        return Err(Code::InvalidRequest.because(
            "x-amz-sdk-checksum-algorithm needs its x-amz-checksum-* header, or x-amz-trailer.",
        ));
    }
    // Each is boxed, so that a request holds the state of its own operation only.
    let body = &mut body;
    match operation {
        GetObject | HeadObject => service.charged(|| get::object(call)).boxed_local(),
        PutObject => put::object(call, body).boxed_local(),
        PostObject => form::post(call, body).boxed_local(),
        CopyObject => copy::object(call).boxed_local(),
        DeleteObject => delete::one(call).boxed_local(),
        DeleteObjects => delete::many(call, body).boxed_local(),
        GetObjectAttributes => service.charged(|| attributes::get(call)).boxed_local(),
        GetObjectAcl | GetObjectTagging | GetObjectRetention | GetObjectLegalHold => {
            annotate::get(call).boxed_local()
        }
        PutObjectAcl | PutObjectTagging | PutObjectRetention | PutObjectLegalHold
        | DeleteObjectTagging => annotate::set(call, body).boxed_local(),
        ListObjects | ListObjectsV2 => service.listing(|| list::objects(call)).boxed_local(),
        ListObjectVersions => service.listing(|| list::versions(call)).boxed_local(),
        ListMultipartUploads => service.listing(|| list::uploads(call)).boxed_local(),
        ListBuckets => service.listing(|| bucket::list(call)).boxed_local(),
        CreateBucket => bucket::create(call, body).boxed_local(),
        HeadBucket => bucket::head(call).boxed_local(),
        GetBucketLocation => bucket::location(call).boxed_local(),
        DeleteBucket => bucket::delete(call).boxed_local(),
        Preflight => bucket::preflight(call).boxed_local(),
        GetBucketAcl => configure::get_acl(call).boxed_local(),
        PutBucketAcl => configure::put_acl(call, body).boxed_local(),
        GetBucketPolicyStatus => configure::policy_status(call).boxed_local(),
        CreateMultipartUpload => upload::create(call).boxed_local(),
        UploadPart => upload::put_part(call, body).boxed_local(),
        UploadPartCopy => copy::part(call).boxed_local(),
        ListParts => service.listing(|| upload::list_parts(call)).boxed_local(),
        CompleteMultipartUpload => complete::upload(call, body).boxed_local(),
        AbortMultipartUpload => upload::abort(call).boxed_local(),
        _ => match (operation.section().ok_or(Code::NotImplemented)?, request.method) {
            (section, Method::Get) => {
                service.charged(move || configure::get(call, section)).boxed_local()
            }
            (section, Method::Put) => configure::put(call, section, body).boxed_local(),
            (section, _) => configure::delete(call, section).boxed_local(),
        },
    }
    .await
}

impl Service {
    pub fn new(client: Client, settings: &Settings) -> Self {
        Self {
            buckets: Buckets::new(client.clone()),
            accounts: Accounts::new(client.clone(), settings),
            quotas: Quotas::default(),
            client,
            hashers: [Hasher::default(), Hasher::new(settings.hash_queue.clone())],
            copies: Semaphore::new(copy::CONCURRENT_MAX),
            listings: Semaphore::new(LISTINGS_MAX),
            region: settings.region.clone(),
            lifecycle_day_ms: settings.lifecycle_day.as_millis() as u64,
        }
    }

    fn ingest(&self) -> Ingest<'_> {
        let [hasher, shared_hasher] = &self.hashers;
        Ingest { client: &self.client, hasher, shared_hasher }
    }

    /// The result keeps its share of the memory budget while the operation runs.
    async fn document(&self, body: &mut Body<'_>, limit: usize) -> Result<Ingested> {
        self.ingest().document(body, limit, |length| length).await
    }

    /// Charges the response of `read` to the budget until it is sent. One that does not fit at
    /// once is dropped and made again when there is room, so a request that waits holds nothing.
    async fn charged<F>(&self, read: impl Fn() -> F) -> Result<Response>
    where
        F: Future<Output = Result<Response>>,
    {
        let mut reserved = None;
        for _ in 0..ATTEMPTS_MAX {
            let response = read().await?;
            let bytes = response.resident_bytes();
            if bytes == 0 {
                return Ok(response);
            }
            let enough = reserved.take().filter(|(size, _)| *size >= bytes);
            let permit = enough.map(|(_, permit)| permit);
            if let Some(permit) = permit.or_else(|| self.client.reserve(bytes).now_or_never()?.ok())
            {
                return Ok(response.holding(Some(permit)));
            }
            drop(response);
            reserved = Some((bytes, Box::pin(self.client.reserve(bytes)).await?));
        }
        Err(Code::SlowDown.into())
    }

    async fn listing<F>(&self, list: impl Fn() -> F) -> Result<Response>
    where
        F: Future<Output = Result<Response>>,
    {
        self.charged(|| async {
            let turn = scree_io::timeout(LISTING_WAIT_MAX, self.listings.acquire()).await;
            let _turn = turn.ok().and_then(Result::ok).ok_or(Code::SlowDown)?;
            list().await
        })
        .await
    }
}

/// The page size that the parameter `name` asks for, at most a thousand.
fn page_size(request: &Request, name: &str) -> Result<usize> {
    Ok(request.numeric_parameter(name)?.map_or(1000, |size| size.min(1000) as usize))
}

/// The address of `key` in the request's bucket.
fn location(request: &Request, key: &str) -> String {
    let scheme = if request.is_secure { "https" } else { "http" };
    let (host, key) = (request.header("host").unwrap_or_default(), crate::text::encode_path(key));
    match request.host_bucket {
        Some(_) => format!("{scheme}://{host}/{key}"),
        None => format!("{scheme}://{host}/{}/{key}", request.resource().0),
    }
}
