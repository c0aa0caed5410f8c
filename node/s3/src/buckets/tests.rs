//! Bucket deletion against writers on other cores, in the simulator.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::{LocalBoxFuture, join_all};
use scree_io::sim::{self, below, one_in};
use scree_io::timeout;
use scree_protocol::{
    DriveId, Epoch, Fault, Group, Map, MapView, Page, Pool, Request, Response, Transport,
};

use super::*;
use crate::stored::OBJECT;

const NAME: &str = "bucket";

/// Linearizable records behind a network whose delays sometimes outlast a lease.
#[derive(Default)]
struct Model {
    records: RefCell<BTreeMap<(Name, Bytes), (Stamp, Record)>>,
    sequence: Cell<u64>,
}

async fn delay() {
    sleep(Duration::from_millis(below(if one_in(6) { 500 } else { 20 }))).await;
}

impl Model {
    fn stamp(&self) -> Stamp {
        self.sequence.set(self.sequence.get() + 1);
        Stamp { epoch: Epoch(1), sequence: self.sequence.get() }
    }

    fn apply(&self, request: Request) -> Result<Response, Fault> {
        let mut records = self.records.borrow_mut();
        if one_in(12) {
            // As repair does.
            records.values_mut().for_each(|(stamp, _)| *stamp = self.stamp());
        }
        match request {
            Request::Get { locator, name, .. } => {
                Ok(Response::Record(records.get(&(name, locator)).cloned()))
            }
            Request::List {
                query: ListQuery { family, scope: Scope::Prefix { prefix, .. }, .. },
                ..
            } => {
                let keys = records
                    .keys()
                    .filter(|(name, at)| name.family == family && at.starts_with(&prefix));
                let items = keys.map(|(_, locator)| Listed::Prefix(locator.clone())).collect();
                Ok(Response::Page(Page { items, more: false }))
            }
            Request::Commit { batch: Batch { locator, conditions, changes }, .. } => {
                for (name, expect) in conditions {
                    let found = records.get(&(name, locator.clone()));
                    if expect != found.map_or(Expect::Absent, |(stamp, _)| Expect::At(*stamp)) {
                        return Err(Fault::Conflict);
                    }
                }
                let stamp = self.stamp();
                for change in changes {
                    match change {
                        Change::Put(name, record) => {
                            records.insert((name, locator.clone()), (stamp, record))
                        }
                        // No record here has a suffix.
                        Change::Delete(name) | Change::DeletePrefix(name) => {
                            records.remove(&(name, locator.clone()))
                        }
                    };
                }
                Ok(Response::Committed(stamp))
            }
            other => panic!("buckets have no use for {other:?}"),
        }
    }
}

impl Transport for Model {
    fn map(&self) -> MapView {
        let (epoch, primary) = (Epoch(1), DriveId(0));
        let groups = vec![Group { epoch, wanted: vec![primary], in_sync: vec![primary], primary }];
        let pools = vec![Pool { coding: "1+0".parse().unwrap(), group_bits: 0, groups }];
        MapView::Known(Arc::new(Map { drives: Vec::new(), pools }))
    }

    fn map_change(&self, limit: Duration) -> LocalBoxFuture<'_, ()> {
        Box::pin(sleep(limit))
    }

    fn call(&self, _: DriveId, request: Request) -> LocalBoxFuture<'_, Result<Response, Fault>> {
        Box::pin(async move {
            delay().await;
            let response = self.apply(request);
            delay().await;
            response
        })
    }
}

/// Gives the locator if the write was acknowledged.
async fn write(core: Buckets, key: &str) -> Option<Bytes> {
    sleep(Duration::from_millis(below(1500))).await;
    let id = core.find(NAME).await.ok()?;
    let (locator, changes) = (id.locator(key), vec![Change::Put(OBJECT, Record::default())]);
    core.client
        .commit(Batch { locator: locator.clone(), conditions: Vec::new(), changes })
        .await
        .unwrap();
    core.confirm(NAME, id, &locator).await.ok().map(|()| locator)
}

/// Deletes the bucket unless it crashes first, and may create it again.
async fn delete(core: Buckets) -> bool {
    delay().await;
    let deleted = timeout(Duration::from_millis(below(5000)), core.delete(NAME)).await;
    if one_in(3) {
        core.create(NAME).await.unwrap();
    }
    matches!(deleted, Ok(Ok(())))
}

/// Says whether a deletion succeeded, and whether a write did.
async fn race() -> (bool, bool) {
    let model = Rc::new(Model::default());
    let core = || Buckets::new(Client::new(model.clone(), 0));
    assert!(core().create(NAME).await.unwrap());
    let writes = join_all(["a", "b"].map(|key| write(core(), key)));
    let deletions = join_all([delete(core()), delete(core())]);
    let (written, deleted) = futures_util::future::join(writes, deletions).await;

    let written: Vec<Bytes> = written.into_iter().flatten().collect();
    let survivor = core().find(NAME).await.ok();
    for locator in &written {
        assert!(survivor.is_some_and(|id| id.key(locator).is_ok()), "an object lost its bucket");
    }
    let objects = model.records.borrow().keys().filter(|(name, _)| *name == OBJECT).count();
    assert_eq!(objects, written.len(), "a refused write left its record");
    if survivor.is_some() {
        assert!(write(core(), "later").await.is_some(), "the bucket is unusable");
    }
    (deleted.contains(&true), !written.is_empty())
}

#[test]
fn no_acknowledged_write_vanishes_with_its_bucket() {
    sim::for_seeds(3000, |seed| _ = sim::run(seed, race()));
}

#[test]
fn the_race_is_won_by_either_side() {
    let outcomes: Vec<_> = (0..200).map(|seed| sim::run(seed, race())).collect();
    for outcome in [(true, false), (false, true), (true, true)] {
        assert!(outcomes.contains(&outcome), "{outcome:?}");
    }
}

/// A deletion that may crash or lose to a write. Says whether it left its record behind.
async fn delete_with_an_upload() -> bool {
    let model = Rc::new(Model::default());
    let core = || Buckets::new(Client::new(model.clone(), 0));
    let count = |family| model.records.borrow().keys().filter(|(n, _)| n.family == family).count();
    core().create(NAME).await.unwrap();
    let locator = core().find(NAME).await.unwrap().locator("upload");
    let put = |family| Change::Put(Name::new(family, Bytes::new()), Record::default());
    let changes = vec![put(UPLOADS), put(PARTS)];
    core().client.commit(Batch { locator, conditions: Vec::new(), changes }).await.unwrap();

    let deleter = core();
    let deletion = timeout(Duration::from_millis(below(3000)), deleter.delete(NAME));
    _ = futures_util::future::join(write(core(), "a"), deletion).await;
    if core().find(NAME).await.is_ok() {
        assert_eq!((count(UPLOADS), count(PARTS)), (1, 1), "a surviving bucket lost its upload");
        return false;
    }
    let unfinished = count(BUCKET.family) == 1;
    if one_in(2) {
        assert!(core().create(NAME).await.unwrap());
    } else {
        assert_eq!(core().delete(NAME).await.unwrap_err().code, Code::NoSuchBucket);
        assert_eq!(count(BUCKET.family), 0);
    }
    assert_eq!([OBJECTS, UPLOADS, PARTS].map(count), [0; 3], "a deleted bucket left records");
    unfinished
}

#[test]
fn uploads_go_if_and_only_if_their_bucket_does() {
    sim::for_seeds(3000, |seed| _ = sim::run(seed, delete_with_an_upload()));
    assert!((0..300).any(|seed| sim::run(seed, delete_with_an_upload())));
}
