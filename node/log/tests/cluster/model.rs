//! One client's operations on a log, each compared with a model while the keeper works.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::{join, join_all};
use futures_util::stream::FuturesOrdered;
use scree_io::sim::{self, below, one_in};
use scree_io::sleep;
use scree_log::{APPEND_BYTES_MAX, APPEND_RECORDS_MAX, Error, Keeper, Log, Logs, Retention};
use scree_records::Error::{Full, TooLarge};

use crate::common::content;
use crate::site::{COLD, Site, claims, logs_of};

async fn start() -> (Site, Logs, Log) {
    let site = Site::start(1, 3, |_| {}).await;
    let logs = logs_of(site.client(claims(1)).await);
    let log = logs.create("log", COLD, Retention::default()).await.unwrap();
    (site, logs, log)
}

#[derive(Default)]
struct Model {
    live: BTreeMap<u64, Bytes>,
    first: u64,
    tail: u64,
    checkpoints: BTreeMap<&'static str, u64>,
}

impl Model {
    fn read(&self, position: u64) -> Result<Bytes, Error> {
        let next = self.live.range(position..).next().map_or(self.tail, |(at, _)| *at);
        self.live.get(&position).cloned().ok_or(match position {
            _ if position >= self.tail => Error::Unwritten { tail: self.tail },
            _ if position < self.first => Error::Trimmed { next },
            _ => Error::Invalidated { next },
        })
    }

    fn trim(&mut self, before: u64) {
        self.first = self.first.max(before);
        self.live = self.live.split_off(&before);
    }

    async fn step(&mut self, log: &Log) {
        let (position, tail) = (below(self.tail + 2), self.tail);
        let within = |end| if position < end { Ok(()) } else { Err(Error::Unwritten { tail }) };
        match below(16) {
            0..=4 => {
                let len = || if one_in(60) { 40_000 } else { [0, 1, 200, 3000][below(4) as usize] };
                let records =
                    Vec::from_iter((0..=below(5)).map(|at| Bytes::from(content(tail + at, len()))));
                let expected = one_in(4).then(|| tail + below(2));
                let moved = expected.filter(|it| *it != tail).map(|_| Error::TailMoved { tail });
                assert_eq!(
                    log.append(records.clone(), expected).await,
                    moved.map_or(Ok(tail), Err)
                );
                self.tail += if moved.is_none() { records.len() as u64 } else { 0 };
                self.live.extend((tail..self.tail).zip(records));
            }
            5..=7 => {
                assert_eq!(log.invalidate(position).await, within(tail));
                self.live.remove(&position);
            }
            8 if one_in(3) => {
                assert_eq!(log.trim(position).await, within(tail + 1));
                self.trim(if position <= tail { position } else { 0 });
            }
            9 | 10 => assert_eq!(log.read(position).await.map(|it| it.data), self.read(position)),
            11 if position < self.first => {
                assert_eq!(log.read_forward(position).await.err(), self.read(position).err());
            }
            11 => assert_eq!(read_all(log, position, true).await, self.records(position..)),
            12 => assert_eq!(read_all(log, position, false).await, self.records(..position)),
            13 => {
                let (name, set) = (
                    ["a", "b", "c"][below(3) as usize],
                    Some(position.min(tail)).filter(|_| !one_in(4)),
                );
                log.set_checkpoint(name, set).await.unwrap();
                self.checkpoints.remove(name);
                self.checkpoints.extend(set.map(|position| (name, position)));
                assert_eq!(log.checkpoint("a").await, Ok(self.checkpoints.get("a").copied()));
                let latest = self.checkpoints.iter().min_by_key(|(_, at)| !**at);
                let found = log.latest_checkpoint().await.unwrap();
                assert_eq!(
                    found.as_ref().map(|it| (&*it.name, it.position)),
                    latest.map(|(name, at)| (*name, *at))
                );
            }
            _ => sleep(Duration::from_millis(below(400))).await,
        }
    }

    fn records(&self, range: impl std::ops::RangeBounds<u64>) -> Vec<(u64, Bytes)> {
        self.live.range(range).map(|(at, data)| (*at, data.clone())).collect()
    }
}

/// In ascending order either way.
async fn read_all(log: &Log, mut at: u64, forward: bool) -> Vec<(u64, Bytes)> {
    let mut all = Vec::new();
    loop {
        let stretch =
            if forward { log.read_forward(at).await } else { log.read_backward(at).await }.unwrap();
        if stretch.records.is_empty() {
            (!forward).then(|| all.reverse());
            return all;
        }
        all.extend(stretch.records.into_iter().map(|it| (it.position, it.data)));
        at = stretch.next;
    }
}

#[test]
fn a_log_behaves_as_its_model() {
    sim::for_seeds(30, |seed| {
        sim::run(seed, async {
            let ((site, _, log), mut model) = (start().await, Model::default());
            for _ in 0..200 {
                model.step(&log).await;
            }
            // Invalidating alone gives all space back.
            for position in model.live.keys() {
                log.invalidate(*position).await.unwrap();
            }
            site.wait_until_empty_but_for(1 + 2 * model.checkpoints.len()).await;
        });
    });
}

fn used(site: &Site) -> u64 {
    site.fleet.node(0).node.status().pools[1].used_bytes
}

#[test]
fn the_tail_becomes_chunks_and_a_chunk_that_is_half_given_up_shrinks() {
    sim::run(1, async {
        let (site, logs, log) = start().await;
        // Each a chunk of its own, and more of them than the leak check has slack for.
        for round in 0..40 {
            log.append((0..8).map(|at| content(round * 8 + at, 1000).into()).collect(), None)
                .await
                .unwrap();
            sleep(Duration::from_millis(1500)).await;
        }
        let whole = used(&site);
        assert!(whole >= 320_000 * 3 / 2, "{whole}");
        for position in (0..320).filter(|position| position % 8 > 2) {
            log.invalidate(position).await.unwrap();
        }
        site.fleet.wait_until(|_| used(&site) <= whole * 6 / 10).await;
        assert_eq!(log.read(3).await, Err(Error::Invalidated { next: 8 }));
        assert_eq!(log.read(314).await.unwrap().data, content(314, 1000));
        logs.delete("log").await.unwrap();
        site.wait_until_empty_but_for(0).await;
    });
}

#[test]
fn retention_keeps_just_what_it_says() {
    sim::run(2, async {
        let (site, logs, log) = start().await;
        let first = async || logs.info(&log).await.unwrap().first;
        for _ in 0..10 {
            log.append(vec![vec![7; 100].into(); 10], None).await.unwrap();
            sleep(Duration::from_secs(10)).await;
        }
        let keep = Retention::default();
        assert_eq!(log.trim_to(keep.with_bytes(10_000).with_age(Duration::MAX)).await, Ok(0));
        assert_eq!(log.trim_to(keep.with_bytes(9_999)).await, Ok(1));
        assert_eq!(log.trim_to(keep.with_bytes(8_550)).await, Ok(15));
        assert_eq!(log.trim_to(keep.with_age(Duration::from_secs(75))).await, Ok(30));
        log.set_retention(keep.with_age(Duration::from_secs(55))).await.unwrap();
        sleep(Duration::from_secs(2)).await;
        assert_eq!(first().await, 50);
        sleep(Duration::from_secs(10)).await;
        assert_eq!(first().await, 60);
        sleep(Duration::from_secs(40)).await;
        assert_eq!(log.read(99).await, Err(Error::Trimmed { next: 100 }));
        site.wait_until_empty_but_for(1).await;
    });
}

#[test]
fn any_number_of_appends_keep_their_order_and_a_moved_tail_ends_the_conditional_ones() {
    sim::run(6, async {
        let (_site, _, log) = start().await;
        let one = || vec![Bytes::from("x")];
        let appends = FuturesOrdered::from_iter((0..100_000).map(|_| log.append(one(), None)));
        assert!(appends.collect::<Vec<_>>().await.into_iter().eq((0..100_000).map(Ok)));
        let outcomes =
            join_all([Some(99_999), Some(100_000), None].map(|tail| log.append(one(), tail))).await;
        let moved = Err(Error::TailMoved { tail: 100_000 });
        assert_eq!(outcomes, [moved, moved, Ok(100_000)]);
    });
}

#[test]
fn an_idle_tail_becomes_one_part_however_often_it_grows() {
    sim::run(7, async {
        let site = Site::start_with(1, 3, Keeper::default(), |_| {}).await;
        let logs = logs_of(site.client(claims(1)).await);
        let log = logs.create("log", COLD, Retention::default()).await.unwrap();
        for round in 1..=3 {
            for _ in 0..100 {
                log.append(vec!["0123456789".into()], None).await.unwrap();
            }
            sleep(Duration::from_secs(62)).await;
            site.wait_until_empty_but_for(2).await;
            assert_eq!(read_all(&log, 0, true).await.len(), 100 * round);
        }
    });
}

#[test]
fn reading_backward_crosses_many_parts_and_wide_gaps() {
    sim::run(3, async {
        // It is never ripe, so each append stays a part.
        let site =
            Site::start_with(1, 3, Keeper { seal_records_min: 1000, ..Keeper::default() }, |_| {})
                .await;
        let log = logs_of(site.client(claims(1)).await)
            .create("log", COLD, Retention::default())
            .await
            .unwrap();
        for number in 0..700u64 {
            log.append(vec![number.to_le_bytes().to_vec().into()], None).await.unwrap();
        }
        assert_eq!(read_all(&log, u64::MAX, false).await.len(), 700);
        for position in 5..690 {
            log.invalidate(position).await.unwrap();
        }
        let positions =
            Vec::from_iter(read_all(&log, u64::MAX, false).await.into_iter().map(|it| it.0));
        assert_eq!(positions, Vec::from_iter((0..5).chain(690..700)));
    });
}

#[test]
fn taking_fences_the_others_and_a_new_log_of_the_name_is_another() {
    sim::run(4, async {
        let (_site, logs, log) = start().await;
        let one = || vec![Bytes::from("one")];
        let (first, second) = (log.take().await.unwrap(), log.take().await.unwrap());
        for fenced in [&log, &first] {
            assert_eq!(fenced.append(one(), None).await, Err(Error::Fenced));
        }
        assert_eq!(second.append(one(), None).await, Ok(0));
        let changes = [
            first.trim(1).await,
            first.invalidate(0).await,
            first.set_checkpoint("a", Some(1)).await,
            first.release().await,
        ];
        assert_eq!(changes, [Err(Error::Fenced); 4]);
        second.release().await.unwrap();
        assert_eq!(
            join_all([&log, &second].map(|it| it.append(one(), None))).await,
            [Ok(1), Err(Error::Fenced)]
        );

        assert_eq!(logs.create("log", COLD, Retention::default()).await.err(), Some(Error::Exists));
        assert_eq!(join(log.wait_for(5), logs.delete("log")).await, (Err(Error::Absent), Ok(())));
        let new = logs.create("log", COLD, Retention::default()).await.unwrap();
        assert_eq!(log.append(one(), None).await, Err(Error::Absent));
        assert_eq!(new.append(one(), None).await, Ok(0));
        assert_eq!(log.read(0).await, Err(Error::Absent));
    });
}

#[test]
fn an_oversized_append_is_refused_whole_and_a_full_cluster_can_be_trimmed() {
    sim::run(5, async {
        let (_site, _, log) = start().await;
        let oversized = [
            vec!["a".into(), vec![0; APPEND_BYTES_MAX].into()],
            vec![Bytes::new(); APPEND_RECORDS_MAX + 1],
        ];
        for records in oversized {
            assert_eq!(log.append(records, None).await, Err(TooLarge.into()));
        }
        let (record, mut tail) = (vec![Bytes::from(content(0, 30_000))], 0);
        while let outcome = log.append(record.clone(), None).await
            && outcome != Err(Full.into())
        {
            assert_eq!(outcome, Ok(tail));
            tail += 1;
        }
        log.trim(tail).await.unwrap();
        sleep(Duration::from_secs(10)).await;
        assert_eq!(log.append(record, None).await, Ok(tail));
    });
}
