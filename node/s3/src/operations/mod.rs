//! The operations, and what they share.

mod bucket;
mod complete;
mod copy;
mod delete;
mod list;
mod object;
mod upload;

use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use scree_client::{Batch, Change, Client, Expect, Hold, Name, PoolId, Stamp};
use tokio::sync::Semaphore;

use crate::Settings;
use crate::auth::Payload;
use crate::body::Body;
use crate::buckets::Buckets;
use crate::checksum::Checksum;
use crate::conditions::Precondition;
use crate::error::{Code, Result};
use crate::hasher::Hasher;
use crate::http::{Connection, Framing, Request, Response};
use crate::ingest::{Ingest, Ingested};
use crate::route::Operation;
use crate::stored::{self, Bucket, BucketId, OBJECT, Object};
use crate::xml::Document;

/// How often a compare-and-swap is tried before the client is told of the contention.
const ATTEMPTS_MAX: usize = 32;
/// A page's size is unknown until it is built, so pages being built are bounded by their number.
const LISTINGS_MAX: usize = 16;
const LISTING_WAIT_MAX: Duration = Duration::from_secs(10);
const XML_BYTES_MAX: usize = 4 << 20;
const SMALL_XML_BYTES_MAX: usize = 64 << 10;

/// A core's state.
pub struct Service {
    client: Client,
    buckets: Buckets,
    pub hasher: Hasher,
    copies: Semaphore,
    listings: Semaphore,
    region: String,
}

/// A key in a bucket that was found to exist.
struct Target<'a> {
    bucket: &'a str,
    id: BucketId,
    /// The bucket's.
    pool: PoolId,
    key: &'a str,
    locator: Bytes,
}

pub async fn perform(
    service: &Service,
    operation: Operation,
    request: &Request<'_>,
    connection: &mut Connection,
    payload: Payload,
) -> Result<Response> {
    use Operation::*;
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
        GetObject | HeadObject => service.charged(|| object::get(service, request)).boxed_local(),
        PutObject => object::put(service, request, body).boxed_local(),
        GetObjectTagging => object::tags(service, request).boxed_local(),
        CopyObject => copy::object(service, request).boxed_local(),
        DeleteObject => delete::one(service, request).boxed_local(),
        DeleteObjects => delete::many(service, request, body).boxed_local(),
        ListObjects | ListObjectsV2 => {
            service.listing(|| list::objects(service, request)).boxed_local()
        }
        ListMultipartUploads => service.listing(|| list::uploads(service, request)).boxed_local(),
        ListBuckets => service.listing(|| bucket::list(service, request)).boxed_local(),
        CreateBucket => bucket::create(service, request, body).boxed_local(),
        HeadBucket => bucket::head(service, request).boxed_local(),
        GetBucketLocation => bucket::location(service, request).boxed_local(),
        DeleteBucket => bucket::delete(service, request).boxed_local(),
        CreateMultipartUpload => upload::create(service, request).boxed_local(),
        UploadPart => upload::put_part(service, request, body).boxed_local(),
        UploadPartCopy => copy::part(service, request).boxed_local(),
        ListParts => service.listing(|| upload::list_parts(service, request)).boxed_local(),
        CompleteMultipartUpload => complete::upload(service, request, body).boxed_local(),
        AbortMultipartUpload => upload::abort(service, request).boxed_local(),
        Unknown => return Err(Code::NotImplemented.into()),
    }
    .await
}

impl Service {
    pub fn new(client: Client, settings: &Settings) -> Self {
        Self {
            buckets: Buckets::new(client.clone()),
            client,
            hasher: Hasher::default(),
            copies: Semaphore::new(copy::CONCURRENT_MAX),
            listings: Semaphore::new(LISTINGS_MAX),
            region: settings.region.clone(),
        }
    }

    fn ingest(&self) -> Ingest<'_> {
        Ingest { client: &self.client, hasher: &self.hasher }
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

    async fn target<'a>(&self, (bucket, key): (&'a str, &'a str)) -> Result<Target<'a>> {
        let Bucket { id, pool, .. } = self.buckets.find(bucket).await?;
        Ok(Target { bucket, id, pool, key, locator: id.locator(key) })
    }

    async fn read_object(&self, target: &Target<'_>) -> Result<Option<(Stamp, Object)>> {
        let found = self.client.get(&target.locator, &OBJECT).await?;
        found.map(|(stamp, record)| Ok((stamp, Object::from_record(record)?))).transpose()
    }

    /// The object's content stays readable while the hold lasts, even if it is deleted.
    async fn hold_object(&self, target: &Target<'_>) -> Result<(Stamp, Object, Hold)> {
        let found = self.client.get_held(&target.locator, &OBJECT).await?;
        let (stamp, record, hold) = found.ok_or(Code::NoSuchKey)?;
        Ok((stamp, Object::from_record(record)?, hold))
    }

    /// Checks `precondition` now, and gives the condition that keeps it true until a commit.
    async fn guard(
        &self,
        target: &Target<'_>,
        precondition: Precondition<'_>,
    ) -> Result<Vec<(Name, Expect)>> {
        if precondition == Precondition::None {
            return Ok(Vec::new());
        }
        let current = Box::pin(self.client.get(&target.locator, &OBJECT)).await?;
        let summary = current.as_ref().map(|(_, record)| stored::decode(&record.summary));
        precondition.check(summary.transpose()?.as_ref())?;
        Ok(vec![(OBJECT, current.map_or(Expect::Absent, |(stamp, _)| Expect::At(stamp)))])
    }

    /// Commits, and says whether the conditions held.
    async fn commit(
        &self,
        target: &Target<'_>,
        conditions: Vec<(Name, Expect)>,
        changes: Vec<Change>,
    ) -> Result<bool> {
        let adds = changes.iter().any(|change| matches!(change, Change::Put(..)));
        let locator = target.locator.clone();
        match self.client.commit(Batch { locator, conditions, changes }).await {
            Ok(_) if adds => {
                self.buckets.confirm(target.bucket, target.id, &target.locator).await?
            }
            Ok(_) => {}
            Err(scree_client::Error::Conflict) => return Ok(false),
            Err(error) => return Err(error.into()),
        }
        Ok(true)
    }

    /// Puts the object, or without one deletes it, at a moment when `precondition` holds.
    async fn replace(
        &self,
        target: &Target<'_>,
        precondition: Precondition<'_>,
        object: Option<&Object>,
    ) -> Result<()> {
        for _ in 0..ATTEMPTS_MAX {
            let conditions = self.guard(target, precondition).await?;
            let change =
                object.map_or(Change::Delete(OBJECT), |o| Change::Put(OBJECT, o.to_record()));
            if self.commit(target, conditions, vec![change]).await? {
                return Ok(());
            }
        }
        Err(Code::ConditionalRequestConflict.into())
    }
}

/// One account owns everything.
fn add_owner(document: &mut Document, element: &str) {
    document.nest(element, |owner| {
        owner.text("ID", "scree").text("DisplayName", "scree");
    });
}

/// The page size that the parameter `name` asks for, at most a thousand.
fn page_size(request: &Request, name: &str) -> Result<usize> {
    Ok(request.numeric_parameter(name)?.map_or(1000, |size| size.min(1000) as usize))
}
