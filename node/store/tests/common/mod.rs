//! A store on a simulated drive.

use bytes::Bytes;
use scree_io::sim::SimDrive;
use scree_io::{Buf, DriveSource};
use scree_store::{Entry, Epoch, Item, Label, Stamp, Store, Superblock, Table, Tuning};
use uuid::Uuid;

pub const TABLE: Table = Table { pool: 1, kind: 2 };
pub const SEGMENT_BYTES: u32 = 128 << 10;

/// Larger drives get larger segments, as real ones do.
pub async fn formatted(size: usize) -> SimDrive {
    let segment_bytes = SEGMENT_BYTES.max(size as u32 / 64);
    let drive = SimDrive::new("drive", size);
    let device = drive.open().unwrap();
    let (cluster, id) = (Uuid::from_u128(1), Uuid::from_u128(2));
    let superblock = Superblock::plan(&*device, cluster, id, Some(segment_bytes)).unwrap();
    superblock.write(&*device).await.unwrap();
    drive
}

pub async fn try_open(drive: &SimDrive) -> Option<Store> {
    let device = drive.open().unwrap();
    let superblock = Superblock::read(&*device).await.ok()?;
    Store::open(
        device,
        superblock,
        Tuning { checkpoint_changes_min: 20, tombstones_min: 5, ..Tuning::default() },
    )
    .await
    .ok()
}

/// Aligned, so that a value of whole sectors takes the path without a copy.
pub fn value(sequence: u64, len: usize) -> Bytes {
    let mut buf = Buf::new(len);
    let mut word = sequence.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    for bytes in buf.chunks_mut(8) {
        word = word.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        bytes.copy_from_slice(&word.to_be_bytes()[..bytes.len()]);
    }
    buf.freeze()
}

pub fn entry(sequence: u64, items: impl IntoIterator<Item = (String, Option<Bytes>)>) -> Entry {
    let summary = Bytes::from(sequence.to_string());
    let item =
        |(key, value): (String, _)| Item { key: key.into(), summary: summary.clone(), value };
    Entry {
        label: Label { table: TABLE, hash: 5, stamp: Stamp { epoch: Epoch(1), sequence } },
        note: Bytes::new(),
        items: items.into_iter().map(item).collect(),
    }
}
