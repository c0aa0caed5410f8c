//! A drive in memory, with a volatile write cache and the faults of a real one.

use std::io;
use std::ops::Range;
use std::rc::Rc;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::medium::Medium;
use super::{below, one_in};
use crate::{Buf, Device, DriveSource, OpenError, Pending, SECTOR, now, random, sleep};

/// The unit in which writes tear and reads are aligned.
const BLOCK: usize = 512;

/// Each fault strikes one operation in so many; zero means never.
#[derive(Clone, Copy, Debug, Default)]
pub struct Faults {
    pub read_error: u64,
    /// Every read that includes this offset fails.
    pub unreadable_at: Option<u64>,
    pub write_error: u64,
    pub flush_error: u64,
    /// The write reports success but lands somewhere else.
    pub misdirected_write: u64,
    /// The flush reports success and does nothing, as if the call had been left out.
    pub ignored_flush: u64,
    /// The operation never completes.
    pub hang: u64,
}

struct Cached {
    offset: usize,
    data: Bytes,
    completes: Instant,
}

struct State {
    medium: Medium,
    cache: Vec<Cached>,
    faults: Faults,
    attached: bool,
    open: bool,
    /// Raised by a power cut or a removal, which ends the handle that was open.
    session: u64,
    written: Vec<Range<u64>>,
}

impl State {
    /// Stores one write of the cache, and cuts out of the earlier ones what it has replaced.
    fn store_alone(&mut self, index: usize) {
        let own = self.cache.remove(index);
        self.medium.write(own.offset, &own.data);
        let remains = |Cached { offset, data, completes }| {
            let within = |at: usize| at.saturating_sub(offset).min(data.len());
            let parts = [0..within(own.offset), within(own.offset + own.data.len())..data.len()];
            parts.map(|part| Cached {
                offset: offset + part.start,
                data: data.slice(part),
                completes,
            })
        };
        let earlier = self.cache.drain(..index).flat_map(remains).filter(|it| !it.data.is_empty());
        let earlier = Vec::from_iter(earlier);
        self.cache.splice(..0, earlier);
    }
}

/// A handle on one simulated drive; clones share it.
#[derive(Clone)]
pub struct SimDrive {
    name: String,
    state: Arc<Mutex<State>>,
}

impl SimDrive {
    pub fn new(name: &str, size: usize) -> Self {
        let state = State {
            medium: Medium::new(size),
            cache: Vec::new(),
            faults: Faults::default(),
            attached: true,
            open: false,
            session: 0,
            written: Vec::new(),
        };
        Self { name: name.into(), state: Arc::new(Mutex::new(state)) }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("one thread")
    }

    pub fn set_faults(&self, faults: Faults) {
        self.state().faults = faults;
    }

    /// Unflushed writes are lost, kept or torn, each on its own and in any order.
    pub fn power_cut(&self) {
        let state = &mut *self.state();
        state.session += 1;
        while !state.cache.is_empty() {
            let write = state.cache.swap_remove(below(state.cache.len() as u64) as usize);
            let mut target = vec![0; write.data.len()];
            state.medium.read(write.offset, &mut target);
            match below(3) {
                0 => {}
                1 => target.copy_from_slice(&write.data),
                _ => {
                    let odds = 2 + below(16);
                    for (old, new) in target.chunks_mut(BLOCK).zip(write.data.chunks(BLOCK)) {
                        if !one_in(odds) {
                            old.copy_from_slice(new);
                        } else if one_in(4) {
                            old.fill(random() as u8);
                        }
                    }
                }
            }
            state.medium.write(write.offset, &target);
        }
    }

    /// Pulling a drive cuts its power; it keeps its contents for when it is put back.
    pub fn set_attached(&self, attached: bool) {
        if !attached {
            self.power_cut();
        }
        self.state().attached = attached;
    }

    pub fn flip_bit(&self, offset: u64) {
        let byte = self.contents(offset..offset + 1)[0];
        self.overwrite(offset, &[byte ^ 1 << below(8)]);
    }

    /// Changes the medium directly.
    pub fn overwrite(&self, offset: u64, bytes: &[u8]) {
        self.state().medium.write(offset as usize, bytes);
    }

    /// What would certainly survive a power cut.
    pub fn contents(&self, range: Range<u64>) -> Vec<u8> {
        let mut bytes = vec![0; (range.end - range.start) as usize];
        self.state().medium.read(range.start as usize, &mut bytes);
        bytes
    }

    /// Where each write was aimed, oldest first.
    pub fn written(&self) -> Vec<Range<u64>> {
        self.state().written.clone()
    }
}

impl DriveSource for SimDrive {
    fn name(&self) -> String {
        self.name.clone()
    }

    fn open(&self) -> Result<Rc<dyn Device>, OpenError> {
        let mut state = self.state();
        if !state.attached {
            return Err(OpenError::Missing);
        }
        if std::mem::replace(&mut state.open, true) {
            return Err(OpenError::InUse);
        }
        // A killed process's writes have completed, but are not flushed.
        state.cache.iter_mut().for_each(|write| write.completes = now());
        Ok(Rc::new(Handle { drive: self.clone(), session: state.session }))
    }
}

struct Handle {
    drive: SimDrive,
    session: u64,
}

impl Handle {
    /// Runs `finish` after `delay`, unless the drive has lost power by then.
    fn complete<T>(
        &self,
        delay: Duration,
        finish: impl FnOnce(&mut State) -> Option<T> + 'static,
    ) -> Pending<T> {
        let delay = if one_in(self.drive.state().faults.hang) { Duration::MAX } else { delay };
        let (drive, session, wait) = (self.drive.clone(), self.session, sleep(delay));
        Box::pin(async move {
            wait.await;
            let mut state = drive.state();
            let result = if state.session == session { finish(&mut state) } else { None };
            result.ok_or_else(|| io::Error::from_raw_os_error(libc::EIO))
        })
    }
}

fn latency() -> Duration {
    Duration::from_micros(20 + below(if one_in(20) { 5_000 } else { 200 }))
}

impl Device for Handle {
    fn size(&self) -> u64 {
        self.drive.state().medium.len() as u64
    }

    fn read_alignment(&self) -> usize {
        BLOCK
    }

    fn read(&self, offset: u64, len: usize) -> Pending<Bytes> {
        let offset = offset as usize;
        assert!(offset.is_multiple_of(BLOCK) && len.is_multiple_of(BLOCK), "unaligned read");
        self.complete(latency(), move |state| {
            let is_hit = |at| (offset..offset + len).contains(&(at as usize));
            if one_in(state.faults.read_error)
                || state.faults.unreadable_at.is_some_and(is_hit)
                || offset + len > state.medium.len()
            {
                return None;
            }
            let mut buf = Buf::new(len);
            state.medium.read(offset, &mut buf);
            for write in &state.cache {
                let start = write.offset.max(offset);
                let end = (write.offset + write.data.len()).min(offset + len);
                if start < end {
                    let data = &write.data[start - write.offset..end - write.offset];
                    buf[start - offset..end - offset].copy_from_slice(data);
                }
            }
            Some(buf.freeze())
        })
    }

    fn write(&self, offset: u64, data: Bytes) -> Pending<()> {
        let aligned = [offset as usize, data.len(), data.as_ptr() as usize];
        assert!(aligned.iter().all(|n| n.is_multiple_of(SECTOR)), "unaligned write");
        let (delay, mut state) = (latency(), self.drive.state());
        let last_offset = state.medium.len() - data.len();
        assert!(offset as usize <= last_offset, "write beyond the end");
        if state.session == self.session {
            state.written.push(offset..offset + data.len() as u64);
            let mut offset = offset as usize;
            if one_in(state.faults.misdirected_write) {
                // Near misses are the harmful ones: they land among live entries.
                let (reach, sector) = (64, offset / SECTOR);
                let sector = (sector + below(2 * reach) as usize).saturating_sub(reach as usize);
                offset = (sector * SECTOR).min(last_offset);
            }
            state.cache.push(Cached { offset, data, completes: now() + delay });
        }
        drop(state);
        self.complete(delay, |state| (!one_in(state.faults.write_error)).then_some(()))
    }

    fn write_through(&self, offset: u64, data: Bytes) -> Pending<()> {
        let written = self.write(offset, data.clone());
        let drive = self.drive.clone();
        Box::pin(async move {
            written.await?;
            let state = &mut *drive.state();
            let failed = one_in(state.faults.flush_error);
            // Another flush may have stored it already, or lost it.
            let own = state.cache.iter().rposition(|write| write.data.as_ptr() == data.as_ptr());
            if failed {
                state.cache.retain(|_| one_in(2));
                return Err(io::Error::from_raw_os_error(libc::EIO));
            } else if let Some(own) = own.filter(|_| !one_in(state.faults.ignored_flush)) {
                state.store_alone(own);
            }
            Ok(())
        })
    }

    fn flush(&self) -> Pending<()> {
        let began = now();
        self.complete(latency(), move |state| {
            if one_in(state.faults.flush_error) {
                // As Linux may, forget what could not be written: a second flush would succeed.
                state.cache.retain(|_| one_in(2));
                return None;
            }
            if !one_in(state.faults.ignored_flush) {
                for write in state.cache.extract_if(.., |write| write.completes <= began) {
                    state.medium.write(write.offset, &write.data);
                }
            }
            Some(())
        })
    }

    fn discard(&self, offset: u64, len: u64) -> Pending<()> {
        // Half the time the old bytes stay, as on a drive that ignores the advice.
        self.complete(latency(), move |state| {
            if one_in(2) {
                state.medium.erase(offset as usize..(offset + len) as usize);
            }
            Some(())
        })
    }

    fn is_attached(&self) -> bool {
        self.drive.state().session == self.session
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // A failed assertion above poisons the lock, and a second panic would hide it.
        if let Ok(mut state) = self.drive.state.lock() {
            state.open = false;
        }
    }
}
