//! One client's use of a file system.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use scree_io::{Task, timeout};
use scree_records::Space;
use tokio::sync::Semaphore;

use crate::cells::{Cells, FRESH};
use crate::file::Memory;
use crate::head::Head;
use crate::local::Local;
use crate::locks::Held;
use crate::offline::Roamer;
use crate::session::Session;
use crate::signing::Trust;
use crate::{Cache, Counts, Error, FileId, FileSystem, Result, Time};

/// How old the attributes of a file that is not being opened may be.
const ATTRIBUTES_AGE_MAX: Duration = Duration::from_secs(1);
const CACHED_AGE_MAX: Duration = Duration::from_secs(30);
/// For the forks of the directories that a direct twin lists.
const DIRECT_CACHE_BYTES_MAX: usize = 8 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consistency {
    /// An open sees the last close anywhere.
    #[default]
    CloseToOpen,
    /// It sees nothing older than what this mount has written or read.
    ReadYourWrites,
}

#[derive(Clone)]
pub struct Options {
    pub consistency: Consistency,
    pub snapshot: Option<String>,
    /// Its token has that right. Without it, it has no session.
    pub may_write: bool,
    /// Shown in the list of mounts.
    pub host: String,
    /// Half is for writes that are on their way, and a quarter each for read-ahead and for cells.
    pub cache_bytes: usize,
    /// Others see a write to a shared file within this time, or once this many bytes are waiting.
    pub flush_after: Duration,
    pub flush_bytes: u64,
    /// Without one it cannot pin, and forgets what it has seen when it ends.
    pub cache: Option<Cache>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            consistency: Consistency::default(),
            snapshot: None,
            may_write: true,
            host: String::new(),
            cache_bytes: 512 << 20,
            flush_after: Duration::from_millis(100),
            flush_bytes: 1 << 20,
            cache: None,
        }
    }
}

#[derive(Clone)]
pub struct Mount(Rc<Shared>);

pub struct Shared {
    pub(crate) cells: Rc<Cells>,
    pub(crate) options: Options,
    pub(crate) memory: Memory,
    /// In bytes.
    pub(crate) read_ahead: Arc<Semaphore>,
    pub(crate) locks: Rc<RefCell<BTreeMap<FileId, Rc<Held>>>>,
    pub(crate) roamer: Option<(Rc<Roamer>, Task<()>)>,
    /// Directories with several pages whose inodes have yet to get this time.
    pub(crate) touched: RefCell<BTreeMap<FileId, Time>>,
}

impl Deref for Mount {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

/// False if the mount has gone offline for it: the cluster may answer reads, and yet take no batch.
async fn first_session(cells: &Cells, host: &str) -> Result<(Rc<Session>, bool)> {
    let Some(local) = cells.local.as_ref().filter(|local| local.has_pins()) else {
        return Ok((Session::begin(cells, host).await?, true));
    };
    let begun = timeout(cells.tuning.offline_after / 2, Session::begin(cells, host)).await;
    match begun.unwrap_or(Err(Error::CUT_OFF)) {
        Err(error @ Error::Records(_)) => {
            tracing::warn!("starting offline, since the cluster takes no changes: {error}");
            local.is_offline.set(true);
            Ok((Session::begin(cells, host).await?, false))
        }
        session => Ok((session?, true)),
    }
}

/// The head to begin with, and whether it has come from the cluster.
async fn first_head(system: &FileSystem, local: &Local) -> Result<(Head, bool)> {
    let saved = local.head()?;
    let fits = |head: &&Head| system.keys.owner.is_none_or(|owner| head.owner() == Some(owner));
    let found = match saved
        .as_ref()
        .filter(fits)
        .filter(|_| local.has_pins() || local.waiting() > 0)
    {
        Some(saved) if local.is_held() => return Ok((saved.clone(), false)),
        Some(saved) => {
            match timeout(system.tuning.offline_after / 2, system.head_above(Some(saved))).await {
                Ok(Ok(head)) if head.id == saved.id => head,
                Ok(found) if local.waiting() == 0 && !matches!(found, Err(Error::Records(_))) => {
                    found?
                }
                _ => return Ok((saved.clone(), false)),
            }
        }
        None => system.head_above(saved.as_ref()).await?,
    };
    if saved.as_ref().is_some_and(|saved| (saved.id, saved.owner()) != (found.id, found.owner())) {
        (local.waiting() == 0)
            .then_some(())
            .ok_or(Error::Invalid("the cache has changes for another file system"))?;
        let is_encrypted =
            |head: &Head| head.charter.as_ref().is_some_and(|it| !it.readers.is_empty());
        (is_encrypted(&found) || !saved.as_ref().is_some_and(is_encrypted)).then_some(()).ok_or(
            Error::Invalid(
                "it was encrypted, and now is not: if its owner has made it anew, remove the cache",
            ),
        )?;
        local.reset()?;
    }
    if found.charter.is_some() || local.has_pins() {
        local.prepare().await?;
        local.save_head(&found)?;
    }
    Ok((found, true))
}

impl Mount {
    /// One that has a pin does not wait for the cluster.
    pub async fn new(system: &FileSystem, options: Options) -> Result<Self> {
        let local = match options.cache.as_ref().filter(|_| options.snapshot.is_none()) {
            Some(cache) => Some(Local::open(cache, system.tuning.segment_bytes).await?),
            None => None,
        };
        let (head, mut is_reachable) = match &local {
            Some(local) => first_head(system, local).await?,
            None => (system.head().await?, true),
        };
        local.iter().for_each(|local| local.is_offline.set(!is_reachable || local.waiting() > 0));
        let mut last = None;
        if let Some(name) = &options.snapshot {
            let snapshot =
                head.snapshots.iter().find(|it| it.name == *name).ok_or(Error::NoSnapshot)?;
            if !snapshot.is_sealed {
                return Err(Error::Invalid(
                    "the snapshot is still being taken: try again in a moment",
                ));
            }
            last = Some(snapshot.generation);
        }
        let (quarter, trust) = (options.cache_bytes / 4, Trust::of(system, &head, local.as_ref())?);
        let cells = |cache_bytes, is_direct| {
            let mut cells = Cells::new(system.home.clone(), &head, system.tuning, cache_bytes);
            (cells.snapshot, cells.trust, cells.local, cells.is_direct) =
                (last, trust.clone(), local.clone(), is_direct);
            Rc::new(cells)
        };
        let (own, locks, read_ahead) =
            (cells(quarter, false), Rc::default(), Arc::new(Semaphore::new(quarter)));
        if options.may_write && last.is_none() {
            let (session, has_reached) = first_session(&own, &options.host).await?;
            is_reachable &= has_reached;
            local.iter().for_each(|local| local.writer.set(session.id));
            own.session.get_or_init(|| session);
        }
        let mount = |cells, options, roamer| {
            let (memory, read_ahead, locks) =
                (Memory::new(2 * quarter), read_ahead.clone(), Rc::clone(&locks));
            Self(Rc::new(Shared {
                cells,
                options,
                memory,
                read_ahead,
                locks,
                roamer,
                touched: RefCell::default(),
            }))
        };
        let roamer = local.clone().map(|local| {
            let cells = cells(quarter.min(DIRECT_CACHE_BYTES_MAX), true);
            own.session
                .get()
                .into_iter()
                .for_each(|session| _ = cells.session.set(session.clone()));
            let direct = mount(
                cells,
                Options { consistency: Consistency::CloseToOpen, ..options.clone() },
                None,
            );
            Roamer::start(local, direct, own.clone(), system.clone(), is_reachable)
        });
        Ok(mount(own, options, roamer))
    }

    /// Of a signed file system, and whether that is encrypted.
    pub fn owner(&self) -> Option<(scree_net::PublicKey, bool)> {
        self.cells.trust.as_ref().map(|trust| (trust.authority.owner, trust.secret.is_some()))
    }

    /// It is to be cached, if the mount has a pin.
    pub(crate) fn want(&self, id: FileId) {
        self.roamer.iter().for_each(|(roamer, _)| roamer.want(id));
    }

    /// The directory that stands for this one, if that was merged into another.
    pub(crate) fn real_id(&self, id: FileId) -> FileId {
        let local =
            self.cells.local.as_ref().filter(|it| !it.is_offline.get() || !it.has_inode(id));
        local.and_then(|local| local.alias(id)).unwrap_or(id)
    }

    /// The keeper then releases what is left of it at once.
    pub async fn end(&self) -> Result<()> {
        if let Some(local) = &self.cells.local {
            local.vouch().await?;
        }
        let Some(session) = self.cells.session.get() else { return Ok(()) };
        let touched = Vec::from_iter(self.touched.borrow().keys().copied());
        for directory in touched {
            self.write_touch(directory).await;
        }
        // The keeper gives up one that cannot say so.
        session.end().await.or_else(|error| (error == Error::CUT_OFF).then_some(()).ok_or(error))
    }

    pub fn is_writable(&self) -> bool {
        self.cells.session.get().is_some()
    }

    pub(crate) fn writer(&self) -> Result<u64> {
        self.cells.session.get().map(|session| session.id).ok_or(Error::ReadOnly)
    }

    /// How old a name or a file that is being opened may be.
    pub(crate) fn age_to_open(&self) -> Duration {
        match self.options.consistency {
            Consistency::CloseToOpen => FRESH,
            Consistency::ReadYourWrites => CACHED_AGE_MAX,
        }
    }

    pub(crate) fn age_to_show(&self) -> Duration {
        self.age_to_open().max(ATTRIBUTES_AGE_MAX)
    }

    pub(crate) fn count(&self, edit: impl FnOnce(&mut Counts)) {
        if let Some(session) = self.cells.session.get() {
            let mut counts = session.counts.get();
            edit(&mut counts);
            session.counts.set(counts);
        }
    }

    /// Of its pool, which it may share. Offline, of its cache.
    pub async fn space(&self) -> Result<Space> {
        let here = |it: &Local| {
            Ok(Space {
                used_bytes: it.bytes(),
                free_bytes: it.bytes_max.saturating_sub(it.bytes()),
            })
        };
        self.cells
            .here_or_there(here, async || Ok(self.cells.home.client.space(self.cells.pool).await?))
            .await
    }
}
