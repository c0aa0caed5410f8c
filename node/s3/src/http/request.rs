//! A request's head, parsed in place.

use std::borrow::Cow;
use std::mem::MaybeUninit;

use crate::error::{Code, Error, Result};
use crate::text::{decimal, decode_component, decode_path, fits_header, is_token};

const HEADERS_MAX: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    Get,
    Head,
    Put,
    Post,
    Delete,
    Options,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Framing {
    Undeclared,
    Length(u64),
    Chunked,
}

type Field<'a> = (Cow<'a, str>, Cow<'a, str>);

#[derive(Clone, Debug)]
pub struct Request<'a> {
    pub method: Method,
    pub verb: &'a str,
    pub raw_path: &'a str,
    /// Decoded, and never normalised: `a//b` and `a/../b` are keys like any other.
    pub path: Cow<'a, str>,
    /// The bucket, if the Host header names it and the path is only the key.
    pub host_bucket: Option<String>,
    pub is_secure: bool,
    pub query: Vec<Field<'a>>,
    /// Names are in lower case.
    pub headers: Vec<Field<'a>>,
    pub framing: Framing,
    pub keep_alive: bool,
    pub expects_continue: bool,
}

impl<'a> Request<'a> {
    /// Parses a complete head, whose header names it turns to lower case.
    pub fn parse(head: &'a mut [u8]) -> Result<Self> {
        lower_names(head);
        let mut slots = [const { MaybeUninit::uninit() }; HEADERS_MAX];
        let mut parsed = httparse::Request::new(&mut []);
        match parsed.parse_with_uninit_headers(head, &mut slots) {
            Ok(httparse::Status::Complete(_)) => {}
            Err(httparse::Error::TooManyHeaders) => {
                return Err(Code::RequestHeaderSectionTooLarge.into());
            }
            _ => return Err(Code::BadRequest.into()),
        }
        let (Some(verb), Some(target)) = (parsed.method, parsed.path) else {
            return Err(Code::BadRequest.into());
        };
        let (raw_path, query) = target.split_once('?').unwrap_or((target, ""));
        if !raw_path.starts_with('/') {
            return Err(Code::InvalidURI.into());
        }
        let mut request = Self {
            method: match verb {
                "GET" => Method::Get,
                "HEAD" => Method::Head,
                "PUT" => Method::Put,
                "POST" => Method::Post,
                "DELETE" => Method::Delete,
                "OPTIONS" => Method::Options,
                _ => Method::Other,
            },
            verb,
            raw_path,
            path: decode_path(raw_path)?,
            host_bucket: None,
            is_secure: false,
            query: parse_query(query)?,
            headers: Vec::with_capacity(parsed.headers.len()),
            framing: Framing::Undeclared,
            keep_alive: parsed.version == Some(1),
            expects_continue: false,
        };
        for header in parsed.headers.iter() {
            let value = std::str::from_utf8(header.value)
                .map_err(|_| Code::InvalidArgument.because("Header values must be UTF-8."))?;
            request.note_transport(header.name, value)?;
            request.headers.push((header.name.into(), value.into()));
        }
        request.expects_continue &= parsed.version == Some(1);
        Ok(request)
    }

    fn note_transport(&mut self, name: &str, value: &str) -> Result<()> {
        match name {
            // A proxy in front might read an ambiguous length differently.
            "content-length" | "transfer-encoding" if self.framing != Framing::Undeclared => {
                return Err(Code::BadRequest.because("The body's length is declared twice."));
            }
            "content-length" => {
                let bad = || Code::BadRequest.because("Content-Length is not a number.");
                self.framing = Framing::Length(decimal(value).ok_or_else(bad)?);
            }
            "transfer-encoding" if value.eq_ignore_ascii_case("chunked") => {
                self.framing = Framing::Chunked;
            }
            "transfer-encoding" => return Err(Error::not_implemented("this transfer coding")),
            "connection" => {
                self.keep_alive &=
                    !value.split(',').any(|t| t.trim().eq_ignore_ascii_case("close"));
            }
            "expect" => self.expects_continue = value.eq_ignore_ascii_case("100-continue"),
            _ => {}
        }
        Ok(())
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        find(&self.headers, name)
    }

    pub fn header_values(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers.iter().filter(move |(other, _)| other == name).map(|(_, value)| &**value)
    }

    pub fn parameter(&self, name: &str) -> Option<&str> {
        find(&self.query, name)
    }

    pub fn numeric_parameter(&self, name: &str) -> Result<Option<u64>> {
        let bad = || Code::InvalidArgument.because(format!("{name} must be a whole number."));
        self.parameter(name).map(|text| decimal(text).ok_or_else(bad)).transpose()
    }

    /// Turns the chosen query parameters into headers, which is how presigned URLs carry them.
    pub fn hoist(&mut self, chosen: impl Fn(&str) -> bool) -> Result<()> {
        for (name, value) in self.query.extract_if(.., |(name, _)| chosen(name)) {
            let name = name.to_ascii_lowercase();
            let sent = find(&self.headers, &name);
            if !is_token(&name) || !fits_header(&value) {
                return Err(Code::InvalidArgument.because("A query parameter is no valid header."));
            } else if sent.is_none() {
                self.headers.push((name.into(), value));
            } else if sent != Some(&value) {
                return Err(Code::SignatureDoesNotMatch
                    .because(format!("The header {name} differs from the one in the URL.")));
            }
        }
        Ok(())
    }

    /// Leaves one header of each name. A signature covers the repeats, so it is checked first.
    pub fn merge_repeats(&mut self) -> Result<()> {
        let mut index = 1;
        while let Some((name, _)) = self.headers.get(index) {
            let Some(first) = self.headers[..index].iter().position(|(other, _)| other == name)
            else {
                index += 1;
                continue;
            };
            let (name, value) = self.headers.remove(index);
            let kept = &mut self.headers[first].1;
            if !is_single_valued(&name) {
                kept.to_mut().extend([",", &value]);
            } else if *kept != value {
                let message = format!("The header {name} is given with two values.");
                return Err(Code::InvalidArgument.because(message));
            }
        }
        Ok(())
    }

    /// Takes the bucket from a host name below the longest of `domains` that it ends with.
    pub fn find_host_bucket(&mut self, domains: &[String]) {
        let host = self.header("host").and_then(|host| host.split(':').next()).unwrap_or_default();
        let starts = domains.iter().filter_map(|domain| {
            let (start, end) = host.split_at_checked(host.len().checked_sub(domain.len())?)?;
            let start = start.strip_suffix('.').or(start.is_empty().then_some(""));
            start.filter(|_| end.eq_ignore_ascii_case(domain))
        });
        let bucket = starts.min_by_key(|start| start.len()).filter(|start| !start.is_empty());
        self.host_bucket = bucket.map(str::to_ascii_lowercase);
    }

    /// The bucket and the key; either may be empty.
    pub fn resource(&self) -> (&str, &str) {
        let path = &self.path[1..];
        match &self.host_bucket {
            Some(bucket) => (bucket, path),
            None => path.split_once('/').unwrap_or((path, "")),
        }
    }
}

fn find<'a>(fields: &'a [Field], name: &str) -> Option<&'a str> {
    fields.iter().find(|(other, _)| other == name).map(|(_, value)| &**value)
}

fn is_single_valued(name: &str) -> bool {
    match name.strip_prefix("x-amz-") {
        Some("copy-source-if-match" | "copy-source-if-none-match" | "user-agent" | "te") => false,
        Some(name) => {
            !["meta-", "grant-", "object-attributes"].iter().any(|it| name.starts_with(it))
        }
        None => matches!(
            name,
            "authorization"
                | "host"
                | "date"
                | "content-md5"
                | "content-type"
                | "content-disposition"
                | "expires"
                | "range"
                | "if-range"
                | "if-modified-since"
                | "if-unmodified-since"
        ),
    }
}

fn lower_names(mut head: &mut [u8]) {
    while let Some(end) = memchr::memchr(b'\n', head) {
        head = &mut head[end + 1..];
        let name = head.iter_mut().take_while(|byte| !matches!(**byte, b':' | b'\n'));
        name.for_each(u8::make_ascii_lowercase);
    }
}

fn parse_query(query: &str) -> Result<Vec<Field<'_>>> {
    let mut fields = Vec::with_capacity(if query.is_empty() { 0 } else { 8 });
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        if fields.len() == HEADERS_MAX {
            return Err(Code::InvalidURI.because("A query holds at most 128 parameters."));
        }
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        fields.push((decode_component(name)?, decode_component(value)?));
    }
    Ok(fields)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_head_is_decoded() {
        let mut head = b"PUT /b/a+%20//..?x=1+%2B&y HTTP/1.1\r\nX-Amz-Meta-A:  B:c \r\n\
            Content-Length: 5\r\nExpect: 100-Continue\r\nConnection: Close\r\n\r\n"
            .to_vec();
        let request = Request::parse(&mut head).unwrap();
        assert_eq!(request.resource(), ("b", "a+ //.."));
        assert_eq!((request.parameter("x"), request.parameter("y")), (Some("1 +"), Some("")));
        assert_eq!(request.header("x-amz-meta-a"), Some("B:c"));
        assert_eq!(request.framing, Framing::Length(5));
        assert!(request.expects_continue && !request.keep_alive);
    }

    #[test]
    fn a_host_below_a_domain_names_the_bucket() {
        let domains = ["example.com", "s3.example.com"].map(String::from);
        for (host, expected) in [
            ("My.Photos.S3.example.com:9000", ("my.photos", "a/b")),
            ("s3.example.com", ("a", "b")),
            ("notexample.com", ("a", "b")),
            ("[::1]:9000", ("a", "b")),
        ] {
            let mut head = format!("GET /a/b HTTP/1.1\r\nHost: {host}\r\n\r\n").into_bytes();
            let mut request = Request::parse(&mut head).unwrap();
            request.find_host_bucket(&domains);
            assert_eq!(request.resource(), expected, "{host}");
        }
    }

    #[test]
    fn ambiguous_lengths_are_refused() {
        for headers in [
            "Content-Length: 1\r\nContent-Length: 2",
            "Content-Length: 1\r\nTransfer-Encoding: chunked",
            "Content-Length: +1",
            "Content-Length : 1",
            "Content-Length: 99999999999999999999",
        ] {
            let mut head = format!("PUT / HTTP/1.1\r\n{headers}\r\n\r\n").into_bytes();
            assert_eq!(Request::parse(&mut head).unwrap_err().code, Code::BadRequest, "{headers}");
        }
    }

    #[test]
    fn a_hoisted_parameter_cannot_end_a_header_line() {
        let mut head = b"PUT /b/k?x-amz-meta-a=1%0D%0Ab:2 HTTP/1.1\r\n\r\n".to_vec();
        let error = Request::parse(&mut head).unwrap().hoist(|_| true).unwrap_err();
        assert_eq!(error.code, Code::InvalidArgument);
    }
}
