//! A pool that is full, and what gives its space back.

use std::time::Duration;

use scree_fs::{Error, FileId, Kind, Mount, New, Opener, Options, Reference, Retention, Tuning};
use scree_io::{sim, sleep};

use crate::common::content;
use crate::site::{KEEP_ALL, KEEP_NOTHING, Site, bytes_of, tuning};

const FULL: Error = Error::Records(scree_records::Error::Full);

async fn put(mount: &Mount, directory: FileId, name: &str, data: Vec<u8>) -> Result<FileId, Error> {
    let id = match mount.create(directory, name.as_bytes(), &New::of(Kind::File)).await {
        Err(Error::Exists) => mount.lookup(directory, name.as_bytes()).await?.id,
        created => created?.id,
    };
    let (file, opener) = (mount.open(id).await?.0, Opener(scree_io::random()));
    file.resize(opener, 0).await?;
    file.write(opener, Some(0), data.into()).await?;
    file.commit().await.map(|()| id)
}

#[test]
fn a_pool_that_is_full_of_chunks_and_of_records_can_be_emptied() {
    sim::for_seeds(2, |seed| {
        sim::run(seed, async {
            let tuning =
                Tuning { shards: 4, patrol: Duration::from_millis(500), ..Tuning::default() };
            let site = Site::start(1, 3, tuning, KEEP_ALL, |_| {}).await;
            let system = site.system().await;
            let (mount, mut stored) =
                (Mount::new(&system, Options::default()).await.unwrap(), Vec::new());
            let top =
                mount.create(FileId::ROOT, b"top", &New::of(Kind::Directory)).await.unwrap().id;
            for len in [150_000, 20_000] {
                let refusal = loop {
                    match put(
                        &mount,
                        top,
                        &stored.len().to_string(),
                        content(stored.len() as u64, len),
                    )
                    .await
                    {
                        Ok(id) => stored.push((id, len)),
                        Err(error) => break error,
                    }
                };
                assert_eq!(refusal, FULL);
            }
            assert!(
                mount.space().await.unwrap().used_bytes
                    > stored.iter().map(|(_, len)| *len as u64).sum()
            );
            for (number, (id, len)) in stored.iter().enumerate() {
                assert_eq!(
                    bytes_of(&mount.open(*id).await.unwrap().0).await.unwrap(),
                    content(number as u64, *len)
                );
            }
            system.change_retention(|it| *it = KEEP_NOTHING).await.unwrap();
            for entry in mount.list(top, 0).await.unwrap().entries {
                mount.remove(top, &entry.name, false, 0).await.unwrap();
            }
            mount.remove(FileId::ROOT, b"top", true, 0).await.unwrap();
            mount.end().await.unwrap();
            // The head, the root, and each shard's gate and tally.
            site.wait_until_empty_but_for(10).await.unwrap();
            let mount = Mount::new(&system, Options::default()).await.unwrap();
            put(&mount, FileId::ROOT, "again", content(1, 200_000)).await.unwrap();
        });
    });
}

#[test]
fn versions_go_by_count_and_by_age_and_can_be_restored_until_then() {
    sim::for_seeds(5, |seed| {
        sim::run(seed, async {
            let tuning = Tuning { patrol: Duration::from_millis(500), ..tuning() };
            let site = Site::start(
                1,
                3,
                tuning,
                Retention { versions: 3, age: Duration::from_secs(20) },
                |_| {},
            )
            .await;
            let mount = Mount::new(&site.system().await, Options::default()).await.unwrap();
            let (directory, mut file) = (
                mount.create(FileId::ROOT, b"d", &New::of(Kind::Directory)).await.unwrap().id,
                FileId::ROOT,
            );
            for number in 1..=6 {
                file = put(&mount, directory, "f", content(number, 10_000)).await.unwrap();
            }
            sleep(Duration::from_secs(2)).await;
            let versions = mount.versions(file).await.unwrap();
            assert_eq!(Vec::from_iter(versions.iter().map(|it| it.id.counter)), [6, 5, 4, 3]);
            assert!(versions.is_sorted_by(|new, old| new.parent == Some(old.id)));
            mount
                .remove(directory, b"f", false, 0)
                .await
                .and(mount.remove(FileId::ROOT, b"d", true, 0).await)
                .unwrap();
            assert_eq!(mount.resolve_all(b"/d/f").await, Ok(vec![file]));
            mount.restore(Reference { file, version: Some(versions[3].id) }, None).await.unwrap();
            sleep(Duration::from_secs(25)).await;
            assert_eq!(
                Vec::from_iter(
                    mount.versions(file).await.unwrap().iter().map(|it| (it.id.counter, it.parent))
                ),
                [(7, Some(versions[3].id))]
            );
            let (restored, _) = mount.open(mount.resolve(b"d/f").await.unwrap()).await.unwrap();
            assert_eq!(bytes_of(&restored).await.unwrap(), content(3, 10_000));
        });
    });
}
