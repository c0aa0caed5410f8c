//! What one mount of a signed file system signs with, and what it has seen.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::num::NonZero;
use std::rc::Rc;

use lru::LruCache;
use scree_net::SecretKey;
use scree_records::{Extra, Extras, Name, Record, Stamp};

use super::proof::Tree;
use super::secret::random_bytes;
use super::{Authority, Certificate, Charter, Claim, Deed, Seal, Secret, Signature, vote};
use crate::cells::{Cell, Key, Stored};
use crate::head::Head;
use crate::local::Local;
use crate::stored::Shelf;
use crate::{Error, FileSystem, Result, Time};

const TREES_MAX: NonZero<usize> = NonZero::new(128).unwrap();

pub(crate) struct Trust {
    pub authority: Authority,
    pub secret: Option<Secret>,
    pub(super) system: FileSystem,
    pub(super) block_bytes: u64,
    pub(super) trees: RefCell<LruCache<[u8; 32], Tree>>,
    pub(super) charter: RefCell<Charter>,
    local: Option<Rc<Local>>,
    /// The highest counters that it has seen, as far as the journal does not have them.
    floors: RefCell<BTreeMap<Key, u64>>,
}

impl Trust {
    /// For a head that has been verified. `None` if it is not signed.
    pub fn of(
        system: &FileSystem,
        head: &Head,
        local: Option<&Rc<Local>>,
    ) -> Result<Option<Rc<Self>>> {
        let Some(charter) = &head.charter else { return Ok(None) };
        let mut system = system.clone();
        system.keys.owner = Some(charter.owner);
        let secret = (!charter.readers.is_empty())
            .then(|| Secret::unwrap(&charter.readers, system.keys.identity.as_ref()));
        Ok(Some(Rc::new(Self {
            authority: Authority { owner: charter.owner, system: head.id },
            secret: secret.transpose()?,
            system,
            block_bytes: charter.block_bytes.into(),
            trees: RefCell::new(LruCache::new(TREES_MAX)),
            charter: RefCell::new(charter.clone()),
            local: local.cloned(),
            floors: RefCell::default(),
        })))
    }

    /// Says whether the head has a later charter.
    pub fn adopt(&self, head: &Head) -> bool {
        let is_later = |it: &Charter| {
            head.id == self.authority.system && it.serial > self.charter.borrow().serial
        };
        head.charter.clone().filter(is_later).map(|it| self.charter.replace(it)).is_some()
    }

    /// Looks for certificates that the owner has issued since.
    pub async fn refresh(&self) -> Result<bool> {
        let head = self.system.head().await?;
        let is_later = self.adopt(&head);
        if let (true, Some(local)) = (is_later, &self.local) {
            local.save_head(&head)?;
        }
        Ok(is_later)
    }

    pub fn floor(&self, key: Key) -> Result<u64> {
        let saved = self.local.as_ref().map_or(Ok(0), |local| local.floor(key))?;
        Ok(self.floors.borrow().get(&key).map_or(saved, |floor| saved.max(*floor)))
    }

    pub fn raise_floor(&self, key: Key, stored: &Stored) {
        let counter = stored.counter();
        if self.floor(key).is_ok_and(|floor| floor >= counter) {
            return;
        }
        // A disk that fails must not fail reads.
        if self.local.as_ref().is_none_or(|local| local.save_floor(key, counter).is_err()) {
            self.floors.borrow_mut().insert(key, counter);
        }
    }

    pub fn is_own(&self, seal: &Seal) -> bool {
        let signer = seal.certificate.map_or(self.authority.owner, |it| it.holder);
        self.system.keys.identity.as_ref().is_some_and(|key| key.public() == signer)
    }

    /// The key to sign the cell with, and its longest certificate for that, expired or not.
    pub fn right(
        &self,
        key: Key,
        deed: Option<&Deed>,
    ) -> Result<(&SecretKey, Option<Certificate>)> {
        let identity = self.system.keys.identity.as_ref().ok_or(Error::NotGranted)?;
        if identity.public() == self.authority.owner {
            return Ok((identity, None));
        }
        let (charter, is_heedless) = (self.charter.borrow(), self.system.tuning.is_heedless);
        let fits = |it: &&Certificate| {
            it.holder == identity.public()
                && (key.is_progress() || it.covers(key.id, deed) || is_heedless)
        };
        let found = charter.certificates.iter().filter(fits).max_by_key(|it| it.expires);
        (found.is_some() || is_heedless)
            .then_some((identity, found.copied()))
            .ok_or(Error::NotGranted)
    }

    /// The same, if it is good at this time.
    pub fn right_at(
        &self,
        time: Time,
        key: Key,
        deed: Option<&Deed>,
    ) -> Result<(&SecretKey, Option<Certificate>)> {
        let right = self.right(key, deed)?;
        let is_good = right.1.is_none_or(|it| time <= it.expires) || self.system.tuning.is_heedless;
        is_good.then_some(right).ok_or(Error::GrantExpired)
    }

    /// What is to replace `old`. Without that it is only to be an old version, and has the lowest counter.
    pub fn seal(
        &self,
        (key, old): (Key, Option<&Stored>),
        generation: u64,
        mut cell: Cell,
        deed: Option<Deed>,
    ) -> Result<Stored> {
        let signed = Time::now();
        let (identity, certificate) = self.right_at(signed, key, deed.as_ref())?;
        // A file that was purged may come back, and must then be above what others have seen of it.
        let last = old.map(|old| old.seal.as_ref().map_or(signed.micros(), |seal| seal.counter));
        let floor = self.floor(key)?;
        let (counter, signature) =
            (last.map_or(0, |last| last.max(floor)) + 1, Signature::default());
        let mut seal = Seal { counter, signed, certificate, deed, salt: None, signature };
        if let Some(secret) = &self.secret {
            cell = secret.hide(seal.salt.insert(random_bytes()), cell);
        }
        seal.sign((&self.authority, identity), key, generation, &cell);
        Ok(Stored { generation, now: Some(cell), seal: Some(Rc::new(seal)), intent: None })
    }

    /// What a record that has been verified says.
    pub fn reveal(&self, stored: &Stored) -> Result<Option<Cell>> {
        let salt = stored.seal.as_ref().and_then(|seal| seal.salt);
        match (stored.now.clone(), self.secret.as_ref().zip(salt)) {
            (Some(cell), Some((secret, salt))) => secret.reveal(&salt, cell).map(Some),
            (cell, _) => Ok(cell),
        }
    }

    /// A record that has this cell, or a past version of it that `fits`.
    pub async fn get(
        &self,
        (shelf, name): (&Shelf, &Name),
        (key, floor): (Key, u64),
        extra: Extra,
        fits: impl Fn(&Stored) -> bool,
    ) -> Result<Option<(Stamp, Stored, Extras)>> {
        let check = |record: &Record| {
            let stored = Stored::decode(record).ok().filter(&fits)?;
            let next = stored.intent.as_ref().map(|intent| intent.result());
            self.authority.verify(key, &stored).ok()?;
            if let Some(next) = next.as_ref().filter(|_| key != Key::MOVES) {
                self.authority
                    .verify(key, next)
                    .ok()
                    .filter(|()| next.counter() > stored.counter())?;
            }
            let has_lapsed = |it: &Stored| it.seal.as_ref().is_some_and(|seal| seal.has_lapsed());
            Some(Claim {
                counter: stored.counter(),
                reach: next.as_ref().unwrap_or(&stored).counter(),
                has_lapsed: has_lapsed(&stored),
                intent_has_lapsed: next.as_ref().is_some_and(has_lapsed),
                value: stored,
            })
        };
        vote(shelf, name, extra, floor, check).await
    }
}
