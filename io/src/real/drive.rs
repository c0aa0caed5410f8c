//! Block devices and files, through io_uring with `O_DIRECT`.

use std::cell::Cell;
use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use io_uring::{opcode, types};

use super::reactor::current_rings;
use super::ring::Ring;
use crate::{Buf, Device, DriveSource, Meter, OpenError, Pending, SECTOR, Timings};

/// The kernel cannot split a polled transfer, and Linux 6.1 tries again for ever. No drive needs
/// one this small split, and a larger one gains little from polling.
const POLLED_BYTES_MAX: usize = 32 << 10;

/// Creates a blank drive file with all its space allocated. Fails if the path exists.
pub fn create_drive_file(path: &Path, size: u64) -> io::Result<()> {
    let len = i64::try_from(size).map_err(|_| io::ErrorKind::FileTooLarge)?;
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path)?;
    // SAFETY: the call takes no pointers.
    let code = unsafe { libc::posix_fallocate(file.as_raw_fd(), 0, len) };
    if code != 0 {
        std::fs::remove_file(path)?;
        return Err(io::Error::from_raw_os_error(code));
    }
    file.sync_all()?;
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

/// A drive known by its path.
pub struct DrivePath {
    path: PathBuf,
    meter: Arc<Meter>,
}

impl DrivePath {
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self { path: path.into(), meter: Arc::default() }
    }

    /// The block device's directory in sysfs; for a file, that of the device under its file
    /// system, and for a partition that of the whole device.
    pub fn in_sysfs(&self) -> Option<PathBuf> {
        let status = std::fs::metadata(&self.path).ok()?;
        let number = if status.is_file() { status.dev() } else { status.rdev() };
        let link = format!("/sys/dev/block/{}:{}", libc::major(number), libc::minor(number));
        let mut device = std::fs::canonicalize(link).ok()?;
        if device.join("partition").exists() {
            device.pop();
        }
        Some(device)
    }

    /// Whether it is a block device whose driver keeps queues that raise no interrupt, and that has
    /// no boundaries at which a transfer must be split.
    pub fn can_be_polled(&self) -> bool {
        let setting = |name| std::fs::read(self.in_sysfs()?.join("queue").join(name)).ok();
        std::fs::metadata(&self.path).is_ok_and(|status| status.file_type().is_block_device())
            && setting("io_poll").is_some_and(|setting| setting.starts_with(b"1"))
            && setting("chunk_sectors").is_some_and(|setting| setting == b"0\n")
    }
}

impl DriveSource for DrivePath {
    fn name(&self) -> String {
        self.path.display().to_string()
    }

    fn class(&self) -> &'static str {
        let Some(device) = self.in_sysfs() else { return "ssd" };
        if device.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b"nvme")) {
            "nvme"
        } else if std::fs::read(device.join("queue/rotational"))
            .is_ok_and(|it| it.starts_with(b"1"))
        {
            "hdd"
        } else {
            "ssd"
        }
    }

    fn meter(&self) -> Option<&Meter> {
        Some(&self.meter)
    }

    fn open(&self) -> Result<Rc<dyn Device>, OpenError> {
        let kind = std::fs::metadata(&self.path).map_err(explain)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            return Err(OpenError::Unsuitable("neither a block device nor a file".into()));
        }
        if kind.is_block_device() {
            // Tried for reading first: a writer that gives up makes udev read and lock it again.
            lock(&File::open(&self.path).map_err(explain)?)?;
        }
        // On a block device, O_EXCL fails if it is mounted or part of a RAID or LVM set.
        let exclusive = if kind.is_block_device() { libc::O_EXCL } else { 0 };
        let mut options = OpenOptions::new();
        options.read(true).write(true).custom_flags(libc::O_DIRECT | exclusive);
        let mut file = options.open(&self.path).map_err(explain)?;
        // The lock lasts until a dead process's last write has completed, so none lands late.
        lock(&file)?;
        let size = file.seek(SeekFrom::End(0))?;
        let read_alignment = direct_alignment(&file);
        if read_alignment > SECTOR {
            let reason = format!("its {read_alignment}-byte blocks are larger than {SECTOR} bytes");
            return Err(OpenError::Unsuitable(reason));
        }
        let (ring, polled) = current_rings();
        Ok(Rc::new(Drive {
            ring,
            polled: polled.filter(|_| self.can_be_polled()),
            file: Rc::new(file),
            meter: Rc::new(self.meter.clone()),
            size,
            read_alignment,
            is_block_device: kind.is_block_device(),
            discards: Rc::new(Cell::new(kind.is_block_device())),
        }))
    }
}

fn lock(file: &File) -> Result<(), OpenError> {
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock if file.try_lock_shared().is_ok() => OpenError::BeingRead,
        TryLockError::WouldBlock => OpenError::InUse,
        TryLockError::Error(error) => OpenError::Io(error),
    })
}

fn explain(error: io::Error) -> OpenError {
    match error.raw_os_error() {
        Some(libc::ENOENT | libc::ENXIO | libc::ENODEV | libc::ENOMEDIUM) => OpenError::Missing,
        Some(libc::EBUSY) => OpenError::InUse,
        Some(libc::EINVAL) => OpenError::Unsuitable(
            "its file system has no direct I/O (O_DIRECT); use ext4, XFS or a block device".into(),
        ),
        _ => OpenError::Io(error),
    }
}

fn direct_alignment(file: &File) -> usize {
    // SAFETY: all zeros is a valid `statx`, which the kernel fills; the path is a C string.
    let status = unsafe {
        let mut status: libc::statx = std::mem::zeroed();
        let (empty, mask) = (libc::AT_EMPTY_PATH, libc::STATX_DIOALIGN);
        libc::statx(file.as_raw_fd(), c"".as_ptr(), empty, mask, &mut status);
        status
    };
    match status.stx_dio_offset_align {
        0 => SECTOR,
        reported => reported as usize,
    }
}

#[derive(Clone)]
struct Drive {
    ring: Rc<Ring>,
    polled: Option<Rc<Ring>>,
    file: Rc<File>,
    /// In an `Rc`, which an operation clones without a locked instruction.
    #[allow(clippy::redundant_allocation)]
    meter: Rc<Arc<Meter>>,
    size: u64,
    read_alignment: usize,
    is_block_device: bool,
    /// Never for a file, which would lose the space that was allocated for it.
    discards: Rc<Cell<bool>>,
}

impl Drive {
    fn ring_for(&self, len: usize) -> Rc<Ring> {
        self.polled.as_ref().filter(|_| len <= POLLED_BYTES_MAX).unwrap_or(&self.ring).clone()
    }

    fn metered<T>(
        &self,
        kind: fn(&Meter) -> &Timings,
        operation: impl Future<Output = io::Result<T>> + 'static,
    ) -> Pending<T> {
        let (meter, began) = (self.meter.clone(), Instant::now());
        Box::pin(async move {
            let outcome = operation.await;
            kind(&meter).record(began.elapsed(), outcome.is_err());
            outcome
        })
    }

    fn write_with(&self, flags: i32, offset: u64, data: Bytes) -> Pending<()> {
        let (ring, file) = (self.ring_for(data.len()), self.file.clone());
        self.metered(|meter| &meter.writes, async move {
            let mut done = 0;
            while done < data.len() {
                let (fd, rest) = (types::Fd(file.as_raw_fd()), &data[done..]);
                let (at, from, count) = (offset + done as u64, rest.as_ptr(), rest.len() as u32);
                let entry = match ring.fixed_index(rest) {
                    Some(index) => opcode::WriteFixed::new(fd, from, count, index)
                        .offset(at)
                        .rw_flags(flags)
                        .build(),
                    None => opcode::Write::new(fd, from, count).offset(at).rw_flags(flags).build(),
                };
                // SAFETY: the operation owns the file and the bytes.
                let (_, result) = unsafe { ring.start(entry, (file.clone(), data.clone())) }.await;
                done += progress(result?, io::ErrorKind::WriteZero)?;
            }
            Ok(())
        })
    }
}

impl Device for Drive {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_alignment(&self) -> usize {
        self.read_alignment
    }

    fn read(&self, offset: u64, len: usize) -> Pending<Bytes> {
        let (ring, mut owned) = (self.ring_for(len), (self.file.clone(), Buf::new(len)));
        self.metered(|meter| &meter.reads, async move {
            let mut done = 0;
            while done < len {
                let (fd, rest) = (types::Fd(owned.0.as_raw_fd()), &mut owned.1[done..]);
                let (at, count) = (offset + done as u64, rest.len() as u32);
                let entry = match (ring.fixed_index(rest), rest.as_mut_ptr()) {
                    (Some(index), to) => {
                        opcode::ReadFixed::new(fd, to, count, index).offset(at).build()
                    }
                    (None, to) => opcode::Read::new(fd, to, count).offset(at).build(),
                };
                let result;
                // SAFETY: the operation owns the file and the buffer.
                (owned, result) = unsafe { ring.start(entry, owned) }.await;
                done += progress(result?, io::ErrorKind::UnexpectedEof)?;
            }
            Ok(owned.1.freeze())
        })
    }

    fn write(&self, offset: u64, data: Bytes) -> Pending<()> {
        self.write_with(0, offset, data)
    }

    fn write_through(&self, offset: u64, data: Bytes) -> Pending<()> {
        if self.is_block_device {
            return self.write_with(libc::RWF_DSYNC, offset, data);
        }
        // On a file, kernels around 6.15 ignore that flag for space that has only been allocated.
        let drive = self.clone();
        Box::pin(async move {
            drive.write(offset, data).await?;
            drive.flush().await
        })
    }

    fn flush(&self) -> Pending<()> {
        let fd = types::Fd(self.file.as_raw_fd());
        let entry = opcode::Fsync::new(fd).flags(types::FsyncFlags::DATASYNC).build();
        // SAFETY: the operation owns the file, and names no memory.
        let op = unsafe { self.ring.start(entry, self.file.clone()) };
        self.metered(|meter| &meter.flushes, async move { op.await.1.map(drop) })
    }

    fn discard(&self, offset: u64, len: u64) -> Pending<()> {
        const BLKDISCARD: libc::Ioctl = 0x1277;
        let (file, discards) = (self.file.clone(), self.discards.clone());
        Box::pin(async move {
            if !discards.get() {
                return Ok(());
            }
            // The call blocks, and io_uring has it only from Linux 6.12 on.
            let (file, (done, outcome)) = (file.try_clone()?, tokio::sync::oneshot::channel());
            std::thread::Builder::new().name("discard".into()).spawn(move || {
                // SAFETY: the call reads two numbers from the array.
                let code =
                    unsafe { libc::ioctl(file.as_raw_fd(), BLKDISCARD, [offset, len].as_ptr()) };
                drop(done.send(if code == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }));
            })?;
            let outcome = outcome.await.map_err(io::Error::other)?;
            discards.set(outcome.is_ok());
            outcome
        })
    }

    fn is_attached(&self) -> bool {
        let whole = |status: &std::fs::Metadata| !status.is_file() || status.len() >= self.size;
        self.file.metadata().is_ok_and(|status| status.nlink() > 0 && whole(&status))
    }
}

fn progress(count: usize, stuck: io::ErrorKind) -> io::Result<usize> {
    if count == 0 { Err(stuck.into()) } else { Ok(count) }
}
