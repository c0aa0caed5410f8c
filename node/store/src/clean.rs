//! The cleaner: which segment to empty next, and freeing the empty ones.
//!
//! It works only to keep a few segments free beyond the reserve, so it keeps step with the writers
//! and leaves data as long as possible to die. When the drive is idle it takes easy gains too.
//!
//! It also makes *rounds* through every segment that may hold a superseded small item. After a
//! round, the tombstones from before it hide nothing on this drive, and may be forgotten.

use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use scree_io::{SECTOR, now, sleep, timeout};

use tokio::sync::oneshot;

use crate::commit::Job;
use crate::index::Ledger;
use crate::segments::{LAST_SEGMENTS, Segment, State, Stream};
use crate::shared::{DETACHED, PATIENCE, Shared};
use crate::{WriteError, relocate};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
const IDLE: Duration = Duration::from_secs(3);
pub(crate) const FREED_AT_ONCE: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Zeal {
    /// Only what is doomed or empty.
    Duty,
    /// Also segments that are mostly dead.
    Idle,
    /// Whatever yields any space.
    Pressure,
}

pub(crate) async fn run(shared: Rc<Shared>) {
    join(clean(&shared), begin_rounds(&shared)).await;
}

fn is_idle(shared: &Shared) -> bool {
    now() - shared.last_write.get() >= IDLE
}

async fn clean(shared: &Shared) {
    while shared.check().is_ok() {
        let (drive, free) = (&shared.superblock, shared.segments.borrow().free.len());
        let zeal = match free < drive.reserve() + 2 + drive.segments as usize / 256 {
            true => Zeal::Pressure,
            false if is_idle(shared) => Zeal::Idle,
            false => Zeal::Duty,
        };
        if step(shared, zeal).await != Ok(true) {
            let _ = timeout(LOOK_INTERVAL, shared.wake_cleaner.notified()).await;
            if !shared.device.is_attached() {
                shared.retire(DETACHED.into());
            }
        }
    }
}

async fn begin_rounds(shared: &Shared) {
    while shared.check().is_ok() {
        sleep(2 * LOOK_INTERVAL).await;
        if round_is_due(shared) && begin_round(shared).await.is_ok() {
            shared.wake_cleaner.notify_one();
        }
    }
}

/// A round rewrites the live small items, so it waits until that is a few for each tombstone,
/// or until nothing else would make room.
fn round_is_due(shared: &Shared) -> bool {
    let is_cornered =
        shared.segments.borrow().free.len() <= LAST_SEGMENTS && !can_make_room(shared);
    let index = shared.index.borrow();
    let small = index.tables.iter().filter(|(table, _)| !table.is_bulk());
    let live: usize = small.map(|(_, table)| table.live.len()).sum();
    let enough = match is_cornered {
        true => 0,
        false if is_idle(shared) => live / 8,
        false => (live / 3).max(shared.tuning.tombstones_min),
    };
    index.bare_below == index.begun && index.new_tombstones > enough
}

pub(crate) async fn begin_round(shared: &Shared) -> Result<(), WriteError> {
    let _beginning = shared.beginning_round.lock().await;
    let counted = shared.index.borrow().new_tombstones;
    shared.index.borrow_mut().round += 1;
    // Behind any write that was queued before the tombstones. That may wait for the cleaner.
    shared.seal(Stream::Small).await?;
    let _cleaning = shared.cleaning.lock().await;
    shared.cleaned.notify_waiters();
    let (segments, index) = (shared.segments.borrow(), &mut *shared.index.borrow_mut());
    for (segment, ledger) in segments.all.iter().zip(&mut index.ledgers) {
        ledger.doomed |= may_hold_small_items(segment) && !(ledger.spotless && segment.staged == 0);
    }
    (index.begun, index.new_tombstones) = (index.round, index.new_tombstones - counted);
    Ok(())
}

fn may_hold_small_items(segment: &Segment) -> bool {
    segment.state != State::Free && segment.header.stream.is_none_or(Stream::is_small)
}

/// Does one piece of work, and says whether there was any. It must be polled to its end.
pub(crate) async fn step(shared: &Shared, zeal: Zeal) -> Result<bool, WriteError> {
    let _cleaning = shared.cleaning.lock().await;
    let outcome = work(shared, zeal).await;
    shared.cleaned.notify_waiters();
    outcome
}

async fn work(shared: &Shared, zeal: Zeal) -> Result<bool, WriteError> {
    shared.check()?;
    let empty =
        select(shared, |segment, ledger| ledger.live == 0 && segment.state == State::Sealed);
    if !empty.is_empty() {
        return free(shared, &empty[..empty.len().min(FREED_AT_ONCE)]).await.map(|()| true);
    }

    for open in select(shared, |segment, ledger| ledger.doomed && segment.state == State::Open) {
        let stream =
            shared.segments.borrow().all[open as usize].header.stream.unwrap_or(Stream::Small);
        // Only the cleaner writes to an aged stream, so that one never waits for it.
        if stream == stream.aged() {
            return shared.seal(stream).await.map(|()| true);
        }
        ask_to_seal(shared, stream);
    }
    let urgent = (zeal == Zeal::Pressure).then(|| victim(shared, zeal)).flatten();
    if let Some(victim) = urgent.or_else(|| doomed(shared)).or_else(|| victim(shared, zeal)) {
        return relocate::empty(shared, victim).await.map(|()| true);
    }
    if shared.segments.borrow().free.len() <= shared.superblock.reserve()
        && holds_spare_checkpoint(shared)
    {
        shared.segments.borrow_mut().checkpoints.clear();
        return Ok(true);
    }
    let (segments, index) = (shared.segments.borrow(), &mut *shared.index.borrow_mut());
    if !segments
        .all
        .iter()
        .zip(&index.ledgers)
        .any(|(segment, ledger)| ledger.doomed && may_hold_small_items(segment))
    {
        (index.bare_below, index.erasing) = (index.begun, false);
    }
    Ok(false)
}

/// Does not wait, since the stream may be waiting for the cleaner.
fn ask_to_seal(shared: &Shared, stream: Stream) {
    let queue = &shared.queues[stream as usize];
    let mut jobs = queue.jobs.borrow_mut();
    if !jobs.iter().any(|job| matches!(job, Job::Seal(_))) {
        jobs.push_back(Job::Seal(oneshot::channel().0));
        queue.added.notify_one();
    }
}

/// The segments that the cleaner may touch and that meet `condition`.
fn select(shared: &Shared, condition: impl Fn(&Segment, &Ledger) -> bool) -> Vec<u32> {
    let (segments, index) = (shared.segments.borrow(), shared.index.borrow());
    let all = segments.all.iter().zip(&index.ledgers).zip(0..);
    all.filter(|((segment, ledger), number)| {
        condition(segment, ledger)
            && !segment.quarantined
            && segment.staged == 0
            && segment.stuck_at != Some(ledger.live)
            && !segments.checkpoints.contains(number)
    })
    .map(|(_, number)| number)
    .collect()
}

/// With no segment free, a victim must fit in what is left of the one it is moved to.
fn can_move(shared: &Shared, segment: &Segment, ledger: &Ledger) -> bool {
    let segments = shared.segments.borrow();
    let left = segment
        .header
        .stream
        .map_or(0, |stream| segments.room_left(stream.aged(), &shared.superblock));
    segment.state == State::Sealed && (!segments.free.is_empty() || ledger.live <= left)
}

fn doomed(shared: &Shared) -> Option<u32> {
    select(shared, |segment, ledger| ledger.doomed && can_move(shared, segment, ledger)).pop()
}

/// The best by benefit over cost: the space won for each byte moved, weighted by age, since what
/// has lived long will stay. The weight is mild: where all data is alike, age only misleads.
fn victim(shared: &Shared, zeal: Zeal) -> Option<u32> {
    let size = u64::from(shared.superblock.segment_bytes);
    let gain_min = match zeal {
        Zeal::Duty => return None,
        Zeal::Idle => size * 3 / 4,
        // Just above what moving itself wastes.
        Zeal::Pressure if shared.segments.borrow().free.len() <= LAST_SEGMENTS + 1 => {
            size / 256 + 4 * SECTOR as u64
        }
        Zeal::Pressure => (size / 32).max(4 * SECTOR as u64),
    };
    let gain =
        |segment: &Segment, ledger: &Ledger| u64::from(segment.filled).saturating_sub(ledger.live);
    let candidates = select(shared, |segment, ledger| {
        gain(segment, ledger) >= gain_min && can_move(shared, segment, ledger)
    });
    let (segments, index) = (shared.segments.borrow(), shared.index.borrow());
    candidates.into_iter().max_by_key(|number| {
        let (segment, ledger) = (&segments.all[*number as usize], &index.ledgers[*number as usize]);
        let age = (segments.generation - segment.header.generation + 1).min(u32::MAX.into());
        let age_weight = (age << 30).isqrt().isqrt();
        u128::from(gain(segment, ledger)) * u128::from(age_weight) * u128::from(size)
            / u128::from(ledger.live + 1)
    })
}

fn holds_spare_checkpoint(shared: &Shared) -> bool {
    !shared.segments.borrow().checkpoints.is_empty() && shared.checkpointing.try_lock().is_ok()
}

/// Whether waiting for the cleaner may bring a free segment.
pub(crate) fn can_make_room(shared: &Shared) -> bool {
    shared.cleaning.try_lock().is_err()
        || !shared.segments.borrow().checkpoints.is_empty()
        || victim(shared, Zeal::Pressure).is_some()
        || !select(shared, |segment, ledger| ledger.live == 0 && segment.state == State::Sealed)
            .is_empty()
}

/// Replaces both headers, so that no replay finds the old entries.
async fn free(shared: &Shared, numbers: &[u32]) -> Result<(), WriteError> {
    let (drive, mut headers) = (&shared.superblock, Vec::new());
    // A segment that is being opened would be left out of the census, perhaps the last for long.
    let opening = shared.opening.lock().await;
    for &number in numbers {
        let segments = &mut *shared.segments.borrow_mut();
        segments.all[number as usize].state = State::Freeing;
        segments.census.unsettle(number, &segments.all[number as usize].header);
    }
    for &number in numbers {
        headers.push((number, shared.segments.borrow_mut().next_header(None)));
    }
    drop(opening);
    while numbers.iter().any(|number| shared.segments.borrow().all[*number as usize].readers > 0) {
        sleep(Duration::from_millis(1)).await;
    }
    for copy in [0, 1] {
        let writes = headers.iter().map(|(number, header)| {
            (drive.header_copies(*number)[copy], header.encode(drive, *number))
        });
        shared.persist(writes.collect()).await?;
    }
    let space = drive.entry_space();
    let discard = |number: &u32| {
        shared
            .device
            .discard(drive.segment_start(*number) + u64::from(space.start), space.len() as u64)
    };
    // A discard is only advice, but one that is still under way could hit the next entries.
    if timeout(PATIENCE, join_all(numbers.iter().map(discard))).await.is_err() {
        return Err(shared.retire(format!("a discard took over {PATIENCE:?}")));
    }
    let (mut segments, mut index) = (shared.segments.borrow_mut(), shared.index.borrow_mut());
    for (number, header) in headers {
        segments.census.settle(number, &header);
        segments.all[number as usize] = Segment { header, ..Segment::default() };
        index.ledgers[number as usize] = Ledger::default();
        segments.add_free(number);
    }
    Ok(())
}
