//! The library against the real binary: the one in `SCREE_BINARY`, or else the release build.

use std::net::TcpListener;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};

use futures_util::future::{join, join_all};
use scree_client::{Batch, Bytes, Client, Denial, Error, Key, Retention, Wait};
use tempfile::TempDir;
use tokio::time::timeout;

fn scree() -> Command {
    let built = || concat!(env!("CARGO_MANIFEST_DIR"), "/../../target/release/scree").into();
    let binary: PathBuf = std::env::var_os("SCREE_BINARY").unwrap_or_else(built).into();
    assert!(binary.is_file(), "{} is missing: run `make test`", binary.display());
    let mut command = Command::new(binary);
    command.env_clear().env("SCREE_CONFIG", "/dev/null");
    command
}

struct Node {
    process: Child,
    dir: TempDir,
}

impl Node {
    fn start() -> Self {
        static NEXT_PORT: AtomicU16 = AtomicU16::new(19_000);
        let is_free =
            |port: &u16| (0..3).all(|it| TcpListener::bind(("127.0.0.1", port + it)).is_ok());
        let port = (0..100).map(|_| NEXT_PORT.fetch_add(10, Relaxed)).find(is_free).unwrap();
        let (dir, mut dev) = (TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), scree());
        dev.args(["dev", "--drive-size=128MiB", &format!("--port={port}"), "--dir"])
            .arg(dir.path());
        let node = Self { process: dev.stdout(Stdio::null()).spawn().unwrap(), dir };
        let began = Instant::now();
        while node.run(&["token", "list"]).is_none() {
            assert!(began.elapsed() < Duration::from_secs(60), "the node does not start");
            std::thread::sleep(Duration::from_millis(20));
        }
        node
    }

    fn run(&self, args: &[&str]) -> Option<Vec<u8>> {
        let env = std::fs::read_to_string(self.dir.path().join("env")).ok()?;
        let env = env.lines().filter_map(|line| line.strip_prefix("export ")?.split_once('='));
        let output = scree().args(args).envs(env).output().unwrap();
        output.status.success().then_some(output.stdout)
    }

    /// With its token's id.
    fn client(&self, flags: &[&str]) -> (Client, String) {
        let printed = self.run(&[&["token", "create", "--json"], flags].concat()).unwrap();
        let access: serde_json::Value = serde_json::from_slice(&printed).unwrap();
        let [nodes, token, key, id] =
            ["nodes", "token", "key", "id"].map(|it| access[it].as_str().unwrap());
        (Client::connect(nodes, token, key).wait().unwrap(), id.into())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}

fn content(len: usize) -> Bytes {
    (0..len).map(|at| (at % 251) as u8).collect()
}

#[test]
fn values_of_any_size_come_back_and_stay_in_their_namespace() {
    let node = Node::start();
    let ((client, _), (other, _)) =
        (node.client(&["--namespace=a"]), node.client(&["--namespace=a.b"]));
    let key = Key::new(b"\xff\0name", b"\0field");
    for len in [0, 1, 65_536, 65_537, 4 << 20, (9 << 20) + 1] {
        let version = client.put(&key, content(len)).wait().unwrap();
        let value = client.get(&key).wait().unwrap().unwrap();
        assert!(value.data == content(len) && value.version == version, "{len}");
        let entry = client.list("", None).wait().unwrap().remove(0);
        assert_eq!((entry.key, entry.size, entry.version), (key.clone(), len as u64, version));
    }
    assert_eq!((other.get(&key).wait(), other.list("", None).wait()), (Ok(None), Ok(vec![])));
    assert_eq!(client.put([0; 1025], "").wait(), Err(Error::TooLarge));
    assert_eq!([(); 2].map(|()| client.delete(&key).wait()), [Ok(()), Ok(())]);
    assert_eq!(client.get(&key).wait(), Ok(None));
}

#[test]
fn a_batch_is_applied_whole_or_not_at_all() {
    let node = Node::start();
    let ((client, _), [a, b]) = (node.client(&[]), ["a", "b"].map(|field| Key::new("name", field)));
    let first = Batch::new().expect(&a, None).put(&a, "1").put(&b, content(100_000));
    let version = client.commit(first.clone()).wait().unwrap();
    assert_eq!(client.commit(first.delete(&b)).wait(), Err(Error::Conflict));
    let too_large = (0..40u8)
        .fold(Batch::new().delete(&a), |it, n| it.put(Key::new("name", [n]), content(60_000)));
    assert_eq!(client.commit(too_large).wait(), Err(Error::TooLarge));
    for wrong in [Batch::new(), Batch::new().delete(&a).put("another name", "")] {
        assert!(matches!(client.commit(wrong).wait(), Err(Error::Invalid(_))));
    }
    let fields = || {
        Vec::from_iter(
            client.list_fields("name", None).wait().unwrap().into_iter().map(|it| it.key),
        )
    };
    client.put("name2", "").wait().unwrap();
    assert_eq!(fields(), [a.clone(), b.clone()]);
    client.commit(Batch::new().expect(&b, Some(version)).delete(&a)).wait().unwrap();
    assert_eq!(fields(), [b]);
}

#[tokio::test]
async fn listings_page_and_more_watches_than_one_connection_takes_all_fire() {
    let node = Node::start();
    let ((client, _), keys) =
        (node.client(&[]), Vec::from_iter((0..1200).map(|n| Key::from(format!("k{n:04}")))));
    let mut watches = Vec::from_iter(keys.iter().map(|key| client.watch(key)));
    assert!(
        join_all(watches.iter_mut().map(|it| it.next())).await.iter().all(|it| *it == Ok(None))
    );
    assert!(timeout(Duration::from_millis(50), watches[0].next()).await.is_err());
    let puts = join_all(keys.iter().map(|key| client.put(key, "v")));
    let (seen, versions) = join(join_all(watches.iter_mut().map(|it| it.next())), puts).await;
    assert!(
        seen.into_iter()
            .zip(versions)
            .all(|(seen, put)| seen.unwrap().unwrap().version == put.unwrap())
    );
    assert_eq!(join(watches[7].next(), client.delete(&keys[7])).await, (Ok(None), Ok(())));

    // More than the turns that Tokio allows a task between two of its own waits.
    assert!(keys[8..300].iter().all(|key| client.get(key).wait().is_ok()));

    let mut listed = Vec::new();
    while let page = client.list("k", listed.last()).await.unwrap()
        && !page.is_empty()
    {
        listed.extend(page.into_iter().map(|entry| entry.key));
    }
    assert_eq!(listed, [&keys[..7], &keys[8..]].concat());
}

#[tokio::test]
async fn appends_keep_the_order_of_their_calls_whatever_their_size() {
    let node = Node::start();
    let log = node.client(&[]).0.create_log("log", Retention::default()).await.unwrap();
    let records =
        Vec::from_iter([5, 5 << 20, 0, 300_000, 7, 200_000, 200_000, 16 << 20, 1].map(content));
    let positions = join_all(records.iter().map(|record| log.append(record.clone()))).await;
    assert_eq!(positions, Vec::from_iter((0..9).map(Ok)));
    assert_eq!(log.append(content((16 << 20) + 1)).await, Err(Error::TooLarge));
    assert_eq!(log.append_at(8, vec!["late".into()]).await, Err(Error::TailMoved { tail: 9 }));
    log.invalidate(1).await.unwrap();
    assert_eq!(log.read(1).await, Err(Error::Invalidated { next: 2 }));
    for (mut reader, order) in
        [(log.forward(0), [0, 2, 3, 4, 5, 6, 7, 8]), (log.backward(99), [8, 7, 6, 5, 4, 3, 2, 0])]
    {
        let mut read = Vec::new();
        while let Some(more) = reader.next().await.unwrap() {
            read.extend(more.into_iter().map(|it| (it.position, it.data)));
        }
        assert!(read == order.map(|at| (at, records[at as usize].clone())));
    }
}

#[tokio::test]
async fn a_revocation_ends_watches_and_followers_with_the_reason() {
    let node = Node::start();
    let (client, id) = node.client(&[]);
    let (log, mut watch) =
        (client.create_log("log", Retention::default()).await.unwrap(), client.watch("key"));
    watch.next().await.unwrap();
    let (mut follower, denied) = (log.follow(0), Error::Denied(Denial::Revoked));
    let waiting = join(watch.next(), follower.next());
    let (outcomes, _) = join(waiting, async { node.run(&["token", "revoke", &id]).unwrap() }).await;
    assert_eq!(outcomes, (Err(denied.clone()), Err(denied.clone())));
    assert_eq!(client.put("key", content(1 << 20)).await, Err(denied));
}
