//! Bucket deletion against writers on other cores, in the simulator.

use std::rc::Rc;

use futures_util::future::{LocalBoxFuture, join_all};
use scree_cluster::Core;
use scree_io::sim::{self, below, one_in};
use scree_io::timeout;
use scree_protocol::{DriveId, Fault, MapView, Request, Response, Transport};
use scree_records::{Batch, Record, Scope};

use super::*;
use crate::stored::OBJECT;

const NAME: &str = "bucket";

/// A real node behind a network whose delays sometimes outlast a lease.
struct Distant {
    _core: Core,
    transport: Rc<dyn Transport>,
    /// Has no delays.
    near: Client,
}

async fn delay() {
    sleep(Duration::from_millis(below(if one_in(6) { 500 } else { 20 }))).await;
}

impl Distant {
    async fn start() -> Rc<Self> {
        let (core, near) = crate::testing::node(8 << 20, Some(256 << 10)).await;
        Rc::new(Self { near, transport: core.transport(), _core: core })
    }

    async fn count(&self, family: u8) -> usize {
        let scope = Scope::Prefix { prefix: Bytes::new(), delimiter: Bytes::new() };
        let query = ListQuery { family, scope, after: None, limit: 100 };
        self.near.list(query).await.unwrap().items.len()
    }

    /// As repair may.
    async fn raise_stamp(&self) {
        let locator = locator(NAME);
        if let Some((stamp, record)) = self.near.get(&locator, &BUCKET).await.unwrap() {
            let conditions = vec![(BUCKET, Expect::At(stamp))];
            let changes = vec![Change::Put(BUCKET, record)];
            _ = self.near.commit(Batch { locator, conditions, changes }).await;
        }
    }
}

impl Transport for Distant {
    fn map(&self) -> MapView {
        self.transport.map()
    }

    fn map_change(&self, limit: Duration) -> LocalBoxFuture<'_, ()> {
        self.transport.map_change(limit)
    }

    fn call(&self, to: DriveId, request: Request) -> LocalBoxFuture<'_, Result<Response, Fault>> {
        Box::pin(async move {
            delay().await;
            if one_in(12) {
                self.raise_stamp().await;
            }
            let response = self.transport.call(to, request).await;
            delay().await;
            response
        })
    }
}

/// Gives the locator if the write was acknowledged.
async fn write(core: Buckets, key: &str) -> Option<Bytes> {
    sleep(Duration::from_millis(below(1500))).await;
    let bucket = core.find(NAME).await.ok()?;
    let (locator, changes) = (bucket.id.locator(key), vec![Change::Put(OBJECT, Record::default())]);
    core.client
        .commit(Batch { locator: locator.clone(), conditions: Vec::new(), changes })
        .await
        .unwrap();
    core.confirm(&bucket, &locator).await.ok().map(|()| locator)
}

/// False if the bucket was already there.
async fn create(core: &Buckets) -> bool {
    core.create(NAME, UserId::ROOT, Config::default()).await.unwrap().is_none()
}

/// Deletes the bucket unless it crashes first, and may create it again.
async fn delete(core: Buckets) -> bool {
    delay().await;
    let deleted = timeout(Duration::from_millis(below(5000)), async {
        core.delete(NAME, core.find(NAME).await?.id).await
    })
    .await;
    if one_in(3) {
        create(&core).await;
    }
    matches!(deleted, Ok(Ok(())))
}

/// Says whether a deletion succeeded, and whether a write did.
async fn race() -> (bool, bool) {
    let node = Distant::start().await;
    let core = || Buckets::new(Client::new(node.clone(), 0));
    assert!(create(&core()).await);
    let writes = join_all(["a", "b"].map(|key| write(core(), key)));
    let deletions = join_all([delete(core()), delete(core())]);
    let (written, deleted) = futures_util::future::join(writes, deletions).await;

    let written: Vec<Bytes> = written.into_iter().flatten().collect();
    let survivor = core().find(NAME).await.ok();
    for locator in &written {
        assert!(
            survivor.as_ref().is_some_and(|bucket| bucket.id.key(locator).is_ok()),
            "an object lost its bucket"
        );
    }
    let objects = node.count(OBJECTS).await;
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
    let node = Distant::start().await;
    let core = || Buckets::new(Client::new(node.clone(), 0));
    let count = |family| node.count(family);
    create(&core()).await;
    let id = core().find(NAME).await.unwrap().id;
    let locator = id.locator("upload");
    let put = |family| Change::Put(Name::new(family, Bytes::new()), Record::default());
    let changes = vec![put(UPLOADS), put(PARTS)];
    core().client.commit(Batch { locator, conditions: Vec::new(), changes }).await.unwrap();

    let deleter = core();
    let deletion = timeout(Duration::from_millis(below(3000)), deleter.delete(NAME, id));
    _ = futures_util::future::join(write(core(), "a"), deletion).await;
    // A request that was abandoned may still be carried out.
    sleep(Duration::from_secs(1)).await;
    if core().find(NAME).await.is_ok() {
        assert_eq!(
            join_all([UPLOADS, PARTS].map(count)).await,
            [1, 1],
            "a surviving bucket lost its upload"
        );
        return false;
    }
    let unfinished = count(BUCKET.family).await == 1;
    if one_in(2) {
        assert!(create(&core()).await);
    } else {
        assert_eq!(core().delete(NAME, id).await.unwrap_err().code, Code::NoSuchBucket);
        assert_eq!(count(BUCKET.family).await, 0);
    }
    assert_eq!(
        join_all([OBJECTS, UPLOADS, PARTS].map(count)).await,
        [0; 3],
        "a deleted bucket left records"
    );
    unfinished
}

#[test]
fn uploads_go_if_and_only_if_their_bucket_does() {
    sim::for_seeds(3000, |seed| _ = sim::run(seed, delete_with_an_upload()));
    assert!((0..300).any(|seed| sim::run(seed, delete_with_an_upload())));
}
