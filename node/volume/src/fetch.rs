//! Reading pieces from their runs.

use std::ops::Range;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use scree_records::{ChunkRun, Client};

use crate::Result;
use crate::piece::{self, Piece, Source};

/// Pieces of a run that are no further apart than this share one read.
const GAP_BYTES_MAX: u64 = 32 << 10;
const READS_AT_ONCE: usize = 16;

static ZEROS: [u8; 256 << 10] = [0; _];

/// A piece, as a range of its run.
struct Wanted {
    chunk: ChunkRun,
    part: Range<u64>,
    /// In the volume.
    start: u64,
}

async fn read(client: &Client, run: ChunkRun, part: Range<u64>) -> Result<Vec<Bytes>> {
    let (id, len) = run.chunks().next().expect("a piece is in it");
    Ok(client.read_chunk(id, len, part.start as usize..part.end as usize).await?)
}

fn laid_out(mut start: u64, parts: Vec<Bytes>) -> impl Iterator<Item = Piece> {
    parts.into_iter().map(move |part| {
        start += part.len() as u64;
        Piece::memory(start - part.len() as u64, part)
    })
}

/// The same pieces, with all their data in memory.
pub(crate) async fn fetch(client: &Client, pieces: &[Piece]) -> Result<Vec<Piece>> {
    let (mut fetched, mut wanted) = (Vec::new(), Vec::new());
    for piece in pieces {
        match piece.source {
            Source::Stored(ref run, at) => wanted.push(Wanted {
                chunk: run.chunk,
                part: at.into()..u64::from(at) + piece.len(),
                start: piece.start,
            }),
            _ => fetched.push(piece.clone()),
        }
    }
    wanted.sort_unstable_by_key(|it| (it.chunk.id, it.part.start));
    let spans = wanted
        .chunk_by(|a, b| a.chunk.id == b.chunk.id && b.part.start <= a.part.end + GAP_BYTES_MAX);
    let read_span = async |span: &[Wanted]| {
        let whole = span[0].part.start..span.iter().map(|it| it.part.end).max().unwrap_or(0);
        let in_run =
            Vec::from_iter(laid_out(whole.start, read(client, span[0].chunk, whole).await?));
        let moved = span.iter().flat_map(|Wanted { part, start, .. }| {
            let shift = move |at: u64| at - part.start + start;
            piece::within(&in_run, part.clone()).map(move |it| Piece {
                start: shift(it.start),
                end: shift(it.end),
                ..it
            })
        });
        Ok::<_, crate::Error>(Vec::from_iter(moved))
    };
    let mut reads = stream::iter(spans).map(read_span).buffer_unordered(READS_AT_ONCE);
    while let Some(pieces) = reads.try_next().await? {
        fetched.extend(pieces);
    }
    fetched.sort_unstable_by_key(|piece| piece.start);
    Ok(fetched)
}

/// The bytes of `range`, in consecutive parts. Where there is no piece, they are zeros.
pub(crate) async fn bytes_of(
    client: &Client,
    pieces: &[Piece],
    range: Range<u64>,
) -> Result<Vec<Bytes>> {
    if let [Piece { start, end, source: Source::Stored(run, at) }] = pieces
        && range == (*start..*end)
    {
        return read(client, run.chunk, u64::from(*at)..u64::from(*at) + (end - start)).await;
    }
    let (mut parts, mut at) = (Vec::new(), range.start);
    let end = Piece::memory(range.end, Bytes::new());
    for piece in Box::pin(fetch(client, pieces)).await?.into_iter().chain([end]) {
        if let Source::Memory(data) = piece.source {
            let gap = (at..piece.start).step_by(ZEROS.len());
            parts.extend(gap.map(|from| {
                Bytes::from_static(&ZEROS[..ZEROS.len().min((piece.start - from) as usize)])
            }));
            parts.extend((!data.is_empty()).then_some(data));
            at = piece.end;
        }
    }
    Ok(parts)
}

pub(crate) fn is_all_zero(bytes: &[u8]) -> bool {
    bytes.chunks(ZEROS.len()).all(|part| *part == ZEROS[..part.len()])
}
