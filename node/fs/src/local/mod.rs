//! What a mount keeps on its own machine: a copy of a part of the tree, the changes that it has yet
//! to send, and the counters that it has seen. `docs/file-design.md` says how they are used.

mod blobs;
mod frame;
mod journal;
mod queue;
mod room;
mod tree;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use scree_io::Folder;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::Mutex;

pub(crate) use self::blobs::Blob;
use self::frame::Item;
use self::journal::Journal;
pub(crate) use self::queue::Ticket;
pub(crate) use self::tree::Edit;
use crate::cells::Key;
use crate::head::Head;
use crate::{FileId, Result, stored};

/// The first bytes of the journal's keys.
mod table {
    pub const ALIAS: u8 = b'a';
    pub const CHANGE: u8 = b'c';
    pub const ENTRY: u8 = b'e';
    pub const FLOOR: u8 = b'f';
    pub const HEAD: u8 = b'h';
    pub const INODE: u8 = b'i';
    pub const LISTED: u8 = b'l';
    pub const NOTE: u8 = b'n';
    pub const HELD: u8 = b'o';
    pub const PIN: u8 = b'p';
    pub const CLASH: u8 = b'x';
}

/// Where a mount may keep them.
#[derive(Clone)]
pub struct Cache {
    pub folder: Rc<dyn Folder>,
    pub bytes_max: u64,
}

pub(crate) struct Local {
    journal: Journal,
    pub bytes_max: u64,
    /// The mount works on this copy, and not on the cluster.
    pub is_offline: Cell<bool>,
    /// How often it has gone offline.
    pub absences: Cell<u64>,
    /// The mount's session.
    pub writer: Cell<u64>,
    /// Changes to the copy take turns, and so does leaving it.
    pub turn: Mutex<()>,
    queue: RefCell<queue::Queue>,
    /// Directories that were merged into others. The kernel may know them for longer than the copy.
    aliases: RefCell<BTreeMap<FileId, FileId>>,
    /// The inodes and entries that this mount has changed since the copy's refresh began to read.
    touched: RefCell<Option<BTreeSet<u64>>>,
    /// All that it has is needed.
    is_exhausted: Cell<bool>,
}

fn key(table: u8, numbers: &[u64]) -> Vec<u8> {
    [&[table], &stored::suffix(numbers)[..]].concat()
}

fn id_in(key: &[u8]) -> FileId {
    FileId(stored::numbers(&key[1..]).map_or(0, |[id]| id))
}

fn put(key: Vec<u8>, value: &impl Serialize) -> Item {
    Item { key, value: Some(stored::encode(value)), needs: Vec::new() }
}

fn delete(key: impl Into<Vec<u8>>) -> Item {
    Item { key: key.into(), value: None, needs: Vec::new() }
}

impl Local {
    pub async fn open(cache: &Cache, segment_bytes: usize) -> Result<Rc<Self>> {
        let (journal, lost) = Journal::open(cache.folder.clone(), segment_bytes).await?;
        let this = Self {
            journal,
            bytes_max: cache.bytes_max,
            is_offline: Cell::new(false),
            absences: Cell::new(0),
            writer: Cell::new(0),
            turn: Mutex::new(()),
            queue: RefCell::default(),
            aliases: RefCell::default(),
            touched: RefCell::default(),
            is_exhausted: Cell::new(false),
        };
        this.load_queue(lost)?;
        Ok(Rc::new(this))
    }

    fn get<T: DeserializeOwned>(&self, key: &[u8]) -> Result<Option<T>> {
        self.journal.get(key)?.map(|value| stored::decode(&value)).transpose()
    }

    /// Before the first write.
    pub async fn prepare(&self) -> Result<()> {
        self.journal.prepare().await
    }

    pub async fn flush(&self) -> Result<()> {
        self.journal.flush().await
    }

    pub async fn vouch(&self) -> Result<()> {
        self.journal.vouch().await
    }

    pub async fn tidy(&self) -> Result<()> {
        self.journal.clean().await.and(self.journal.vouch().await)
    }

    pub fn bytes(&self) -> u64 {
        self.journal.bytes()
    }

    fn clear(&self, tables: &[u8]) -> Result<()> {
        for keys in tables.iter().map(|table| self.journal.keys(&[*table])) {
            for keys in keys.chunks(4096) {
                self.journal.write(keys.iter().cloned().map(delete).collect(), false)?;
            }
        }
        Ok(())
    }

    /// For another file system. No change may be waiting.
    pub fn reset(&self) -> Result<()> {
        self.clear(&[table::PIN, table::HELD, table::NOTE, table::FLOOR])?;
        self.clear_tree().and(self.clear(&[table::HEAD]))
    }

    /// As it was last verified.
    pub fn head(&self) -> Result<Option<Head>> {
        self.get(&[table::HEAD])
    }

    pub fn save_head(&self, head: &Head) -> Result<()> {
        self.journal.write(vec![put(vec![table::HEAD], head)], false)
    }

    pub fn floor(&self, Key { id, path }: Key) -> Result<u64> {
        Ok(self.get(&key(table::FLOOR, &[id.0, path.0]))?.unwrap_or(0))
    }

    pub fn save_floor(&self, Key { id, path }: Key, counter: u64) -> Result<()> {
        self.journal.write(vec![put(key(table::FLOOR, &[id.0, path.0]), &counter)], true)
    }

    /// Whether its user has taken the mount offline.
    pub fn is_held(&self) -> bool {
        self.journal.has(&[table::HELD])
    }

    pub fn set_held(&self, is_held: bool) -> Result<()> {
        self.set_flag(vec![table::HELD], is_held)
    }

    fn set_flag(&self, key: Vec<u8>, is_set: bool) -> Result<()> {
        self.journal.write(vec![if is_set { put(key, &()) } else { delete(key) }], false)
    }

    pub fn pins(&self) -> Vec<FileId> {
        self.journal.keys(&[table::PIN]).iter().map(|key| id_in(key)).collect()
    }

    pub fn has_pins(&self) -> bool {
        !self.journal.keys_from(&[table::PIN], &[table::PIN], 1).is_empty()
    }

    pub fn has_pin(&self, id: FileId) -> bool {
        self.journal.has(&key(table::PIN, &[id.0]))
    }

    pub fn set_pin(&self, id: FileId, is_pinned: bool) -> Result<()> {
        self.is_exhausted.set(false);
        self.set_flag(key(table::PIN, &[id.0]), is_pinned)
    }
}
