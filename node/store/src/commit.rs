//! Group commit: whatever queued up during one flush shares the next.
//!
//! One commit is in flight at a time and stays within one segment. It starts on a fresh sector,
//! so a power cut can damage nothing that was acknowledged.

use std::io;
use std::rc::Rc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::try_join_all;
use scree_io::{Buf, SECTOR, random, timeout, yield_now};
use tokio::sync::oneshot;

use crate::entry::{Draft, Place};
use crate::segment::{Header, Segments, Tail};
use crate::store::{PATIENCE, Shared};
use crate::{Entry, Staged, Urgency, WriteError};

/// Bounds how long a small entry waits behind large ones.
const COMMIT_BYTES_MAX: usize = 8 << 20;

/// After this long without a write, an empty entry records that the last commit was flushed.
const IDLE: Duration = Duration::from_millis(500);

pub(crate) struct Queued {
    pub draft: Draft,
    pub urgency: Urgency,
    pub sectors: usize,
    pub done: oneshot::Sender<Result<Staged, WriteError>>,
}

struct Commit {
    segment: u32,
    /// Set if this commit opens its segment.
    header: Option<Header>,
    entries: Vec<(Queued, Place)>,
}

pub(crate) async fn run(shared: Rc<Shared>) {
    let mut unconfirmed = false;
    while shared.retirement.get().is_none() {
        if shared.queue.borrow().is_empty() {
            if timeout(IDLE, shared.queued.notified()).await.is_ok() {
                // Others that are ready in this turn join the commit.
                yield_now().await;
            } else if !shared.device.is_attached() {
                shared.retire(DETACHED.into());
            } else if std::mem::take(&mut unconfirmed) {
                let draft = Draft::new(&Entry::default()).expect("an empty entry fits");
                let (urgency, done) = (Urgency::Vital, oneshot::channel().0);
                shared.queue.borrow_mut().push_back(Queued { draft, urgency, sectors: 0, done });
            }
            continue;
        }
        let Some(mut commit) = plan(&shared) else {
            if shared.segments.borrow().exhausted {
                // Its groups can go on without it, but not with a member that takes nothing.
                shared.retire("even its reserve is full".into());
            }
            continue;
        };
        match timeout(PATIENCE, write(&shared, &mut commit)).await {
            Ok(Ok(())) if shared.device.is_attached() => {
                unconfirmed = commit.entries.iter().any(|(queued, _)| queued.sectors > 0);
                acknowledge(&shared, commit);
            }
            Ok(Ok(())) => shared.retire(DETACHED.into()),
            // Never tried again: after a failed flush, a second one may succeed without the data.
            Ok(Err(error)) => shared.retire(format!("a write failed: {error}")),
            Err(_) => shared.retire(format!("a write took over {PATIENCE:?}")),
        }
    }
}

const DETACHED: &str = "it was deleted or detached while in use";

/// Takes entries off the queue and gives each its place. Refuses those that have no room.
fn plan(shared: &Shared) -> Option<Commit> {
    let (mut queue, mut segments) = (shared.queue.borrow_mut(), shared.segments.borrow_mut());
    let space_end = shared.superblock.entry_space().end as usize;
    let (mut header, mut entries) = (None, Vec::<(Queued, Place)>::new());
    while let Some(next) = queue.front() {
        let at = entries
            .last()
            .map(|(_, place)| place.end)
            .or(segments.tail.as_ref().map(|tail| tail.cursor));
        let fits = at.is_some_and(|at| next.draft.extent(at as usize).end <= space_end);
        // An entry that opens a segment was admitted before it did.
        let admitted = segments.free.len() > next.urgency.reserve()
            || (header.is_some() && entries.is_empty());
        if !(admitted || fits && next.urgency == Urgency::Vital) {
            let refused = queue.pop_front()?;
            segments.exhausted |= refused.urgency == Urgency::Vital;
            shared.queue_room.add_permits(refused.sectors);
            drop(refused.done.send(Err(WriteError::Full)));
            continue;
        }
        if let (Some((_, first)), Some(at)) = (entries.first(), at)
            && (!fits || (at - first.at) as usize >= COMMIT_BYTES_MAX)
        {
            break;
        }
        if !fits {
            header = Some(open_segment(shared, &mut segments));
            continue;
        }
        let (at, confirmed) = (at?, segments.tail.as_ref()?.confirmed.clone());
        let extent = next.draft.extent(at as usize);
        let place = Place { at, values_at: extent.start as u32, end: extent.end as u32, confirmed };
        entries.push((queue.pop_front()?, place));
    }
    let (_, last) = entries.last_mut()?;
    last.end = last.end.next_multiple_of(SECTOR as u32);
    Some(Commit { segment: segments.tail.as_ref()?.segment, header, entries })
}

fn open_segment(shared: &Shared, segments: &mut Segments) -> Header {
    let segment = segments.free.pop().expect("the plan checked for a free segment");
    let cursor = shared.superblock.entry_space().start;
    let previous = segments.tail.replace(Tail { segment, cursor, confirmed: cursor..cursor });
    segments.generation += 1;
    let header = Header {
        generation: segments.generation,
        nonce: random(),
        previous_confirmed: previous.map_or(0..0, |tail| tail.confirmed),
    };
    segments.seeds[segment as usize] = header.seed(&shared.superblock);
    header
}

async fn write(shared: &Shared, commit: &mut Commit) -> io::Result<()> {
    let writes = lay_out(shared, commit);
    let bytes: usize = writes.iter().map(|(_, data)| data.len()).sum();
    shared.bytes_written.update(|total| total + bytes as u64);
    try_join_all(writes.into_iter().map(|(at, data)| shared.device.write(at, data))).await?;
    shared.device.flush().await
}

/// Heads and small values are packed into shared sectors; direct values are written as they are.
fn lay_out(shared: &Shared, commit: &mut Commit) -> Vec<(u64, Bytes)> {
    let drive = &shared.superblock;
    let seed = shared.segments.borrow().seeds[commit.segment as usize];
    let on_drive = |at: u32| drive.segment_start(commit.segment) + u64::from(at);
    let mut writes = Vec::new();
    if let Some(header) = &commit.header {
        let sector = header.encode(drive, commit.segment);
        writes.extend(drive.header_copies(commit.segment).map(|at| (at, sector.clone())));
    }
    for run in commit.entries.split_inclusive_mut(|(queued, _)| queued.draft.is_direct()) {
        let (start, (last, last_place)) = (run[0].1.at, &run[run.len() - 1]);
        let direct =
            last.draft.is_direct().then(|| (last_place.values_at, last.draft.values.clone()));
        let end = direct.as_ref().map_or(last_place.end, |(values_at, _)| *values_at);
        let mut packed = Buf::new((end - start) as usize);
        for (Queued { draft, .. }, place) in run {
            draft.seal(seed, place);
            let values = if draft.is_direct() { &[][..] } else { &draft.values };
            let target =
                &mut packed[(place.at - start) as usize..(place.end.min(end) - start) as usize];
            let (head, rest) = target.split_at_mut(draft.head.len());
            head.copy_from_slice(&draft.head);
            rest[..values.len()].copy_from_slice(values);
            rest[values.len()..].fill(0);
        }
        writes.push((on_drive(start), packed.freeze()));
        writes.extend(direct.map(|(at, values)| (on_drive(at), values)));
    }
    writes
}

fn acknowledge(shared: &Rc<Shared>, commit: Commit) {
    let (start, end) = (commit.entries[0].1.at, commit.entries[commit.entries.len() - 1].1.end);
    if let Some(tail) = &mut shared.segments.borrow_mut().tail {
        // After a crash there may be a torn gap before this commit, which must stay unconfirmed.
        let from = if tail.confirmed.end == start { tail.confirmed.start } else { start };
        (tail.confirmed, tail.cursor) = (from..end, end);
    }
    for (Queued { draft, sectors, done, .. }, place) in commit.entries {
        shared.queue_room.add_permits(sectors);
        let (shared, segment) = (shared.clone(), commit.segment);
        drop(done.send(Ok(Staged { shared, segment, at: place.at, head: draft.head })));
    }
}
