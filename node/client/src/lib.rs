//! Scree's native client: values, atomic batches, watches and logs, within one namespace.
//!
//! It keeps a copy of the cluster's map, and sends each request straight to the node that has the
//! data. A request waits up to 10 s for a failover, and is never applied twice.
//!
//! A [`Client`] does its work on a thread of its own, so its futures run on any executor.
//! Blocking code calls [`Wait::wait`] on them.
//!
//! ```no_run
//! use scree_client::{Client, Wait};
//!
//! let client = Client::from_env().wait()?;
//! client.put("greeting", "hello").wait()?;
//! assert_eq!(client.get("greeting").wait()?.unwrap().data, "hello");
//! # Ok::<(), scree_client::Error>(())
//! ```
//!
//! A change whose future is dropped may still be made.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod batch;
mod client;
mod error;
mod key;
mod log;
mod thread;
mod values;

pub use batch::Batch;
pub use bytes::Bytes;
pub use client::{Client, Watch};
pub use error::Error;
pub use key::Key;
pub use log::{Log, Reader};
pub use scree_log::{
    APPEND_BYTES_MAX, APPEND_RECORDS_MAX, Checkpoint, Info as LogInfo, Record, Retention,
};
pub use scree_records::Denial;
pub use values::{Entry, VALUE_BYTES_MAX, Value, Version};

/// The outcome of any operation.
pub type Result<T> = std::result::Result<T, Error>;

/// For blocking code.
pub trait Wait: Future + Sized {
    /// Blocks the thread until the operation is done. Async code uses `.await` instead.
    fn wait(self) -> Self::Output {
        // Otherwise Tokio, if this is its thread, would wait for a turn that never comes.
        pollster::block_on(tokio::task::coop::unconstrained(self))
    }
}

impl<F: Future> Wait for F {}
