//! A file system's head: its settings, its snapshots and its charter.

use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use scree_net::PublicKey;
use scree_records::{Change, Expect, Extra, Name, PoolId, Record, Stamp};
use serde::{Deserialize, Serialize};

use crate::cells::give_way;
use crate::signing::{Authority, Charter, Claim, vote};
use crate::stored::{self, Shelf, kind};
use crate::{Error, FileSystem, Result, Time};

pub(crate) const HEAD: Name = Name { family: kind::HEAD, suffix: Bytes::new() };
pub(crate) const SHARDS_MAX: u16 = 1024;

/// What is kept of the past.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Retention {
    /// Of each file, beside its present one.
    pub versions: u32,
    /// Since a version was replaced, or a file deleted.
    pub age: Duration,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Snapshot {
    pub name: String,
    pub taken: Time,
    /// The last that it sees.
    pub(crate) generation: u64,
    /// No gate lets that generation in any more.
    pub(crate) is_sealed: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Head {
    /// Random, so that a new file system of an old name shares no shard with the old one.
    pub id: u64,
    pub shards: u16,
    pub span_bytes: u32,
    pub pool: PoolId,
    /// All its shards exist.
    pub is_ready: bool,
    pub retention: Retention,
    pub generation: u64,
    pub snapshots: Vec<Snapshot>,
    pub charter: Option<Charter>,
}

impl Head {
    pub fn decode(record: &Record) -> Result<Self> {
        let head: Self = stored::decode(&record.value)?;
        let fits = |it: &Charter| {
            it.block_bytes.is_power_of_two()
                && (1 << 10..=1 << 20).contains(&it.block_bytes)
                && it.realms.iter().all(|realm| usize::from(realm.above) < it.realms.len())
        };
        let is_sound = (1..=SHARDS_MAX).contains(&head.shards)
            && head.span_bytes > 0
            && head.generation < 1 << 62
            && head.charter.as_ref().is_none_or(fits);
        is_sound.then_some(head).ok_or(Error::Format)
    }

    /// As its primary has it, and not verified.
    pub async fn of(home: &Shelf) -> Result<Option<(Stamp, Self)>> {
        home.get(&HEAD)
            .await?
            .map(|(stamp, record)| Ok((stamp, Self::decode(&record)?)))
            .transpose()
    }

    pub fn owner(&self) -> Option<PublicKey> {
        self.charter.as_ref().map(|charter| charter.owner)
    }

    /// All of it but what a keeper changes.
    fn subject(&self, locator: &[u8]) -> impl Serialize {
        let mut head = self.clone();
        head.snapshots.iter_mut().for_each(|snapshot| snapshot.is_sealed = false);
        head.charter.iter_mut().for_each(|charter| charter.signature = Default::default());
        (locator, head)
    }

    /// Whether the owner that it names has signed it.
    pub fn is_genuine(&self, locator: &[u8]) -> bool {
        self.charter.as_ref().is_some_and(|Charter { owner, signature, .. }| {
            Authority { owner: *owner, system: self.id }.is_signed(
                *owner,
                "head",
                &self.subject(locator),
                signature,
            )
        })
    }

    /// Call after a change.
    pub fn sign(&mut self, system: &FileSystem) -> Result<()> {
        let Some(charter) = &mut self.charter else { return Ok(()) };
        let key = system.keys.identity.as_ref().filter(|key| key.public() == charter.owner);
        let (key, authority) =
            (key.ok_or(Error::NotOwner)?, Authority { owner: charter.owner, system: self.id });
        charter.serial += 1;
        let signature = authority.sign(key, "head", &self.subject(&system.home.locator));
        self.charter.iter_mut().for_each(|charter| charter.signature = signature);
        Ok(())
    }

    pub fn put(&self) -> Change {
        Change::Put(HEAD, Record { value: stored::encode(self), ..Record::default() })
    }

    pub fn shelves(&self, home: &Shelf) -> impl Iterator<Item = Shelf> {
        (0..self.shards).map(|number| home.shard(self.owner(), self.id, number))
    }

    /// Gives it as it was changed.
    async fn change(
        home: &Shelf,
        read: impl AsyncFn() -> Result<Option<(Stamp, Self)>>,
        edit: impl Fn(&mut Self) -> Result<()>,
    ) -> Result<Self> {
        let mut conflicts = 0;
        loop {
            let (stamp, mut head) = read().await?.ok_or(Error::NoFileSystem)?;
            edit(&mut head)?;
            if home.commit(vec![(HEAD, Expect::At(stamp))], vec![head.put()]).await?.is_some() {
                return Ok(head);
            }
            give_way(&mut conflicts).await;
        }
    }

    /// Ends the generations of its snapshots in every shard.
    pub async fn seal(&self, home: &Shelf) -> Result<()> {
        if self.snapshots.iter().all(|snapshot| snapshot.is_sealed) {
            return Ok(());
        }
        try_join_all(self.shelves(home).map(async |shard| shard.raise(self.generation, 0).await))
            .await?;
        let mark = |head: &mut Self| {
            (head.id == self.id).then_some(()).ok_or(Error::NoFileSystem)?;
            head.snapshots
                .iter_mut()
                .for_each(|it| it.is_sealed |= it.generation < self.generation);
            Ok(())
        };
        Self::change(&home.making_room(), async || Self::of(home).await, mark).await.map(drop)
    }
}

impl FileSystem {
    /// Verified if it is signed, or has to be. It is no older than one that was `seen` before.
    async fn read_head(&self, seen: Option<&Head>) -> Result<Option<(Stamp, Head)>> {
        let owner = match self.keys.owner.or(seen.and_then(Head::owner)) {
            Some(owner) => owner,
            None => {
                let found = Head::of(&self.home).await?;
                let Some(owner) = found.as_ref().and_then(|(_, head)| head.owner()) else {
                    return Ok(found);
                };
                (self.own_key() == Some(owner))
                    .then_some(owner)
                    .ok_or(Error::UnknownOwner(owner))?
            }
        };
        let serial =
            |head: &Head| Some(head.charter.as_ref().filter(|it| it.owner == owner)?.serial);
        let ids = std::cell::RefCell::new(std::collections::BTreeSet::new());
        let check = |record: &Record| {
            let head =
                Head::decode(record).ok().filter(|head| head.is_genuine(&self.home.locator))?;
            let serial = serial(&head)?;
            ids.borrow_mut().insert(head.id);
            Some(Claim::of(head, serial))
        };
        match vote(&self.home, &HEAD, Extra::Nothing, seen.and_then(serial).unwrap_or(0), check)
            .await
        {
            Err(Error::Forged) => Err(Error::OtherOwner(owner)),
            // The owner may have a later one of that name, on another cluster.
            Ok(_) if ids.borrow().len() > 1 => Err(Error::Forged),
            found => Ok(found?.map(|(stamp, head, _)| (stamp, head))),
        }
    }

    pub(crate) async fn head_above(&self, seen: Option<&Head>) -> Result<Head> {
        let head = self.read_head(seen).await?.map(|(_, head)| head);
        head.filter(|head| head.is_ready).ok_or(Error::NoFileSystem)
    }

    pub(crate) async fn head(&self) -> Result<Head> {
        self.head_above(None).await
    }

    /// Only its owner can change one that is signed.
    pub(crate) async fn change_head(
        &self,
        makes_room: bool,
        edit: impl Fn(&mut Head) -> Result<()>,
    ) -> Result<Head> {
        let home = if makes_room { self.home.making_room() } else { self.home.clone() };
        let read = async || match self.read_head(None).await {
            Err(Error::UnknownOwner(_)) => Err(Error::NotOwner),
            found => found,
        };
        Head::change(&home, read, |head| edit(head).and_then(|()| head.sign(self))).await
    }
}
