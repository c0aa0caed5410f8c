//! A store's index, with more keys than any processor's cache holds.

use std::ops::ControlFlow::{Break, Continue};

use bytes::Bytes;
use criterion::{Criterion, Throughput};
use scree_io::DriveSource;
use scree_io::sim::{self, SimDrive};
use scree_store::{Entry, Item, Label, SlotRef, Store, Superblock, Table, Tuning, Urgency};
use uuid::Uuid;

const TABLE: Table = Table { pool: 0, kind: 1 };
const KEYS: u64 = 1_000_000;
const PAGE: u64 = 1000;

/// Consecutive numbers give keys that are far apart.
fn key(number: u64) -> String {
    format!("bucket/photos/{:016x}", number.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

async fn fill(store: &Store) {
    for first in (0..KEYS).step_by(PAGE as usize) {
        let item = |number| Item {
            key: key(number).into(),
            summary: Bytes::from_static(&[0; 32]),
            value: Some(Bytes::new()),
        };
        let items = (first..first + PAGE).map(item).collect();
        let entry =
            Entry { label: Label { table: TABLE, ..Label::default() }, items, ..Entry::default() };
        store.append(&entry, Urgency::NewData).await.expect("the drive has room");
    }
}

/// On a simulated drive, which takes no real time.
async fn full_store() -> Store {
    let device = SimDrive::new("drive", 1 << 30).open().expect("a new drive");
    let superblock = Superblock::plan(&*device, Uuid::nil(), Uuid::nil(), None).expect("a size");
    superblock.write(&*device).await.expect("no fault");
    let tuning = Tuning { checkpoint_changes_min: usize::MAX, ..Tuning::default() };
    let store = Store::open(device, superblock, tuning).await.expect("no fault");
    fill(&store).await;
    store
}

pub fn index(criterion: &mut Criterion) {
    // The simulator lends its store to nothing that outlives it, so Criterion moves in and out.
    let mut owned = std::mem::take(criterion);
    *criterion = sim::run(1, async move {
        let store = full_store().await;
        let keys = Vec::from_iter((0..KEYS).map(key));
        let mut keys = keys.iter().map(String::as_bytes).cycle();
        owned.bench_function("index/get", |bencher| {
            bencher.iter(|| keys.next().and_then(|key| store.get(TABLE, key)).expect("it is there"))
        });
        owned.bench_function("index/scan 1,000", |bencher| {
            bencher.iter(|| {
                let mut left = 1..PAGE;
                let visit = |_: &[u8], _: &SlotRef| left.next().map_or(Break(()), |_| Continue(()));
                store.scan(TABLE, keys.next()?, visit)
            })
        });
        owned
    });
    let mut group = criterion.benchmark_group("index");
    group.sample_size(10).throughput(Throughput::Elements(KEYS));
    group.bench_function("fill, with the log's entries", |bencher| {
        bencher.iter(|| sim::run(1, async { drop(full_store().await) }))
    });
}
