//! Calls to nodes: many at once on one connection, each delivered at most once.
//!
//! [`frame`], [`greeting`], [`entrance`] and [`token`] are the wire format, and do no I/O.
//! `docs/format.md` describes it.

#![forbid(unsafe_code)]

mod client;
mod door;
pub mod entrance;
pub mod frame;
pub mod greeting;
mod key;
mod outbox;
mod server;
mod socket;
mod tls;
pub mod token;
mod wire;

use std::io;

use bytes::Bytes;

pub use client::Peer;
pub use door::{Caller, Door, Reception};
pub use entrance::{Guest, Holder};
pub use greeting::{Credentials, Refusal};
pub use key::{NotAKey, PublicKey, SecretKey};
pub use server::serve;
pub use socket::Socket;

/// A request or an answer.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Message {
    pub head: Bytes,
    /// Bulk data. It is sent from where it is, and received into a buffer that a drive can take.
    pub payload: Bytes,
}

/// Why a connection could not be made, or has ended.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Trouble {
    #[error("{0}")]
    Io(io::ErrorKind),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error(transparent)]
    Frame(#[from] frame::Malformed),
    #[error("a request is malformed")]
    Request,
    #[error("TLS failed: {0}")]
    Tls(String),
    #[error("it does not answer")]
    Silent,
    #[error("the connection was closed")]
    Closed,
}

impl From<io::Error> for Trouble {
    fn from(error: io::Error) -> Self {
        Self::Io(error.kind())
    }
}

impl From<scree_io::TimedOut> for Trouble {
    fn from(_: scree_io::TimedOut) -> Self {
        Self::Silent
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{trouble}")]
pub struct CallError {
    pub trouble: Trouble,
    /// The peer may have carried the request out, or may still.
    pub sent: bool,
}
