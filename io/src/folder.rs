//! A few ordinary files, for a client that keeps something on its own machine.

use std::io;

use bytes::Bytes;

use crate::Pending;

/// A directory without subdirectories, which one process has to itself. What it is given survives
/// that process at once, and a power cut once it has been flushed.
pub trait Folder {
    /// Its files, with their sizes. One that does not exist yet has none.
    fn files(&self) -> io::Result<Vec<(String, u64)>>;

    /// Returns exactly `len` bytes.
    fn read(&self, name: &str, offset: u64, len: usize) -> io::Result<Bytes>;

    /// It creates the file, and the folder, if need be.
    fn write(&self, name: &str, offset: u64, data: &[u8]) -> io::Result<()>;

    fn truncate(&self, name: &str, len: u64) -> io::Result<()>;

    fn remove(&self, name: &str) -> io::Result<()>;

    /// Makes the file's contents durable, but not its name.
    fn flush(&self, name: &str) -> Pending<()>;

    /// Makes durable which files there are.
    fn flush_names(&self) -> Pending<()>;
}
