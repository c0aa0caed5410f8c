#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Records(#[from] scree_records::Error),
    #[error("{0}")]
    Invalid(&'static str),
    #[error("a record of the log has a format that this release cannot read")]
    Format,
    #[error("there is no such log")]
    Absent,
    #[error("the log exists")]
    Exists,
    #[error("another writer has the log")]
    Fenced,
    #[error("the tail is at {tail}")]
    TailMoved { tail: u64 },
    #[error("the log ends before {tail}")]
    Unwritten { tail: u64 },
    #[error("trimmed; {next} is next")]
    Trimmed { next: u64 },
    #[error("invalidated; {next} is next")]
    Invalidated { next: u64 },
}
