use bytes::Bytes;

use crate::{Error, Result};

const PART_BYTES_MAX: usize = 1024;

/// Names a value: a name, and a field that is usually empty. Each has up to 1,024 bytes.
///
/// The fields of one name are kept together, and only those can change in one [`crate::Batch`].
/// Strings and bytes convert into a key with an empty field.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    pub(crate) name: Bytes,
    pub(crate) field: Bytes,
}

impl Key {
    /// One field of a name.
    pub fn new(name: impl AsRef<[u8]>, field: impl AsRef<[u8]>) -> Self {
        Self {
            name: Bytes::copy_from_slice(name.as_ref()),
            field: Bytes::copy_from_slice(field.as_ref()),
        }
    }

    /// The part that decides where the value is kept.
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// The part that tells the values of one name apart.
    pub fn field(&self) -> &[u8] {
        &self.field
    }

    pub(crate) fn check(&self) -> Result<()> {
        let fits = self.name.len().max(self.field.len()) <= PART_BYTES_MAX;
        fits.then_some(()).ok_or(Error::TooLarge)
    }
}

impl<T: AsRef<[u8]>> From<T> for Key {
    fn from(name: T) -> Self {
        Self::new(name, [])
    }
}

impl From<&Key> for Key {
    fn from(key: &Key) -> Self {
        key.clone()
    }
}
