//! An entry's bytes: a head that describes it, and then its values.
//!
//! The head holds a checksum for each block of the values, and its own checksum is seeded with
//! the drive, the segment's generation and the offset. So an entry is valid in one place only.

use std::ops::Range;

use bytes::{Buf as _, BufMut, Bytes};
use scree_codec::{checksum, checksum_seeded};
use scree_io::SECTOR;

use crate::slot::{Location, SlotRef};
use crate::summary::LINE_BYTES_MAX;
use crate::{Entry, Epoch, Label, Stamp, Table};

/// Entries start at multiples of this.
pub(crate) const ALIGNMENT: usize = 8;
pub(crate) const BLOCK: usize = 4096;
/// The tag and the head's length.
pub(crate) const LEAD_BYTES: usize = 8;

const FIXED_BYTES: usize = 64;
const CHECKED_FROM: usize = 16;
const ITEM_FIXED_BYTES: usize = 9;
const TOMBSTONE: u32 = u32::MAX;
const HEAD_BYTES_MAX: usize = 4 << 20;

/// A smaller value is cheaper to copy than to pad its head to a sector.
const DIRECT_BYTES_MIN: usize = 32 << 10;

/// Opens every entry of a segment. Users cannot know it, so their data rarely even looks like one.
pub(crate) fn tag(seed: u64) -> [u8; 4] {
    ((seed >> 32) as u32 | 1).to_le_bytes()
}

fn head_checksum(seed: u64, at: u32, head: &[u8]) -> u64 {
    checksum_seeded(seed ^ u64::from(at), &head[CHECKED_FROM..])
}

/// The length of the head that would start with `lead`, if one could.
pub(crate) fn head_len(seed: u64, lead: &[u8]) -> Option<usize> {
    let len = lead.strip_prefix(&tag(seed))?.try_get_u32_le().ok()? as usize;
    (FIXED_BYTES..=HEAD_BYTES_MAX).contains(&len).then_some(len)
}

/// The fields that depend on where an entry lands. Offsets count from the segment's start.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub at: u32,
    pub values_at: u32,
    /// Where the next entry starts; padding belongs to the entry before it.
    pub end: u32,
    /// What was known to be flushed when this was written.
    pub confirmed: Range<u32>,
}

/// An entry that lacks only its place.
pub(crate) struct Draft {
    pub head: Vec<u8>,
    /// All values, end to end.
    /// They lie end to end.
    pub values: Vec<Bytes>,
    values_len: usize,
    /// The most that it adds to its segment's summary.
    pub lines_len_max: usize,
}

impl Entry {
    /// What fits in the smallest segment that a drive is formatted with.
    pub const BYTES_MAX: usize = 4 << 20;

    pub fn fits_any_drive(&self) -> bool {
        let (mut previous, mut bytes): (&[u8], _) = (&[], FIXED_BYTES + self.note.len());
        for item in &self.items {
            let shared = previous.iter().zip(&item.key).take_while(|(a, b)| a == b).count();
            let described = item.key.len() - shared + item.summary.len();
            bytes += ITEM_FIXED_BYTES
                + LINE_BYTES_MAX
                + 2 * described
                + item.value.as_ref().map_or(0, Bytes::len);
            previous = &item.key;
        }
        bytes <= Self::BYTES_MAX
    }
}

/// Only a block that lies in several parts is copied.
fn for_each_block(parts: &[Bytes], mut visit: impl FnMut(&[u8])) {
    let mut begun = Vec::new();
    for (at, part) in parts.iter().enumerate() {
        let (ending, rest) = part.split_at(((BLOCK - begun.len()) % BLOCK).min(part.len()));
        begun.extend_from_slice(ending);
        if begun.len() == BLOCK {
            visit(&begun);
            begun.clear();
        }
        for block in rest.chunks(BLOCK) {
            if block.len() == BLOCK || at + 1 == parts.len() {
                visit(block)
            } else {
                begun.extend_from_slice(block)
            }
        }
    }
    if !begun.is_empty() {
        visit(&begun);
    }
}

impl Draft {
    /// `None` if a field is too long for the format.
    pub fn new(entry: &Entry) -> Option<Self> {
        let present = entry.items.iter().filter_map(|item| item.value.clone());
        let values = Vec::from_iter(present.filter(|value| !value.is_empty()));
        let values_len: usize = values.iter().map(Bytes::len).sum();
        let Label { table, hash, stamp } = entry.label;
        let mut head = Vec::with_capacity(256 + values_len / BLOCK * 8);
        head.resize(32, 0);
        head.put_u16_le(table.pool);
        head.put_slice(&[table.kind, 0]);
        head.put_u32_le(values_len.try_into().ok()?);
        head.put_u64_le(hash);
        head.put_u64_le(stamp.sequence);
        head.put_u32_le(stamp.epoch.0);
        head.put_u32_le(entry.note.len().try_into().ok()?);
        head.put_slice(&entry.note);
        let (mut previous, mut lines_len_max): (&[u8], _) = (&[], 0);
        for item in &entry.items {
            let key_len = u16::try_from(item.key.len()).ok()?;
            let shared = previous.iter().zip(&item.key).take_while(|(a, b)| a == b).count();
            head.put_u16_le(shared as u16);
            head.put_u16_le(key_len - shared as u16);
            head.put_u8(item.summary.len().try_into().ok()?);
            head.put_u32_le(item.value.as_ref().map_or(TOMBSTONE, |value| value.len() as u32));
            head.put_slice(&item.key[shared..]);
            head.put_slice(&item.summary);
            lines_len_max += LINE_BYTES_MAX + item.key.len() - shared + item.summary.len();
            previous = &item.key;
        }
        for_each_block(&values, |block| head.put_u64_le(checksum(block)));
        (head.len() <= HEAD_BYTES_MAX).then_some(Self { head, values, values_len, lines_len_max })
    }

    /// Whether the values go to the drive from the buffer they are in.
    pub fn is_direct(&self) -> bool {
        let [only] = &self.values[..] else { return false };
        let (address, len) = (only.as_ptr() as usize, only.len());
        len >= DIRECT_BYTES_MIN && address.is_multiple_of(SECTOR) && len.is_multiple_of(SECTOR)
    }

    /// Where the values start and the entry ends, if it starts at `at`.
    pub fn extent(&self, at: usize) -> Range<usize> {
        let padding = if self.is_direct() { SECTOR } else { 1 };
        let values_at = (at + self.head.len()).next_multiple_of(padding);
        values_at..(values_at + self.values_len).next_multiple_of(ALIGNMENT)
    }

    pub fn seal(&mut self, seed: u64, place: &Place) {
        let mut out = &mut self.head[CHECKED_FROM..];
        for field in [place.values_at, place.end, place.confirmed.start, place.confirmed.end] {
            out.put_u32_le(field);
        }
        let (len, sum) = (self.head.len() as u32, head_checksum(seed, place.at, &self.head));
        let mut out = &mut self.head[..];
        out.put_slice(&tag(seed));
        out.put_u32_le(len);
        out.put_u64_le(sum);
    }
}

/// A head whose checksum holds.
pub(crate) struct Head<'a> {
    pub len: u32,
    pub place: Place,
    pub label: Label,
    pub values_len: u32,
    pub note: &'a [u8],
    items: &'a [u8],
    checksums: &'a [u8],
}

impl<'a> Head<'a> {
    /// `bytes` start at offset `at` of the segment, and may go on beyond the head.
    pub fn decode(seed: u64, at: u32, bytes: &'a [u8]) -> Option<Self> {
        let head = bytes.get(..head_len(seed, bytes)?)?;
        let mut input = &head[LEAD_BYTES..];
        if input.get_u64_le() != head_checksum(seed, at, head) {
            return None;
        }
        let (values_at, end) = (input.get_u32_le(), input.get_u32_le());
        let place = Place { at, values_at, end, confirmed: input.get_u32_le()..input.get_u32_le() };
        let table = Table { pool: input.get_u16_le(), kind: input.get_u16_le() as u8 };
        let (values_len, hash) = (input.get_u32_le(), input.get_u64_le());
        let stamp = Stamp { sequence: input.get_u64_le(), epoch: Epoch(input.get_u32_le()) };
        let note_len = input.get_u32_le() as usize;
        let (note, rest) = input.split_at_checked(note_len)?;
        let items_len = rest.len().checked_sub((values_len as usize).div_ceil(BLOCK) * 8)?;
        let (items, checksums) = rest.split_at(items_len);
        let len = head.len() as u32;
        let in_order = at.checked_add(len)? <= values_at
            && values_at.checked_add(values_len)? <= end
            && end.is_multiple_of(ALIGNMENT as u32);
        let label = Label { table, hash, stamp };
        in_order.then_some(Self { len, place, label, values_len, note, items, checksums })
    }

    /// Visits the items in order; `None` if they are malformed.
    pub fn for_each_slot(
        &self,
        segment: u32,
        mut visit: impl FnMut(&[u8], SlotRef<'_>),
    ) -> Option<()> {
        let (Place { at, values_at, .. }, Label { stamp, hash, .. }) =
            (self.place.clone(), self.label);
        let (mut input, mut key, mut value_at) = (self.items, Vec::new(), 0u32);
        while !input.is_empty() {
            let is_first = input.len() == self.items.len();
            let mut fixed = input.split_off(..ITEM_FIXED_BYTES)?;
            key.truncate(fixed.get_u16_le().into());
            key.extend_from_slice(input.split_off(..usize::from(fixed.get_u16_le()))?);
            let summary = input.split_off(..usize::from(fixed.get_u8()))?;
            let value = match fixed.get_u32_le() {
                TOMBSTONE => None,
                len => Some(
                    value_at..value_at.checked_add(len).filter(|end| *end <= self.values_len)?,
                ),
            };
            value_at = value.as_ref().map_or(value_at, |value| value.end);
            let location = Location {
                segment,
                head: at..at + self.len,
                values: values_at..values_at + self.values_len,
                value: value.clone().unwrap_or_default(),
                alone: is_first && input.is_empty(),
            };
            let live = value.is_some();
            visit(&key, SlotRef { stamp, hash, summary, live, round: 0, location, generation: 0 });
        }
        Some(())
    }

    /// Checks whole blocks of the values, from block `first` on.
    pub fn verifies(&self, first: usize, blocks: &[u8]) -> bool {
        let mut expected = self.checksums.as_chunks().0.iter().skip(first);
        blocks.chunks(BLOCK).all(|block| expected.next() == Some(&checksum(block).to_le_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use scree_io::sim::{fuzz, mutated};

    use super::*;
    use crate::Item;
    use crate::summary::{Lines, Reader};

    fn sealed(seed: u64, at: u32) -> Draft {
        let item = |key: &'static str, value: Option<&'static str>| Item {
            key: key.into(),
            summary: "s".into(),
            value: value.map(Bytes::from),
        };
        let items = vec![item("abc", Some("one")), item("abd", None), item("a", Some("three"))];
        let mut draft =
            Draft::new(&Entry { note: "note".into(), items, ..Entry::default() }).unwrap();
        let extent = draft.extent(at as usize);
        let (values_at, end) = (extent.start as u32, extent.end as u32);
        draft.seal(seed, &Place { at, values_at, end, confirmed: 0..0 });
        draft
    }

    #[test]
    fn a_head_lists_what_was_put_in() {
        let draft = sealed(7, 4096);
        let (head, mut items) = (Head::decode(7, 4096, &draft.head).unwrap(), Vec::new());
        head.for_each_slot(0, |key, slot| {
            items.push((key.to_vec(), slot.live.then_some(slot.location.value)))
        })
        .unwrap();
        let expected = [("abc", Some(0..3)), ("abd", None), ("a", Some(3..8))];
        assert_eq!(items, expected.map(|(key, value)| (key.as_bytes().to_vec(), value)));
        assert_eq!(head.note, b"note");
        assert!(head.verifies(0, b"onethree") && !head.verifies(0, b"onethreE"));
    }

    /// With the checksum made right, so that the fields behind it are reached.
    #[test]
    fn fuzzed_heads_and_lines_are_refused_or_stay_in_bounds() {
        fuzz(|| {
            let mut bytes = mutated(&sealed(7, 4096).head);
            if bytes.len() >= CHECKED_FROM {
                let (len, sum) = (bytes.len() as u32, head_checksum(7, 4096, &bytes));
                bytes[4..CHECKED_FROM]
                    .copy_from_slice(&[&len.to_le_bytes()[..], &sum.to_le_bytes()].concat());
            }
            let Some(head) = Head::decode(7, 4096, &bytes) else { return };
            head.for_each_slot(0, |_, slot| {
                let Location { head: span, values, value, .. } = slot.location;
                assert!(span.end <= values.start && values.end <= head.place.end);
                assert!(value.end as usize <= values.len());
            });
            assert!(!head.verifies(0, b"other"));
            let mut lines = Lines::default();
            lines.add_entry(0, &head);
            let lines = mutated(&lines.bytes);
            let mut reader = Reader::new(&lines);
            while let Some(line) = reader.next() {
                assert!(line.slot.weight(line.key) >= line.slot.value_len() as u64);
            }
        });
    }

    #[test]
    fn a_head_is_valid_only_whole_and_in_its_own_place() {
        let mut head = sealed(7, 4096).head;
        assert!(Head::decode(7, 8192, &head).is_none());
        assert!(Head::decode(6, 4096, &head).is_none());
        head.resize(head.len() + 512, 0);
        for bit in 0..(head.len() - 512) * 8 {
            head[bit / 8] ^= 1 << (bit % 8);
            assert!(Head::decode(7, 4096, &head).is_none(), "bit {bit}");
            head[bit / 8] ^= 1 << (bit % 8);
        }
    }
}
