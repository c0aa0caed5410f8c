//! Rebuilding the index and the segment table from the log.

use std::collections::BTreeSet;
use std::io;

use futures_util::{StreamExt, TryStreamExt, stream};
use scree_codec::checksum_seeded;
use scree_io::{Device, SECTOR, yield_now};

use crate::entry::Head;
use crate::index::Index;
use crate::scan::scan;
use crate::segment::{Header, Segments, Tail};
use crate::{Label, Superblock};

const HEADERS_AT_ONCE: usize = 32;
const SEGMENTS_AT_ONCE: usize = 4;

pub(crate) struct Recovered {
    pub index: Index,
    pub segments: Segments,
    pub damage: u64,
}

enum State {
    Free,
    Used(Header),
    /// It may hold entries, so it is neither replayed nor reused.
    Unreadable,
}

/// Mends a bad copy of the header: with the other gone too, the segment would pass for free.
async fn state_of(device: &dyn Device, drive: &Superblock, segment: u32) -> io::Result<State> {
    let (mut state, mut bad) = (State::Free, None);
    for at in drive.header_copies(segment) {
        match device.read(at, SECTOR).await.map(|sector| Header::decode(&sector, drive, segment)) {
            Ok(Some(header)) => state = State::Used(header),
            Err(_) if matches!(state, State::Free) => (state, bad) = (State::Unreadable, Some(at)),
            Ok(None) | Err(_) => bad = Some(at),
        }
    }
    if let (State::Used(header), Some(at)) = (&state, bad) {
        device.write(at, header.encode(drive, segment)).await?;
    }
    Ok(state)
}

pub(crate) async fn recover(
    device: &dyn Device,
    drive: &Superblock,
    mut replayed: impl FnMut(&Label, &[u8]),
) -> io::Result<Recovered> {
    let states = stream::iter(0..drive.segments).map(|segment| state_of(device, drive, segment));
    let states: Vec<_> = states.buffered(HEADERS_AT_ONCE).try_collect().await?;
    // A killed process may have left writes in the drive's cache. What is seen now must last.
    device.flush().await?;

    let mut segments = Segments {
        seeds: vec![0; states.len()],
        free: Vec::new(),
        generation: 0,
        tail: None,
        exhausted: false,
    };
    // Each loss as a generation and a range of offsets.
    let (mut used, mut losses) = (Vec::new(), BTreeSet::new());
    for (segment, state) in (0..drive.segments).zip(states).rev() {
        match state {
            State::Free => segments.free.push(segment),
            State::Used(header) => used.push((segment, header)),
            State::Unreadable => drop(losses.insert([0, segment.into(), 0])),
        }
    }
    used.sort_by_key(|(_, header)| header.generation);

    let scans = used.iter().enumerate().map(|(position, (segment, header))| {
        let next =
            used.get(position + 1).filter(|(_, next)| next.generation == header.generation + 1);
        let confirmed = next.map_or(0..0, |(_, next)| next.previous_confirmed.clone());
        scan(
            device,
            drive.segment_start(*segment),
            drive.entry_space(),
            header.seed(drive),
            confirmed,
        )
    });
    let mut scans = stream::iter(scans).buffered(SEGMENTS_AT_ONCE).zip(stream::iter(&used));
    let mut index = Index::default();
    while let Some((scanned, &(segment, ref header))) = scans.next().await {
        if header.generation > segments.generation + 1 {
            losses.insert([segments.generation + 1, header.generation, 0]);
        }
        let lost = scanned.damage.iter();
        losses.extend(lost.map(|lost| [header.generation, lost.start.into(), lost.end.into()]));
        let seed = header.seed(drive);
        for (count, (at, bytes)) in scanned.heads.iter().enumerate() {
            let head = Head::decode(seed, *at, bytes).expect("the scan decoded it");
            index.add(segment, &head);
            replayed(&head.label, head.note);
            if count % 1024 == 1023 {
                yield_now().await;
            }
        }
        segments.seeds[segment as usize] = seed;
        segments.generation = header.generation;
        let cursor = scanned.end.next_multiple_of(SECTOR as u32);
        segments.tail = Some(Tail { segment, cursor, confirmed: scanned.intact });
    }

    let fingerprint =
        |all, loss: &[u64; 3]| checksum_seeded(all, loss.map(u64::to_le_bytes).as_flattened()) | 1;
    Ok(Recovered { index, segments, damage: losses.iter().fold(0, fingerprint) })
}
