//! Putting, getting and deleting a bucket's settings.

use super::{Call, SMALL_XML_BYTES_MAX};
use crate::access::acl::Acl;
use crate::access::policy::{self, Policy};
use crate::accounts::UserId;
use crate::body::Body;
use crate::buckets::{Config, Known, Section};
use crate::class::Class;
use crate::error::{Code, Result};
use crate::http::Response;
use crate::lifecycle::Rules;
use crate::xml::{Document, Element};

const LIFECYCLE_BYTES_MAX: usize = 512 << 10;

pub async fn get(call: Call<'_>, section: Section) -> Result<Response> {
    let text =
        match (call.permitted_bucket().await?.config.documents.get(&section), section.missing()) {
            (Some(text), _) => text.clone(),
            (None, Some(code)) => return Err(code.into()),
            (None, None) => section.text(|_| {}),
        };
    let media_type =
        if section == Section::Policy { "application/json" } else { "application/xml" };
    let mut response = Response::new(200).with_text(media_type, text);
    if section == Section::Lifecycle {
        response.header("x-amz-transition-default-minimum-object-size", "all_storage_classes_128K");
    }
    Ok(response)
}

pub async fn put(call: Call<'_>, section: Section, body: &mut Body<'_>) -> Result<Response> {
    let (service, bucket) = (call.service, call.permitted_bucket().await?);
    let limit =
        if section == Section::Lifecycle { LIFECYCLE_BYTES_MAX } else { SMALL_XML_BYTES_MAX };
    let sent = service.document(body, limit).await?;
    let (bytes, mut is_public) = (&sent.data.inline, false);
    let text = if section == Section::Policy {
        let text = str::from_utf8(bytes).map_err(|_| policy::malformed("it is not UTF-8"))?;
        let text = text.strip_prefix('\u{feff}').unwrap_or(text);
        is_public = Policy::parse(text, &bucket.name)?.is_public;
        text.into()
    } else {
        let mut root = Element::parse(bytes, section.root())?;
        if section == Section::Lifecycle {
            Rules::name_all(&mut root);
            for name in Rules::parse(&root)?.classes() {
                Class::named(&service.client, name).await?;
            }
        }
        section.text(|document| root.write_content(document))
    };
    // Escapes can make it longer than it came.
    if text.len() > limit {
        return Err(Code::MaxMessageLengthExceeded.into());
    }
    let change = |now: &Known, _: &mut _, config: &mut Config| {
        if is_public && now.block.refuses_policy {
            return Err(Code::AccessDenied.because("The bucket blocks public policies."));
        }
        config.documents.insert(section, text.clone());
        Ok(())
    };
    service.buckets.change(&bucket, change).await?;
    Ok(Response::new(if matches!(section, Section::Policy | Section::Tagging) { 204 } else { 200 }))
}

pub async fn delete(call: Call<'_>, section: Section) -> Result<Response> {
    let change = |_: &Known, _: &mut _, config: &mut Config| {
        config.documents.remove(&section);
        Ok(())
    };
    call.service.buckets.change(&*call.permitted_bucket().await?, change).await?;
    Ok(Response::new(204))
}

pub async fn policy_status(call: Call<'_>) -> Result<Response> {
    let bucket = call.permitted_bucket().await?;
    let by_policy = bucket.policy.as_ref().is_some_and(|policy| policy.is_public);
    let mut document = Document::new("PolicyStatus");
    document.flag("IsPublic", by_policy || bucket.config.acl.is_public());
    Ok(Response::xml(document))
}

pub async fn get_acl(call: Call<'_>) -> Result<Response> {
    let bucket = call.permitted_bucket().await?;
    Ok(Response::xml(bucket.config.acl.to_document(&call.service.accounts, bucket.owner).await?))
}

pub async fn put_acl(call: Call<'_>, body: &mut Body<'_>) -> Result<Response> {
    let bucket = call.permitted_bucket().await?;
    let text = call.service.document(body, SMALL_XML_BYTES_MAX).await?;
    let acl = requested_acl(call, &bucket, bucket.owner, &text.data.inline).await?;
    let change = |now: &Known, _: &mut _, config: &mut Config| {
        config.acl = acl.clone();
        now.admit_acl(&acl)
    };
    call.service.buckets.change(&bucket, change).await?;
    Ok(Response::new(200))
}

/// From the headers or from the body `text`.
pub(super) async fn requested_acl(
    call: Call<'_>,
    bucket: &Known,
    owner: UserId,
    text: &[u8],
) -> Result<Acl> {
    let accounts = &call.service.accounts;
    bucket.admit_acl(&Acl::default())?;
    let acl = match (Acl::requested(accounts, call.request, owner, bucket.owner).await?, text) {
        (Some(acl), []) => acl,
        (Some(_), _) => return Err(Code::UnexpectedContent.into()),
        (None, []) => return Err(Code::MissingSecurityHeader.into()),
        (None, text) => Acl::parse(accounts, text, owner).await?,
    };
    bucket.admit_acl(&acl).map(|()| acl)
}
