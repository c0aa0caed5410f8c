use crate::Denial;

/// Why an operation failed. After any but [`Error::Unavailable`], a change has not been made.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The cluster could not serve the request in time. A change may or may not have been made.
    #[error("the cluster is unavailable; a change may or may not have been made")]
    Unavailable,
    /// No connection could be made at the start.
    #[error("{0}")]
    Connection(String),
    /// The token does not allow it.
    #[error(transparent)]
    Denied(Denial),
    /// An argument is wrong.
    #[error("{0}")]
    Invalid(String),
    /// A key, a value, a batch or an append exceeds its limit.
    #[error("it is too large")]
    TooLarge,
    /// This client's other transfers have held its memory for 10 s.
    #[error("the client has too many large transfers under way")]
    Busy,
    /// The pool, or a node's index, has no room.
    #[error("the cluster is full")]
    Full,
    /// The data is damaged on every drive that holds it.
    #[error("the data is damaged on every drive that holds it")]
    Corrupt,
    /// It was written by a later release.
    #[error("the data has a format that this release cannot read")]
    Format,
    /// A condition of the batch does not hold.
    #[error("a condition does not hold")]
    Conflict,
    /// The log has not been created, or has been deleted.
    #[error("there is no such log")]
    NoSuchLog,
    /// A log has the name already.
    #[error("a log of that name exists")]
    LogExists,
    /// Another writer has taken the log, or this one has released it.
    #[error("another writer has taken the log")]
    Fenced,
    /// A conditional append has found another tail.
    #[error("the log's tail is at position {tail}")]
    TailMoved {
        /// The position that the next record will have.
        tail: u64,
    },
    /// The position has not been appended yet.
    #[error("that position has not been written; the log's tail is at position {tail}")]
    Unwritten {
        /// The position that the next record will have.
        tail: u64,
    },
    /// The position has been trimmed.
    #[error("that position has been trimmed; the next valid one is {next}")]
    Trimmed {
        /// The first later position that has a record, or else the tail.
        next: u64,
    },
    /// The record has been invalidated.
    #[error("that position has been invalidated; the next valid one is {next}")]
    Invalidated {
        /// The first later position that has a record, or else the tail.
        next: u64,
    },
}

/// In place of `From`, which would put the inner crates' types on the public surface.
pub(crate) trait Inner {
    fn public(self) -> Error;
}

impl Inner for Error {
    fn public(self) -> Error {
        self
    }
}

impl Inner for scree_records::Error {
    fn public(self) -> Error {
        match self {
            Self::Busy => Error::Busy,
            Self::Full | Self::IndexFull => Error::Full,
            Self::Corrupt => Error::Corrupt,
            Self::Conflict => Error::Conflict,
            Self::TooLarge => Error::TooLarge,
            Self::Denied(denial) => Error::Denied(denial),
            _ => Error::Unavailable,
        }
    }
}

impl Inner for scree_log::Error {
    fn public(self) -> Error {
        match self {
            Self::Records(error) => error.public(),
            Self::Invalid(why) => Error::Invalid(why.into()),
            Self::Format => Error::Format,
            Self::Absent => Error::NoSuchLog,
            Self::Exists => Error::LogExists,
            Self::Fenced => Error::Fenced,
            Self::TailMoved { tail } => Error::TailMoved { tail },
            Self::Unwritten { tail } => Error::Unwritten { tail },
            Self::Trimmed { next } => Error::Trimmed { next },
            Self::Invalidated { next } => Error::Invalidated { next },
        }
    }
}
