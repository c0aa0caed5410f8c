//! Counters: records from which a primary numbers what is appended, so that writers never race.
//!
//! A counter is only a summary, and so is read and changed without reading a drive.

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};

use crate::{Name, PoolId, Record, SUMMARY_BYTES_MAX};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counter {
    /// The numbers given out so far, from 0.
    pub count: u64,
    pub bytes: u64,
    /// Of the last append, as in its [`Extent`].
    pub time_ms: u64,
    /// Where nodes may put chunks on its behalf. Only a put sets it.
    pub pool: PoolId,
    /// The front end's.
    pub label: Bytes,
}

impl Counter {
    pub const FAMILY: u8 = crate::namespace::FIRST_FAMILY;
    pub const LABEL_BYTES_MAX: usize = SUMMARY_BYTES_MAX - 26;

    pub fn to_record(&self) -> Record {
        let mut summary = Vec::with_capacity(SUMMARY_BYTES_MAX);
        summary.put_u64_le(self.count);
        summary.put_u64_le(self.bytes);
        summary.put_u64_le(self.time_ms);
        summary.put_u16_le(self.pool.0);
        summary.put_slice(&self.label);
        Record { summary: summary.into(), ..Record::default() }
    }

    pub fn from_summary(mut summary: Bytes) -> Option<Self> {
        let (count, bytes) = (summary.try_get_u64_le().ok()?, summary.try_get_u64_le().ok()?);
        let (time_ms, pool) =
            (summary.try_get_u64_le().ok()?, PoolId(summary.try_get_u16_le().ok()?));
        Some(Self { count, bytes, time_ms, pool, label: summary })
    }
}

/// Takes `count` numbers from a counter, and puts a record for them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Append {
    pub counter: Name,
    pub count: u64,
    pub bytes: u64,
    /// The record's name is this, followed by the counter's new count (8, big-endian).
    pub prefix: Name,
    /// Its summary is replaced by an [`Extent`].
    pub record: Record,
}

/// The summary of a record that was appended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub count: u64,
    pub bytes: u64,
    /// The counter's bytes, these included.
    pub bytes_end: u64,
    /// Since 1970, by the primary's clock.
    pub time_ms: u64,
}

impl Extent {
    pub fn to_summary(self) -> Bytes {
        postcard::to_stdvec(&self).expect("plain data serialises").into()
    }

    pub fn from_summary(summary: &[u8]) -> Option<Self> {
        postcard::from_bytes(summary).ok()
    }
}

impl Append {
    /// Advances `counter`, and gives what is to be put. `None` if it would overflow.
    pub fn apply(&self, counter: &mut Counter, time_ms: u64) -> Option<(Name, Record)> {
        let Self { count, bytes, prefix, .. } = self;
        counter.count = counter.count.checked_add(*count)?;
        counter.bytes = counter.bytes.checked_add(*bytes)?;
        counter.time_ms = time_ms;
        let extent = Extent { count: *count, bytes: *bytes, bytes_end: counter.bytes, time_ms };
        let suffix = [&prefix.suffix[..], &counter.count.to_be_bytes()].concat();
        let record = Record { summary: extent.to_summary(), ..self.record.clone() };
        Some((Name::new(prefix.family, suffix), record))
    }
}
