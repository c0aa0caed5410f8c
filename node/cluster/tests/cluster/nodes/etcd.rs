//! A simulated etcd with the real one's default limits. It is reached over the simulated links.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard};

use bytes::Bytes;
use scree_cluster::{Etcd, Transaction};
use scree_io::sim::cross_to;
use scree_io::{Pending, spawn};
use tokio::sync::{Notify, oneshot};

pub const HOST: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 1, 1));
const OPERATIONS_MAX: usize = 128;
const REQUEST_BYTES_MAX: usize = 3 << 19;

#[derive(Clone, Default)]
pub struct Contents {
    revision: i64,
    /// Watches from before this are cancelled.
    compacted: i64,
    /// With the revision at which each was last put.
    keys: BTreeMap<String, (Bytes, i64)>,
    is_down: bool,
    /// It answers reads only.
    is_full: bool,
}

#[derive(Clone, Default)]
pub struct SimEtcd(Arc<(Mutex<Contents>, Notify)>);

impl SimEtcd {
    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.0.lock().unwrap()
    }

    pub fn set_down(&self, is_down: bool) {
        self.contents().is_down = is_down;
        self.0.1.notify_waiters();
    }

    pub fn set_full(&self, is_full: bool) {
        self.contents().is_full = is_full;
    }

    pub fn compact(&self) {
        let contents = &mut *self.contents();
        contents.compacted = contents.revision + 1;
    }

    pub fn snapshot(&self) -> Contents {
        self.contents().clone()
    }

    /// It is up afterwards.
    pub fn restore(&self, contents: Contents) {
        *self.contents() = contents;
        self.set_down(false);
    }

    pub async fn changed(&self) {
        self.0.1.notified().await;
    }

    /// A request that is on its way is carried out, whether or not its caller still waits.
    fn call<T: 'static>(&self, serve: impl FnOnce(&Self) -> T + 'static) -> Pending<T> {
        let (etcd, (done, answer)) = (self.clone(), oneshot::channel());
        spawn(async move {
            cross_to(HOST, false).await;
            let is_down = etcd.contents().is_down;
            let outcome = (!is_down).then(|| serve(&etcd));
            cross_to(HOST, true).await;
            drop(done.send(outcome));
        });
        Box::pin(async {
            answer.await.ok().flatten().ok_or(io::ErrorKind::ConnectionRefused.into())
        })
    }
}

impl Contents {
    fn apply(&mut self, Transaction { guard, puts, deletes }: Transaction) -> bool {
        let bytes: usize = puts.iter().map(|(key, value)| key.len() + value.len()).sum();
        assert!(puts.len() + deletes.len() <= OPERATIONS_MAX && bytes <= REQUEST_BYTES_MAX);
        assert!(puts.iter().all(|(key, _)| deletes.iter().all(|keys| !keys.contains(key))));
        if guard.is_some_and(|(key, value)| self.keys.get(&key).map(|(it, _)| it) != value.as_ref())
        {
            return false;
        }
        self.revision += 1;
        self.keys.retain(|key, _| deletes.iter().all(|keys| !keys.contains(key)));
        self.keys.extend(puts.into_iter().map(|(key, value)| (key, (value, self.revision))));
        true
    }
}

impl Etcd for SimEtcd {
    fn range(&self, keys: Range<String>) -> Pending<(i64, Vec<Bytes>)> {
        self.call(|etcd| {
            let contents = etcd.contents();
            (contents.revision, contents.keys.range(keys).map(|(_, (it, _))| it.clone()).collect())
        })
    }

    fn transact(&self, transaction: Transaction) -> Pending<Option<i64>> {
        if self.contents().is_full {
            let refusal = self.call(|_| ());
            return Box::pin(async { refusal.await.and(Err(io::ErrorKind::StorageFull.into())) });
        }
        self.call(|etcd| {
            let contents = &mut *etcd.contents();
            contents.apply(transaction).then(|| {
                etcd.0.1.notify_waiters();
                contents.revision
            })
        })
    }

    fn wait(&self, key: String, revision: i64) -> Pending<()> {
        let etcd = self.clone();
        Box::pin(async move {
            cross_to(HOST, false).await;
            let is_compacted = etcd.contents().compacted > revision + 1;
            let is_over = |it: &Contents| {
                is_compacted
                    || it.is_down
                    || it.keys.get(&key).is_some_and(|(_, at)| *at > revision)
            };
            while !is_over(&etcd.contents()) {
                etcd.changed().await;
            }
            let is_down = etcd.contents().is_down;
            cross_to(HOST, true).await;
            if is_down { Err(io::ErrorKind::ConnectionReset.into()) } else { Ok(()) }
        })
    }
}
