/// Why an operation failed. None of these means that a record is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A write that ends with this may or may not have been applied.
    #[error("too many drives are unavailable")]
    Unavailable,
    #[error("the node has no memory to spare for this request now")]
    Busy,
    #[error("the pool is full")]
    Full,
    #[error("the index has reached its limit of memory")]
    IndexFull,
    #[error("the transfer was silent for so long that its chunks were given up")]
    Expired,
    #[error("the data is damaged on every drive that holds it")]
    Corrupt,
    #[error("a condition does not hold")]
    Conflict,
    #[error("the request exceeds a limit")]
    TooLarge,
    /// See [`crate::Client::set_cut_off`]. A write may or may not have been applied.
    #[error("the cluster is out of reach")]
    CutOff,
    #[error(transparent)]
    Denied(crate::Denial),
}
