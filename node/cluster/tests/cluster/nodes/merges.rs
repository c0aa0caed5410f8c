//! A new primary that meets trouble while it settles what the last one left.

use std::cell::RefCell;
use std::ops::Range;
use std::time::Duration;

use futures_util::future::join_all;
use scree_io::sim::{self, Faults, Link, below, set_link};
use scree_io::sleep;
use scree_records::{Batch, Change, Client, Error, Expect, Name, Record};
use tokio::sync::oneshot;

use super::fleet::{CUT, Fleet, host};
use crate::common::trace;

const LOCATORS: u64 = 24;

/// Each round overwrites one key and adds another, as an append to a log does.
fn names(round: u8) -> [Name; 2] {
    [Name::new(1, ""), Name::new(2, vec![round])]
}

async fn write_all(client: Client, round: u8) {
    let record = Record { value: vec![round].into(), ..Record::default() };
    let write = async |at| {
        let changes = names(round).map(|name| Change::Put(name, record.clone())).into();
        let locator = format!("locator{at}").into();
        client.commit(Batch { locator, conditions: vec![], changes }).await.unwrap();
    };
    join_all((0..LOCATORS).map(write)).await;
}

/// The number of locators that have the round's batch.
async fn count_whole(client: Client, round: u8) -> u64 {
    let mut count = 0;
    for at in 0..LOCATORS {
        let mut found = Vec::new();
        for name in names(round) {
            let record = client.get(&format!("locator{at}").into(), &name).await.unwrap();
            found.push(record.is_some_and(|(_, record)| record.value[..] == [round]));
        }
        assert_eq!(found[0], found[1], "locator {at} has half a batch");
        count += u64::from(found[0]);
    }
    count
}

fn fail_reads(fleet: &Fleet, node: usize, fail: bool) {
    let faults = Faults { read_error: fail.into(), ..Faults::default() };
    fleet.machines[node].drives.iter().for_each(|drive| drive.set_faults(faults));
}

async fn warm_fleet() -> Fleet {
    let mut fleet = Fleet::started(3, 2).await;
    fleet.node(0).with_client(async |client| write_all(client, 0).await).await;
    // The overwritten keys are now among those that each drive wrote last before it was opened.
    (0..3).for_each(|node| fleet.kill(node));
    fleet.start_all().await;
    fleet.wait_until_healthy().await;
    sleep(Duration::from_secs(4)).await;
    // From this a primary learns that its backups have room, and need not ask them first.
    fleet.node(0).with_client(async |client| write_all(client, 1).await).await;
    fleet
}

/// Returns at some time around the merge.
async fn begin_a_slow_merge(reads_fail: bool) -> Fleet {
    let mut fleet = warm_fleet().await;
    // No entry holds two of these, so the batches that replace them are undone key by key.
    let fill = async |client: Client| {
        let record = Record { value: vec![9; 150_000].into(), ..Record::default() };
        for (at, name) in (0..4).flat_map(|at| names(2).map(|name| (at, name))) {
            let changes = vec![Change::Put(name, record.clone())];
            let locator = format!("locator{at}").into();
            client.commit(Batch { locator, conditions: vec![], changes }).await.unwrap();
        }
    };
    fleet.node(0).with_client(fill).await;
    // Node 0's batches reach node 1 alone.
    set_link(host(0), host(2), CUT);
    fleet.node(0).process.spawn(write_all(fleet.node(0).client(), 2));
    sleep(Duration::from_millis(50)).await;
    fleet.kill(0);
    fail_reads(&fleet, 1, reads_fail);
    let slow = Link { delay_max: Duration::from_millis(60), ..Link::default() };
    set_link(host(1), host(2), slow);
    set_link(host(2), host(1), slow);
    // The merge takes a few tenths of a second, once node 0's lease has run out.
    sleep(Duration::from_millis(1_500 + below(1_500))).await;
    fleet
}

fn assert_whole_on_both_sides(seeds: u64, scenario: impl AsyncFn() -> Fleet + Copy + 'static) {
    trace();
    let counts = RefCell::new(Vec::new());
    let count = async move || {
        scenario().await.node(2).with_client(async |client| count_whole(client, 2).await).await
    };
    sim::for_seeds(seeds, |seed| {
        counts.borrow_mut().push(sim::run(seed, async move { count().await }))
    });
    let counts = counts.take();
    let differ = counts.iter().any(|count| *count != counts[0]);
    assert!((counts.len() as u64) < seeds || differ, "it always failed on one side of the merge");
}

#[test]
fn a_merge_that_is_cut_short_leaves_no_half_batch() {
    assert_whole_on_both_sides(30, async || {
        let mut fleet = begin_a_slow_merge(false).await;
        fleet.kill(1);
        fleet.mend_links();
        fleet.start(0).await;
        fleet
    });
}

#[test]
fn a_batch_that_is_half_undone_stays_undone_when_it_can_be_read_again() {
    assert_whole_on_both_sides(20, async || {
        let mut fleet = begin_a_slow_merge(true).await;
        (1..3).for_each(|node| fleet.kill(node));
        fail_reads(&fleet, 1, false);
        fleet.mend_links();
        fleet.start_all().await;
        fleet
    });
}

#[test]
fn a_deletion_whose_request_cannot_be_read_is_not_tried_again() {
    trace();
    sim::for_seeds(5, |seed| {
        sim::run(seed, async {
            let mut fleet = warm_fleet().await;
            let (client, (done, outcomes)) = (fleet.node(2).client(), oneshot::channel());
            // Its connections are made before the cut.
            let early = client.clone();
            fleet.node(2).with_client(async |_| count_whole(early, 1).await).await;
            set_link(host(0), host(2), CUT);
            fleet.node(2).process.spawn(async move {
                let delete = |at| {
                    let (locator, name) = (format!("locator{at}").into(), Name::new(1, ""));
                    let conditions = vec![(name.clone(), Expect::Present)];
                    client.commit(Batch {
                        locator,
                        conditions,
                        changes: vec![Change::Delete(name)],
                    })
                };
                drop(done.send(join_all((0..LOCATORS).map(delete)).await));
            });
            sleep(Duration::from_millis(50)).await;
            // Node 2 alone remembers requests, and has not seen these.
            (0..2).for_each(|node| fleet.kill(node));
            fleet.start(1).await;
            sleep(Duration::from_millis(300)).await;
            fail_reads(&fleet, 1, true);
            let outcomes = outcomes.await.unwrap();
            assert!(!outcomes.contains(&Err(Error::Conflict)), "one has met its own effect");
            assert!(outcomes.contains(&Err(Error::Unavailable)), "none was in doubt");
        })
    });
}

#[test]
fn a_batch_whose_keys_no_message_could_hold_is_refused() {
    trace();
    sim::run(0, async {
        let fleet = Fleet::started(3, 1).await;
        // A key has two bytes for each zero.
        let commit = async |client: &Client, keys: Range<u16>| {
            let put =
                |at: u16| Change::Put(Name::new(1, at.to_be_bytes().to_vec()), Record::default());
            let (locator, changes) = (vec![0; 2048].into(), keys.map(put).collect());
            client.commit(Batch { locator, conditions: vec![], changes }).await.map(drop)
        };
        let refuse = async move |client| {
            assert_eq!(commit(&client, 0..16_384).await, Err(Error::TooLarge));
            commit(&client, 0..1).await.unwrap();
        };
        fleet.node(0).with_client(refuse).await;
    });
}
