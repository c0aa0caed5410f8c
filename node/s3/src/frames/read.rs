//! Reading a range of an object, some of whose parts are in frames.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf, Bytes};
use scree_records::{Client, Hold};

use super::{COMPRESSED, FRAME_BYTES, Framing, HEADER_BYTES, OFFSET_BYTES, decode};
use crate::cipher::{Cipher, Secret};
use crate::content::Raw;
use crate::error::{Code, Result};
use crate::stored::{Data, Segment};

const FRAME: u64 = FRAME_BYTES as u64;
const FRAMES_PER_TURN: usize = 4;

/// A segment that the range touches.
struct Piece {
    data: Data,
    size: u64,
    framing: Option<Framing>,
    /// What is still to be read of it.
    wanted: Range<u64>,
}

pub struct Decoder {
    client: Client,
    _hold: Hold,
    key: Option<Secret>,
    pieces: VecDeque<Piece>,
    /// Of the first piece.
    open: Option<(Raw, Option<Cipher>)>,
}

impl Decoder {
    pub fn new(
        client: &Client,
        hold: Hold,
        data: Data,
        segments: &[Segment],
        key: Option<Secret>,
        range: Range<u64>,
    ) -> Self {
        let (mut runs, mut start, mut pieces) = (data.chunks.into_iter(), 0, VecDeque::new());
        for &Segment { size, framing, .. } in segments.iter().filter(|segment| segment.size > 0) {
            let data = Data { inline: data.inline.clone(), chunks: Vec::from_iter(runs.next()) };
            let within = |at: u64| at.saturating_sub(start).min(size);
            let wanted = within(range.start)..within(range.end);
            if !wanted.is_empty() {
                pieces.push_back(Piece { data, size, framing, wanted });
            }
            start += size;
        }
        Self { client: client.clone(), _hold: hold, key, pieces, open: None }
    }

    /// Empty at the end. Drop the bytes before calling again.
    pub async fn next(&mut self) -> Result<VecDeque<Bytes>> {
        if self.pieces.pop_front_if(|piece| piece.wanted.is_empty()).is_some() {
            self.open = None;
        }
        let Some(piece) = self.pieces.front_mut() else { return Ok(VecDeque::new()) };
        let (raw, cipher) = match &mut self.open {
            Some(open) => open,
            none => {
                let cipher = piece.framing.and_then(|framing| framing.cipher(self.key.as_ref()));
                let stored = piece.stored_range(&self.client).await?;
                none.insert((piece.raw(&self.client, stored)?, cipher))
            }
        };
        let Some(framing) = piece.framing else {
            let ready = raw.next().await?;
            piece.wanted.start += ready.iter().map(|bytes| bytes.len() as u64).sum::<u64>();
            return Some(ready).filter(|ready| !ready.is_empty()).ok_or(Code::InternalError.into());
        };
        let mut ready = VecDeque::new();
        while ready.len() < FRAMES_PER_TURN && !piece.wanted.is_empty() {
            let header = (&raw.take(HEADER_BYTES).await?[..]).get_u32_le();
            let payload_len = (header & !COMPRESSED) as usize;
            if HEADER_BYTES + payload_len > framing.stride() {
                return Err(Code::InternalError.into());
            }
            let (number, payload) = (piece.wanted.start / FRAME, raw.take(payload_len).await?);
            let base = number * FRAME;
            let len = (piece.size - base).min(FRAME);
            let plain = decode(cipher.as_ref(), number, header, payload, len as usize);
            let (from, to) = (piece.wanted.start - base, (piece.wanted.end - base).min(len));
            let plain = Bytes::from(plain.ok_or(Code::InternalError)?);
            ready.push_back(plain.slice(from as usize..to as usize));
            piece.wanted.start = base + to;
        }
        Ok(ready)
    }
}

impl Piece {
    fn raw(&self, client: &Client, range: Range<u64>) -> Result<Raw> {
        if range.start > range.end || range.end > self.data.len() {
            return Err(Code::InternalError.into());
        }
        Ok(Raw::new(client, Hold::default(), self.data.clone(), range))
    }

    /// Where the wanted bytes, or the frames that hold them, are stored.
    async fn stored_range(&self, client: &Client) -> Result<Range<u64>> {
        let Some(framing) = self.framing else { return Ok(self.wanted.clone()) };
        let count = self.size.div_ceil(FRAME);
        let indexed = if framing.compresses && count > 1 { count } else { 0 };
        let end = self.data.len().saturating_sub(indexed * OFFSET_BYTES as u64);
        let offset = async |number: u64| -> Result<u64> {
            if number == count {
                return Ok(end);
            } else if number == 0 || indexed == 0 {
                return Ok(number * framing.stride() as u64);
            }
            let at = end + number * OFFSET_BYTES as u64;
            let mut entry = self.raw(client, at..at + OFFSET_BYTES as u64)?;
            Ok((&entry.take(OFFSET_BYTES).await?[..]).get_u64_le())
        };
        Ok(offset(self.wanted.start / FRAME).await?
            ..offset(self.wanted.end.div_ceil(FRAME)).await?)
    }
}
