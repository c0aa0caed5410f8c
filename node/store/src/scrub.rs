//! Checking and mending what a drive holds beside its items: superblocks, segment headers,
//! summaries and the checkpoint.

use crate::entry::Head;
use crate::header::Header;
use crate::segments::{Segment, State, Stream};
use crate::shared::Shared;
use crate::summary::{Reader, Summary};
use crate::{WriteError, checkpoint};

/// Returns how many pieces were bad. Afterwards no start needs a head that was written before.
pub(crate) async fn mend(shared: &Shared) -> Result<u64, WriteError> {
    for stream in [Stream::Small, Stream::Bulk, Stream::OldSmall, Stream::OldBulk] {
        shared.seal(stream).await?;
    }
    let bad = shared
        .patiently(shared.superblock.bad_copies(&*shared.device))
        .await
        .map_err(|_| WriteError::Retired)?;
    let mut found = bad.len() as u64;
    for at in bad {
        shared.persist(vec![(at, shared.superblock.encode())]).await?;
    }
    let mut checkpoint_is_bad = false;
    for number in 0..shared.superblock.segments {
        found += mend_headers(shared, number).await?;
        if !is_whole(shared, number).await {
            found += 1;
            if shared.segments.borrow().checkpoints.contains(&number) {
                checkpoint_is_bad = true;
            } else if shared.segments.borrow().all[number as usize].state == State::Sealed {
                shared.index.borrow_mut().ledgers[number as usize].doomed = true;
            }
        }
    }
    if checkpoint_is_bad && checkpoint::write(shared).await == Err(WriteError::Full) {
        let _checkpointing = shared.checkpointing.lock().await;
        shared.segments.borrow_mut().checkpoints.clear();
    }
    shared.check().map(|()| found)
}

async fn mend_headers(shared: &Shared, number: u32) -> Result<u64, WriteError> {
    let drive = &shared.superblock;
    let settled = || {
        let Segment { state, header, .. } = shared.segments.borrow().all[number as usize].clone();
        (header.generation != 0 && matches!(state, State::Sealed | State::Free)).then_some(header)
    };
    let Some(header) = settled() else { return Ok(0) };
    let copies = shared
        .patiently(Header::read(&*shared.device, drive, number))
        .await
        .map_err(|_| WriteError::Retired)?;
    let bad = if copies.header.as_ref() == Some(&header) {
        copies.bad
    } else {
        drive.header_copies(number).into()
    };
    if bad.is_empty() {
        return Ok(0);
    }
    // Nothing else may change the header meanwhile.
    let (_cleaning, _opening) = (shared.cleaning.lock().await, shared.opening.lock().await);
    let bad = if settled().as_ref() == Some(&header) { bad } else { Vec::new() };
    let outcome = async {
        for at in &bad {
            shared.persist(vec![(*at, header.encode(drive, number))]).await?;
        }
        Ok(bad.len() as u64)
    }
    .await;
    // A writer may have taken the lock for a cleaner at work.
    shared.cleaned.notify_waiters();
    outcome
}

/// Whether a sealed segment has its summary and, if it holds a checkpoint, all its parts.
async fn is_whole(shared: &Shared, number: u32) -> bool {
    let Segment { state, header, .. } = shared.segments.borrow().all[number as usize].clone();
    let pin = shared
        .pin(number, header.generation)
        .filter(|_| state == State::Sealed && header.stream.is_some());
    let Some(pin) = pin else { return true };
    let (device, drive) = (&*shared.device, &shared.superblock);
    let summary = Summary::read(device, drive.segment_start(number), drive.entry_space(), pin.seed);
    let Ok(Ok(Some(summary))) = shared.patiently(summary).await else { return false };
    let mut parts =
        Reader::new(if header.stream == Some(Stream::Checkpoint) { &summary.lines } else { &[] });
    while let Some(at) = parts.next().map(|line| line.slot.location) {
        let bytes = pin.read(at.head.start..at.values.end).await.unwrap_or_default();
        let values_at = (at.values.start - at.head.start) as usize;
        if !Head::decode(pin.seed, at.head.start, &bytes)
            .is_some_and(|head| head.verifies(0, &bytes[values_at..]))
        {
            return false;
        }
    }
    true
}
