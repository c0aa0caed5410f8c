//! Single cases of the log's behaviour.

mod common;

use std::time::Duration;

use bytes::Bytes;
use common::{SEGMENT_BYTES, TABLE, entry, formatted, try_open, value};
use futures_util::future::try_join_all;
use scree_io::sim::{self, Faults, SimDrive};
use scree_io::{DriveSource, SECTOR, sleep};
use scree_store::{IdentifyError, ReadError, Store, Superblock, Urgency, WriteError};

async fn put(store: &Store, sequence: u64, len: usize) -> Result<(), WriteError> {
    let entry = entry(sequence, [(format!("key{sequence:03}"), Some(value(sequence, len)))]);
    store.append(&entry, Urgency::NewData).await.map(drop)
}

fn has(store: &Store, sequence: u64) -> bool {
    store.get(TABLE, format!("key{sequence:03}").as_bytes()).is_some()
}

async fn reopen(store: Store, drive: &SimDrive) -> Store {
    drop(store);
    sleep(Duration::from_millis(1)).await;
    try_open(drive).await.unwrap()
}

fn find(drive: &SimDrive, needle: &[u8]) -> u64 {
    let all = drive.contents(0..1 << 20);
    all.windows(needle.len()).position(|window| window == needle).unwrap() as u64
}

#[test]
fn concurrent_entries_share_a_commit_and_damage_costs_only_the_one_it_hits() {
    sim::run(0, async {
        let drive = formatted(3 << 20).await;
        let store = try_open(&drive).await.unwrap();
        try_join_all((1..=20).map(|sequence| put(&store, sequence, 20))).await.unwrap();
        assert_eq!(store.usage().written_bytes, 3 * SECTOR as u64, "two headers and one sector");
        store.close().await;
        drive.flip_bit(find(&drive, b"key007"));
        drive.flip_bit(find(&drive, &value(9, 20)));

        let store = reopen(store, &drive).await;
        assert_ne!(store.damage(), 0);
        assert_eq!((1..=20).filter(|sequence| !has(&store, *sequence)).collect::<Vec<_>>(), [7]);
        let rotten = store.get(TABLE, b"key009").unwrap();
        assert_eq!(store.read_whole(&rotten).await.map(drop), Err(ReadError::Corrupt));
    });
}

#[test]
fn rot_in_the_last_entry_counts_as_damage_once_the_drive_has_been_idle() {
    for (idle_ms, noticed) in [(0, false), (1000, true)] {
        sim::run(0, async move {
            let drive = formatted(3 << 20).await;
            let store = try_open(&drive).await.unwrap();
            put(&store, 1, 20).await.unwrap();
            put(&store, 2, 20).await.unwrap();
            sleep(Duration::from_millis(idle_ms)).await;
            drive.flip_bit(find(&drive, b"key002"));
            let store = reopen(store, &drive).await;
            assert_eq!(
                (has(&store, 1), has(&store, 2), store.damage() != 0),
                (true, false, noticed)
            );
        });
    }
}

#[test]
fn no_sector_is_written_twice_and_restarts_cost_no_segment() {
    sim::run(0, async {
        let drive = formatted(3 << 20).await;
        let mut store = try_open(&drive).await.unwrap();
        for sequence in 1..=20 {
            put(&store, sequence, 100).await.unwrap();
            store = reopen(store, &drive).await;
        }
        assert!(store.usage().used_bytes < SEGMENT_BYTES.into());
        let mut writes = drive.written();
        writes.sort_by_key(|write| write.start);
        assert!(writes.is_sorted_by(|a, b| a.end <= b.start));
    });
}

#[test]
fn a_failed_flush_retires_the_drive() {
    sim::run(0, async {
        let drive = formatted(3 << 20).await;
        let store = try_open(&drive).await.unwrap();
        drive.set_faults(Faults { flush_error: 1, ..Faults::default() });
        assert_eq!(put(&store, 1, 10).await, Err(WriteError::Retired));
        drive.set_faults(Faults::default());
        assert_eq!(put(&store, 2, 10).await, Err(WriteError::Retired));
        assert!(!has(&store, 1) && store.retired().await.contains("a write failed"));
    });
}

#[test]
fn a_full_drive_still_reads_restarts_and_deletes() {
    sim::run(0, async {
        let drive = formatted(3 << 20).await;
        let store = try_open(&drive).await.unwrap();
        assert_eq!(put(&store, 1, SEGMENT_BYTES as usize).await, Err(WriteError::TooLarge));
        let mut sequence = 1;
        while put(&store, sequence, 50_000).await != Err(WriteError::Full) {
            sequence += 1;
        }
        let store = reopen(store, &drive).await;
        let first = store.get(TABLE, b"key001").unwrap();
        assert_eq!(store.read_whole(&first).await.unwrap().0, value(1, 50_000));
        store.append(&entry(sequence, [("key001".into(), None)]), Urgency::Vital).await.unwrap();
        assert!(!store.get(TABLE, b"key001").unwrap().is_live());
        for n in 2..sequence {
            store
                .append(&entry(sequence + n, [(format!("key{n:03}"), None)]), Urgency::Vital)
                .await
                .unwrap();
        }
        for n in 1..sequence - 2 {
            put(&store, 500 + n, 50_000).await.unwrap();
        }
    });
}

#[test]
fn an_entry_is_hidden_until_it_is_published() {
    sim::run(0, async {
        let store = try_open(&formatted(3 << 20).await).await.unwrap();
        let entry = entry(1, [("key001".into(), Some(value(1, 10)))]);
        let staged = store.append(&entry, Urgency::NewData).await.unwrap();
        assert!(!has(&store, 1) && store.digest(TABLE, 0..=u64::MAX) == 0);
        drop(staged);
        assert!(has(&store, 1) && store.digest(TABLE, 0..=u64::MAX) != 0);
    });
}

#[test]
fn a_drive_is_identified_by_any_superblock_copy_and_refused_otherwise() {
    sim::run(0, async {
        let identify = async |drive: &SimDrive| Superblock::read(&*drive.open().unwrap()).await;
        for size in [0, 512, 2 << 20] {
            assert!(matches!(identify(&SimDrive::new("d", size)).await, Err(IdentifyError::Blank)));
        }
        let drive = formatted(3 << 20).await;
        let mut sector = drive.contents(0..512);
        for copy in drive.written() {
            assert!(identify(&drive).await.is_ok());
            drive.flip_bit(copy.start + 20);
        }
        assert!(matches!(identify(&drive).await, Err(IdentifyError::OtherData)));

        sector[8] = 9;
        let sum = scree_codec::checksum(&sector[..504]);
        sector[504..].copy_from_slice(&sum.to_le_bytes());
        drive.overwrite(0, &sector);
        assert!(matches!(identify(&drive).await, Err(IdentifyError::UnknownVersion(9))));
    });
}

#[test]
fn a_bad_copy_of_a_segment_header_is_mended() {
    sim::run(0, async {
        let drive = formatted(3 << 20).await;
        let mut store = try_open(&drive).await.unwrap();
        put(&store, 1, 10).await.unwrap();
        let copies = drive.written();
        for copy in &copies[3..5] {
            drive.flip_bit(copy.start + 9);
            store = reopen(store, &drive).await;
            assert!(has(&store, 1) && store.damage() == 0);
        }
    });
}

#[test]
fn a_drive_that_hangs_or_runs_out_of_its_reserve_is_retired() {
    sim::run(0, async {
        let drive = formatted(3 << 20).await;
        let store = try_open(&drive).await.unwrap();
        put(&store, 1, 10).await.unwrap();
        sleep(Duration::from_secs(1)).await;
        drive.set_faults(Faults { hang: 1, ..Faults::default() });
        let slot = store.get(TABLE, b"key001").unwrap();
        assert_eq!(store.read_whole(&slot).await, Err(ReadError::Unreadable));
        assert_eq!(store.retired().await, "a read took over 30s");

        drive.set_faults(Faults::default());
        let store = reopen(store, &drive).await;
        let large = |n| entry(n, [(format!("key{n:03}"), Some(value(n, 100_000)))]);
        for n in 2.. {
            if store.append(&large(n), Urgency::Vital).await.is_err() {
                break;
            }
        }
        assert_eq!(store.retired().await, "even its reserve is full");
    });
}

#[test]
fn the_cleaner_keeps_a_segment_with_an_item_it_cannot_read_until_that_is_replaced() {
    sim::run(0, async {
        let drive = formatted(3 << 20).await;
        let store = try_open(&drive).await.unwrap();
        for sequence in 1..=3 {
            put(&store, sequence, 500).await.unwrap();
        }
        drive.flip_bit(find(&drive, &value(2, 500)));
        store.compact().await.unwrap();
        let read = async |key| {
            store.read_whole(&store.get(TABLE, key).unwrap()).await.map(|(value, _)| value)
        };
        assert_eq!(
            (read(b"key001").await, read(b"key002").await),
            (Ok(value(1, 500)), Err(ReadError::Corrupt))
        );
        assert!(store.needs_scrub());

        put(&store, 2, 500).await.unwrap();
        store.finish_scrub().await.unwrap();
        assert!(!store.needs_scrub());
        let store = reopen(store, &drive).await;
        assert_eq!(
            store.read_whole(&store.get(TABLE, b"key002").unwrap()).await.unwrap().0,
            value(2, 500)
        );
    });
}

#[test]
fn a_segment_that_falls_back_to_a_free_header_is_missed_long_after() {
    async fn churn(store: &Store, sequences: std::ops::Range<u64>) {
        for sequence in sequences {
            let entry = entry(sequence, [("hot".into(), Some(value(sequence, 100_000)))]);
            store.append(&entry, Urgency::NewData).await.unwrap();
            sleep(Duration::from_millis(300)).await;
        }
    }
    for rots in [false, true] {
        sim::run(0, async move {
            let drive = formatted(3 << 20).await;
            let store = try_open(&drive).await.unwrap();
            churn(&store, 1..5).await;
            let earlier = drive.contents(0..1 << 20);
            put(&store, 5, 100_000).await.unwrap();
            // Every header that named its segment is replaced in turn.
            churn(&store, 6..12).await;
            let store = reopen(store, &drive).await;
            assert!(has(&store, 5) && store.damage() == 0);

            let size = u64::from(SEGMENT_BYTES);
            let first = find(&drive, &value(5, 100)) / size * size;
            for at in [first, first + size - SECTOR as u64] {
                drive.overwrite(at, &earlier[at as usize..][..SECTOR]);
            }
            if rots {
                drive.flip_bit(first + 9);
            }
            let store = reopen(store, &drive).await;
            let damage = store.damage();
            assert!(!has(&store, 5) && store.has_unrepaired_losses());

            churn(&store, 12..15).await;
            let store = reopen(store, &drive).await;
            assert_eq!(store.damage(), damage, "it is the same loss");
            store.note_repaired().await.unwrap();
            let store = reopen(store, &drive).await;
            assert!(store.damage() == damage && !store.has_unrepaired_losses());
        });
    }
}

#[test]
fn a_scrub_mends_superblocks_headers_summaries_and_the_checkpoint() {
    sim::run(0, async {
        let drive = formatted(3 << 20).await;
        let store = try_open(&drive).await.unwrap();
        put(&store, 1, 500).await.unwrap();
        assert_eq!(store.finish_scrub().await, Ok(0));
        let before = drive.written();
        store.checkpoint().await.unwrap();
        let (superblock, header, summary) = (&before[1], &before[3], before.last().unwrap());
        let part = drive.written()[before.len() + 2].clone();
        for at in [superblock.start + 20, header.start + 9, summary.end - 3, part.start + 20] {
            drive.flip_bit(at);
        }
        assert_eq!(store.finish_scrub().await, Ok(4));
        assert_eq!(store.finish_scrub().await, Ok(0));
        assert!(has(&reopen(store, &drive).await, 1));
    });
}

#[test]
fn a_small_object_costs_under_100_bytes_of_index_beyond_its_key() {
    sim::run(0, async {
        let store = try_open(&formatted(40 << 20).await).await.unwrap();
        let (count, key_len) = (30_000, 40);
        for _ in 0..count / 100 {
            let entries: Vec<_> = (0..100)
                .map(|_| {
                    let mut entry = entry(
                        1 << 30,
                        [(format!("{:040}", scree_io::random()), Some(value(1, 256)))],
                    );
                    entry.items[0].summary = value(2, 28);
                    entry
                })
                .collect();
            try_join_all(entries.iter().map(|entry| store.append(entry, Urgency::NewData)))
                .await
                .unwrap();
        }
        // S3 puts 19 bytes before an object's key.
        let beyond = store.usage().index_bytes / count - key_len + 19;
        assert!(beyond <= 100, "{beyond}");
    });
}

#[test]
fn scattered_deletions_empty_a_drive_that_is_full_of_small_items() {
    sim::run(0, async {
        let store = try_open(&formatted(32 << 20).await).await.unwrap();
        let write = async |sequences: &[u64], stamp: u64, value: Option<bytes::Bytes>, urgency| {
            store.wait_for_room(urgency).await?;
            let entries: Vec<_> = sequences
                .iter()
                .map(|n| entry(stamp, [(format!("key{n:07}"), value.clone())]))
                .collect();
            try_join_all(entries.iter().map(|entry| store.append(entry, Urgency::Vital)))
                .await
                .map(drop)
        };
        let mut count = 0;
        while write(&Vec::from_iter(count..count + 100), 1, Some(value(1, 256)), Urgency::NewData)
            .await
            .is_ok()
        {
            count += 100;
        }
        let scattered: Vec<_> = (0..count).map(|n| n * 7919 % count).collect();
        for keys in scattered[..count as usize / 4].chunks(100) {
            write(keys, 2, None, Urgency::Vital).await.unwrap();
        }
        write(&[count], 1, Some(value(1, 256)), Urgency::NewData).await.unwrap();
    });
}

#[test]
fn read_errors_on_unused_segments_cost_no_space() {
    sim::for_seeds(20, |seed| {
        sim::run(seed, async {
            let drive = formatted(8 << 20).await;
            drive.set_faults(Faults { read_error: 30, ..Faults::default() });
            let store = try_open(&drive).await.unwrap();
            drive.set_faults(Faults::default());
            store.note_repaired().await.unwrap();
            put(&store, 1, 100_000).await.unwrap();
            put(&store, 2, 100_000).await.unwrap();
            let store = reopen(store, &drive).await;
            assert!(
                !store.needs_scrub() && store.usage().occupied_bytes < 4 * u64::from(SEGMENT_BYTES)
            );
        });
    });
}

#[test]
fn the_later_of_two_items_with_one_key_still_counts_after_cleaning() {
    for (first, last) in [(Some(Bytes::new()), None), (None, Some(Bytes::new()))] {
        sim::run(0, async move {
            let store = try_open(&formatted(4 << 20).await).await.unwrap();
            let (key, is_live) = (|| "key".to_owned(), last.is_some());
            store
                .append(&entry(1, [(key(), first), (key(), last)]), Urgency::NewData)
                .await
                .unwrap();
            store.compact().await.unwrap();
            assert_eq!(store.get(TABLE, b"key").unwrap().is_live(), is_live);
        });
    }
}

#[test]
fn losing_the_end_of_a_segment_that_was_sealed_before_a_restart_counts_as_damage() {
    sim::run(0, async {
        let drive = formatted(3 << 20).await;
        let store = try_open(&drive).await.unwrap();
        put(&store, 1, 20).await.unwrap();
        put(&store, 2, 20).await.unwrap();
        store.finish_scrub().await.unwrap();
        let summary = drive.written().pop().unwrap();
        let store = reopen(store, &drive).await;
        put(&store, 3, 20).await.unwrap();
        let store = reopen(store, &drive).await;
        assert_eq!(store.damage(), 0);
        drive.flip_bit(find(&drive, b"key002"));
        drive.flip_bit(summary.end - 3);
        let store = reopen(store, &drive).await;
        assert_eq!((has(&store, 2), store.damage() != 0), (false, true));
    });
}

#[test]
fn a_cornered_drive_keeps_its_last_segment_for_small_items_open() {
    sim::run(0, async {
        let store = try_open(&formatted(3 << 20).await).await.unwrap();
        let write = async |n: u64, len| {
            let entry = entry(n, [(format!("key{n:03}"), Some(value(n, len)))]);
            store.append(&entry, Urgency::Vital).await.map(drop)
        };
        for n in 1.. {
            if store.wait_for_room(Urgency::Vital).await.is_err() {
                break;
            }
            write(n, 50_000).await.unwrap();
        }
        store.finish_scrub().await.unwrap();
        assert_eq!(write(0, 10).await, Ok(()));
        store.append(&entry(999, [("key000".into(), None)]), Urgency::Vital).await.unwrap();
        sleep(Duration::from_secs(60)).await;
        assert_eq!(write(998, 10).await, Ok(()));
    });
}
