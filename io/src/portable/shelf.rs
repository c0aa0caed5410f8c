//! Large buffers that are kept for their next use: the allocator would give them back to the
//! system, and touching fresh pages costs more than coding them.

use std::ptr::NonNull;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use crate::buf::Lender;
use crate::{Buf, SECTOR};

const BUFFER_BYTES: std::ops::RangeInclusive<usize> = 64 << 10..=4 << 20;
const KEPT_BYTES_MAX: usize = 64 << 20;

#[derive(Default)]
pub(super) struct Shelf(Arc<Mutex<Vec<Buf>>>);

/// Owns a buffer while it is lent.
struct Loan {
    buf: Mutex<Option<Buf>>,
    shelf: Arc<Mutex<Vec<Buf>>>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Shelf {
    pub fn lend(&self, len: usize) -> Option<Buf> {
        let size = BUFFER_BYTES.contains(&len).then(|| len.next_power_of_two())?;
        let mut kept = lock(&self.0);
        let found = kept.iter().rposition(|buf| buf.len() == size).map(|at| kept.remove(at));
        let mut buf = found.unwrap_or_else(|| Buf::heap(size, SECTOR));
        let start = NonNull::from(&mut buf[..]).cast();
        let loan = Arc::new(Loan { buf: Mutex::new(Some(buf)), shelf: self.0.clone() });
        // SAFETY: the loan keeps the initialised bytes, which do not move with their `Buf`, and
        // touches them only once they are taken back.
        Some(unsafe { Buf::lent(start, len, loan) })
    }
}

impl Lender for Loan {
    fn take_back(&self, _: NonNull<u8>) {
        let mut kept = lock(&self.shelf);
        kept.extend(lock(&self.buf).take());
        while kept.iter().map(|buf| buf.len()).sum::<usize>() > KEPT_BYTES_MAX {
            kept.remove(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_is_used_again_only_once_it_is_back_and_few_are_kept() {
        let shelf = Shelf::default();
        let [first, second] = [(); 2].map(|()| shelf.lend(100_000).unwrap());
        let address = first.as_ptr();
        assert!(first.len() == 100_000 && second.as_ptr() != address && shelf.lend(100).is_none());
        drop(first);
        assert_eq!(shelf.lend(128 << 10).unwrap().as_ptr(), address);
        drop([(); 20].map(|()| shelf.lend(4 << 20)));
        assert_eq!(lock(&shelf.0).len(), 16);
    }
}
