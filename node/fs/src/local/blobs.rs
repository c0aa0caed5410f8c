//! Runs and leaves on this machine's disk, one file for each.
//!
//! A blob lives while an entry of the journal or an open file has it. Its file goes only once the
//! journal has been flushed since, so no entry that survives a power cut lacks one.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::ops::Range;
use std::rc::{Rc, Weak};

use bytes::{BufMut, Bytes};
use futures_util::future::try_join;
use scree_codec::checksum_seeded;
use scree_io::Folder;

use crate::{Error, Result};

const LEAD: &str = "data-";
/// Each is followed by its checksum.
const BLOCK_BYTES: u64 = 16 << 10;
const STRIDE: u64 = BLOCK_BYTES + 8;
const BLOCKS_PER_WRITE: usize = 64;

pub(crate) struct Blobs {
    folder: Rc<dyn Folder>,
    live: RefCell<BTreeMap<u128, Weak<Blob>>>,
    /// The size of each file, needed or not.
    files: RefCell<BTreeMap<u128, u64>>,
    bytes: Cell<u64>,
    unneeded: RefCell<Vec<u128>>,
}

pub(crate) struct Blob {
    pub id: u128,
    /// Its file is flushed, and has not been found damaged.
    is_whole: Cell<bool>,
    all: Rc<Blobs>,
}

fn name(id: u128) -> String {
    format!("{LEAD}{id:032x}")
}

fn checksum(id: u128, block: u64, data: &[u8]) -> u64 {
    checksum_seeded((id as u64 ^ (id >> 64) as u64).wrapping_add(block), data)
}

impl Blobs {
    pub fn new(folder: Rc<dyn Folder>, files: &[(String, u64)]) -> Rc<Self> {
        let parse = |(name, size): &(String, u64)| {
            Some((u128::from_str_radix(name.strip_prefix(LEAD)?, 16).ok()?, *size))
        };
        let files = BTreeMap::from_iter(files.iter().filter_map(parse));
        Rc::new(Self {
            folder,
            live: RefCell::default(),
            bytes: Cell::new(files.values().sum()),
            unneeded: RefCell::new(files.keys().copied().collect()),
            files: RefCell::new(files),
        })
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.get()
    }

    fn find(&self, id: u128) -> Option<Rc<Blob>> {
        self.live.borrow().get(&id).and_then(Weak::upgrade)
    }

    pub fn whole(&self, id: u128) -> Option<Rc<Blob>> {
        self.find(id).filter(|blob| blob.is_whole.get())
    }

    fn find_or_add(self: &Rc<Self>, id: u128, is_whole: bool) -> Rc<Blob> {
        self.find(id).unwrap_or_else(|| {
            let blob = Rc::new(Blob { id, is_whole: is_whole.into(), all: self.clone() });
            self.live.borrow_mut().insert(id, Rc::downgrade(&blob));
            blob
        })
    }

    /// One that an entry of the journal names, and that was therefore flushed.
    pub fn named(self: &Rc<Self>, id: u128) -> Rc<Blob> {
        let has_file = self.files.borrow().contains_key(&id);
        self.find_or_add(id, has_file)
    }

    /// Returns once it is durable. One id always has the same bytes.
    pub async fn put(self: &Rc<Self>, id: u128, parts: &[&[u8]]) -> Result<Rc<Blob>> {
        let (blob, name) = (self.find_or_add(id, false), name(id));
        if blob.is_whole.get() {
            return Ok(blob);
        }
        let len: u64 = parts.iter().map(|part| part.len() as u64).sum();
        let size = len + 8 * len.div_ceil(BLOCK_BYTES);
        let former = self.files.borrow_mut().insert(id, size).unwrap_or(0);
        self.bytes.update(|bytes| bytes + size - former);
        let (mut out, mut written, mut block) = (Vec::new(), 0, 0);
        let mut left = len;
        for mut part in parts.iter().copied() {
            while !part.is_empty() {
                let filled = out.len() % STRIDE as usize;
                let (piece, rest) = part.split_at(part.len().min(BLOCK_BYTES as usize - filled));
                out.extend_from_slice(piece);
                (part, left) = (rest, left - piece.len() as u64);
                if filled + piece.len() == BLOCK_BYTES as usize || left == 0 {
                    let sum = checksum(id, block, &out[out.len() - piece.len() - filled..]);
                    out.put_u64_le(sum);
                    block += 1;
                }
                if out.len() == BLOCKS_PER_WRITE * STRIDE as usize || left == 0 {
                    self.folder.write(&name, written, &out)?;
                    written += out.len() as u64;
                    out.clear();
                    scree_io::yield_now().await;
                }
            }
        }
        self.folder.truncate(&name, size)?;
        try_join(self.folder.flush(&name), self.folder.flush_names()).await?;
        blob.is_whole.set(true);
        Ok(blob)
    }

    /// Give them to [`Self::remove`] after the next flush of the journal.
    pub fn take_unneeded(&self) -> Vec<u128> {
        self.unneeded.take()
    }

    pub fn has_unneeded(&self) -> bool {
        !self.unneeded.borrow().is_empty()
    }

    pub fn remove(&self, ids: Vec<u128>) {
        // One that was taken up again and dropped again has to wait for another flush.
        let later = std::collections::BTreeSet::from_iter(self.unneeded.borrow().iter().copied());
        for id in ids.into_iter().filter(|id| self.find(*id).is_none() && !later.contains(id)) {
            if let Some(size) = self.files.borrow_mut().remove(&id) {
                self.bytes.update(|bytes| bytes - size);
                // The next start removes what this leaves.
                _ = self.folder.remove(&name(id));
            }
        }
    }
}

impl Blob {
    pub fn size(&self) -> u64 {
        self.all.files.borrow().get(&self.id).copied().unwrap_or(0)
    }

    pub fn read_all(&self) -> Result<Vec<Bytes>> {
        self.read(0..self.size().saturating_sub(8 * self.size().div_ceil(STRIDE)))
    }

    pub fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        let blocks = range.start / BLOCK_BYTES..range.end.div_ceil(BLOCK_BYTES);
        let (start, end) = (blocks.start * STRIDE, self.size().min(blocks.end * STRIDE));
        let stored =
            self.all.folder.read(&name(self.id), start, end.saturating_sub(start) as usize);
        let verified = |stored: Bytes| {
            let part = |(block, piece): (u64, &[u8])| {
                let ((data, sum), base) = (piece.split_last_chunk()?, block * BLOCK_BYTES);
                let end = (range.end - base).min(BLOCK_BYTES);
                let wanted = data.get(range.start.saturating_sub(base) as usize..end as usize)?;
                (checksum(self.id, block, data) == u64::from_le_bytes(*sum))
                    .then(|| stored.slice_ref(wanted))
            };
            let parts: Vec<_> = blocks
                .clone()
                .zip(stored.chunks(STRIDE as usize))
                .map(part)
                .collect::<Option<_>>()?;
            (parts.len() == blocks.clone().count()).then_some(parts)
        };
        let stored = match stored {
            Err(error)
                if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::UnexpectedEof) =>
            {
                None
            }
            stored => Some(stored?),
        };
        stored.and_then(verified).ok_or_else(|| {
            tracing::warn!("the file {} of the cache is damaged", name(self.id));
            self.is_whole.set(false);
            Error::CacheDamaged
        })
    }
}

impl Drop for Blob {
    fn drop(&mut self) {
        self.all.live.borrow_mut().remove(&self.id);
        self.all.unneeded.borrow_mut().push(self.id);
    }
}
