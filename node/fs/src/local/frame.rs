//! The bytes of the journal. `docs/format.md` describes them.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};
use scree_codec::checksum_seeded;

/// The journal's salt, a checksum, the length of the items, the frame's number, and `flushed`.
const HEAD_BYTES: usize = 8 + 8 + 4 + 8 + 8;
const DELETED: u32 = u32::MAX;

/// A change to one key.
pub(crate) struct Item {
    pub key: Vec<u8>,
    /// `None` deletes it.
    pub value: Option<Bytes>,
    /// The blobs that it keeps.
    pub needs: Vec<u128>,
}

/// Items that take effect together.
pub(super) struct Frame {
    pub number: u64,
    /// All frames below this number were durable when it was written.
    pub flushed: u64,
    /// In its segment, as are the next.
    pub end: usize,
    pub items: Vec<Placed>,
}

pub(super) struct Placed {
    pub key: Box<[u8]>,
    pub value: Option<Range<usize>>,
    pub needs: Vec<u128>,
}

pub(super) fn encode(salt: u64, number: u64, flushed: u64, items: &[Item]) -> Vec<u8> {
    let mut out = vec![0; HEAD_BYTES];
    for Item { key, value, needs } in items {
        out.put_u8(key.len() as u8);
        out.put_u32_le(value.as_ref().map_or(DELETED, |value| value.len() as u32));
        out.put_u32_le(needs.len() as u32);
        out.put_slice(key);
        needs.iter().for_each(|id| out.put_u128_le(*id));
        out.put_slice(value.as_deref().unwrap_or_default());
    }
    let len = (out.len() - HEAD_BYTES) as u32;
    let mut head = &mut out[16..];
    head.put_u32_le(len);
    head.put_u64_le(number);
    head.put_u64_le(flushed);
    let sum = checksum_seeded(salt, &out[16..]);
    out[..16].copy_from_slice(&[salt.to_le_bytes(), sum.to_le_bytes()].concat());
    out
}

/// The frame that starts at `start`, if a sound one does.
pub(super) fn decode(salt: u64, segment: &[u8], start: usize) -> Option<Frame> {
    let mut head = segment.get(start..start + HEAD_BYTES)?.strip_prefix(&salt.to_le_bytes())?;
    let (sum, end) = (head.get_u64_le(), start + HEAD_BYTES + head.get_u32_le() as usize);
    (checksum_seeded(salt, segment.get(start + 16..end)?) == sum).then_some(())?;
    let (mut rest, mut items) = (&segment[start + HEAD_BYTES..end], Vec::new());
    while let Ok(key_len) = rest.try_get_u8() {
        let (len, needs) = (rest.try_get_u32_le().ok()?, rest.try_get_u32_le().ok()?);
        let key = rest.split_off(..usize::from(key_len))?.into();
        let needs = (0..needs).map(|_| rest.try_get_u128_le().ok()).collect::<Option<_>>()?;
        let (at, len) = (end - rest.len(), Some(len as usize).filter(|_| len != DELETED));
        rest = rest.get(len.unwrap_or(0)..)?;
        items.push(Placed { key, value: len.map(|len| at..at + len), needs });
    }
    Some(Frame { number: head.get_u64_le(), flushed: head.get_u64_le(), end, items })
}

/// All sound frames of a segment. No file's contents can pass for one, since they lack the salt.
pub(super) fn scan(salt: u64, segment: &[u8]) -> impl Iterator<Item = Frame> {
    let mut at = 0;
    std::iter::from_fn(move || {
        let frame = (at..segment.len()).find_map(|start| decode(salt, segment, start))?;
        at = frame.end;
        Some(frame)
    })
}
