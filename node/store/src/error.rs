use std::io;

use uuid::Uuid;

#[derive(Debug, thiserror::Error)]
pub enum IdentifyError {
    #[error("blank: it has not been formatted")]
    Blank,
    #[error("holds other data, or all copies of its superblock are destroyed")]
    OtherData,
    #[error("holds other data, written over a drive of cluster {cluster}")]
    Overwritten { cluster: Uuid },
    #[error("has format version {0}, which this build cannot read: use a newer Scree")]
    UnknownVersion(u32),
    #[error("is {actual} bytes long but was formatted with {formatted}")]
    Shrunk { actual: u64, formatted: u64 },
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum FormatError {
    #[error("is too small: a drive needs at least {} MiB", .bytes_min.div_ceil(1 << 20))]
    TooSmall { bytes_min: u64 },
    #[error("cannot be written: {0}")]
    Io(#[from] io::Error),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WriteError {
    #[error("the drive is full")]
    Full,
    #[error("the index has reached its limit of memory")]
    IndexFull,
    #[error("the entry is too large for a segment")]
    TooLarge,
    /// The entry may still be found when the drive is opened again.
    #[error("the drive is retired")]
    Retired,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ReadError {
    #[error("a checksum does not match")]
    Corrupt,
    #[error("the drive reports an error")]
    Unreadable,
    #[error("the cleaner has moved the item: look it up again")]
    Moved,
    #[error("the range lies outside the value")]
    OutOfRange,
}
