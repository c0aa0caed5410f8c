//! Reading part of a chunk from whichever k fragments answer.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use scree_codec::Coding;
use scree_io::{Buf, now, timeout};

use super::fragment_len;
use crate::{
    ChunkId, DriveId, Fault, FragmentId, Layout, Map, MapView, Request, Response, Transport,
};

/// A repair may move fragments between the question and the read, so one search proves nothing.
const SEARCHES: usize = 3;
/// A drive is slow if it takes this many times as long as a read's quickest usually does.
const SLOW_FACTOR: u32 = 8;
const PATIENCE_MIN: Duration = Duration::from_millis(10);
const PATIENCE_MAX: Duration = Duration::from_secs(1);

/// How long the quickest fragment of a read has lately taken.
pub struct Pace(Cell<Duration>);

impl Default for Pace {
    fn default() -> Self {
        Self(Cell::new(PATIENCE_MAX / SLOW_FACTOR / 4))
    }
}

impl Pace {
    fn note(&self, took: Duration) {
        self.0.update(|usual| (usual * 7 + took) / 8);
    }

    fn patience(&self) -> Duration {
        (self.0.get() * SLOW_FACTOR).clamp(PATIENCE_MIN, PATIENCE_MAX)
    }
}

/// Returns `range` of a chunk of `chunk_len` bytes, in consecutive pieces.
pub async fn read(
    transport: &dyn Transport,
    pace: &Pace,
    map: &Map,
    chunk: ChunkId,
    chunk_len: usize,
    range: Range<usize>,
) -> Result<Vec<Bytes>, Fault> {
    let group = map.group_of(chunk.pool, chunk.hash());
    let usual = group.and_then(|group| map.usual_layout(group)).ok_or(Fault::NotServing)?;
    let (witness, flawed, unsure, refusal) = Default::default();
    let reader =
        Reader { transport, pace, chunk, chunk_len, range, witness, flawed, unsure, refusal };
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

/// A position, and a drive that should have it.
type Source = (usize, DriveId);

fn sources_of(layout: &Layout) -> Vec<Source> {
    layout.holders.iter().enumerate().filter_map(|(at, holder)| Some((at, (*holder)?))).collect()
}

struct Reader<'a> {
    transport: &'a dyn Transport,
    pace: &'a Pace,
    chunk: ChunkId,
    chunk_len: usize,
    range: Range<usize>,
    /// A drive that has a fragment.
    witness: Cell<Option<DriveId>>,
    /// A drive that should have one has none, or a damaged one.
    flawed: Cell<bool>,
    /// A drive gave no answer, so the chunk may be whole.
    unsure: Cell<bool>,
    /// The caller has no right to the chunk, or no longer.
    refusal: Cell<Option<Fault>>,
}

/// A part of one fragment that has been asked for.
struct Piece {
    position: usize,
    range: Range<usize>,
    data: Option<Bytes>,
    /// It has failed, or is too slow to be counted on.
    doubtful: bool,
}

impl Piece {
    fn covers(&self, span: &Range<usize>) -> bool {
        self.range.start <= span.start && span.end <= self.range.end
    }

    fn part(&self, span: &Range<usize>) -> Option<(usize, &[u8])> {
        let data = self.data.as_ref().filter(|_| self.covers(span))?;
        Some((self.position, &data[span.start - self.range.start..][..span.len()]))
    }
}

/// The part of the fragments from which the lacking pieces can be computed.
fn span_of_lacking(wanted: &[Piece]) -> Option<Range<usize>> {
    let lacking = wanted.iter().filter(|piece| piece.data.is_none());
    lacking.map(|piece| piece.range.clone()).reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
}

impl Reader<'_> {
    /// For a chunk that was written while drives were down, or is being moved: asks who has what.
    async fn search(&self, map: &Map) -> Result<Vec<Bytes>, Fault> {
        let working: Vec<_> = map.members().filter(|drive| map.is_up(*drive)).collect();
        for _ in 0..SEARCHES {
            self.refusal.get().map_or(Ok(()), Err)?;
            self.unsure.set(working.len() < map.members().count());
            let ask = |drive| self.transport.call(drive, Request::FindFragments(self.chunk));
            let mut found = BTreeMap::<Coding, Vec<Source>>::new();
            for (drive, answer) in
                working.iter().zip(join_all(working.iter().copied().map(ask)).await)
            {
                let Ok(Response::Fragments(fragments)) = answer else {
                    self.unsure.set(true);
                    continue;
                };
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
        let has_moved =
            !matches!(self.transport.map(), MapView::Known(now) if now.placement == map.placement);
        Err(if self.unsure.get() || has_moved { Fault::NotServing } else { Fault::Corrupt })
    }

    /// Asks for the data fragments, and for others as soon as one of them fails or is slow.
    async fn read(&self, coding: Coding, sources: &[Source]) -> Option<Vec<Bytes>> {
        let len = fragment_len(self.chunk_len, coding);
        let (mut pieces, mut pending) = (Vec::<Piece>::new(), FuturesUnordered::new());
        let ask = |pieces: &mut Vec<Piece>, position, range: Range<usize>| {
            let (at, began) = (pieces.len(), now());
            pieces.push(Piece { position, range: range.clone(), data: None, doubtful: false });
            async move { (at, began, self.fetch(coding, sources, position, range).await) }
        };
        for position in self.range.start / len..self.range.end.div_ceil(len) {
            let base = position * len;
            let range = self.range.start.saturating_sub(base)..(self.range.end - base).min(len);
            pending.push(ask(&mut pieces, position, range));
        }
        let (wanted, mut timed) = (pieces.len(), false);
        while let Some(span) = span_of_lacking(&pieces[..wanted]) {
            if pieces.iter().any(|piece| piece.doubtful) {
                if rebuild(coding, &mut pieces, wanted, &span).is_some() {
                    break;
                }
                let hoped = |position| {
                    let mut own = pieces.iter().filter(|piece| piece.position == position);
                    own.any(|piece| !piece.doubtful && piece.covers(&span))
                };
                let is_untried = |position: &usize| {
                    let mut own = pieces.iter().filter(|piece| piece.position == *position);
                    own.all(|piece| !piece.doubtful && !piece.covers(&span))
                };
                let short =
                    coding.k().saturating_sub((0..coding.width()).filter(|at| hoped(*at)).count());
                let more: Vec<_> =
                    (0..coding.width()).rev().filter(is_untried).take(short).collect();
                pending.extend(
                    more.into_iter().map(|position| ask(&mut pieces, position, span.clone())),
                );
            }
            match timeout(self.pace.patience(), pending.next()).await {
                Ok(answer) => {
                    let (at, began, data) = answer?;
                    if data.is_some() && !std::mem::replace(&mut timed, true) {
                        self.pace.note(now() - began);
                    }
                    (pieces[at].doubtful, pieces[at].data) = (data.is_none(), data);
                }
                Err(_) => pieces.iter_mut().for_each(|piece| piece.doubtful = piece.data.is_none()),
            }
        }
        pieces.into_iter().take(wanted).map(|piece| piece.data).collect()
    }

    async fn fetch(
        &self,
        coding: Coding,
        sources: &[Source],
        position: usize,
        range: Range<usize>,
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
                Err(fault @ (Fault::Denied(_) | Fault::Expired)) => {
                    self.refusal.set(Some(fault));
                    self.unsure.set(true);
                }
                _ => self.unsure.set(true),
            }
        }
        None
    }
}

/// Computes those of the first `wanted` pieces that are lacking, if k fragments cover `span`.
fn rebuild(coding: Coding, pieces: &mut [Piece], wanted: usize, span: &Range<usize>) -> Option<()> {
    let have: BTreeMap<_, _> = pieces.iter().filter_map(|piece| piece.part(span)).collect();
    let have: Vec<_> = have.into_iter().take(coding.k()).collect();
    if have.len() < coding.k() {
        return None;
    }
    let lacking = (0..wanted).filter(|at| pieces[*at].data.is_none());
    let mut rebuilt: Vec<_> = lacking.map(|at| (at, Buf::new(span.len()))).collect();
    let outputs = rebuilt.iter_mut().map(|(at, buf)| (pieces[*at].position, &mut buf[..]));
    coding.rebuild(&have, &mut outputs.collect::<Vec<_>>()).ok()?;
    for (at, buf) in rebuilt {
        let range = &pieces[at].range;
        pieces[at].data =
            Some(buf.freeze().slice(range.start - span.start..range.end - span.start));
    }
    Some(())
}
