//! A signed file system on three nodes, of which some lie to clients.

use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use scree_fs::{Cache, Error, Kind, Mount, Options, Signing};
use scree_io::sim::{self, SimFolder, below, one_in};
use scree_io::sleep;
use scree_protocol::{Request, Response, WhichCopy};
use scree_records::{Name, Record, Stamp};

use crate::common::content;
use crate::freshness::asks;
use crate::laptop::{get, history, make, put, remove, view};
use crate::signing::{grant, mount_as, user};
use crate::site::{KEEP_ALL, Site, tuning};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Lie {
    #[default]
    None,
    AltersFragments,
    AltersRecords,
    SwapsRecords,
    ServesOld,
    HidesRecords,
    DeniesChanges,
    /// Whether it was asked to or not.
    Pledges,
    /// It serves what it would have if it had refused a writer.
    Refuses,
}

type Key = (Bytes, Name);

#[derive(Default)]
struct Plot {
    lie: Lie,
    liars: Vec<usize>,
    told: usize,
    /// The first that any node has served under each name, and the last.
    old: BTreeMap<Key, (Stamp, Record)>,
    latest: BTreeMap<Key, (Stamp, Record)>,
    unforged: BTreeMap<Key, (Stamp, Record)>,
}

fn flipped(bytes: &Bytes) -> Bytes {
    let (mut bytes, at) = (bytes.to_vec(), below(bytes.len() as u64) as usize);
    bytes[at] ^= 1 << below(8);
    bytes.into()
}

impl Plot {
    fn answer(&mut self, node: usize, request: &Request, response: &mut Response) {
        let lie = if self.liars.contains(&node) { self.lie } else { Lie::None };
        let key = match (request, &mut *response) {
            (_, Response::Data(data)) if lie == Lie::AltersFragments => {
                (*data, self.told) = (flipped(data), self.told + 1);
                return;
            }
            // The head, cells, old versions and leaves.
            (
                Request::Get { locator, name, .. }
                | Request::GetUnless { locator, name, .. }
                | Request::GetCopy { locator, name, .. },
                _,
            ) if [150, 153, 156, 158].contains(&name.family) => (locator.clone(), name.clone()),
            _ => return,
        };
        let is_asked_by_stamp = matches!(
            request,
            Request::GetUnless { .. } | Request::GetCopy { which: WhichCopy::OtherThan(_), .. }
        );
        match response {
            Response::Record(_) if lie == Lie::DeniesChanges && is_asked_by_stamp => {
                (*response, self.told) = (Response::Changed(false), self.told + 1);
            }
            Response::Changed(false) if lie == Lie::Pledges => {
                if matches!(request, Request::GetUnless { .. }) {
                    (*response, self.told) = (Response::Pledged, self.told + 1);
                }
            }
            Response::Changed(false) if !matches!(lie, Lie::None | Lie::DeniesChanges) => {
                *response = Response::Record(self.latest.get(&key).cloned());
            }
            _ => {}
        }
        let Response::Record(found) = response else { return };
        let Some(truth) = found.clone() else { return };
        self.old.entry(key.clone()).or_insert(truth.clone());
        self.latest.insert(key.clone(), truth.clone());
        *found = match lie {
            Lie::None | Lie::AltersFragments | Lie::DeniesChanges | Lie::Pledges => return,
            Lie::AltersRecords => {
                Some((truth.0, Record { value: flipped(&truth.1.value), ..truth.1.clone() }))
            }
            Lie::SwapsRecords => {
                let others =
                    Vec::from_iter(self.latest.iter().filter(|it| it.0.1.family == key.1.family));
                Some(others[below(others.len() as u64) as usize].1.clone())
            }
            Lie::ServesOld => self.old.get(&key).cloned(),
            Lie::HidesRecords => None,
            Lie::Refuses => self.unforged.get(&key).cloned().or(Some(truth.clone())),
        };
        self.told += usize::from(*found != Some(truth));
    }
}

/// What is logged on this thread.
#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl std::io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

struct Stage {
    site: Site,
    boss: Mount,
    plot: Arc<Mutex<Plot>>,
    log: Log,
}

impl Stage {
    fn begin(&self, lie: Lie, liars: &[usize]) {
        let plot = &mut *self.plot.lock().unwrap();
        (plot.lie, plot.liars, plot.told) = (lie, liars.into(), 0);
        self.log.0.lock().unwrap().clear();
    }

    /// The nodes that readers have named.
    fn accused(&self) -> Vec<usize> {
        let log = String::from_utf8(self.log.0.lock().unwrap().clone()).unwrap();
        (0..3)
            .filter(|node| log.contains(&format!("node {} (drive", crate::fleet::name(*node))))
            .collect()
    }
}

/// Each file has two versions, and the nodes have served both. Without `inspects` they store anything.
fn with_stage(seeds: u64, inspects: bool, test: impl AsyncFn(Stage) + Clone + 'static) {
    sim::for_seeds(seeds, |seed| {
        let (test, log) = (test.clone(), Log::default());
        let writer = log.clone();
        let subscriber = tracing_subscriber::fmt()
            .with_writer(move || writer.clone())
            .with_max_level(tracing::Level::WARN);
        let _logging = tracing::subscriber::set_default(subscriber.finish());
        sim::run(seed, async move {
            let (plot, signing) = (
                Arc::<Mutex<Plot>>::default(),
                if one_in(2) { Signing::Signed } else { Signing::Encrypted },
            );
            let adjust = |node, settings: &mut scree_cluster::Settings| {
                let plot = plot.clone();
                settings.liar = Some(Arc::new(move |request, response| {
                    plot.lock().unwrap().answer(node, request, response)
                }));
                settings.inspector = settings.inspector.filter(|_| inspects);
            };
            let site = Site::start_signed((3, 2), tuning(), KEEP_ALL, signing, adjust).await;
            site.fleet.wait_until_healthy().await;
            let boss = Mount::new(&site.system().await, Options::default()).await.unwrap();
            make(&boss, "d", Kind::Directory).await.unwrap();
            for round in 0..2 {
                for (number, len) in [50, 60, 900, 3000, 11_000].into_iter().enumerate() {
                    put(&boss, &format!("d/{number}"), content(10 * round + number as u64, len))
                        .await
                        .unwrap();
                }
                view(&boss).await.unwrap();
            }
            remove(&boss, "d/1").await.and(put(&boss, "new", "new").await).unwrap();
            if signing == Signing::Encrypted {
                boss.grant_reading(user(0).public())
                    .await
                    .and(boss.grant_reading(user(9).public()).await)
                    .unwrap();
            }
            test(Stage { site, boss, plot, log }).await;
        });
    });
}

#[test]
fn one_liar_changes_nothing_that_is_read_and_is_named() {
    let named = Rc::new(std::cell::RefCell::new(Vec::new()));
    let noted = named.clone();
    with_stage(6, true, async move |stage| {
        let (truth, liar) = (view(&stage.boss).await.unwrap(), below(3) as usize);
        for lie in [
            Lie::AltersFragments,
            Lie::AltersRecords,
            Lie::SwapsRecords,
            Lie::ServesOld,
            Lie::HidesRecords,
        ] {
            stage.begin(lie, &[liar]);
            let reader = mount_as(&stage.site, Some(user(9)), false).await.unwrap();
            assert_eq!(view(&reader).await.as_ref(), Ok(&truth), "{lie:?}");
            assert_eq!(
                history(&reader, truth["d/4"].0).await,
                Ok(vec![content(14, 11_000), content(4, 11_000)]),
                "{lie:?}"
            );
            assert!(stage.accused().iter().all(|node| *node == liar), "{lie:?}");
            noted.borrow_mut().extend((stage.accused() == [liar]).then_some(lie));
        }
    });
    let named = named.borrow();
    let is_named = |lie| named.contains(&lie) || std::env::var_os("SCREE_SEED").is_some();
    assert!(
        [
            Lie::AltersFragments,
            Lie::AltersRecords,
            Lie::SwapsRecords,
            Lie::ServesOld,
            Lie::HidesRecords
        ]
        .into_iter()
        .all(is_named)
    );
}

#[test]
fn one_honest_copy_is_enough_against_old_versions() {
    with_stage(6, true, async |stage| {
        let (truth, honest) = (view(&stage.boss).await, below(3) as usize);
        stage.begin(Lie::ServesOld, &[(honest + 1) % 3, (honest + 2) % 3]);
        assert_eq!(view(&mount_as(&stage.site, Some(user(9)), false).await.unwrap()).await, truth);
        assert!(stage.plot.lock().unwrap().told > 0);
    });
}

#[test]
fn one_honest_copy_is_enough_against_nodes_that_deny_a_change() {
    with_stage(6, true, async |stage| {
        let (reader, honest) =
            (mount_as(&stage.site, Some(user(9)), false).await.unwrap(), below(3) as usize);
        get(&reader, "d/0").await.and(put(&stage.boss, "d/0", "later").await).unwrap();
        stage.begin(Lie::DeniesChanges, &[(honest + 1) % 3, (honest + 2) % 3]);
        assert_eq!(get(&reader, "d/0").await, Ok(b"later".to_vec()));
        assert!(stage.plot.lock().unwrap().told > 0);
    });
}

#[test]
fn a_pledge_that_was_not_asked_for_spares_no_open_its_requests() {
    with_stage(3, true, async |stage| {
        let reader = mount_as(&stage.site, Some(user(9)), false).await.unwrap();
        let id = reader.resolve(b"d/0").await.unwrap();
        stage.begin(Lie::Pledges, &[0, 1, 2]);
        for _ in 0..3 {
            assert_eq!(asks(reader.open(id)).await, (None, true));
        }
        assert!(stage.plot.lock().unwrap().told > 0);
    });
}

#[test]
fn what_no_node_serves_rightly_is_an_error() {
    with_stage(3, true, async |stage| {
        let reader = mount_as(&stage.site, Some(user(9)), false).await.unwrap();
        for (lie, path) in [(Lie::AltersFragments, "d/3"), (Lie::AltersRecords, "d/0")] {
            stage.begin(lie, &[0, 1, 2]);
            assert_eq!(get(&reader, path).await, Err(Error::Forged));
            assert!(!stage.accused().is_empty());
        }
    });
}

#[test]
fn a_mount_accepts_nothing_older_than_it_has_seen_before_a_restart() {
    with_stage(3, true, async |stage| {
        let (disk, system) = (SimFolder::default(), stage.site.system().await);
        let options = Options {
            cache: Some(Cache { folder: Rc::new(disk.clone()), bytes_max: 1 << 20 }),
            ..Options::default()
        };
        let mount = Mount::new(&system, options.clone()).await.unwrap();
        let id = view(&mount).await.unwrap()["d/0"].0;
        mount.end().await.unwrap();
        drop(mount);
        disk.power_cut();
        let mounts = [
            Mount::new(&system, options).await.unwrap(),
            Mount::new(&system, Options::default()).await.unwrap(),
        ];
        stage.begin(Lie::ServesOld, &[0, 1, 2]);
        assert_eq!(mounts[0].open(id).await.err(), Some(Error::Forged));
        assert_eq!(stage.accused(), [0, 1, 2]);
        // One that has seen nothing cannot know.
        assert!(
            mounts[1].open(id).await.unwrap().1.version < {
                stage.begin(Lie::None, &[]);
                mounts[0].open(id).await.unwrap().1.version
            }
        );
    });
}

/// Has a writer without the right replace `d/0`, on nodes that store anything.
async fn forge(stage: &Stage, holder: u8, backdates: bool) {
    let (site, system) = (&stage.site, stage.site.system().await);
    let keys = scree_fs::Keys { identity: Some(user(holder)), owner: system.own_key() };
    let system = site.system_for(keys, scree_fs::Tuning { is_heedless: true, ..site.tuning });
    let (done, ended) = tokio::sync::oneshot::channel();
    let process = sim::Process::start(async move {
        let cheat = Mount::new(&system.await, Options::default()).await.unwrap();
        sleep(Duration::from_secs(3)).await;
        _ = done.send(put(&cheat, "d/0", "forged").await);
    });
    process.shift_wall_clock(if backdates { -10_000 } else { 0 });
    ended.await.unwrap().unwrap();
    process.kill();
}

#[test]
fn readers_refuse_what_was_written_without_the_right() {
    with_stage(12, false, async |stage| {
        make(&stage.boss, "other", Kind::Directory).await.unwrap();
        grant(&stage.boss, 1, "d", 2).await;
        grant(&stage.boss, 2, "other", 3600).await;
        view(&stage.boss).await.unwrap();
        // None, expired, expired and dated back, and for another subtree.
        let (holder, backdates) =
            [(0, false), (1, false), (1, true), (2, false)][below(4) as usize];
        let (id, mut honest) =
            (stage.boss.resolve(b"d/0").await.unwrap(), stage.plot.lock().unwrap().latest.clone());
        honest.retain(|(_, name), _| name.suffix.starts_with(&id.0.to_be_bytes()));
        forge(&stage, holder, backdates).await;
        let reader =
            async || get(&mount_as(&stage.site, Some(user(9)), false).await.unwrap(), "d/0").await;
        // Only the nodes can tell when a version was stored.
        assert_eq!(
            reader().await,
            if backdates { Ok(b"forged".into()) } else { Err(Error::Forged) }
        );
        // From now on the nodes are as if two had refused it, and one had not.
        let liar = below(3) as usize;
        stage.plot.lock().unwrap().unforged = honest;
        stage.begin(Lie::Refuses, &[(liar + 1) % 3, (liar + 2) % 3]);
        assert_eq!(
            reader().await,
            if backdates { Err(Error::Forged) } else { Ok(content(10, 50)) }
        );
        assert_eq!(stage.accused(), [liar], "{}", stage.log.0.lock().unwrap().escape_ascii());
    });
}
