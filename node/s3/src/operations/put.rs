//! Writing an object from one body.

use super::Call;
use super::call::VERSION_HEADER;
use super::draft::Draft;
use crate::body::Body;
use crate::conditions::Precondition;
use crate::error::Result;
use crate::history::Target;
use crate::http::Response;
use crate::ingest::{INLINE_BYTES_MAX, Source};
use crate::stored::Object;
use crate::tags::Tags;

pub async fn object(call: Call<'_>, body: &mut Body<'_>) -> Result<Response> {
    let target = call.target().await?;
    let draft = Draft::new(call, &target, Tags::in_header(call.request)?).await?;
    let precondition = call.precondition(&target)?;
    if call.request.expects_continue && !precondition.is_none() {
        // The client is waiting to hear whether its body is wanted.
        precondition.check(Box::pin(target.snapshot()).await?.current())?;
    }
    let object = store(call, &target, draft, precondition, body).await?;
    Ok(acknowledge(call, &target, &object, Response::new(200)))
}

pub(super) async fn store(
    call: Call<'_>,
    target: &Target<'_>,
    draft: Draft,
    precondition: Precondition<'_>,
    source: &mut impl Source,
) -> Result<Object> {
    let quotas = &call.service.quotas;
    if let Some(length) = source.length().filter(|length| *length > INLINE_BYTES_MAX) {
        quotas.check(target, [length, 1]).await?;
    }
    let mut ingested = call.service.ingest().object(source, &draft.destination(target)).await?;
    let mut object = draft.assemble(&mut ingested);
    quotas.charge(target, [object.summary.size, 1]).await?;
    target.put(precondition, &mut object).await.map(|()| object)
}

pub(super) fn acknowledge(
    call: Call<'_>,
    target: &Target<'_>,
    object: &Object,
    mut response: Response,
) -> Response {
    response.header("ETag", &object.summary.etag());
    if let Some(checksum) = &object.attributes.checksum {
        checksum.add_headers(&mut response);
    }
    announce(call, target, object, response)
}

/// The headers that every new version is answered with.
pub(super) fn announce(
    call: Call<'_>,
    target: &Target<'_>,
    object: &Object,
    mut response: Response,
) -> Response {
    response.optional_header(VERSION_HEADER, object.summary.version_id().as_deref());
    call.describe(target, object, &mut response);
    response
}
