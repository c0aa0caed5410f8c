//! A volume's journal: a *gate*, which counts the entries and says who may add one, and the entries.
//!
//! It has a locator of its own, so that clones do not wait for one another, nor writes for pages.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use scree_records::{Append, CHUNK_BYTES, Change, ChunkRun, Client, Expect, Name, Record};
use serde::{Deserialize, Serialize};

use crate::piece::{Piece, Run, Source};
use crate::stored::{self, JOURNAL_LEAD, Shelf, kind};
use crate::{BLOCK, Error, Result};

const GATE: Name = Name { family: kind::GATE, suffix: Bytes::new() };
const READS_AT_ONCE: usize = 32;
const DELETED_AT_ONCE: usize = 2048;

#[derive(Clone)]
pub(crate) struct Journal(Shelf);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Gate {
    /// Of the entries ever appended. Their numbers start at 1.
    pub count: u64,
    pub hand: u64,
    /// What new entries must belong to.
    pub generation: u64,
    pub family_id: u64,
}

impl Gate {
    pub fn decode(summary: Bytes) -> Result<Self> {
        let (count, [hand, generation, family_id]) = stored::read_label(summary)?;
        Ok(Self { count, hand, generation, family_id })
    }

    fn label(self) -> Bytes {
        stored::label(&[self.hand, self.generation, self.family_id])
    }
}

#[derive(Serialize, Deserialize)]
enum Kind {
    Zero,
    /// Its bytes follow the list.
    Inline,
    Bulk(ChunkRun),
}

/// A start and a length.
type Listed = (u64, u64, Kind);

/// Pieces, each of which covers those before it.
pub(crate) struct Entry {
    pub generation: u64,
    pub pieces: Vec<Piece>,
}

impl Entry {
    pub fn encode<'p>(generation: u64, pieces: impl Iterator<Item = &'p Piece> + Clone) -> Bytes {
        let kind = |piece: &Piece| match &piece.source {
            Source::Zero => Kind::Zero,
            Source::Memory(_) => Kind::Inline,
            Source::Stored(run, _) => Kind::Bulk(run.chunk),
        };
        let list =
            Vec::from_iter(pieces.clone().map(|piece| (piece.start, piece.len(), kind(piece))));
        let inline = pieces.filter_map(|piece| {
            if let Source::Memory(data) = &piece.source { Some(data) } else { None }
        });
        let mut value = stored::encode(&(generation, list));
        value.reserve_exact(inline.clone().map(Bytes::len).sum());
        inline.for_each(|data| value.extend_from_slice(data));
        value.into()
    }

    /// No piece may end beyond `bytes_max`.
    pub fn decode(value: &Bytes, bytes_max: u64) -> Result<Self> {
        let ((generation, list), rest): ((u64, Vec<Listed>), _) = stored::take(value)?;
        let mut rest = value.slice_ref(rest);
        let piece = |(start, len, kind): Listed| {
            let end = start.checked_add(len).filter(|end| len > 0 && *end <= bytes_max)?;
            let source = match kind {
                Kind::Zero => Source::Zero,
                Kind::Inline => {
                    Source::Memory((len <= rest.len() as u64).then(|| rest.split_to(len as usize))?)
                }
                Kind::Bulk(chunk) => {
                    let fits = chunk.len == len
                        && len <= CHUNK_BYTES as u64
                        && (start | len).is_multiple_of(BLOCK);
                    Source::Stored(
                        fits.then(|| Rc::new(Run { chunk, born: generation, is_bulk: true }))?,
                        0,
                    )
                }
            };
            Some(Piece { start, end, source })
        };
        let pieces = list.into_iter().map(piece).collect::<Option<_>>();
        Ok(Self { generation, pieces: pieces.filter(|_| rest.is_empty()).ok_or(Error::Format)? })
    }
}

fn entry_name(number: u64) -> Name {
    Name::new(kind::ENTRY, number.to_be_bytes().to_vec())
}

impl Journal {
    pub fn of(client: &Client, volume: u64) -> Self {
        Self(Shelf { client: client.clone(), locator: stored::locator(JOURNAL_LEAD, volume) })
    }

    pub async fn create(&self, family_id: u64) -> Result<()> {
        let put = Change::Put(GATE, stored::labelled(&[0, 0, family_id]));
        self.0.commit(vec![(GATE, Expect::Absent)], vec![put]).await.map(drop)
    }

    pub async fn gate(&self) -> Result<Gate> {
        Gate::decode(self.0.get(&GATE).await?.ok_or(Error::Absent)?.1.summary)
    }

    /// Neither number ever falls, so a late caller does no harm.
    pub async fn raise(&self, hand: u64, generation: u64) -> Result<Gate> {
        loop {
            let old = self.gate().await?;
            let new = Gate {
                hand: hand.max(old.hand),
                generation: generation.max(old.generation),
                ..old
            };
            let (unchanged, relabel) =
                ((GATE, Expect::Labelled(old.label())), Change::Relabel(GATE, new.label()));
            if new == old || self.0.commit(vec![unchanged], vec![relabel]).await?.is_some() {
                return Ok(new);
            }
        }
    }

    /// False if the gate is no longer as given.
    pub async fn append(&self, gate: Gate, value: Bytes, makes_room: bool) -> Result<bool> {
        let conditions =
            vec![(GATE, Expect::Labelled(gate.label())), (GATE, Expect::Count(gate.count))];
        let (prefix, bytes) = (Name::new(kind::ENTRY, ""), value.len() as u64);
        let append = Append {
            counter: GATE,
            count: 1,
            bytes,
            prefix,
            record: Record { value, ..Record::default() },
        };
        let shelf = if makes_room { &self.0.making_room() } else { &self.0 };
        Ok(shelf.commit(conditions, vec![Change::Append(Box::new(append))]).await?.is_some())
    }

    /// The numbers of the entries that are left, for one who has the hand.
    pub async fn numbers(&self, gate: Gate) -> Result<Range<u64>> {
        let first = self.0.list(kind::ENTRY, "").next().await?;
        let first = first.map(|line| stored::last_number(&line.suffix)).transpose()?;
        Ok(first.unwrap_or(u64::MAX).min(gate.count + 1)..gate.count + 1)
    }

    /// In order. Only a later hand can have deleted one.
    pub fn read(&self, numbers: Range<u64>) -> impl Stream<Item = Result<Bytes>> {
        let read = async |number| {
            Ok(self.0.get(&entry_name(number)).await?.ok_or(Error::Displaced)?.1.value)
        };
        stream::iter(numbers).map(read).buffered(READS_AT_ONCE)
    }

    /// The oldest go first, so that what is left can always be replayed.
    pub async fn trim(&self, hand: u64, numbers: Range<u64>) -> Result<()> {
        for start in numbers.clone().step_by(DELETED_AT_ONCE) {
            let deletions =
                (start..numbers.end).take(DELETED_AT_ONCE).map(entry_name).map(Change::Delete);
            let is_mine = (GATE, Expect::Labelled(stored::label(&[hand])));
            self.0
                .making_room()
                .commit(vec![is_mine], deletions.collect())
                .await?
                .ok_or(Error::Displaced)?;
        }
        Ok(())
    }

    /// Of a volume that is gone. The gate goes last, since the keeper finds the rest by it.
    pub async fn remove(&self) -> Result<()> {
        let removal = async {
            self.raise(u64::MAX, 0).await?;
            self.trim(u64::MAX, self.numbers(self.gate().await?).await?).await?;
            self.0.commit(Vec::new(), vec![Change::Delete(GATE)]).await.map(drop)
        };
        match removal.await {
            // Another has removed it.
            Err(Error::Absent | Error::Displaced) => Ok(()),
            outcome => outcome,
        }
    }
}

#[cfg(test)]
mod tests {
    use scree_io::sim;
    use scree_records::{PoolId, Stamp};

    use super::*;

    #[test]
    fn fuzzed_entries_are_refused_or_hold_sound_pieces() {
        sim::fuzz(|| {
            let chunk =
                ChunkRun { pool: PoolId::DEFAULT, id: 7, len: 8192, opened: Stamp::default() };
            let bulk = Source::Stored(Rc::new(Run { chunk, born: 3, is_bulk: true }), 0);
            let pieces = vec![
                Piece::zero(1..9),
                Piece::memory(5, "abc".into()),
                Piece { start: 4096, end: 12288, source: bulk },
            ];
            let value = Entry::encode(3, pieces.iter());
            assert_eq!(Entry::decode(&value, 1 << 20).unwrap().pieces, pieces);
            for piece in Entry::decode(&sim::mutated(&value).into(), 1 << 20)
                .into_iter()
                .flat_map(|it| it.pieces)
            {
                assert!(piece.start < piece.end && piece.end <= 1 << 20);
                assert_eq!(piece.within(&(0..u64::MAX)), piece);
            }
        });
    }
}
