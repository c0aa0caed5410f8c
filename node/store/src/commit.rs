//! Group commit: whatever queued up for a stream during one flush shares the next.
//!
//! A stream has one commit in flight at a time, within one segment. It starts on a fresh sector,
//! so a power cut can damage nothing that was acknowledged.

use std::rc::Rc;
use std::time::Duration;

use bytes::{BufMut, Bytes};
use scree_io::{Buf, SECTOR, lull, now, timeout, yield_now};
use tokio::sync::oneshot;

use crate::entry::{Draft, Head, Place};
use crate::header::Confirmed;
use crate::index::{Ledger, Origin};
use crate::segments::{LAST_SEGMENTS, Segment, State, Stream, Tail};
use crate::shared::Shared;
use crate::summary::{self, Lines, Summary};
use crate::{Entry, Staged, Urgency, WriteError};

/// Bounds how long an entry waits behind others.
const COMMIT_BYTES_MAX: u32 = 8 << 20;

/// The longest that a commit of small entries waits for more.
const GATHER_MAX: Duration = Duration::from_millis(1);

/// After this long without a write, an empty entry records that the last commit was flushed.
const IDLE: Duration = Duration::from_millis(500);

pub(crate) enum Job {
    Append(Queued),
    Seal(oneshot::Sender<()>),
}

pub(crate) struct Queued {
    pub draft: Draft,
    pub urgency: Urgency,
    pub origin: Option<Origin>,
    pub sectors: usize,
    pub done: oneshot::Sender<Result<Staged, WriteError>>,
}

pub(crate) struct Committer {
    shared: Rc<Shared>,
    stream: Stream,
    /// Header and summary writes that go with the next flush.
    pending: Vec<(u64, Bytes)>,
    last_commit_took: Duration,
}

impl Committer {
    pub async fn run(shared: Rc<Shared>, stream: Stream) {
        let mut committer =
            Self { shared, stream, pending: Vec::new(), last_commit_took: Duration::ZERO };
        let mut unconfirmed = false;
        while committer.step(&mut unconfirmed).await.is_ok() {}
    }

    async fn step(&mut self, unconfirmed: &mut bool) -> Result<(), WriteError> {
        let shared = self.shared.clone();
        let queue = &shared.queues[self.stream as usize];
        shared.check()?;
        if queue.jobs.borrow().is_empty() {
            if !*unconfirmed {
                queue.added.notified().await;
            } else if timeout(IDLE, queue.added.notified()).await.is_err() {
                *unconfirmed = false;
                return self.confirm().await;
            }
            // Others that are ready in this turn join the commit.
            yield_now().await;
            return Ok(());
        }
        if self.stream == Stream::Small {
            // A busy core is about to add entries, which would otherwise wait for a whole commit.
            _ = timeout(self.last_commit_took.min(GATHER_MAX), lull()).await;
        }
        let (entries, began) = (self.plan(), now());
        if !entries.is_empty() {
            *unconfirmed = true;
            return self.commit(entries).await.map(|()| self.last_commit_took = now() - began);
        }
        let Some(job) = queue.jobs.borrow_mut().pop_front() else { return Ok(()) };
        let is_full = matches!(job, Job::Append(_));
        if is_full || self.may_seal_early() {
            *unconfirmed = false;
            self.seal(is_full).await?;
        }
        match job {
            Job::Seal(done) => drop(done.send(())),
            Job::Append(next) => match self.open(next.urgency).await {
                Ok(()) => queue.jobs.borrow_mut().push_front(Job::Append(next)),
                Err(error) => {
                    queue.room.add_permits(next.sectors);
                    drop(next.done.send(Err(error)));
                    if self.stream == Stream::Small {
                        // Its groups can go on without it, but not with a member that takes nothing.
                        return Err(shared.retire("even its reserve is full".into()));
                    }
                }
            },
        }
        Ok(())
    }

    /// A cornered drive cannot open another segment for small items, so it keeps the one it has,
    /// unless the cleaner can free that without taking one.
    fn may_seal_early(&self) -> bool {
        let segments = self.shared.segments.borrow();
        let (Stream::Small, Some(tail)) = (self.stream, &segments.tails[self.stream as usize])
        else {
            return true;
        };
        let number = tail.segment as usize;
        let live = self.shared.index.borrow().ledgers[number].live;
        let comes_back = segments.all[number].staged == 0
            && live <= segments.room_left(Stream::OldSmall, &self.shared.superblock);
        segments.free.len() + usize::from(comes_back) > LAST_SEGMENTS
    }

    /// Takes the entries that fit in the open segment off the queue, and gives each its place.
    fn plan(&self) -> Vec<(Queued, Place)> {
        let (segments, mut entries) =
            (self.shared.segments.borrow(), Vec::<(Queued, Place)>::new());
        let Some(tail) = &segments.tails[self.stream as usize] else { return entries };
        let mut jobs = self.shared.queues[self.stream as usize].jobs.borrow_mut();
        let (mut at, mut lines_len) = (tail.cursor, tail.summary.bytes.len());
        while let Some(Job::Append(next)) = jobs.front()
            && at - tail.cursor < COMMIT_BYTES_MAX
        {
            lines_len += next.draft.lines_len_max;
            let Some(place) = self.place(&next.draft, tail, at, lines_len) else { break };
            at = place.end;
            if let Some(Job::Append(next)) = jobs.pop_front() {
                entries.push((next, place));
            }
        }
        if let Some((_, last)) = entries.last_mut() {
            last.end = last.end.next_multiple_of(SECTOR as u32);
        }
        entries
    }

    fn place(&self, draft: &Draft, tail: &Tail, at: u32, lines_len: usize) -> Option<Place> {
        let (extent, space) = (draft.extent(at as usize), self.shared.superblock.entry_space());
        let fits = extent.end.next_multiple_of(SECTOR) + summary::room_for(lines_len)
            <= space.end as usize;
        let (values_at, end) = (extent.start as u32, extent.end as u32);
        fits.then(|| Place { at, values_at, end, confirmed: tail.confirmed.clone() })
    }

    /// Confirms the last commit by an empty entry or, if none fits, by the summary.
    async fn confirm(&mut self) -> Result<(), WriteError> {
        let draft = Draft::new(&Entry::default()).expect("an empty entry fits");
        let place = self.shared.segments.borrow().tails[self.stream as usize]
            .as_ref()
            .and_then(|tail| self.place(&draft, tail, tail.cursor, tail.summary.bytes.len()));
        let Some(mut place) = place else { return self.seal(true).await };
        place.end = place.end.next_multiple_of(SECTOR as u32);
        let mark = Queued {
            draft,
            urgency: Urgency::Vital,
            origin: None,
            sectors: 0,
            done: oneshot::channel().0,
        };
        self.commit(vec![(mark, place)]).await
    }

    async fn seal(&mut self, is_full: bool) -> Result<(), WriteError> {
        let (shared, drive) = (&self.shared, &self.shared.superblock);
        let Some(tail) = shared.segments.borrow_mut().tails[self.stream as usize].take() else {
            return Ok(());
        };
        let seed = shared.segments.borrow().all[tail.segment as usize].seed;
        // What a full segment leaves over would be left over again, so cleaning cannot win it.
        let space = drive.entry_space();
        let taken = tail.cursor - space.start + tail.summary.bytes.len() as u32;
        let filled = tail.summary.weight().max(if is_full { taken } else { space.len() as u32 });
        let summary = Summary::encode(&tail.summary.bytes, filled, seed);
        let at = drive.segment_start(tail.segment) + u64::from(space.end) - summary.len() as u64;
        self.pending.push((at, summary));
        shared.persist(std::mem::take(&mut self.pending)).await?;

        let segment = &mut shared.segments.borrow_mut().all[tail.segment as usize];
        (segment.state, segment.filled) = (State::Sealed, filled);
        Ok(())
    }

    async fn open(&mut self, urgency: Urgency) -> Result<(), WriteError> {
        let (shared, drive) = (&self.shared, &self.shared.superblock);
        let floor = self.stream.floor(urgency, drive);
        let _opening = loop {
            if self.stream != Stream::Checkpoint {
                shared.wait_for_room(floor).await?;
            }
            let opening = shared.opening.lock().await;
            match shared.segments.borrow().free.len() > floor {
                true => break opening,
                false if self.stream == Stream::Checkpoint => return Err(WriteError::Full),
                false => {}
            }
        };
        let (number, header) = {
            let segments = &mut *shared.segments.borrow_mut();
            let number = segments.free.pop().expect("counted above");
            segments.census.unsettle(number, &segments.all[number as usize].header);
            let header = segments.next_header(Some(self.stream));
            let (seed, state) = (header.seed(drive), State::Open);
            segments.all[number as usize] =
                Segment { state, header: header.clone(), seed, ..Segment::default() };
            segments.checkpoints.extend(Some(number).filter(|_| self.stream == Stream::Checkpoint));
            (number, header.encode(drive, number))
        };
        shared.index.borrow_mut().ledgers[number as usize] =
            Ledger { spotless: true, ..Ledger::default() };
        shared.wake_cleaner.notify_one();
        let [first, second] = drive.header_copies(number);
        shared.persist(vec![(first, header.clone())]).await?;
        self.pending.push((second, header));

        let (cursor, segments) = (drive.entry_space().start, &mut *shared.segments.borrow_mut());
        segments.census.settle(number, &segments.all[number as usize].header);
        segments.used_below = segments.used_below.max(number + 1);
        let tail =
            Tail { segment: number, cursor, confirmed: cursor..cursor, summary: Lines::default() };
        segments.tails[self.stream as usize] = Some(tail);
        Ok(())
    }

    async fn commit(&mut self, mut entries: Vec<(Queued, Place)>) -> Result<(), WriteError> {
        let mut writes = std::mem::take(&mut self.pending);
        self.lay_out(&mut entries, &mut writes);
        self.shared.persist(writes).await?;

        let (start, end) = (entries[0].1.at, entries[entries.len() - 1].1.end);
        let segment = {
            let segments = &mut *self.shared.segments.borrow_mut();
            let tail =
                segments.tails[self.stream as usize].as_mut().expect("only this task seals it");
            // After a crash there may be a torn gap before this commit, which must stay unconfirmed.
            let from = if tail.confirmed.end == start { tail.confirmed.start } else { start };
            (tail.confirmed, tail.cursor) = (from..end, end);
            let segment = &mut segments.all[tail.segment as usize];
            segment.staged += entries.len() as u32;
            segments.confirmed[self.stream as usize] = Confirmed {
                segment: tail.segment,
                generation: segment.header.generation,
                range: from..end,
            };
            for (queued, place) in &entries {
                let head =
                    Head::decode(segment.seed, place.at, &queued.draft.head).expect("just sealed");
                tail.summary.add_entry(tail.segment, &head);
            }
            tail.segment
        };
        for (Queued { draft, origin, sectors, done, .. }, place) in entries {
            self.shared.queues[self.stream as usize].room.add_permits(sectors);
            let shared = self.shared.clone();
            drop(done.send(Ok(Staged { shared, segment, at: place.at, head: draft.head, origin })));
        }
        Ok(())
    }

    /// Heads and small values are packed into shared sectors; direct values are written as they are.
    fn lay_out(&self, entries: &mut [(Queued, Place)], writes: &mut Vec<(u64, Bytes)>) {
        let segments = self.shared.segments.borrow();
        let segment =
            segments.tails[self.stream as usize].as_ref().expect("planned for it").segment;
        let seed = segments.all[segment as usize].seed;
        let on_drive = |at: u32| self.shared.superblock.segment_start(segment) + u64::from(at);
        for run in entries.split_inclusive_mut(|(queued, _)| queued.draft.is_direct()) {
            let (start, (last, last_place)) = (run[0].1.at, &run[run.len() - 1]);
            let direct = last
                .draft
                .is_direct()
                .then(|| (last_place.values_at, last.draft.values[0].clone()));
            let end = direct.as_ref().map_or(last_place.end, |(values_at, _)| *values_at);
            let mut packed = Buf::new((end - start) as usize);
            for (Queued { draft, .. }, place) in run {
                draft.seal(seed, place);
                let values = if draft.is_direct() { &[][..] } else { &draft.values };
                let target =
                    &mut packed[(place.at - start) as usize..(place.end.min(end) - start) as usize];
                let (head, mut rest) = target.split_at_mut(draft.head.len());
                head.copy_from_slice(&draft.head);
                values.iter().for_each(|value| rest.put_slice(value));
                rest.fill(0);
            }
            writes.push((on_drive(start), packed.freeze()));
            writes.extend(direct.map(|(at, values)| (on_drive(at), values)));
        }
    }
}
