//! Three mounts at once, in rounds, while machines die. Each round must have an order that explains it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join_all, join3};
use scree_cluster::Bug;
use scree_fs::{
    Consistency, Error, File, FileId, FileSystem, Kind, Mount, New, Opener, Options, Renaming,
    VersionId,
};
use scree_io::sim::{self, Link, below, one_in};
use scree_io::{random, sleep};
use scree_protocol::Pledgee;

use crate::common::content;
use crate::fleet::CUT;
use crate::model::{Answer, Contents, History, Operation, Outcome, Place, Tag, Tree};
use crate::site::{KEEP_ALL, KEEP_NOTHING, Machine, Site, bytes_of, in_time, pause, tuning};

const ROUNDS: usize = 16;
const TOP: Tag = 1;
const FILE_BYTES_MAX: u64 = 14_000;

type Verdict<T = ()> = Result<T, String>;
type Ids = BTreeMap<Tag, FileId>;

/// A file that a mount has open, and what it must show.
struct Opened {
    tag: Tag,
    file: Rc<File>,
    opener: Opener,
    contents: Vec<u8>,
    /// The storm's count when it was opened.
    outages: usize,
}

struct Actor {
    machine: Machine,
    consistency: Consistency,
    /// Only its process touches it.
    open: Rc<RefCell<Option<Opened>>>,
    /// For each read, the earliest moment that it may still show.
    floors: BTreeMap<String, usize>,
}

struct Storm {
    site: Site,
    system: FileSystem,
    observer: Mount,
    actors: Vec<Option<Actor>>,
    tree: Tree,
    ids: Ids,
    last_tag: Tag,
    history: History,
    snapshots: Vec<(String, Tree)>,
    /// What each close has made.
    versions: Rc<RefCell<Vec<(Tag, VersionId, Contents)>>>,
    /// Counts the faults that may cost a mount its leases or its session.
    outages: Rc<Cell<usize>>,
    /// Of one node of three, in every round.
    cuts_power: bool,
    keeps: bool,
    totals: Totals,
}

#[derive(Clone, Copy, Debug, Default)]
struct Totals {
    changes: usize,
    renames_cut_short: usize,
    stale_reads: usize,
}

fn pick<T>(all: impl Iterator<Item = T>) -> Option<T> {
    let mut all = Vec::from_iter(all);
    (!all.is_empty()).then(|| all.swap_remove(below(all.len() as u64) as usize))
}

/// All that can be reached from the top, which it checks against itself.
async fn walk(mount: &Mount, top: FileId, ids: &mut Ids) -> Verdict<Tree> {
    let (mut tree, mut pending, mut links) = (Tree::default(), vec![(TOP, top)], BTreeMap::new());
    let failed = |error| format!("the walk has failed: {error:?}");
    tree.files.insert(TOP, None);
    while let Some((directory, id)) = pending.pop() {
        let mut next = Some(0);
        while let Some(from) = next {
            let listing = mount.list(id, from).await.map_err(failed)?;
            next = listing.next;
            for entry in listing.entries {
                let found = mount.lookup(id, &entry.name).await.map_err(failed)?;
                let is_new = tree.names.insert((directory, entry.name[0]), found.uid).is_none();
                if !is_new
                    || (found.id, found.kind) != (entry.id, entry.kind)
                    || found.kind == Kind::Directory && tree.files.contains_key(&found.uid)
                {
                    return Err(format!("the walk has met {entry:?} twice, or as {found:?}"));
                }
                ids.insert(found.uid, found.id);
                if found.kind == Kind::Directory {
                    pending.push((found.uid, found.id));
                    tree.files.insert(found.uid, None);
                } else if links.insert(found.uid, found.links).is_none() {
                    let contents = bytes_of(&mount.open(found.id).await.map_err(failed)?.0)
                        .await
                        .map_err(failed)?;
                    tree.files.insert(found.uid, Some(contents.into()));
                }
            }
        }
    }
    let is_right = |(tag, links): (&Tag, &u32)| {
        tree.names.values().filter(|it| *it == tag).count() == *links as usize
    };
    links
        .iter()
        .all(is_right)
        .then_some(tree.clone())
        .ok_or(format!("the counts of links are {links:?} in {:?}", tree.names))
}

/// Changes the file and its model alike, and reads some of it back.
async fn scribble(Opened { file, opener, contents, .. }: &mut Opened) -> Result<Verdict, Error> {
    for _ in 0..below(8) {
        let start = below(if one_in(3) { FILE_BYTES_MAX } else { contents.len() as u64 + 1 });
        let (start, len) = (start as usize, below([20, 200, 6000][below(3) as usize]) as usize);
        let range = start..(start + len).min(FILE_BYTES_MAX as usize).max(start);
        match below(9) {
            0 => {
                file.resize(*opener, start as u64).await?;
                contents.resize(start, 0);
            }
            1 => {
                file.allocate(*opener, start as u64..range.end as u64, true, false).await?;
                contents.iter_mut().take(range.end).skip(start).for_each(|byte| *byte = 0);
            }
            2 => pause(3000).await,
            _ if range.is_empty() => {}
            _ => {
                let data = content(random() >> 32, range.len());
                file.write(*opener, Some(start as u64), data.clone().into()).await?;
                contents.resize(contents.len().max(range.end), 0);
                contents[range].copy_from_slice(&data);
            }
        }
    }
    let start = below(contents.len() as u64 + 1) * below(2);
    let is_right = file.read(start..u64::MAX).await?.concat() == contents[start as usize..];
    Ok(is_right.then_some(()).ok_or("wrong bytes in a file that is open".into()))
}

async fn carry_out(
    mount: &Mount,
    operation: &Operation,
    ids: &Ids,
    open: &RefCell<Option<Opened>>,
    outages: usize,
) -> Outcome {
    match *operation {
        Operation::Create((directory, name), uid, is_directory) => {
            let new =
                New { uid, ..New::of(if is_directory { Kind::Directory } else { Kind::File }) };
            mount.create(ids[&directory], &[name], &new).await?;
        }
        Operation::Link(tag, (directory, name)) => {
            _ = mount.link(ids[&tag], ids[&directory], &[name]).await?
        }
        Operation::Remove((directory, name), is_directory) => {
            _ = mount.remove(ids[&directory], &[name], is_directory, 0).await?
        }
        Operation::Rename(from, to, how) => {
            _ = mount.rename((ids[&from.0], &[from.1]), (ids[&to.0], &[to.1]), how, 0).await?
        }
        Operation::Lookup((directory, name)) => {
            return Ok(Answer::Found(mount.lookup(ids[&directory], &[name]).await?.uid));
        }
        Operation::Open(tag) => {
            let (file, _) = Some(mount.open(ids[&tag]).await?)
                .filter(|(_, it)| it.links > 0)
                .ok_or(Error::Absent)?;
            let contents = bytes_of(&file)
                .await
                .map_err(|error| if error == Error::Gone { Error::Lapsed } else { error })?;
            open.replace(Some(Opened {
                tag,
                file,
                opener: Opener(random()),
                contents: contents.clone(),
                outages,
            }));
            return Ok(Answer::Read(contents.into()));
        }
        Operation::Commit(..) | Operation::Nothing => unreachable!("they are of the open file"),
    }
    Ok(Answer::Done)
}

impl Storm {
    fn place(&self) -> Place {
        let directories = self.tree.files.keys().filter(|tag| self.tree.is_directory(**tag));
        (*pick(directories).unwrap(), b'a' + below(4) as u8)
    }

    /// Those of one round mostly meet at `hot`.
    fn choose(&mut self, hot: (Place, Place)) -> Operation {
        let taken =
            pick(self.tree.names.keys().copied()).filter(|_| !one_in(8)).unwrap_or(self.place());
        let (from, to) = match below(6) {
            0 | 1 => hot,
            2 => (hot.1, hot.0),
            // Into one another.
            3 if let Some(&inner) =
                self.tree.names.get(&hot.0).filter(|it| self.tree.is_directory(**it)) =>
            {
                (taken, (inner, b'a'))
            }
            _ => (taken, self.place()),
        };
        let file = self.tree.names.get(&from).filter(|it| !self.tree.is_directory(**it)).copied();
        let file = file
            .or(pick(self.tree.files.keys().copied().filter(|it| !self.tree.is_directory(*it))));
        self.last_tag += 1;
        match (below(20), file) {
            (0..=4, Some(file)) => Operation::Open(file),
            (5, Some(file)) => Operation::Link(file, to),
            (6 | 7, _) => Operation::Lookup(from),
            (8 | 9, _) => Operation::Remove(
                from,
                self.tree.names.get(&from).is_some_and(|it| self.tree.is_directory(*it))
                    != one_in(8),
            ),
            (10..=15, _) if self.tree.names.len() > 2 => Operation::Rename(
                from,
                to,
                [Renaming::Replace, Renaming::Replace, Renaming::Refuse, Renaming::Exchange]
                    [below(4) as usize],
            ),
            _ => Operation::Create(to, self.last_tag, one_in(2)),
        }
    }

    async fn mount(&mut self, number: usize, consistency: Consistency) {
        let options = Options {
            consistency,
            cache_bytes: [12_000, 1 << 20][below(2) as usize],
            ..Options::default()
        };
        let machine = self.site.machine(number, options).await;
        self.actors[number] =
            Some(Actor { machine, consistency, open: Rc::default(), floors: BTreeMap::new() });
    }

    /// Starts one mount's part of a round. The operation is noted before it can take effect.
    fn start(
        &mut self,
        number: usize,
        hot: (Place, Place),
        noted: Rc<RefCell<Operation>>,
    ) -> impl Future<Output = Option<Verdict<Option<Outcome>>>> + use<> {
        let (operation, ids, outages, versions) =
            (self.choose(hot), self.ids.clone(), self.outages.clone(), self.versions.clone());
        let actor = self.actors[number].as_ref().unwrap();
        let open = actor.open.clone();
        actor.machine.run(async move |mount| {
            pause(1500).await;
            let (began, own) = (outages.get(), open.borrow_mut().take_if(|_| !one_in(3)));
            let (outcome, began) = match own {
                None => {
                    noted.replace(operation.clone());
                    let outcome = carry_out(&mount, &operation, &ids, &open, began).await;
                    (
                        outcome.map_err(
                            |error| if error == Error::Gone { Error::Absent } else { error },
                        ),
                        began,
                    )
                }
                Some(mut it) => {
                    let (began, closes) = (it.outages, one_in(2));
                    let work = async {
                        if let Err(violation) = scribble(&mut it).await? {
                            return Ok(Err(violation));
                        } else if it.file.has_changes() && (closes || one_in(2)) {
                            let contents = Contents::new(it.contents.clone());
                            noted.replace(Operation::Commit(it.tag, contents.clone()));
                            it.file.commit().await?;
                            versions.borrow_mut().extend(
                                (closes && !it.file.has_changes())
                                    .then(|| (it.tag, it.file.version(), contents)),
                            );
                        }
                        Ok(Ok(()))
                    };
                    let outcome = match work.await {
                        Ok(verdict) => verdict.map(|()| Ok(Answer::Done))?,
                        Err(error) => Err(error),
                    };
                    open.replace((!closes && outcome.is_ok()).then_some(it));
                    (outcome, began)
                }
            };
            match outcome {
                Err(Error::Lapsed | Error::Gone)
                    if outages.get() > began || outages.get() % 2 == 1 =>
                {
                    Ok(None)
                }
                outcome => Ok(Some(outcome)),
            }
        })
    }

    /// The count of outages is odd while one lasts.
    async fn strike(&mut self) {
        let (choice, number) = (if self.cuts_power { 7 } else { below(24) }, below(3) as usize);
        let (node, outages) =
            (below(self.site.fleet.machines.len() as u64) as usize, self.outages.clone());
        pause(6000).await;
        let is_long = one_in(5) || self.cuts_power;
        // A short one is only a pause. But a node that has lost power does not say so, and is waited for.
        let may_cost = self.site.fleet.machines.len() > 1;
        outages.update(|count| {
            count + usize::from((5..=7).contains(&choice) && is_long || choice == 7 && may_cost)
        });
        let machine = &self.actors[number].as_ref().unwrap().machine;
        match choice {
            ..=4 => {
                let Actor { machine, open, .. } = self.actors[number].take().unwrap();
                // What it has open must not get to say goodbye.
                machine.process.spawn(async move {
                    let _held = (open, machine.mount);
                    sleep(Duration::MAX).await;
                });
                machine.process.kill();
            }
            5 => {
                machine.process.pause();
                pause(if is_long { 7_000_000 } else { 200_000 }).await;
                machine.process.resume();
            }
            6 => {
                self.site.fleet.set_links(machine.host, CUT);
                pause(if is_long { 7_000_000 } else { 200_000 }).await;
                self.site.fleet.set_links(machine.host, Link::default());
            }
            7 => {
                let nodes = if one_in(2) && !self.cuts_power {
                    0..self.site.fleet.machines.len()
                } else {
                    node..node + 1
                };
                nodes.clone().for_each(|node| self.site.fleet.cut_power(node));
                pause(if is_long { 6_000_000 } else { 100_000 }).await;
                for node in nodes {
                    self.site.start_node(node).await;
                }
            }
            _ => {}
        }
    }

    async fn round(&mut self) -> Verdict {
        let hot = (pick(self.tree.names.keys().copied()).unwrap_or(self.place()), self.place());
        let (noted, modes) = (
            [(); 3].map(|()| Rc::new(RefCell::new(Operation::Nothing))),
            self.actors.iter().flatten().map(|it| it.consistency).collect::<Vec<_>>(),
        );
        let parts =
            Vec::from_iter((0..3).map(|number| self.start(number, hot, noted[number].clone())));
        let (system, name) =
            (self.system.clone(), one_in(10).then(|| format!("s{}", self.history.0.len())));
        let snapshot = async {
            pause(4000).await;
            system.take_snapshot(name.as_ref()?).await.map(|()| name.clone()).unwrap()
        };
        let (outcomes, snapshot, ()) = join3(join_all(parts), snapshot, self.strike()).await;
        // What a dead mount has sent must have arrived, and have waited out any pledge.
        if self.actors.iter().any(Option::is_none) {
            sleep(Duration::from_millis(20) + Pledgee::TERM).await;
        }
        let (mut operations, mut stale) = (Vec::new(), Vec::new());
        for (number, outcome) in outcomes.into_iter().enumerate() {
            let (operation, outcome) =
                (noted[number].borrow().clone(), outcome.transpose()?.flatten());
            self.totals.renames_cut_short +=
                usize::from(outcome.is_none() && matches!(operation, Operation::Rename(..)));
            let is_read = matches!(operation, Operation::Lookup(_) | Operation::Open(_));
            self.totals.changes += usize::from(
                !is_read
                    && !matches!(operation, Operation::Nothing)
                    && outcome == Some(Ok(Answer::Done)),
            );
            tracing::debug!(
                "round {}, mount {number}: {:.60} gives {:.40}",
                self.history.0.len(),
                format!("{operation:?}"),
                format!("{outcome:?}")
            );
            let may_be_stale = is_read && modes[number] == Consistency::ReadYourWrites;
            stale.extend(
                outcome
                    .clone()
                    .filter(|_| may_be_stale)
                    .map(|outcome| (number, operation.clone(), outcome)),
            );
            operations.push((operation, outcome.filter(|_| !may_be_stale)));
        }
        let found = walk(&self.observer, self.ids[&TOP], &mut self.ids).await?;
        let orders = Vec::from_iter(
            self.tree.orders(&operations).into_iter().filter(|order| order.last() == Some(&found)),
        );
        if orders.is_empty() {
            let brief =
                |it: &dyn std::fmt::Debug| format!("{it:?}").chars().take(90).collect::<String>();
            let told = Vec::from_iter(
                operations.iter().map(|(operation, outcome)| (brief(operation), brief(outcome))),
            );
            return Err(format!(
                "no order explains {told:?}, from {:?} to {:?}",
                self.tree.names, found.names
            ));
        }
        if let Some(name) = snapshot {
            let seen = self.walk_snapshot(&name).await?;
            let effects = operations
                .iter()
                .filter(|(_, outcome)| !matches!(outcome, Some(Err(_))))
                .map(|(it, _)| (it.clone(), None));
            let is_possible = self
                .tree
                .orders(&Vec::from_iter(effects))
                .iter()
                .any(|order| order.last() == Some(&seen));
            is_possible
                .then_some(())
                .ok_or(format!("snapshot {name} is of no moment: {:?}", seen.names))?;
            self.snapshots.push((name, seen));
        }
        self.history.0.push(orders);
        self.check_stale(stale, &operations, &found)?;
        self.tree = found;
        for (number, mode) in modes.into_iter().enumerate() {
            if self.actors[number].is_none() {
                self.mount(number, mode).await;
            }
        }
        self.outages.update(|count| count.next_multiple_of(2));
        Ok(())
    }

    /// Under `read-your-writes`, no read goes back behind what its mount has read or written.
    fn check_stale(
        &mut self,
        reads: Vec<(usize, Operation, Outcome)>,
        operations: &[(Operation, Option<Outcome>)],
        found: &Tree,
    ) -> Verdict {
        let round = self.history.0.len() - 1;
        for (number, read, outcome) in reads {
            let Some(actor) = &mut self.actors[number] else { continue };
            let floor = actor.floors.entry(format!("{read:?}")).or_default();
            *floor = self
                .history
                .moment_of(&read, &outcome, *floor)
                .ok_or(format!("{read:?} is older than moment {floor}"))?;
            self.totals.stale_reads += usize::from(
                self.tree.clone().apply(&read) != outcome && found.clone().apply(&read) != outcome,
            );
        }
        for (actor, (operation, outcome)) in self.actors.iter_mut().zip(operations) {
            let (Some(actor), Some(Ok(Answer::Done))) = (actor, outcome) else { continue };
            let reads = match *operation {
                Operation::Create(place, ..)
                | Operation::Link(_, place)
                | Operation::Remove(place, _) => vec![Operation::Lookup(place)],
                Operation::Rename(from, to, _) => {
                    vec![Operation::Lookup(from), Operation::Lookup(to)]
                }
                Operation::Commit(tag, _) => vec![Operation::Open(tag)],
                _ => Vec::new(),
            };
            // One that has changed nothing has only read what was there.
            let is_idle = match operation {
                Operation::Rename(from, to, _) => {
                    self.history.0[round].iter().flatten().any(|tree| {
                        tree.names.get(from).is_some_and(|tag| tree.names.get(to) == Some(tag))
                    })
                }
                Operation::Commit(tag, contents) => {
                    self.tree.files.get(tag) == Some(&Some(contents.clone()))
                }
                _ => false,
            };
            let floor = 2 * round + usize::from(!is_idle);
            actor.floors.extend(reads.iter().map(|read| (format!("{read:?}"), floor)));
        }
        Ok(())
    }

    async fn walk_snapshot(&self, name: &str) -> Verdict<Tree> {
        let mount =
            Mount::new(&self.system, Options { snapshot: Some(name.into()), ..Options::default() })
                .await;
        walk(&mount.map_err(|error| error.to_string())?, self.ids[&TOP], &mut Ids::new()).await
    }

    async fn check_past(&mut self) -> Verdict {
        while let Some((name, tree)) =
            pick(0..self.snapshots.len()).map(|at| self.snapshots.remove(at))
        {
            (self.walk_snapshot(&name).await? == tree)
                .then_some(())
                .ok_or(format!("snapshot {name} has changed"))?;
            self.system.delete_snapshot(&name).await.map_err(|error| error.to_string())?;
            pause(600_000).await;
        }
        for (tag, version, contents) in self.versions.take().into_iter().filter(|_| self.keeps) {
            let read = async {
                bytes_of(&self.observer.open_version(self.ids[&tag], version).await?).await
            }
            .await;
            (read.as_ref() == Ok(&contents))
                .then_some(())
                .ok_or(format!("{version:?} of {tag} is lost: {:?}", read.map(drop)))?;
        }
        Ok(())
    }

    /// Removes all that can be reached. Whatever is left then is an orphan, or a leak.
    async fn end(mut self) -> Verdict<Totals> {
        for Actor { machine, open, .. } in std::mem::take(&mut self.actors).into_iter().flatten() {
            machine.run(async move |mount| drop((open.take(), mount.end().await))).await;
            machine.process.kill();
        }
        self.site.fleet.wait_until_healthy().await;
        if one_in(5) {
            self.site.delete().await;
            return self.site.wait_until_empty_but_for(0).await.map(|()| self.totals);
        }
        self.system.change_retention(|it| *it = KEEP_NOTHING).await.unwrap();
        // The keeper must not take what is needed.
        sleep(2 * self.site.tuning.patrol).await;
        (walk(&self.observer, self.ids[&TOP], &mut Ids::new()).await? == self.tree)
            .then_some(())
            .ok_or("the tree has changed")?;
        let mount = Mount::new(&self.system, Options::default()).await.unwrap();
        while let Some((place, tag)) = pick(self.tree.names.clone().into_iter()) {
            let removal = Operation::Remove(place, self.tree.is_directory(tag));
            let outcome = carry_out(&mount, &removal, &self.ids, &RefCell::default(), 0).await;
            (outcome == self.tree.apply(&removal))
                .then_some(())
                .ok_or(format!("{removal:?} gave {outcome:?}"))?;
        }
        mount
            .remove(FileId::ROOT, b"top", true, 0)
            .await
            .and(mount.end().await)
            .map_err(|error| error.to_string())?;
        // The head, the root, the cell for moves, and each shard's gate and tally.
        self.site
            .wait_until_empty_but_for(3 + 2 * usize::from(self.site.tuning.shards))
            .await
            .map(|()| self.totals)
    }
}

async fn simulate(planted: Option<Bug>, cuts_power: bool) -> Verdict<Totals> {
    let ((nodes, drives), keeps) = (
        [(1, 3), (1, 3), (1, 4), (3, 1)][if cuts_power { 3 } else { below(4) as usize }],
        one_in(3),
    );
    let site =
        Site::start(nodes, drives, tuning(), if keeps { KEEP_ALL } else { KEEP_NOTHING }, |it| {
            it.planted = planted
        })
        .await;
    let system = site.system().await;
    let first = Mount::new(&system, Options::default()).await.unwrap();
    let top = first.create(FileId::ROOT, b"top", &New::of(Kind::Directory)).await.unwrap().id;
    // A move makes the cell for moves, so that the number of records at the end is known.
    let spare = first.create(top, b"a", &New::of(Kind::Directory)).await.unwrap().id;
    first.create(spare, b"a", &New::of(Kind::Directory)).await.unwrap();
    first.rename((spare, b"a"), (top, b"b"), Renaming::Refuse, 0).await.unwrap();
    for name in [b"a", b"b"] {
        first.remove(top, name, true, 0).await.unwrap();
    }
    first.end().await.unwrap();
    let observer =
        Mount::new(&system, Options { may_write: false, ..Options::default() }).await.unwrap();
    let (tree, ids) =
        (Tree { files: [(TOP, None)].into(), ..Tree::default() }, [(TOP, top)].into());
    let (history, snapshots, versions, outages, totals) = Default::default();
    let mut storm = Storm {
        site,
        system,
        observer,
        actors: vec![None, None, None],
        tree,
        ids,
        last_tag: TOP,
        history,
        snapshots,
        versions,
        outages,
        cuts_power,
        keeps,
        totals,
    };
    for number in 0..3 {
        storm
            .mount(
                number,
                if one_in(2) { Consistency::CloseToOpen } else { Consistency::ReadYourWrites },
            )
            .await;
    }
    for _ in 0..ROUNDS {
        storm.round().await?;
    }
    storm.check_past().await?;
    storm.end().await
}

#[test]
fn no_file_is_lost_or_orphaned_and_no_space_leaks() {
    let (seeds, sum) = (Cell::new(0), Cell::new(Totals::default()));
    sim::for_seeds(100, |seed| {
        let it = sim::run(seed, in_time(simulate(None, false)))
            .unwrap_or_else(|violation| panic!("{violation}"));
        seeds.update(|count| count + 1);
        sum.update(|sum| Totals {
            changes: sum.changes + it.changes,
            renames_cut_short: sum.renames_cut_short + it.renames_cut_short,
            stale_reads: sum.stale_reads + it.stale_reads,
        });
    });
    let (seeds, sum) = (seeds.get(), sum.get());
    println!("{sum:?} in {seeds} seeds");
    assert!(
        seeds < 100
            || sum.changes >= 10 * seeds
                && sum.renames_cut_short >= seeds / 10
                && sum.stale_reads >= seeds / 10
    );
}

#[test]
fn an_early_acknowledgement_is_caught() {
    let is_caught = |seed: &u64| {
        sim::run(*seed, in_time(simulate(Some(Bug::EarlyAcknowledgement), true)))
            .is_err_and(|it| it.starts_with("no order"))
    };
    let seed = (0..200).find(is_caught).expect("it went unnoticed");
    assert!(sim::run(seed, in_time(simulate(None, true))).is_ok());
    println!("caught by seed {seed}");
}
