//! Logical logs. `docs/format.md` has their records.
//!
//! A log is one locator. Its *head* is a counter, from which the primary numbers each append, and
//! each append is a *part*: a record that holds the log's records, or lists the chunks that do.
//! A node's [`Keeper`] *seals* small parts into large ones, and applies each log's retention.
//!
//! This crate is not for outside programs, which use `scree-client`. That exports
//! [`Record`], [`Retention`], [`Info`] and [`Checkpoint`], so those must stay compatible.

#![forbid(unsafe_code)]

mod append;
mod catalogue;
mod checkpoints;
mod contents;
mod error;
mod head;
mod keeper;
mod log;
mod part;
mod read;
mod seal;
mod trim;

pub use append::{APPEND_BYTES_MAX, APPEND_RECORDS_MAX};
pub use catalogue::{Info, Logs};
pub use checkpoints::Checkpoint;
pub use contents::Record;
pub use error::Error;
pub use head::Retention;
pub use keeper::Keeper;
pub use log::{Handle, Log};
pub use read::Stretch;

type Result<T> = std::result::Result<T, Error>;

/// The families of a log's records, beside that of counters.
mod family {
    use scree_records::namespace::FIRST_FAMILY;

    pub const PARTS: u8 = FIRST_FAMILY + 2;
    pub const CHECKPOINTS: u8 = FIRST_FAMILY + 3;
    pub const CHECKPOINT_ORDER: u8 = FIRST_FAMILY + 4;
}
