//! Users and their keys, and each core's cache of them.
//!
//! A core trusts a key for [`LEASE`], counted from before it read it, and a revocation waits that
//! out. A user is never removed, so a name means the same user for good.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use scree_io::{now, sleep};
use scree_records::{Change, Client, Expect, Name, Stamp};
use serde::{Deserialize, Serialize};

use crate::auth::Authenticator;
use crate::error::{Code, Result};
use crate::keyring::Keyring;
use crate::records::{self, ATTEMPTS_MAX, Walk};
use crate::stored::{self, KEYS, NUMBERS, USERS};
use crate::{Settings, dates};

const LOCATOR: Bytes = Bytes::from_static(b"accounts");
const LAST_NUMBER: Name = Name { family: NUMBERS, suffix: Bytes::new() };
const LEASE: Duration = Duration::from_millis(500);
const CACHED_MAX: usize = 4096;
const ROOT_NAME: &str = "root";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UserId(u32);

impl UserId {
    /// The user whose key is in the configuration.
    pub const ROOT: Self = Self(0);

    fn name(self) -> Name {
        Name::new(NUMBERS, self.0.to_be_bytes().to_vec())
    }
}

/// A key's summary. Its value is the secret, under a cluster key.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Key {
    pub user: UserId,
    pub created_ms: u64,
    pub expires_ms: Option<u64>,
}

pub struct Credential {
    pub user: UserId,
    pub name: Rc<str>,
    pub auth: Authenticator,
    expires_ms: Option<u64>,
}

struct Leased {
    credential: Rc<Credential>,
    stamp: Stamp,
    until: Instant,
}

pub struct Accounts {
    client: Client,
    pub keyring: Keyring,
    root: Rc<Credential>,
    keys: RefCell<BTreeMap<String, Leased>>,
    names: RefCell<BTreeMap<UserId, Rc<str>>>,
}

fn named(family: u8, name: &str) -> Name {
    Name::new(family, name.as_bytes().to_vec())
}

/// It can stand in an ARN, a grant header and a signature's scope.
fn is_valid_name(name: &str, bytes_max: usize) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte);
    (1..=bytes_max).contains(&name.len()) && name.bytes().all(allowed)
}

fn remember<K: Ord, V>(cache: &RefCell<BTreeMap<K, V>>, key: K, value: V) {
    let mut cache = cache.borrow_mut();
    if cache.len() >= CACHED_MAX {
        cache.clear();
    }
    cache.insert(key, value);
}

impl Accounts {
    pub fn new(client: Client, settings: &Settings) -> Self {
        let auth = Authenticator::new(&settings.region, &settings.access_key, &settings.secret_key);
        let root =
            Credential { user: UserId::ROOT, name: ROOT_NAME.into(), auth, expires_ms: None };
        Self {
            keyring: Keyring::new(client.clone(), &settings.master_keys),
            client,
            root: Rc::new(root),
            keys: RefCell::default(),
            names: RefCell::default(),
        }
    }

    /// For an unknown key it gives one that differs, so that checking the signature refuses it.
    pub async fn credential(&self, access_key: &str) -> Result<Rc<Credential>> {
        if self.is_configured(access_key) || !is_valid_name(access_key, 128) {
            return Ok(self.root.clone());
        }
        let leased = |key: &Leased| (now() < key.until).then(|| key.credential.clone());
        let leased = self.keys.borrow().get(access_key).and_then(leased);
        let found = match leased {
            Some(credential) => Some(credential),
            None => Box::pin(self.read_key(access_key)).await?,
        };
        let is_valid = |key: &Rc<Credential>| key.expires_ms.is_none_or(|at| dates::now_ms() < at);
        Ok(found.filter(is_valid).unwrap_or_else(|| self.root.clone()))
    }

    pub fn is_configured(&self, access_key: &str) -> bool {
        access_key == self.root.auth.access_key
    }

    async fn read_key(&self, access_key: &str) -> Result<Option<Rc<Credential>>> {
        let until = now() + LEASE;
        let Some((stamp, record)) = self.client.get(&LOCATOR, &named(KEYS, access_key)).await?
        else {
            return Ok(None);
        };
        if let Some(key) = self.keys.borrow_mut().get_mut(access_key).filter(|k| k.stamp == stamp) {
            key.until = until;
            return Ok(Some(key.credential.clone()));
        }
        let Key { user, expires_ms, .. } = stored::decode(&record.summary)?;
        let secret = self.keyring.open(&stored::decode(&record.value)?).await?;
        let secret = String::from_utf8(secret).or(Err(Code::InternalError))?;
        let auth = Authenticator::new(&self.root.auth.region, access_key, &secret);
        let credential =
            Rc::new(Credential { user, name: self.name(user).await?, auth, expires_ms });
        let leased = Leased { credential: credential.clone(), stamp, until };
        remember(&self.keys, access_key.to_owned(), leased);
        Ok(Some(credential))
    }

    pub async fn name(&self, user: UserId) -> Result<Rc<str>> {
        if user == UserId::ROOT {
            return Ok(self.root.name.clone());
        } else if let Some(name) = self.names.borrow().get(&user) {
            return Ok(name.clone());
        }
        let found = Box::pin(self.client.get(&LOCATOR, &user.name())).await?;
        let name: String = stored::decode(&found.ok_or(Code::InternalError)?.1.value)?;
        let name = Rc::<str>::from(name);
        remember(&self.names, user, name.clone());
        Ok(name)
    }

    pub async fn find(&self, name: &str) -> Result<Option<UserId>> {
        if name == ROOT_NAME || !is_valid_name(name, 64) {
            return Ok((name == ROOT_NAME).then_some(UserId::ROOT));
        }
        let found = self.client.get(&LOCATOR, &named(USERS, name)).await?;
        found.map(|(_, record)| stored::decode(&record.summary)).transpose()
    }

    pub async fn users(&self) -> Result<Vec<(String, UserId)>> {
        let mut users = self.all(USERS).await?;
        users.insert(0, (ROOT_NAME.into(), UserId::ROOT));
        Ok(users)
    }

    pub async fn keys(&self) -> Result<Vec<(String, Key)>> {
        self.all(KEYS).await
    }

    async fn all<T: serde::de::DeserializeOwned>(&self, family: u8) -> Result<Vec<(String, T)>> {
        let (mut walk, mut all) = (Walk::new(&self.client, family, LOCATOR), Vec::new());
        while let Some(row) = walk.next().await? {
            all.push((String::from_utf8_lossy(&row.suffix).into(), stored::decode(&row.summary)?));
        }
        Ok(all)
    }

    pub async fn create_user(&self, name: &str) -> Result<UserId> {
        if !is_valid_name(name, 64) {
            let rule = "a name has 1 to 64 ASCII letters, digits, `-`, `_`, `.` or `@`";
            return Err(Code::InvalidArgument.because(rule));
        }
        for _ in 0..ATTEMPTS_MAX {
            let last = self.client.get(&LOCATOR, &LAST_NUMBER).await?;
            if self.find(name).await?.is_some() {
                let why = format!("{name} exists: `scree key create {name}` gives it another key");
                return Err(Code::InvalidArgument.because(why));
            }
            let number = last.as_ref().map_or(Ok(0), |(_, last)| stored::decode(&last.summary))?;
            let user = UserId(number + 1);
            let changes = vec![
                Change::Put(LAST_NUMBER, stored::bare(&user)),
                Change::Put(named(USERS, name), stored::bare(&user)),
                Change::Put(user.name(), stored::with_value(&(), &name)),
            ];
            let conditions = vec![(LAST_NUMBER, records::unchanged(&last))];
            if records::commit(&self.client, LOCATOR, conditions, changes).await? {
                return Ok(user);
            }
        }
        Err(Code::OperationAborted.into())
    }

    pub fn check_key(&self, access_key: &str, secret: &str) -> Result<()> {
        let why = if !is_valid_name(access_key, 128) {
            "an access key has 1 to 128 ASCII letters, digits, `-`, `_`, `.` or `@`"
        } else if !(8..=128).contains(&secret.len())
            || !secret.chars().all(|c| c.is_ascii_graphic())
        {
            "a secret key has 8 to 128 ASCII characters without spaces"
        } else if self.is_configured(access_key) {
            "that access key is the one in the configuration"
        } else {
            return Ok(());
        };
        Err(Code::InvalidArgument.because(why))
    }

    pub async fn add_key(&self, user: UserId, access_key: &str, secret: &str) -> Result<()> {
        self.check_key(access_key, secret)?;
        let key = Key { user, created_ms: dates::now_ms(), expires_ms: None };
        let record = stored::with_value(&key, &self.keyring.keep(secret.as_bytes()).await?);
        let name = named(KEYS, access_key);
        let (conditions, put) = (vec![(name.clone(), Expect::Absent)], Change::Put(name, record));
        match records::commit(&self.client, LOCATOR, conditions, vec![put]).await? {
            true => Ok(()),
            false => Err(Code::InvalidArgument.because("that access key is taken")),
        }
    }

    /// Returns once no core accepts the keys any longer than `grace`.
    pub async fn revoke(&self, access_keys: &[String], grace: Duration) -> Result<()> {
        for access_key in access_keys {
            let name = named(KEYS, access_key);
            while let Some((stamp, mut record)) = self.client.get(&LOCATOR, &name).await? {
                let mut key: Key = stored::decode(&record.summary)?;
                let end_ms = dates::now_ms().saturating_add(grace.as_millis() as u64);
                key.expires_ms = Some(key.expires_ms.map_or(end_ms, |at| at.min(end_ms)));
                record.summary = stored::encode(&key);
                let change = match grace.is_zero() {
                    true => Change::Delete(name.clone()),
                    false => Change::Put(name.clone(), record),
                };
                let conditions = vec![(name.clone(), Expect::At(stamp))];
                if records::commit(&self.client, LOCATOR, conditions, vec![change]).await? {
                    break;
                }
            }
        }
        sleep(records::outlasting(LEASE)).await;
        Ok(())
    }
}
