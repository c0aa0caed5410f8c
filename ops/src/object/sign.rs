//! AWS's Signature Version 4, for requests whose body is at hand.

use std::time::SystemTime;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use ring::{digest, hmac};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');

pub struct Credentials {
    pub access_key: String,
    pub secret_key: String,
    pub region: String,
}

pub fn escape(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

fn hex(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}

fn sha256(bytes: &[u8]) -> String {
    hex(digest::digest(&digest::SHA256, bytes))
}

impl Credentials {
    /// `path` and `query` are escaped already, and the query is sorted.
    pub fn headers(
        &self,
        [method, host, path, query]: [&str; 4],
        body: &[u8],
    ) -> Vec<(&'static str, String)> {
        let time = humantime::format_rfc3339_seconds(SystemTime::now())
            .to_string()
            .replace(['-', ':'], "");
        let (scope, payload) =
            (format!("{}/{}/s3/aws4_request", &time[..8], self.region), sha256(body));
        let mut headers = vec![
            ("host", host.into()),
            ("x-amz-content-sha256", payload.clone()),
            ("x-amz-date", time.clone()),
        ];
        let names = Vec::from_iter(headers.iter().map(|(name, _)| *name)).join(";");
        let lines =
            String::from_iter(headers.iter().map(|(name, value)| format!("{name}:{value}\n")));
        let request = sha256([method, path, query, &lines, &names, &payload].join("\n").as_bytes());
        let text = format!("AWS4-HMAC-SHA256\n{time}\n{scope}\n{request}");
        let step = |key: Vec<u8>, part: &str| {
            hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), part.as_bytes()).as_ref().to_vec()
        };
        let key = format!("AWS4{}", self.secret_key).into_bytes();
        let signature = hex(scope.split('/').chain([&*text]).fold(key, step));
        let credential = format!("Credential={}/{scope}", self.access_key);
        let value =
            format!("AWS4-HMAC-SHA256 {credential}, SignedHeaders={names}, Signature={signature}");
        headers.push(("authorization", value));
        headers
    }
}
