//! Files that several mounts write at once: through their redo logs, or under locks.

use std::collections::BTreeMap;
use std::ops::Range;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;
use scree_fs::{Error, File, FileId, Kind, Lock, Mount, New, Opener, Options, Tuning};
use scree_io::sim::{self, Link, below, one_in, set_link};
use scree_io::{now, sleep};
use scree_records::{Client, Listing, Name};

use crate::fleet::{CUT, host};
use crate::site::{KEEP_NOTHING, Machine, Site, bytes_of, pause, tuning};

const WHOLE: Lock =
    Lock { owner: 1, handle: 1, pid: 1, is_flock: false, is_exclusive: true, range: 0..=u64::MAX };

async fn three_mounts(is_shared: bool) -> (Site, Vec<Machine>, FileId) {
    three_mounts_with(tuning(), is_shared).await
}

async fn three_mounts_with(tuning: Tuning, is_shared: bool) -> (Site, Vec<Machine>, FileId) {
    let site = Site::start(1, 3, tuning, KEEP_NOTHING, |_| {}).await;
    let machines =
        join_all((0..3).map(|number| {
            site.machine(number, Options { flush_bytes: 3000, ..Options::default() })
        }))
        .await;
    let create = machines[0].run(async move |mount| {
        let id = mount.create(FileId::ROOT, b"f", &New::of(Kind::File)).await.unwrap().id;
        mount.set_shared(id, is_shared).await.map(|()| id).unwrap()
    });
    let id = create.await.unwrap();
    (site, machines, id)
}

/// Once it is removed, nothing may be left of it.
async fn remove(site: &Site, machines: Vec<Machine>) {
    machines[0].run(async |mount| mount.remove(FileId::ROOT, b"f", false, 0).await.unwrap()).await;
    machines.into_iter().for_each(|machine| machine.process.kill());
    site.wait_until_empty_but_for(2 + 2 * usize::from(site.tuning.shards)).await.unwrap();
}

#[test]
fn appends_to_a_shared_file_come_to_all_in_one_order() {
    sim::for_seeds(30, |seed| {
        sim::run(seed, async {
            let (site, machines, id) = three_mounts(true).await;
            let append = |(machine, writer): (&Machine, u8)| {
                machine.run(async move |mount: Mount| {
                    let (file, _) = mount.open(id).await.unwrap();
                    for number in 0..20 {
                        let len = 3 + below(if one_in(2) { 250 } else { 20 }) as u8;
                        let line = [len, writer]
                            .into_iter()
                            .chain(std::iter::repeat_n(number, len as usize - 2));
                        file.write(Opener(1), None, line.collect()).await.unwrap();
                        pause(30_000).await;
                    }
                    // It neither commits nor opens the file again.
                    sleep(Duration::from_secs(2)).await;
                    bytes_of(&file).await.unwrap()
                })
            };
            let seen = join_all(machines.iter().zip(0..).map(append)).await;
            assert!(seen[0] == seen[1] && seen[1] == seen[2]);
            let (mut rest, mut counts) = (&seen[0].as_ref().unwrap()[..], BTreeMap::new());
            while let [len, writer, ..] = *rest {
                let (line, count) =
                    (rest.split_off(..len as usize).unwrap(), counts.entry(writer).or_insert(0));
                assert!(line[2..].iter().all(|number| number == count));
                *count += 1;
            }
            assert_eq!(counts, [(0, 20), (1, 20), (2, 20)].into());
            remove(&site, machines).await;
        });
    });
}

#[test]
fn writes_to_different_parts_of_a_shared_file_all_stay() {
    sim::for_seeds(30, |seed| {
        sim::run(seed, async {
            let (site, machines, id) = three_mounts(true).await;
            let write = |(machine, writer): (&Machine, u64)| {
                machine.run(async move |mount: Mount| {
                    let ((file, _), mut own) = (mount.open(id).await.unwrap(), BTreeMap::new());
                    for value in 1..=25 {
                        let offset = (3 * below(20) + writer) * 250;
                        file.write(Opener(1), Some(offset), vec![value; 250].into()).await.unwrap();
                        own.insert(offset as usize, value);
                        assert_eq!(
                            file.read(offset..offset + 250).await.unwrap().concat(),
                            [value; 250]
                        );
                        if one_in(3) { file.commit().await.unwrap() } else { pause(20_000).await }
                    }
                    file.commit().await.map(|()| own).unwrap()
                })
            };
            let all = BTreeMap::from_iter(
                join_all(machines.iter().zip(0..).map(write)).await.into_iter().flatten().flatten(),
            );
            let found = machines[0]
                .run(async move |mount| bytes_of(&mount.open(id).await.unwrap().0).await.unwrap())
                .await
                .unwrap();
            assert_eq!(found.len(), all.keys().last().unwrap() + 250);
            assert!(
                found
                    .iter()
                    .enumerate()
                    .all(|(at, byte)| byte == all.get(&(at / 250 * 250)).unwrap_or(&0))
            );
            remove(&site, machines).await;
        });
    });
}

/// Only the small runs reach their limit.
fn roomy() -> Tuning {
    Tuning {
        span_bytes: 1 << 20,
        run_bytes: 1 << 20,
        leaf_extents_max: 4096,
        leaf_runs_max: 64,
        small_runs_max: 4,
        ..tuning()
    }
}

/// Each line is a fold.
async fn append_lines(file: &Rc<File>, numbers: Range<u8>) {
    for number in numbers {
        file.write(Opener(1), None, vec![number; 400].into()).await.unwrap();
        file.commit().await.unwrap();
    }
}

fn lines(numbers: Range<u8>) -> Vec<u8> {
    numbers.flat_map(|number| [number; 400]).collect()
}

#[test]
fn an_append_goes_through_though_the_runs_that_it_would_merge_have_gone() {
    sim::for_seeds(3, |seed| {
        sim::run(seed, async {
            let (_site, machines, id) = three_mounts_with(roomy(), true).await;
            let other = machines[1].run(async move |mount| {
                let (file, _) = mount.open(id).await.unwrap();
                append_lines(&file, 0..4).await;
                sleep(Duration::from_secs(2)).await;
                append_lines(&file, 4..8).await;
            });
            let away = machines[0].host;
            let late = machines[0].run(async move |mount| {
                sleep(Duration::from_secs(1)).await;
                let (file, _) = mount.open(id).await.unwrap();
                set_link(away, host(0), CUT);
                append_lines(&file, 8..9).await;
                bytes_of(&file).await
            });
            sleep(Duration::from_secs(20)).await;
            set_link(away, host(0), Link::default());
            assert_eq!((other.await, late.await), (Some(()), Some(Ok(lines(0..9)))));
        });
    });
}

#[test]
fn a_shared_file_keeps_few_runs_however_often_it_is_folded() {
    sim::for_seeds(3, |seed| {
        sim::run(seed, async {
            let (site, machines, id) = three_mounts_with(roomy(), true).await;
            let append = machines[0]
                .run(async move |it| append_lines(&it.open(id).await.unwrap().0, 0..60).await);
            append.await.unwrap();
            let read = machines[1].run(async move |it| bytes_of(&it.open(id).await?.0).await);
            assert_eq!(read.await, Some(Ok(lines(0..60))));
            let count_runs = async |client: Client| {
                let mut runs = 0;
                for it in Listing::of_locators(&client, 153, "").all().await.unwrap() {
                    let cell = client.get(&it.locator, &Name::new(153, it.suffix)).await.unwrap();
                    runs += cell.unwrap().1.chunks.len();
                }
                runs
            };
            let runs = site.fleet.node(0).with_client(count_runs).await;
            assert!((1..=4).contains(&runs), "{runs} runs");
            remove(&site, machines).await;
        });
    });
}

#[test]
fn files_that_were_closed_do_not_hold_up_the_news_for_one_that_is_open() {
    sim::run(0, async {
        let (_site, machines, id) = three_mounts(true).await;
        let writer = machines[1].mount.clone();
        let delay = machines[0].run(async move |mount| {
            // Each leaves a watch at the node, which reads no more from a connection with 1,024.
            for _ in 0..4 {
                let files = join_all((0..400).map(|_| mount.open(id))).await;
                sleep(Duration::from_millis(100)).await;
                drop(files);
            }
            let other = mount.create(FileId::ROOT, b"g", &New::of(Kind::File)).await.unwrap().id;
            mount.set_shared(other, true).await.unwrap();
            let (file, _) = mount.open(other).await.unwrap();
            let (written, _) = writer.open(other).await.unwrap();
            written.write(Opener(1), None, "news".into()).await.unwrap();
            written.commit().await.unwrap();
            let began = now();
            while file.size() == 0 {
                sleep(Duration::from_millis(10)).await;
            }
            now() - began
        });
        let delay = delay.await.unwrap();
        assert!(delay < Duration::from_millis(200), "{delay:?}");
    });
}

#[test]
fn no_update_under_a_lock_is_lost_though_holders_stall() {
    let lapses = std::rc::Rc::new(std::cell::Cell::new(0));
    sim::for_seeds(30, |seed| {
        let lapses = lapses.clone();
        sim::run(seed, async move {
            let (site, machines, id) = three_mounts(false).await;
            let offset = below(2) * 9000;
            let count = |machine: &Machine| {
                machine.run(async move |mount: Mount| {
                    let ((mut file, _), mut done) = (mount.open(id).await.unwrap(), 0);
                    while done < 8 {
                        let add = async {
                            while let Err(error) = file.lock(&WHOLE).await {
                                (error == Error::Locked).then_some(()).ok_or(error)?;
                                mount.wait_for_lock(id, &WHOLE).await?;
                            }
                            let old = file
                                .read(offset..offset + 400)
                                .await?
                                .concat()
                                .first()
                                .copied()
                                .unwrap_or(0);
                            pause(5000).await;
                            file.write(Opener(1), Some(offset), vec![old + 1; 400].into())
                                .await
                                .map(drop)
                        };
                        match add.await.and(file.unlock(&WHOLE).await) {
                            Ok(()) => done += 1,
                            Err(Error::Lapsed | Error::Gone) => return (done, true),
                            Err(error) => panic!("{error}"),
                        }
                        if one_in(3) {
                            file = mount.open(id).await.unwrap().0;
                        }
                    }
                    (done, false)
                })
            };
            let counting = join_all(machines.iter().map(count));
            pause(60_000).await;
            machines[0].process.pause();
            sleep(Duration::from_secs(8)).await;
            machines[0].process.resume();
            let counts = Vec::from_iter(counting.await.into_iter().flatten());
            assert_eq!(counts[1..], [(8, false); 2]);
            lapses.update(|count| count + usize::from(counts[0].1));
            let found = machines[1]
                .run(async move |mount| bytes_of(&mount.open(id).await.unwrap().0).await.unwrap())
                .await
                .unwrap();
            assert_eq!(found[offset as usize..], [16 + counts[0].0; 400]);
            remove(&site, machines).await;
        });
    });
    assert!(lapses.get() > 0 || std::env::var("SCREE_SEED").is_ok(), "no holder lost its lock");
}
