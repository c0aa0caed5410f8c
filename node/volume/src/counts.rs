//! What a node's volumes have done, for its metrics.

use std::sync::atomic::AtomicU64;

use scree_io::Timings;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    Read,
    Write,
    Flush,
    Trim,
    WriteZeroes,
    BlockStatus,
    Other,
}

impl Operation {
    /// In the order of the variants.
    pub const NAMES: [&str; 7] =
        ["read", "write", "flush", "trim", "write_zeroes", "block_status", "other"];
}

/// One core's. Only that core changes them.
#[derive(Default)]
#[repr(align(128))]
pub struct Counts {
    /// By operation.
    pub requests: [Timings; Operation::NAMES.len()],
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub connections: AtomicU64,
    /// What the journals that are open hold, which is in memory too.
    pub journal_bytes: AtomicU64,
    /// Written to chunks from journals.
    pub folded_bytes: AtomicU64,
    /// Written to chunks from other chunks.
    pub moved_bytes: AtomicU64,
    /// Writers that have found their volumes taken.
    pub fenced: AtomicU64,
}
