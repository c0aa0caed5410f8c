/// Why an operation on a file system failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("there is no such file system")]
    NoFileSystem,
    #[error("there is no such snapshot")]
    NoSnapshot,
    #[error("there is no such version")]
    NoVersion,
    #[error("there is no such file or directory")]
    Absent,
    #[error("it exists already")]
    Exists,
    #[error("that is not a directory")]
    NotDirectory,
    #[error("that is a directory")]
    IsDirectory,
    #[error("the directory is not empty")]
    NotEmpty,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("a name has at most 255 bytes")]
    NameTooLong,
    #[error("a file has at most 1 TiB, or 256 GiB if it is signed")]
    TooLarge,
    #[error("the file has too many links")]
    TooManyLinks,
    #[error("the inode or the directory has no room for that")]
    NoRoom,
    #[error("there is no such attribute")]
    NoAttribute,
    #[error("that is not permitted")]
    NotPermitted,
    #[error("the file system is read-only here")]
    ReadOnly,
    #[error("another has a lock there")]
    Locked,
    #[error("the wait was interrupted")]
    Interrupted,
    #[error("the file has too many locks")]
    TooManyLocks,
    #[error("the file, or that version of it, is gone")]
    Gone,
    #[error("the mount was silent for so long that it lost its locks and its unfinished writes")]
    Lapsed,
    #[error("the mount is offline, and that is not in its cache")]
    Uncached,
    #[error("the cache on this machine's disk is full")]
    CacheFull,
    #[error("the cache on this machine's disk is damaged")]
    CacheDamaged,
    #[error("the cache on this machine's disk has failed: {0}")]
    Disk(std::io::ErrorKind),
    #[error("no node has given an answer that passes verification")]
    Forged,
    #[error("it is signed by {0}: if its owner confirms that key, give it as --owner")]
    UnknownOwner(scree_net::PublicKey),
    #[error(
        "no node shows it as signed by {0}: it is unsigned, another's, or older than it was seen here"
    )]
    OtherOwner(scree_net::PublicKey),
    #[error("that takes the key of the file system's owner")]
    NotOwner,
    #[error("this key has no certificate to write there")]
    NotGranted,
    #[error("this key's certificate has expired")]
    GrantExpired,
    #[error("it is encrypted, and its owner has not named this key")]
    NoReader,
    #[error("a file cannot be moved or linked into or out of a directory that has been granted")]
    OtherRealm,
    /// Only inside the crate, where it leads to another attempt.
    #[error("records changed while they were being read")]
    Moved,
    /// Likewise. It has the directory, and how often that has moved.
    #[error("the directory has several pages")]
    Forked(crate::FileId, u64),
    /// Likewise.
    #[error("the mount has gone offline or online meanwhile")]
    Switched,
    /// Likewise.
    #[error("the transaction is bound to another shard")]
    OtherShard,
    #[error("a record is damaged, or has a format that this release cannot read")]
    Format,
    #[error(transparent)]
    Records(#[from] scree_records::Error),
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        use std::io::ErrorKind::{QuotaExceeded, StorageFull};
        if matches!(error.kind(), StorageFull | QuotaExceeded) {
            Self::CacheFull
        } else {
            Self::Disk(error.kind())
        }
    }
}

impl Error {
    pub(crate) const CUT_OFF: Self = Self::Records(scree_records::Error::CutOff);

    /// Whether it follows from what was read, and so may be wrong if that was old.
    pub(crate) fn is_verdict(self) -> bool {
        !matches!(
            self,
            Self::Records(_) | Self::Format | Self::NoFileSystem | Self::Forged | Self::Switched
        )
    }

    pub(crate) fn for_gone(self, other: Self) -> Self {
        if self == Self::Gone { other } else { self }
    }

    /// Whether the lease on a run may have run out, or its record may have gone.
    pub(crate) fn is_unheld(self) -> bool {
        use scree_records::Error::{Corrupt, Denied, Expired};
        matches!(self, Self::Records(Corrupt | Expired | Denied(scree_records::Denial::Chunk)))
    }
}
