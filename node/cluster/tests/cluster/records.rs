//! What a client sees of batches, listings, chunks and missing drives.

use std::collections::BTreeSet;
use std::time::Duration;

use crate::common::{Machine, content, get_object, put_object};
use bytes::Bytes;
use scree_cluster::Health;
use scree_io::sim::{self, Faults, below};
use scree_io::sleep;
use scree_records::{
    After, Batch, Change, Client, Error, Expect, ListQuery, Listed, Name, PoolId, Record, Scope,
};

fn put(suffix: &'static str, value: impl Into<Bytes>) -> Change {
    Change::Put(Name::new(1, suffix), Record { value: value.into(), ..Record::default() })
}

async fn commit(
    client: &Client,
    locator: impl Into<Bytes>,
    changes: Vec<Change>,
) -> Result<(), Error> {
    client.commit(Batch { locator: locator.into(), conditions: vec![], changes }).await.map(drop)
}

async fn value(
    client: &Client,
    locator: impl Into<Bytes>,
    suffix: &'static str,
) -> Result<Option<Bytes>, Error> {
    Ok(client.get(&locator.into(), &Name::new(1, suffix)).await?.map(|(_, record)| record.value))
}

fn last_writes_of<'a>(machine: &'a Machine, text: &[u8]) -> Vec<(&'a sim::SimDrive, u64)> {
    let place = |drive: &'a sim::SimDrive| {
        let last = drive.written().pop()?;
        let bytes = drive.contents(last.clone());
        bytes.windows(text.len()).any(|it| it == text).then_some((drive, last.start))
    };
    machine.drives.iter().filter_map(place).collect()
}

#[test]
fn an_entry_that_no_drive_could_read_counts_again_when_one_can() {
    sim::for_seeds(10, |seed| {
        sim::run(seed, async {
            let machine = Machine::new(2, 8 << 20, 0).await;
            let running = machine.start().await;
            running.wait_until(|status| status.health == Health::Ok).await;
            commit(&running.client(), "l", vec![put("back", "only here")]).await.unwrap();
            let places = last_writes_of(&machine, b"only here");
            commit(&running.client(), "l", vec![put("kept", "y")]).await.unwrap();
            running.process.kill();

            for (drive, place) in &places {
                drive.set_faults(Faults { unreadable_at: Some(*place), ..Faults::default() });
            }
            let running = machine.start().await;
            assert_eq!(value(&running.client(), "l", "back").await, Ok(None));
            running.process.kill();

            places[0].0.set_faults(Faults::default());
            let running = machine.start().await;
            assert_eq!(value(&running.client(), "l", "back").await, Ok(Some("only here".into())));
        })
    });
}

#[test]
fn an_entry_that_was_unreadable_for_a_time_does_not_undo_its_deletion() {
    sim::for_seeds(30, |seed| {
        sim::run(seed, async {
            let mut machine = Machine::new(3, 8 << 20, 0).await;
            machine.settings.schedule.rebuild_after = Duration::from_secs(3600);
            let running = machine.start().await;
            running.wait_until(|status| status.health == Health::Ok).await;
            commit(&running.client(), "l", vec![put("gone", "only here")]).await.unwrap();
            let (flaky, place) = last_writes_of(&machine, b"only here")[0];
            commit(&running.client(), "l", vec![put("kept", "y")]).await.unwrap();
            running.process.kill();

            // The others delete it, and later rounds of cleaning remove the tombstone.
            flaky.set_attached(false);
            let running = machine.start().await;
            commit(&running.client(), "l", vec![Change::Delete(Name::new(1, "gone"))])
                .await
                .unwrap();
            for _ in 0..3 {
                sleep(Duration::from_secs(30)).await;
                commit(&running.client(), "l", vec![put("kept", "y"), put("other", "z")])
                    .await
                    .unwrap();
                let delete = Change::Delete(Name::new(1, "other"));
                commit(&running.client(), "l", vec![delete]).await.unwrap();
            }
            running.process.kill();

            flaky.set_attached(true);
            flaky.set_faults(Faults { unreadable_at: Some(place), ..Faults::default() });
            let running = machine.start().await;
            // Mostly after it has caught up, and before the scrub has cleaned its segment.
            sleep(Duration::from_millis(below(200))).await;
            running.process.kill();

            flaky.set_faults(Faults::default());
            let running = machine.start().await;
            running.wait_until(|status| status.health == Health::Ok).await;
            assert_eq!(value(&running.client(), "l", "gone").await, Ok(None));
            assert_eq!(value(&running.client(), "l", "kept").await.unwrap().unwrap(), "y");
        })
    });
}

#[test]
fn a_batch_applies_whole_and_only_if_its_conditions_hold() {
    sim::run(0, async {
        let running = Machine::new(6, 8 << 20, 2).await.start().await;
        let client = running.client();
        commit(&client, "l", vec![put("a1", "x"), put("a2", "y"), put("b", "z")]).await.unwrap();
        let stamp = client.get(&"l".into(), &Name::new(1, "b")).await.unwrap().unwrap().0;
        let batch = |expect| Batch {
            locator: "l".into(),
            conditions: vec![(Name::new(1, "c"), Expect::Absent), (Name::new(1, "b"), expect)],
            changes: vec![Change::DeletePrefix(Name::new(1, "a")), put("a2", "new"), put("b", "z")],
        };
        assert_eq!(client.commit(batch(Expect::Absent)).await, Err(Error::Conflict));
        assert_eq!(value(&client, "l", "a1").await.unwrap().unwrap(), "x");
        assert!(client.commit(batch(Expect::At(stamp))).await.unwrap() > stamp);
        assert_eq!(client.commit(batch(Expect::At(stamp))).await, Err(Error::Conflict));
        assert_eq!(value(&client, "l", "a1").await, Ok(None));
        assert_eq!(value(&client, "l", "a2").await.unwrap().unwrap(), "new");
        assert_eq!(
            commit(&client, "l", vec![put("big", vec![0; 2 << 20])]).await,
            Err(Error::TooLarge)
        );
    });
}

#[test]
fn paging_neither_repeats_nor_skips() {
    let word = |len_max: u64| -> Vec<u8> {
        (0..below(len_max + 1)).map(|_| [0, b'/', b'a', 0xff][below(4) as usize]).collect()
    };
    sim::for_seeds(20, |seed| {
        sim::run(seed, async move {
            let running = Machine::new(6, 8 << 20, 3).await.start().await;
            let client = running.client();
            let locators: BTreeSet<_> = (0..60).map(|_| word(4)).collect();
            for locator in &locators {
                commit(&client, locator.clone(), vec![put("", ""), put("s", "")]).await.unwrap();
            }
            for _ in 0..30 {
                let (prefix, delimiter, start) = (word(1), word(2), word(3));
                let mut expected = BTreeSet::new();
                for locator in locators.iter().filter(|locator| locator.starts_with(&prefix)) {
                    let ends = prefix.len() + delimiter.len()..=locator.len();
                    match ends
                        .into_iter()
                        .find(|end| !delimiter.is_empty() && locator[..*end].ends_with(&delimiter))
                    {
                        Some(end) => expected.extend([(locator[..end].to_vec(), None)]),
                        None => expected
                            .extend(["", "s"].map(|s| (locator.clone(), Some(Bytes::from(s))))),
                    }
                }
                expected.retain(|(locator, _)| *locator > start);

                let scope = Scope::Prefix { prefix: prefix.into(), delimiter: delimiter.into() };
                let (mut after, mut listed) =
                    (Some(After { locator: start.into(), suffix: None }), Vec::new());
                loop {
                    let limit = 1 + below(6) as usize;
                    let page = client
                        .list(ListQuery { family: 1, scope: scope.clone(), after, limit })
                        .await
                        .unwrap();
                    listed.extend(
                        page.items
                            .iter()
                            .map(Listed::after)
                            .map(|at| (at.locator.to_vec(), at.suffix)),
                    );
                    assert_eq!(page.more, listed.len() < expected.len());
                    after = page.items.last().map(Listed::after);
                    if !page.more {
                        break;
                    }
                }
                assert_eq!(listed, Vec::from_iter(expected));
            }
        });
    });
}

#[test]
fn any_two_drives_may_go_and_a_third_gives_errors_until_they_are_back() {
    for (a, b) in (0..6).flat_map(|a| (0..a).map(move |b| (a, b))) {
        sim::run(a as u64 * 6 + b as u64, async move {
            let machine = Machine::new(6, 8 << 20, 3).await;
            let running = machine.start().await;
            let (client, data) = (running.client(), content(1, 200_001));
            put_object(&client, "wide", &data).await.unwrap();
            commit(&client, "l", vec![put("", "old")]).await.unwrap();
            running.wait_until(|status| status.health == Health::Ok).await;

            [a, b].into_iter().for_each(|gone| machine.drives[gone].set_attached(false));
            put_object(&client, "narrow", &data).await.unwrap();
            commit(&client, "m", vec![put("", "new")]).await.unwrap();
            let everything = async || {
                assert_eq!(value(&client, "l", "").await?.unwrap(), "old");
                assert_eq!(value(&client, "m", "").await?.unwrap(), "new");
                assert!(
                    get_object(&client, "wide").await? == data
                        && get_object(&client, "narrow").await? == data
                );
                Ok::<_, Error>(())
            };
            assert_eq!(everything().await, Ok(()));
            running
                .wait_until(|status| {
                    status.health == Health::Degraded && status.groups.degraded == 0
                })
                .await;

            let third = (0..6).find(|drive| ![a, b].contains(drive)).unwrap();
            machine.drives[third].set_attached(false);
            running.wait_until(|status| status.health == Health::Unavailable).await;
            assert_eq!(everything().await, Err(Error::Unavailable));
            assert_eq!(value(&client, "never written", "").await, Err(Error::Unavailable));

            machine.drives.iter().for_each(|drive| drive.set_attached(true));
            running.wait_until(|status| status.health == Health::Ok).await;
            assert_eq!(everything().await, Ok(()));
        });
    }
}

#[test]
fn a_full_pool_refuses_writes_and_still_reads_restarts_and_deletes() {
    sim::run(0, async {
        let machine = Machine::new(6, 4 << 20, 2).await;
        let running = machine.start().await;
        let fill = async |client: Client| {
            for n in 0.. {
                match commit(&client, format!("{n}"), vec![put("", content(n, 30_000))]).await {
                    Ok(()) => {}
                    Err(error) => {
                        return (n, error, put_object(&client, "l", &[0; 9]).await);
                    }
                }
            }
            unreachable!()
        };
        let (count, error, chunk) = running.with_client(fill).await;
        assert_eq!((error, chunk), (Error::Full, Err(Error::Full)));
        running.process.kill();

        let running = machine.start().await;
        let client = running.client();
        for n in 0..count {
            assert_eq!(
                value(&client, format!("{n}"), "").await.unwrap().unwrap(),
                content(n, 30_000)
            );
        }
        assert_eq!(value(&client, format!("{count}"), "").await, Ok(None));
        commit(&client, "0", vec![Change::Delete(Name::new(1, ""))]).await.unwrap();
        assert_eq!(value(&client, "0", "").await, Ok(None));
    });
}

#[test]
fn a_member_that_was_away_gets_the_tombstones_it_missed() {
    for away in 0..3 {
        sim::run(away as u64, async move {
            let machine = Machine::new(3, 8 << 20, 0).await;
            let running = machine.start().await;
            machine.drives[away].set_attached(false);
            commit(&running.client(), "l", vec![put("doomed", "x")]).await.unwrap();
            commit(&running.client(), "l", vec![Change::Delete(Name::new(1, "doomed"))])
                .await
                .unwrap();
            machine.drives[away].set_attached(true);
            sleep(Duration::from_secs(2)).await;
            running.process.kill();

            // The key stands in the put and in the tombstone. Each drive's tombstone rots in turn.
            for drive in &machine.drives {
                let log = drive.contents(0..1 << 20);
                let Some(at) = log.windows(6).rposition(|key| key == b"doomed") else { continue };
                drive.flip_bit(at as u64);
                let running = machine.start().await;
                assert_eq!(
                    running.with_client(async |client| value(&client, "l", "doomed").await).await,
                    Ok(None)
                );
                running.process.kill();
            }
        });
    }
}

#[test]
fn abandoned_writes_to_a_stalled_drive_stay_within_the_budget() {
    sim::run(0, async {
        let machine = Machine::new(6, 8 << 20, 0).await;
        let running = machine.start().await;
        running.wait_until(|status| status.ready).await;
        let client = running.client();
        machine.drives[0].set_faults(Faults { hang: 1, ..Faults::default() });
        let mut admitted = 0;
        loop {
            let mut writer = client.write_chunks("l".into(), PoolId::DEFAULT);
            let Ok(buffer) = writer.buffer(800_000).await else { break };
            writer.push(buffer);
            sleep(Duration::from_millis(1)).await;
            admitted += 1;
            assert!(admitted * 800_000 < 32 << 20);
        }
    });
}
