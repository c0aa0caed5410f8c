//! The digests that S3 clients ask for: MD5 for ETags, and the checksum algorithms.

use std::hash::Hasher as _;

use crc_fast::CrcAlgorithm;
use md5_many::{Md5Many, Md5State};
use sha1::Sha1;
use sha2::{Digest as _, Sha256, Sha512};
use twox_hash::{XxHash3_64, XxHash3_128, XxHash64};

const MD5_BLOCK: usize = 64;

/// A running MD5. One stream cannot use SIMD, so advance several at once with [`Md5Lanes`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Md5(Md5State);

impl Md5 {
    pub fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub fn finish(&self) -> [u8; 16] {
        self.0.finalize()
    }
}

/// Advances independent MD5 streams together, one per SIMD lane.
pub struct Md5Lanes {
    engine: Md5Many,
    states: Vec<Md5State>,
}

impl Default for Md5Lanes {
    fn default() -> Self {
        Self { engine: Md5Many::new(), states: Vec::new() }
    }
}

impl Md5Lanes {
    /// Feeds `inputs[i]` to `streams[i]`. Panics if their counts differ.
    pub fn update(&mut self, streams: &mut [Md5], inputs: &[&[u8]]) {
        assert_eq!(streams.len(), inputs.len());
        let mut active = Vec::with_capacity(streams.len());
        for (stream, input) in streams.iter_mut().zip(inputs) {
            let to_boundary = stream.0.bytes_hashed().wrapping_neg() as usize % MD5_BLOCK;
            let (start, rest) = input.split_at(to_boundary.min(input.len()));
            stream.update(start);
            active.push((stream, rest));
        }
        loop {
            for (stream, rest) in active.extract_if(.., |(_, rest)| rest.len() < MD5_BLOCK) {
                stream.update(rest);
            }
            match &mut active[..] {
                [] => return,
                [(stream, rest)] => return stream.update(rest),
                several => self.advance(several),
            }
        }
    }

    /// Hashes as many whole blocks as every stream has.
    ///
    /// The library is fast only on full vectors of equal inputs: six streams run at 0.17 GB/s and
    /// eight at 4. So the lanes left over repeat the first stream.
    fn advance(&mut self, active: &mut [(&mut Md5, &[u8])]) {
        let shortest = active.iter().map(|(_, rest)| rest.len()).min().unwrap_or(0);
        let step = shortest / MD5_BLOCK * MD5_BLOCK;
        let lanes = match active.len() {
            count @ ..=8 => count.next_multiple_of(self.engine.lanes().min(8)),
            count => count.next_multiple_of(self.engine.lanes()),
        };
        let mut inputs: Vec<_> = active.iter().map(|(_, rest)| &rest[..step]).collect();
        inputs.resize(lanes, inputs[0]);
        self.states.clear();
        self.states.extend(active.iter().map(|(stream, _)| stream.0));
        self.states.resize(lanes, self.states[0]);
        self.engine.update_many(&mut self.states, &inputs);
        for ((stream, rest), state) in active.iter_mut().zip(&self.states) {
            (stream.0, *rest) = (*state, &rest[step..]);
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
    Sha512,
    Md5,
    Xxh64,
    Xxh3,
    Xxh128,
}

impl Algorithm {
    /// Bytes in a digest.
    pub fn size(self) -> usize {
        match self {
            Self::Crc32 | Self::Crc32c => 4,
            Self::Crc64Nvme | Self::Xxh64 | Self::Xxh3 => 8,
            Self::Md5 | Self::Xxh128 => 16,
            Self::Sha1 => 20,
            Self::Sha256 => 32,
            Self::Sha512 => 64,
        }
    }

    pub fn digest(self, bytes: &[u8]) -> Vec<u8> {
        let mut hasher = Hasher::new(self);
        hasher.update(bytes);
        hasher.finish()
    }

    /// The digest of a concatenation, from each piece's digest and length. Only a CRC has one.
    pub fn combine<'a>(self, pieces: impl IntoIterator<Item = (&'a [u8], u64)>) -> Option<Vec<u8>> {
        let crc = match self {
            Self::Crc32 => CrcAlgorithm::Crc32IsoHdlc,
            Self::Crc32c => CrcAlgorithm::Crc32Iscsi,
            Self::Crc64Nvme => CrcAlgorithm::Crc64Nvme,
            _ => return None,
        };
        // All three give zero for no bytes.
        let mut whole = 0;
        for (digest, length) in pieces.into_iter().filter(|(_, length)| *length > 0) {
            let piece = digest.iter().fold(0, |value, byte| value << 8 | u64::from(*byte));
            whole = crc_fast::checksum_combine(crc, whole, piece, length);
        }
        Some(whole.to_be_bytes()[8 - self.size()..].to_vec())
    }
}

/// A running digest of any [`Algorithm`].
pub struct Hasher(State);

enum State {
    Crc { digest: Box<crc_fast::Digest>, size: usize },
    Sha1(Sha1),
    Sha256(Sha256),
    Sha512(Box<Sha512>),
    Md5(Md5),
    Xxh64(XxHash64),
    Xxh3(Box<XxHash3_64>),
    Xxh128(Box<XxHash3_128>),
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let crc = |crc| State::Crc {
            digest: Box::new(crc_fast::Digest::new(crc)),
            size: algorithm.size(),
        };
        Self(match algorithm {
            Algorithm::Crc32 => crc(CrcAlgorithm::Crc32IsoHdlc),
            Algorithm::Crc32c => crc(CrcAlgorithm::Crc32Iscsi),
            Algorithm::Crc64Nvme => crc(CrcAlgorithm::Crc64Nvme),
            Algorithm::Sha1 => State::Sha1(Sha1::new()),
            Algorithm::Sha256 => State::Sha256(Sha256::new()),
            Algorithm::Sha512 => State::Sha512(Box::default()),
            Algorithm::Md5 => State::Md5(Md5::default()),
            Algorithm::Xxh64 => State::Xxh64(XxHash64::with_seed(0)),
            Algorithm::Xxh3 => State::Xxh3(Box::default()),
            Algorithm::Xxh128 => State::Xxh128(Box::default()),
        })
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.0 {
            State::Crc { digest, .. } => digest.update(bytes),
            State::Sha1(digest) => digest.update(bytes),
            State::Sha256(digest) => digest.update(bytes),
            State::Sha512(digest) => digest.update(bytes),
            State::Md5(digest) => digest.update(bytes),
            State::Xxh64(digest) => digest.write(bytes),
            State::Xxh3(digest) => digest.write(bytes),
            State::Xxh128(digest) => digest.write(bytes),
        }
    }

    /// The digest; a CRC or an xxHash is big-endian.
    pub fn finish(self) -> Vec<u8> {
        match self.0 {
            State::Crc { digest, size } => {
                crc_fast::Digest::finalize(&digest).to_be_bytes()[8 - size..].to_vec()
            }
            State::Sha1(digest) => digest.finalize().to_vec(),
            State::Sha256(digest) => digest.finalize().to_vec(),
            State::Sha512(digest) => digest.finalize().to_vec(),
            State::Md5(digest) => digest.finish().into(),
            State::Xxh64(digest) => digest.finish().to_be_bytes().into(),
            State::Xxh3(digest) => digest.finish().to_be_bytes().into(),
            State::Xxh128(digest) => digest.finish_128().to_be_bytes().into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(bytes: &[u8]) -> String {
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    #[test]
    fn digests_match_their_published_check_values() {
        for (algorithm, expected) in [
            (Algorithm::Crc32, "cbf43926"),
            (Algorithm::Crc32c, "e3069283"),
            (Algorithm::Crc64Nvme, "ae8b14860a799888"),
            (Algorithm::Sha1, "f7c3bc1d808e04732adf679965ccc34ca7ae3441"),
            (Algorithm::Sha256, "15e2b0d3c33891ebb0f1ef609ec419420c20e320ce94c65fbc8c3312448eb225"),
        ] {
            assert_eq!(hex(&algorithm.digest(b"123456789")), expected);
        }
        assert_eq!(hex(&Md5::default().finish()), "d41d8cd98f00b204e9800998ecf8427e");
    }

    #[test]
    fn lanes_agree_with_an_independent_md5() {
        let noise: Vec<u8> = (0..9000u32).map(|i| (i * 31 % 251) as u8).collect();
        for count in 0..=50 {
            let ragged: Vec<&[u8]> = (0..count).map(|i| &noise[i..i * 173]).collect();
            let even: Vec<&[u8]> = (0..count).map(|i| &noise[i..i + 4096]).collect();
            let (mut lanes, mut streams) = (Md5Lanes::default(), vec![Md5::default(); count]);
            for inputs in [&even, &ragged, &even] {
                lanes.update(&mut streams, inputs);
            }
            for (i, stream) in streams.iter().enumerate() {
                let expected = md5::Md5::digest([even[i], ragged[i], even[i]].concat());
                assert_eq!(stream.finish()[..], expected[..], "lane {i} of {count}");
            }
        }
    }

    #[test]
    fn combined_crcs_equal_the_crc_of_the_whole() {
        let whole: Vec<u8> = (0..70_000u32).map(|i| (i * 31 % 251) as u8).collect();
        let pieces = [&whole[..1], &whole[1..1], &whole[1..65_000], &whole[65_000..]];
        for algorithm in [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme] {
            let digests = pieces.map(|piece| (algorithm.digest(piece), piece.len() as u64));
            let combined = algorithm.combine(digests.iter().map(|(d, length)| (&d[..], *length)));
            assert_eq!(combined, Some(algorithm.digest(&whole)));
        }
        assert_eq!(Algorithm::Sha1.combine([]), None);
    }
}
