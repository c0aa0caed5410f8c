//! One client's use of a file system.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::ops::Deref;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use scree_records::Space;
use tokio::sync::Semaphore;

use crate::cells::{Cells, FRESH};
use crate::file::Memory;
use crate::locks::Held;
use crate::session::Session;
use crate::{Counts, Error, FileId, FileSystem, Result, Time};

/// How old the attributes of a file that is not being opened may be.
const ATTRIBUTES_AGE_MAX: Duration = Duration::from_secs(1);
const CACHED_AGE_MAX: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Consistency {
    /// An open sees the last close anywhere.
    #[default]
    CloseToOpen,
    /// It sees nothing older than what this mount has written or read.
    ReadYourWrites,
}

#[derive(Clone, Debug)]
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
    pub(crate) locks: RefCell<BTreeMap<FileId, Rc<Held>>>,
    /// Directories with several pages whose inodes have yet to get this time.
    pub(crate) touched: RefCell<BTreeMap<FileId, Time>>,
}

impl Deref for Mount {
    type Target = Shared;

    fn deref(&self) -> &Shared {
        &self.0
    }
}

impl Mount {
    pub async fn new(system: &FileSystem, options: Options) -> Result<Self> {
        let (head, mut last) = (system.head().await?, None);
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
        let quarter = options.cache_bytes / 4;
        let cells = Cells::new(system.home.clone(), &head, system.tuning, last, quarter);
        if options.may_write && last.is_none() {
            let session = Session::begin(&cells, &options.host).await?;
            cells.session.get_or_init(|| session);
        }
        let (memory, read_ahead) = (Memory::new(2 * quarter), Arc::new(Semaphore::new(quarter)));
        let (locks, touched) = Default::default();
        Ok(Self(Rc::new(Shared { cells, options, memory, read_ahead, locks, touched })))
    }

    /// The keeper then releases what is left of it at once.
    pub async fn end(&self) -> Result<()> {
        let Some(session) = self.cells.session.get() else { return Ok(()) };
        let touched = Vec::from_iter(self.touched.borrow().keys().copied());
        for directory in touched {
            self.write_touch(directory).await;
        }
        session.end().await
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

    /// Of its pool, which it may share.
    pub async fn space(&self) -> Result<Space> {
        Ok(self.cells.home.client.space(self.cells.pool).await?)
    }
}
