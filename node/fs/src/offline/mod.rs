//! Working without the cluster, and catching up with it. `docs/file-design.md` says how.
//!
//! A mount that has a cache also has a *direct* twin, which always works on the cluster. That keeps
//! the copy up to date, and sends the changes that the mount has made to it.

mod change;
mod link;
mod merge;
mod note;
mod places;
mod refresh;
mod replay;
mod status;

pub(crate) use self::change::{Change, Step};
pub(crate) use self::link::Roamer;
pub use self::note::{Event, Note};
pub(crate) use self::refresh::CACHED_BYTES_MAX;
pub(crate) use self::replay::Progress;
pub use self::status::{Pending, State, Status};
