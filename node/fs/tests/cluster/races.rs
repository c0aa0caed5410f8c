//! Particular orders of events between two mounts.

use std::time::Duration;

use futures_util::future::join;
use scree_fs::{
    Alteration, Error, FileId, Kind, Mount, New, Opener, Options, Reference, Renaming, Tuning,
};
use scree_io::{sim, sleep};

use crate::common::content;
use crate::site::{KEEP_ALL, Site, bytes_of, tuning};

const ROOT: FileId = FileId::ROOT;
const ME: Opener = Opener(1);

/// With a file `f` in the root.
fn with_two_mounts(test: impl AsyncFn(Mount, Mount, FileId) + Clone + 'static) {
    sim::for_seeds(3, |seed| {
        let test = test.clone();
        sim::run(seed, async move {
            let site =
                Site::start(1, 3, Tuning { page_entries_max: 2, ..tuning() }, KEEP_ALL, |_| {})
                    .await;
            let mount =
                async || Mount::new(&site.system().await, Options::default()).await.unwrap();
            let (here, there) = (mount().await, mount().await);
            let file = make(&here, ROOT, b"f", Kind::File).await;
            test(here, there, file).await;
        });
    });
}

async fn make(mount: &Mount, directory: FileId, name: &[u8], kind: Kind) -> FileId {
    mount.create(directory, name, &New::of(kind)).await.unwrap().id
}

async fn read(mount: &Mount, file: FileId) -> Vec<u8> {
    bytes_of(&mount.open(file).await.unwrap().0).await.unwrap()
}

#[test]
fn a_rename_sees_a_name_in_a_directory_that_was_split_since_it_was_cached() {
    with_two_mounts(async |here, there, _| {
        let directory = make(&here, ROOT, b"d", Kind::Directory).await;
        let inner = make(&here, directory, b"inner", Kind::Directory).await;
        make(&here, directory, b"source", Kind::Directory).await;
        for name in [b"x", b"y", b"z"] {
            make(&there, inner, name, Kind::Directory).await;
        }
        assert_eq!(
            here.rename((directory, b"source"), (inner, b"x"), Renaming::Refuse, 0).await,
            Err(Error::Exists)
        );
    });
}

#[test]
fn a_commit_takes_away_privileges_that_were_given_after_the_open() {
    with_two_mounts(async |here, there, id| {
        let (file, _) = here.open(id).await.unwrap();
        there
            .alter(id, None, Alteration { mode: Some(0o4755), ..Alteration::default() })
            .await
            .unwrap();
        file.drop_privileges(true).await.unwrap();
        file.write(ME, Some(0), "mine".into()).await.unwrap();
        file.commit().await.unwrap();
        assert_eq!(there.open(id).await.unwrap().1.mode, 0o755);
    });
}

#[test]
fn a_sticky_directory_protects_the_file_that_has_the_name_now() {
    with_two_mounts(async |here, there, _| {
        here.alter(ROOT, None, Alteration { mode: Some(0o1777), ..Alteration::default() })
            .await
            .unwrap();
        there.create(ROOT, b"g", &New { uid: 5, ..New::of(Kind::File) }).await.unwrap();
        assert_eq!(here.remove(ROOT, b"g", false, 6).await, Err(Error::NotPermitted));
        assert_eq!(
            here.rename((ROOT, b"g"), (ROOT, b"f"), Renaming::Replace, 5).await,
            Err(Error::NotPermitted)
        );
        here.remove(ROOT, b"g", false, 5).await.unwrap();
    });
}

#[test]
fn appends_keep_their_order_over_a_deletion_and_count_after_a_restoring() {
    with_two_mounts(async |here, there, id| {
        here.set_shared(id, true).await.unwrap();
        let (file, _) = here.open(id).await.unwrap();
        file.write(ME, None, "a".into()).await.unwrap();
        here.remove(ROOT, b"f", false, 0).await.unwrap();
        file.note_removal();
        file.write(ME, None, "b".into()).await.unwrap();
        assert_eq!(bytes_of(&file).await.unwrap(), b"ab");
        file.commit().await.unwrap();
        there.restore(Reference { file: id, version: None }, None).await.unwrap();
        file.write(ME, None, "c".into()).await.unwrap();
        file.commit().await.unwrap();
        assert_eq!(read(&there, id).await, b"abc");
    });
}

#[test]
fn a_write_that_is_committed_does_not_undo_a_later_truncation() {
    with_two_mounts(async |here, there, id| {
        here.set_shared(id, true).await.unwrap();
        let ((file, _), (other, _)) = (here.open(id).await.unwrap(), there.open(id).await.unwrap());
        file.write(ME, Some(9000), "far".into()).await.unwrap();
        let (committed, written) =
            join(file.commit(), file.write(ME, Some(0), "near".into())).await;
        committed.and(written).unwrap();
        other.resize(ME, 0).await.and(other.commit().await).unwrap();
        file.commit().await.unwrap();
        assert_eq!(read(&there, id).await, b"near");
    });
}

#[test]
fn writing_over_what_is_not_committed_gives_its_space_back() {
    with_two_mounts(async |here, there, id| {
        let (file, _) = here.open(id).await.unwrap();
        for pass in 0..150 {
            file.write(ME, Some(0), content(pass, 8000).into()).await.unwrap();
            sleep(Duration::from_millis(5)).await;
        }
        sleep(Duration::from_secs(10)).await;
        assert!(here.space().await.unwrap().used_bytes < 300_000);
        assert_eq!(read(&there, id).await, b"");
        file.commit().await.unwrap();
        assert_eq!(read(&there, id).await, content(149, 8000));
    });
}
