//! Conditional headers and byte ranges.

use std::ops::Range;

use crate::dates;
use crate::error::{Code, Detail, Error, Result};
use crate::http::Request;
use crate::stored::Summary;
use crate::text::decimal;

pub const READ: [&str; 4] =
    ["if-match", "if-unmodified-since", "if-none-match", "if-modified-since"];
pub const COPY_SOURCE: [&str; 4] = [
    "x-amz-copy-source-if-match",
    "x-amz-copy-source-if-unmodified-since",
    "x-amz-copy-source-if-none-match",
    "x-amz-copy-source-if-modified-since",
];

/// Whether a list of ETags, quoted or not, names the object. Weak tags count only if `weak`.
fn lists(tags: &str, object: &Summary, weak: bool) -> bool {
    let etag = object.etag();
    tags.split(',').map(str::trim).any(|tag| {
        let tag = tag.strip_prefix("W/").filter(|_| weak).unwrap_or(tag);
        tag == "*" || tag.trim_matches('"') == etag.trim_matches('"')
    })
}

/// Applies the headers `names` in HTTP's order. False means that the client's copy is current.
pub fn is_modified(request: &Request, names: [&str; 4], object: &Summary) -> Result<bool> {
    let [matches, unmodified_since, none_match, modified_since] = names.map(|n| request.header(n));
    let newer = |date: Option<&str>| Some(object.modified_ms / 1000 > dates::parse_http(date?)?);
    let holds = match matches {
        Some(tags) => lists(tags, object, false),
        None => newer(unmodified_since) != Some(true),
    };
    if !holds {
        return Err(Code::PreconditionFailed.into());
    }
    Ok(match none_match {
        Some(tags) => !lists(tags, object, true),
        None => newer(modified_since) != Some(false),
    })
}

/// What a write requires of the object that it replaces.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Precondition<'a> {
    pub is_absent: bool,
    pub etags: Option<&'a str>,
    pub size: Option<u64>,
    pub modified_s: Option<u64>,
}

impl<'a> Precondition<'a> {
    pub fn of(request: &'a Request) -> Result<Self> {
        let etags = request.header("if-match");
        let is_absent = match (etags, request.header("if-none-match")) {
            (_, None) => false,
            (None, Some("*")) => true,
            _ => {
                return Err(Error::not_implemented("If-None-Match on a write, other than * alone"));
            }
        };
        let parsed = |name, parse: fn(&str) -> Option<u64>| {
            let bad = || Code::InvalidArgument.because(format!("{name} is not valid."));
            request.header(name).map(|text| parse(text).ok_or_else(bad)).transpose()
        };
        let size = parsed("x-amz-if-match-size", decimal)?;
        let modified_s = parsed("x-amz-if-match-last-modified-time", dates::parse_http)?;
        Ok(Self { is_absent, etags, size, modified_s })
    }

    /// For a write that other writes have kept from committing. Clients retry only the first.
    pub fn contention(self) -> Error {
        match self.is_none() {
            true => Code::SlowDown.because("Other requests kept changing this key. Try again."),
            false => Code::ConditionalRequestConflict.into(),
        }
    }

    pub fn is_none(self) -> bool {
        self == Self::default()
    }

    pub fn check(self, current: Option<&Summary>) -> Result<()> {
        let Some(object) = current else {
            return (self.is_none() || self.is_absent).then_some(()).ok_or(Code::NoSuchKey.into());
        };
        let holds = !self.is_absent
            && self.etags.is_none_or(|tags| lists(tags, object, false))
            && self.size.is_none_or(|size| size == object.size)
            && self.modified_s.is_none_or(|time| time == object.modified_ms / 1000);
        holds.then_some(()).ok_or(Code::PreconditionFailed.into())
    }
}

/// The part of the object that a GET asks for, if it is not simply the whole.
pub fn requested_range(request: &Request, object: &Summary) -> Result<Option<Range<u64>>> {
    let unchanged = request.header("if-range").is_none_or(|tag| match dates::parse_http(tag) {
        Some(date) => date == object.modified_ms / 1000,
        None => tag == object.etag(),
    });
    match request.header("range") {
        Some(text) if unchanged => parse_range(text, object.size),
        _ => Ok(None),
    }
}

/// As on AWS, a header that is malformed or names several ranges selects the whole object.
fn parse_range(text: &str, size: u64) -> Result<Option<Range<u64>>> {
    let Some((first, last)) = text.strip_prefix("bytes=").and_then(|text| text.split_once('-'))
    else {
        return Ok(None);
    };
    let range = match (decimal(first), decimal(last)) {
        (Some(first), Some(last)) if first <= last => first..size.min(last.saturating_add(1)),
        (Some(first), None) if last.is_empty() => first..size,
        (None, Some(count)) if first.is_empty() => size.saturating_sub(count)..size,
        _ => return Ok(None),
    };
    if range.is_empty() {
        return Err(Error::from(Code::InvalidRange).with(Detail::ObjectSize(size)));
    }
    Ok(Some(range))
}

/// A part copy's range must give both ends, inside the source.
pub fn parse_copy_range(text: &str, size: u64) -> Result<Range<u64>> {
    let ends = text.strip_prefix("bytes=").and_then(|text| text.split_once('-'));
    match ends.and_then(|(first, last)| decimal(first).zip(decimal(last))) {
        Some((first, last)) if first <= last && last < size => Ok(first..last + 1),
        _ => Err(Code::InvalidArgument.because(format!(
            "x-amz-copy-source-range must be bytes=FIRST-LAST within the source's {size} bytes."
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_are_clipped_ignored_or_refused() {
        for (text, expected) in [
            ("bytes=0-0", Some(0..1)),
            ("bytes=2-", Some(2..10)),
            ("bytes=-3", Some(7..10)),
            ("bytes=-30", Some(0..10)),
            ("bytes=9-18446744073709551615", Some(9..10)),
            ("bytes=3-2", None),
            ("bytes=0-1,4-5", None),
            ("bytes=-", None),
            ("lines=0-1", None),
        ] {
            assert_eq!(parse_range(text, 10).unwrap(), expected, "{text}");
        }
        for (text, size) in
            [("bytes=10-", 10), ("bytes=11-12", 10), ("bytes=-0", 10), ("bytes=0-", 0)]
        {
            assert_eq!(parse_range(text, size).unwrap_err().code, Code::InvalidRange, "{text}");
        }
    }
}
