//! The fragments on one drive.
//!
//! A key is k, m, the chunk's id and the position. The coding comes first, so that the chunks
//! which are not in their pool's coding can be found without looking at the others.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use scree_codec::Coding;
use scree_protocol::{ChunkId, Fault, FragmentId, PoolId, Response, Stamp, key};
use scree_store::{Entry, Item, Label, Slot, Urgency};

use super::{Member, tables, write_fault};

fn key_prefix(coding: Coding, chunk: ChunkId) -> Vec<u8> {
    [&[coding.k() as u8, coding.m() as u8][..], &chunk.to_bytes()].concat()
}

fn key_of(id: FragmentId) -> Vec<u8> {
    let mut key = key_prefix(id.coding, id.chunk);
    key.push(id.position);
    key
}

impl Member {
    pub(super) async fn put_fragment(
        &self,
        id: FragmentId,
        owner: Bytes,
        chunk_len: u32,
        data: Bytes,
    ) -> Result<Response, Fault> {
        let table = tables::fragments(id.chunk.pool);
        let summary = Bytes::copy_from_slice(&chunk_len.to_le_bytes());
        let entry = Entry {
            // A fragment's bytes follow from its key, so it has only one version.
            label: Label { table, hash: id.chunk.hash(), stamp: Stamp::default() },
            note: owner,
            items: vec![Item { key: key_of(id).into(), summary, value: Some(data) }],
        };
        self.store.append(&entry, Urgency::NewData).await.map_err(write_fault)?;
        Ok(Response::Stored)
    }

    pub(super) async fn read_fragment(
        &self,
        id: FragmentId,
        range: Range<usize>,
    ) -> Result<Response, Fault> {
        let slot = self.store.get(tables::fragments(id.chunk.pool), &key_of(id));
        let slot = slot.filter(Slot::is_live).ok_or(Fault::Missing)?;
        self.store
            .read(&slot, range)
            .await
            .map(Response::Data)
            .map_err(|error| self.read_fault(error))
    }

    pub(super) fn find_fragments(&self, chunk: ChunkId) -> Response {
        let mut found = Vec::new();
        for coding in self.codings(chunk.pool) {
            let prefix = key_prefix(coding, chunk);
            self.store.scan(tables::fragments(chunk.pool), &prefix, |key, _| {
                let Some(&[position]) = key.strip_prefix(&prefix[..]) else {
                    return ControlFlow::Break(());
                };
                found.push(FragmentId { chunk, coding, position });
                ControlFlow::Continue(())
            });
        }
        Response::Fragments(found)
    }

    /// The codings that the pool's fragments on this drive have.
    pub fn codings(&self, pool: PoolId) -> Vec<Coding> {
        let (mut codings, mut from) = (Vec::new(), Some(Vec::new()));
        let first_key = |key: &[u8], _: &Slot| ControlFlow::Break(key.first_chunk().copied());
        while let Some(start) = from
            && let Some(Some([k, m])) = self.store.scan(tables::fragments(pool), &start, first_key)
        {
            codings.extend(Coding::new(k.into(), m.into()));
            from = key::beyond(vec![k, m]);
        }
        codings
    }
}
