//! What the cluster keeps in a drive's tables.

use scree_protocol::PoolId;
use scree_store::Table;

pub(crate) const fn records(pool: PoolId) -> Table {
    Table { pool: pool.0, kind: 1 }
}

pub(crate) const RECORDS: Table = records(PoolId::DEFAULT);

/// This drive's own state in each group; never copied to another drive.
pub(crate) fn groups(pool: PoolId) -> Table {
    Table { pool: pool.0, kind: 2 }
}

pub(crate) const MAP: Table = Table { pool: 0, kind: 3 };

pub(crate) fn fragments(pool: PoolId) -> Table {
    Table { pool: pool.0, kind: Table::BULK }
}
