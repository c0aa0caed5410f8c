//! The records that S3 keeps. docs/s3-design.md describes their format; changing a field changes it.

use bytes::Bytes;
use scree_records::{Change, ChunkRun, Name, PoolId, Record};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::access::acl::Acl;
use crate::accounts::UserId;
use crate::checksum::{Checksum, Scheme};
use crate::class::Class;
use crate::error::{Code, Result};
use crate::frames::Framing;
use crate::lock::Lock;
use crate::metadata::Metadata;
use crate::sse::Seal;
use crate::tags::Tags;
use crate::text::{from_hex, hex, push_hex};

const VERSION: u8 = 1;

pub const BUCKETS: u8 = 1;
pub const OBJECTS: u8 = 2;
pub const UPLOADS: u8 = 3;
pub const PARTS: u8 = 4;
pub const VERSIONS: u8 = 5;
pub const CHAINS: u8 = 6;
pub const LEFTOVERS: u8 = 7;
pub const USAGE: u8 = 8;
pub const PROGRESS: u8 = 9;
pub const USERS: u8 = 10;
pub const NUMBERS: u8 = 11;
pub const KEYS: u8 = 12;
pub const KEYRING: u8 = 13;

pub const BUCKET: Name = Name { family: BUCKETS, suffix: Bytes::new() };
pub const OBJECT: Name = Name { family: OBJECTS, suffix: Bytes::new() };
pub const CHAIN: Name = Name { family: CHAINS, suffix: Bytes::new() };

/// The version, `fields`, then `tail` as it is.
fn encode_with_tail(fields: &impl Serialize, tail: &[u8]) -> Bytes {
    let mut bytes = Vec::with_capacity(128 + tail.len());
    bytes.push(VERSION);
    let mut bytes = postcard::to_extend(fields, bytes).expect("plain data serialises");
    bytes.extend_from_slice(tail);
    bytes.into()
}

pub fn encode(fields: &impl Serialize) -> Bytes {
    encode_with_tail(fields, &[])
}

/// A record that is only a summary.
pub fn bare(summary: &impl Serialize) -> Record {
    Record { summary: encode(summary), ..Record::default() }
}

pub fn with_value(summary: &impl Serialize, value: &impl Serialize) -> Record {
    Record { value: encode(value), ..bare(summary) }
}

fn decode_with_tail<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8])> {
    match bytes {
        [VERSION, rest @ ..] => Ok(postcard::take_from_bytes(rest).or(Err(Code::InternalError))?),
        _ => {
            Err(Code::InternalError.because("A record has a format that this release cannot read."))
        }
    }
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    decode_with_tail(bytes).map(|(fields, _)| fields)
}

/// Random, so that a new bucket of an old name shares no record with the old one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BucketId([u8; 16]);

impl BucketId {
    pub fn random() -> Self {
        Self(join(scree_io::random(), scree_io::random()))
    }

    pub fn locator(self, key: &str) -> Bytes {
        [&self.0, key.as_bytes()].concat().into()
    }

    pub fn key(self, locator: &[u8]) -> Result<&str> {
        let key = locator.strip_prefix(&self.0).and_then(|key| str::from_utf8(key).ok());
        key.ok_or(Code::InternalError.into())
    }
}

fn join(high: u64, low: u64) -> [u8; 16] {
    (u128::from(high) << 64 | u128::from(low)).to_be_bytes()
}

/// A bucket's summary.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bucket {
    pub id: BucketId,
    pub created_ms: u64,
    pub state: BucketState,
    /// Where new objects of the standard class go.
    pub pool: PoolId,
    pub owner: UserId,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum BucketState {
    Live,
    /// A deletion is proposed. The random number tells one attempt from the next.
    Marked(u64),
    /// Final, and read as absent. The record stays until all that the bucket held is erased.
    Deleted,
}

/// A rising number, inverted so that a key's newest version is listed first, then a random one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionId([u8; 16]);

impl VersionId {
    pub fn new(number: u64) -> Self {
        Self(join(!number, scree_io::random()))
    }

    /// It has one spelling, since a policy may name it.
    pub fn parse(text: &str) -> Option<Self> {
        from_hex(text).map(Self).filter(|id| id.text() == text)
    }

    pub fn text(self) -> String {
        hex(&self.0)
    }

    pub fn name(self) -> Name {
        Name::new(VERSIONS, self.0.to_vec())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Version {
    pub id: VersionId,
    /// Clients know it as `null`, and the id only gives its place.
    pub is_null: bool,
    pub is_marker: bool,
}

/// The summary of the record that every change to a key's versions replaces.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Chain {
    pub last_number: u64,
    pub null: Option<VersionId>,
}

/// An object's summary.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Summary {
    pub size: u64,
    pub modified_ms: u64,
    /// Of the content, or of the parts' MD5s.
    pub md5: [u8; 16],
    /// Zero unless the object was uploaded in parts.
    pub parts: u16,
    pub class: Class,
    pub owner: UserId,
    /// `None` if the key has no chain of versions.
    pub version: Option<Version>,
}

impl Summary {
    pub fn is_marker(&self) -> bool {
        self.version.is_some_and(|version| version.is_marker)
    }

    /// `None` for the null version.
    pub fn version_id(&self) -> Option<String> {
        self.version.filter(|version| !version.is_null).map(|version| version.id.text())
    }

    pub fn version_text(&self) -> String {
        self.version_id().unwrap_or_else(|| "null".into())
    }

    pub fn etag(&self) -> String {
        etag(&self.md5, self.parts)
    }
}

pub fn etag(md5: &[u8; 16], parts: u16) -> String {
    let mut text = String::with_capacity(40);
    text.push('"');
    push_hex(&mut text, md5);
    if parts > 0 {
        text.extend(["-", itoa::Buffer::new().format(parts)]);
    }
    text.push('"');
    text
}

/// What a request says of an object, beside its content.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Description {
    pub metadata: Metadata,
    pub acl: Acl,
    pub tags: Tags,
    pub lock: Lock,
    pub seal: Option<Seal>,
}

/// Content that arrived in one request. Unless it is empty or inline, it is one run of chunks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Segment {
    pub size: u64,
    pub checksum: Option<Checksum>,
    pub framing: Option<Framing>,
}

/// The start of an object's value.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Attributes {
    pub description: Description,
    pub checksum: Option<Checksum>,
    /// The upload that made the object, by which a repeated completion is recognised.
    pub upload: Option<UploadId>,
    /// Its parts. An object that came in one piece has one if it is in frames, or else none.
    pub segments: Vec<Segment>,
}

impl Attributes {
    pub fn is_framed(&self) -> bool {
        self.segments.iter().any(|segment| segment.framing.is_some())
    }
}

/// Content is either inside the record or in chunks, never both.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Data {
    pub inline: Bytes,
    pub chunks: Vec<ChunkRun>,
}

impl Data {
    pub fn len(&self) -> u64 {
        self.chunks.iter().fold(self.inline.len() as u64, |sum, run| run.len.saturating_add(sum))
    }

    /// Records are in the default pool, and so is content inside them.
    pub fn is_in(&self, pool: PoolId) -> bool {
        (self.inline.is_empty() || pool == PoolId::DEFAULT)
            && self.chunks.iter().all(|run| run.pool == pool)
    }
}

/// A delete marker is one too, with only a summary.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object {
    pub summary: Summary,
    pub attributes: Attributes,
    pub data: Data,
}

impl Object {
    pub fn to_record(&self) -> Record {
        if self.summary.is_marker() {
            return bare(&self.summary);
        }
        Record {
            summary: encode(&self.summary),
            chunks: self.data.chunks.clone(),
            value: encode_with_tail(&self.attributes, &self.data.inline),
        }
    }

    pub fn from_record(Record { summary, chunks, value }: Record) -> Result<Self> {
        let summary: Summary = decode(&summary)?;
        if summary.is_marker() {
            return Ok(Self { summary, ..Self::default() });
        }
        let (attributes, inline): (Attributes, _) = decode_with_tail(&value)?;
        let data = Data { inline: value.slice_ref(inline), chunks };
        let is_mixed = !data.inline.is_empty() && !data.chunks.is_empty();
        if is_mixed || !attributes.is_framed() && data.len() != summary.size {
            return Err(Code::InternalError.into());
        }
        Ok(Self { summary, attributes, data })
    }
}

/// The time of creation, then a random number; so a key's uploads are listed oldest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UploadId([u8; 16]);

impl UploadId {
    pub fn new(now_ms: u64) -> Self {
        Self(join(now_ms, scree_io::random()))
    }

    pub fn parse(text: &str) -> Option<Self> {
        from_hex(text).map(Self)
    }

    pub fn from_suffix(suffix: &[u8]) -> Result<Self> {
        Ok(Self(suffix.try_into().or(Err(Code::InternalError))?))
    }

    pub fn text(self) -> String {
        hex(&self.0)
    }

    pub fn name(self) -> Name {
        Name::new(UPLOADS, self.0.to_vec())
    }

    /// Marks its parts as to be removed, when they were too many for the batch that completed it.
    pub fn leftovers(self) -> Name {
        Name::new(LEFTOVERS, self.0.to_vec())
    }

    /// The changes that remove it with all its parts.
    pub fn removal(self) -> Vec<Change> {
        let [upload, leftovers] = [self.name(), self.leftovers()].map(Change::Delete);
        vec![upload, leftovers, Change::DeletePrefix(self.parts())]
    }

    /// What the names of all its parts start with.
    pub fn parts(self) -> Name {
        Name::new(PARTS, self.0.to_vec())
    }

    pub fn part(self, number: u16) -> Name {
        Name::new(PARTS, [&self.0[..], &number.to_be_bytes()].concat())
    }

    pub fn part_number(self, suffix: &[u8]) -> Result<u16> {
        let number = suffix.strip_prefix(&self.0).and_then(|number| number.try_into().ok());
        Ok(u16::from_be_bytes(number.ok_or(Code::InternalError)?))
    }
}

/// An upload's summary. Its value is a [`Plan`].
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Upload {
    pub initiated_ms: u64,
    pub scheme: Option<Scheme>,
    pub class: Class,
    /// Settled at the start, so that all parts are in one pool.
    pub pool: PoolId,
    pub owner: UserId,
    pub initiator: Option<UserId>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    pub description: Description,
    /// Those of the first request that a policy may ask about.
    pub headers: Vec<(String, String)>,
}

/// A part's summary. Its value is a [`Segment`], and its content is always in chunks.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    pub size: u64,
    pub modified_ms: u64,
    pub md5: [u8; 16],
}

#[cfg(test)]
mod tests {
    use super::*;

    fn golden() -> Record {
        let summary = [&[1, 2, 0xe8, 7][..], &[9; 16], &[0, 1, 3, 0, 0]].concat();
        let description = b"\x01\x07expires\x010\x00\x01\x01k\x01v\x01\x01\x05\x00\x00";
        let value =
            [b"\x01", &description[..], b"\x01\x01\x04\xde\xad\xbe\xef\x00\x00\x00hi"].concat();
        Record { summary: summary.into(), chunks: Vec::new(), value: value.into() }
    }

    #[test]
    fn version_one_reads_and_writes_the_same_bytes() {
        let object = Object::from_record(golden()).unwrap();
        let class = Class::Pool(PoolId(3));
        let summary =
            Summary { size: 2, modified_ms: 1000, md5: [9; 16], class, ..Summary::default() };
        assert_eq!(object.summary, summary);
        assert_eq!(object.attributes.checksum.as_ref().unwrap().kind.names().name, "CRC32C");
        let Description { tags, lock, .. } = &object.attributes.description;
        assert_eq!((tags.get("k"), lock.retention.unwrap().mode.name()), (Some("v"), "COMPLIANCE"));
        assert_eq!(object.data.inline, "hi");
        assert_eq!(object.to_record(), golden());
    }

    #[test]
    fn unknown_versions_and_short_values_are_errors() {
        let value = golden().value;
        let shortened = (0..value.len()).map(|length| value.slice(..length));
        for value in shortened.chain([[&[2], &value[1..]].concat().into()]) {
            let error = Object::from_record(Record { value, ..golden() }).unwrap_err();
            assert_eq!(error.code, Code::InternalError);
        }
    }

    #[test]
    fn the_largest_summary_fits() {
        let version = Version { id: VersionId([0; 16]), is_null: true, is_marker: true };
        let summary = Summary {
            size: 10_000 * (5 << 30),
            modified_ms: 1 << 48,
            md5: [0; 16],
            parts: 10_000,
            class: Class::Pool(PoolId(u16::MAX)),
            owner: decode(&encode(&u32::MAX)).unwrap(),
            version: Some(version),
        };
        assert!(encode(&summary).len() <= scree_records::SUMMARY_BYTES_MAX);
    }
}
