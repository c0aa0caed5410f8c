//! Signature V2 in the query, which is how boto3 and version 1 of the AWS CLI presign by default.

use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

use super::{Authenticator, Payload, expired, is_amz};
use crate::error::{Code, Result};
use crate::http::Request;
use crate::text::{decimal, from_base64};

const PARAMETERS: [&str; 3] = ["AWSAccessKeyId", "Expires", "Signature"];

/// The parameters that V2 signs, in order. Every one that selects an operation must be here,
/// or a URL made for one operation would serve for another.
const SIGNED: [&str; 17] = [
    "acl",
    "delete",
    "location",
    "partNumber",
    "policy",
    "response-cache-control",
    "response-content-disposition",
    "response-content-encoding",
    "response-content-language",
    "response-content-type",
    "response-expires",
    "tagging",
    "uploadId",
    "uploads",
    "versionId",
    "versioning",
    "versions",
];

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
    let signature = from_base64(signature).unwrap_or_default();
    let attempt = |slash| {
        Hmac::<Sha1>::new_from_slice(auth.secret_key.as_bytes())
            .expect("HMAC takes any key length")
            .chain_update(string_to_sign(request, expires, slash))
            .verify_slice(&signature)
            .is_ok()
    };
    // Clients sign a bucket's path with a final slash, whether or not they send one.
    if !(attempt("") || (!request.path[1..].contains('/') && attempt("/"))) {
        return Err(Code::SignatureDoesNotMatch.into());
    }
    if request.header("x-amz-content-sha256").is_some_and(|value| value != "UNSIGNED-PAYLOAD") {
        return Err(Code::InvalidRequest.because("x-amz-content-sha256 needs Signature V4."));
    }
    request.query.retain(|(name, _)| !PARAMETERS.contains(&&**name));
    Ok(Payload::Unsigned)
}

fn string_to_sign(request: &Request, expires: &str, slash: &str) -> String {
    let header = |name| request.header_values(name).collect::<Vec<_>>().join(",");
    let (md5, kind) = (header("content-md5"), header("content-type"));
    let mut text = format!("{}\n{md5}\n{kind}\n{expires}\n", request.verb);
    let mut names: Vec<&str> = request.headers.iter().map(|(name, _)| &**name).collect();
    names.retain(|name| is_amz(name));
    names.sort_unstable();
    names.dedup();
    for name in names {
        text.extend([name, ":", &header(name), "\n"]);
    }
    text.extend([request.raw_path, slash]);
    let mut separator = "?";
    for name in SIGNED {
        if let Some(value) = request.parameter(name) {
            text.extend([separator, name, if value.is_empty() { "" } else { "=" }, value]);
            separator = "&";
        }
    }
    text
}
