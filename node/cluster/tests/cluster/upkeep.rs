//! Space coming back, repair, and changes to drives and pools.

use std::sync::Arc;
use std::time::Duration;

use crate::common::{Machine, Running, content, get_object, put_object, read_chunks, write_chunk};
use bytes::Bytes;
use scree_cluster::{DriveState, Health, Native, PieceState, Role, Status, WorkKind};
use scree_io::sim::{self, Faults, SimDrive, below};
use scree_io::{DriveSource, now, sleep};
use scree_records::{Batch, Change, Error, Name, Record, Since};

const OBJECTS: u64 = 40;
const LEN: usize = 140_000;

async fn filled(machine: &Machine) -> Running {
    let running = machine.start().await;
    (running.with_client(async |client| {
        for n in 0..OBJECTS {
            put_object(&client, &n.to_string(), &content(n, LEN)).await.unwrap();
        }
    }))
    .await;
    sleep(Duration::from_secs(1)).await;
    running
}

async fn assert_all_read(running: &Running) {
    (running.with_client(async |client| {
        for n in 0..OBJECTS {
            assert!(get_object(&client, &n.to_string()).await.unwrap() == content(n, LEN));
        }
    }))
    .await;
}

fn used(status: &Status) -> u64 {
    status.drives.iter().map(|drive| drive.used_bytes).sum()
}

async fn at_rest(running: &Running) -> Status {
    sleep(Duration::from_secs(10)).await;
    running.wait_until(|status| status.health == Health::Ok && status.work.is_empty()).await;
    running.node.status()
}

fn batch(locator: &'static str, change: Change) -> Batch {
    Batch { locator: locator.into(), conditions: vec![], changes: vec![change] }
}

#[test]
fn a_reader_keeps_its_chunks_and_their_space_returns_after_it() {
    let scenario = async |asks_by_stamp| {
        let running = Machine::new(6, 6 << 20, 2).await.start().await;
        let (client, name) = (running.client(), Name::new(1, ""));
        put_object(&client, "l", &content(1, LEN)).await.unwrap();
        let (stamp, record, mut hold) = client.get_held(&"l".into(), &name).await.unwrap().unwrap();
        if asks_by_stamp {
            let since;
            (since, hold) = client.hold_unless(&"l".into(), &name, stamp).await.unwrap();
            assert!(matches!(since, Since::Unchanged(None)));
        }
        client.commit(batch("l", Change::Delete(name))).await.unwrap();
        // Ten times what the drives hold.
        for n in 0..1_000 {
            put_object(&client, "other", &content(n, LEN)).await.unwrap();
        }
        let before = used(&at_rest(&running).await);
        assert!(
            read_chunks(&client, hold, record.chunks, 0..LEN as u64).await.unwrap()
                == content(1, LEN)
        );
        assert!(used(&at_rest(&running).await) + LEN as u64 <= before && before < 4 * LEN as u64);
    };
    sim::run(0, scenario(false));
    sim::run(0, scenario(true));
}

#[test]
fn a_crashed_upload_is_swept_and_its_late_commit_refused() {
    sim::run(0, async {
        let machine = Machine::new(6, 6 << 20, 2).await;
        let running = machine.start().await;
        let (run, hold) = running
            .with_client(async |client| {
                write_chunk(&client, &"l".into(), &content(1, LEN)).await.unwrap()
            })
            .await;
        assert!(used(&at_rest(&running).await) > LEN as u64, "an upload in progress is left alone");
        std::mem::forget(hold);
        running.process.kill();

        let running = machine.start().await;
        assert!(used(&at_rest(&running).await) < LEN as u64 / 4);
        let put = Change::Put(Name::new(1, ""), Record { chunks: vec![run], ..Record::default() });
        assert_eq!(running.client().commit(batch("l", put)).await, Err(Error::Expired));
    });
}

#[test]
fn nothing_is_swept_for_being_unreadable() {
    sim::for_seeds(20, |seed| {
        sim::run(seed, async {
            let machine = Machine::new(1, 16 << 20, 2).await;
            filled(&machine).await.process.kill();
            machine.drives[0].set_faults(Faults { read_error: 3, ..Faults::default() });
            let running = machine.start().await;
            sleep(Duration::from_secs(30)).await;
            running.process.kill();
            machine.drives[0].set_faults(Faults::default());
            assert_all_read(&machine.start().await).await;
        });
    });
}

#[test]
fn a_read_mends_what_it_finds_damaged() {
    sim::run(0, async {
        let machine = Machine::new(6, 8 << 20, 2).await;
        let running = filled(&machine).await;
        let needle = &content(3, LEN)[..64];
        let (drive, at) = (machine.drives.iter())
            .find_map(|drive| {
                Some((
                    drive,
                    drive.contents(0..8 << 20).windows(64).position(|bytes| bytes == needle)?,
                ))
            })
            .unwrap();
        drive.flip_bit(at as u64);
        assert_all_read(&running).await;
        assert_eq!(
            at_rest(&running).await.drives.iter().map(|drive| drive.bad_reads).sum::<u64>().min(1),
            1
        );
        let location =
            running.admin().locate(&Bytes::from("3"), &Name::new(1, "")).await.unwrap().unwrap();
        let pieces = location.copies.iter().chain(&location.chunks[0].fragments);
        assert_eq!(pieces.map(|piece| piece.state).collect::<Vec<_>>(), [PieceState::Ok; 9]);
    });
}

#[test]
fn after_a_scrub_of_two_rotten_drives_two_others_may_go() {
    sim::for_seeds(20, |seed| {
        sim::run(seed, async move {
            let machine = Machine::new(6, 8 << 20, 2).await;
            let mut running = filled(&machine).await;
            for drive in &machine.drives[..2] {
                (0..300).for_each(|_| drive.flip_bit(4096 + below(3 << 20)));
            }
            if seed % 2 == 0 {
                running.process.kill();
                running = machine.start().await;
            }
            if seed % 4 < 2 {
                assert_all_read(&running).await;
            }
            running.scrub().await;
            assert_eq!(running.node.status().health, Health::Ok);
            running.process.kill();
            machine.drives[2..4].iter().for_each(|drive| drive.set_attached(false));
            assert_all_read(&machine.start().await).await;
        });
    });
}

#[test]
fn a_lost_drive_is_rebuilt_on_the_rest() {
    // With seven there is a spare for each position; with six the stripes narrow to 3+2.
    for count in [7, 6] {
        sim::run(0, async move {
            let machine = Machine::new(count, 8 << 20, 4).await;
            let running = filled(&machine).await;
            machine.drives[0].set_attached(false);
            running.wait_until(|status| status.chunks.degraded > 0).await;
            running
                .wait_until(|status| status.chunks.degraded == 0 && status.groups.degraded == 0)
                .await;
            assert_eq!(running.node.status().health == Health::Ok, count == 7);
            // Rot that costs two more drives' fragments, since the map could not survive their removal.
            for drive in &machine.drives[1..3] {
                drive.set_faults(Faults { read_error: 1, ..Faults::default() });
            }
            assert_all_read(&running).await;
        });
    }
}

#[test]
fn a_rebuild_begins_with_the_chunks_that_have_no_redundancy_left() {
    sim::for_seeds(10, |seed| {
        sim::run(seed, async {
            let mut machine = Machine::new(9, 8 << 20, 6).await;
            machine.settings.schedule.rebuild_after = Duration::from_secs(5);
            filled(&machine).await.process.kill();
            // Missing from the start, so that both count as lost at the same moment.
            machine.drives[..2].iter().for_each(|drive| drive.set_attached(false));
            let running = machine.start().await;
            running.wait_until(|status| status.ready).await;
            let (admin, name, mut urgent_bytes) = (running.admin(), Name::new(1, ""), 0);
            for n in 0..OBJECTS {
                let location = admin.locate(&n.to_string().into(), &name).await.unwrap().unwrap();
                let fragments = location.chunks[0].fragments.iter();
                if fragments.filter(|piece| piece.state == PieceState::Ok).count() == 4 {
                    urgent_bytes += LEN as u64;
                }
            }

            // `wait_until` looks too seldom to catch a rebuild half-way.
            let began = now();
            let rebuild = loop {
                let mut work = running.node.status().work.into_iter();
                match work.find(|work| work.kind == WorkKind::Rebuild) {
                    Some(rebuild) if rebuild.done_bytes >= urgent_bytes => break rebuild,
                    _ => assert!(now() - began < Duration::from_secs(10), "no rebuild was seen"),
                }
                sleep(Duration::from_micros(200)).await;
            };
            assert!(
                urgent_bytes > 0 && rebuild.done_bytes < rebuild.total_bytes,
                "{urgent_bytes}: {rebuild:?}"
            );
            // In any other order, some chunk would still have only four fragments.
            machine.drives[2].set_attached(false);
            assert_all_read(&running).await;
        });
    });
}

#[test]
fn a_slow_drive_does_not_set_the_pace_of_reads() {
    sim::for_seeds(12, |seed| {
        sim::run(seed, async move {
            let machine = Machine::new(6, 8 << 20, 4).await;
            let running = filled(&machine).await;
            let (client, name, mut held) = (running.client(), Name::new(1, ""), Vec::new());
            // Records are read first, since only a primary serves them. The client also learns
            // how long a fragment usually takes.
            for n in 0..OBJECTS {
                get_object(&client, &n.to_string()).await.unwrap();
                held.push(client.get_held(&n.to_string().into(), &name).await.unwrap().unwrap());
            }
            machine.drives[seed as usize % 6].set_faults(Faults { hang: 1, ..Faults::default() });
            let mut slowest = Duration::ZERO;
            for ((_, record, hold), n) in held.into_iter().zip(0..) {
                // Whole chunks, and parts that begin and end inside a fragment.
                let start = if n % 2 == 0 { 0 } else { below(LEN as u64) };
                let end = if n % 2 == 0 { LEN as u64 } else { (start + 50_000).min(LEN as u64) };
                let began = now();
                let data = read_chunks(&client, hold, record.chunks, start..end).await.unwrap();
                assert!(data == content(n, LEN)[start as usize..end as usize]);
                slowest = slowest.max(now() - began);
            }
            // Some read did meet the drive, and none waited the 30 s until it is retired.
            let expected = Duration::from_millis(10)..Duration::from_millis(100);
            assert!(expected.contains(&slowest), "the slowest read took {slowest:?}");
        });
    });
}

#[test]
fn drives_come_and_go_and_the_coding_changes_while_serving() {
    sim::run(0, async {
        let mut machine = Machine::new(6, 8 << 20, 6).await;
        let running = filled(&machine).await;
        let (admin, before) = (running.admin(), at_rest(&running).await);
        let refusal = admin.drain_drive("drive0").await.unwrap_err().to_string();
        assert!(refusal.contains("needs 6 drives, and would have 5"), "{refusal}");
        let refusal = admin
            .set_pool("default", "1+5".parse().ok(), None, None)
            .await
            .unwrap_err()
            .to_string();
        assert!(refusal.contains("would have to hold 7 MiB, and can hold 5 MiB"), "{refusal}");

        let new = SimDrive::new("new", 8 << 20);
        machine.drives.push(new.clone());
        admin.format_drive(Arc::new(new.clone())).await.unwrap();
        admin.add_drive(Arc::new(new), None, None).await.unwrap();
        let after = at_rest(&running).await;
        assert!(used(&after).abs_diff(used(&before)) < used(&before) / 50);
        assert!(after.drives[6].used_bytes.abs_diff(used(&after) / 7) < used(&after) / 30);

        admin.drain_drive("drive0").await.unwrap();
        running
            .wait_until(|status| {
                status.drives.iter().any(|drive| drive.state == DriveState::Drained)
            })
            .await;
        admin.set_pool("default", "2+1".parse().ok(), None, None).await.unwrap();
        at_rest(&running).await;
        let location = admin.locate(&Bytes::from("3"), &Name::new(1, "")).await.unwrap().unwrap();
        assert_eq!(
            (
                &*location.chunks[0].coding,
                location.chunks[0].fragments.len(),
                location.copies.len()
            ),
            ("2+1", 3, 2)
        );
        running.process.kill();

        machine.drives.remove(0);
        let running = machine.start().await;
        assert!(
            at_rest(&running).await.drives.iter().all(|drive| drive.role == Some(Role::Member))
        );
        assert_all_read(&running).await;
    });
}

#[test]
fn a_nearly_full_pool_takes_writes_again_once_a_lost_drive_is_back() {
    sim::run(0, async {
        let machine = Machine::new(6, 8 << 20, 4).await;
        let running = filled(&machine).await;
        let client = running.client();
        for n in 0..80 {
            put_object(&client, &format!("more{n}"), &content(n, LEN)).await.unwrap();
        }
        let before = used(&at_rest(&running).await);
        machine.drives[0].set_attached(false);
        sleep(Duration::from_secs(200)).await;
        machine.drives[0].set_attached(true);
        assert!(used(&at_rest(&running).await).abs_diff(before) < before / 50);
        put_object(&client, "last", &content(1, LEN)).await.unwrap();
        assert_all_read(&running).await;
    });
}

#[test]
fn a_pool_is_not_called_full_while_a_new_term_puts_off_freeing() {
    sim::run(0, async {
        let mut machine = Machine::new(6, 4 << 20, 0).await;
        // Native clients' leases outlive a start.
        let (address, master_keys) = (([127, 0, 0, 1], 2).into(), vec!["key".into()]);
        machine.settings.native = Some(Native { address, master_keys, tls: false });
        let running = machine.start().await;
        let overwrite = async |client| {
            let (began, mut longest) = (now(), Duration::ZERO);
            // Four times what the drives hold.
            for n in 0..70 {
                let asked = now();
                put_object(&client, "l", &content(n, 900_000)).await.unwrap();
                longest = longest.max(now() - asked);
            }
            assert!(longest > Duration::from_secs(1), "it never filled in {:?}", now() - began);
        };
        running.with_client(overwrite).await;
    });
}

#[test]
fn reads_that_were_given_up_do_not_pile_up_on_a_hung_drive() {
    sim::run(0, async {
        let machine = Machine::new(6, 8 << 20, 0).await;
        let running = machine.start().await;
        let (client, name) = (running.client(), Name::new(1, ""));
        put_object(&client, "l", &content(1, 900_000)).await.unwrap();
        let location = running.admin().locate(&"l".into(), &name).await.unwrap().unwrap();
        // The fourth holds data, and no record.
        let holder = location.chunks[0].fragments[3].drive.as_ref().unwrap();
        let hung = machine.drives.iter().find(|drive| drive.name() == *holder).unwrap();
        sleep(Duration::from_secs(1)).await;
        hung.set_faults(Faults { hang: 1, ..Faults::default() });
        let mut waited = 0;
        for _ in 0..800 {
            let began = now();
            assert_eq!(get_object(&client, "l").await.unwrap().len(), 900_000);
            waited += usize::from(now() - began >= Duration::from_millis(10));
        }
        // Once 128 MiB wait there, the drive refuses at once.
        assert!((500..=600).contains(&waited), "{waited} reads went to the drive");
    });
}
