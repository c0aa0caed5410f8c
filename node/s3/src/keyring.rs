//! The cluster keys: one record, sealed under a master key that is only in the configuration.
//!
//! The latest seals new data keys and secrets. Earlier ones stay, for what they have sealed.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use scree_io::{now, sleep};
use scree_records::{Change, Client, Expect, Name};
use serde::{Deserialize, Serialize};

use crate::cipher::{Sealed, Secret};
use crate::error::{Code, Result};
use crate::records::{self, ATTEMPTS_MAX};
use crate::stored::{self, KEYRING};

const LOCATOR: Bytes = Bytes::from_static(b"keyring");
const RING: Name = Name { family: KEYRING, suffix: Bytes::new() };
const LEASE: Duration = Duration::from_millis(500);

/// A value under one of the cluster keys.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Kept {
    generation: u32,
    sealed: Sealed,
}

pub struct Keyring {
    client: Client,
    /// The first seals the ring, and any may open it.
    masters: Vec<Secret>,
    cached: RefCell<Option<(Rc<[Secret]>, Instant)>>,
}

impl Keyring {
    pub fn new(client: Client, master_keys: &[String]) -> Self {
        let masters = master_keys.iter().map(|text| Secret::from_text(text)).collect();
        Self { client, masters, cached: RefCell::default() }
    }

    async fn read(&self) -> Result<(Expect, Rc<[Secret]>)> {
        let until = now() + LEASE;
        let Some((stamp, record)) = self.client.get(&LOCATOR, &RING).await? else {
            return Ok((Expect::Absent, Rc::default()));
        };
        let sealed: Sealed = stored::decode(&record.value)?;
        let plain =
            self.masters.iter().find_map(|master| master.open(&sealed)).ok_or_else(|| {
                Code::ServiceUnavailable.because("This node's master_key is not the cluster's.")
            })?;
        let keys: Rc<[_]> = plain.as_chunks().0.iter().copied().map(Secret).collect();
        self.cached.replace(Some((keys.clone(), until)));
        Ok((Expect::At(stamp), keys))
    }

    /// Says whether `expect` held.
    async fn extend(&self, expect: Expect, keys: &[Secret]) -> Result<bool> {
        let plain: Vec<u8> = keys.iter().chain([&Secret::random()]).flat_map(|key| key.0).collect();
        let master = self.masters.first().ok_or(Code::InternalError)?;
        let put = Change::Put(RING, stored::with_value(&(), &master.seal(&plain)));
        records::commit(&self.client, LOCATOR, vec![(RING, expect)], vec![put]).await
    }

    async fn latest(&self) -> Result<Rc<[Secret]>> {
        if let Some((keys, _)) = self.cached.borrow().as_ref().filter(|(_, until)| now() < *until) {
            return Ok(keys.clone());
        }
        for _ in 0..ATTEMPTS_MAX {
            match self.read().await? {
                (Expect::Absent, _) => self.extend(Expect::Absent, &[]).await?,
                (_, keys) => return Ok(keys),
            };
        }
        Err(Code::ServiceUnavailable.into())
    }

    pub async fn keep(&self, plain: &[u8]) -> Result<Kept> {
        let keys = self.latest().await?;
        let key = keys.last().ok_or(Code::InternalError)?;
        Ok(Kept { generation: keys.len() as u32 - 1, sealed: key.seal(plain) })
    }

    pub async fn open(&self, kept: &Kept) -> Result<Vec<u8>> {
        let pick = |keys: &[Secret]| keys.get(kept.generation as usize).cloned();
        let cached = self.cached.borrow().as_ref().and_then(|(keys, _)| pick(keys));
        let key = match cached {
            Some(key) => Some(key),
            None => pick(&self.read().await?.1),
        };
        Ok(key.and_then(|key| key.open(&kept.sealed)).ok_or(Code::InternalError)?)
    }

    /// Adds a key, and returns their count once every core uses it.
    pub async fn rotate(&self) -> Result<usize> {
        for _ in 0..ATTEMPTS_MAX {
            let (expect, keys) = self.read().await?;
            if self.extend(expect, &keys).await? {
                sleep(records::outlasting(LEASE)).await;
                return Ok(keys.len() + 1);
            }
        }
        Err(Code::OperationAborted.into())
    }
}
