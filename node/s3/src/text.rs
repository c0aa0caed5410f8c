//! The small encodings of the protocol: decimal, hex, base64 and percent.

use std::borrow::Cow;

use hex_simd::{AsOut, AsciiCase};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

use crate::error::{Code, Result};

const COMPONENT: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
const PATH: &AsciiSet = &COMPONENT.remove(b'/');

/// Digits only: `str::parse` would also take a sign.
pub fn decimal(text: &str) -> Option<u64> {
    text.parse().ok().filter(|_| !text.starts_with('+'))
}

pub fn hex(bytes: &[u8]) -> String {
    hex_simd::encode_to_string(bytes, AsciiCase::Lower)
}

pub fn push_hex(out: &mut String, bytes: &[u8]) {
    hex_simd::encode_append(bytes, out, AsciiCase::Lower);
}

pub fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    let valid =
        text.len() == 2 * N && hex_simd::decode(text.as_bytes(), bytes[..].as_out()).is_ok();
    valid.then_some(bytes)
}

pub fn base64(bytes: &[u8]) -> String {
    base64_simd::STANDARD.encode_to_string(bytes)
}

pub fn from_base64(text: &str) -> Option<Vec<u8>> {
    base64_simd::STANDARD.decode_to_vec(text).ok()
}

fn is_unreserved(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.' | b'~')
}

pub fn encode_path(text: &str) -> Cow<'_, str> {
    if text.bytes().all(|byte| is_unreserved(byte) || byte == b'/') {
        return text.into();
    }
    utf8_percent_encode(text, PATH).into()
}

pub fn encode_component(text: &str) -> Cow<'_, str> {
    if text.bytes().all(is_unreserved) {
        return text.into();
    }
    let mut encoded = String::with_capacity(text.len() + 16);
    encoded.extend(utf8_percent_encode(text, COMPONENT));
    encoded.into()
}

pub fn decode_path(text: &str) -> Result<Cow<'_, str>> {
    if memchr::memchr(b'%', text.as_bytes()).is_none() {
        return Ok(text.into());
    }
    percent_decode_str(text).decode_utf8().map_err(|_| Code::InvalidURI.into())
}

/// In a query, unlike in a path, a plus sign stands for a space.
pub fn decode_component(text: &str) -> Result<Cow<'_, str>> {
    if memchr::memchr2(b'+', b'%', text.as_bytes()).is_none() {
        return Ok(text.into());
    } else if text.contains('+') {
        return Ok(decode_path(&text.replace('+', " "))?.into_owned().into());
    }
    decode_path(text)
}

pub fn strip_prefix_ignoring_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (start, rest) = text.split_at_checked(prefix.len())?;
    start.eq_ignore_ascii_case(prefix).then_some(rest)
}

/// Whether `text` can be sent as a header's value without ending the line.
pub fn fits_header(text: &str) -> bool {
    text.bytes().all(|byte| byte == b'\t' || !byte.is_ascii_control())
}

/// Whether `text` can be a header's name.
pub fn is_token(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
}
