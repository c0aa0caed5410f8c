//! Requests and replies, as bytes.

use std::ops::Range;

use bytes::{Buf, BufMut};

use super::handshake::{ALLOCATION_ID, Terms};
use crate::{Error, Operation, Stretch};

pub(super) const PAYLOAD_BYTES_MAX: u32 = 32 << 20;

const REQUEST_MAGIC: u32 = 0x2560_9513;
const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;
const DISCONNECT: u16 = 2;

const FUA: u16 = 1;
const NO_HOLE: u16 = 1 << 1;
const DONT_FRAGMENT: u16 = 1 << 2;
const ONLY_ONE: u16 = 1 << 3;
const FAST_ZERO: u16 = 1 << 4;

mod chunk {
    pub const DONE: u16 = 1;
    pub const NONE: u16 = 0;
    pub const DATA: u16 = 1;
    pub const BLOCK_STATUS: u16 = 5;
    pub const ERROR: u16 = 1 << 15 | 1;
}
/// It reads as zeros, too.
const HOLE: u32 = 0b11;

const EPERM: u32 = 1;
const EIO: u32 = 5;
const EINVAL: u32 = 22;
const ENOSPC: u32 = 28;
const EOVERFLOW: u32 = 75;

/// The protocol's number for an error, and a message.
pub(super) struct Failure(u32, String);

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let number = match error {
            _ if error.is_full() => ENOSPC,
            Error::ReadOnly => EPERM,
            Error::Invalid(_) => EINVAL,
            _ => EIO,
        };
        Self(number, error.to_string())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Request {
    flags: u16,
    command: u16,
    cookie: u64,
    pub offset: u64,
    pub len: u32,
}

impl Request {
    pub fn parse(bytes: [u8; 28]) -> Option<Self> {
        let mut rest = bytes.strip_prefix(&REQUEST_MAGIC.to_be_bytes())?;
        Some(Self {
            flags: rest.get_u16(),
            command: rest.get_u16(),
            cookie: rest.get_u64(),
            offset: rest.get_u64(),
            len: rest.get_u32(),
        })
    }

    pub fn is_disconnect(self) -> bool {
        self.command == DISCONNECT
    }

    pub fn operation(self) -> Operation {
        match self.command {
            0 => Operation::Read,
            1 => Operation::Write,
            3 => Operation::Flush,
            4 => Operation::Trim,
            6 => Operation::WriteZeroes,
            7 => Operation::BlockStatus,
            _ => Operation::Other,
        }
    }

    pub fn range(self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.len.into())
    }

    pub fn wants_one_stretch(self) -> bool {
        self.flags & ONLY_ONE != 0
    }

    pub fn check(self, terms: Terms, size: u64, is_read_only: bool) -> Result<(), Failure> {
        use Operation::{BlockStatus, Flush, Other, Read, Trim, Write, WriteZeroes};
        let operation = self.operation();
        let flags = match operation {
            Read if terms.structured => FUA | DONT_FRAGMENT,
            WriteZeroes => FUA | NO_HOLE | FAST_ZERO,
            BlockStatus => FUA | ONLY_ONE,
            _ => FUA,
        };
        let (is_beyond, is_too_long) = (self.range().end > size, self.len > PAYLOAD_BYTES_MAX);
        let (number, why) = match operation {
            Other => (EINVAL, "the command is unknown"),
            _ if self.flags & !flags != 0 => (EINVAL, "a flag is unknown, or not for this command"),
            Write | Trim | WriteZeroes if is_read_only => return Err(Error::ReadOnly.into()),
            Flush if (self.offset, self.len) != (0, 0) => (EINVAL, "a flush has no range"),
            Read if is_too_long && terms.structured => {
                (EOVERFLOW, "a request carries at most 32 MiB")
            }
            Read | Write if is_too_long => (EINVAL, "a request carries at most 32 MiB"),
            Write | WriteZeroes if is_beyond => (ENOSPC, "that is beyond the end of the volume"),
            _ if is_beyond => (EINVAL, "that is beyond the end of the volume"),
            BlockStatus if !terms.block_status => (EINVAL, "base:allocation was not chosen"),
            BlockStatus if self.len == 0 => (EINVAL, "the range is empty"),
            _ => return Ok(()),
        };
        Err(Failure(number, why.into()))
    }

    fn put_simple(self, out: &mut Vec<u8>, error: u32) {
        out.put_u32(SIMPLE_MAGIC);
        out.put_u32(error);
        out.put_u64(self.cookie);
    }

    /// Each reply is one chunk.
    fn put_chunk(self, out: &mut Vec<u8>, kind: u16, len: usize) {
        out.put_u32(STRUCTURED_MAGIC);
        out.put_u16(chunk::DONE);
        out.put_u16(kind);
        out.put_u64(self.cookie);
        out.put_u32(len as u32);
    }

    /// For a read, its bytes must follow.
    pub fn put_success(self, out: &mut Vec<u8>, terms: Terms) {
        match self.operation() {
            Operation::Read if terms.structured && self.len == 0 => {
                self.put_chunk(out, chunk::NONE, 0)
            }
            Operation::Read if terms.structured => {
                self.put_chunk(out, chunk::DATA, 8 + self.len as usize);
                out.put_u64(self.offset);
            }
            _ => self.put_simple(out, 0),
        }
    }

    pub fn put_stretches(self, out: &mut Vec<u8>, stretches: &[Stretch]) {
        self.put_chunk(out, chunk::BLOCK_STATUS, 4 + 8 * stretches.len());
        out.put_u32(ALLOCATION_ID);
        for stretch in stretches {
            out.put_u32(stretch.len as u32);
            out.put_u32(if stretch.is_hole { HOLE } else { 0 });
        }
    }

    pub fn put_failure(self, out: &mut Vec<u8>, terms: Terms, Failure(number, why): &Failure) {
        if !terms.structured {
            return self.put_simple(out, *number);
        }
        self.put_chunk(out, chunk::ERROR, 6 + why.len());
        out.put_u32(*number);
        out.put_u16(why.len() as u16);
        out.put_slice(why.as_bytes());
    }
}
