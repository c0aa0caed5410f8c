//! A new primary that fails while it settles what the last one left.

use std::cell::RefCell;
use std::time::Duration;

use futures_util::future::join_all;
use scree_io::sim::{self, Link, below, set_link};
use scree_io::sleep;
use scree_records::{Batch, Change, Client, Name, Record};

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

async fn cut_a_merge_short() -> u64 {
    let mut fleet = Fleet::started(3, 2).await;
    fleet.node(0).with_client(async |client| write_all(client, 0).await).await;
    // The overwritten keys are now among those that each drive wrote last before it was opened.
    (0..3).for_each(|node| fleet.kill(node));
    fleet.start_all().await;
    fleet.wait_until_healthy().await;
    sleep(Duration::from_secs(4)).await;
    // From this a primary learns that its backups have room, and need not ask them first.
    fleet.node(0).with_client(async |client| write_all(client, 1).await).await;

    // Node 0's batches reach node 1 alone.
    set_link(host(0), host(2), CUT);
    fleet.node(0).process.spawn(write_all(fleet.node(0).client(), 2));
    sleep(Duration::from_millis(50)).await;
    fleet.kill(0);
    let slow = Link { delay_max: Duration::from_millis(60), ..Link::default() };
    set_link(host(1), host(2), slow);
    set_link(host(2), host(1), slow);
    // The merge takes a few tenths of a second, once node 0's lease has run out.
    sleep(Duration::from_millis(1_500 + below(1_500))).await;
    fleet.kill(1);
    fleet.mend_links();
    fleet.start(0).await;
    fleet.node(2).with_client(async |client| count_whole(client, 2).await).await
}

#[test]
fn a_merge_that_is_cut_short_leaves_no_half_batch() {
    trace();
    let counts = RefCell::new(Vec::new());
    sim::for_seeds(30, |seed| counts.borrow_mut().push(sim::run(seed, cut_a_merge_short())));
    let counts = counts.take();
    let differ = counts.iter().any(|count| *count != counts[0]);
    assert!(counts.len() < 30 || differ, "node 1 always failed on one side of the merge");
}
