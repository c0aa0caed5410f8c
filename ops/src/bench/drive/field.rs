//! The part of a drive that a benchmark may use, and the only way that it writes there.

use std::cell::Cell;
use std::io;
use std::path::Path;
use std::rc::Rc;

use anyhow::{Context, Result, bail, ensure};
use bytes::Bytes;
use scree_io::real::{DrivePath, create_drive_file};
use scree_io::{Buf, Device, DriveSource, Flag, OpenError};
use scree_store::{IdentifyError, Superblock};

use crate::new_node::contents::size_if_idle;

/// The unit of a field's place and length.
const STRIDE: u64 = 8 << 20;
const PIECE_BYTES: usize = 4 << 20;

#[derive(PartialEq)]
enum Ground {
    TemporaryFile,
    Zeros,
    Data,
}

/// It holds the drive's lock from the first look to the last write.
pub struct Field {
    device: Rc<dyn Device>,
    ground: Ground,
    start: u64,
    pub len: u64,
    written: Cell<u64>,
}

impl Field {
    pub async fn open(path: &Path, space: u64, stop: &Flag) -> Result<Self> {
        let (len, written) = (space / STRIDE * STRIDE, Cell::new(0));
        if path.is_dir() {
            // It has no name once it is open, so nothing is left however this ends.
            let home = tempfile::TempDir::with_prefix_in("scree-bench-", path)?;
            let file = home.path().join("drive");
            create_drive_file(&file, len).context("cannot make a file of --space bytes")?;
            let device = DrivePath::new(file).open()?;
            return Ok(Self { device, ground: Ground::TemporaryFile, start: 0, len, written });
        }
        ensure!(size_if_idle(path)? >= 4 * STRIDE, "it is smaller than 32 MiB");
        let device = match scree_cluster::lock_drive(&DrivePath::new(path)).await {
            Err(error @ OpenError::InUse) => {
                bail!("{error}. Stop its node, or name a directory on its file system")
            }
            opened => opened?,
        };
        let size = device.size() / STRIDE * STRIDE;
        // Clear of both ends, where the signatures are.
        let len = len.min(size - 2 * STRIDE);
        let field = Self { device, ground: Ground::Zeros, start: STRIDE, len, written };
        Ok(match Superblock::read(&*field.device).await {
            Err(IdentifyError::Blank) if field.is_all_zeros(stop).await? => field,
            Err(IdentifyError::Io(error)) => return Err(error.into()),
            _ => Self { ground: Ground::Data, start: 0, len: size, ..field },
        })
    }

    async fn is_all_zeros(&self, stop: &Flag) -> io::Result<bool> {
        for at in (0..self.len).step_by(PIECE_BYTES) {
            let piece = self.read(at, PIECE_BYTES).await?;
            if stop.is_raised() || piece.iter().fold(0, |all, byte| all | byte) != 0 {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn is_writable(&self) -> bool {
        self.ground != Ground::Data
    }

    /// How much of its start is worth reading.
    pub fn readable(&self) -> u64 {
        if self.is_writable() { self.written.get().max(STRIDE) } else { self.len }
    }

    pub async fn read(&self, at: u64, len: usize) -> io::Result<Bytes> {
        self.device.read(self.start + at, len).await
    }

    /// Gives the place on the drive.
    fn note_write(&self, at: u64, data: &[u8]) -> u64 {
        let end = at + data.len() as u64;
        assert!(self.is_writable() && end <= self.len);
        self.written.update(|written| written.max(end));
        self.start + at
    }

    pub async fn write(&self, at: u64, data: Bytes) -> io::Result<()> {
        self.device.write(self.note_write(at, &data), data).await
    }

    pub async fn write_through(&self, at: u64, data: Bytes) -> io::Result<()> {
        self.device.write_through(self.note_write(at, &data), data).await
    }

    pub async fn flush(&self) -> io::Result<()> {
        self.device.flush().await
    }

    pub async fn restore(&self) -> io::Result<()> {
        if self.ground != Ground::Zeros || self.written.get() == 0 {
            return Ok(());
        }
        let mut zeros = Buf::new(PIECE_BYTES);
        zeros.fill(0);
        let zeros = zeros.freeze();
        for at in (0..self.written.get()).step_by(PIECE_BYTES) {
            self.write(at, zeros.clone()).await?;
        }
        self.flush().await
    }
}
