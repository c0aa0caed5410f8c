//! Three laptops that work while their links, their power and the nodes come and go.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use scree_fs::{Error, FileId, Kind, Mount, New, Opener, Options, Renaming, State, Tuning};
use scree_io::sim::{self, below, one_in};
use scree_io::{random, sleep};

use crate::common::content;
use crate::laptop::{Laptop, brief, history, make, remove, view};
use crate::site::{KEEP_ALL, KEEP_NOTHING, Site, bytes_of, in_time, pause, tuning};

const ROUNDS: usize = 7;

type Verdict<T = ()> = Result<T, String>;

/// What the laptops have been told.
#[derive(Default)]
struct Ledger {
    /// All that was to be committed, and whether the mount stayed online or offline meanwhile.
    attempts: Vec<(FileId, Vec<u8>, Option<State>)>,
    synced: Vec<(FileId, Vec<u8>)>,
    created: BTreeSet<FileId>,
    /// With what an offline mount has seen of the file. An online one removes whatever there is.
    removed: Vec<(FileId, Option<Vec<u8>>)>,
    /// Removals whose victims are not known.
    doubts: usize,
}

#[derive(Clone, Copy, Debug, Default)]
struct Totals {
    offline_changes: usize,
    conflicts: usize,
    replays_cut_short: usize,
}

/// A directory and a name, and what has that name.
async fn wander(mount: &Mount) -> Result<(FileId, Vec<u8>, Option<(FileId, Kind)>), Error> {
    let mut directory = mount.resolve(b"top").await?;
    loop {
        let entries = mount.list(directory, 0).await?.entries;
        match entries.get(below(entries.len() as u64 + 1) as usize) {
            Some(it) if it.kind == Kind::Directory && one_in(2) => directory = it.id,
            Some(it) => return Ok((directory, it.name.to_vec(), Some((it.id, it.kind)))),
            None => {
                let name = vec![b'a' + below(3) as u8];
                let found = entries.iter().find(|it| it.name == name).map(|it| (it.id, it.kind));
                return Ok((directory, name, found));
            }
        }
    }
}

fn is_offline(mount: &Mount) -> bool {
    mount.state().0 != State::Online
}

async fn edit(mount: &Mount, id: FileId, ledger: &RefCell<Ledger>) -> Result<(), Error> {
    let (file, opener) = (mount.open(id).await?.0, Opener(random()));
    let mut data = bytes_of(&file).await?;
    for turn in 0..=below(2) {
        if one_in(4) {
            data.truncate(below(data.len() as u64 + 1) as usize);
            file.resize(opener, data.len() as u64).await?;
        }
        let start = below(if one_in(5) { 9000 } else { data.len() as u64 + 1 }) as usize;
        let part = content(random() >> 32, 16 + below([50, 50, 5000][below(3) as usize]) as usize);
        data.resize(data.len().max(start + part.len()), 0);
        data[start..start + part.len()].copy_from_slice(&part);
        file.write(opener, Some(start as u64), part.into()).await?;
        let (state, at) = (mount.state().0, {
            // This version is to replace the opener's last.
            let ledger = &mut *ledger.borrow_mut();
            ledger.attempts.push((id, data.clone(), None));
            ledger.attempts.len() - 1
        });
        let is_last = turn == 1 || one_in(2);
        file.commit().await?;
        let ledger = &mut *ledger.borrow_mut();
        ledger.attempts[at].2 = Some(state).filter(|state| *state == mount.state().0);
        if is_last {
            ledger.synced.push((id, data));
            break;
        }
    }
    Ok(())
}

async fn act(mount: &Mount, ledger: &RefCell<Ledger>) -> Result<(), Error> {
    let (directory, name, found) = wander(mount).await?;
    let Some((id, kind)) = found else {
        let kind = if one_in(3) { Kind::Directory } else { Kind::File };
        let id = mount.create(directory, &name, &New::of(kind)).await?.id;
        if kind == Kind::File {
            ledger.borrow_mut().created.insert(id);
            return edit(mount, id, ledger).await;
        }
        return Ok(());
    };
    let (choice, (to, new_name, other)) = (below(10), wander(mount).await?);
    let victim = match choice {
        0..=3 if kind == Kind::File => return edit(mount, id, ledger).await,
        4 if kind == Kind::File => return mount.link(id, to, &new_name).await.map(drop),
        5 | 6 => Some(id),
        _ => other.map(|(id, _)| id),
    };
    let state = mount.state().0;
    let seen = match victim.filter(|_| is_offline(mount)) {
        Some(id) => async { bytes_of(&mount.open(id).await?.0).await }.await.ok(),
        None => None,
    };
    ledger.borrow_mut().doubts += 1;
    let removed = match choice {
        5 | 6 => mount.remove(directory, &name, kind == Kind::Directory, 0).await.map(Some),
        7 => mount
            .rename((directory, &name), (to, &new_name), Renaming::Exchange, 0)
            .await
            .map(|_| None),
        _ => mount
            .rename((directory, &name), (to, &new_name), Renaming::Replace, 0)
            .await
            .map(|it| it.get(1).copied()),
    };
    let (ledger, has_stayed) = (&mut *ledger.borrow_mut(), mount.state().0 == state);
    ledger.doubts -= usize::from(has_stayed);
    ledger
        .removed
        .extend(removed?.map(|id| (id, seen.filter(|_| has_stayed && Some(id) == victim))));
    Ok(())
}

async fn work(mount: Mount, ledger: Rc<RefCell<Ledger>>) -> Verdict<usize> {
    let mut offline_changes = 0;
    for _ in 0..below(6) {
        pause(3000).await;
        use Error::*;
        match act(&mount, &ledger).await {
            Ok(()) => offline_changes += usize::from(is_offline(&mount)),
            Err(
                Absent | Exists | Gone | NotEmpty | IsDirectory | NotDirectory | Invalid(_)
                | Uncached | Lapsed,
            ) => {}
            Err(Records(scree_records::Error::CutOff)) => {}
            Err(error) => return Err(format!("an operation has failed: {error:?}")),
        }
    }
    Ok(offline_changes)
}

struct Storm {
    site: Site,
    laptops: Vec<Laptop>,
    ledger: Rc<RefCell<Ledger>>,
    totals: Totals,
}

impl Storm {
    async fn strike(&mut self) {
        pause(12_000).await;
        let laptop = &mut self.laptops[below(3) as usize];
        match below(16) {
            0..=2 => laptop.set_link(&self.site, false),
            3..=6 => {
                laptop.set_link(&self.site, true);
                laptop.with(async |it| it.go_online().await.unwrap()).await;
            }
            7..=10 => laptop.leave().await,
            11..=13 => {
                self.totals.replays_cut_short += usize::from(laptop.state() == State::Sending);
                laptop.kill(!one_in(3));
                laptop.boot(&self.site).await;
            }
            14 if one_in(2) => {
                let node = below(self.site.fleet.machines.len() as u64) as usize;
                self.site.fleet.cut_power(node);
                pause(1_500_000).await;
                self.site.start_node(node).await;
            }
            _ => pause(500_000).await,
        }
    }

    async fn round(&mut self) -> Verdict {
        let parts = self.laptops.iter().map(|laptop| {
            let ledger = self.ledger.clone();
            laptop.machine().run(async move |it| work(it, ledger).await)
        });
        let parts = join_all(Vec::from_iter(parts));
        let strikes = async {
            self.strike().await;
            self.strike().await;
        };
        for outcome in join(parts, strikes).await.0.into_iter().flatten() {
            self.totals.offline_changes += outcome?;
        }
        // All that an offline mount has been told is there after a power cut.
        let laptop = &mut self.laptops[below(3) as usize];
        if laptop.state() == State::Held && one_in(2) {
            let before = laptop.view().await;
            laptop.kill(true);
            laptop.boot(&self.site).await;
            let after = laptop.view().await;
            (after == before).then_some(()).ok_or(format!(
                "a power cut has made {} of {}",
                brief(&after),
                brief(&before)
            ))?;
        }
        Ok(())
    }

    async fn check_files(&self, mount: &Mount, keeps: bool) -> Verdict {
        let (ledger, tree) = (self.ledger.take(), view(mount).await.map_err(|it| it.to_string())?);
        let mut unexplained = 0;
        for id in ledger
            .created
            .iter()
            .chain(ledger.synced.iter().map(|(id, _)| id))
            .collect::<BTreeSet<_>>()
        {
            let is_there = tree.values().any(|it| it.0 == *id);
            let removals =
                Vec::from_iter(ledger.removed.iter().filter(|it| it.0 == *id).map(|it| &it.1));
            unexplained += usize::from(!is_there && removals.is_empty());
            if !keeps {
                continue;
            }
            let versions =
                history(mount, *id).await.map_err(|error| format!("{id} has {error:?}"))?;
            if let Some((_, lost)) =
                ledger.synced.iter().find(|it| it.0 == *id && !versions.contains(&it.1))
            {
                return Err(format!("{} synced bytes of {id} are lost", lost.len()));
            }
            // A file that offline mounts alone have removed ends as one of them has seen it.
            let last = ledger.attempts.iter().find(|it| it.0 == *id && it.1 == versions[0]);
            let was_online = last.is_none_or(|it| matches!(it.2, None | Some(State::Online)));
            let was_seen = removals
                .iter()
                .any(|seen| seen.as_ref().is_none_or(|it| was_online || *it == versions[0]));
            if !is_there && !was_seen && ledger.doubts == 0 {
                return Err(format!("an edit of {id} has not outlived a delete"));
            }
        }
        (unexplained <= ledger.doubts)
            .then_some(())
            .ok_or("a file has gone that no one has removed")?;
        for (path, (id, contents)) in &tree {
            let names = tree.values().filter(|it| it.0 == *id).count() as u32;
            let is_right = match contents {
                Some(Ok(data)) => {
                    mount.attributes(*id, None).await.is_ok_and(|it| it.links == names)
                        && (data.is_empty()
                            || ledger.attempts.iter().any(|it| it.0 == *id && it.1 == *data))
                }
                other => other.is_none() && names == 1,
            };
            is_right.then_some(()).ok_or(format!("{path} is wrong in {}", brief(&tree)))?;
        }
        for laptop in &self.laptops {
            laptop.leave().await;
            let own = laptop.view().await;
            (own == tree).then_some(()).ok_or(format!(
                "a laptop has {}, and not {}",
                brief(&own),
                brief(&tree)
            ))?;
        }
        Ok(())
    }

    async fn end(mut self, keeps: bool) -> Verdict<Totals> {
        for laptop in &self.laptops {
            laptop.set_link(&self.site, true);
        }
        // A link that was cut a moment ago may yet be noticed.
        while {
            join_all(self.laptops.iter().map(Laptop::come_back)).await;
            sleep(self.site.tuning.offline_after).await;
            self.laptops.iter().any(|laptop| laptop.state() != State::Online)
        } {}
        let system = self.site.system().await;
        let mount = Mount::new(&system, Options::default()).await.unwrap();
        self.check_files(&mount, keeps).await?;
        for laptop in &mut self.laptops {
            self.totals.conflicts += laptop.machine().mount.status().unwrap().notes.len();
            laptop.kill(false);
        }
        // Whatever is left once all that can be reached is removed is an orphan, or a leak.
        if one_in(4) {
            system.change_retention(|it| *it = KEEP_NOTHING).await.unwrap();
            for path in view(&mount).await.unwrap().keys().rev() {
                remove(&mount, path)
                    .await
                    .map_err(|error| format!("{path} cannot be removed: {error:?}"))?;
            }
            mount.end().await.unwrap();
            self.site.wait_until_only_the_root_is_left().await?;
        }
        Ok(self.totals)
    }
}

async fn simulate(ignores_flushes: bool) -> Verdict<Totals> {
    let ((nodes, drives), keeps) = (if one_in(8) { (3, 1) } else { (1, 3) }, !one_in(4));
    let tuning =
        Tuning { patrol: Duration::from_millis(if keeps { 2000 } else { 300 }), ..tuning() };
    let site =
        Site::start(nodes, drives, tuning, if keeps { KEEP_ALL } else { KEEP_NOTHING }, |_| {})
            .await;
    let first = Mount::new(&site.system().await, Options::default()).await.unwrap();
    make(&first, "top", Kind::Directory).await.and(first.end().await).unwrap();
    let laptops = join_all((0..3).map(|number| Laptop::pinned(&site, number))).await;
    laptops.iter().filter(|_| ignores_flushes).for_each(|laptop| laptop.disk.ignore_flushes());
    let mut storm = Storm { site, laptops, ledger: Rc::default(), totals: Totals::default() };
    for _ in 0..ROUNDS {
        storm.round().await?;
    }
    storm.end(keeps).await
}

#[test]
fn laptops_converge_and_nothing_synced_is_lost() {
    let (seeds, sum) = (Cell::new(0), Cell::new(Totals::default()));
    sim::for_seeds(100, |seed| {
        let it = sim::run(seed, in_time(simulate(false)))
            .unwrap_or_else(|violation| panic!("{violation}"));
        seeds.update(|count| count + 1);
        sum.update(|sum| Totals {
            offline_changes: sum.offline_changes + it.offline_changes,
            conflicts: sum.conflicts + it.conflicts,
            replays_cut_short: sum.replays_cut_short + it.replays_cut_short,
        });
    });
    let (seeds, sum) = (seeds.get(), sum.get());
    println!("{sum:?} in {seeds} seeds");
    assert!(
        seeds < 100
            || sum.offline_changes >= 10 * seeds
                && sum.conflicts >= seeds
                && sum.replays_cut_short >= seeds / 50
    );
}

#[test]
fn a_journal_that_is_not_flushed_is_caught() {
    let is_caught = |seed: &u64| sim::run(*seed, in_time(simulate(true))).is_err();
    let seed = (0..20).find(is_caught).expect("it went unnoticed");
    assert!(sim::run(seed, in_time(simulate(false))).is_ok());
}
