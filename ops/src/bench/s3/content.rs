//! The objects' bytes, which follow from their numbers and cost nothing to make.
//!
//! Each block is two stretches of one piece of noise, so no two are alike and none can be
//! compressed on its own. A compressor that looks back a megabyte would find the repeats.

const NOISE_BYTES: usize = 1 << 20;
const BLOCK_BYTES: usize = 64 << 10;
const LEAD_BYTES: usize = 16;

pub struct Content(Vec<u8>);

impl Content {
    pub fn new() -> Self {
        let mut noise = vec![0; NOISE_BYTES + BLOCK_BYTES];
        fastrand::fill(&mut noise);
        Self(noise)
    }

    pub fn parts(&self, object: u64, size: u64) -> impl Iterator<Item = &[u8]> {
        (0..size).step_by(BLOCK_BYTES).flat_map(move |at| {
            let len = (size - at).min(BLOCK_BYTES as u64) as usize;
            let hash = scree_codec::checksum_seeded(object, &at.to_le_bytes());
            let from = |bits: u64| &self.0[bits as usize % NOISE_BYTES..];
            let lead = len.min(LEAD_BYTES);
            [&from(hash)[..lead], &from(hash >> 32)[..len - lead]]
        })
    }
}

/// Holds bytes against parts, however each of the two is cut.
pub struct Comparison<'a, P> {
    part: &'a [u8],
    later: P,
}

impl<'a, P: Iterator<Item = &'a [u8]>> Comparison<'a, P> {
    pub fn with(parts: P) -> Self {
        Self { part: &[], later: parts }
    }

    pub fn continues_with(&mut self, mut bytes: &[u8]) -> bool {
        while !bytes.is_empty() {
            if self.is_complete() {
                return false;
            }
            let count = bytes.len().min(self.part.len());
            if bytes.split_off(..count) != self.part.split_off(..count) {
                return false;
            }
        }
        true
    }

    pub fn is_complete(&mut self) -> bool {
        if self.part.is_empty() {
            self.part = self.later.find(|part| !part.is_empty()).unwrap_or_default();
        }
        self.part.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_objects_own_bytes_pass() {
        let content = Content::new();
        for size in [1, 16, 17, 65_536, 65_537, 200_000] {
            let passes = |bytes: &[u8]| {
                let mut comparison = Comparison::with(content.parts(7, size));
                bytes.chunks(999).all(|it| comparison.continues_with(it))
                    && comparison.is_complete()
            };
            let mut bytes = Vec::from_iter(content.parts(7, size)).concat();
            assert!(bytes.len() as u64 == size && passes(&bytes));
            assert!(!passes(&bytes[..bytes.len() - 1]) && !passes(&[&bytes[..], &[0]].concat()));
            assert!(size < 16 || !passes(&Vec::from_iter(content.parts(8, size)).concat()));
            bytes[size as usize - 1] ^= 1;
            assert!(!passes(&bytes));
        }
    }
}
