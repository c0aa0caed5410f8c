//! Volumes, snapshots, clones and diffs against arrays of bytes, under power cuts, kills, pauses
//! and partitions, with writers that fence one another.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::{Rc, Weak};
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use scree_cluster::Bug;
use scree_io::sim::{self, below, one_in};
use scree_io::sleep;
use scree_volume::{BLOCK, Error, Image, Volumes};
use tokio::sync::oneshot;

use crate::fleet::{CUT, host};
use crate::model::{Burst, Contents, Verdict};
use crate::site::{Site, cold, export, import, read_all, tuning};

const STEPS: usize = 14;
const VOLUMES_MAX: usize = 4;

/// An attachment, which belongs to its node's process.
struct Session {
    node: usize,
    image: Weak<Image>,
    detach: oneshot::Sender<oneshot::Sender<()>>,
}

struct Volume {
    contents: Contents,
    snapshots: BTreeMap<String, Contents>,
    session: Option<Session>,
}

impl Volume {
    fn holding(contents: Contents) -> Self {
        Self { contents, snapshots: BTreeMap::new(), session: None }
    }
}

struct Storm {
    site: Site,
    volumes: BTreeMap<String, Volume>,
    names: u32,
    answered: usize,
}

fn pick<T>(all: impl ExactSizeIterator<Item = T>) -> Option<T> {
    let mut all = all;
    (all.len() > 0).then(|| all.nth(below(all.len() as u64) as usize)).flatten()
}

fn any_size() -> u64 {
    let size = (1 + below([12, 40, 90][below(3) as usize])) * BLOCK;
    if one_in(3) { size - below(BLOCK) } else { size }
}

async fn pause(micros_max: u64) {
    sleep(Duration::from_micros(below(micros_max))).await;
}

/// Attaches, and reads it all.
async fn attach(
    volumes: Volumes,
    node: usize,
    name: String,
    attached: impl Fn(),
) -> Result<(Session, Vec<u8>), Error> {
    let image = Rc::new(volumes.attach(&name).await?);
    attached();
    let (found, (detach, asked)) = (read_all(&image).await?, oneshot::channel());
    let session = Session { node, image: Rc::downgrade(&image), detach };
    scree_io::spawn(async move {
        if let (Ok(done), Some(image)) = (asked.await, Rc::into_inner(image)) {
            image.close().await;
            _ = done.send(());
        }
    });
    Ok((session, found))
}

impl Storm {
    fn any_node(&self) -> usize {
        below(self.site.fleet.machines.len() as u64) as usize
    }

    fn new_name(&mut self) -> String {
        self.names += 1;
        format!("n{}", self.names)
    }

    fn volume(&mut self, name: &str) -> &mut Volume {
        self.volumes.get_mut(name).unwrap()
    }

    /// A fault in the midst of what has just been started, most likely at `node`; and its end.
    async fn strike(&mut self, node: usize) {
        pause([2_000, 10_000, 40_000, 600_000][below(4) as usize]).await;
        let node = if one_in(4) { self.any_node() } else { node };
        let (nodes, fleet) = (0..self.site.fleet.machines.len(), &mut self.site.fleet);
        match below(if nodes.len() == 1 { 3 } else { 6 }) {
            0 => nodes.clone().for_each(|node| fleet.cut_power(node)),
            1 => fleet.cut_power(node),
            2 => fleet.kill(node),
            3 => fleet.node(node).process.pause(),
            _ => fleet.set_links(host(node), CUT),
        }
        pause(if one_in(2) { 200_000 } else { 6_000_000 }).await;
        self.site.fleet.mend_links();
        for node in nodes {
            match &self.site.fleet.running[node] {
                Some(running) => running.process.resume(),
                None => self.site.start_node(node).await,
            }
        }
    }

    /// Repeats what fails for want of the cluster.
    async fn insist<T: 'static>(
        &self,
        work: impl AsyncFn(Volumes) -> Result<T, Error> + Clone + 'static,
    ) -> Result<T, String> {
        for _ in 0..20 {
            match self.site.on(self.any_node(), work.clone()).await.unwrap() {
                Err(Error::Records(scree_records::Error::Unavailable)) => {}
                outcome => return outcome.map_err(|error| format!("it failed: {error}")),
            }
        }
        Err("the cluster stays unavailable".into())
    }

    /// Runs a command, perhaps under a fault. False if it may or may not have been carried out.
    async fn command(
        &mut self,
        work: impl AsyncFnOnce(Volumes) -> Result<(), Error> + 'static,
    ) -> Result<bool, String> {
        self.site.fleet.wait_until(|status| status.ready).await;
        let (node, is_struck) = (self.any_node(), one_in(5));
        let outcome = self.site.on(node, work);
        if is_struck {
            self.strike(node).await;
        }
        match outcome.await {
            Ok(Ok(())) => return Ok(true),
            Ok(Err(error)) if !is_struck => return Err(format!("a command failed: {error}")),
            _ => {}
        }
        // What it has sent may still arrive.
        self.site.fleet.wait_until(|status| status.ready).await;
        sleep(Duration::from_secs(1)).await;
        Ok(false)
    }

    /// Whether the volume exists, and has the snapshot if one is named.
    async fn exists(&self, name: &str, snapshot: Option<&str>) -> Result<bool, String> {
        let all = self.insist(async |volumes| volumes.list().await).await?;
        let has = |info: &scree_volume::Info| {
            snapshot.is_none_or(|it| info.snapshots.iter().any(|other| other.name == it))
        };
        Ok(all.iter().any(|info| info.name == name && has(info)))
    }

    async fn detach(&mut self, name: &str) {
        if let Some(session) = self.volume(name).session.take() {
            let (done, detached) = oneshot::channel();
            _ = session.detach.send(done);
            _ = detached.await;
        }
    }

    /// Attaches it anew, and gives its bytes.
    async fn verify(&mut self, name: &str) -> Result<Vec<u8>, String> {
        let (session, found) = loop {
            let (node, name) = (self.any_node(), name.to_owned());
            match self
                .site
                .on(node, async move |volumes| attach(volumes, node, name, || ()).await)
                .await
                .unwrap()
            {
                Err(Error::Records(scree_records::Error::Unavailable)) => {}
                outcome => break outcome.map_err(|error| format!("attaching failed: {error}"))?,
            }
        };
        self.volume(name).session = Some(session);
        self.volume(name).contents.decide(name, &found).map(|()| found)
    }

    async fn bytes_of(&mut self, name: &str) -> Result<Vec<u8>, String> {
        match self.volume(name).contents.known() {
            Some(bytes) => Ok(bytes),
            None => self.verify(name).await,
        }
    }

    async fn verify_snapshot(&self, name: &str, snapshot: &str) -> Result<Vec<u8>, String> {
        let names = (name.to_owned(), snapshot.to_owned());
        let read = async move |volumes: Volumes| {
            read_all(&volumes.open_snapshot(&names.0, &names.1).await?).await
        };
        let found = self.insist(read).await?;
        self.volumes[name].snapshots[snapshot]
            .decide(&format!("{name}@{snapshot}"), &found)
            .map(|()| found)
    }

    /// Writes, and meanwhile perhaps a snapshot, a new writer and a fault.
    async fn burst(&mut self, name: &str) -> Verdict {
        let is_attached =
            self.volumes[name].session.as_ref().is_some_and(|it| it.image.strong_count() > 0);
        let bytes =
            if is_attached { self.bytes_of(name).await? } else { self.verify(name).await? };
        let (burst, snapshot) = (Rc::new(Burst::on(&bytes)), self.new_name());
        let Session { node, image, .. } = self.volumes[name].session.as_ref().unwrap();
        let (node, image, lanes) = (*node, image.clone(), burst.clone());
        let writing = self.site.on(node, async move |_| {
            let Some(image) = image.upgrade() else { return Ok(()) };
            try_join_all(lanes.lanes.iter().map(|lane| lanes.drive(lane, &image))).await.map(drop)
        });
        let (lanes, names, before) =
            (burst.clone(), (name.to_owned(), snapshot.clone()), burst.answered());
        let snapping = one_in(3).then(|| {
            self.site.on(self.any_node(), async move |volumes| {
                pause(20_000).await;
                let answered = lanes.answered();
                volumes.snapshot(&names.0, &names.1).await.map(|()| lanes.since(&answered))
            })
        });
        let (lanes, owned, other) = (burst.clone(), name.to_owned(), self.any_node());
        let taking = one_in(4).then(|| {
            self.site.on(other, async move |volumes| {
                pause(if one_in(2) { 20_000 } else { 1_000_000 }).await;
                attach(volumes, other, owned, || lanes.is_fenced.set(true)).await
            })
        });
        if one_in(3) {
            self.strike(node).await;
        }
        let (taken, snapped) = (join_all(taking).await.pop(), join_all(snapping).await.pop());
        writing.await.unwrap_or(Ok(()))?;
        self.answered += burst.answered().iter().sum::<usize>();
        self.volume(name).contents = burst.since(&burst.answered());
        match taken {
            Some(Ok(Ok((session, found)))) => {
                self.volume(name).session = Some(session);
                self.volume(name).contents.decide(name, &found)?;
            }
            Some(_) => self.volume(name).session = None,
            None => {}
        }
        match snapped {
            Some(Ok(Ok(contents))) => _ = self.volume(name).snapshots.insert(snapshot, contents),
            Some(_) => {
                sleep(Duration::from_secs(1)).await;
                if self.exists(name, Some(&snapshot)).await? {
                    self.volume(name).snapshots.insert(snapshot.clone(), burst.since(&before));
                    self.verify_snapshot(name, &snapshot).await?;
                }
            }
            None => {}
        }
        Ok(())
    }

    async fn create(&mut self) -> Verdict {
        let (name, size) = (self.new_name(), any_size());
        let owned = name.clone();
        if self.command(async move |volumes| volumes.create(&owned, size, &cold()).await).await?
            || self.exists(&name, None).await?
        {
            self.volumes.insert(name, Volume::holding(Contents::exactly(vec![0; size as usize])));
        }
        Ok(())
    }

    async fn snapshot(&mut self, name: &str) -> Verdict {
        // A write whose node has died may still arrive, until the next writer has come.
        self.bytes_of(name).await?;
        let snapshot = self.new_name();
        let (a, b) = (name.to_owned(), snapshot.clone());
        let is_done = self.command(async move |volumes| volumes.snapshot(&a, &b).await).await?;
        if is_done || self.exists(name, Some(&snapshot)).await? {
            let volume = self.volume(name);
            volume.snapshots.insert(snapshot.clone(), volume.contents.clone());
            if !is_done {
                self.verify_snapshot(name, &snapshot).await?;
            }
        }
        Ok(())
    }

    async fn delete(&mut self, name: &str) -> Verdict {
        self.detach(name).await;
        let owned = name.to_owned();
        if self.command(async move |volumes| volumes.delete(&owned).await).await?
            || !self.exists(name, None).await?
        {
            self.volumes.remove(name);
        }
        Ok(())
    }

    async fn resize(&mut self, name: &str) -> Verdict {
        let (old, size, owned) = (self.bytes_of(name).await?, any_size(), name.to_owned());
        self.detach(name).await;
        let mut new = old.clone();
        new.resize(size as usize, 0);

        let is_done =
            self.command(async move |volumes| volumes.resize(&owned, size, true).await).await?;
        self.volume(name).contents =
            Contents::one_of(if is_done { vec![new] } else { vec![old, new] });
        Ok(())
    }

    async fn with_snapshot(&mut self, name: &str, snapshot: &str) -> Verdict {
        let (a, b) = (name.to_owned(), snapshot.to_owned());
        let contents = self.volumes[name].snapshots[snapshot].clone();
        match below(6) {
            0 | 1 if self.volumes.len() < VOLUMES_MAX => {
                let (clone, c) = (self.new_name(), format!("n{}", self.names));
                let work =
                    async move |volumes: Volumes| volumes.clone_snapshot(&a, &b, &c, false).await;
                if self.command(work).await? || self.exists(&clone, None).await? {
                    self.volumes.insert(clone, Volume::holding(contents));
                }
            }
            2 => {
                let old = self.bytes_of(name).await?;
                self.detach(name).await;
                let is_done =
                    self.command(async move |volumes| volumes.roll_back(&a, &b).await).await?;
                self.volume(name).contents = match is_done {
                    true => contents,
                    false => {
                        Contents::one_of(vec![old, self.verify_snapshot(name, snapshot).await?])
                    }
                };
            }
            3 if self.volumes.len() < VOLUMES_MAX => self.mirror(name, snapshot).await?,
            4 => _ = self.verify_snapshot(name, snapshot).await?,
            _ => {
                if self.command(async move |volumes| volumes.delete_snapshot(&a, &b).await).await?
                    || !self.exists(name, Some(snapshot)).await?
                {
                    self.volume(name).snapshots.remove(snapshot);
                }
            }
        }
        Ok(())
    }

    /// Imports the diff, or else tries to import a part of it. Says whether the snapshot has arrived.
    async fn send(
        &mut self,
        source: &str,
        target: &str,
        from: Option<&str>,
        to: &str,
    ) -> Result<bool, String> {
        let names = (source.to_owned(), from.map(str::to_owned), to.to_owned());
        let diff = self
            .insist(async move |volumes| {
                export(&volumes, &names.0, names.1.as_deref(), Some(&names.2)).await
            })
            .await?;
        let (is_cut, owned) = (one_in(4), target.to_owned());
        let is_done = self
            .command(async move |volumes| {
                let len =
                    diff.len() - if is_cut { 1 + below(diff.len() as u64) as usize } else { 0 };
                match import(&volumes, &owned, &diff[..len], true).await {
                    Err(Error::Diff(scree_volume::diff::Flaw::CutShort)) if is_cut => Ok(()),
                    outcome => outcome,
                }
            })
            .await?;
        let has_arrived = self.exists(target, Some(to)).await?;
        if is_done && has_arrived == is_cut {
            return Err(format!("the import said otherwise: {has_arrived}"));
        } else if has_arrived {
            let contents = self.volumes[source].snapshots[to].clone();
            let volume =
                self.volumes.entry(target.into()).or_insert(Volume::holding(contents.clone()));
            volume.snapshots.insert(to.into(), contents.clone());
            volume.contents = contents;
        }
        Ok(has_arrived)
    }

    /// Copies two snapshots to a new volume, which may be written in between.
    async fn mirror(&mut self, name: &str, first: &str) -> Verdict {
        let mirror = self.new_name();
        let second = pick(self.volumes[name].snapshots.keys()).filter(|it| *it != first).cloned();
        if self.send(name, &mirror, None, first).await?
            && let Some(second) = second
        {
            if one_in(2) {
                self.burst(&mirror).await?;
                self.bytes_of(&mirror).await?;
                self.detach(&mirror).await;
            }
            self.send(name, &mirror, Some(first), &second).await?;
        }
        Ok(())
    }

    async fn step(&mut self) -> Verdict {
        let Some(name) = pick(self.volumes.keys()).cloned() else { return self.create().await };
        let (snapshot, owned) = (pick(self.volumes[&name].snapshots.keys()).cloned(), name.clone());
        let choice = below(24);
        tracing::debug!("step {choice} on {name}, {snapshot:?}");
        match (choice, snapshot) {
            (..=6, Some(snapshot)) => self.with_snapshot(&name, &snapshot).await,
            (7..=9, _) => self.snapshot(&name).await,
            (10, _) if self.volumes.len() > 1 => self.delete(&name).await,
            (11, _) => self.resize(&name).await,
            (12, _) => {
                self.command(async move |volumes| volumes.flatten(&owned).await).await.map(drop)
            }
            (13, _) => {
                self.detach(&name).await;
                pause(1_000_000).await;
                Ok(())
            }
            (14, _) => self
                .command(async move |volumes| export(&volumes, &owned, None, None).await.map(drop))
                .await
                .map(drop),
            _ => self.burst(&name).await,
        }
    }

    /// Checks all, and then that giving it all up, in one way or another, leaves nothing.
    async fn end(&mut self) -> Verdict {
        let names = Vec::from_iter(self.volumes.keys().cloned());
        for name in &names {
            self.verify(name).await?;
            self.detach(name).await;
            for snapshot in self.volumes[name].snapshots.keys() {
                self.verify_snapshot(name, snapshot).await?;
            }
        }
        self.site.fleet.wait_until_healthy().await;
        let survivor = pick(names.iter()).filter(|_| one_in(2));
        for name in names.iter().filter(|name| Some(*name) != survivor) {
            let name = name.clone();
            self.insist(async move |volumes| volumes.delete(&name).await).await?;
        }
        let Some(name) = survivor else { return self.site.wait_until_empty_but_for(0).await };
        for snapshot in self.volumes[name].snapshots.keys() {
            let (name, snapshot) = (name.clone(), snapshot.clone());
            self.insist(async move |volumes| volumes.delete_snapshot(&name, &snapshot).await)
                .await?;
        }
        // The sweeps must not have taken what it needs.
        pause(2_000_000).await;
        self.verify(name).await?;
        self.detach(name).await;
        let (name, step) = (name.clone(), 1 + below(40 * BLOCK));
        self.insist(async move |volumes| {
            let image = volumes.attach(&name).await?;
            let parts = (0..image.size())
                .step_by(step.max(1000) as usize)
                .map(|at| at..image.size().min(at + step.max(1000)));
            try_join_all(parts.map(|part| image.zero(part))).await.map(drop)
        })
        .await?;
        // Its name, head and gate, and the roster.
        self.site.wait_until_empty_but_for(4).await
    }
}

/// Gives the number of answered writes.
async fn simulate(planted: Option<Bug>) -> Result<usize, String> {
    let (nodes, drives) = [(1, 3), (1, 3), (1, 4), (3, 1)][below(4) as usize];
    let site = Site::start(nodes, drives, tuning(), |settings| settings.planted = planted).await;
    let mut storm = Storm { site, volumes: BTreeMap::new(), names: 0, answered: 0 };
    for _ in 0..STEPS {
        storm.step().await?;
    }
    storm.end().await.map(|()| storm.answered)
}

#[test]
fn no_answered_write_is_lost_and_no_space_leaks() {
    let (seeds, writes) = (Cell::new(0), Cell::new(0));
    sim::for_seeds(150, |seed| {
        let answered =
            sim::run(seed, simulate(None)).unwrap_or_else(|violation| panic!("{violation}"));
        seeds.update(|count| count + 1);
        writes.update(|count| count + answered);
    });
    println!("{} writes were answered in {} seeds", writes.get(), seeds.get());
    assert!(seeds.get() == 1 || writes.get() >= 20 * seeds.get(), "the writers did little");
}

#[test]
fn an_early_acknowledgement_is_caught() {
    let is_caught = |seed: &u64| {
        sim::run(*seed, simulate(Some(Bug::EarlyAcknowledgement)))
            .is_err_and(|it| it.starts_with("wrong bytes"))
    };
    let seed = (0..2000).find(is_caught).expect("it went unnoticed");
    assert!(sim::run(seed, simulate(None)).is_ok());
    println!("caught by seed {seed}");
}
