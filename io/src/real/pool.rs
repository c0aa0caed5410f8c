//! Each core's pool of buffers, cut from one mapping that every ring registers.

use std::cell::RefCell;
use std::io;
use std::ptr::NonNull;
use std::sync::Arc;

use crossbeam_queue::ArrayQueue;

use crate::Buf;
use crate::buf::Lender;

const HUGE_PAGE: usize = 2 << 20;

/// The kernel's limit on one registered buffer.
const REGION_BYTES_MAX: usize = 1 << 30;

/// Buffer sizes and their percentage of the pool. The large ones leave room for an entry's head
/// before a fragment, and for the padding of a stripe.
const SHELVES: [(usize, usize); 5] =
    [(12 << 10, 4), (80 << 10, 6), (272 << 10, 6), (1040 << 10, 40), (4224 << 10, 44)];

/// One region per core. Buffers cross cores, so each ring registers all regions.
pub(super) struct Arena {
    mapping: usize,
    start: usize,
    region_bytes: usize,
    regions: usize,
    advised: bool,
}

impl Arena {
    pub fn new(regions: usize, region_bytes: usize) -> io::Result<Self> {
        let region_bytes = region_bytes.clamp(1, REGION_BYTES_MAX).next_multiple_of(HUGE_PAGE);
        let len = regions * region_bytes + HUGE_PAGE;
        let (access, kind) =
            (libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | libc::MAP_ANONYMOUS);
        // SAFETY: a new anonymous mapping, which overlaps nothing.
        let mapping = unsafe { libc::mmap(std::ptr::null_mut(), len, access, kind, -1, 0) };
        if mapping == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: advice on the mapping just made; it changes no contents.
        let advised = unsafe { libc::madvise(mapping, len, libc::MADV_HUGEPAGE) } == 0;
        let mapping = mapping as usize;
        let start = mapping.next_multiple_of(HUGE_PAGE);
        Ok(Self { mapping, start, region_bytes, regions, advised })
    }

    pub fn warn_of_small_pages(&self) {
        let setting = std::fs::read_to_string("/sys/kernel/mm/transparent_hugepage/enabled");
        if !self.advised || setting.is_ok_and(|setting| setting.contains("[never]")) {
            tracing::warn!(
                "running on ordinary pages, which is slower: set \
                 /sys/kernel/mm/transparent_hugepage/enabled to madvise"
            );
        }
    }

    pub fn iovecs(&self) -> Vec<libc::iovec> {
        let region = |index| libc::iovec {
            iov_base: (self.start + index * self.region_bytes) as *mut _,
            iov_len: self.region_bytes,
        };
        (0..self.regions).map(region).collect()
    }

    /// The index in [`Self::iovecs`] of the region that holds `bytes`.
    pub fn region_of(&self, bytes: &[u8]) -> Option<u16> {
        let index = (bytes.as_ptr() as usize).checked_sub(self.start)? / self.region_bytes;
        (index < self.regions).then_some(index as u16)
    }
}

impl Drop for Arena {
    fn drop(&mut self) {
        let len = self.regions * self.region_bytes + HUGE_PAGE;
        // SAFETY: every buffer keeps the arena alive, so none is left.
        unsafe { libc::munmap(self.mapping as *mut _, len) };
    }
}

/// Where any core hands back the buffers of one shelf.
struct Returns {
    queue: ArrayQueue<usize>,
    _arena: Arc<Arena>,
}

impl Lender for Returns {
    fn take_back(&self, start: NonNull<u8>) {
        self.queue.push(start.as_ptr() as usize).expect("the queue has a place for each buffer");
    }
}

pub(super) struct Shelf {
    pub buffer_bytes: usize,
    /// A stack, so that the buffer most likely to be in cache is used next.
    free: RefCell<Vec<usize>>,
    returns: Arc<Returns>,
}

impl Shelf {
    /// No other shelf may have these bytes of the arena.
    pub fn new(arena: &Arc<Arena>, offset: usize, buffer_bytes: usize, count: usize) -> Self {
        assert!(offset + count * buffer_bytes <= arena.regions * arena.region_bytes);
        let free = (0..count).map(|index| arena.start + offset + index * buffer_bytes).collect();
        let returns = Returns { queue: ArrayQueue::new(count.max(1)), _arena: arena.clone() };
        Self { buffer_bytes, free: RefCell::new(free), returns: Arc::new(returns) }
    }

    pub fn take(&self, len: usize) -> Option<Buf> {
        assert!(len <= self.buffer_bytes);
        let mut free = self.free.borrow_mut();
        free.extend(std::iter::from_fn(|| self.returns.queue.pop()));
        let start = NonNull::new(free.pop()? as *mut u8)?;
        // SAFETY: the buffer lies in the arena, which the kernel zeroed and `returns` keeps
        // mapped, and it is on no list until it is taken back.
        Some(unsafe { Buf::lent(start, len, self.returns.clone()) })
    }

    pub fn has_lent(&self) -> bool {
        Arc::strong_count(&self.returns) > 1
    }
}

pub(super) struct Pool(Vec<Shelf>);

impl Pool {
    /// At most one pool may be made for each region.
    pub fn new(arena: &Arc<Arena>, region: usize) -> Self {
        let mut next = region * arena.region_bytes;
        let shelves = SHELVES.map(|(buffer_bytes, percent)| {
            let (offset, count) = (next, arena.region_bytes / 100 * percent / buffer_bytes);
            next += count * buffer_bytes;
            Shelf::new(arena, offset, buffer_bytes, count)
        });
        Self(shelves.into())
    }

    pub fn take(&self, len: usize) -> Option<Buf> {
        self.0.iter().find(|shelf| shelf.buffer_bytes >= len)?.take(len)
    }
}
