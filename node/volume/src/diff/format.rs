//! The bytes of a diff. `docs/format.md` describes them.

use std::ops::Range;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use scree_codec::{checksum, checksum_seeded};
use serde::{Deserialize, Serialize};

use crate::BLOCK;
use crate::fetch::is_all_zero;

const MAGIC: &[u8; 8] = b"SCREEDIF";
const VERSION: u16 = 1;
const LEAD_BYTES: usize = MAGIC.len() + 2;
/// A frame's kind, the length of its body, and an offset in the volume.
const HEAD_BYTES: usize = 13;
pub const DATA_BYTES_MAX: usize = 4 << 20;

const BEGIN: u8 = 1;
const DATA: u8 = 2;
const ZERO: u8 = 3;
const END: u8 = 4;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("that is not a diff")]
    Foreign,
    #[error("the diff has version {0}, which this release cannot read")]
    Version(u16),
    #[error("the diff is damaged, at byte {0} or within 4 MiB after it")]
    Damaged(u64),
    #[error("the diff is cut short")]
    CutShort,
    #[error(
        "the diff starts from snapshot {0}, which the volume lacks; one that only has that name will not do"
    )]
    OtherBase(String),
    #[error(
        "the volume has changed since snapshot {0}, where the diff starts: add --force to discard those changes"
    )]
    Diverged(String),
}

/// Names a snapshot.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub id: u128,
    pub name: String,
    pub created_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Begin {
    /// Of the volume afterwards.
    pub size: u64,
    /// `None` for an empty volume.
    pub from: Option<Mark>,
    /// `None` for an image that is no snapshot.
    pub to: Option<Mark>,
}

/// Between the first and the last, each lies behind the one before.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Frame {
    Begin(Begin),
    Data(u64, Bytes),
    Zero(Range<u64>),
    End,
}

impl Frame {
    /// The part of the volume that it changes.
    pub fn range(&self) -> Option<Range<u64>> {
        match self {
            Self::Data(offset, data) => Some(*offset..offset + data.len() as u64),
            Self::Zero(range) => Some(range.clone()),
            _ => None,
        }
    }
}

/// The frames that turn `old` into `new`, which lie at `offset`. Without `old`, there were zeros.
pub fn frames_of(offset: u64, old: Option<&[u8]>, new: &Bytes) -> Vec<Frame> {
    let blocks =
        (0..new.len()).step_by(BLOCK as usize).map(|at| at..new.len().min(at + BLOCK as usize));
    let changed = blocks.filter_map(|block| {
        let is_zero = is_all_zero(&new[block.clone()]);
        let is_same = old.map_or(is_zero, |old| old[block.clone()] == new[block.clone()]);
        (!is_same).then_some((is_zero, block))
    });
    let changed = Vec::from_iter(changed);
    let frame = |blocks: &[(bool, Range<usize>)]| {
        let (start, end) = (blocks[0].1.start, blocks[blocks.len() - 1].1.end);
        match blocks[0].0 {
            true => Frame::Zero(offset + start as u64..offset + end as u64),
            false => Frame::Data(offset + start as u64, new.slice(start..end)),
        }
    };
    changed.chunk_by(|a, b| a.0 == b.0 && a.1.end == b.1.start).map(frame).collect()
}

fn lead() -> Vec<u8> {
    [&MAGIC[..], &VERSION.to_le_bytes()].concat()
}

/// Each checksum is seeded with the one before, so no frame can be left out, moved or swapped.
#[derive(Default)]
pub struct Encoder {
    last_sum: Option<u64>,
}

impl Encoder {
    pub fn encode(&mut self, frame: &Frame, out: &mut Vec<u8>) {
        let seed = *self.last_sum.get_or_insert_with(|| {
            out.extend(lead());
            checksum(&lead())
        });
        let (kind, offset, body) = match frame {
            Frame::Begin(begin) => {
                (BEGIN, 0, postcard::to_stdvec(begin).expect("plain data serialises").into())
            }
            Frame::Data(offset, data) => (DATA, *offset, data.clone()),
            Frame::Zero(range) => {
                (ZERO, range.start, (range.end - range.start).to_le_bytes().to_vec().into())
            }
            Frame::End => (END, 0, Bytes::new()),
        };
        let start = out.len();
        out.put_u8(kind);
        out.put_u32_le(body.len() as u32);
        out.put_u64_le(offset);
        out.put_slice(&body);
        out.put_u64_le(*self.last_sum.insert(checksum_seeded(seed, &out[start..])));
    }
}

/// It gives only frames that are whole, in order and within the volume. After a flaw, drop it.
#[derive(Default)]
pub struct Decoder {
    input: BytesMut,
    taken: u64,
    last_sum: Option<u64>,
    /// Where the next frame may lie, once the first has said.
    open: Option<Range<u64>>,
    has_ended: bool,
}

impl Decoder {
    pub fn push(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// `None` if more input is needed.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, Flaw> {
        if self.last_sum.is_none() {
            if !MAGIC.starts_with(&self.input[..self.input.len().min(MAGIC.len())]) {
                return Err(Flaw::Foreign);
            }
            let Some(mut version) = self.input.get(MAGIC.len()..LEAD_BYTES) else {
                return Ok(None);
            };
            match version.get_u16_le() {
                VERSION => self.last_sum = Some(checksum(&self.take(LEAD_BYTES))),
                other => return Err(Flaw::Version(other)),
            }
        }
        let damaged = Flaw::Damaged(self.taken);
        if self.has_ended && !self.input.is_empty() {
            return Err(damaged);
        }
        let Some(mut head) = self.input.get(..HEAD_BYTES) else { return Ok(None) };
        let (kind, len, offset) = (head.get_u8(), head.get_u32_le() as usize, head.get_u64_le());
        if len > DATA_BYTES_MAX {
            return Err(damaged);
        } else if self.input.len() < HEAD_BYTES + len + 8 {
            return Ok(None);
        }
        let (framed, sum) = (self.take(HEAD_BYTES + len), self.take(8).get_u64_le());
        let is_intact =
            self.last_sum.replace(sum).is_some_and(|seed| checksum_seeded(seed, &framed) == sum);
        is_intact
            .then(|| self.parse(kind, offset, framed.slice(HEAD_BYTES..)))
            .flatten()
            .map(Some)
            .ok_or(damaged)
    }

    fn take(&mut self, len: usize) -> Bytes {
        self.taken += len as u64;
        self.input.split_to(len).freeze()
    }

    fn parse(&mut self, kind: u8, offset: u64, body: Bytes) -> Option<Frame> {
        let Some(open) = &mut self.open else {
            let (begin, rest): (Begin, _) = postcard::take_from_bytes(&body).ok()?;
            self.open = Some(0..begin.size);
            return (kind == BEGIN && rest.is_empty()).then_some(Frame::Begin(begin));
        };
        let len = match kind {
            DATA => body.len() as u64,
            ZERO => u64::from_le_bytes(body[..].try_into().ok()?),
            END if body.is_empty() => {
                self.has_ended = true;
                return Some(Frame::End);
            }
            _ => return None,
        };
        open.start = offset
            .checked_add(len)
            .filter(|end| len > 0 && open.start <= offset && *end <= open.end)?;
        Some(if kind == DATA {
            Frame::Data(offset, body)
        } else {
            Frame::Zero(offset..offset + len)
        })
    }

    /// At the end of the input, once all frames have been taken.
    pub fn finish(&self) -> Result<(), Flaw> {
        self.has_ended.then_some(()).ok_or(Flaw::CutShort)
    }
}

#[cfg(test)]
mod tests {
    use scree_io::sim::{self, below};

    use super::*;

    fn frames() -> Vec<Frame> {
        let to = Some(Mark { id: 7, name: "monday".into(), created_ms: 1 });
        let begin = Frame::Begin(Begin { size: 9000, from: None, to });
        vec![
            begin,
            Frame::Data(1, "abc".into()),
            Frame::Zero(10..5000),
            Frame::Data(8999, "z".into()),
            Frame::End,
        ]
    }

    fn encoded(frames: &[Frame]) -> Vec<u8> {
        let (mut encoder, mut out) = (Encoder::default(), Vec::new());
        frames.iter().for_each(|frame| encoder.encode(frame, &mut out));
        out
    }

    fn decoded(bytes: &[u8], step: usize) -> Result<Vec<Frame>, Flaw> {
        let (mut decoder, mut frames) = (Decoder::default(), Vec::new());
        for part in bytes.chunks(step) {
            decoder.push(part);
            while let Some(frame) = decoder.next_frame()? {
                frames.push(frame);
            }
        }
        decoder.finish().map(|()| frames)
    }

    #[test]
    fn fuzzed_diffs_are_refused() {
        sim::fuzz(|| {
            let (good, step) = (encoded(&frames()), 1 + below(200) as usize);
            let bad = sim::mutated(&good);
            assert_eq!(decoded(&bad, step).ok(), (bad == good).then(frames));
        });
    }

    #[test]
    fn fuzzed_frames_with_right_checksums_stay_in_order_and_within_the_volume() {
        sim::fuzz(|| {
            let offset = || [0, 1, 4096, 8999, 9000, u64::MAX - 1][below(6) as usize];
            let mut frames = frames();
            frames[below(5) as usize] = match (below(3), offset()) {
                (0, at) => Frame::Data(at, vec![1; below(3) as usize].into()),
                (1, at) => Frame::Zero(at..at.saturating_add(offset())),
                _ => frames[below(5) as usize].clone(),
            };
            let Ok(found) = decoded(&encoded(&frames), 64) else { return };
            let [Frame::Begin(_), changes @ .., Frame::End] = &found[..] else {
                panic!("{found:?}")
            };
            let edges =
                changes.iter().map(|it| it.range().unwrap()).flat_map(|it| [it.start, it.end]);
            assert!(edges.chain([9000]).is_sorted());
        });
    }

    #[test]
    fn each_flaw_is_named() {
        let good = encoded(&frames());
        assert_eq!(decoded(&good, 1), Ok(frames()));
        (0..good.len()).for_each(|len| assert_eq!(decoded(&good[..len], 7), Err(Flaw::CutShort)));
        assert_eq!(decoded(b"QFI\xfb", 7), Err(Flaw::Foreign));
        assert_eq!(decoded(b"SCREEDIF\x02\x00", 7), Err(Flaw::Version(2)));
        assert_eq!(decoded(&[&good[..], b"x"].concat(), 7), Err(Flaw::Damaged(good.len() as u64)));
    }
}
