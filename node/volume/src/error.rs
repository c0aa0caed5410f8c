use scree_records::Error as Records;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("there is no such volume")]
    Absent,
    #[error("there is no such snapshot")]
    NoSnapshot,
    #[error("a volume of that name exists")]
    Exists,
    #[error("a snapshot of that name exists")]
    SnapshotExists,
    #[error("it is attached at {0}: disconnect its clients first")]
    Attached(String),
    #[error("it is taking in a diff, or being shrunk")]
    Importing,
    #[error("it has been attached elsewhere, or changed by a command")]
    Fenced,
    #[error("a snapshot cannot be written")]
    ReadOnly,
    #[error("that would discard the end of it: add --shrink if that is meant")]
    WouldShrink,
    #[error("its last writes before the snapshot are not in chunks yet: is the pool full?")]
    Unsettled,
    #[error("{0}")]
    Invalid(String),
    #[error("its records have a format that this release cannot read")]
    Format,
    #[error(transparent)]
    Diff(#[from] crate::diff::Flaw),
    /// Another has taken the hand. Only an engine's caller sees this.
    #[error("another node has taken it over")]
    Displaced,
    #[error(transparent)]
    Records(#[from] Records),
}

impl Error {
    pub fn is_full(&self) -> bool {
        matches!(self, Self::Records(Records::Full | Records::IndexFull))
    }

    /// Whether the same request may succeed a moment later.
    pub(crate) fn is_passing(&self) -> bool {
        matches!(
            self,
            Self::Displaced
                | Self::Records(Records::Unavailable | Records::Busy | Records::Expired)
        )
    }

    pub(crate) fn invalid(why: impl Into<String>) -> Self {
        Self::Invalid(why.into())
    }
}
