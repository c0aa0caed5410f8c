//! The little that the coordinator needs of etcd.

use std::ops::Range;

use bytes::Bytes;
use scree_io::Pending;

/// Revisions are etcd's own. The caller gives up on a call by dropping it.
pub trait Etcd: Send + Sync {
    /// A linearizable read: the revision it was made at, and the values in the order of their keys.
    fn range(&self, keys: Range<String>) -> Pending<(i64, Vec<Bytes>)>;

    /// The new revision, or `None` if the guard does not hold. After an error it may have applied.
    fn transact(&self, transaction: Transaction) -> Pending<Option<i64>>;

    /// Returns once the key may have changed after `revision`, as when that has been compacted.
    fn wait(&self, key: String, revision: i64) -> Pending<()>;
}

#[derive(Clone, Debug, Default)]
pub struct Transaction {
    /// A key, and the value that it must have, or `None` if it must be absent.
    pub guard: Option<(String, Option<Bytes>)>,
    pub puts: Vec<(String, Bytes)>,
    /// None covers a key that is put.
    pub deletes: Vec<Range<String>>,
}
