//! Versions, uploads and lifecycle rules under power cuts: nothing is lost, and nothing is left.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{join, join_all};
use scree_io::sim::{self, below, one_in};
use scree_io::{now, sleep};
use scree_records::{ListQuery, Scope};

use crate::common::{content, trace};
use crate::fleet::Fleet;
use crate::http::{DAY, NODES, ask, insist, must, serve};

const KEYS: [&str; 2] = ["/data/a", "/data/b"];
/// Inside the record, and in a chunk.
const SIZES: [usize; 2] = [300, 66_000];

struct Written {
    key: &'static str,
    version: String,
    /// `None` for a delete marker.
    seed: Option<u64>,
    /// Ticks of [`Model::clock`].
    span: (u64, u64),
}

#[derive(Default)]
struct Model {
    clock: Cell<u64>,
    acknowledged: RefCell<Vec<Written>>,
    /// Versions whose removal was asked for, and those for which it was acknowledged.
    doomed: RefCell<BTreeSet<String>>,
    removed: RefCell<BTreeSet<String>>,
}

/// It begins with its seed, so that any version can be checked.
fn body(seed: u64) -> Vec<u8> {
    [&seed.to_le_bytes()[..], &content(seed, SIZES[seed as usize % 2])].concat()
}

fn seed_of(bytes: &[u8]) -> u64 {
    let seed = u64::from_le_bytes(*bytes.first_chunk().unwrap());
    assert!(bytes == body(seed), "wrong bytes");
    seed
}

impl Model {
    fn tick(&self) -> u64 {
        self.clock.replace(self.clock.get() + 1)
    }

    async fn act(&self) -> Option<()> {
        let (key, seed) = (KEYS[below(2) as usize], self.tick());
        let (answer, content) = match below(8) {
            0 => (ask(&format!("DELETE {key}"), &[]).await?, None),
            1 | 2 => (upload(key, seed).await?, Some(seed)),
            3 => return self.remove_a_version().await,
            4 => {
                let answer = ask(&format!("GET {key}"), &[]).await?;
                return (answer.status != 404).then(|| _ = seed_of(&answer.body));
            }
            _ => (ask(&format!("PUT {key}"), &body(seed)).await?, Some(seed)),
        };
        assert!(answer.status < 300, "{}", String::from_utf8_lossy(&answer.body));
        let version = answer.header("x-amz-version-id").unwrap().into();
        let written = Written { key, version, seed: content, span: (seed, self.tick()) };
        self.acknowledged.borrow_mut().push(written);
        Some(())
    }

    async fn remove_a_version(&self) -> Option<()> {
        let at = below(self.acknowledged.borrow().len() as u64 + 1) as usize;
        let (key, version) =
            self.acknowledged.borrow().get(at).map(|it| (it.key, it.version.clone()))?;
        self.doomed.borrow_mut().insert(version.clone());
        assert_eq!(ask(&format!("DELETE {key}?versionId={version}"), &[]).await?.status, 204);
        self.removed.borrow_mut().insert(version);
        Some(())
    }

    async fn verify(&self) {
        let listing = must("GET /data?versions", "").await;
        let listed = Vec::from_iter(listing.all("Key").into_iter().zip(listing.all("VersionId")));
        let mut found = Vec::new();
        for (key, version) in &listed {
            let answer = insist(&format!("GET /data/{key}?versionId={version}"), &[]).await;
            found.push((answer.status != 405).then(|| seed_of(&answer.body)));
        }
        let seeds = Vec::from_iter(found.iter().flatten());
        assert_eq!(BTreeSet::from_iter(&seeds).len(), seeds.len(), "a write was applied twice");
        for key in KEYS {
            let current = insist(&format!("GET {key}"), &[]).await;
            let newest = listed.iter().position(|(other, _)| key.ends_with(other));
            assert_eq!(
                (current.status != 404).then(|| seed_of(&current.body)),
                newest.and_then(|at| found[at])
            );
        }
        let place = |it: &Written| listed.iter().position(|(_, version)| *version == it.version);
        for written in &*self.acknowledged.borrow() {
            let Some(at) = place(written) else {
                assert!(self.doomed.borrow().contains(&written.version), "a version was lost");
                continue;
            };
            assert!(found[at] == written.seed && !self.removed.borrow().contains(&written.version));
            let is_later = |it: &&Written| it.key == written.key && it.span.0 > written.span.1;
            let mut later =
                self.acknowledged.borrow().iter().filter(is_later).map(place).collect::<Vec<_>>();
            later.retain(|place| *place > Some(at));
            assert_eq!(later, [], "versions are out of order");
        }
    }
}

/// With a part that is replaced and one that is left out. It may be aborted or abandoned.
async fn upload(key: &str, seed: u64) -> Option<crate::http::Answer> {
    let id = ask(&format!("POST {key}?uploads"), &[]).await?.all("UploadId").remove(0);
    let part = async |number, bytes: &[u8]| {
        ask(&format!("PUT {key}?partNumber={number}&uploadId={id}"), bytes).await
    };
    part(1, b"replaced").await?;
    part(2, b"left out").await;
    let etag = part(1, &body(seed)).await?.header("ETag")?.to_owned();
    if one_in(4) {
        let abort = format!("DELETE {key}?uploadId={id}");
        return if one_in(2) { ask(&abort, &[]).await.and(None) } else { None };
    }
    let parts = format!(
        "<CompleteMultipartUpload><Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part></CompleteMultipartUpload>"
    );
    // Of two that race, the loser is refused only if the key has moved on already.
    let line = format!("POST {key}?uploadId={id}");
    let (first, second) = join(ask(&line, parts.as_bytes()), ask(&line, parts.as_bytes())).await;
    first.into_iter().chain(second).min_by_key(|answer| answer.status).filter(|it| it.status == 200)
}

async fn under_power_cuts(fleet: &mut Fleet, work: impl Future<Output = ()>) {
    let is_done = Cell::new(false);
    let cuts = async {
        for _ in 0..3 {
            sleep(Duration::from_millis(below(1500))).await;
            if is_done.get() {
                return;
            }
            let node = below(NODES as u64) as usize;
            fleet.cut_power(node);
            sleep(Duration::from_millis(below(3000))).await;
            fleet.start(node).await;
            serve(fleet, node);
            fleet.wait_until_healthy().await;
        }
    };
    let work = async {
        work.await;
        is_done.set(true);
    };
    join(work, cuts).await;
}

/// Sets a rule, and waits until no listing has anything that it should act on.
async fn apply_rule(fleet: &mut Fleet, actions: &str, is_left: impl AsyncFn() -> bool) {
    let rule = format!(
        "<LifecycleConfiguration><Rule><Status>Enabled</Status>{actions}</Rule></LifecycleConfiguration>"
    );
    must("PUT /data?lifecycle", &rule).await;
    let began = now();
    under_power_cuts(fleet, async {
        while is_left().await {
            assert!(now() - began < 10 * DAY, "the rule does not finish: {actions}");
            sleep(DAY / 8).await;
        }
    })
    .await;
}

async fn simulate() {
    let mut fleet = Fleet::started(NODES, 2).await;
    (0..NODES).for_each(|node| serve(&fleet, node));
    let admin = fleet.node(0).admin();
    let create = async move |_| admin.create_pool("cold", "2+1".parse().unwrap(), None, None).await;
    fleet.node(0).with_client(create).await.unwrap();
    must("PUT /data", "").await;
    if one_in(2) {
        let rule = "<Rule><ApplyServerSideEncryptionByDefault><SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault></Rule>";
        let root = "ServerSideEncryptionConfiguration";
        must("PUT /data?encryption", &format!("<{root}>{rule}</{root}>")).await;
    }
    let model = Model::default();
    let (seed, version) = (model.tick(), "null".into());
    assert_eq!(insist("PUT /data/a", &body(seed)).await.status, 200);
    model.acknowledged.borrow_mut().push(Written {
        key: KEYS[0],
        version,
        seed: Some(seed),
        span: (0, 0),
    });
    must(
        "PUT /data?versioning",
        "<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>",
    )
    .await;

    let worker = async |_| {
        for _ in 0..10 {
            model.act().await;
            sleep(Duration::from_millis(below(if one_in(3) { 900 } else { 2 }))).await;
        }
    };
    under_power_cuts(&mut fleet, async { drop(join_all((0..3).map(worker)).await) }).await;
    // A request whose client has given up may still be waiting out a failover.
    sleep(Duration::from_secs(11)).await;
    model.verify().await;

    let versions = async || must("GET /data?versions", "").await;
    let moves = "<Filter><ObjectSizeGreaterThan>0</ObjectSizeGreaterThan></Filter>\
        <Transition><Days>0</Days><StorageClass>COLD</StorageClass></Transition>\
        <NoncurrentVersionTransition><NoncurrentDays>0</NoncurrentDays><StorageClass>COLD</StorageClass>\
        </NoncurrentVersionTransition>";
    apply_rule(&mut fleet, moves, async || {
        versions().await.all("StorageClass").contains(&"STANDARD".into())
    })
    .await;
    model.verify().await;

    let expiry = "<Filter/><Expiration><Days>1</Days></Expiration>\
        <NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>\
        <AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>";
    let holds_keys = async || {
        [versions().await, must("GET /data?uploads", "").await]
            .iter()
            .any(|it| !it.all("Key").is_empty())
    };
    apply_rule(&mut fleet, expiry, holds_keys).await;

    // Objects, uploads, parts, versions, chains and leftovers.
    for family in 2..=7 {
        let scope = Scope::Prefix { prefix: Bytes::new(), delimiter: Bytes::new() };
        let query = ListQuery { family, scope, after: None, limit: 10 };
        let page = fleet.node(0).with_client(async move |client| client.list(query).await).await;
        assert_eq!(page.unwrap().items, [], "family {family}");
    }
    // Only fragments are in the second pool; the first has the bucket and the groups' own records too.
    fleet
        .wait_until(|status| status.pools[0].used_bytes < 30_000 && status.pools[1].used_bytes == 0)
        .await;
}

#[test]
fn versions_uploads_and_rules_lose_nothing_and_leak_nothing() {
    trace();
    sim::for_seeds(25, |seed| sim::run(seed, simulate()));
}
