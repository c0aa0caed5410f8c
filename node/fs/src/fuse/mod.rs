//! A mount as a Linux file system. One thread reads the kernel's requests, and the caller's does them.

mod adapter;
pub mod control;
mod directories;
mod errno;
mod files;
mod jobs;
mod nodes;

use std::cell::{Cell, RefCell};
use std::io;
use std::ops::Range;
use std::path::Path;
use std::pin::pin;
use std::rc::Rc;
use std::sync::mpsc as blocking;

pub use fuser::MountOption;
use fuser::{Config, INodeNo, Notifier, Session, SessionACL};
use futures_util::future::{Either, select};
use rustc_hash::FxHashMap;
use scree_io::spawn;
use tokio::sync::{Notify, mpsc, oneshot};

use self::adapter::Adapter;
use crate::Mount;

/// The kernel's own read-ahead: two reads of the largest size.
const KERNEL_READ_AHEAD_KIBIBYTES: &str = "2048";

type Stale = (u64, Range<u64>, oneshot::Sender<()>);

pub struct Settings {
    /// Shown in the table of mounts.
    pub source: String,
    /// Not only the user who mounts it may use it.
    pub allows_others: bool,
    pub options: Vec<MountOption>,
    /// Who may give it orders, beside root.
    pub user: u32,
}

/// What the kernel has been told of a mount.
struct Served {
    mount: Mount,
    nodes: RefCell<nodes::Nodes>,
    files: RefCell<FxHashMap<u64, Rc<files::Handle>>>,
    directories: RefCell<FxHashMap<u64, directories::Cursor>>,
    last_handle: Cell<u64>,
    complained: Cell<Option<std::time::Instant>>,
    /// The requests that wait for a lock, by id.
    waits: RefCell<FxHashMap<u64, Rc<Notify>>>,
    user: u32,
    /// The orders that are being answered, by thread.
    calls: RefCell<std::collections::BTreeMap<u32, control::Call>>,
    notifier: Notifier,
    /// Nodes whose pages are stale. Dropping those may wait for a read, so a thread of its own does it.
    stale: blocking::Sender<Stale>,
    /// Closes once nothing is left of this, and so no request is under way.
    _alive: mpsc::Sender<()>,
}

/// Returns once it has been unmounted, which `stop` brings about. `ready` is called once it can be used.
pub async fn serve(
    mount: Mount,
    path: &Path,
    settings: Settings,
    ready: impl FnOnce() + Send + 'static,
    stop: impl Future<Output = ()>,
) -> io::Result<()> {
    let mut config = Config::default();
    config.mount_options = settings.options;
    config.mount_options.extend([
        MountOption::FSName(settings.source),
        // Unlike `Subtype`, it also reaches the kernel when root mounts without `fusermount3`.
        MountOption::CUSTOM("subtype=scree".into()),
        MountOption::DefaultPermissions,
    ]);
    if !mount.is_writable() {
        config
            .mount_options
            .retain(|option| *option != MountOption::RW && *option != MountOption::RO);
        config.mount_options.push(MountOption::RO);
    }
    config.acl = if settings.allows_others { SessionACL::All } else { SessionACL::Owner };
    // The kernel bounds the requests that are under way.
    let (jobs, mut queue) = mpsc::unbounded_channel();
    let mut session =
        Session::new(Adapter::new(jobs::Jobs(jobs), mount.is_writable()), path, &config)?;
    let (notifier, mut unmounter, path) =
        (session.notifier(), session.unmount_callable(), path.to_owned());
    let ((stale, stale_nodes), (_alive, mut ended)) =
        (blocking::channel::<Stale>(), mpsc::channel(1));
    let (nodes, files, directories, last_handle, complained, waits) = Default::default();
    let served = Rc::new(Served {
        mount,
        nodes,
        files,
        directories,
        last_handle,
        complained,
        waits,
        user: settings.user,
        calls: RefCell::default(),
        notifier: notifier.clone(),
        stale,
        _alive,
    });
    let thread = |name: &str| std::thread::Builder::new().name(name.into());
    let reader = thread("scree-fuse").spawn(move || session.run())?;
    thread("scree-notify").spawn(move || {
        widen_read_ahead(&path);
        ready();
        for (node, range, _done) in stale_nodes {
            // It fails only if the kernel no longer has the node.
            _ = notifier.inval_inode(
                INodeNo(node),
                range.start as i64,
                (range.end - range.start) as i64,
            );
        }
    })?;
    let work = async {
        while let Some(job) = queue.recv().await {
            spawn(job(served.clone()));
        }
    };
    if let Either::Right(((), rest)) = select(pin!(work), pin!(stop)).await {
        thread("scree-unmount").spawn(move || {
            unmounter.unmount().unwrap_or_else(|error| tracing::warn!("cannot unmount: {error}"))
        })?;
        rest.await;
    }
    served.waits.borrow().values().for_each(|interrupted| interrupted.notify_one());
    // An unmount discards the kernel's last word on a file that was written through a mapping.
    if let Err(error) = served.sync_all().await {
        tracing::error!("writes to files that were still open are lost: {error}");
    }
    drop(served);
    ended.recv().await;
    reader.join().unwrap_or_else(|_| Err(io::ErrorKind::Other.into()))
}

/// Only root may.
fn widen_read_ahead(path: &Path) {
    use std::os::unix::fs::MetadataExt;
    if let Ok(device) = path.metadata().map(|it| it.dev()) {
        let setting =
            format!("/sys/class/bdi/{}:{}/read_ahead_kb", libc::major(device), libc::minor(device));
        _ = std::fs::write(setting, KERNEL_READ_AHEAD_KIBIBYTES);
    }
}

impl Served {
    /// It is even.
    fn new_handle(&self) -> u64 {
        self.last_handle.update(|last| last + 2);
        self.last_handle.get()
    }

    /// Has the kernel drop a node's pages and attributes. The future only waits for that.
    fn invalidate(&self, node: u64) -> impl Future<Output = ()> + use<> {
        self.invalidate_range(node, 0..0)
    }

    /// An empty range stands for all from its start on.
    fn invalidate_range(&self, node: u64, range: Range<u64>) -> impl Future<Output = ()> + use<> {
        let (done, ended) = oneshot::channel();
        _ = self.stale.send((node, range, done));
        async { _ = ended.await }
    }

    fn invalidate_attributes(&self, node: u64) {
        _ = self.notifier.inval_inode(INodeNo(node), -1, 0);
    }
}
