//! What can change on a version: its ACL, its tags, its retention and its legal hold.

use super::call::{VERSION_HEADER, version_of};
use super::configure::requested_acl;
use super::{Call, SMALL_XML_BYTES_MAX};
use crate::access::Ask;
use crate::access::acl::{Acl, Ownership};
use crate::body::Body;
use crate::buckets::Known;
use crate::dates;
use crate::error::{Code, Result};
use crate::history::Which;
use crate::http::Response;
use crate::lock::{self, Lock, Retention, hold_name, parse_hold};
use crate::route::Operation::*;
use crate::stored::Object;
use crate::tags::{self, Tags};
use crate::xml::{Document, Element};

pub async fn get(call: Call<'_>) -> Result<Response> {
    let target = call.target().await?;
    let Object { summary, attributes, .. } = call.find(&target, call.ask(), false).await?.object;
    let (bucket, description) = (&target.bucket, attributes.description);
    let document = match call.operation {
        GetObjectTagging => description.tags.to_document(),
        GetObjectAcl => {
            let has_acls = bucket.ownership != Ownership::Enforced;
            let acl = if has_acls { description.acl } else { Acl::default() };
            acl.to_document(&call.service.accounts, bucket.owner_of(summary.owner)).await?
        }
        _ if bucket.locking.is_none() => return Err(lock::not_enabled()),
        GetObjectRetention => {
            let retention =
                description.lock.retention.ok_or(Code::NoSuchObjectLockConfiguration)?;
            let mut document = Document::new("Retention");
            document.text("Mode", retention.mode.name());
            document.text("RetainUntilDate", &dates::precise_iso(retention.until_ms));
            document
        }
        _ => {
            let on = description.lock.hold.ok_or(Code::NoSuchObjectLockConfiguration)?;
            let mut document = Document::new("LegalHold");
            document.text("Status", hold_name(on));
            document
        }
    };
    let mut response = Response::xml(document);
    response.optional_header(VERSION_HEADER, version_of(bucket, &summary).as_deref());
    Ok(response)
}

pub async fn set(call: Call<'_>, body: &mut Body<'_>) -> Result<Response> {
    let target = call.target().await?;
    let found = target.find(Which::parse(call.ask().version)?, false).await;
    let old = found.map_err(|error| call.conceal(&target, error))?.object;
    call.screen(&target.bucket, Ask { object: Some(&old), ..call.ask() })?;
    let text = call.service.document(body, SMALL_XML_BYTES_MAX).await?;
    let root = |name| Element::parse(&text.data.inline, name);
    let (mut tags, mut lock) = (Tags::default(), Lock::default());
    match call.operation {
        PutObjectTagging => tags = Tags::parse(&root("Tagging")?, tags::PER_OBJECT_MAX)?,
        PutObjectRetention => lock.retention = Retention::parse(&root("Retention")?)?,
        PutObjectLegalHold => {
            let status = root("LegalHold")?.only(&["Status"])?.word("Status")?.and_then(parse_hold);
            lock.hold = Some(status.ok_or(Code::MalformedXML)?);
        }
        _ => {}
    }
    // Once before anything is written, and again on the record that is replaced.
    let ask = Ask { tags: Some(&tags), lock, ..call.ask() };
    call.require(&target.bucket, Ask { object: Some(&old), ..ask })?;
    let owner = old.summary.owner;
    let acl = match call.operation {
        PutObjectAcl => requested_acl(call, &target.bucket, owner, &text.data.inline).await?,
        _ => Acl::default(),
    };
    let change = |bucket: &Known, object: &mut Object| {
        call.require(bucket, Ask { object: Some(object), ..ask })?;
        let description = &mut object.attributes.description;
        match call.operation {
            PutObjectTagging | DeleteObjectTagging => description.tags = tags.clone(),
            PutObjectAcl if object.summary.owner == owner => description.acl = acl.clone(),
            PutObjectAcl => return Err(Code::ConditionalRequestConflict.into()),
            _ if bucket.locking.is_none() => return Err(lock::not_enabled()),
            PutObjectLegalHold => description.lock.hold = lock.hold,
            _ => {
                description.lock.check_change(lock.retention, call.bypasses(bucket, target.key))?;
                description.lock.retention = lock.retention;
            }
        }
        Ok(())
    };
    let updated = target.update(Which::parse(ask.version)?, change).await;
    let summary = updated.map_err(|error| call.conceal(&target, error))?;
    let mut response = Response::new(if call.operation == DeleteObjectTagging { 204 } else { 200 });
    response.optional_header(VERSION_HEADER, version_of(&target.bucket, &summary).as_deref());
    Ok(response)
}
