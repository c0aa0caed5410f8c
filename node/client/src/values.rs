//! Values as records: a small one is in its record, and a large one in a run of chunks.

use bytes::{Buf, Bytes};
use futures_util::future::{join_all, try_join_all};
use scree_records::{
    After, Change, Expect, Hold, ListQuery, Listed, Name, Record, Scope, Stamp, namespace,
};

use crate::error::Inner;
use crate::thread::Local;
use crate::{Batch, Error, Key, Result};

/// The most bytes in one value.
pub const VALUE_BYTES_MAX: usize = 1 << 30;

const FAMILY: u8 = namespace::FIRST_FAMILY + 1;
const VERSION: u8 = 1;
const INLINE_BYTES_MAX: usize = 64 << 10;
const PAGE: usize = 1000;

/// Changes whenever a key is written, and never returns. Rarely, a repair changes it too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version(pub(crate) Stamp);

/// What a key holds.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Value {
    /// The bytes that were put.
    pub data: Bytes,
    /// For [`Batch::expect`].
    pub version: Version,
}

/// One line of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// It has a value.
    pub key: Key,
    /// Of the value, in bytes.
    pub size: u64,
    /// Of the value.
    pub version: Version,
}

fn size_in(summary: &[u8]) -> Result<u64> {
    summary
        .strip_prefix(&[VERSION])
        .and_then(|mut rest| rest.try_get_u64_le().ok())
        .ok_or(Error::Format)
}

fn name_of(key: &Key) -> Name {
    Name::new(FAMILY, key.field.clone())
}

impl Local {
    pub async fn get(&self, key: &Key) -> Result<Option<Value>> {
        key.check()?;
        let found = self.records.get_held(&self.namespace.locator(&key.name), &name_of(key)).await;
        let Some((stamp, record, hold)) = found.map_err(Inner::public)? else { return Ok(None) };
        let size = size_in(&record.summary)?;
        let data = match record.chunks[..] {
            [] if record.value.len() as u64 == size => record.value,
            [run] if run.len == size && size <= VALUE_BYTES_MAX as u64 => {
                Box::pin(self.records.read_runs(&hold, record.chunks, 0..size))
                    .await
                    .map_err(Inner::public)?
            }
            _ => return Err(Error::Format),
        };
        Ok(Some(Value { data, version: Version(stamp) }))
    }

    /// The key's value, once its version is other than `seen`.
    pub async fn get_changed(&self, key: &Key, seen: Option<Version>) -> Result<Option<Value>> {
        let (locator, stamp) = (self.namespace.locator(&key.name), seen.map(|version| version.0));
        loop {
            self.records.changed(&locator, &name_of(key), stamp).await.map_err(Inner::public)?;
            let value = self.get(key).await?;
            if value.as_ref().map(|value| value.version) != seen {
                return Ok(value);
            }
        }
    }

    pub async fn commit(&self, Batch { conditions, changes }: Batch) -> Result<Version> {
        let keys =
            || conditions.iter().map(|(key, _)| key).chain(changes.iter().map(|(key, _)| key));
        let first = keys().next().ok_or_else(|| Error::Invalid("the batch is empty".into()))?;
        keys().try_for_each(Key::check)?;
        if keys().any(|key| key.name != first.name) {
            return Err(Error::Invalid("all keys of a batch must be fields of one name".into()));
        } else if changes.iter().flat_map(|(_, data)| data).any(|data| data.len() > VALUE_BYTES_MAX)
        {
            return Err(Error::TooLarge);
        }
        let locator = self.namespace.locator(&first.name);
        let changes =
            changes.iter().map(|(key, data)| self.change(&locator, name_of(key), data.clone()));
        let (changes, holds): (_, Vec<_>) = try_join_all(changes).await?.into_iter().unzip();
        let conditions = conditions.iter().map(|(key, version)| {
            (name_of(key), version.map_or(Expect::Absent, |version| Expect::At(version.0)))
        });
        let batch = scree_records::Batch { locator, conditions: conditions.collect(), changes };
        let outcome = self.records.commit(batch).await;
        join_all(holds.into_iter().map(Hold::release)).await;
        outcome.map(Version).map_err(Inner::public)
    }

    async fn change(
        &self,
        locator: &Bytes,
        name: Name,
        data: Option<Bytes>,
    ) -> Result<(Change, Hold)> {
        let Some(data) = data else { return Ok((Change::Delete(name), Hold::default())) };
        let summary = [&[VERSION][..], &(data.len() as u64).to_le_bytes()].concat().into();
        if data.len() <= INLINE_BYTES_MAX {
            let record = Record { summary, chunks: Vec::new(), value: data };
            return Ok((Change::Put(name, record), Hold::default()));
        }
        let pieces = [&data[..]];
        let writing = Box::pin(self.records.write_run(locator.clone(), self.pool, &pieces));
        let (run, hold) = writing.await.map_err(Inner::public)?;
        Ok((Change::Put(name, Record { summary, chunks: vec![run], value: Bytes::new() }), hold))
    }

    /// With `is_whole`, `prefix` is the one name whose fields are listed.
    pub async fn list(
        &self,
        prefix: &Key,
        is_whole: bool,
        after: Option<Key>,
    ) -> Result<Vec<Entry>> {
        after.iter().chain([prefix]).try_for_each(Key::check)?;
        let locator = self.namespace.locator(&prefix.name);
        let scope = match is_whole {
            true => Scope::Locator { locator, suffix_prefix: Bytes::new() },
            false => Scope::Prefix { prefix: locator, delimiter: Bytes::new() },
        };
        let after = after.map(|key| After {
            locator: self.namespace.locator(&key.name),
            suffix: Some(key.field),
        });
        let page = self.records.list(ListQuery { family: FAMILY, scope, after, limit: PAGE }).await;
        let entry = |item| {
            let Listed::Record { locator, suffix, stamp, summary } = item else {
                return Err(Error::Format);
            };
            let name = locator.slice_ref(self.namespace.name(&locator).ok_or(Error::Format)?);
            Ok(Entry {
                key: Key { name, field: suffix },
                size: size_in(&summary)?,
                version: Version(stamp),
            })
        };
        page.map_err(Inner::public)?.items.into_iter().map(entry).collect()
    }
}
