//! Keepers that are late, or prompt, at the worst moment.

use std::time::Duration;

use futures_util::future::join_all;
use scree_fs::{Error, Keeper, Kind, Lock, Mount, Opener, Options, State, Tuning};
use scree_io::sim::{self, Process};
use scree_io::{Task, sleep, timeout};
use scree_records::Client;

use crate::common::content;
use crate::fleet::host;
use crate::laptop::{Laptop, history, make, put, remove};
use crate::site::{COLD, KEEP_ALL, KEEP_NOTHING, Site, bytes_of, pause, tuning};

#[test]
fn two_keepers_at_one_shard_leave_nothing_behind() {
    sim::for_seeds(5, |seed| {
        sim::run(seed, async {
            let patrol = Duration::from_secs(1);
            let tuning = Tuning { shards: 1, page_entries_max: 100, patrol, ..tuning() };
            let site = Site::start(1, 3, tuning, KEEP_NOTHING, |_| {}).await;
            let mount = Mount::new(&site.system().await, Options::default()).await.unwrap();
            let keeper = Keeper::new(
                &site.fleet.node(0).client(),
                Tuning { patrol: patrol / 100, ..tuning },
            );
            let slow = Process::start_on(host(0), async move { match keeper.run().await {} });
            // The other overtakes it in the middle of a round.
            let _hindering = Task::spawn(async move {
                loop {
                    slow.pause();
                    pause(200_000).await;
                    slow.resume();
                    pause(2000).await;
                }
            });
            let names = Vec::from_iter((0..10).map(|number| number.to_string()));
            for name in &names {
                put(&mount, name, content(1, 10_000)).await.unwrap();
            }
            for name in &names {
                remove(&mount, name).await.unwrap();
            }
            mount.end().await.unwrap();
            // The head, the root, and the shard's gate and tally.
            site.wait_until_empty_but_for(4).await.unwrap();
        });
    });
}

#[test]
fn a_late_keeper_leaves_the_locks_of_a_mount_that_has_come_back() {
    const LOCK: Lock =
        Lock { owner: 1, handle: 1, pid: 1, is_flock: true, is_exclusive: true, range: 0..=9 };
    sim::for_seeds(4, |seed| {
        sim::run(seed, async {
            let tuning = Tuning { patrol: Duration::from_secs(3600), ..tuning() };
            let site = Site::start(3, 1, tuning, KEEP_ALL, |_| {}).await;
            let there = Mount::new(&site.system().await, Options::default()).await.unwrap();
            let (id, laptop) =
                (put(&there, "f", "x").await.unwrap(), Laptop::pinned(&site, 0).await);
            let lock = async move |it: Mount| {
                let (file, _) = it.open(id).await.unwrap();
                file.lock(&LOCK).await.map(|()| file).unwrap()
            };
            let (_locked, patrol) = (laptop.with(lock).await, Duration::from_millis(100));
            // So that it is often stopped between finding the session gone and hearing so.
            let slow = sim::Link { delay_max: Duration::from_millis(10), ..Default::default() };
            (0..3).for_each(|node| site.fleet.set_links(host(node), slow));
            let keepers = [0, 1, 2].map(|node| {
                let client = site.fleet.node(node).client();
                let keeper = Keeper::new(&client, Tuning { patrol, ..tuning });
                Process::start_on(host(node), async move { match keeper.run().await {} })
            });
            let run_keepers = async |time| {
                keepers.iter().for_each(Process::resume);
                sleep(time).await;
                keepers.iter().for_each(Process::pause);
            };
            run_keepers(10 * patrol + patrol / 2).await;
            for millis in 0..20 {
                // To a keeper it is then as one that was given up.
                let leave = async |it: Mount| it.end().await.and(it.go_offline().await).unwrap();
                laptop.with(leave).await;
                sleep(patrol).await;
                run_keepers(Duration::from_millis(millis)).await;
                // It has to wait for one that was stopped in the middle of a batch.
                _ = timeout(Duration::from_secs(1), laptop.come_back()).await;
                run_keepers(patrol * 9 / 10).await;
                laptop.wait_for(State::Online).await;
                assert_eq!(there.open(id).await.unwrap().0.lock(&LOCK).await, Err(Error::Locked));
            }
        });
    });
}

#[test]
fn a_round_that_began_before_the_retention_was_raised_takes_nothing_that_came_after() {
    sim::for_seeds(3, |seed| {
        sim::run(seed, async {
            let (patrol, never) = (Duration::from_secs(10), Duration::from_secs(3600));
            let tuning = Tuning { shards: 2, page_entries_max: 100, patrol: never, ..tuning() };
            let site = Site::start(1, 3, tuning, KEEP_NOTHING, |_| {}).await;
            let system = site.system().await;
            let mount = Mount::new(&system, Options::default()).await.unwrap();
            // While it purges those of one shard, the other gets what must stay.
            let mut before = Vec::new();
            let paths = Vec::from_iter((0..6).map(|number| format!("{number}/f")));
            for path in &paths {
                make(&mount, &path[..1], Kind::Directory).await.unwrap();
                for _ in 0..40 {
                    put(&mount, path, "").await.unwrap();
                    before.push(remove(&mount, path).await.unwrap());
                }
            }
            let keeper = Keeper::new(&site.fleet.node(0).client(), Tuning { patrol, ..tuning });
            let _keeper = Process::start_on(host(0), async move { match keeper.run().await {} });
            sleep(patrol + Duration::from_millis(10)).await;
            system.change_retention(|it| *it = KEEP_ALL).await.unwrap();
            let mut after = Vec::new();
            for path in &paths {
                put(&mount, path, "old").await.unwrap();
                put(&mount, path, "new").await.unwrap();
                after.push(remove(&mount, path).await.unwrap());
            }
            sleep(patrol).await;
            for id in after {
                assert_eq!(history(&mount, id).await.unwrap(), [b"new", b"old"]);
            }
            let opened = join_all(before.iter().map(|id| mount.open(*id))).await;
            assert!(opened.iter().any(Result::is_err), "the round had not begun");
        });
    });
}

#[test]
fn a_file_stays_readable_though_what_it_has_committed_expires_at_once() {
    sim::for_seeds(3, |seed| {
        // The commit writes the run; or an upload has; or the changes were staged.
        for (writes, len) in [(1, 1000), (1, 3000), (3, 400)] {
            sim::run(seed, async move {
                let patrol = Duration::from_millis(60);
                let tuning = Tuning { patrol, run_bytes: 3000, changes_max: 2, ..tuning() };
                let site = Site::start(1, 3, tuning, KEEP_NOTHING, |_| {}).await;
                let there = Mount::new(&site.system().await, Options::default()).await.unwrap();
                let (id, data) = (put(&there, "f", "").await.unwrap(), content(1, writes * len));
                let (machine, written) = (site.machine(0, Options::default()).await, data.clone());
                let write = machine.run(async move |it| {
                    let (file, _) = it.open(id).await.unwrap();
                    for part in written.chunks(len) {
                        file.write(Opener(1), None, part.to_vec().into()).await.unwrap();
                    }
                    sleep(patrol).await;
                    file.commit().await.unwrap();
                    (bytes_of(&file).await, file)
                });
                // It is stopped when the commit has been made, and before it has heard so.
                let before = there.versions(id).await.unwrap()[0].id;
                let slow = sim::Link { delay_max: Duration::from_millis(50), ..Default::default() };
                sim::set_link(host(0), machine.host, slow);
                while there.versions(id).await.unwrap()[0].id == before {}
                machine.process.pause();
                remove(&there, "f").await.unwrap();
                sleep(Duration::from_secs(1)).await;
                assert_eq!(there.open(id).await.map(drop), Err(Error::Gone));
                machine.process.resume();
                let (at_once, file) = write.await.unwrap();
                // That it stays open keeps no other upload's space, in any group.
                let used = site.fleet.node(0).node.status().pools[1].used_bytes;
                let abandon = async |client: Client| {
                    for owner in 0..64 {
                        client.write_run(vec![owner].into(), COLD, &[b"abandoned"]).await.unwrap();
                    }
                };
                site.fleet.node(0).with_client(abandon).await;
                sleep(Duration::from_secs(10)).await;
                site.fleet.wait_until(|status| status.pools[1].used_bytes <= used).await;
                let later = machine.run(async move |_| bytes_of(&file).await).await.unwrap();
                let are_right = [at_once, later].map(|read| read.map(|it| it == data));
                assert_eq!(are_right, [Ok(true); 2], "of {writes} times {len} bytes");
                machine.process.kill();
                there.end().await.unwrap();
                site.wait_until_only_the_root_is_left().await.unwrap();
            });
        }
    });
}
