//! The S3 front end: an HTTP/1.1 server on each core, over the records and chunks of a cluster.
//!
//! A request passes through `http` (parsing), `auth` (signature), `route` (which operation, and
//! whether all of it is understood) and `operations`, which asks `access` and changes keys
//! through `history`. What is stored is defined in `stored`.

#![forbid(unsafe_code)]

mod access;
mod accounts;
mod audit;
mod auth;
mod body;
mod buckets;
mod checksum;
mod cipher;
mod class;
mod conditions;
mod content;
mod cors;
mod dates;
mod error;
mod frames;
mod hasher;
mod history;
mod http;
mod ingest;
mod keyring;
mod lifecycle;
mod lock;
mod metadata;
mod metrics;
mod operations;
mod operator;
mod quota;
mod records;
mod route;
mod server;
mod sse;
mod stored;
mod tags;
#[cfg(test)]
mod testing;
mod text;
mod xml;

use std::sync::Arc;
use std::sync::mpsc::SyncSender;
use std::time::Duration;

pub use hasher::HashQueue;
pub use lifecycle::run as run_lifecycle;
pub use metrics::Metrics;
pub use operator::{
    BucketChange, BucketReport, KeyReport, NewKey, Operator, OperatorError, UserReport,
};
pub use server::serve;

/// Not `Debug`, which keeps the secrets out of logs.
#[derive(Clone)]
pub struct Settings {
    pub region: String,
    /// The key of the user `root`.
    pub access_key: String,
    pub secret_key: String,
    /// The first seals the cluster keys, and any may open them.
    pub master_keys: Vec<String>,
    /// A host name below one of these names a bucket.
    pub domains: Vec<String>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    /// Takes a line of JSON for each request.
    pub audit_log: Option<SyncSender<String>>,
    /// The length of a day in lifecycle rules.
    pub lifecycle_day: Duration,
    /// One for all cores.
    pub hash_queue: HashQueue,
    /// A connection keeps those that it began with.
    pub limits: tokio::sync::watch::Receiver<Limits>,
}

#[derive(Clone, Copy)]
pub struct Limits {
    /// How long a connection may wait between requests.
    pub idle_timeout: Duration,
    /// The longest that a head may take to arrive, and the longest stall in a body.
    pub request_timeout: Duration,
    /// Per core. Further connections wait to be accepted.
    pub connections_max: usize,
}
