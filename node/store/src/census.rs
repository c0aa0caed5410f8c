//! A sum over the segments in use, which every new header carries.
//!
//! A segment whose header writes went astray still shows an older header, which is valid and may
//! call it free. Only other headers can tell, and any one of those may itself be freed. So the
//! newest vouches for them all.

use scree_codec::checksum_seeded;

use crate::clean::FREED_AT_ONCE;
use crate::header::Header;
use crate::segments::{Segment, Stream};

/// A batch that is being freed, and a segment that is being opened.
pub(crate) const UNSETTLED_MAX: usize = FREED_AT_ONCE + 1;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Census {
    pub sum: u64,
    /// Not counted: their headers are being replaced, so a power cut may leave the old or the new.
    pub unsettled: Vec<u32>,
}

impl Census {
    /// Counts the headers that a recovery found.
    pub fn take(segments: &[Segment], unsettled: Vec<u32>) -> Self {
        let settled = segments.iter().zip(0..).filter(|(_, number)| !unsettled.contains(number));
        let terms = settled.map(|(segment, number)| term(number, &segment.header));
        Self { sum: terms.fold(0, u64::wrapping_add), unsettled }
    }

    /// Before a header is made to replace `old`.
    pub fn unsettle(&mut self, number: u32, old: &Header) {
        self.sum = self.sum.wrapping_sub(term(number, old));
        self.unsettled.push(number);
        assert!(self.unsettled.len() <= UNSETTLED_MAX, "a change of header was abandoned");
    }

    /// Once a copy of `new` is flushed.
    pub fn settle(&mut self, number: u32, new: &Header) {
        self.sum = self.sum.wrapping_add(term(number, new));
        self.unsettled.retain(|unsettled| *unsettled != number);
    }
}

fn term(number: u32, header: &Header) -> u64 {
    match header.stream {
        // Losing a checkpoint costs only time.
        None | Some(Stream::Checkpoint) => 0,
        Some(_) => checksum_seeded(number.into(), &header.generation.to_le_bytes()),
    }
}
