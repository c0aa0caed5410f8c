use bytes::Bytes;

use crate::{Key, Version};

/// Changes to the fields of one name: all are made, if all conditions hold, or none.
///
/// Its values of up to 64 KiB must stay under 2 MiB together; larger ones do not count.
#[derive(Clone, Debug, Default)]
#[must_use = "a batch does nothing until it is committed"]
pub struct Batch {
    pub(crate) conditions: Vec<(Key, Option<Version>)>,
    /// `None` deletes.
    pub(crate) changes: Vec<(Key, Option<Bytes>)>,
}

impl Batch {
    /// One without conditions or changes.
    pub fn new() -> Self {
        Self::default()
    }

    /// Only if the key has a value of this version, or with `None`, has no value.
    pub fn expect(mut self, key: impl Into<Key>, version: Option<Version>) -> Self {
        self.conditions.push((key.into(), version));
        self
    }

    /// Of two changes to one key, the later counts.
    pub fn put(mut self, key: impl Into<Key>, data: impl Into<Bytes>) -> Self {
        self.changes.push((key.into(), Some(data.into())));
        self
    }

    /// A key that has no value is no error.
    pub fn delete(mut self, key: impl Into<Key>) -> Self {
        self.changes.push((key.into(), None));
        self
    }
}
