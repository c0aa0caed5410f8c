//! The sums by which two drives compare a range of hashes without listing it.

use std::ops::RangeInclusive;

use scree_codec::checksum_seeded;

use crate::Stamp;

/// Digests are kept for ranges of hashes that share this many leading bits.
pub const DIGEST_BITS: u8 = 18;
const PAGE: usize = 256;

/// A page is allocated when it is first used: a drive of a large cluster has few of the ranges.
pub(crate) struct Digests(Vec<Option<Box<[u64; PAGE]>>>);

/// The digest of a range is the exclusive or of this over its items.
pub fn item_digest(key: &[u8], stamp: Stamp) -> u64 {
    checksum_seeded(stamp.sequence ^ u64::from(stamp.epoch.0).rotate_right(24), key)
}

fn bucket(hash: u64) -> usize {
    (hash >> (64 - DIGEST_BITS)) as usize
}

impl Digests {
    pub fn new() -> Self {
        Self(vec![None; (1 << DIGEST_BITS) / PAGE])
    }

    /// These stay zero.
    pub fn none() -> Self {
        Self(Vec::new())
    }

    /// Adds an item's digest, or takes it out again.
    pub fn toggle(&mut self, hash: u64, digest: u64) {
        if let Some(page) = self.0.get_mut(bucket(hash) / PAGE) {
            page.get_or_insert_with(|| Box::new([0; PAGE]))[bucket(hash) % PAGE] ^= digest;
        }
    }

    pub fn of(&self, hashes: RangeInclusive<u64>) -> u64 {
        let (first, last) = (bucket(*hashes.start()), bucket(*hashes.end()));
        let part = |number: usize| {
            let base = number * PAGE;
            let page = self.0.get(number)?.as_ref()?;
            page.get(first.saturating_sub(base)..=(last - base).min(PAGE - 1))
        };
        (first / PAGE..=last / PAGE).filter_map(part).flatten().fold(0, |all, digest| all ^ digest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_sums_exactly_its_own_buckets() {
        let (mut digests, at) = (Digests::new(), |bucket: u64| bucket << (64 - DIGEST_BITS));
        for (bit, bucket) in [0, 255, 256, 257, 700, (1 << DIGEST_BITS) - 1].into_iter().enumerate()
        {
            digests.toggle(at(bucket), 1 << bit);
        }
        assert_eq!(digests.of(0..=u64::MAX), 0b11_1111);
        assert_eq!(digests.of(at(255)..=at(257) - 1), 0b110);
        assert_eq!(digests.of(at(257)..=at(700)), 0b1_1000);
    }
}
