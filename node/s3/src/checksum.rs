//! The `x-amz-checksum-*` family: names, values, and the checksum of a multipart object.

use scree_codec::digest::Algorithm;

use crate::error::{Code, Error, Result};
use crate::http::{Request, Response};
use crate::text::{base64, from_base64};
use crate::xml::Document;

pub struct Names {
    pub algorithm: Algorithm,
    pub name: &'static str,
    pub header: &'static str,
    pub element: &'static str,
}

/// An algorithm's position here is its stored number, so entries are only ever appended.
pub static ALGORITHMS: [Names; 10] = {
    const fn names(algorithm: Algorithm, [name, header, element]: [&'static str; 3]) -> Names {
        Names { algorithm, name, header, element }
    }
    [
        names(Algorithm::Crc32, ["CRC32", "x-amz-checksum-crc32", "ChecksumCRC32"]),
        names(Algorithm::Crc32c, ["CRC32C", "x-amz-checksum-crc32c", "ChecksumCRC32C"]),
        names(Algorithm::Crc64Nvme, ["CRC64NVME", "x-amz-checksum-crc64nvme", "ChecksumCRC64NVME"]),
        names(Algorithm::Sha1, ["SHA1", "x-amz-checksum-sha1", "ChecksumSHA1"]),
        names(Algorithm::Sha256, ["SHA256", "x-amz-checksum-sha256", "ChecksumSHA256"]),
        names(Algorithm::Sha512, ["SHA512", "x-amz-checksum-sha512", "ChecksumSHA512"]),
        names(Algorithm::Md5, ["MD5", "x-amz-checksum-md5", "ChecksumMD5"]),
        names(Algorithm::Xxh64, ["XXHASH64", "x-amz-checksum-xxhash64", "ChecksumXXHASH64"]),
        names(Algorithm::Xxh3, ["XXHASH3", "x-amz-checksum-xxhash3", "ChecksumXXHASH3"]),
        names(Algorithm::Xxh128, ["XXHASH128", "x-amz-checksum-xxhash128", "ChecksumXXHASH128"]),
    ]
};

/// One of [`ALGORITHMS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(try_from = "u8")]
pub struct Kind(u8);

impl TryFrom<u8> for Kind {
    type Error = &'static str;

    fn try_from(number: u8) -> Result<Self, Self::Error> {
        ALGORITHMS.get(usize::from(number)).map(|_| Self(number)).ok_or("unknown algorithm")
    }
}

impl Kind {
    pub fn find(matches: impl Fn(&Names) -> bool) -> Option<Self> {
        ALGORITHMS.iter().position(matches).map(|index| Self(index as u8))
    }

    /// The algorithm that the header `name` asks for.
    pub fn requested(request: &Request, name: &str) -> Result<Option<Self>> {
        let parse = |value: &str| {
            Self::find(|names| names.name.eq_ignore_ascii_case(value))
                .ok_or_else(|| Error::not_implemented(format_args!("the checksum {value}")))
        };
        request.header(name).map(parse).transpose()
    }

    pub fn names(self) -> &'static Names {
        &ALGORITHMS[usize::from(self.0)]
    }

    pub fn algorithm(self) -> Algorithm {
        self.names().algorithm
    }

    pub fn mismatch(self) -> Error {
        Code::BadDigest.because(format!("The content does not match {}.", self.names().header))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Checksum {
    pub kind: Kind,
    pub digest: Vec<u8>,
    /// For a composite checksum, how many parts' digests it is the digest of; otherwise zero.
    pub parts: u16,
}

impl Checksum {
    pub fn parse(kind: Kind, text: &str) -> Result<Self> {
        let (digest, parts) = text.split_once('-').unwrap_or((text, "0"));
        let digest = from_base64(digest).filter(|digest| digest.len() == kind.algorithm().size());
        let (digest, parts) = digest.zip(parts.parse().ok()).ok_or_else(|| {
            Code::InvalidRequest
                .because(format!("The value of {} is invalid.", kind.names().header))
        })?;
        Ok(Self { kind, digest, parts })
    }

    pub fn in_headers(request: &Request) -> Result<Option<Self>> {
        let mut sent = request.headers.iter().filter_map(|(name, value)| {
            Kind::find(|names| names.header == name).map(|kind| Self::parse(kind, value))
        });
        match (sent.next(), sent.next()) {
            (first, None) => first.transpose(),
            _ => Err(Code::InvalidRequest.because("A request carries at most one checksum.")),
        }
    }

    fn text(&self) -> String {
        match self.parts {
            0 => base64(&self.digest),
            parts => format!("{}-{parts}", base64(&self.digest)),
        }
    }

    pub fn scheme(&self) -> Scheme {
        Scheme { kind: self.kind, composite: self.parts > 0 }
    }

    pub fn add_header(&self, response: &mut Response) {
        response.header(self.kind.names().header, &self.text());
    }

    /// For a whole object, which unlike a part also has a type.
    pub fn add_headers(&self, response: &mut Response) {
        self.add_header(response);
        response.header("x-amz-checksum-type", self.scheme().type_name());
    }

    pub fn add_element(&self, document: &mut Document) {
        document.text(self.kind.names().element, &self.text());
    }

    pub fn add_elements(&self, document: &mut Document) {
        self.add_element(document);
        document.text("ChecksumType", self.scheme().type_name());
    }
}

/// How a multipart object's checksum follows from those of its parts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Scheme {
    pub kind: Kind,
    composite: bool,
}

impl Scheme {
    pub fn new(kind: Kind, type_name: Option<&str>) -> Result<Self> {
        let composite = match (type_name, kind.algorithm()) {
            (None | Some("FULL_OBJECT"), Algorithm::Crc64Nvme) => Some(false),
            (Some("FULL_OBJECT"), Algorithm::Crc32 | Algorithm::Crc32c) => Some(false),
            (_, Algorithm::Crc64Nvme) => None,
            (None | Some("COMPOSITE"), _) => Some(true),
            _ => None,
        };
        composite.map(|composite| Self { kind, composite }).ok_or_else(|| {
            let name = kind.names().name;
            Code::InvalidRequest.because(format!("{name} does not have this checksum type."))
        })
    }

    pub fn type_name(self) -> &'static str {
        if self.composite { "COMPOSITE" } else { "FULL_OBJECT" }
    }

    pub fn add_elements(self, document: &mut Document) {
        document.text("ChecksumAlgorithm", self.kind.names().name);
        document.text("ChecksumType", self.type_name());
    }

    /// Takes each part's checksum and size. Gives nothing unless all are of this kind.
    pub fn join<'a>(
        self,
        parts: impl Iterator<Item = (Option<&'a Checksum>, u64)>,
    ) -> Option<Checksum> {
        let digests = parts.map(|(checksum, size)| {
            checksum.filter(|checksum| checksum.kind == self.kind).map(|c| (&c.digest[..], size))
        });
        let digests: Vec<_> = digests.collect::<Option<_>>()?;
        let (kind, algorithm) = (self.kind, self.kind.algorithm());
        if !self.composite {
            return Some(Checksum { kind, digest: algorithm.combine(digests)?, parts: 0 });
        }
        let joined: Vec<u8> = digests.iter().flat_map(|(digest, _)| *digest).copied().collect();
        Some(Checksum { kind, digest: algorithm.digest(&joined), parts: digests.len() as u16 })
    }
}
