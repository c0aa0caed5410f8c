//! An upload from a browser's form. Its fields stand for the headers of a PUT.

mod parts;
mod policy;

use std::borrow::Cow;

use super::draft::Draft;
use super::{Call, location, put};
use crate::auth::{self, Place, Signature, is_amz};
use crate::body::Body;
use crate::checksum::{Checksum, Kind};
use crate::conditions::Precondition;
use crate::error::{Code, Error, Result};
use crate::history::Target;
use crate::http::{Request, Response};
use crate::metadata::is_content_header;
use crate::route::{Operation, check_key};
use crate::stored::Object;
use crate::tags::{self, Tags};
use crate::text::{encode_component, fits_header, is_token};
use crate::xml::{Document, Element};
use parts::{Fields, Form};

const V4_FIELDS: [&str; 4] =
    ["x-amz-credential", "x-amz-signature", "x-amz-algorithm", "x-amz-date"];

pub async fn post(call: Call<'_>, body: &mut Body<'_>) -> Result<Response> {
    let Target { buckets, bucket, .. } = call.target().await?;
    if body.has_digest() || body.is_signed() {
        return Err(Error::not_implemented("a digest of a whole form"));
    }
    let (mut form, fields) = Form::open(call.request, body).await?;
    let key = fields.get("key").filter(|key| !key.is_empty());
    let key = key.ok_or_else(|| Code::InvalidArgument.because("A form needs a key."))?;
    check_key(key)?;
    call.caller.keys.get_or_init(|| vec![key.into()]);
    authenticate(call, &fields).await?;
    if let Some(policy) = fields.get("policy") {
        form.sizes = policy::check(policy, &fields, &bucket.name)?;
    }

    let request = as_put(call.request, &fields)?;
    let (call, target) = (Call { request: &request, ..call }, Target::new(buckets, bucket, key));
    let tags = match fields.get("tagging") {
        Some(text) => {
            Tags::parse(&Element::parse(text.as_bytes(), "Tagging")?, tags::PER_OBJECT_MAX)?
        }
        None => Tags::in_header(&request)?,
    };
    let draft = Draft::new(call, &target, tags).await?;
    form.checksum = Checksum::in_headers(&request)?;
    form.kind = form
        .checksum
        .as_ref()
        .map(|it| it.kind)
        .or(Kind::requested(&request, "x-amz-checksum-algorithm")?);
    let object = put::store(call, &target, draft, Precondition::default(), &mut form).await?;
    Ok(put::acknowledge(call, &target, &object, respond(&request, &fields, &target, &object)))
}

async fn authenticate(call: Call<'_>, fields: &Fields) -> Result<()> {
    let missing = |name| Code::InvalidArgument.because(format!("A signed form needs {name}."));
    let required = |name| fields.get(name).ok_or_else(|| missing(name));
    let (how, signer, access_key, signature) =
        match (fields.get(V4_FIELDS[0]), fields.get("awsaccesskeyid")) {
            (None, None) if fields.get("signature").or(fields.get(V4_FIELDS[1])).is_none() => {
                return Ok(());
            }
            (None, None) => return Err(missing("x-amz-credential or AWSAccessKeyId")),
            (None, Some(key)) => (Signature::V2(Place::Form), key, key, required("signature")?),
            (Some(scope), None) if required(V4_FIELDS[2])? == auth::ALGORITHM => (
                Signature::V4(Place::Form),
                scope,
                auth::access_key(scope),
                required(V4_FIELDS[1])?,
            ),
            (Some(_), None) => return Err(Error::not_implemented("that x-amz-algorithm")),
            (Some(_), Some(_)) => return Err(auth::signed_twice()),
        };
    let credential = call.service.accounts.credential(access_key).await?;
    credential.auth.verify_form(how, signer, required("policy")?, signature)?;
    call.caller.signed.set((credential, how)).map_err(|_| auth::signed_twice())
}

/// The form's own headers say nothing of the object, since its signature does not cover them.
fn as_put<'a>(request: &Request<'a>, fields: &'a Fields) -> Result<Request<'a>> {
    let mut put = request.clone();
    put.headers.retain(|(name, _)| ["host", "referer", "user-agent"].contains(&&**name));
    for (name, value) in fields.iter().filter(|(name, _)| !V4_FIELDS.contains(name)) {
        let name = if name == "acl" { "x-amz-acl" } else { name };
        if is_amz(name) || is_content_header(name) {
            if !is_token(name) || !fits_header(value) {
                return Err(
                    Code::InvalidArgument.because("A field of the form is no valid header.")
                );
            }
            put.headers.push((Cow::from(name), Cow::from(value)));
        } else if name == "content-md5" {
            return Err(Error::not_implemented("Content-MD5 in a form; send a checksum"));
        }
    }
    put.merge_repeats()?;
    Operation::PutObject.admit(&put).map(|()| put)
}

fn respond(request: &Request, fields: &Fields, target: &Target<'_>, object: &Object) -> Response {
    let (bucket, etag) = (&target.bucket.name, object.summary.etag());
    let redirect = fields.get("success_action_redirect").or(fields.get("redirect"));
    let is_url = |url: &&str| {
        fits_header(url) && ["http://", "https://"].iter().any(|it| url.starts_with(it))
    };
    let mut address = location(request, target.key);
    let mut response = match (redirect.filter(is_url), fields.get("success_action_status")) {
        (Some(url), _) => {
            let (key, etag) = (encode_component(target.key), encode_component(&etag));
            let separator = if url.contains('?') { '&' } else { '?' };
            address = format!("{url}{separator}bucket={bucket}&key={key}&etag={etag}");
            Response::new(303)
        }
        (None, Some("200")) => Response::new(200),
        (None, Some("201")) => {
            let mut document = Document::without_namespace("PostResponse");
            document.text("Location", &address).text("Bucket", bucket);
            document.text("Key", target.key).text("ETag", &etag);
            Response::new(201).with_xml(document)
        }
        _ => Response::new(204),
    };
    response.header("Location", &address);
    response
}
