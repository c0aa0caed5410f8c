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
    #[error("a file has at most 1 TiB")]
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
    /// Only inside the crate, where it leads to another attempt.
    #[error("records changed while they were being read")]
    Moved,
    /// Likewise. It has the directory, and how often that has moved.
    #[error("the directory has several pages")]
    Forked(crate::FileId, u64),
    #[error("a record is damaged, or has a format that this release cannot read")]
    Format,
    #[error(transparent)]
    Records(#[from] scree_records::Error),
}

impl Error {
    /// Whether it follows from what was read, and so may be wrong if that was old.
    pub(crate) fn is_verdict(self) -> bool {
        !matches!(self, Self::Records(_) | Self::Format | Self::NoFileSystem)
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
