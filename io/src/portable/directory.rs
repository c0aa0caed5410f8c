//! A folder in the machine's own file system.

use std::cell::OnceCell;
use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::PathBuf;

use bytes::Bytes;

use crate::{Folder, Pending};

pub struct Directory {
    path: PathBuf,
    lock: OnceCell<File>,
}

impl Directory {
    /// It is created at the first write. Fails with `ResourceBusy` if another process has it.
    pub fn at(path: PathBuf) -> io::Result<Self> {
        let this = Self { path: std::path::absolute(path)?, lock: OnceCell::new() };
        match this.lock() {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            lock => _ = this.lock.set(lock?),
        }
        Ok(this)
    }

    fn lock(&self) -> io::Result<File> {
        let directory =
            OpenOptions::new().read(true).custom_flags(libc::O_DIRECTORY).open(&self.path)?;
        directory.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => ErrorKind::ResourceBusy.into(),
            TryLockError::Error(error) => error,
        })?;
        Ok(directory)
    }

    fn create(&self) -> io::Result<()> {
        let new = self.path.ancestors().take_while(|path| !path.exists()).count();
        DirBuilder::new().recursive(true).mode(0o700).create(&self.path)?;
        for parent in self.path.ancestors().skip(1).take(new) {
            File::open(parent)?.sync_all()?;
        }
        let lock = self.lock()?;
        // Another process has made it meanwhile, and the caller has not read what that wrote.
        fs::read_dir(&self.path)?.next().map_or(Ok(()), |_| Err(ErrorKind::ResourceBusy))?;
        _ = self.lock.set(lock);
        Ok(())
    }
}

fn off_thread(work: impl FnOnce() -> io::Result<()> + Send + 'static) -> Pending<()> {
    Box::pin(async { tokio::task::spawn_blocking(work).await? })
}

impl Folder for Directory {
    fn files(&self) -> io::Result<Vec<(String, u64)>> {
        let describe = |entry: io::Result<fs::DirEntry>| {
            let entry = entry?;
            Ok((entry.file_name().to_string_lossy().into(), entry.metadata()?.len()))
        };
        self.lock
            .get()
            .map_or(Ok(Vec::new()), |_| fs::read_dir(&self.path)?.map(describe).collect())
    }

    fn read(&self, name: &str, offset: u64, len: usize) -> io::Result<Bytes> {
        let mut data = vec![0; len];
        File::open(self.path.join(name))?.read_exact_at(&mut data, offset).map(|()| data.into())
    }

    fn write(&self, name: &str, offset: u64, data: &[u8]) -> io::Result<()> {
        if self.lock.get().is_none() {
            self.create()?;
        }
        let mut options = OpenOptions::new();
        options.write(true).create(true).mode(0o600);
        options.open(self.path.join(name))?.write_all_at(data, offset)
    }

    fn truncate(&self, name: &str, len: u64) -> io::Result<()> {
        OpenOptions::new().write(true).open(self.path.join(name))?.set_len(len)
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        fs::remove_file(self.path.join(name))
    }

    fn flush(&self, name: &str) -> Pending<()> {
        let path = self.path.join(name);
        off_thread(move || File::open(path)?.sync_data())
    }

    fn flush_names(&self) -> Pending<()> {
        let path = self.path.clone();
        off_thread(move || File::open(path)?.sync_all())
    }
}
