//! Rebuilding the index and the segment table: from a checkpoint, the summaries of the segments
//! sealed since, and the entries of the rest.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::io;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use scree_codec::checksum_seeded;
use scree_io::{Device, SECTOR, yield_now};

use crate::census::Census;
use crate::header::{Confirmed, Header};
use crate::index::{Index, Origin};
use crate::scan::{Scanned, scan};
use crate::segments::{Segment, Segments, State, Stream, Tail};
use crate::summary::{self, Reader, Summary};
use crate::{Label, Superblock, checkpoint};

const HEADERS_AT_ONCE: usize = 32;
const SEGMENTS_AT_ONCE: usize = 4;
const LINES_PER_TURN: usize = 1024;
const RECENT_KEYS: usize = 16_384;

pub(crate) struct Recovered {
    pub index: Index,
    pub segments: Segments,
    /// A fingerprint of the flushed entries that were not found; zero if there are none.
    pub losses: u64,
    /// The last keys written to the small stream, in whole entries.
    pub recent: VecDeque<(Label, Bytes)>,
}

enum Contents {
    Summarised(Summary),
    /// With whether it certainly has no summary, which would hide entries added to it.
    Scanned(Scanned, bool),
}

pub(crate) async fn recover(device: &dyn Device, drive: &Superblock) -> io::Result<Recovered> {
    let mut segments = read_headers(device, drive).await?;
    // Each loss as a generation and a range of offsets, or as a segment without a header.
    let headless = segments.all.iter().zip(0..).filter(|(segment, _)| segment.quarantined);
    let mut losses: BTreeSet<_> = headless.map(|(_, number)| [0, number, 0]).collect();

    let mut used: Vec<_> =
        (0..drive.segments).filter(|n| segments.all[*n as usize].header.stream.is_some()).collect();
    used.sort_by_key(|number| segments.all[*number as usize].header.generation);
    let stream_of = |number: &u32| segments.all[*number as usize].header.stream;
    let (checkpoints, mut used): (Vec<_>, Vec<_>) =
        used.iter().partition(|n| stream_of(n) == Some(Stream::Checkpoint));
    let last = Stream::ALL
        .map(|stream| used.iter().rfind(|number| stream_of(number) == Some(stream)).copied());
    let mut index = Index::new(drive.segments);
    if let Some(loaded) = checkpoint::load(device, drive, &segments, &checkpoints).await {
        (index, segments.checkpoints) = (loaded.index, loaded.segments);
        used.retain(|number| loaded.filled[*number as usize].is_none());
        segments
            .all
            .iter_mut()
            .zip(loaded.filled)
            .for_each(|(segment, filled)| segment.filled = filled.unwrap_or(0));
    }

    // A checkpoint that could not be read this time may cover any segment the next.
    let may_resume = checkpoints.is_empty() || !segments.checkpoints.is_empty();
    let mut confirmed = BTreeMap::<u64, Vec<_>>::new();
    for Confirmed { generation, range, .. } in
        segments.all.iter().flat_map(|segment| segment.header.confirmed.clone())
    {
        confirmed.entry(generation).or_default().push(range);
    }
    let successors = segments
        .all
        .iter()
        .filter_map(|segment| Some(&segment.header.confirmed[segment.header.stream? as usize]));
    let ends_known: BTreeSet<_> = (successors.filter(|predecessor| !predecessor.is_vague()))
        .map(|predecessor| predecessor.generation)
        .collect();
    let named = segments.all.iter().flat_map(|segment| &segment.header.confirmed);
    let sealed: BTreeSet<_> =
        named.filter(|named| named.is_vague()).map(|named| named.generation).collect();
    let mut last_ends = Stream::ALL.map(|_| Confirmed::VAGUE);
    let jobs: Vec<_> =
        used.into_iter().map(|number| (number, segments.all[number as usize].clone())).collect();
    let read = async |(number, Segment { seed, header, .. })| {
        let (base, space) = (drive.segment_start(number), drive.entry_space());
        let confirmed = confirmed.get(&header.generation).cloned().unwrap_or_default();
        match Summary::read(device, base, space.clone(), seed).await {
            Ok(Some(summary)) => (number, Contents::Summarised(summary)),
            none => (
                number,
                Contents::Scanned(
                    scan(device, base, number, space, seed, confirmed).await,
                    none.is_ok(),
                ),
            ),
        }
    };
    let (mut contents, mut recent) =
        (stream::iter(jobs).map(read).buffered(SEGMENTS_AT_ONCE), VecDeque::new());
    while let Some((number, contents)) = contents.next().await {
        let segment = &mut segments.all[number as usize];
        let recent = (segment.header.stream == Some(Stream::Small)).then_some(&mut recent);
        let (mut scanned, is_unsealed) = match contents {
            Contents::Summarised(summary) => {
                replay(&mut index, &summary.lines, recent).await;
                segment.filled = summary.filled;
                continue;
            }
            Contents::Scanned(scanned, is_unsealed) => (scanned, is_unsealed),
        };
        replay(&mut index, &scanned.lines.bytes, recent).await;
        let Header { generation, stream, .. } = segment.header;
        let stream = stream.expect("it is in use") as usize;
        let was_sealed =
            segments.confirmed[stream].generation > generation || sealed.contains(&generation);
        if was_sealed && !ends_known.contains(&generation) {
            // It was sealed, and now nothing says where its entries ended.
            scanned.damage.push(scanned.end..drive.entry_space().end);
        }
        let lost = scanned.damage.iter();
        losses.extend(
            lost.map(|lost| [segment.header.generation, lost.start.into(), lost.end.into()]),
        );
        (segment.quarantined, segment.filled) =
            (!scanned.damage.is_empty(), drive.entry_space().len() as u32);

        let cursor = scanned.end.next_multiple_of(SECTOR as u32);
        let has_room = cursor as usize + summary::room_for(scanned.lines.bytes.len())
            <= drive.entry_space().end as usize;
        let is_last =
            last[stream] == Some(number) && segments.confirmed[stream].generation <= generation;
        if is_last && !was_sealed {
            last_ends[stream] = scanned.intact.clone();
        }
        if segment.quarantined || !has_room {
            index.ledgers[number as usize].doomed = true;
        } else if may_resume && is_unsealed && is_last {
            segment.state = State::Open;
            let (confirmed, summary) = (scanned.intact, scanned.lines);
            segments.tails[stream] = Some(Tail { segment: number, cursor, confirmed, summary });
        } else {
            let summary = Summary::encode(&scanned.lines.bytes, segment.filled, segment.seed);
            let at = drive.segment_start(number) + u64::from(drive.entry_space().end)
                - summary.len() as u64;
            device.write(at, summary).await?;
            device.flush().await?;
        }
    }
    // A stream may have gone on after the last header, which the next ones must not repeat.
    for ((named, segment), range) in segments.confirmed.iter_mut().zip(last).zip(last_ends) {
        let Some(segment) = segment else { continue };
        let generation = segments.all[segment as usize].header.generation;
        if named.generation <= generation {
            *named = Confirmed { segment, generation, range };
        }
    }
    let fingerprint =
        |all, loss: &[u64; 3]| checksum_seeded(all, loss.map(u64::to_le_bytes).as_flattened()) | 1;
    Ok(Recovered { index, segments, losses: losses.iter().fold(0, fingerprint), recent })
}

/// Mends a bad copy of a header, since the other is then all that says what the segment holds.
async fn read_headers(device: &dyn Device, drive: &Superblock) -> io::Result<Segments> {
    // A killed process may have left writes in the drive's cache. What is seen now must last.
    device.flush().await?;
    let all = stream::iter(0..drive.segments).map(|number| Header::read(device, drive, number));
    let all: Vec<_> = all.buffered(HEADERS_AT_ONCE).collect().await;
    let headers =
        || all.iter().zip(1..).filter_map(|(copies, next)| Some((copies.header.as_ref()?, next)));
    let newest = headers().map(|(header, _)| header).max_by_key(|header| header.generation);
    let newest = newest.cloned().unwrap_or_default();
    let mut segments = Segments {
        all: Vec::new(),
        free: Vec::new(),
        generation: newest.generation,
        used_below: headers()
            .map(|(header, next)| header.used_below.max(header.stream.map_or(0, |_| next)))
            .max()
            .unwrap_or(0),
        tails: Default::default(),
        confirmed: newest.confirmed,
        census: Census::default(),
        shortfall: 0,
        checkpoints: Vec::new(),
    };
    let mut attested = BTreeMap::new();
    for confirmed in headers().flat_map(|(header, _)| &header.confirmed) {
        let latest = attested.entry(confirmed.segment).or_default();
        *latest = confirmed.generation.max(*latest);
    }
    for (copies, number) in all.into_iter().zip(0..) {
        let mut segment = Segment::default();
        // A header that others know to have been replaced is as good as none.
        match copies.header.filter(|header| attested.get(&number) <= Some(&header.generation)) {
            Some(header) => {
                // A copy that cannot be read may be the newer, so the other does not replace it.
                for at in copies.bad.into_iter().filter(|_| !copies.unreadable) {
                    device.write(at, header.encode(drive, number)).await?;
                }
                (segment.seed, segment.header) = (header.seed(drive), header);
            }
            None => segment.quarantined = number < segments.used_below || copies.unreadable,
        }
        match segment.quarantined || segment.header.stream.is_some() {
            true => segment.state = State::Sealed,
            false => segments.free.push(number),
        }
        segments.all.push(segment);
    }
    segments.free.reverse();
    let found = Census::take(&segments.all, newest.census.unsettled);
    segments.shortfall = newest.census.sum.wrapping_sub(found.sum);
    segments.census = Census::take(&segments.all, Vec::new());
    device.flush().await?;
    Ok(segments)
}

async fn replay(
    index: &mut Index,
    lines: &[u8],
    mut recent: Option<&mut VecDeque<(Label, Bytes)>>,
) {
    let (mut reader, mut steps) = (Reader::new(lines), 0usize);
    while let Some(line) = reader.next() {
        if let Some(recent) = &mut recent {
            let label = Label { table: line.table, hash: line.slot.hash, stamp: line.slot.stamp };
            if let Some(oldest) = recent.front().map(|(oldest, _)| *oldest)
                && recent.len() >= RECENT_KEYS
                && oldest != label
            {
                while recent.pop_front_if(|(first, _)| *first == oldest).is_some() {}
            }
            recent.push_back((label, Bytes::copy_from_slice(line.key)));
        }
        index.insert(line.table, line.key, line.slot, Origin::Replayed);
        steps += 1;
        if steps.is_multiple_of(LINES_PER_TURN) {
            yield_now().await;
        }
    }
}
