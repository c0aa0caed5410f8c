//! Answers that do not come from the primary: under its pledge, or from another copy.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join, join_all, poll_immediate};
use scree_fs::{Consistency, Error, FileId, Kind, Mount, Options, Signing, Tuning};
use scree_io::sim::{self, Faults, Process, set_link};
use scree_io::{Task, now, sleep, timeout};
use scree_records::{Batch, COPY_AGE_MAX, Change, Client, Name, Pledge, Record, Since, Stamp};

use crate::fleet::{CUT, host};
use crate::laptop::{get, make, put};
use crate::site::{KEEP_ALL, Site, pause, tuning};

static NAME: Name = Name { family: 200, suffix: Bytes::new() };
static OTHER: Name = Name { family: 201, suffix: Bytes::new() };
static LOCATOR: Bytes = Bytes::from_static(b"/native/fs.home/x");
const MILLISECOND: Duration = Duration::from_millis(1);

/// The test is run for each of three nodes, or each of one node's three drives.
fn for_each_of_three(nodes: usize, test: impl AsyncFn(Site, usize) + Clone + 'static) {
    sim::for_seeds(2, |seed| {
        for victim in 0..3 {
            let test = test.clone();
            sim::run(seed, async move {
                let tuning = Tuning { shards: 1, page_entries_max: 100, ..tuning() };
                let site = Site::start_signed(
                    (nodes, 3 / nodes),
                    tuning,
                    KEEP_ALL,
                    Signing::None,
                    |_, _| {},
                );
                let site = site.await;
                site.fleet.wait_until_healthy().await;
                test(site, victim).await;
            });
        }
    });
}

async fn mount(site: &Site) -> Mount {
    Mount::new(&site.system().await, Options::default()).await.unwrap()
}

/// Its error, and whether it has had to wait for the cluster.
pub async fn asks<T>(work: impl Future<Output = Result<T, Error>>) -> (Option<Error>, bool) {
    let mut work = pin!(work);
    match poll_immediate(&mut work).await {
        Some(outcome) => (outcome.err(), false),
        None => (work.await.err(), true),
    }
}

async fn write(client: &Client, name: &Name) -> Stamp {
    let changes =
        vec![Change::Put(name.clone(), Record { value: "v".into(), ..Record::default() })];
    let batch = Batch { locator: LOCATOR.clone(), conditions: Vec::new(), changes };
    loop {
        if let Ok(stamp) = client.commit(batch.clone()).await {
            return stamp;
        }
    }
}

async fn pledge(client: &Client, seen: Stamp) -> Option<Pledge> {
    match client.get_unless(&LOCATOR, &NAME, seen, true).await.unwrap() {
        Since::Unchanged(pledge) => pledge,
        Since::Changed(_) => None,
    }
}

#[test]
fn an_absent_name_is_asked_for_once_in_a_moment_and_a_new_one_is_seen_at_once() {
    for_each_of_three(1, async |site, _| {
        let (here, there) = (site.machine(1, Options::default()).await, mount(&site).await);
        let look = async |name: &'static str| {
            let look = async move |it: Mount| asks(it.lookup(FileId::ROOT, name.as_bytes())).await;
            here.run(look).await.unwrap()
        };
        for has_asked in [true, true, false, false] {
            assert_eq!(look("a").await, (Some(Error::Absent), has_asked));
        }
        make(&there, "a", Kind::File).await.unwrap();
        assert_eq!(look("a").await, (None, true));
        // The writer has had to wait, and is spared that for a while.
        for _ in 0..3 {
            assert_eq!(look("b").await, (Some(Error::Absent), true));
        }
    });
}

#[test]
fn a_signed_mount_takes_a_pledge_for_a_directory_and_asks_at_each_open() {
    sim::run(0, async {
        let tuning = Tuning { page_entries_max: 100, ..tuning() };
        let site = Site::start_signed((1, 3), tuning, KEEP_ALL, Signing::Signed, |_, _| {}).await;
        let (here, there) = (mount(&site).await, mount(&site).await);
        let id = put(&there, "f", "text").await.unwrap();
        for has_asked in [true, true, false] {
            assert_eq!(
                asks(here.lookup(FileId::ROOT, b"a")).await,
                (Some(Error::Absent), has_asked)
            );
            assert_eq!(asks(here.open(id)).await, (None, true));
        }
        let new = make(&there, "a", Kind::File).await;
        assert_eq!(here.lookup(FileId::ROOT, b"a").await.map(|it| it.id), new);
    });
}

#[test]
fn a_pledge_ends_with_a_batch_of_its_holder_which_does_not_wait_for_it() {
    for_each_of_three(1, async |site, _| {
        let client = site.client()();
        let given = pledge(&client, write(&client, &NAME).await).await.unwrap();
        let (began, is_covered) = (now(), client.is_covered_by(&given));
        let stamp = write(&client, &NAME).await;
        assert!(is_covered && !client.is_covered_by(&given) && now() - began < 15 * MILLISECOND);
        assert!(pledge(&client, stamp).await.is_some());
    });
}

#[test]
fn a_pledge_ends_when_its_holder_was_suspended() {
    for_each_of_three(1, async |site, _| {
        let (client, process) = (site.client()(), Process::start_on(host(7), async {}));
        let given = pledge(&client, write(&client, &NAME).await).await.unwrap();
        for (shift_ms, holds) in [(0, true), (60_000, false)] {
            let (client, (done, outcome)) = (client.clone(), tokio::sync::oneshot::channel());
            process.shift_wall_clock(shift_ms);
            process.spawn(async move { _ = done.send(client.is_covered_by(&given)) });
            assert_eq!(outcome.await, Ok(holds));
        }
    });
}

#[test]
fn no_pledge_outlasts_a_batch_that_it_has_raced_with() {
    for_each_of_three(1, async |site, _| {
        let (reader, writer) = (site.client()(), site.client()());
        for _ in 0..10 {
            let seen = write(&writer, &NAME).await;
            let ask = async {
                pause(400).await;
                pledge(&reader, seen).await
            };
            let (given, _) = join(ask, write(&writer, &NAME)).await;
            assert!(!given.is_some_and(|it| reader.is_covered_by(&it)));
            sleep(Duration::from_secs(11)).await;
        }
    });
}

#[test]
fn a_new_primary_keeps_the_pledges_of_the_last() {
    for_each_of_three(1, async |site, victim| {
        let (reader, writer) = (site.client()(), site.client()());
        let seen = write(&writer, &NAME).await;
        reader.get(&LOCATOR, &NAME).await.unwrap();
        site.fleet.machines[0].drives[victim]
            .set_faults(Faults { write_error: 1, ..Faults::default() });
        let failing = writer.clone();
        let given = pledge(&reader, seen).await.unwrap();
        let _failing = Task::spawn(async move { write(&failing, &OTHER).await });
        sleep(MILLISECOND).await;
        write(&writer, &NAME).await;
        assert!(!reader.is_covered_by(&given));
    });
}

#[test]
fn read_your_writes_reads_on_while_a_node_hangs() {
    for_each_of_three(3, async |site, victim| {
        let options = Options { consistency: Consistency::ReadYourWrites, ..Options::default() };
        let (here, there) = (site.machine(1, options).await, mount(&site).await);
        // Only a later batch tells the backups that one is acknowledged.
        put(&there, "f", "text").await.and(put(&there, "g", "more").await).unwrap();
        site.fleet.node(victim).process.pause();
        let read = timeout(500 * MILLISECOND, here.run(async |it| get(&it, "f").await));
        assert_eq!(read.await, Ok(Some(Ok(b"text".to_vec()))));
    });
}

#[test]
fn no_copy_shows_a_batch_that_is_not_acknowledged() {
    for step in [1, 2] {
        for_each_of_three(3, async move |site, victim| {
            let (reader, writer) = (site.client()(), site.client()());
            let first = write(&writer, &NAME).await;
            reader.get(&LOCATOR, &NAME).await.unwrap();
            set_link(host(victim), host((victim + step) % 3), CUT);
            let outcome = timeout(100 * MILLISECOND, write(&writer, &NAME)).await;
            let copies = join_all((0..20).map(|_| reader.get_any_copy(&LOCATOR, &NAME))).await;
            let latest = outcome.unwrap_or(first);
            assert!(copies.into_iter().flatten().all(|(stamp, _)| stamp == latest));
        });
    }
}

#[test]
fn a_copy_that_is_cut_off_is_shown_only_for_a_while() {
    let shown = std::rc::Rc::new(std::cell::Cell::new(0));
    let count = shown.clone();
    for_each_of_three(3, async move |site, victim| {
        let (machine, writer) = (site.machine(1, Options::default()).await, site.client()());
        write(&writer, &NAME).await;
        write(&writer, &OTHER).await;
        let (connect, connected) =
            (site.client(), async |it: Client| it.get(&LOCATOR, &NAME).await.map(|_| it));
        let reader = machine.run(async move |_| connected(connect()).await).await.unwrap().unwrap();
        site.fleet.set_links(host(victim), CUT);
        for other in (0..3).filter(|node| *node != victim) {
            set_link(machine.host, host(other), CUT);
        }
        let copy = || {
            let reader = reader.clone();
            machine.run(async move |_| reader.get_any_copy(&LOCATOR, &NAME).await.is_some())
        };
        let is_shown = copy().await.unwrap();
        count.update(|count| count + usize::from(is_shown));
        sleep(COPY_AGE_MAX).await;
        assert_eq!(copy().await, Some(false));
    });
    assert!(shown.get() > 0);
}
