//! Signed S3 requests on kept-alive connections.
//!
//! A load generator often shares its processors with the server. So a [`Connection`] sends a body
//! from where it lies, shows one from its own buffer, and does little else.

#![forbid(unsafe_code)]

mod connection;
mod endpoint;
mod input;
mod sign;

pub use connection::{Answer, Connection, Request};
pub use endpoint::{Endpoint, Stream};
pub use sign::{Credentials, Signer, escape, sha256};
