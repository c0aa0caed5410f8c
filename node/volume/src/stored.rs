//! Where the volumes' records are, and what their encodings share.

use bytes::{Buf, BufMut, Bytes};
use scree_records::{Batch, Change, Client, Counter, Expect, Name, PoolId, Record, Stamp};
pub(crate) use scree_records::{Line, Listing};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::shape::Place;
use crate::view::Version;
use crate::{Error, Result};

const VERSION: u8 = 1;

/// No namespace's locator starts with one of these.
pub(crate) const NAME_LEAD: &[u8] = b"/volume/";
pub(crate) const FAMILY_LEAD: &[u8] = b"/volume-family/";
pub(crate) const JOURNAL_LEAD: &[u8] = b"/volume-journal/";

/// The kinds of record. Their numbers are among the namespaces', whose claims are quick to find.
pub(crate) mod kind {
    pub const GATE: u8 = scree_records::Counter::FAMILY;
    pub const NAME: u8 = 140;
    pub const HEAD: u8 = 141;
    pub const SNAPSHOT: u8 = 142;
    pub const PAGE: u8 = 143;
    pub const BULK: u8 = 144;
    pub const SWEEP: u8 = 145;
    pub const ROSTER: u8 = 146;
    pub const ENTRY: u8 = 147;
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_extend(value, vec![VERSION]).expect("plain data serialises")
}

/// Also gives the bytes that follow.
pub(crate) fn take<T: DeserializeOwned>(bytes: &[u8]) -> Result<(T, &[u8])> {
    let rest = bytes.strip_prefix(&[VERSION]).ok_or(Error::Format)?;
    postcard::take_from_bytes(rest).or(Err(Error::Format))
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    take(bytes).and_then(|(value, rest)| rest.is_empty().then_some(value).ok_or(Error::Format))
}

/// A label starts with a hand, so that a batch can depend on that alone.
pub(crate) fn label(numbers: &[u64]) -> Bytes {
    let mut label = vec![VERSION];
    numbers.iter().for_each(|number| label.put_u64_le(*number));
    label.into()
}

/// A counter's count, and the numbers in its label.
pub(crate) fn read_label<const N: usize>(summary: Bytes) -> Result<(u64, [u64; N])> {
    let counter = Counter::from_summary(summary).ok_or(Error::Format)?;
    let numbers = counter.label.strip_prefix(&[VERSION]).filter(|rest| rest.len() == 8 * N);
    let mut numbers = numbers.ok_or(Error::Format)?;
    Ok((counter.count, [(); N].map(|()| numbers.get_u64_le())))
}

pub(crate) fn labelled(numbers: &[u64]) -> Record {
    Counter { count: 0, bytes: 0, time_ms: 0, pool: PoolId::DEFAULT, label: label(numbers) }
        .to_record()
}

pub(crate) fn locator(lead: &[u8], id: u64) -> Bytes {
    [lead, &id.to_be_bytes()].concat().into()
}

/// The number that ends a locator or a suffix.
pub(crate) fn last_number(bytes: &[u8]) -> Result<u64> {
    bytes.last_chunk().copied().map(u64::from_be_bytes).ok_or(Error::Format)
}

/// What the suffixes of a page's versions start with.
pub(crate) fn page_lead(place: Place) -> Bytes {
    [&[place.level][..], &place.index.to_be_bytes()].concat().into()
}

pub(crate) fn page_name(place: Place, Version { generation, branch }: Version) -> Name {
    Name::new(
        kind::PAGE,
        [&page_lead(place)[..], &generation.to_be_bytes(), &branch.to_be_bytes()].concat(),
    )
}

pub(crate) fn read_page_name(mut suffix: &[u8]) -> Result<(Place, Version)> {
    if suffix.len() != 21 {
        return Err(Error::Format);
    }
    let place = Place { level: suffix.get_u8(), index: suffix.get_u32() };
    Ok((place, Version { generation: suffix.get_u64(), branch: suffix.get_u64() }))
}

/// Asks the keeper to look for versions that no view sees: of one page, or of all.
pub(crate) fn ask_for_sweep(place: Option<Place>) -> Change {
    Change::Put(Name::new(kind::SWEEP, place.map(page_lead).unwrap_or_default()), Record::default())
}

pub(crate) const ROSTER: Name = Name { family: kind::ROSTER, suffix: Bytes::new() };

/// Goes with each batch that adds a view, and so voids what a sweep has concluded without it.
pub(crate) fn renew_roster() -> Change {
    Change::Put(ROSTER, Record::default())
}

/// The records of one locator.
#[derive(Clone)]
pub(crate) struct Shelf {
    pub client: Client,
    pub locator: Bytes,
}

impl Shelf {
    pub async fn get(&self, name: &Name) -> Result<Option<(Stamp, Record)>> {
        Ok(self.client.get(&self.locator, name).await?)
    }

    pub fn list(&self, kind: u8, lead: impl Into<Bytes>) -> Listing<'_> {
        Listing::of_locator(&self.client, kind, self.locator.clone(), lead.into())
    }

    pub fn making_room(&self) -> Self {
        Self { client: self.client.making_room(), locator: self.locator.clone() }
    }

    /// Gives the stamp, or `None` if a condition does not hold.
    pub async fn commit(
        &self,
        conditions: Vec<(Name, Expect)>,
        changes: Vec<Change>,
    ) -> Result<Option<Stamp>> {
        let batch = Batch { locator: self.locator.clone(), conditions, changes };
        Ok(self.client.try_commit(batch).await?)
    }
}
