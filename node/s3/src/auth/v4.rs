//! Signature V4, in the Authorization header or in the query.

use std::borrow::Cow;
use std::cell::RefCell;

use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use super::{Authenticator, Payload, SKEW_SECONDS_MAX, UNSIGNED, check_time, expired, is_amz};
use crate::dates;
use crate::error::{Code, Detail, Result};
use crate::http::Request;
use crate::text::{decimal, encode_component, encode_path, from_hex, push_hex};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const EXPIRY_SECONDS_MAX: u64 = 7 * 24 * 3600;
/// A signature that is still valid was made on one of nine days.
const KEYS_MAX: usize = 9;
const PARAMETERS: [&str; 6] = [
    "X-Amz-Algorithm",
    "X-Amz-Credential",
    "X-Amz-Date",
    "X-Amz-Expires",
    "X-Amz-SignedHeaders",
    "X-Amz-Signature",
];

type Key = Hmac<Sha256>;

/// Derived keys by day; deriving one costs more than checking a signature.
#[derive(Default)]
pub struct SigningKeys(RefCell<Vec<(String, Key)>>);

impl SigningKeys {
    fn get(&self, secret_key: &str, day: &str, region: &str) -> Key {
        let mut keys = self.0.borrow_mut();
        if let Some((_, key)) = keys.iter().find(|(other, _)| other == day) {
            return key.clone();
        }
        let new = |bytes: &[u8]| Key::new_from_slice(bytes).expect("HMAC takes any key length");
        let mut key = new(format!("AWS4{secret_key}").as_bytes());
        for part in [day, region, "s3", "aws4_request"] {
            key = new(&key.chain_update(part).finalize().into_bytes());
        }
        if keys.len() == KEYS_MAX {
            keys.remove(0);
        }
        keys.push((day.to_owned(), key.clone()));
        key
    }
}

/// The signatures of a body's chunks, each of which covers the one before.
pub struct Chain {
    key: Key,
    time_and_scope: String,
    previous: [u8; 32],
}

impl Chain {
    /// Checks the next link: `kind` is `PAYLOAD` or `TRAILER`.
    pub fn verify(&mut self, kind: &str, digests: &[&[u8]], signature: &str) -> Result<()> {
        let mut text = format!("{ALGORITHM}-{kind}\n{}\n", self.time_and_scope);
        push_hex(&mut text, &self.previous);
        for digest in digests {
            text.push('\n');
            push_hex(&mut text, digest);
        }
        self.previous = check(&self.key, &text, signature).ok_or(Code::SignatureDoesNotMatch)?;
        Ok(())
    }
}

/// Compares in constant time.
fn check(key: &Key, text: &str, signature: &str) -> Option<[u8; 32]> {
    from_hex(signature).filter(|bytes| key.clone().chain_update(text).verify_slice(bytes).is_ok())
}

struct Claim<'a> {
    credential: &'a str,
    /// Already checked to be a time in the compact form.
    time: &'a str,
    signed_headers: &'a str,
    signature: &'a str,
    /// The last line of the canonical request.
    payload: &'a str,
    malformed: Code,
}

pub fn verify_header(auth: &Authenticator, request: &mut Request, now: u64) -> Result<Payload> {
    let malformed = Code::AuthorizationHeaderMalformed;
    let fields = request.header("authorization").and_then(|text| text.strip_prefix(ALGORITHM));
    let fields = fields.ok_or(malformed)?;
    let field =
        |name| fields.split(',').find_map(|field| field.trim().strip_prefix(name)).ok_or(malformed);
    let time = match request.header("x-amz-date") {
        Some(time) => Cow::from(time),
        None => {
            let date = request.header("date").and_then(dates::parse_http);
            date.map(dates::compact).unwrap_or_default().into()
        }
    };
    check_time(dates::parse_compact(&time), now)?;
    let claim = Claim {
        credential: field("Credential=")?,
        time: &time,
        signed_headers: field("SignedHeaders=")?,
        signature: field("Signature=")?,
        payload: request
            .header("x-amz-content-sha256")
            .ok_or_else(|| Code::InvalidRequest.because("x-amz-content-sha256 is required."))?,
        malformed,
    };
    let payload = verify(auth, request, &claim)?;
    request.hoist(is_amz)?;
    Ok(payload)
}

pub fn verify_query(auth: &Authenticator, request: &mut Request, now: u64) -> Result<Payload> {
    let malformed = Code::AuthorizationQueryParametersError;
    let [
        Some(ALGORITHM),
        Some(credential),
        Some(time),
        Some(expires),
        Some(signed_headers),
        Some(signature),
    ] = PARAMETERS.map(|name| request.parameter(name))
    else {
        return Err(malformed.into());
    };
    let signed_at = dates::parse_compact(time).ok_or(malformed)?;
    let expires = decimal(expires)
        .filter(|seconds| *seconds <= EXPIRY_SECONDS_MAX)
        .ok_or_else(|| malformed.because("X-Amz-Expires must be at most 604800 seconds."))?;
    if signed_at > now + SKEW_SECONDS_MAX {
        return Err(Code::AccessDenied.because("Request is not valid yet"));
    }
    if now > signed_at + expires || expires == 0 {
        return Err(expired());
    }
    let digest = "x-amz-content-sha256";
    let payload = request
        .parameter("X-Amz-Content-Sha256")
        .or_else(|| request.header(digest).filter(|_| lists(signed_headers, digest)))
        .unwrap_or(UNSIGNED);
    let claim = Claim { credential, time, signed_headers, signature, payload, malformed };
    let payload = verify(auth, request, &claim)?;
    request.query.retain(|(name, _)| !PARAMETERS.contains(&&**name));
    request.hoist(is_amz)?;
    Ok(payload)
}

fn lists(signed_headers: &str, name: &str) -> bool {
    signed_headers.split(';').any(|signed| signed == name)
}

/// The start of a credential.
pub fn access_key(credential: &str) -> &str {
    credential.split('/').next().unwrap_or_default()
}

/// Checks that a credential is for this key and region, and gives its day.
fn day_of<'c>(auth: &Authenticator, credential: &'c str, malformed: Code) -> Result<&'c str> {
    let mut parts = credential.rsplitn(5, '/');
    let [Some("aws4_request"), Some("s3"), Some(region), Some(day), Some(access_key)] =
        std::array::from_fn(|_| parts.next())
    else {
        return Err(malformed.because("The credential must be KEY/DAY/REGION/s3/aws4_request."));
    };
    auth.check_access_key(access_key)?;
    if region != auth.region {
        let message = format!("The request must be signed for the region {}.", auth.region);
        return Err(malformed.because(message).with(Detail::Region(auth.region.clone())));
    }
    Ok(day)
}

pub fn is_signature(
    auth: &Authenticator,
    credential: &str,
    text: &str,
    signature: &str,
) -> Result<bool> {
    let day = day_of(auth, credential, Code::InvalidArgument)?;
    Ok(check(&auth.keys.get(&auth.secret_key, day, &auth.region), text, signature).is_some())
}

fn verify(auth: &Authenticator, request: &Request, claim: &Claim) -> Result<Payload> {
    let day = day_of(auth, claim.credential, claim.malformed)?;
    if day != &claim.time[..8] {
        return Err(claim.malformed.because("The credential's day is not the request's."));
    }
    let names = request.headers.iter().map(|(name, _)| &**name);
    let mut required = names.filter(|name| is_amz(name) && *name != "x-amz-content-sha256");
    let unsigned = |name: &&str| !lists(claim.signed_headers, name);
    if let Some(name) = required.find(unsigned).or(Some("host").filter(unsigned)) {
        return Err(Code::AccessDenied.because(format!("The header {name} must be signed.")));
    }
    // Repeating a name would make the canonical request far larger than the head.
    if !claim.signed_headers.split(';').is_sorted_by(|a, b| a < b) {
        return Err(claim.malformed.because("Signed headers must be sorted and distinct."));
    }

    let scope = &claim.credential[auth.access_key.len() + 1..];
    let key = auth.keys.get(&auth.secret_key, day, &auth.region);
    let attempt = |path: &str| {
        let mut text = canonical_request(request, path, claim);
        let digest = Sha256::digest(&text);
        text.clear();
        text.extend([ALGORITHM, "\n", claim.time, "\n", scope, "\n"]);
        push_hex(&mut text, &digest);
        check(&key, &text, claim.signature)
    };
    // Some clients sign the path as they send it; both spellings name the same key.
    let signature = attempt(&encode_path(&request.path))
        .or_else(|| attempt(request.raw_path))
        .ok_or(Code::SignatureDoesNotMatch)?;

    let chain = || Chain {
        key: key.clone(),
        time_and_scope: format!("{}\n{scope}", claim.time),
        previous: signature,
    };
    match request.header("x-amz-content-sha256").unwrap_or(claim.payload) {
        sent if claim.payload != UNSIGNED && sent != claim.payload => {
            Err(Code::SignatureDoesNotMatch.into())
        }
        sent => Payload::named(sent, Some(&chain)),
    }
}

fn canonical_request(request: &Request, path: &str, claim: &Claim) -> String {
    let mut text = String::with_capacity(768);
    text.extend([request.verb, "\n", path, "\n"]);
    let mut query = Vec::with_capacity(request.query.len());
    for (name, value) in request.query.iter().filter(|(name, _)| name != "X-Amz-Signature") {
        query.push((encode_component(name), encode_component(value)));
    }
    query.sort_unstable();
    for (index, (name, value)) in query.iter().enumerate() {
        text.extend([if index == 0 { "" } else { "&" }, name, "=", value]);
    }
    text.push('\n');
    for name in claim.signed_headers.split(';') {
        text.extend([name, ":"]);
        for (index, value) in request.header_values(name).enumerate() {
            text.push_str(if index == 0 { "" } else { "," });
            for (index, word) in value.split_ascii_whitespace().enumerate() {
                text.extend([if index == 0 { "" } else { " " }, word]);
            }
        }
        text.push('\n');
    }
    text.extend(["\n", claim.signed_headers, "\n", claim.payload]);
    text
}
