//! Where a file system's records are, and what their encodings share.

use bytes::{Buf, Bytes};
use scree_net::PublicKey;
use scree_records::Error::Unavailable;
use scree_records::{
    Batch, Change, Client, Counter, Expect, Listing, Name, Namespace, PoolId, Record, Stamp,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, FileId, Result};

const VERSION: u8 = 1;
pub(crate) const NAMESPACE_LEAD: &str = "fs.";
/// A shard's locator is its head's, the owner's key if it is signed, the file system's id and its own number.
const SHARD_TAIL_BYTES: usize = 10;

/// The families of records. The first two are the head's locator's.
pub(crate) mod kind {
    pub const HEAD: u8 = 150;
    pub const SESSION: u8 = 151;
    pub const TALLY: u8 = 152;
    pub const CELL: u8 = 153;
    pub const PAST: u8 = 154;
    pub const OUTCOME: u8 = 155;
    pub const VERSION: u8 = 156;
    pub const GRAVE: u8 = 157;
    pub const LEAF: u8 = 158;
    pub const PIN: u8 = 159;
    pub const UNTIDY: u8 = 160;
    pub const SWEEPING: u8 = 161;
    pub const LOCKS: u8 = 162;
    pub const RECEIPT: u8 = 163;
}

/// A counter, for its label alone. Its suffix tells it from a log's head.
pub(crate) const GATE: Name = Name { family: Counter::FAMILY, suffix: Bytes::from_static(b"fs") };
pub(crate) const TALLY: Name = Name { family: kind::TALLY, suffix: Bytes::new() };

pub(crate) fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_extend(value, vec![VERSION]).expect("plain data serialises").into()
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    match postcard::take_from_bytes(bytes.strip_prefix(&[VERSION]).ok_or(Error::Format)?) {
        Ok((value, [])) => Ok(value),
        _ => Err(Error::Format),
    }
}

/// A record that is only a summary.
pub(crate) fn bare(summary: &impl Serialize) -> Record {
    Record { summary: encode(summary), ..Record::default() }
}

pub(crate) fn suffix(numbers: &[u64]) -> Bytes {
    numbers.iter().flat_map(|number| number.to_be_bytes()).collect()
}

pub(crate) fn name(kind: u8, numbers: &[u64]) -> Name {
    Name::new(kind, suffix(numbers))
}

/// The numbers that a suffix starts with.
pub(crate) fn numbers<const N: usize>(mut suffix: &[u8]) -> Result<[u64; N]> {
    (suffix.len() >= 8 * N).then(|| [(); N].map(|()| suffix.get_u64())).ok_or(Error::Format)
}

/// Asks the keeper to look for leaves of the file that nothing needs.
pub(crate) fn ask_for_sweep(file: FileId) -> Change {
    Change::Put(name(kind::UNTIDY, &[file.0]), Record::default())
}

/// What a shard lets in. Neither number ever falls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Gate {
    /// Each change to a cell must belong to it. A snapshot ends one.
    pub generation: u64,
    /// Raising it ends the undecided transactions that this shard is to decide.
    pub epoch: u64,
}

impl Gate {
    fn label(numbers: &[u64]) -> Bytes {
        [&[VERSION], &suffix(numbers)[..]].concat().into()
    }

    /// That its generation, and then its epoch, are as many of these as are given.
    pub fn is(numbers: &[u64]) -> (Name, Expect) {
        (GATE, Expect::Labelled(Self::label(numbers)))
    }

    /// Whether a batch with this condition only raises the gate by giving it that label.
    pub fn rises((name, expect): &(Name, Expect), label: &[u8]) -> bool {
        let Expect::Labelled(old) = expect else { return false };
        let parse = |label: &[u8]| {
            numbers::<2>(label.strip_prefix(&[VERSION]).filter(|it| it.len() == 16)?).ok()
        };
        let both = parse(old).zip(parse(label));
        *name == GATE
            && both.is_some_and(|(old, new)| {
                old[0] <= new[0] && new[1].checked_sub(old[1]).is_some_and(|step| step <= 1)
            })
    }

    pub fn first(pool: PoolId) -> Record {
        Counter { count: 0, bytes: 0, time_ms: 0, pool, label: Self::label(&[0, 0]) }.to_record()
    }
}

/// What a locator is to a file system.
pub(crate) enum Address {
    Head,
    Shard { owner: Option<PublicKey>, id: u64, number: u16 },
}

impl Address {
    /// The head's locator, and what follows it.
    fn split(locator: &[u8]) -> Option<(Bytes, &[u8])> {
        let name = Namespace::of(locator).filter(|name| name.starts_with(NAMESPACE_LEAD))?;
        let namespace = Namespace::new(name)?;
        Some((namespace.locator(&[]), namespace.name(locator)?))
    }

    pub fn of(locator: &[u8]) -> Option<Self> {
        let rest = Self::split(locator)?.1;
        let Some((owner, tail)) = rest.split_last_chunk::<SHARD_TAIL_BYTES>() else {
            return rest.is_empty().then_some(Self::Head);
        };
        let (owner, mut tail) =
            ((!owner.is_empty()).then(|| owner.try_into()).transpose().ok()?, &tail[..]);
        Some(Self::Shard {
            owner: owner.map(PublicKey::from_bytes),
            id: tail.get_u64(),
            number: tail.get_u16(),
        })
    }
}

/// The records of one locator.
#[derive(Clone)]
pub(crate) struct Shelf {
    pub client: Client,
    pub locator: Bytes,
}

impl Shelf {
    /// Of the head's shelf: what its shards' locators start with.
    pub fn lead_of_shards(&self, owner: Option<PublicKey>, id: u64) -> Vec<u8> {
        let owner = owner.map(PublicKey::to_bytes);
        [&self.locator[..], owner.as_slice().as_flattened(), &id.to_be_bytes()].concat()
    }

    pub fn shard(&self, owner: Option<PublicKey>, id: u64, number: u16) -> Self {
        let locator = [&self.lead_of_shards(owner, id)[..], &number.to_be_bytes()].concat();
        Self { client: self.client.clone(), locator: locator.into() }
    }

    /// Undoes [`Self::shard`].
    pub fn head_of_shard(&self) -> Result<(Self, u64, u16)> {
        match (Address::split(&self.locator), Address::of(&self.locator)) {
            (Some((locator, _)), Some(Address::Shard { id, number, .. })) => {
                Ok((Self { client: self.client.clone(), locator }, id, number))
            }
            _ => Err(Error::Format),
        }
    }

    pub async fn get(&self, name: &Name) -> Result<Option<(Stamp, Record)>> {
        Ok(self.client.get(&self.locator, name).await?)
    }

    pub async fn has(&self, name: &Name) -> Result<bool> {
        Ok(self.get(name).await?.is_some())
    }

    /// Those of a kind whose suffix starts with these numbers.
    pub fn list(&self, kind: u8, lead: &[u64]) -> Listing<'_> {
        Listing::of_locator(&self.client, kind, self.locator.clone(), suffix(lead))
    }

    pub fn making_room(&self) -> Self {
        Self { client: self.client.making_room(), locator: self.locator.clone() }
    }

    /// Gives the stamp, or `None` if a condition does not hold, perhaps since this very batch has changed that.
    pub async fn commit(
        &self,
        conditions: Vec<(Name, Expect)>,
        changes: Vec<Change>,
    ) -> Result<Option<Stamp>> {
        Ok(self.commit_insisting(conditions, changes).await.0?)
    }

    /// A group that restarts forgets what it has applied, and a patient client then sends the batch
    /// again. Also says whether it did.
    pub async fn commit_insisting(
        &self,
        conditions: Vec<(Name, Expect)>,
        changes: Vec<Change>,
    ) -> (std::result::Result<Option<Stamp>, scree_records::Error>, bool) {
        let (batch, mut is_repeated) =
            (Batch { locator: self.locator.clone(), conditions, changes }, false);
        loop {
            match self.client.try_commit(batch.clone()).await {
                Err(Unavailable) if self.client.is_patient() => is_repeated = true,
                outcome => return (outcome, is_repeated),
            }
        }
    }

    pub async fn gate(&self) -> Result<Gate> {
        let (_, record) = self.get(&GATE).await?.ok_or(Error::NoFileSystem)?;
        let label = Counter::from_summary(record.summary).ok_or(Error::Format)?.label;
        let [generation, epoch] = numbers(label.strip_prefix(&[VERSION]).ok_or(Error::Format)?)?;
        Ok(Gate { generation, epoch })
    }

    /// Brings both numbers to these at least, and gives the gate as it then is.
    pub async fn raise(&self, generation: u64, epoch: u64) -> Result<Gate> {
        loop {
            let old = self.gate().await?;
            let new =
                Gate { generation: generation.max(old.generation), epoch: epoch.max(old.epoch) };
            let unchanged = Gate::is(&[old.generation, old.epoch]);
            let relabel = Change::Relabel(GATE, Gate::label(&[new.generation, new.epoch]));
            if new == old || self.commit(vec![unchanged], vec![relabel]).await?.is_some() {
                return Ok(new);
            }
        }
    }
}

/// That a record is still as it was read.
pub(crate) fn unchanged(name: Name, stamp: Option<Stamp>) -> (Name, Expect) {
    (name, stamp.map_or(Expect::Absent, Expect::At))
}
