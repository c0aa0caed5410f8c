use std::time::Duration;

/// Sizes and times that only simulations change.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// This and the next two are fixed when a file system is created.
    pub shards: u16,
    /// What one leaf of a file covers.
    pub span_bytes: u32,
    /// What is verified at once in a signed file system: a power of two, from 1 KiB to 1 MiB.
    pub block_bytes: u32,
    /// A page with more is split.
    pub page_entries_max: usize,
    /// Of data that an inode holds itself.
    pub redo_bytes_max: u64,
    /// A file's writes are sent on once they are this many.
    pub run_bytes: u64,
    pub leaf_extents_max: usize,
    pub leaf_runs_max: usize,
    /// In a leaf of a shared file: runs with less than a quarter of `run_bytes`.
    pub small_runs_max: usize,
    /// A file with more changed ranges has them moved to leaves.
    pub changes_max: usize,
    /// How long a writer waits for another's transaction before it ends it.
    pub patience: Duration,
    pub heartbeat: Duration,
    /// A mount is doubted after this long without a heartbeat, and given up after as long again.
    pub silence: Duration,
    /// The keeper's least rest.
    pub patrol: Duration,
    /// A mount with a pin goes offline after this long without the cluster.
    pub offline_after: Duration,
    /// Of a mount's journal.
    pub segment_bytes: usize,
    /// The changes that one transaction sends, up to 1,024.
    pub replayed_max: usize,
    /// A mount signs what it has no right to, as a dishonest one would.
    pub is_heedless: bool,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            shards: 64,
            span_bytes: 64 << 20,
            page_entries_max: 256,
            redo_bytes_max: 32 << 10,
            run_bytes: 16 << 20,
            leaf_extents_max: 4096,
            leaf_runs_max: 64,
            small_runs_max: 8,
            changes_max: 1 << 17,
            patience: Duration::from_secs(1),
            heartbeat: Duration::from_secs(2),
            silence: Duration::from_secs(15),
            patrol: Duration::from_secs(2),
            block_bytes: 64 << 10,
            offline_after: Duration::from_secs(5),
            segment_bytes: 8 << 20,
            replayed_max: 1024,
            is_heedless: false,
        }
    }
}
