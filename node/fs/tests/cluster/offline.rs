//! One mount that leaves the cluster and comes back.

use std::time::Duration;

use scree_fs::{
    Error, Event, FileId, Kind, Lock, Mount, Opener, Options, Retention, Signing, State, Tuning,
};
use scree_io::sim::{self, below};
use scree_io::{Folder, now, sleep, timeout};
use scree_net::token::Right;

use crate::common::content;
use crate::laptop::{Laptop, brief, get, history, make, put, remove, view};
use crate::site::{KEEP_ALL, KEEP_NOTHING, Site, bytes_of, pause, tuning};

const ME: Opener = Opener(1);

fn with_site(seeds: u64, test: impl AsyncFn(Site, Mount) + Clone + 'static) {
    sim::for_seeds(seeds, |seed| {
        let test = test.clone();
        sim::run(seed, async move {
            let site = Site::start(1, 3, tuning(), KEEP_ALL, |_| {}).await;
            let mount = Mount::new(&site.system().await, Options::default()).await.unwrap();
            test(site, mount).await;
        });
    });
}

#[test]
fn a_mount_with_a_pin_goes_offline_and_another_waits() {
    with_site(5, async |site, there| {
        for directory in ["pinned", "other", "used"] {
            make(&there, directory, Kind::Directory).await.unwrap();
            put(&there, &format!("{directory}/f"), content(1, 9000)).await.unwrap();
        }
        put(&there, "large", content(2, 9000)).await.unwrap();
        let (laptop, desktop) =
            (Laptop::start(&site, 0, 1 << 20).await, Laptop::start(&site, 1, 1 << 20).await);
        laptop
            .with(async |it| {
                it.pin(it.resolve(b"pinned").await?).await.and(get(&it, "used/f").await)
            })
            .await
            .unwrap();
        put(&there, "pinned/later", content(3, 9000)).await.unwrap();
        sleep(Duration::from_secs(1)).await;
        for it in [&laptop, &desktop] {
            it.set_link(&site, false);
        }
        let began = now();
        assert_eq!(
            laptop.with(async |it| get(&it, "pinned/later").await).await,
            Ok(content(3, 9000))
        );
        assert!(now() - began <= site.tuning.offline_after * 11 / 10);
        let check = async |it: Mount| {
            let began = now();
            assert_eq!(get(&it, "used/f").await, Ok(content(1, 9000)));
            for path in ["other/f", "large"] {
                assert_eq!(get(&it, path).await, Err(Error::Uncached));
            }
            assert_eq!(
                it.list(it.resolve(b"other").await.unwrap(), 0).await.err(),
                Some(Error::Uncached)
            );
            assert_eq!(put(&it, "other/new", "x").await, Err(Error::Uncached));
            assert_eq!(get(&it, "absent").await, Err(Error::Absent));
            assert!(now() - began < Duration::from_millis(1));
        };
        laptop.with(check).await;
        let mut waiting = Box::pin(desktop.with(async |it| get(&it, "large").await));
        assert!(timeout(Duration::from_secs(8), &mut waiting).await.is_err());
        desktop.set_link(&site, true);
        assert_eq!(waiting.await, Ok(content(2, 9000)));
        assert!(desktop.disk.bytes() == 0 || there.owner().is_some());
    });
}

#[test]
fn a_mount_with_a_pin_works_and_starts_while_the_cluster_takes_no_batch() {
    sim::for_seeds(2, |seed| {
        for (victim, restarts) in (0..3).flat_map(|victim| [(victim, false), (victim, true)]) {
            sim::run(seed, async move {
                let mut site = Site::start(3, 1, tuning(), KEEP_ALL, |_| {}).await;
                site.fleet.wait_until_healthy().await;
                let mut laptop = Laptop::pinned(&site, 0).await;
                // No group can do without the node, but each is read until its leases end.
                site.fleet.etcd.set_down(true);
                site.fleet.kill(victim);
                let work = async {
                    if restarts {
                        laptop.kill(false);
                        laptop.boot(&site).await;
                    }
                    laptop.with(async |it| put(&it, "f", "text").await.unwrap()).await
                };
                assert!(
                    timeout(5 * site.tuning.offline_after, work).await.is_ok(),
                    "it hangs, with {restarts}"
                );
                site.fleet.etcd.set_down(false);
                site.start_node(victim).await;
                laptop.wait_for(State::Online).await;
                let there = Mount::new(&site.system().await, Options::default()).await.unwrap();
                assert_eq!(brief(&view(&there).await.unwrap()), "f=text");
            });
        }
    });
}

#[test]
fn a_mount_with_a_pin_starts_offline_if_its_session_is_refused() {
    with_site(2, async |mut site, there| {
        put(&there, "f", "text").await.unwrap();
        let mut laptop = Laptop::pinned(&site, 0).await;
        laptop.kill(false);
        site.set_rights(vec![Right::Read]);
        timeout(site.tuning.offline_after, laptop.boot(&site)).await.expect("it does not start");
        laptop.wait_for(State::Refused).await;
        assert_eq!(brief(&laptop.view().await), "f=text");
    });
}

#[test]
fn a_file_that_is_open_is_written_across_both_switches() {
    with_site(40, async |site, there| {
        let (mut model, laptop) = (content(1, 14_000), Laptop::pinned(&site, 0).await);
        let first = model.clone();
        let (id, file) = laptop
            .with(async move |it| {
                let id = put(&it, "f", first).await.unwrap();
                (id, it.open(id).await.unwrap().0)
            })
            .await;
        for turn in 0..8 {
            let (start, file) = (below(12_000) as usize, file.clone());
            let (data, commits) =
                (content(turn, below(7000) as usize), turn == 7 || sim::one_in(2));
            model.resize(model.len().max(start + data.len()), 0);
            model[start..start + data.len()].copy_from_slice(&data);
            let write = async move |_| {
                file.write(ME, Some(start as u64), data.into()).await?;
                if commits {
                    file.commit().await?;
                }
                bytes_of(&file).await
            };
            assert_eq!(laptop.with(write).await, Ok(model.clone()));
            if turn % 2 == 0 {
                laptop.leave().await;
                // The keeper gives its session up.
                sleep(4 * site.tuning.silence * below(2) as u32).await
            } else {
                laptop.come_back().await
            }
        }
        assert_eq!(bytes_of(&there.open(id).await.unwrap().0).await, Ok(model));
        laptop.with(async move |_| drop(file)).await;
    });
}

#[test]
fn a_replay_that_is_cut_short_goes_on_and_repeats_nothing() {
    with_site(40, async |site, there| {
        let mut laptop = Laptop::pinned(&site, 0).await;
        laptop.leave().await;
        let work = async |it: Mount| {
            for number in 0..12 {
                put(&it, &format!("f{number}"), content(number, 100 + 400 * (number as usize % 3)))
                    .await
                    .unwrap();
            }
        };
        laptop.with(work).await;
        let (wanted, mut removed) = (laptop.view().await, Vec::new());
        laptop.with(async |it| it.go_online().await.unwrap()).await;
        while laptop.state() != State::Online {
            pause(40_000).await;
            laptop.kill(sim::one_in(2));
            // One that was sent twice would come back.
            for (path, found) in view(&there).await.unwrap() {
                if found == wanted[&path] {
                    removed.push(remove(&there, &path).await.unwrap());
                }
            }
            laptop.boot(&site).await;
        }
        let left = view(&there).await.unwrap();
        for (path, (id, contents)) in wanted {
            assert_eq!(left.contains_key(&path), !removed.contains(&id));
            assert_eq!(history(&there, id).await.unwrap(), [contents.unwrap().unwrap()]);
        }
    });
}

#[test]
fn a_full_cache_refuses_writes_and_drops_only_what_is_merely_cached() {
    with_site(3, async |site, there| {
        make(&there, "pinned", Kind::Directory).await.unwrap();
        put(&there, "pinned/f", content(1, 20_000)).await.unwrap();
        put(&there, "used", content(2, 20_000)).await.unwrap();
        make(&there, "huge", Kind::Directory).await.unwrap();
        put(&there, "huge/f", content(3, 250_000)).await.unwrap();
        let mut laptop = Laptop::start(&site, 0, 200_000).await;
        let work = async |it: Mount| {
            assert_eq!(it.pin(it.resolve(b"huge").await.unwrap()).await, Err(Error::CacheFull));
            assert!(it.status().unwrap().pins.is_empty());
            it.pin(it.resolve(b"pinned").await.unwrap()).await.and(get(&it, "used").await).unwrap();
            it.go_offline().await.and(get(&it, "used").await).unwrap();
            let mut count = 0;
            while put(&it, &format!("pinned/{count}"), content(count, 5000))
                .await
                .inspect_err(|it| assert_eq!(*it, Error::CacheFull))
                .is_ok()
            {
                count += 1;
            }
            assert_eq!(get(&it, "used").await, Err(Error::Uncached));
            assert_eq!(get(&it, "pinned/f").await, Ok(content(1, 20_000)));
            count
        };
        let count = laptop.with(work).await;
        assert!(
            count >= 12 && laptop.disk.bytes() < 250_000,
            "{count} files in {}",
            laptop.disk.bytes()
        );
        laptop.kill(true);
        laptop.boot(&site).await;
        laptop.come_back().await;
        for number in 0..count {
            assert_eq!(get(&there, &format!("pinned/{number}")).await, Ok(content(number, 5000)));
        }
    });
}

#[test]
fn changes_that_a_full_pool_refuses_stay_until_there_is_room() {
    sim::run(1, async {
        let tuning = Tuning { shards: 2, patrol: Duration::from_millis(500), ..Tuning::default() };
        let site = Site::start_signed((1, 3), tuning, KEEP_ALL, Signing::None, |_, _| {}).await;
        let (system, laptop) = (site.system().await, Laptop::pinned(&site, 0).await);
        laptop.leave().await;
        laptop.with(async |it| put(&it, "mine", content(1, 400_000)).await.unwrap()).await;
        let (there, mut count) = (Mount::new(&system, Options::default()).await.unwrap(), 0);
        while put(&there, &count.to_string(), content(count, 150_000)).await.is_ok() {
            count += 1;
        }
        laptop.with(async |it| it.go_online().await.unwrap()).await;
        laptop.wait_for(State::Refused).await;
        let status = laptop.machine().mount.status().unwrap();
        assert_eq!(
            (status.trouble.unwrap(), &status.pending[0].path[..]),
            ("the pool is full".into(), &b"mine"[..])
        );
        assert_eq!(laptop.with(async |it| get(&it, "mine").await).await, Ok(content(1, 400_000)));
        for number in 0..count {
            remove(&there, &number.to_string()).await.unwrap();
        }
        system.change_retention(|it: &mut Retention| *it = KEEP_NOTHING).await.unwrap();
        laptop.wait_for(State::Online).await;
        assert_eq!(get(&there, "mine").await, Ok(content(1, 400_000)));
    });
}

#[test]
fn a_file_that_did_not_fit_into_the_cache_is_neither_empty_nor_old() {
    with_site(3, async |site, _| {
        let laptop = Laptop::start(&site, 0, 60_000).await;
        let work = async |it: Mount| {
            it.pin(make(&it, "pinned", Kind::Directory).await.unwrap()).await.unwrap();
            put(&it, "old", "old").await.unwrap();
            for path in ["old", "new"] {
                put(&it, path, content(1, 70_000)).await.unwrap();
            }
            it.go_offline().await.unwrap();
            assert_eq!(
                [get(&it, "old").await, get(&it, "new").await],
                [Err(Error::Uncached), Err(Error::Uncached)]
            );
        };
        laptop.with(work).await;
    });
}

#[test]
fn versions_that_share_contents_offline_share_them_in_the_cluster() {
    with_site(3, async |site, there| {
        let laptop = Laptop::pinned(&site, 0).await;
        laptop.leave().await;
        let work = async |it: Mount| {
            let id = put(&it, "log", content(1, 200_000)).await.unwrap();
            for number in 0..20 {
                let file = it.open(id).await.unwrap().0;
                file.write(Opener(number), None, "line".into())
                    .await
                    .and(file.commit().await)
                    .unwrap();
            }
            id
        };
        let id = laptop.with(work).await;
        laptop.come_back().await;
        let all = history(&there, id).await.unwrap();
        assert_eq!((all.len(), &all[0]), (21, &[content(1, 200_000), b"line".repeat(20)].concat()));
        sleep(Duration::from_secs(3)).await;
        assert!((200_000..1_500_000).contains(&there.space().await.unwrap().used_bytes));
    });
}

#[test]
fn a_damaged_file_holds_the_others_up_until_it_is_removed() {
    with_site(3, async |site, there| {
        let laptop = Laptop::pinned(&site, 0).await;
        laptop.leave().await;
        laptop
            .with(async |it| {
                put(&it, "bad", content(1, 900)).await.and(put(&it, "good", "good").await).unwrap()
            })
            .await;
        for (name, _) in laptop.disk.files().unwrap().iter().filter(|it| it.0.starts_with("data-"))
        {
            laptop.disk.write(name, 9, b"damage").unwrap();
        }
        laptop.with(async |it| it.go_online().await.unwrap()).await;
        laptop.wait_for(State::Refused).await;
        let note = laptop.machine().mount.status().unwrap().notes.remove(0);
        assert_eq!((note.event, &note.path[..]), (Event::Damaged, &b"bad"[..]));
        laptop.with(async |it| remove(&it, "bad").await.unwrap()).await;
        laptop.wait_for(State::Online).await;
        assert_eq!(brief(&view(&there).await.unwrap()), "good=good");
    });
}

#[test]
fn a_commit_that_is_cut_off_takes_no_later_truncation_for_its_own() {
    with_site(3, async |site, there| {
        let (id, laptop) = (
            put(&there, "f", content(1, 20_000)).await.unwrap(),
            Laptop::start(&site, 0, 100_000).await,
        );
        let open = async move |it: Mount| {
            it.pin(make(&it, "pinned", Kind::Directory).await.unwrap()).await.unwrap();
            it.open(id).await.unwrap().0
        };
        let file = laptop.with(open).await;
        laptop.set_link(&site, false);
        let work = async move |it: Mount| {
            file.write(ME, Some(0), "x".into()).await.unwrap();
            let truncate = async {
                sleep(Duration::from_millis(10)).await;
                file.resize(Opener(2), 0).await
            };
            assert_eq!(
                futures_util::future::join(file.commit(), truncate).await,
                (Err(Error::Lapsed), Ok(()))
            );
            // A root that has split gets its time later.
            assert_eq!(it.state().0, State::Offline);
            assert!(it.status().unwrap().pending.iter().all(|it| it.file == FileId::ROOT));
        };
        laptop.with(work).await;
    });
}

#[test]
fn a_pin_passes_to_the_file_that_replaces_its_own() {
    with_site(3, async |site, there| {
        let (id, laptop) = (
            put(&there, "f", content(1, 5000)).await.unwrap(),
            Laptop::start(&site, 0, 1 << 20).await,
        );
        laptop.with(async move |it| it.pin(id).await.unwrap()).await;
        remove(&there, "f").await.and(put(&there, "f", content(2, 5000)).await).unwrap();
        laptop.leave().await;
        assert_eq!(laptop.with(async |it| get(&it, "f").await).await, Ok(content(2, 5000)));
        laptop.come_back().await;
        assert_eq!(laptop.with(async |it| it.unpin(FileId::ROOT).await).await, Ok(1));
        assert!(laptop.with(async |it| it.go_offline().await).await.is_err());
    });
}

#[test]
fn locks_hold_within_an_offline_mount_and_lapse_if_another_has_taken_them() {
    with_site(3, async |site, there| {
        let lock = |owner| Lock {
            owner,
            handle: owner,
            pid: 1,
            is_flock: true,
            is_exclusive: true,
            range: 0..=9,
        };
        let ids =
            [put(&there, "kept", "x").await.unwrap(), put(&there, "taken", "x").await.unwrap()];
        let laptop = Laptop::pinned(&site, 0).await;
        laptop.leave().await;
        let take = async move |it: Mount| {
            let files = [it.open(ids[0]).await.unwrap().0, it.open(ids[1]).await.unwrap().0];
            for file in &files {
                assert_eq!(
                    (file.lock(&lock(1)).await, file.lock(&lock(2)).await),
                    (Ok(()), Err(Error::Locked))
                );
                file.write(ME, Some(0), "a".into()).await.and(file.commit().await).unwrap();
            }
            files
        };
        let (files, taken) = (laptop.with(take).await, there.open(ids[1]).await.unwrap().0);
        taken.lock(&lock(1)).await.unwrap();
        laptop.come_back().await;
        assert_eq!(there.open(ids[0]).await.unwrap().0.lock(&lock(1)).await, Err(Error::Locked));
        let write = async move |_| {
            for (file, outcome) in files.iter().zip([Ok(()), Err(Error::Lapsed)]) {
                assert_eq!(
                    file.write(ME, Some(1), "b".into()).await.and(file.commit().await),
                    outcome
                );
            }
        };
        laptop.with(write).await;
        assert_eq!(brief(&view(&there).await.unwrap()), "kept=ab taken=a");
    });
}
