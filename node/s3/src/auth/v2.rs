//! Signature V2: older clients use it, and boto3 and version 1 of the AWS CLI presign with it.

use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

use super::{Authenticator, Payload, check_time, expired, is_amz};
use crate::dates;
use crate::error::{Code, Result};
use crate::http::Request;
use crate::route::Operation;
use crate::text::{decimal, from_base64};

const PARAMETERS: [&str; 3] = ["AWSAccessKeyId", "Expires", "Signature"];

/// Every parameter that selects an operation is signed, or a URL made for one operation would
/// serve for another.
fn is_signed(parameter: &str) -> bool {
    ["partNumber", "versionId"].contains(&parameter)
        || parameter.starts_with("response-")
        || parameter != "list-type" && Operation::is_selector(parameter)
}

pub fn verify_header(auth: &Authenticator, request: &mut Request, now: u64) -> Result<Payload> {
    let fields = request.header("authorization").and_then(|text| text[4..].split_once(':'));
    let (access_key, signature) = fields
        .ok_or_else(|| Code::InvalidArgument.because("Authorization must be AWS KEY:SIGNATURE."))?;
    auth.check_access_key(access_key)?;
    let (own, date) = (request.header("x-amz-date"), request.header("date"));
    check_time(own.or(date).and_then(dates::parse_http), now)?;
    // Some clients sign Date although x-amz-date overrides it.
    verify(auth, request, date.filter(|_| own.is_none()).unwrap_or_default(), signature)
        .or_else(|_| verify(auth, request, date.unwrap_or_default(), signature))?;
    Payload::without_v4(request)
}

pub fn verify_query(auth: &Authenticator, request: &mut Request, now: u64) -> Result<Payload> {
    request.hoist(|name| is_amz(name) || name == "content-type" || name == "content-md5")?;
    let [Some(access_key), Some(expires), Some(signature)] =
        PARAMETERS.map(|name| request.parameter(name))
    else {
        return Err(
            Code::AccessDenied.because("AWSAccessKeyId, Expires and Signature are required.")
        );
    };
    auth.check_access_key(access_key)?;
    if decimal(expires).is_none_or(|expires| now > expires) {
        return Err(expired());
    }
    verify(auth, request, expires, signature)?;
    request.query.retain(|(name, _)| !PARAMETERS.contains(&&**name));
    Payload::without_v4(request)
}

fn verify(auth: &Authenticator, request: &Request, time: &str, signature: &str) -> Result<()> {
    let attempt = |slash| is_signature(auth, &string_to_sign(request, time, slash), signature);
    // Clients sign a bucket's path with a final slash, whether or not they send one.
    let lacks_slash = request.host_bucket.is_none() && !request.path[1..].contains('/');
    (attempt("") || lacks_slash && attempt("/"))
        .then_some(())
        .ok_or(Code::SignatureDoesNotMatch.into())
}

pub fn is_signature(auth: &Authenticator, text: &str, signature: &str) -> bool {
    Hmac::<Sha1>::new_from_slice(auth.secret_key.as_bytes())
        .expect("HMAC takes any key length")
        .chain_update(text)
        .verify_slice(&from_base64(signature).unwrap_or_default())
        .is_ok()
}

fn string_to_sign(request: &Request, time: &str, slash: &str) -> String {
    let header = |name| request.header_values(name).collect::<Vec<_>>().join(",");
    let (md5, kind) = (header("content-md5"), header("content-type"));
    let mut text = format!("{}\n{md5}\n{kind}\n{time}\n", request.verb);
    let mut names: Vec<&str> = request.headers.iter().map(|(name, _)| &**name).collect();
    names.retain(|name| is_amz(name));
    names.sort_unstable();
    names.dedup();
    for name in names {
        text.extend([name, ":", &header(name), "\n"]);
    }
    text.extend(request.host_bucket.iter().flat_map(|bucket| ["/", bucket]));
    text.extend([request.raw_path, slash]);
    let mut signed = Vec::from_iter(request.query.iter().filter(|(name, _)| is_signed(name)));
    signed.sort();
    for (index, (name, value)) in signed.into_iter().enumerate() {
        let separator = if index == 0 { "?" } else { "&" };
        text.extend([separator, name, if value.is_empty() { "" } else { "=" }, value]);
    }
    text
}
