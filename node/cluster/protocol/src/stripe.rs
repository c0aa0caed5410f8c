//! Cutting a chunk into fragments on drives, and putting any part of it together again.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::join_all;
use scree_codec::Coding;
use scree_io::{Buf, SECTOR};

use crate::{
    ChunkId, DriveId, Fault, FragmentId, Layout, Map, Provenance, Request, Response, Transport,
};

/// The length of each of a chunk's fragments. Large ones are whole sectors, so that they go from
/// the chunk's buffer to the drive without a copy.
pub fn fragment_len(chunk_len: usize, coding: Coding) -> usize {
    let len = chunk_len.div_ceil(coding.k());
    if len >= 32 << 10 { len.next_multiple_of(SECTOR) } else { len }
}

/// A computed fragment. It keeps its chunk alive, and so the memory that was reserved for both.
struct Derived {
    buf: Buf,
    _chunk: Bytes,
}

impl AsRef<[u8]> for Derived {
    fn as_ref(&self) -> &[u8] {
        &self.buf
    }
}

/// All fragments of a chunk, by position.
pub fn cut(data: &Bytes, coding: Coding) -> Vec<Bytes> {
    let len = fragment_len(data.len(), coding);
    let derived = |buf| Bytes::from_owner(Derived { buf, _chunk: data.clone() });
    let data_fragment = |position: usize| {
        let part =
            data.slice((position * len).min(data.len())..((position + 1) * len).min(data.len()));
        if part.len() == len {
            return part;
        }
        let mut padded = Buf::new(len);
        padded[..part.len()].copy_from_slice(&part);
        padded[part.len()..].fill(0);
        derived(padded)
    };
    let mut fragments: Vec<_> = (0..coding.k()).map(data_fragment).collect();
    let mut parity: Vec<_> = (0..coding.m()).map(|_| Buf::new(len)).collect();
    coding.encode(
        &fragments.iter().map(|fragment| &fragment[..]).collect::<Vec<_>>(),
        &mut parity.iter_mut().map(|fragment| &mut fragment[..]).collect::<Vec<_>>(),
    );
    fragments.extend(parity.into_iter().map(derived));
    fragments
}

/// Succeeds once every fragment is durable.
pub async fn write(
    transport: &dyn Transport,
    map: &Map,
    chunk: ChunkId,
    provenance: Provenance,
    data: &Bytes,
) -> Result<(), Fault> {
    let group = map.group_of(chunk.pool, chunk.hash());
    let layout = group.and_then(|group| map.layout_for_writing(group)).ok_or(Fault::NotServing)?;
    let holders = layout.holders.iter().flatten();
    let puts = cut(data, layout.coding).into_iter().zip(holders).zip(0..).map(
        |((fragment, holder), position)| {
            let id = FragmentId { chunk, coding: layout.coding, position };

            transport.call(*holder, Request::PutFragment { id, provenance, data: fragment })
        },
    );
    join_all(puts).await.into_iter().try_for_each(|stored| stored.map(drop))
}

/// Returns `range` of a chunk of `chunk_len` bytes, in consecutive pieces.
pub async fn read(
    transport: &dyn Transport,
    map: &Map,
    chunk: ChunkId,
    chunk_len: usize,
    range: Range<usize>,
) -> Result<Vec<Bytes>, Fault> {
    let group = map.group_of(chunk.pool, chunk.hash());
    let usual = group.and_then(|group| map.usual_layout(group)).ok_or(Fault::NotServing)?;
    let reader = Reader {
        transport,
        chunk,
        chunk_len,
        range,
        witness: Cell::new(None),
        flawed: Cell::new(false),
    };
    let pieces = match reader.read(usual.coding, &sources_of(&usual)).await {
        Some(pieces) => pieces,
        None => Box::pin(reader.search(map)).await?,
    };
    if let Some(drive) = reader.witness.get().filter(|_| reader.flawed.get()) {
        // Only a hint: the scrub finds whatever this misses.
        let _ = transport.call(drive, Request::Suspect(chunk)).await;
    }
    Ok(pieces)
}

/// A repair may move fragments between the question and the read, so one search proves nothing.
const SEARCHES: usize = 3;

/// A position, and a drive that should have it.
type Source = (usize, DriveId);

fn sources_of(layout: &Layout) -> Vec<Source> {
    layout.holders.iter().enumerate().filter_map(|(at, holder)| Some((at, (*holder)?))).collect()
}

struct Reader<'a> {
    transport: &'a dyn Transport,
    chunk: ChunkId,
    chunk_len: usize,
    range: Range<usize>,
    /// A drive that has a fragment.
    witness: Cell<Option<DriveId>>,
    /// A drive that should have one has none, or a damaged one.
    flawed: Cell<bool>,
}

/// The part of one data fragment that a read wants.
struct Piece {
    position: usize,
    range: Range<usize>,
    data: Option<Bytes>,
}

impl Reader<'_> {
    /// For a chunk that was written while drives were down, or is being moved: asks who has what.
    async fn search(&self, map: &Map) -> Result<Vec<Bytes>, Fault> {
        let (working, mut answers) =
            (map.members().filter(|drive| map.is_up(*drive)).collect::<Vec<_>>(), 0);
        for _ in 0..SEARCHES {
            let asks = working
                .iter()
                .map(|drive| self.transport.call(*drive, Request::FindFragments(self.chunk)));
            let mut found = BTreeMap::<Coding, Vec<Source>>::new();
            answers = 0;
            for (drive, answer) in working.iter().zip(join_all(asks).await) {
                let Ok(Response::Fragments(fragments)) = answer else { continue };
                answers += 1;
                for id in fragments {
                    found.entry(id.coding).or_default().push((id.position.into(), *drive));
                }
            }
            for (coding, sources) in found.iter().rev() {
                if let Some(pieces) = self.read(*coding, sources).await {
                    return Ok(pieces);
                }
            }
        }
        Err(if answers == map.members().count() { Fault::Corrupt } else { Fault::NotServing })
    }

    async fn read(&self, coding: Coding, sources: &[Source]) -> Option<Vec<Bytes>> {
        let len = fragment_len(self.chunk_len, coding);
        let positions = self.range.start / len..self.range.end.div_ceil(len);
        let mut pieces = join_all(positions.map(|position| async move {
            let base = position * len;
            let range = self.range.start.saturating_sub(base)..(self.range.end - base).min(len);
            let data = self.fetch(coding, sources, position, &range).await;
            Piece { position, range, data }
        }))
        .await;
        if pieces.iter().any(|piece| piece.data.is_none()) {
            self.rebuild(coding, sources, &mut pieces).await?;
        }
        pieces.into_iter().map(|piece| piece.data).collect()
    }

    async fn fetch(
        &self,
        coding: Coding,
        sources: &[Source],
        position: usize,
        range: &Range<usize>,
    ) -> Option<Bytes> {
        let id = FragmentId { chunk: self.chunk, coding, position: position as u8 };
        for (_, drive) in sources.iter().filter(|source| source.0 == position) {
            let request = Request::ReadFragment { id, range: range.clone() };
            match self.transport.call(*drive, request).await {
                Ok(Response::Data(data)) if data.len() == range.len() => {
                    self.witness.set(Some(*drive));
                    return Some(data);
                }
                Err(Fault::Missing | Fault::Corrupt) => self.flawed.set(true),
                _ => {}
            }
        }
        None
    }

    /// Computes the pieces that could not be read from the same span of k other fragments.
    async fn rebuild(
        &self,
        coding: Coding,
        sources: &[Source],
        pieces: &mut [Piece],
    ) -> Option<()> {
        let (mut lacking, read): (Vec<_>, Vec<_>) =
            pieces.iter_mut().partition(|piece| piece.data.is_none());
        let start = lacking.iter().map(|piece| piece.range.start).min()?;
        let span = start..lacking.iter().map(|piece| piece.range.end).max()?;

        let mut have: Vec<(usize, Bytes)> = (read.iter())
            .filter(|piece| piece.range.start <= span.start && span.end <= piece.range.end)
            .filter_map(|piece| {
                let data = piece.data.as_ref()?.slice(span.start - piece.range.start..);
                Some((piece.position, data.slice(..span.len())))
            })
            .collect();
        let mut untried: Vec<_> = (0..coding.width())
            .filter(|at| have.iter().all(|(position, _)| position != at))
            .filter(|at| lacking.iter().all(|piece| piece.position != *at))
            .collect();
        while have.len() < coding.k() {
            let wave = untried.split_off(untried.len().checked_sub(coding.k() - have.len())?);
            let fetched = join_all(wave.iter().map(|at| self.fetch(coding, sources, *at, &span)));
            let fetched = wave.iter().zip(fetched.await);
            have.extend(fetched.filter_map(|(at, data)| Some((*at, data?))));
        }

        let mut rebuilt: Vec<_> = lacking.iter().map(|_| Buf::new(span.len())).collect();
        let have: Vec<_> = have.iter().map(|(at, data)| (*at, &data[..])).collect();
        let outputs = lacking.iter().zip(&mut rebuilt);
        let mut want: Vec<_> = outputs.map(|(piece, buf)| (piece.position, &mut buf[..])).collect();
        coding.rebuild(&have, &mut want).ok()?;
        for (piece, buf) in lacking.iter_mut().zip(rebuilt) {
            piece.data =
                Some(buf.freeze().slice(piece.range.start - start..piece.range.end - start));
        }
        Some(())
    }
}
