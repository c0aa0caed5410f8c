//! The requests that the benchmarks make, and the answers that they accept.

use std::borrow::Cow;

use anyhow::{Result, ensure};
use scree_codec::digest::Md5;

const FULL: u16 = 507;

/// Keys need no escaping, but for `/` in a query.
#[derive(Default)]
pub struct Request<'a> {
    pub(super) method: &'static str,
    pub(super) key: String,
    /// In canonical form.
    pub(super) query: String,
    /// Unsigned ones, each with its line end.
    pub(super) headers: String,
    pub(super) body: Cow<'a, [u8]>,
    pub(super) expected: Expected,
}

#[derive(Clone, Copy, Default)]
pub(super) enum Expected {
    #[default]
    Success,
    SuccessOrFull,
    /// Of this length. Its bytes are not looked at.
    Object(usize),
}

pub struct Response {
    pub(super) status: u16,
    pub(super) length: usize,
    /// Empty for an object.
    pub text: String,
}

impl Response {
    pub(super) fn is_full(&self) -> bool {
        self.status == FULL
    }
}

impl<'a> Request<'a> {
    pub fn put(key: String, body: &'a [u8]) -> Self {
        Self { method: "PUT", key, body: body.into(), ..Self::default() }
    }

    /// Counts a 507 instead of failing.
    pub fn unless_full(self) -> Self {
        Self { expected: Expected::SuccessOrFull, ..self }
    }

    pub fn get(key: String, length: usize) -> Self {
        Self { method: "GET", key, expected: Expected::Object(length), ..Self::default() }
    }

    /// A page of 1,000 entries, from the start if `after` is empty.
    pub fn list(after: &str, delimited: bool) -> Self {
        let mut query = String::from(if delimited { "delimiter=%2F&" } else { "" });
        query += "list-type=2&max-keys=1000";
        if !after.is_empty() {
            query += &format!("&start-after={}", after.replace('/', "%2F"));
        }
        Self { method: "GET", query, ..Self::default() }
    }

    pub(super) fn delete(keys: &[String]) -> Self {
        let objects = keys.iter().flat_map(|key| ["<Object><Key>", key, "</Key></Object>"]);
        let body = format!("<Delete><Quiet>true</Quiet>{}</Delete>", objects.collect::<String>());
        let mut md5 = Md5::default();
        md5.update(body.as_bytes());
        let digest = base64_simd::STANDARD.encode_to_string(md5.finish());
        Self {
            method: "POST",
            query: "delete=".into(),
            headers: format!("content-md5: {digest}\r\n"),
            body: body.into_bytes().into(),
            ..Self::default()
        }
    }

    pub(super) fn check(&self, response: &Response) -> Result<()> {
        let Response { status, length, text } = response;
        // DeleteObjects reports a key's failure inside a 200.
        let succeeded = *status == 200 && !text.contains("<Error>");
        let as_expected = match self.expected {
            Expected::Success => succeeded,
            Expected::SuccessOrFull => succeeded || response.is_full(),
            Expected::Object(expected) => succeeded && *length == expected,
        };
        let Self { method, key, query, .. } = self;
        ensure!(
            as_expected,
            "{method} {key}?{query} got {status} with {length} bytes: {text:.500}"
        );
        Ok(())
    }
}
