//! The bound on the writes that a mount holds.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use scree_io::sleep;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::File;
use crate::Result;

/// What it takes to keep track of a write.
pub(super) const WRITE_OVERHEAD_BYTES: usize = 256;
/// Two spans.
const COPIED_MEBIBYTES_MAX: u32 = 128;
const POLL: Duration = Duration::from_millis(2);

pub(crate) struct Memory {
    bytes: Arc<AtomicUsize>,
    bytes_max: usize,
    /// The open files that have been written, or may show what was done offline.
    files: RefCell<Vec<Weak<File>>>,
    copying: Semaphore,
}

struct Counted(Bytes, Arc<AtomicUsize>);

impl AsRef<[u8]> for Counted {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.1.fetch_sub(self.0.len() + WRITE_OVERHEAD_BYTES, Relaxed);
    }
}

impl Memory {
    pub fn new(bytes_max: usize) -> Self {
        let copying = Semaphore::new(COPIED_MEBIBYTES_MAX as usize);
        Self { bytes: Arc::default(), bytes_max, files: RefCell::default(), copying }
    }

    /// Waits for room to read this much and write it again.
    pub(super) async fn to_copy(&self, bytes: u64) -> SemaphorePermit<'_> {
        let mebibytes = bytes.div_ceil(1 << 20).min(COPIED_MEBIBYTES_MAX.into());
        self.copying.acquire_many(mebibytes as u32).await.expect("it is never closed")
    }

    pub(super) fn enlist(&self, file: &Rc<File>) {
        if !std::mem::replace(&mut file.state.borrow_mut().is_enlisted, true) {
            self.files.borrow_mut().push(Rc::downgrade(file));
        }
    }

    /// What they show has been discarded.
    pub fn lapse_local_files(&self) {
        for file in Vec::from_iter(self.files.borrow().iter().filter_map(Weak::upgrade)) {
            let state = &mut *file.state.borrow_mut();
            if state.is_local {
                state.lapse_if_unsure(crate::Error::Lapsed);
                // The kernel has to drop its pages.
                file.renewals.send_modify(|count| *count += 1);
            }
        }
    }

    pub(super) fn forget(&self, file: &File) {
        if file.state.borrow().is_enlisted {
            self.files.borrow_mut().retain(|it| it.strong_count() > 0);
        }
    }

    /// Waits for room. The data counts for as long as any part of it is kept.
    pub(super) async fn admit(&self, data: Bytes) -> Result<Bytes> {
        while self.bytes.load(Relaxed) >= self.bytes_max {
            let files = Vec::from_iter(self.files.borrow().iter().filter_map(Weak::upgrade));
            let unsent = |file: &Rc<File>| file.state.borrow().unsent_bytes;
            match files.into_iter().max_by_key(unsent).filter(|file| unsent(file) > 0) {
                Some(fullest) => match Box::pin(fullest.relieve()).await {
                    // That has freed its memory too.
                    Err(_) if fullest.state.borrow().has_lapsed => {}
                    outcome => outcome?,
                },
                None => sleep(POLL).await,
            }
        }
        self.bytes.fetch_add(data.len() + WRITE_OVERHEAD_BYTES, Relaxed);
        Ok(Bytes::from_owner(Counted(data, self.bytes.clone())))
    }
}
