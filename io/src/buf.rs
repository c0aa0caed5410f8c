//! Owned buffers that the kernel can be lent.

use std::alloc::{self, Layout};
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;
use std::sync::Arc;

use bytes::Bytes;

use crate::backend::try_current;

/// Drive writes start and end on multiples of this, in memory and on the drive.
pub const SECTOR: usize = 4096;

/// Memory whose address stays the same when the value moves.
pub struct Buf {
    start: NonNull<u8>,
    len: usize,
    home: Home,
}

enum Home {
    Heap(Layout),
    #[cfg_attr(
        not(any(feature = "uring", feature = "portable")),
        expect(unused, reason = "the simulator has no pool")
    )]
    Pool(Arc<dyn Lender>),
    /// A part of this buffer, whose own bytes nobody touches any more.
    Within(Arc<Buf>),
}

pub(crate) trait Lender: Send + Sync {
    fn take_back(&self, start: NonNull<u8>);
}

// SAFETY: a `Buf` owns its bytes alone, as a `Vec<u8>` does, and lenders are thread-safe.
unsafe impl Send for Buf {}
// SAFETY: shared references only read.
unsafe impl Sync for Buf {}

impl Buf {
    /// A sector-aligned buffer, from the core's registered pool while that has one.
    ///
    /// It may hold what its last user left there: fill it before any of it is stored or sent.
    pub fn new(len: usize) -> Self {
        try_current().and_then(|core| core.pooled(len)).unwrap_or_else(|| Self::heap(len, SECTOR))
    }

    /// An unaligned buffer, for long waits that should not tie up the pool.
    pub fn unpooled(len: usize) -> Self {
        Self::heap(len, 1)
    }

    pub(crate) fn heap(len: usize, align: usize) -> Self {
        let layout = Layout::from_size_align(len.max(1), align).expect("a buffer fits in memory");
        // SAFETY: the layout's size is not zero.
        let start = NonNull::new(unsafe { alloc::alloc_zeroed(layout) });
        let start = start.unwrap_or_else(|| alloc::handle_alloc_error(layout));
        Self { start, len, home: Home::Heap(layout) }
    }

    /// # Safety
    /// `start` must point to `len` initialised bytes that live as long as `lender`, and that
    /// nothing else uses until they are taken back.
    #[cfg(any(feature = "uring", feature = "portable"))]
    pub(crate) unsafe fn lent(start: NonNull<u8>, len: usize, lender: Arc<dyn Lender>) -> Self {
        Self { start, len, home: Home::Pool(lender) }
    }

    pub fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }

    /// Shares the first `len` bytes, and leaves the rest of the buffer to be filled.
    pub fn share_front(&mut self, len: usize) -> Bytes {
        assert!(len <= self.len);
        let origin = match &self.home {
            Home::Within(origin) => origin.clone(),
            _ => {
                // SAFETY: the value is moved out, and replaced below without being dropped.
                // Only the allocation lies between, whose failure aborts.
                let origin = Arc::new(unsafe { std::ptr::read(self) });
                std::mem::forget(std::mem::replace(&mut self.home, Home::Within(origin.clone())));
                origin
            }
        };
        let front = Self { start: self.start, len, home: Home::Within(origin) };
        // SAFETY: at most one past the end of the buffer.
        (self.start, self.len) = (unsafe { self.start.add(len) }, self.len - len);
        Bytes::from_owner(front)
    }

    /// What [`Self::share_front`] has shared, and then the rest.
    pub fn whole(&self) -> &[u8] {
        let Home::Within(origin) = &self.home else { return self };
        // SAFETY: the shared fronts lie end to end from the origin's start to this part's, and are
        // only ever read; this part is borrowed.
        unsafe {
            let shared = self.start.offset_from_unsigned(origin.start);
            std::slice::from_raw_parts(origin.start.as_ptr(), shared + self.len)
        }
    }

    /// Shares the buffer without copying it. It is freed when the last slice is dropped.
    pub fn freeze(self) -> Bytes {
        Bytes::from_owner(self)
    }
}

impl Deref for Buf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: both constructors provide `len` initialised bytes owned by this value.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.len) }
    }
}

impl DerefMut for Buf {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `deref`, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.len) }
    }
}

impl AsRef<[u8]> for Buf {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl Drop for Buf {
    fn drop(&mut self) {
        match &self.home {
            // SAFETY: allocated in `heap` with this layout.
            Home::Heap(layout) => unsafe { alloc::dealloc(self.start.as_ptr(), *layout) },
            Home::Pool(lender) => lender.take_back(self.start),
            Home::Within(_) => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_fronts_outlive_the_buffer_and_make_up_the_whole() {
        let mut buf = Buf::unpooled(8);
        buf[..3].copy_from_slice(b"abc");
        let first = buf.share_front(3);
        buf.copy_from_slice(b"defgh");
        let second = buf.share_front(2);
        buf.truncate(1);
        assert_eq!((&buf[..], buf.whole()), (&b"f"[..], &b"abcdef"[..]));
        let Home::Within(origin) = &buf.home else { panic!("it has been shared") };
        let origin = Arc::downgrade(origin);
        drop(buf);
        assert_eq!([&first[..], &second[..]].concat(), b"abcde");
        drop((first, second));
        assert!(origin.upgrade().is_none());
    }
}
