//! Clusters of several nodes.

mod etcd;
mod fleet;
mod registers;
mod scenarios;
mod storms;
