//! Reading directories. An offset is a hash, so it stays good whatever changes.

use std::collections::VecDeque;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use fuser::{FileType, INodeNo, ReplyDirectory};

use super::Served;
use crate::{Entry, Result};

/// The offsets of `.` and `..` come first.
const FIRST_HASH: u64 = 2;

/// What an open directory has fetched and not yet given out.
pub(super) struct Cursor {
    /// Of the request that this is for.
    offset: u64,
    entries: VecDeque<Entry>,
    next: Option<u64>,
}

impl Served {
    pub(super) async fn read_directory(
        &self,
        node: u64,
        handle: u64,
        offset: u64,
        reply: &mut ReplyDirectory,
    ) -> Result<()> {
        let (id, known) = (self.id(node)?, self.directories.borrow_mut().remove(&handle));
        let anew = || Cursor {
            offset,
            entries: VecDeque::new(),
            next: Some(offset.saturating_sub(FIRST_HASH)),
        };
        let mut cursor = known.filter(|it| it.offset == offset && offset > 0).unwrap_or_else(anew);
        if offset < FIRST_HASH {
            for (at, name, id) in [(1, ".", id), (2, "..", self.mount.parent(id).await?)]
                .into_iter()
                .skip(offset as usize)
            {
                _ = reply.add(INodeNo(id.0), at, FileType::Directory, name);
            }
            cursor.offset = FIRST_HASH;
        }
        while let (true, Some(from)) = (cursor.entries.is_empty(), cursor.next) {
            let listing = self.mount.list(id, from).await?;
            (cursor.entries, cursor.next) = (listing.entries.into(), listing.next);
        }
        let behind = |entry: &Entry| entry.hash + FIRST_HASH + 1;
        let mut fits = |it: &mut Entry| {
            !reply.add(INodeNo(it.id.0), behind(it), it.kind.into(), OsStr::from_bytes(&it.name))
        };
        while let Some(entry) = cursor.entries.pop_front_if(&mut fits) {
            cursor.offset = behind(&entry);
        }
        self.directories.borrow_mut().insert(handle, cursor);
        Ok(())
    }
}
