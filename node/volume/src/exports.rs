//! The volumes and snapshots that a node serves.
//!
//! A volume is attached on the core that its first connection came to. The others send their
//! requests there, so all connections see one engine.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::convert::Infallible;
use std::rc::{Rc, Weak};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use rustc_hash::FxHashMap;
use scree_io::{Mailbox, spawn, yield_now};
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use crate::attachment::Attachment;
use crate::image::Content;
use crate::{Counts, Error, Image, Result, Tuning, Volumes};

const JOBS_MAX: usize = 4096;
const JOBS_PER_TURN: usize = 256;

type Job = Box<dyn FnOnce(&Rc<Core>) + Send>;

#[derive(Clone)]
pub struct Exports(Arc<Shared>);

struct Shared {
    node: String,
    tuning: Tuning,
    /// By core, as is the next.
    mailboxes: Vec<Mailbox<Job>>,
    counts: Vec<Arc<Counts>>,
    /// By the export's name.
    homes: Mutex<BTreeMap<String, Home>>,
}

struct Home {
    core: usize,
    /// Each counts until its handle has been closed there.
    users: usize,
    traffic: Arc<Traffic>,
}

#[derive(Default)]
pub(crate) struct Traffic {
    size: AtomicU64,
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
}

/// An export that has connections, with what has passed since the first of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Served {
    pub name: String,
    pub size_bytes: u64,
    pub connections: usize,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

impl Exports {
    pub fn new(node: &str, cores: usize, tuning: Tuning) -> Self {
        let mailboxes = (0..cores).map(|_| Mailbox::new(JOBS_MAX)).collect();
        let counts = (0..cores).map(|_| Arc::default()).collect();
        Self(Arc::new(Shared {
            node: node.into(),
            tuning,
            mailboxes,
            counts,
            homes: Mutex::default(),
        }))
    }

    /// By core.
    pub fn counts(&self) -> &[Arc<Counts>] {
        &self.0.counts
    }

    pub fn volumes(&self, core: usize, client: scree_records::Client) -> Volumes {
        Volumes::new(client, self.0.tuning, &self.0.node, self.0.counts[core].clone())
    }

    fn homes(&self) -> MutexGuard<'_, BTreeMap<String, Home>> {
        self.0.homes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn served(&self) -> Vec<Served> {
        let describe = |(name, Home { users, traffic, .. }): (&String, &Home)| Served {
            name: name.clone(),
            size_bytes: traffic.size.load(Relaxed),
            connections: *users,
            read_bytes: traffic.read_bytes.load(Relaxed),
            written_bytes: traffic.written_bytes.load(Relaxed),
        };
        // One that is still being opened has no size.
        self.homes().iter().map(describe).filter(|it| it.size_bytes > 0).collect()
    }
}

/// A volume's attachment. It is locked while one begins or ends.
type Berth = tokio::sync::Mutex<Weak<Attachment>>;

pub(crate) struct Core {
    pub volumes: Volumes,
    exports: Exports,
    index: usize,
    /// By the export's name.
    berths: RefCell<BTreeMap<String, Rc<Berth>>>,
    /// By handle.
    images: RefCell<FxHashMap<u64, Image>>,
    last_handle: Cell<u64>,
}

/// `VOLUME`, or `VOLUME@SNAPSHOT`.
pub(crate) fn split(export: &str) -> (&str, Option<&str>) {
    export.split_once('@').map_or((export, None), |(name, snapshot)| (name, Some(snapshot)))
}

impl Core {
    pub fn new(exports: &Exports, index: usize, client: scree_records::Client) -> Rc<Self> {
        let (berths, images, last_handle) = Default::default();
        Rc::new(Self {
            volumes: exports.volumes(index, client),
            exports: exports.clone(),
            index,
            berths,
            images,
            last_handle,
        })
    }

    pub fn is_serving_any(&self) -> bool {
        !self.exports.homes().is_empty()
    }

    pub async fn receive(self: Rc<Self>) -> Infallible {
        loop {
            for _ in 0..JOBS_PER_TURN {
                self.exports.0.mailboxes[self.index].recv().await(&self);
            }
            yield_now().await;
        }
    }

    async fn at<T: Send + 'static>(
        self: &Rc<Self>,
        core: usize,
        work: impl AsyncFnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        if core == self.index {
            return work(self).await;
        }
        Box::pin(self.at_another(core, work)).await
    }

    async fn at_another<T: Send + 'static>(
        &self,
        core: usize,
        work: impl AsyncFnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let ((done, outcome), from) = (oneshot::channel(), self.index);
        let job = move |there: &Rc<Self>| {
            let there = there.clone();
            spawn(async move {
                let outcome = work(&there).await;
                // Only its own core may wake the caller.
                there.exports.0.mailboxes[from]
                    .send(Box::new(move |_| drop(done.send(outcome))))
                    .await;
            });
        };
        self.exports.0.mailboxes[core].send(Box::new(job)).await;
        outcome.await.unwrap_or(Err(Error::Records(scree_records::Error::Unavailable)))
    }

    /// It goes to its end even if the caller gives up, so that what it opens is closed.
    pub async fn open(self: &Rc<Self>, export: &str) -> Result<Rc<Handle>> {
        let (home, traffic) = {
            let mut homes = self.exports.homes();
            let new = || Home { core: self.index, users: 0, traffic: Arc::default() };
            let home = homes.entry(export.into()).or_insert_with(new);
            home.users += 1;
            (home.core, home.traffic.clone())
        };
        let (core, export) = (self.clone(), export.to_owned());
        let mut handle = Handle { core, export, home, number: 0, size: 0, traffic };
        let (done, outcome) = oneshot::channel();
        spawn(async move {
            let export = handle.export.clone();
            let opened =
                handle.core.at(home, async move |there| there.open_here(&export).await).await;
            drop(done.send(opened.map(|(number, size)| {
                (handle.number, handle.size) = (number, size);
                handle.traffic.size.store(size, Relaxed);
                Rc::new(handle)
            })));
        });
        outcome.await.unwrap_or(Err(Error::Records(scree_records::Error::Unavailable)))
    }

    async fn open_here(&self, export: &str) -> Result<(u64, u64)> {
        let image = match split(export) {
            (name, Some(snapshot)) => self.volumes.open_snapshot(name, snapshot).await?,
            (name, None) => self.join_or_attach(name).await?,
        };
        let (number, size) = (self.last_handle.get() + 1, image.size);
        self.last_handle.set(number);
        self.images.borrow_mut().insert(number, image);
        Ok((number, size))
    }

    async fn join_or_attach(&self, name: &str) -> Result<Image> {
        let berth = self.berths.borrow_mut().entry(name.into()).or_default().clone();
        let (mut berth, volume) = (berth.lock().await, self.volumes.find(name).await?);
        if let Some(attachment) = berth.upgrade().filter(|it| it.is_alive())
            && let (_, head) = volume.head().await?
            && attachment.check(&head).is_ok()
        {
            return Ok(Image { content: Content::Volume(attachment), size: head.size });
        }
        let image = self.volumes.attach_if(volume, |_| Ok(())).await?;
        if let Content::Volume(attachment) = &image.content {
            *berth = Rc::downgrade(attachment);
        }
        Ok(image)
    }

    async fn close_here(&self, export: &str, number: u64) {
        let berth = self.berths.borrow().get(export).cloned().unwrap_or_default();
        let _closing = berth.lock().await;
        let image = self.images.borrow_mut().remove(&number);
        if let Some(image) = image {
            image.close().await;
        }
        let mut homes = self.exports.homes();
        if homes.get_mut(export).is_some_and(|home| {
            home.users -= 1;
            home.users == 0
        }) {
            homes.remove(export);
            self.berths.borrow_mut().remove(export);
        }
    }
}

/// One connection's hold on an export. Dropping the last for a volume detaches it.
pub(crate) struct Handle {
    core: Rc<Core>,
    pub export: String,
    home: usize,
    number: u64,
    pub size: u64,
    pub traffic: Arc<Traffic>,
}

impl Handle {
    pub fn is_read_only(&self) -> bool {
        split(&self.export).1.is_some()
    }

    /// It must be polled to its end.
    pub async fn with_image<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Image) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let number = self.number;
        let work = async move |there: &Core| {
            let image = there.images.borrow().get(&number).cloned();
            work(image.ok_or(Error::Fenced)?).await
        };
        self.core.at(self.home, work).await
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        let (core, export, home, number) =
            (self.core.clone(), std::mem::take(&mut self.export), self.home, self.number);
        let close = async move |there: &Core| {
            there.close_here(&export, number).await;
            Ok(())
        };
        spawn(async move { _ = core.at(home, close).await });
    }
}
