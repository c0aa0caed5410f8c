use scree_io::sim;
use scree_records::{Change, ChunkRun, PoolId};

use super::*;
use crate::accounts::UserId;
use crate::buckets::{Config, Section};
use crate::checksum::{Checksum, Kind};
use crate::cipher::Secret;
use crate::conditions::Precondition;
use crate::frames::{Encoder, Recipe};
use crate::stored::Segment;
use crate::testing;

fn enable_versioning(config: &mut Config) {
    let text = Section::Versioning.text(|document| _ = document.text("Status", "Enabled"));
    config.documents.insert(Section::Versioning, text);
}

/// Encrypted, with SHA-256 checksums. Its chunks are only named.
fn of_ten_thousand_parts(opened: Stamp) -> Object {
    let kind = Kind::find(|names| names.name == "SHA256").unwrap();
    let recipe = Recipe { key: Some(Secret::random()), ..Recipe::default() };
    let segment = Segment {
        size: 5 << 30,
        checksum: Some(Checksum { kind, digest: vec![0; 32], parts: 0 }),
        framing: Encoder::new(&recipe).map(|encoder| encoder.framing),
    };
    let run = |_| ChunkRun {
        pool: PoolId::DEFAULT,
        id: u128::from(scree_io::random()) << 64,
        len: 1,
        opened,
    };
    let mut object = Object::default();
    object.attributes.segments = vec![segment; 10_000];
    object.data.chunks = (0..10_000).map(run).collect();
    object
}

#[test]
fn the_largest_objects_can_be_replaced_versioned_and_removed() {
    sim::run(0, async {
        let (_core, client) = testing::node(128 << 20, None).await;
        let buckets = Buckets::new(client.clone());
        buckets.create("bucket", UserId::ROOT, Config::default()).await.unwrap();
        let target = Target::new(&buckets, buckets.find("bucket").await.unwrap(), "key");
        let put = async || {
            let (locator, changes) =
                (target.locator.clone(), vec![Change::Delete(Name::new(99, ""))]);
            let batch = scree_records::Batch { locator, conditions: Vec::new(), changes };
            let mut object = of_ten_thousand_parts(client.commit(batch).await.unwrap());
            target.put(Precondition::default(), &mut object).await.unwrap();
            object
        };
        put().await;
        let null = put().await;
        let enable = |_: &Known, _: &mut _, config: &mut Config| {
            enable_versioning(config);
            Ok(())
        };
        buckets.change(&target.bucket, enable).await.unwrap();
        let newest = put().await.summary.version.unwrap().id;
        target.remove(Which::Id(newest), Precondition::default(), false).await.unwrap().unwrap();
        assert!(target.find(Which::Current, false).await.unwrap().object.data == null.data);
    });
}

#[test]
fn a_write_that_rests_on_the_current_version_fails_once_there_is_another() {
    sim::run(0, async {
        let (_core, client) = testing::node(96 << 20, None).await;
        let (buckets, mut config) = (Buckets::new(client), Config::default());
        enable_versioning(&mut config);
        buckets.create("bucket", UserId::ROOT, config).await.unwrap();
        let target = Target::new(&buckets, buckets.find("bucket").await.unwrap(), "key");
        let always = Precondition::default();
        for (is_overtaken, is_deleted) in [(false, false), (true, false), (true, true)] {
            target.put(always, &mut Object::default()).await.unwrap();
            let found = target.find(Which::Current, false).await.unwrap();
            if is_deleted {
                target.delete(always, UserId::ROOT).await.unwrap();
            } else if is_overtaken {
                target.put(always, &mut Object::default()).await.unwrap();
            }
            let held = target.try_put(0, always, &mut Object::default(), found.guard()).await;
            assert_eq!(held.unwrap(), !is_overtaken);
        }
    });
}
