//! AWS's Signature Version 4.

use std::time::{Duration, SystemTime};

use hex_simd::AsciiCase;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::{digest, hmac};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const SIGNED: &str = "host;x-amz-content-sha256;x-amz-date";
const SIGNED_WITH_TOKEN: &str = "host;x-amz-content-sha256;x-amz-date;x-amz-security-token";
/// Well within the clock skew that S3 allows.
const DATE_LIFETIME: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct Credentials {
    pub access_key: String,
    pub secret_key: String,
    pub session_token: Option<String>,
    pub region: String,
}

pub fn escape(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

fn hex(bytes: impl AsRef<[u8]>) -> String {
    hex_simd::encode_to_string(bytes, AsciiCase::Lower)
}

pub fn sha256(bytes: &[u8]) -> String {
    hex(digest::digest(&digest::SHA256, bytes))
}

/// All that requests with one date share, so that each costs two short hashes.
pub struct Signer {
    made: SystemTime,
    host: String,
    date: String,
    token: String,
    signed: &'static str,
    /// Keyed, and fed the string to sign up to the request's hash.
    mac: hmac::Context,
    /// It ends where the signature goes.
    authorization: String,
}

impl Signer {
    pub fn new(credentials: &Credentials, host: &str) -> Self {
        let Credentials { access_key, secret_key, session_token, region } = credentials;
        let made = SystemTime::now();
        let date = humantime::format_rfc3339_seconds(made).to_string().replace(['-', ':'], "");
        let scope = format!("{}/{region}/s3/aws4_request", &date[..8]);
        let keyed = |key: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, key);
        let first = keyed(format!("AWS4{secret_key}").as_bytes());
        let step = |key, part: &str| keyed(hmac::sign(&key, part.as_bytes()).as_ref());
        let mut mac = hmac::Context::with_key(&scope.split('/').fold(first, step));
        mac.update(format!("AWS4-HMAC-SHA256\n{date}\n{scope}\n").as_bytes());
        let signed = if session_token.is_some() { SIGNED_WITH_TOKEN } else { SIGNED };
        let token = session_token.clone().unwrap_or_default();
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={access_key}/{scope}, SignedHeaders={signed}, Signature="
        );
        Self { made, host: host.into(), date, token, signed, mac, authorization }
    }

    pub fn is_stale(&self) -> bool {
        !self.made.elapsed().is_ok_and(|age| age < DATE_LIFETIME)
    }

    /// Gives `add` each header. `path` and `query` are escaped already, and the query is sorted.
    pub fn sign(
        &self,
        [method, path, query, payload]: [&str; 4],
        mut add: impl FnMut(&'static str, &str),
    ) {
        let mut request = [method, "\n", path, "\n", query, "\n"].concat();
        for (name, value) in
            self.signed.split(';').zip([&self.host, payload, &self.date, &self.token])
        {
            request.extend([name, ":", value, "\n"]);
            add(name, value);
        }
        request.extend(["\n", self.signed, "\n", payload]);
        let mut mac = self.mac.clone();
        mac.update(sha256(request.as_bytes()).as_bytes());
        add("authorization", &[&*self.authorization, &hex(mac.sign())].concat());
    }
}
