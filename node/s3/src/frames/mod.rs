//! Compressed or encrypted content, cut into frames so that a range reads little more than itself.
//!
//! A frame holds 64 KiB of the original: a header, then those bytes, compressed if that shrinks
//! them and then encrypted. Where frames may differ in length, an index of offsets follows them.

mod read;
#[cfg(test)]
mod tests;

use scree_codec::compression::{compress, decompress};
use serde::{Deserialize, Serialize};

use crate::cipher::{Cipher, Secret, TAG_BYTES, random_bytes};
pub use read::Decoder;

pub const FRAME_BYTES: usize = 64 << 10;
/// The length of the rest, with the top bit set if it is compressed.
const HEADER_BYTES: usize = 4;
const COMPRESSED: u32 = 1 << 31;
const OFFSET_BYTES: usize = 8;

/// What is done to content on its way in.
#[derive(Clone, Default)]
pub struct Recipe {
    pub key: Option<Secret>,
    pub compresses: bool,
    /// Under a customer's key, an ETag must not tell what the content is.
    pub hides_md5: bool,
}

/// How one object, or one part, was framed.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Framing {
    /// With the data key it gives the key of the frames, so that no two parts share one.
    salt: Option<[u8; 12]>,
    compresses: bool,
}

impl Framing {
    fn cipher(self, key: Option<&Secret>) -> Option<Cipher> {
        key.zip(self.salt).map(|(key, salt)| key.cipher("frames", &salt))
    }

    /// Of a frame that is full, and not compressed.
    fn stride(self) -> usize {
        HEADER_BYTES + FRAME_BYTES + self.salt.map_or(0, |_| TAG_BYTES)
    }
}

pub struct Encoder {
    pub framing: Framing,
    cipher: Option<Cipher>,
    offsets: Vec<u64>,
    written: u64,
}

impl Encoder {
    /// `None` if the content is to be stored as it is.
    pub fn new(recipe: &Recipe) -> Option<Self> {
        let salt = recipe.key.as_ref().map(|_| random_bytes());
        let framing = Framing { salt, compresses: recipe.compresses };
        let cipher = framing.cipher(recipe.key.as_ref());
        (salt.is_some() || recipe.compresses).then_some(Self {
            framing,
            cipher,
            offsets: Vec::new(),
            written: 0,
        })
    }

    /// The most that is still to be written, if `left` bytes are to come.
    pub fn bound(&self, left: u64) -> u64 {
        let frames = left.div_ceil(FRAME_BYTES as u64);
        let overhead = (HEADER_BYTES + TAG_BYTES + OFFSET_BYTES) as u64;
        left + frames * overhead + (self.offsets.len() * OFFSET_BYTES) as u64
    }

    /// Only the last piece may end within a frame.
    pub fn encode(&mut self, piece: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(piece.len().div_ceil(FRAME_BYTES) * 32 + piece.len());
        for plain in piece.chunks(FRAME_BYTES) {
            let packed = self.framing.compresses.then(|| compress(plain)).flatten();
            let payload = packed.as_deref().unwrap_or(plain);
            let len = payload.len() + self.cipher.as_ref().map_or(0, |_| TAG_BYTES);
            let header = (len as u32 | packed.as_ref().map_or(0, |_| COMPRESSED)).to_le_bytes();
            let (number, start) = (self.offsets.len() as u64, out.len());
            self.offsets.push(self.written + start as u64);
            out.extend_from_slice(&header);
            out.extend_from_slice(payload);
            if let Some(cipher) = &self.cipher {
                cipher.encrypt(number, &header, &mut out, start + HEADER_BYTES);
            }
        }
        self.written += out.len() as u64;
        out
    }

    pub fn index(&self) -> Vec<u8> {
        let is_needed = self.framing.compresses && self.offsets.len() > 1;
        self.offsets.iter().filter(|_| is_needed).flat_map(|at| at.to_le_bytes()).collect()
    }
}

/// The `len` original bytes of the frame `number`; `None` if they are not what was written.
fn decode(
    cipher: Option<&Cipher>,
    number: u64,
    header: u32,
    mut payload: Vec<u8>,
    len: usize,
) -> Option<Vec<u8>> {
    if let Some(cipher) = cipher {
        payload = cipher.decrypt(number, &header.to_le_bytes(), payload)?;
    }
    match header & COMPRESSED {
        0 => (payload.len() == len).then_some(payload),
        _ => decompress(&payload, len),
    }
}
