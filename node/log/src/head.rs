//! A log's head: a counter, and what its label says.

use std::time::Duration;

use bytes::{Buf, BufMut, Bytes};
use scree_records::{Counter, Expect, Name, PoolId};

use crate::{Error, Result};

const VERSION: u8 = 1;
const LABEL_BYTES: usize = 67;
/// Stands for no limit.
const UNLIMITED: u64 = u64::MAX;

pub(crate) const HEAD: Name = Name { family: Counter::FAMILY, suffix: Bytes::new() };

/// What a log keeps. A record is trimmed once it is outside either limit; the default has none.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Retention {
    /// The records that are younger than this.
    pub age: Option<Duration>,
    /// The records that are wholly among this many of the last bytes appended.
    pub bytes: Option<u64>,
}

impl Retention {
    /// Sets the limit on age.
    #[must_use]
    pub fn with_age(self, age: Duration) -> Self {
        Self { age: Some(age), ..self }
    }

    /// Sets the limit on size.
    #[must_use]
    pub fn with_bytes(self, bytes: u64) -> Self {
        Self { bytes: Some(bytes), ..self }
    }
}

/// The fields up to `writer` come first, so that a batch can depend on them alone.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Label {
    /// Random, so that a new log of an old name shares no record with the old one.
    pub id: u64,
    /// Only the removal of its records is left.
    pub deleted: bool,
    /// Random, or 0 if anyone may append.
    pub writer: u64,
    /// Positions below this are trimmed.
    pub first: u64,
    /// Parts below `first` may be left.
    pub untidy: bool,
    /// The count and the bytes at which the tail begins.
    pub sealed: (u64, u64),
    /// The count at which its tail was last packed.
    pub packed: u64,
    pub retention: Retention,
}

#[derive(Clone, Debug)]
pub(crate) struct Head {
    /// The next position.
    pub tail: u64,
    /// Ever appended.
    pub bytes: u64,
    /// Of the last append, since 1970.
    pub time_ms: u64,
    pub pool: PoolId,
    pub label: Label,
}

impl Label {
    pub fn encode(&self) -> Bytes {
        let mut out = Vec::with_capacity(LABEL_BYTES);
        out.put_u8(VERSION);
        out.put_u64_le(self.id);
        out.put_u8(self.deleted.into());
        out.put_u64_le(self.writer);
        out.put_u64_le(self.first);
        out.put_u8(self.untidy.into());
        let age_ms = self.retention.age.and_then(|age| age.as_millis().try_into().ok());
        let limits = [age_ms, self.retention.bytes].map(|limit| limit.unwrap_or(UNLIMITED));
        [self.sealed.0, self.sealed.1, self.packed]
            .into_iter()
            .chain(limits)
            .for_each(|it| out.put_u64_le(it));
        out.into()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut input = bytes.strip_prefix(&[VERSION]).filter(|_| bytes.len() == LABEL_BYTES)?;
        let (id, deleted) = (input.get_u64_le(), input.get_u8() != 0);
        let (writer, first, untidy) = (input.get_u64_le(), input.get_u64_le(), input.get_u8() != 0);
        let (sealed, packed) = ((input.get_u64_le(), input.get_u64_le()), input.get_u64_le());
        let [age_ms, size] =
            [(); 2].map(|()| Some(input.get_u64_le()).filter(|it| *it != UNLIMITED));
        let retention = Retention { age: age_ms.map(Duration::from_millis), bytes: size };
        let label = Self { id, deleted, writer, first, untidy, sealed, packed, retention };
        // A label that is spelt otherwise would fail every condition that was made from it.
        (label.encode() == bytes).then_some(label)
    }

    /// That the head has this very label.
    pub fn unchanged(&self) -> (Name, Expect) {
        (HEAD, Expect::Labelled(self.encode()))
    }

    /// That the log exists, and has this writer if one is given.
    pub fn guard(id: u64, writer: Option<u64>) -> (Name, Expect) {
        let label = Self { id, writer: writer.unwrap_or(0), ..Self::default() }.encode();
        (HEAD, Expect::Labelled(label.slice(..if writer.is_some() { 18 } else { 10 })))
    }
}

impl Head {
    pub fn decode(summary: Bytes) -> Result<Self> {
        let Counter { count, bytes, time_ms, pool, label } =
            Counter::from_summary(summary).ok_or(Error::Format)?;
        let label = Label::decode(&label).filter(|it| it.first <= count).ok_or(Error::Format)?;
        Ok(Self { tail: count, bytes, time_ms, pool, label })
    }
}
