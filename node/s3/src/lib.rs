//! The S3 front end: an HTTP/1.1 server on each core, over the records and chunks of a cluster.
//!
//! A request passes through `http` (parsing), `auth` (signature), `route` (which operation, and
//! whether all of it is understood) and `operations`. What is stored is defined in `stored`.

#![forbid(unsafe_code)]

mod auth;
mod body;
mod buckets;
mod checksum;
mod class;
mod conditions;
mod content;
mod dates;
mod error;
mod hasher;
mod http;
mod ingest;
mod metadata;
mod metrics;
mod operations;
mod operator;
mod route;
mod server;
mod stored;
mod text;
mod xml;

use std::time::Duration;

pub use metrics::Metrics;
pub use operator::{OperatorError, object_record, set_bucket_pool};
pub use server::serve;

/// Not `Debug`, which keeps the secret key out of logs.
#[derive(Clone)]
pub struct Settings {
    pub region: String,
    pub access_key: String,
    pub secret_key: String,
    /// How long a connection may wait between requests.
    pub idle_timeout: Duration,
    /// The longest that a head may take to arrive, and the longest stall in a body.
    pub request_timeout: Duration,
    /// Per core. Further connections wait to be accepted.
    pub connections_max: usize,
}
