//! A folder in memory, which loses what a real one may lose in a power cut.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;

use super::{below, one_in};
use crate::{Folder, Pending, sleep};

/// The unit in which writes tear.
const BLOCK: usize = 128;

#[derive(Default)]
struct File {
    now: Vec<u8>,
    flushed: Vec<u8>,
    /// Of writes, and of those that `flushed` has.
    writes: u64,
    flushed_writes: u64,
}

type Files = BTreeMap<String, Rc<RefCell<File>>>;

#[derive(Default)]
struct State {
    now: Files,
    flushed: Files,
    /// Of calls to flush the names, and the last of those that has ended.
    flushes: u64,
    last_flush: u64,
    ignores_flushes: bool,
    bytes_max: Option<usize>,
}

/// A handle on one simulated folder; clones share it.
#[derive(Clone, Default)]
pub struct SimFolder(Rc<RefCell<State>>);

impl SimFolder {
    /// Of what is not flushed, each name and each block is kept or lost on its own. Kill the
    /// process that uses it first.
    pub fn power_cut(&self) {
        let state = &mut *self.0.borrow_mut();
        state.now.retain(|name, _| state.flushed.contains_key(name) || one_in(2));
        for (name, file) in &state.flushed {
            if one_in(2) {
                state.now.insert(name.clone(), file.clone());
            }
        }
        for file in state.now.values() {
            let (File { now, flushed, .. }, odds) = (&mut *file.borrow_mut(), 1 + below(4));
            now.resize(if one_in(2) { now.len() } else { flushed.len() }, 0);
            flushed.resize(now.len(), 0);
            for (new, old) in now.chunks_mut(BLOCK).zip(flushed.chunks(BLOCK)) {
                if new != old && one_in(odds) {
                    new.copy_from_slice(old);
                }
            }
            flushed.clone_from(now);
        }
        state.flushed = state.now.clone();
    }

    /// As if the calls had been left out.
    pub fn ignore_flushes(&self) {
        self.0.borrow_mut().ignores_flushes = true;
    }

    /// The disk is full once the files have this much together.
    pub fn limit(&self, bytes_max: Option<usize>) {
        self.0.borrow_mut().bytes_max = bytes_max;
    }

    pub fn bytes(&self) -> usize {
        self.0.borrow().now.values().map(|file| file.borrow().now.len()).sum()
    }

    fn file(&self, name: &str) -> io::Result<Rc<RefCell<File>>> {
        self.0.borrow().now.get(name).cloned().ok_or(ErrorKind::NotFound.into())
    }

    fn after_a_while(&self, effect: impl FnOnce() + 'static) -> Pending<()> {
        let has_effect = !self.0.borrow().ignores_flushes;
        Box::pin(async move {
            sleep(Duration::from_micros(50 + below(500))).await;
            has_effect.then(effect);
            Ok(())
        })
    }
}

impl Folder for SimFolder {
    fn files(&self) -> io::Result<Vec<(String, u64)>> {
        let files = &self.0.borrow().now;
        Ok(files.iter().map(|(name, it)| (name.clone(), it.borrow().now.len() as u64)).collect())
    }

    fn read(&self, name: &str, offset: u64, len: usize) -> io::Result<Bytes> {
        let file = self.file(name)?;
        let data = file.borrow().now.get(offset as usize..offset as usize + len).map(Vec::from);
        data.map(Bytes::from).ok_or(ErrorKind::UnexpectedEof.into())
    }

    fn write(&self, name: &str, offset: u64, data: &[u8]) -> io::Result<()> {
        let file = self.0.borrow_mut().now.entry(name.into()).or_default().clone();
        let (start, end) = (offset as usize, offset as usize + data.len());
        let growth = end.saturating_sub(file.borrow().now.len());
        if growth > 0 && self.0.borrow().bytes_max.is_some_and(|max| self.bytes() + growth > max) {
            return Err(ErrorKind::StorageFull.into());
        }
        let File { now, writes, .. } = &mut *file.borrow_mut();
        now.resize(now.len() + growth, 0);
        now[start..end].copy_from_slice(data);
        *writes += 1;
        Ok(())
    }

    fn truncate(&self, name: &str, len: u64) -> io::Result<()> {
        let file = self.file(name)?;
        let File { now, writes, .. } = &mut *file.borrow_mut();
        now.resize(len as usize, 0);
        *writes += 1;
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.0.borrow_mut().now.remove(name).map(drop).ok_or(ErrorKind::NotFound.into())
    }

    fn flush(&self, name: &str) -> Pending<()> {
        let file = match self.file(name) {
            Ok(file) => file,
            Err(error) => return Box::pin(async { Err(error) }),
        };
        let (data, writes) = (file.borrow().now.clone(), file.borrow().writes);
        self.after_a_while(move || {
            let file = &mut *file.borrow_mut();
            if writes > file.flushed_writes {
                (file.flushed, file.flushed_writes) = (data, writes);
            }
        })
    }

    fn flush_names(&self) -> Pending<()> {
        self.0.borrow_mut().flushes += 1;
        let (state, files, number) =
            (self.0.clone(), self.0.borrow().now.clone(), self.0.borrow().flushes);
        self.after_a_while(move || {
            let state = &mut *state.borrow_mut();
            if number > state.last_flush {
                (state.flushed, state.last_flush) = (files, number);
            }
        })
    }
}
