//! A drive's segments at a glance.

use crate::segments::State;
use crate::shared::Shared;

const CELLS_MAX: usize = 128;

/// A character for each run of segments, in their order on the drive: `.` if all are free, and
/// otherwise a digit for the tenths of the run that are live.
pub(crate) fn of(shared: &Shared) -> String {
    let (segments, index) = (shared.segments.borrow(), shared.index.borrow());
    let (count, room) = (segments.all.len(), shared.superblock.entry_space().len() as u64);
    let cells = count.min(CELLS_MAX);
    let draw = |cell| {
        let run = cell * count / cells..(cell + 1) * count / cells;
        if segments.all[run.clone()].iter().all(|segment| segment.state == State::Free) {
            return '.';
        }
        let live: u64 = index.ledgers[run.clone()].iter().map(|ledger| ledger.live).sum();
        char::from(b'0' + (live * 10 / (room * run.len() as u64)).min(9) as u8)
    };
    (0..cells).map(draw).collect()
}
