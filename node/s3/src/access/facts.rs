//! What a policy's condition keys stand for in one request.

use std::cell::Cell;

use super::{Ask, Caller};
use crate::auth::{Place, Signature, UNSIGNED};
use crate::dates::{self, DAY_MS};
use crate::http::Request;
use crate::lock::hold_name;
use crate::text::decode_path;

pub struct Facts<'a> {
    pub caller: &'a Caller,
    pub request: &'a Request<'a>,
    pub ask: Ask<'a>,
    /// What matching patterns has cost so far, at worst.
    pub steps: Cell<usize>,
}

/// Each is a condition key too, after `s3:`. Those of an upload count for its parts.
const LASTING_HEADERS: [&str; 9] = [
    "x-amz-acl",
    "x-amz-grant-read",
    "x-amz-grant-write",
    "x-amz-grant-read-acp",
    "x-amz-grant-write-acp",
    "x-amz-grant-full-control",
    "x-amz-server-side-encryption",
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-storage-class",
];
const OTHER_HEADERS: [&str; 5] = [
    "x-amz-metadata-directive",
    "x-amz-object-ownership",
    "x-amz-server-side-encryption-aws-kms-key-id",
    "if-match",
    "if-none-match",
];

pub fn lasting_headers(request: &Request) -> Vec<(String, String)> {
    let sent = LASTING_HEADERS.iter().filter_map(|name| Some((*name, request.header(name)?)));
    sent.map(|(name, value)| (name.into(), value.into())).collect()
}

type Reader = fn(&Facts) -> Option<String>;

const READERS: [(&str, Reader); 23] = [
    ("aws:sourceip", |it| Some(it.caller.address?.to_string())),
    ("aws:securetransport", |it| Some(it.request.is_secure.to_string())),
    ("aws:currenttime", |_| Some(dates::iso(dates::now_ms()))),
    ("aws:epochtime", |_| Some((dates::now_ms() / 1000).to_string())),
    ("aws:referer", |it| it.header("referer")),
    ("aws:useragent", |it| it.header("user-agent")),
    ("aws:username", |it| it.name()),
    ("aws:userid", |it| it.name()),
    ("aws:principalaccount", |it| it.name()),
    ("aws:principalarn", |it| Some(format!("arn:aws:iam::{}:root", it.name()?))),
    ("s3:prefix", |it| it.ask.prefix.or(it.request.parameter("prefix")).map(Into::into)),
    ("s3:delimiter", |it| it.request.parameter("delimiter").map(Into::into)),
    ("s3:max-keys", |it| it.request.parameter("max-keys").map(Into::into)),
    ("s3:versionid", |it| it.ask.version.map(Into::into)),
    ("s3:x-amz-copy-source", |it| {
        let source = decode_path(it.request.header("x-amz-copy-source")?).ok()?;
        Some(source.strip_prefix('/').unwrap_or(&source).into())
    }),
    ("s3:x-amz-content-sha256", |it| {
        let is_presigned = matches!(it.signature(), Some(Signature::V4(Place::Query)));
        it.header("x-amz-content-sha256").or(is_presigned.then(|| UNSIGNED.into()))
    }),
    ("s3:signatureversion", |it| Some(it.signature()?.version().into())),
    ("s3:authtype", |it| Some(it.signature()?.place().into())),
    ("s3:objectcreationoperation", |it| {
        let is_preparation = it.request.parameter("uploads").or(it.request.parameter("partNumber"));
        it.ask.creates.then(|| is_preparation.is_none().to_string())
    }),
    ("s3:object-lock-mode", |it| Some(it.ask.lock.retention?.mode.name().into())),
    ("s3:object-lock-legal-hold", |it| Some(hold_name(it.ask.lock.hold?).into())),
    ("s3:object-lock-retain-until-date", |it| Some(dates::iso(it.ask.lock.retention?.until_ms))),
    ("s3:object-lock-remaining-retention-days", |it| {
        let left_ms = it.ask.lock.retention?.until_ms.saturating_sub(dates::now_ms());
        Some(left_ms.div_ceil(DAY_MS).to_string())
    }),
];

pub enum Key {
    Plain(&'static str, Reader),
    Header(&'static str),
    ExistingTag(String),
    RequestTag(String),
    RequestTagKeys,
}

impl Key {
    /// Only a tag's key is case-sensitive.
    pub fn parse(text: &str) -> Option<Self> {
        let (name, tag) = text.split_once('/').map_or((text, None), |(it, tag)| (it, Some(tag)));
        match (&*name.to_ascii_lowercase(), tag) {
            ("s3:existingobjecttag", Some(tag)) => Some(Self::ExistingTag(tag.into())),
            ("s3:requestobjecttag", Some(tag)) => Some(Self::RequestTag(tag.into())),
            (_, Some(_)) => None,
            ("s3:requestobjecttagkeys", _) => Some(Self::RequestTagKeys),
            (name, _) => {
                let mut headers = LASTING_HEADERS.into_iter().chain(OTHER_HEADERS);
                let header = headers.find(|header| name.strip_prefix("s3:") == Some(header));
                let plain = READERS.into_iter().find(|(known, _)| *known == name);
                header.map(Self::Header).or(plain.map(|(name, read)| Self::Plain(name, read)))
            }
        }
    }

    /// Whether fixed values of it keep strangers out.
    pub fn identifies(&self) -> bool {
        let names = [
            "aws:sourceip",
            "aws:username",
            "aws:userid",
            "aws:principalaccount",
            "aws:principalarn",
        ];
        matches!(self, Self::Plain(name, _) if names.contains(name))
    }
}

impl Facts<'_> {
    fn header(&self, name: &str) -> Option<String> {
        let earlier = self.ask.headers.iter().find(|(other, _)| other == name);
        earlier.map(|(_, value)| &**value).or(self.request.header(name)).map(Into::into)
    }

    fn name(&self) -> Option<String> {
        Some(self.caller.credential()?.name.to_string())
    }

    fn signature(&self) -> Option<Signature> {
        self.caller.signed.get().map(|(_, signature)| *signature)
    }

    /// Empty if the request does not have the key.
    pub fn values(&self, key: &Key) -> Vec<String> {
        let existing = self.ask.object.map(|object| &object.attributes.description.tags);
        Vec::from_iter(match key {
            Key::Plain(_, read) => read(self),
            Key::Header(name) => self.header(name),
            Key::ExistingTag(tag) => existing.and_then(|tags| tags.get(tag)).map(Into::into),
            Key::RequestTag(tag) => self.ask.tags.and_then(|tags| tags.get(tag)).map(Into::into),
            Key::RequestTagKeys => {
                let pairs = self.ask.tags.into_iter().flat_map(|tags| tags.pairs());
                return pairs.map(|(key, _)| key.clone()).collect();
            }
        })
    }
}
