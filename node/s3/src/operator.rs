//! What an operator's commands do to users, keys and buckets.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use scree_records::{Client, Name, PoolId};
use serde::{Deserialize, Serialize};

use crate::accounts::{Accounts, UserId};
use crate::buckets::{Buckets, Config, Known, Versioning};
use crate::cipher::random_bytes;
use crate::error::{Code, Error};
use crate::history::{Target, Which};
use crate::records::Walk;
use crate::route::check_key;
use crate::stored::{BUCKETS, OBJECT};
use crate::text::hex;
use crate::{Settings, dates, quota};

/// What an S3 client would have been told.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.message)]
pub struct OperatorError(Error);

impl From<Error> for OperatorError {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

type Result<T> = std::result::Result<T, OperatorError>;

fn refusal(why: String) -> OperatorError {
    Code::InvalidArgument.because(why).into()
}

/// Not `Debug`, which keeps the secret out of logs.
#[derive(Serialize, Deserialize)]
pub struct NewKey {
    pub access_key: String,
    pub secret_key: String,
}

#[derive(Serialize, Deserialize)]
pub struct UserReport {
    pub name: String,
    pub keys: usize,
}

#[derive(Serialize, Deserialize)]
pub struct KeyReport {
    pub access_key: String,
    pub user: String,
    pub created: String,
    pub expires: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct BucketReport {
    pub name: String,
    pub owner: String,
    pub versioning: String,
    pub compression: bool,
    pub quota_bytes: Option<u64>,
    pub quota_objects: Option<u64>,
    /// Counted only on request.
    pub used_bytes: Option<u64>,
    pub objects: Option<u64>,
}

/// What is `None` stays as it is.
#[derive(Default)]
pub struct BucketChange {
    pub pool: Option<PoolId>,
    pub quota_bytes: Option<Option<u64>>,
    pub quota_objects: Option<Option<u64>>,
    pub compression: Option<bool>,
}

pub struct Operator {
    buckets: Buckets,
    accounts: Accounts,
}

impl Operator {
    pub fn new(client: Client, settings: &Settings) -> Self {
        Self { accounts: Accounts::new(client.clone(), settings), buckets: Buckets::new(client) }
    }

    /// The locator and name of an object's record, whether or not there is one.
    pub async fn object_record(&self, bucket: &str, key: &str) -> Result<(Bytes, Name)> {
        check_key(key)?;
        let target = Target::new(&self.buckets, self.buckets.find(bucket).await?, key);
        let is_versioned = target.bucket.versioning != Versioning::Never;
        let found = if is_versioned { target.look_up(Which::Current, false).await? } else { None };
        Ok((target.locator, found.map_or(OBJECT, |found| found.name)))
    }

    /// Writes that begin after this has returned see the change.
    pub async fn change_bucket(&self, name: &str, change: BucketChange) -> Result<()> {
        let bucket = self.buckets.find(name).await?;
        let apply = |_: &Known, pool: &mut PoolId, config: &mut Config| {
            *pool = change.pool.unwrap_or(*pool);
            config.quota.bytes = change.quota_bytes.unwrap_or(config.quota.bytes);
            config.quota.objects = change.quota_objects.unwrap_or(config.quota.objects);
            config.compresses = change.compression.unwrap_or(config.compresses);
            Ok(())
        };
        self.buckets.change(&bucket, apply).await?;
        if change.quota_bytes.or(change.quota_objects).is_some() {
            quota::forget(&self.buckets, bucket.id).await?;
        }
        Ok(())
    }

    pub async fn buckets(&self, counts: bool) -> Result<Vec<BucketReport>> {
        let client = &self.buckets.client;
        let (mut walk, mut reports) = (Walk::new(client, BUCKETS, Bytes::new()), Vec::new());
        while let Some(row) = walk.next().await? {
            let bucket = match self.buckets.find(&String::from_utf8_lossy(&row.locator)).await {
                Err(error) if error.code == Code::NoSuchBucket => continue,
                found => found?,
            };
            let usage = if counts { Some(quota::count(client, bucket.id).await?) } else { None };
            reports.push(BucketReport {
                name: bucket.name.clone(),
                owner: self.accounts.name(bucket.owner).await?.to_string(),
                versioning: match bucket.versioning {
                    Versioning::Never => "off",
                    Versioning::Enabled => "enabled",
                    Versioning::Suspended => "suspended",
                }
                .into(),
                compression: bucket.config.compresses,
                quota_bytes: bucket.config.quota.bytes,
                quota_objects: bucket.config.quota.objects,
                used_bytes: usage.map(|[bytes, _]| bytes),
                objects: usage.map(|[_, objects]| objects),
            });
        }
        Ok(reports)
    }

    async fn user(&self, name: &str) -> Result<UserId> {
        let found = self.accounts.find(name).await?;
        found.ok_or_else(|| refusal(format!("there is no user {name}: see `scree user list`")))
    }

    /// With a first key, which is random unless it is `given`.
    pub async fn create_user(&self, name: &str, given: Option<NewKey>) -> Result<NewKey> {
        if let Some(key) = &given {
            self.accounts.check_key(&key.access_key, &key.secret_key)?;
        }
        self.accounts.create_user(name).await?;
        let keyless = |error| refusal(format!("{name} was created without a key: {error}"));
        self.create_key(name, given).await.map_err(keyless)
    }

    pub async fn users(&self) -> Result<Vec<UserReport>> {
        // The one in the configuration counts.
        let mut counts = BTreeMap::from([(self.accounts.name(UserId::ROOT).await?.to_string(), 1)]);
        for key in self.keys(None).await? {
            *counts.entry(key.user).or_default() += 1;
        }
        let report = |(name, _)| UserReport { keys: counts.get(&name).copied().unwrap_or(0), name };
        Ok(self.accounts.users().await?.into_iter().map(report).collect())
    }

    /// Revokes all its keys, and returns them.
    pub async fn revoke_user(&self, name: &str) -> Result<Vec<String>> {
        let (user, keys) = (self.user(name).await?, self.accounts.keys().await?);
        if user == UserId::ROOT {
            return Err(refusal(format!(
                "{name} has the key in the configuration: change it there"
            )));
        }
        let own = Vec::from_iter(keys.into_iter().filter(|(_, it)| it.user == user).map(|it| it.0));
        self.accounts.revoke(&own, Duration::ZERO).await?;
        Ok(own)
    }

    pub async fn create_key(&self, user: &str, given: Option<NewKey>) -> Result<NewKey> {
        let key = given.unwrap_or_else(|| NewKey {
            access_key: format!("SK{}", hex(&random_bytes::<9>()).to_uppercase()),
            secret_key: hex(&random_bytes::<20>()),
        });
        self.accounts.add_key(self.user(user).await?, &key.access_key, &key.secret_key).await?;
        Ok(key)
    }

    /// Those that are valid, apart from the one in the configuration.
    pub async fn keys(&self, of: Option<&str>) -> Result<Vec<KeyReport>> {
        let wanted = match of {
            Some(name) => Some(self.user(name).await?),
            None => None,
        };
        let mut reports = Vec::new();
        for (access_key, key) in self.accounts.keys().await? {
            if wanted.is_none_or(|user| user == key.user)
                && key.expires_ms.is_none_or(|at| dates::now_ms() < at)
            {
                let user = self.accounts.name(key.user).await?.to_string();
                let (created, expires) =
                    (dates::iso(key.created_ms), key.expires_ms.map(dates::iso));
                reports.push(KeyReport { access_key, user, created, expires });
            }
        }
        Ok(reports)
    }

    /// The name of its user.
    async fn holder(&self, access_key: &str) -> Result<String> {
        if self.accounts.is_configured(access_key) {
            return Err(refusal("that key is in the configuration: change it there".into()));
        }
        match self.accounts.keys().await?.iter().find(|(other, _)| other == access_key) {
            Some((_, key)) => Ok(self.accounts.name(key.user).await?.to_string()),
            None => Err(refusal("there is no such key: see `scree key list`".into())),
        }
    }

    /// Returns once no node accepts it.
    pub async fn revoke_key(&self, access_key: &str) -> Result<()> {
        self.holder(access_key).await?;
        Ok(self.accounts.revoke(&[access_key.into()], Duration::ZERO).await?)
    }

    /// Gives its user a new key, and ends it after `grace`.
    pub async fn rotate_key(&self, access_key: &str, grace: Duration) -> Result<NewKey> {
        let new = self.create_key(&self.holder(access_key).await?, None).await?;
        self.accounts.revoke(&[access_key.into()], grace).await?;
        Ok(new)
    }

    /// Adds a cluster key, seals all of them under the first master key, and returns their count.
    pub async fn rotate_cluster_key(&self) -> Result<usize> {
        Ok(self.accounts.keyring.rotate().await?)
    }
}
