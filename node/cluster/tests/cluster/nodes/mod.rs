//! Clusters of several nodes.

mod etcd;
mod fleet;
mod merges;
mod registers;
mod scenarios;
mod storms;
