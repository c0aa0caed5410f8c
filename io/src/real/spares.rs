//! Large buffers for when the pool has run out.
//!
//! One from the heap must be zeroed each time, and lies on small pages, which a drive fills more
//! slowly. An overloaded node can least afford that, so these lie on huge pages and are used again.

use std::cell::RefCell;
use std::sync::Arc;
use std::time::Duration;

use super::pool::{Arena, Shelf};
use crate::{Buf, sleep};

const BUFFER_BYTES_MIN: usize = 256 << 10;
const SHELF_BYTES: usize = 10 << 20;
const SHELVES_MAX: usize = 24;
const TIDY_INTERVAL: Duration = Duration::from_secs(5);

/// One core's shelves, each on a mapping of its own, and whether it has been used lately.
#[derive(Default)]
pub(super) struct Spares(RefCell<Vec<(Shelf, bool)>>);

impl Spares {
    pub fn take(&self, len: usize) -> Option<Buf> {
        if !(BUFFER_BYTES_MIN..=SHELF_BYTES / 2).contains(&len) {
            return None;
        }
        // Eight sizes for each doubling, so that little is wasted and lengths need not match.
        let size = len.next_multiple_of(1 << (len.ilog2() - 3));
        let take_from = |(shelf, used): &mut (Shelf, bool)| {
            let buf = (shelf.buffer_bytes == size).then(|| shelf.take(len)).flatten();
            buf.inspect(|_| *used = true)
        };
        let mut shelves = self.0.borrow_mut();
        shelves.iter_mut().find_map(take_from).or_else(|| {
            let arena = (shelves.len() < SHELVES_MAX).then(|| Arena::new(1, SHELF_BYTES))?.ok()?;
            shelves.push((Shelf::new(&Arc::new(arena), 0, size, SHELF_BYTES / size), true));
            shelves.last_mut().and_then(take_from)
        })
    }

    /// Gives back the memory that is no longer needed.
    pub async fn keep_tidy(&self) {
        loop {
            sleep(TIDY_INTERVAL).await;
            self.tidy();
        }
    }

    fn tidy(&self) {
        self.0.borrow_mut().retain_mut(|(shelf, used)| std::mem::take(used) || shelf.has_lent());
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::SECTOR;

    #[test]
    fn a_buffer_is_lent_to_one_at_a_time_and_the_memory_is_bounded_and_given_back() {
        let spares = Spares::default();
        let mut first = spares.take(1_000_000).unwrap();
        first.fill(7);
        let front = first.share_front(10);
        drop(first);
        let second = spares.take(1_000_000).unwrap();
        assert!(second[0] == 0 && (second.as_ptr() as usize).is_multiple_of(SECTOR));
        drop(front);
        let third = spares.take(999_999).unwrap();
        assert_eq!((third.len(), third[0]), (999_999, 7));

        let others = Vec::from_iter(std::iter::from_fn(|| spares.take(4 << 20)));
        assert_eq!(others.len(), 2 * (SHELVES_MAX - 1));
        drop(others);
        let left = [(); 2].map(|()| {
            spares.tidy();
            spares.0.borrow().len()
        });
        assert_eq!((left, third[0]), ([SHELVES_MAX, 1], 7));
    }
}
