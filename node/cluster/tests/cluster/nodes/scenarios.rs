//! What particular failures do to a cluster.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join;
use scree_cluster::{Health, Status};
use scree_io::sim::{self, Link, set_link};
use scree_io::{now, sleep};
use scree_records::{Batch, Change, Error, Name, PoolId, Record};
use tokio::sync::oneshot;

use super::etcd::{Contents, SimEtcd};
use super::fleet::{CUT, Fleet, host, name};
use crate::common::{Running, content, get_object, put_object, read_chunks, trace, write_chunk};

const OBJECTS: u64 = 24;

fn for_seeds(scenario: impl AsyncFn() + Copy + 'static) {
    trace();
    sim::for_seeds(5, |seed| sim::run(seed, async move { scenario().await }));
}

async fn put_all(running: &Running, round: u64) {
    let put = async move |client| {
        for at in 0..OBJECTS {
            put_object(&client, &format!("object{at}"), &content(round + at, 9_000)).await.unwrap();
        }
    };
    running.with_client(put).await;
}

async fn check_all(running: &Running, round: u64) {
    let check = async move |client| {
        for at in 0..OBJECTS {
            assert!(
                get_object(&client, &format!("object{at}")).await.unwrap()
                    == content(round + at, 9_000)
            );
        }
    };
    running.with_client(check).await;
}

async fn is_there(running: &Running, at: u64) -> Result<bool, Error> {
    let locator = format!("object{at}").into();
    running
        .with_client(async move |client| {
            Ok(client.get(&locator, &Name::new(1, "")).await?.is_some())
        })
        .await
}

fn down(status: &Status) -> Vec<String> {
    status.nodes.iter().filter(|node| !node.up).map(|node| node.name.clone()).collect()
}

async fn kinds_of_events(running: &Running) -> Vec<String> {
    running.admin().events(0).await.unwrap().into_iter().map(|event| event.kind).collect()
}

#[test]
fn writes_resume_soon_after_a_node_dies_or_falls_silent() {
    for_seeds(async || {
        let mut fleet = Fleet::started(3, 2).await;
        sleep(Duration::from_secs(4)).await;
        let began = now();
        fleet.kill(0);
        put_all(fleet.node(1), 0).await;
        assert!(now() - began < Duration::from_secs(2), "{:?}", now() - began);
        fleet.start(0).await;
        fleet.wait_until_healthy().await;
        sleep(Duration::from_secs(4)).await;
        let began = now();
        fleet.node(1).process.pause();
        put_all(fleet.node(2), 100).await;
        assert!(now() - began < Duration::from_secs(5), "{:?}", now() - began);
    });
}

#[test]
fn a_node_that_is_cut_off_answers_nothing() {
    for_seeds(async || {
        let fleet = Fleet::started(3, 2).await;
        fleet.set_links(host(0), CUT);
        put_all(fleet.node(1), 0).await;
        for at in 0..6 {
            assert_eq!(is_there(fleet.node(0), at).await, Err(Error::Unavailable));
        }
        assert_eq!(fleet.node(0).node.status().health, Health::Unavailable);
        fleet.mend_links();
        check_all(fleet.node(0), 0).await;
    });
}

#[test]
fn a_node_with_bad_links_evicts_no_other() {
    for_seeds(async || {
        let fleet = Fleet::started(5, 1).await;
        // It keeps etcd, where it can say what it likes of the others.
        for deaf_to in [1..5, 1..3] {
            deaf_to.for_each(|other| set_link(host(other), host(0), CUT));
            for _ in 0..100 {
                sleep(Duration::from_millis(200)).await;
                assert!(down(&fleet.node(4).node.status()).iter().all(|node| *node == name(0)));
            }
            put_all(fleet.node(4), 0).await;
            fleet.mend_links();
            fleet.wait_until_healthy().await;
        }
    });
}

#[test]
fn without_etcd_healthy_groups_serve() {
    for_seeds(async || {
        let fleet = Fleet::started(3, 2).await;
        fleet.etcd.set_down(true);
        sleep(Duration::from_secs(150)).await;
        put_all(fleet.node(0), 0).await;
        check_all(fleet.node(1), 0).await;
        assert_eq!(fleet.node(2).node.status().health, Health::Degraded);
    });
}

#[test]
fn the_drives_restore_a_lost_or_old_etcd() {
    for_seeds(async || {
        let mut fleet = Fleet::started(3, 2).await;
        for (round, backup) in [(100, fleet.etcd.snapshot()), (200, Contents::default())] {
            // The node that is away comes back first, with the oldest map.
            fleet.kill(0);
            put_all(fleet.node(1), round).await;
            (0..3).for_each(|node| fleet.cut_power(node));
            fleet.etcd.restore(backup);
            for _ in 0..40 {
                fleet.kill(0);
                fleet.start(0).await;
                sleep(Duration::from_millis(200)).await;
            }
            assert_eq!(is_there(fleet.node(0), 0).await, Err(Error::Unavailable));
            sleep(Duration::from_secs(30)).await;
            fleet.start(1).await;
            fleet.start(2).await;
            fleet.wait_until_healthy().await;
            check_all(fleet.node(0), round).await;
        }
        assert!(kinds_of_events(fleet.node(0)).await.contains(&"map_restored".into()));
    });
}

#[test]
fn keys_deleted_while_a_node_was_away_stay_deleted() {
    for_seeds(async || {
        let mut fleet = Fleet::started(3, 2).await;
        put_all(fleet.node(0), 0).await;
        fleet.kill(0);
        let delete = async |client: scree_records::Client| {
            for at in 0..OBJECTS {
                let (locator, changes) =
                    (format!("object{at}").into(), vec![Change::Delete(Name::new(1, ""))]);
                client.commit(Batch { locator, conditions: vec![], changes }).await.unwrap();
            }
        };
        fleet.node(1).with_client(delete).await;
        sleep(Duration::from_secs(30)).await;
        fleet.start(0).await;
        fleet.wait_until_healthy().await;
        fleet.kill(1);
        for at in 0..OBJECTS {
            assert_eq!(is_there(fleet.node(0), at).await, Ok(false));
        }
    });
}

#[test]
fn a_node_that_stays_away_is_rebuilt_elsewhere_unless_it_is_in_maintenance() {
    for_seeds(async || {
        let mut fleet = Fleet::new(4, 2, 3).await;
        fleet
            .machines
            .iter_mut()
            .for_each(|it| it.settings.schedule.rebuild_node_after = Duration::from_secs(5));
        fleet.start_all().await;
        fleet.wait_until_healthy().await;
        put_all(fleet.node(0), 0).await;
        let maintain = async |fleet: &Fleet, on| {
            let admin = fleet.node(1).admin();
            fleet
                .node(1)
                .with_client(async move |_| admin.set_maintenance("node0", on).await)
                .await
                .unwrap();
        };
        maintain(&fleet, true).await;
        fleet.kill(0);
        sleep(Duration::from_secs(30)).await;
        assert!(!kinds_of_events(fleet.node(1)).await.contains(&"drive_lost".into()));
        maintain(&fleet, false).await;
        fleet.wait_until_healthy().await;
        fleet.kill(1);
        check_all(fleet.node(2), 0).await;
    });
}

#[test]
fn a_single_machine_grows_into_a_cluster_that_outlives_it() {
    for_seeds(async || {
        let mut fleet = Fleet::new(1, 6, 1).await;
        let peering = fleet.machines[0].settings.peering.take();
        fleet.start(0).await;
        put_all(fleet.node(0), 0).await;
        fleet.kill(0);
        fleet.machines[0].settings.peering = peering;
        fleet.start(0).await;
        for _ in 0..2 {
            let new = fleet.add_machine(3).await;
            fleet.start(new).await;
        }
        fleet.wait_until(|status| status.pools.first().is_some_and(|pool| pool.drives == 12)).await;
        fleet.wait_until_healthy().await;
        assert!(kinds_of_events(fleet.node(1)).await.contains(&"groups_split".into()));
        fleet.kill(0);
        check_all(fleet.node(2), 0).await;
    });
}

#[test]
fn a_slow_node_does_not_set_the_pace_of_reading_chunks() {
    for_seeds(async || {
        let fleet = Fleet::started(3, 2).await;
        put_all(fleet.node(0), 0).await;
        let read = async |client: scree_records::Client| {
            let mut held = Vec::new();
            for at in 0..OBJECTS {
                // Teaches the client the usual pace.
                get_object(&client, &format!("object{at}")).await.unwrap();
                held.push(
                    client
                        .get_held(&format!("object{at}").into(), &Name::new(1, ""))
                        .await
                        .unwrap()
                        .unwrap(),
                );
            }
            set_link(
                host(1),
                host(0),
                Link { delay_max: Duration::from_millis(600), ..Link::default() },
            );
            let began = now();
            for (_, record, hold) in held {
                read_chunks(&client, hold, record.chunks, 0..9_000).await.unwrap();
            }
            (now() - began) / OBJECTS as u32
        };
        let each = fleet.node(0).with_client(read).await;
        assert!(each < Duration::from_millis(60), "{each:?}");
    });
}

#[test]
fn a_reader_that_outlives_its_lease_is_not_told_of_damage() {
    for_seeds(async || {
        let fleet = Fleet::started(3, 2).await;
        put_all(fleet.node(0), 0).await;
        let (reader, (held, is_held)) = (fleet.node(0), oneshot::channel());
        let read = reader.with_client(async move |client| {
            let (_, record, hold) =
                client.get_held(&"object0".into(), &Name::new(1, "")).await?.unwrap();
            held.send(()).unwrap();
            sleep(Duration::from_secs(60)).await;
            read_chunks(&client, hold, record.chunks, 0..9_000).await
        });
        let replace = async {
            is_held.await.unwrap();
            fleet.set_links(host(0), CUT);
            put_all(fleet.node(1), 100).await;
            sleep(Duration::from_secs(20)).await;
            fleet.mend_links();
        };
        assert_eq!(join(read, replace).await.0, Err(Error::Expired));
    });
}

#[test]
fn nor_is_a_writer_that_would_store_its_chunks_again() {
    for_seeds(async || {
        let fleet = Fleet::started(3, 2).await;
        let (client, (done, outcome)) = (fleet.node(0).client(), oneshot::channel());
        fleet.node(0).process.spawn(async move {
            let (run, _hold) = write_chunk(&client, &"l".into(), &content(1, 9_000)).await.unwrap();
            sleep(Duration::from_secs(60)).await;
            let record = Record { chunks: vec![run], ..Record::default() };
            let changes = vec![Change::Put(Name::new(1, ""), record)];
            let batch = Batch { locator: "l".into(), conditions: Vec::new(), changes };
            done.send(client.commit(batch).await).unwrap();
        });
        sleep(Duration::from_secs(1)).await;
        fleet.set_links(host(0), CUT);
        sleep(Duration::from_secs(25)).await;
        fleet.mend_links();
        sleep(Duration::from_secs(25)).await;
        // The commit begins while the chunk would have no redundancy.
        fleet.set_links(host(2), CUT);
        sleep(Duration::from_secs(11)).await;
        fleet.mend_links();
        assert_eq!(outcome.await.unwrap(), Err(Error::Expired));
    });
}

#[test]
fn only_an_operator_restores_the_map_without_two_nodes() {
    for_seeds(async || {
        let mut fleet = Fleet::started(5, 1).await;
        (0..5).for_each(|node| fleet.cut_power(node));
        fleet.etcd.restore(Contents::default());
        for node in 0..3 {
            fleet.start(node).await;
        }
        sleep(Duration::from_secs(700)).await;
        let reasons = fleet.node(0).node.status().reasons.join("; ");
        assert!(reasons.contains("after hearing from node3, node4"), "{reasons}");
        fleet.kill(0);
        fleet.machines[0].settings.restore_without = vec![name(3), name(4)];
        fleet.start(0).await;
        put_all(fleet.node(0), 0).await;
    });
}

#[test]
fn nodes_that_are_moved_to_another_etcd_one_by_one_restore_it_once() {
    for_seeds(async || {
        let mut fleet = Fleet::started(3, 2).await;
        put_all(fleet.node(0), 0).await;
        for node in 0..3 {
            fleet.kill(node);
            if node == 0 {
                fleet.etcd = SimEtcd::default();
            }
            fleet.machines[node].settings.peering.as_mut().unwrap().etcd =
                Arc::new(fleet.etcd.clone());
            fleet.start(node).await;
            sleep(Duration::from_secs(20)).await;
        }
        fleet.wait_until_healthy().await;
        check_all(fleet.node(0), 0).await;
        let kinds = kinds_of_events(fleet.node(0)).await;
        assert_eq!(kinds.iter().filter(|kind| *kind == "map_restored").count(), 2, "{kinds:?}");
    });
}

#[test]
fn a_write_that_outlasts_a_host_outlives_another() {
    for_seeds(async || {
        let mut fleet = Fleet::started(3, 2).await;
        let (client, (done, finished)) = (fleet.node(0).client(), oneshot::channel());
        fleet.node(0).process.spawn(async move {
            let mut writer = client.write_chunks("object".into(), PoolId::DEFAULT);
            let mut buffer = writer.buffer(9_000).await.unwrap();
            buffer.copy_from_slice(&content(1, 9_000));
            writer.push(buffer);
            sleep(Duration::from_secs(6)).await;
            drop(done.send(writer.finish().await.unwrap()));
        });
        sleep(Duration::from_secs(1)).await;
        fleet.kill(2);
        let (run, hold) = finished.await.unwrap();
        fleet.kill(1);
        let read = async move |client| read_chunks(&client, hold, vec![run], 0..9_000).await;
        assert!(fleet.node(0).with_client(read).await == Ok(content(1, 9_000)));
    });
}

#[test]
fn so_does_one_whose_host_fails_between_its_chunks_and_its_record() {
    for_seeds(async || {
        let mut fleet = Fleet::started(3, 2).await;
        let (client, (done, finished)) = (fleet.node(0).client(), oneshot::channel());
        fleet.node(0).process.spawn(async move {
            let (locator, data) = (bytes::Bytes::from("object"), content(1, 9_000));
            let (run, hold) =
                client.write_run(locator.clone(), PoolId::DEFAULT, &[&data]).await.unwrap();
            sleep(Duration::from_secs(6)).await;
            let record = Record { chunks: vec![run], ..Default::default() };
            let changes = vec![Change::Put(Name::new(1, ""), record)];
            client.commit(Batch { locator, conditions: Vec::new(), changes }).await.unwrap();
            drop(done.send((run, hold)));
        });
        sleep(Duration::from_secs(1)).await;
        fleet.kill(2);
        let (run, hold) = finished.await.unwrap();
        fleet.kill(1);
        let read = async move |client| read_chunks(&client, hold, vec![run], 0..9_000).await;
        assert!(fleet.node(0).with_client(read).await == Ok(content(1, 9_000)));
    });
}

#[test]
fn a_drain_that_no_drive_can_take_over_is_refused() {
    for_seeds(async || {
        let mut fleet = Fleet::new(5, 1, 3).await;
        fleet
            .machines
            .iter_mut()
            .for_each(|it| it.settings.schedule.rebuild_node_after = Duration::from_secs(1));
        fleet.start_all().await;
        let new = fleet.add_machine(1).await;
        fleet.start(new).await;
        fleet.wait_until(|status| status.pools.first().is_some_and(|pool| pool.drives == 6)).await;
        fleet.wait_until_healthy().await;
        [3, 4].into_iter().for_each(|node| fleet.kill(node));
        fleet.wait_until(|status| status.pools[0].drives == 4).await;
        let admin = fleet.node(0).admin();
        let drain =
            async move |_| [admin.drain_node("node3").await, admin.drain_node("node4").await];
        for outcome in fleet.node(0).with_client(drain).await {
            assert!(outcome.unwrap_err().to_string().contains("no working drive can take"));
        }
    });
}

#[test]
fn a_last_copy_that_is_damaged_is_made_good_by_the_member_that_left() {
    for_seeds(async || {
        let mut fleet = Fleet::started(2, 1).await;
        put_all(fleet.node(0), 0).await;
        fleet.kill(1);
        check_all(fleet.node(0), 0).await;
        sleep(Duration::from_secs(2)).await;
        fleet.kill(0);
        let drive = &fleet.machines[0].drives[0];
        // The heads of entries, behind the superblocks.
        drive.written().iter().skip(3).step_by(5).for_each(|write| drive.flip_bit(write.start + 9));
        fleet.start_all().await;
        fleet.wait_until_healthy().await;
        check_all(fleet.node(0), 0).await;
    });
}

#[test]
fn a_node_joins_again_if_etcd_forgets_it_before_the_others_know() {
    for_seeds(async || {
        let mut fleet = Fleet::started(1, 3).await;
        let backup = fleet.etcd.snapshot();
        fleet.node(0).process.pause();
        let new = fleet.add_machine(2).await;
        fleet.start(new).await;
        sleep(Duration::from_secs(3)).await;
        fleet.etcd.restore(backup);
        fleet.node(0).process.resume();
        fleet.wait_until(|status| status.pools[0].drives == 5).await;
    });
}
