//! Large buffers from the heap, for when the pool has run out.
//!
//! A new one must be mapped and zeroed, which costs more than filling it. An overloaded node can
//! least afford that, so the last few to be freed are used again.

use std::collections::VecDeque;
use std::ptr::NonNull;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::buf::Lender;
use crate::{Buf, SECTOR};

/// The allocator keeps smaller ones at hand by itself.
const BUFFER_BYTES_MIN: usize = 128 << 10;
const KEPT_BYTES_MAX: usize = 32 << 20;

/// One core's, oldest first. Any core may hand them back.
#[derive(Default)]
pub(super) struct Spares(Mutex<VecDeque<Buf>>);

struct Loan {
    buf: Option<Buf>,
    spares: Arc<Spares>,
}

impl Spares {
    fn lock(&self) -> MutexGuard<'_, VecDeque<Buf>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn take(self: &Arc<Self>, len: usize) -> Option<Buf> {
        if !(BUFFER_BYTES_MIN..=KEPT_BYTES_MAX / 4).contains(&len) {
            return None;
        }
        // Sixteen sizes for each doubling, so that little is wasted and lengths need not match.
        let size = len.next_multiple_of(1 << (len.ilog2() - 4));
        let found = {
            let mut kept = self.lock();
            kept.iter().rposition(|buf| buf.len() == size).and_then(|at| kept.remove(at))
        };
        let mut buf = found.unwrap_or_else(|| Buf::heap(size, SECTOR));
        let start = NonNull::from(&mut *buf).cast();
        // SAFETY: the loan owns the bytes, which stay where they are, and leaves them alone.
        Some(unsafe {
            Buf::lent(start, len, Arc::new(Loan { buf: Some(buf), spares: self.clone() }))
        })
    }
}

/// The borrower holds the only reference, so it is the drop that returns the buffer.
impl Lender for Loan {
    fn take_back(&self, _: NonNull<u8>) {}
}

impl Drop for Loan {
    fn drop(&mut self) {
        let mut kept = self.spares.lock();
        kept.extend(self.buf.take());
        while kept.iter().map(|buf| buf.len()).sum::<usize>() > KEPT_BYTES_MAX {
            kept.pop_front();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_lent_to_one_at_a_time_and_few_are_kept() {
        let spares = Arc::new(Spares::default());
        let mut first = spares.take(1_000_000).unwrap();
        first.fill(7);
        let front = first.share_front(10);
        drop(first);
        let second = spares.take(1_000_000).unwrap();
        assert!(second[0] == 0 && (second.as_ptr() as usize).is_multiple_of(SECTOR));
        drop(front);
        let third = spares.take(999_999).unwrap();
        assert_eq!((third.len(), third[0]), (999_999, 7));
        drop(Vec::from_iter((0..20).map(|_| spares.take(4 << 20))));
        assert_eq!(spares.lock().len(), KEPT_BYTES_MAX / (4 << 20));
    }
}
