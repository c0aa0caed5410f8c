//! Cutting a chunk into fragments on drives, and putting any part of it together again.

mod read;

use bytes::Bytes;
use futures_util::future::join_all;
use scree_codec::Coding;
use scree_io::{Buf, SECTOR};

pub use self::read::{Pace, read};
use crate::{ChunkId, Fault, FragmentId, Layout, Map, Provenance, Request, Transport};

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
    makes_room: bool,
) -> Result<Layout, Fault> {
    let group = map.group_of(chunk.pool, chunk.hash());
    let layout = group.and_then(|group| map.layout_for_writing(group)).ok_or(Fault::NotServing)?;
    let holders = layout.holders.iter().flatten();
    let puts = cut(data, layout.coding).into_iter().zip(holders).zip(0..).map(
        |((fragment, holder), position)| {
            let id = FragmentId { chunk, coding: layout.coding, position };
            transport
                .call(*holder, Request::PutFragment { id, provenance, data: fragment, makes_room })
        },
    );
    join_all(puts).await.into_iter().try_for_each(|stored| stored.map(drop)).map(|()| layout)
}
