//! Keeping within the cache's size. Only what is neither pinned nor changed gives way.

use std::collections::BTreeSet;
use std::rc::Rc;

use super::{Blob, Edit, Local, id_in, key, table};
use crate::{Error, FileId, Kind, Result};

/// Contents leave this part of the cache to names and inodes, and evicting frees as much again.
const SLACK_DIVISOR: u64 = 16;

impl Local {
    pub async fn put_blob(&self, id: u128, parts: &[&[u8]]) -> Result<Rc<Blob>> {
        if let Some(blob) = self.blob(id) {
            return Ok(blob);
        }
        self.make_room_for_contents(parts.iter().map(|part| part.len() as u64).sum()).await?;
        self.journal.blobs.put(id, parts).await
    }

    pub async fn make_room_for_contents(&self, bytes: u64) -> Result<()> {
        self.make_room(bytes.saturating_add(self.bytes_max / SLACK_DIVISOR)).await
    }

    pub fn has_room(&self, bytes: u64) -> bool {
        self.bytes().saturating_add(bytes) <= self.bytes_max
    }

    pub async fn make_room(&self, bytes: u64) -> Result<()> {
        (bytes <= self.bytes_max).then_some(()).ok_or(Error::CacheFull)?;
        // A flush lets go of the contents that nothing needs any more.
        if !self.has_room(bytes) {
            self.flush().await?;
        }
        if !self.has_room(bytes) && !self.is_exhausted.get() {
            self.evict(self.bytes() + bytes - self.bytes_max + self.bytes_max / SLACK_DIVISOR)?;
            self.flush().await?;
        }
        self.has_room(bytes).then_some(()).ok_or(Error::CacheFull)
    }

    /// It may have gained something that is not needed.
    pub fn note_slack(&self) {
        self.is_exhausted.set(false);
    }

    fn needed(&self) -> Result<BTreeSet<FileId>> {
        let (mut pending, mut needed) = (self.pins(), BTreeSet::new());
        while let Some(directory) = pending.pop() {
            for entry in self.entries(directory, 0, usize::MAX)? {
                if needed.insert(entry.id) && entry.kind == Kind::Directory {
                    pending.push(entry.id);
                }
            }
        }
        let mut passed = BTreeSet::new();
        for id in self.pins().into_iter().chain(self.changed()) {
            needed.extend(self.upward(id).map(|(id, _)| id).take_while(|id| passed.insert(*id)));
        }
        Ok(needed)
    }

    /// What was used longest ago goes first, and directories last.
    fn evict(&self, mut bytes: u64) -> Result<()> {
        let (needed, mut all) = (self.needed()?, Vec::new());
        for id in self.journal.keys(&[table::INODE]).iter().map(|key| id_in(key)) {
            if !needed.contains(&id) {
                let is_directory = !self.entries(id, 0, 1)?.is_empty() || self.is_listed(id);
                all.push((is_directory, self.journal.use_of(&key(table::INODE, &[id.0])), id));
            }
        }
        all.sort_unstable();
        for (_, (_, size), id) in all {
            let mut edit = Edit::default();
            self.forget(&mut edit, id);
            self.journal.write(edit.items, false)?;
            // A listing that is being fetched would lack what has just gone.
            self.touched.borrow_mut().iter_mut().for_each(|touched| _ = touched.insert(!id.0));
            bytes = bytes.saturating_sub(size);
            if bytes == 0 {
                return Ok(());
            }
        }
        self.is_exhausted.set(true);
        Ok(())
    }
}
