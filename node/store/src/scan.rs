//! Finding the entries of one segment, and telling damage from a torn commit.
//!
//! | found at an offset      | confirmed as flushed         | not confirmed             |
//! |-------------------------|------------------------------|---------------------------|
//! | good head, good values  | kept (values are not read)   | kept                      |
//! | good head, bad values   | kept; reading it fails       | torn: dropped             |
//! | no good head            | damage; search on behind it  | torn or unused; search on |
//! | an I/O error            | damage                       | damage                    |

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use scree_io::{Buf, Device, SECTOR};

use crate::entry::{self, ALIGNMENT, Head, LEAD_BYTES};
use crate::summary::Lines;

const WINDOW_BYTES_MIN: u32 = 8 << 10;
const WINDOW_BYTES_MAX: u32 = 1 << 20;

pub(crate) struct Scanned {
    /// The items of the entries that count.
    pub lines: Lines,
    /// Where flushed entries are, or may be, lost.
    pub damage: Vec<Range<u32>>,
    /// The last stretch that good entries fill without a gap.
    pub intact: Range<u32>,
    /// Nothing from here on can have been acknowledged and still be read.
    pub end: u32,
}

/// Reads through a segment: far ahead among small entries, and past large values not at all.
struct Window<'a> {
    device: &'a dyn Device,
    base: u64,
    limit: u32,
    start: u32,
    data: Bytes,
    /// Sectors that gave an error, and read as zeros.
    unreadable: Vec<Range<u32>>,
}

impl Window<'_> {
    /// The bytes from `at` on: at least `len` of them, unless the segment ends before.
    async fn from(&mut self, at: u32, len: usize) -> &[u8] {
        let (end, wanted_end) = (self.start + self.data.len() as u32, at + len as u32);
        if at < self.start || wanted_end.min(self.limit) > end {
            let sequential = (self.start..end + 2 * WINDOW_BYTES_MIN).contains(&at);
            let ahead = if sequential { 2 * self.data.len() as u32 } else { 0 };
            let end = wanted_end.max(at + ahead.clamp(WINDOW_BYTES_MIN, WINDOW_BYTES_MAX));
            self.start = at / SECTOR as u32 * SECTOR as u32;
            let span = self.start..end.next_multiple_of(SECTOR as u32).min(self.limit);
            self.data = match self.device.read(self.base + u64::from(span.start), span.len()).await
            {
                Ok(data) => data,
                Err(_) => self.salvage(span).await,
            };
        }
        &self.data[(at - self.start) as usize..]
    }

    async fn salvage(&mut self, span: Range<u32>) -> Bytes {
        let mut data = Buf::unpooled(span.len());
        for (at, sector) in span.step_by(SECTOR).zip(data.chunks_mut(SECTOR)) {
            match self.device.read(self.base + u64::from(at), SECTOR).await {
                Ok(read) => sector.copy_from_slice(&read),
                Err(_) => self.unreadable.push(at..at + SECTOR as u32),
            }
        }
        data.freeze()
    }
}

/// `confirmed_later` is what other segments' headers say of this one.
pub(crate) async fn scan(
    device: &dyn Device,
    base: u64,
    segment: u32,
    space: Range<u32>,
    seed: u64,
    confirmed_later: Vec<Range<u32>>,
) -> Scanned {
    let mut window = Window {
        device,
        base,
        limit: space.end,
        start: 0,
        data: Bytes::new(),
        unreadable: Vec::new(),
    };
    let mut confirmed = BTreeMap::<u32, u32>::new();
    let mut confirm = |range: &Range<u32>| {
        let end = confirmed.entry(range.start).or_default();
        *end = range.end.max(*end);
    };
    confirmed_later.iter().for_each(&mut confirm);
    let mut found = Vec::new();
    let mut at = space.start;
    while at < space.end {
        let ahead = window.from(at, LEAD_BYTES).await;
        let Some(len) = entry::head_len(seed, ahead) else {
            let (tag, (leads, _)) = (entry::tag(seed), ahead.as_chunks::<ALIGNMENT>());
            let skipped = 1 + leads[1..].iter().take_while(|lead| lead[..4] != tag).count();
            at += (skipped * ALIGNMENT) as u32;
            continue;
        };
        let bytes = window.from(at, len).await;
        match Head::decode(seed, at, bytes).filter(|head| head.place.end <= space.end) {
            Some(Head { place, .. }) => {
                confirm(&place.confirmed);
                found.push((at..place.end, bytes[..len].to_vec()));
                at = place.end;
            }
            None => at += ALIGNMENT as u32,
        }
    }

    let confirmed: Vec<_> = confirmed.into_iter().map(|(start, end)| start..end).collect();
    let mut scanned = Scanned {
        lines: Lines::default(),
        damage: Vec::new(),
        intact: space.start..space.start,
        end: space.start,
    };
    for (extent, bytes) in found {
        scanned.note_gap(extent.start, &confirmed);
        scanned.end = extent.end;
        let head = Head::decode(seed, extent.start, &bytes).expect("decoded above");
        if !confirmed.iter().any(|range| range.contains(&extent.start)) {
            let len = head.values_len as usize;
            if len > 0 && !head.verifies(0, &window.from(head.place.values_at, len).await[..len]) {
                continue;
            }
        }
        let from =
            if scanned.intact.end == extent.start { scanned.intact.start } else { extent.start };
        scanned.intact = from..extent.end;
        scanned.lines.add_entry(segment, &head);
    }
    scanned.note_gap(space.end, &confirmed);
    if !window.unreadable.is_empty() {
        scanned.damage.append(&mut window.unreadable);
        scanned.end = space.end;
    }
    scanned
}

impl Scanned {
    /// There is no entry between the last one and `next`.
    fn note_gap(&mut self, next: u32, confirmed: &[Range<u32>]) {
        let gap = self.end..next;
        let lost = confirmed.iter().map(|range| range.start.max(gap.start)..range.end.min(gap.end));
        self.damage.extend(lost.filter(|lost| !lost.is_empty()));
    }
}
