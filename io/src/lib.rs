//! The machine: cores, buffers, drives, sockets, the clock and randomness.
//!
//! The free functions act on whichever machine runs the calling thread, a [`real`] core, a
//! client's `portable` thread or the [`sim`]ulator, so code above this crate runs unchanged on all.

mod backend;
mod bell;
mod buf;
mod device;
mod folder;
mod mailbox;
mod meter;
#[cfg(feature = "portable")]
pub mod portable;
#[cfg(feature = "uring")]
pub mod real;
pub mod sim;
mod socket;
mod task;
mod time;
mod timers;

pub use backend::random;
pub use bell::Flag;
pub use buf::{Buf, SECTOR};
pub use device::{Device, DriveSource, OpenError, Pending};
pub use folder::Folder;
pub use mailbox::Mailbox;
pub use meter::{Meter, Timings};
pub use socket::{Listener, Stream};
pub use task::{Class, Task, lull, spawn, yield_now};
pub use time::{TimedOut, now, sleep, timeout, wall_clock};
