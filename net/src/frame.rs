//! A frame: a header of fixed size, a message's head, and its payload.
//!
//! A header's checksum is seeded with the connection and the frame's place in it, so a frame that
//! is lost, repeated or out of order fails as a damaged one does.

use bytes::{Buf, BufMut};
use scree_codec::checksum_seeded;

use crate::Message;

pub const HEADER_BYTES: usize = 32;
/// For head and payload together.
pub const BODY_BYTES_MAX: usize = 64 << 20;
/// The call of a frame that only shows that the server is at work.
pub(crate) const KEEP_ALIVE: u64 = 0;

const CHECKED_BYTES: usize = 24;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Malformed {
    #[error("a frame is damaged or out of order")]
    Checksum,
    #[error("a frame is larger than {} MiB", BODY_BYTES_MAX >> 20)]
    Oversized,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// An answer has its request's.
    pub call: u64,
    pub head_len: u32,
    pub payload_len: u32,
    pub checksum: u64,
}

fn body_checksum(message: &Message) -> u64 {
    checksum_seeded(checksum_seeded(0, &message.head), &message.payload)
}

impl Header {
    pub fn of(call: u64, message: &Message) -> Result<Self, Malformed> {
        let (head_len, payload_len) = (message.head.len(), message.payload.len());
        if head_len + payload_len > BODY_BYTES_MAX {
            return Err(Malformed::Oversized);
        }
        let checksum = body_checksum(message);
        Ok(Self { call, head_len: head_len as u32, payload_len: payload_len as u32, checksum })
    }

    pub fn body_len(&self) -> usize {
        self.head_len as usize + self.payload_len as usize
    }

    pub fn check(&self, message: &Message) -> Result<(), Malformed> {
        if body_checksum(message) == self.checksum { Ok(()) } else { Err(Malformed::Checksum) }
    }
}

/// Counts the frames of one direction of a connection, from a start that both ends derive.
#[derive(Clone, Debug)]
pub struct Sequence(pub u64);

impl Sequence {
    fn seal(&mut self, checked: &[u8]) -> u64 {
        self.0 = self.0.wrapping_add(1);
        checksum_seeded(self.0, checked)
    }

    pub fn encode(&mut self, header: &Header) -> [u8; HEADER_BYTES] {
        let mut bytes = [0; HEADER_BYTES];
        let mut out = &mut bytes[..];
        out.put_u64_le(header.call);
        out.put_u32_le(header.head_len);
        out.put_u32_le(header.payload_len);
        out.put_u64_le(header.checksum);
        let seal = self.seal(&bytes[..CHECKED_BYTES]);
        bytes[CHECKED_BYTES..].copy_from_slice(&seal.to_le_bytes());
        bytes
    }

    pub fn decode(&mut self, bytes: &[u8; HEADER_BYTES]) -> Result<Header, Malformed> {
        let mut input = &bytes[..];
        let header = Header {
            call: input.get_u64_le(),
            head_len: input.get_u32_le(),
            payload_len: input.get_u32_le(),
            checksum: input.get_u64_le(),
        };
        if input.get_u64_le() != self.seal(&bytes[..CHECKED_BYTES]) {
            return Err(Malformed::Checksum);
        }
        if header.body_len() > BODY_BYTES_MAX { Err(Malformed::Oversized) } else { Ok(header) }
    }
}
