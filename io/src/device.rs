//! The medium under a drive.

use std::io;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::LocalBoxFuture;

/// An operation on a device or a socket.
pub type Pending<T> = LocalBoxFuture<'static, io::Result<T>>;

/// An open, locked block device or file. It belongs to the core that opened it.
pub trait Device {
    fn size(&self) -> u64;

    /// Offsets and lengths of reads are multiples of this, which divides [`crate::SECTOR`].
    fn read_alignment(&self) -> usize;

    /// Returns exactly `len` bytes.
    fn read(&self, offset: u64, len: usize) -> Pending<Bytes>;

    /// Offset, length and address are multiples of [`crate::SECTOR`]. Until a flush, a power
    /// cut may leave any mixture of old, new and garbled bytes in the sectors written.
    fn write(&self, offset: u64, data: Bytes) -> Pending<()>;

    /// A write that is durable when it completes, which says nothing of any other. On a block
    /// device it spares a second operation, and with NVMe the flush of the whole cache.
    fn write_through(&self, offset: u64, data: Bytes) -> Pending<()>;

    /// Makes durable the writes that completed before this call.
    fn flush(&self) -> Pending<()>;

    /// Tells the device that a range is unused. It may read as anything afterwards.
    fn discard(&self, offset: u64, len: u64) -> Pending<()>;

    /// False once what is written could not be found again, as when the file has been deleted.
    fn is_attached(&self) -> bool;
}

/// Where a drive is expected. Opening never creates one.
pub trait DriveSource: Send + Sync {
    /// What an operator calls it: the path.
    fn name(&self) -> String;

    fn open(&self) -> Result<Rc<dyn Device>, OpenError>;

    /// `nvme`, `ssd` or `hdd`, as far as the system can tell.
    fn class(&self) -> &'static str {
        "ssd"
    }

    /// Covers every opening of the drive.
    fn meter(&self) -> Option<&crate::Meter> {
        None
    }
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("missing: attach the drive or correct its path")]
    Missing,
    #[error("in use: another process has it open, it is mounted, or it is listed twice")]
    InUse,
    /// As udev does for a moment, each time that a writer has closed a device.
    #[error("in use: another process holds a lock to read it")]
    BeingRead,
    #[error("unsuitable: {0}")]
    Unsuitable(String),
    #[error("cannot be opened: {0}")]
    Io(#[from] io::Error),
}
