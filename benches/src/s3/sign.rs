//! Request heads, signed with SigV4.

use std::fmt::Write;
use std::time::{Duration, SystemTime};

use hex_simd::AsciiCase;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};

use super::{BUCKET, Request};

const SIGNED: &str = "host;x-amz-content-sha256;x-amz-date";
const PAYLOAD: &str = "UNSIGNED-PAYLOAD";
/// Well within the clock skew that S3 allows.
const DATE_LIFETIME: Duration = Duration::from_secs(60);

pub struct Credentials {
    pub access_key: String,
    pub secret_key: String,
    pub region: String,
}

/// All that requests with one date share, so that each costs two short hashes.
pub struct Signer {
    made: SystemTime,
    /// Keyed, and fed the string to sign up to the request's hash.
    mac: Hmac<Sha256>,
    canonical_tail: String,
    /// They end where the signature goes.
    headers: String,
}

impl Signer {
    pub fn new(credentials: &Credentials, host: &str) -> Self {
        let Credentials { access_key, secret_key, region } = credentials;
        let made = SystemTime::now();
        let date = humantime::format_rfc3339_seconds(made).to_string().replace(['-', ':'], "");
        let scope = format!("{}/{region}/s3/aws4_request", &date[..8]);
        let keyed = |key: &[u8]| Hmac::<Sha256>::new_from_slice(key).expect("any length will do");
        let mac =
            scope.split('/').fold(keyed(format!("AWS4{secret_key}").as_bytes()), |mac, part| {
                keyed(&mac.chain_update(part).finalize().into_bytes())
            });
        let signed = format!("host:{host}\nx-amz-content-sha256:{PAYLOAD}\nx-amz-date:{date}\n");
        Self {
            made,
            mac: mac.chain_update(format!("AWS4-HMAC-SHA256\n{date}\n{scope}\n")),
            canonical_tail: format!("\n{signed}\n{SIGNED}\n{PAYLOAD}"),
            headers: format!(
                "{}authorization: AWS4-HMAC-SHA256 Credential={access_key}/{scope}, \
                 SignedHeaders={SIGNED}, Signature=",
                signed.replace('\n', "\r\n")
            ),
        }
    }

    pub fn is_stale(&self) -> bool {
        !self.made.elapsed().is_ok_and(|age| age < DATE_LIFETIME)
    }

    pub fn write_head(&self, request: &Request, head: &mut String) -> std::fmt::Result {
        let Request { method, key, query, headers, body, .. } = request;
        let slash = if key.is_empty() { "" } else { "/" };
        head.clear();
        write!(head, "{method}\n/{BUCKET}{slash}{key}\n{query}{}", self.canonical_tail)?;
        let hex = |bytes: &[u8]| hex_simd::encode_to_string(bytes, AsciiCase::Lower);
        let mac = self.mac.clone().chain_update(hex(&Sha256::digest(head.as_bytes())));
        let signature = hex(&mac.finalize().into_bytes());
        let mark = if query.is_empty() { "" } else { "?" };
        head.clear();
        write!(head, "{method} /{BUCKET}{slash}{key}{mark}{query} HTTP/1.1\r\n{headers}")?;
        write!(head, "{}{signature}\r\ncontent-length: {}\r\n\r\n", self.headers, body.len())
    }
}
