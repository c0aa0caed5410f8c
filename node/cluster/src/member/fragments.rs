//! The fragments on one drive.
//!
//! A key is k, m, the chunk's id and the position; the summary is the chunk's provenance.

use std::ops::{ControlFlow, Range};

use bytes::{Buf, BufMut, Bytes};
use scree_codec::Coding;
use scree_protocol::{
    ChunkId, ChunkRun, Epoch, Fault, FragmentId, PoolId, Provenance, Response, Role, Stamp, key,
};
use scree_store::{Entry, Item, Label, SlotRef, Urgency};

use super::suspects::Suspect;
use super::{Member, tables, write_fault};
use crate::call::Sighting;

/// Readers stop waiting for a slow drive, so only this bounds the reads that pile up on it.
pub(super) const READING_BYTES_MAX: usize = 128 << 20;
/// Enough to keep any drive busy. The other reads wait, and take no buffer meanwhile.
pub(super) const ISSUED_BYTES_MAX: usize = 8 << 20;
const READ_WEIGHT_MIN: usize = 32 << 10;

pub(super) fn key_of(id: FragmentId) -> Vec<u8> {
    [&[id.coding.k() as u8, id.coding.m() as u8][..], &id.chunk.to_bytes(), &[id.position]].concat()
}

pub(super) fn decode_key(pool: PoolId, mut key: &[u8]) -> Option<FragmentId> {
    let coding = Coding::new(key.try_get_u8().ok()?.into(), key.try_get_u8().ok()?.into()).ok()?;
    let chunk = ChunkId { pool, run: key.try_get_u128().ok()?, index: key.try_get_u32().ok()? };
    Some(FragmentId { chunk, coding, position: key.try_get_u8().ok()? })
}

pub(super) fn decode_summary(mut summary: &[u8]) -> Option<Provenance> {
    let (chunk_len, owner) = (summary.try_get_u32_le().ok()?, summary.try_get_u64_le().ok()?);
    let opened = Stamp {
        epoch: Epoch(summary.try_get_u32_le().ok()?),
        sequence: summary.try_get_u64_le().ok()?,
    };
    Some(Provenance { owner, opened, chunk_len })
}

impl Member {
    pub(super) async fn put_fragment(
        &self,
        id: FragmentId,
        provenance: Provenance,
        data: Bytes,
        urgency: Urgency,
    ) -> Result<Response, Fault> {
        let (table, key) = (tables::fragments(id.chunk.pool), key_of(id));
        let mends = self.suspects.is_damaged(id);
        if !mends && self.store.get(table, &key).is_some() {
            return Ok(Response::Stored);
        }
        if self.is_leaving(id.chunk) {
            return Err(Fault::StaleEpoch);
        }
        let mut summary = Vec::with_capacity(24);
        summary.put_u32_le(provenance.chunk_len);
        summary.put_u64_le(provenance.owner);
        summary.put_u32_le(provenance.opened.epoch.0);
        summary.put_u64_le(provenance.opened.sequence);
        let entry = Entry {
            // A fragment's bytes follow from its key, so it has only one version.
            label: Label { table, hash: id.chunk.hash(), stamp: Stamp::default() },
            note: Bytes::new(),
            items: vec![Item { key: key.into(), summary: summary.into(), value: Some(data) }],
        };
        let urgency = if mends { Urgency::Vital } else { urgency };
        self.store.append(&entry, urgency).await.map_err(write_fault)?;
        self.suspects.clear_damage(id);
        Ok(Response::Stored)
    }

    /// A writer with an old map must not add to a drive that has been found empty.
    fn is_leaving(&self, chunk: ChunkId) -> bool {
        self.router.with_view(|view| {
            let Some(map) = view.known() else { return false };
            let group = map.group_of(chunk.pool, chunk.hash()).and_then(|id| map.group(id));
            group.is_none_or(|group| group.wanted.iter().all(|id| map.drive(*id).uuid != self.uuid))
                && map
                    .drive_with(self.uuid)
                    .is_some_and(|me| matches!(map.drive(me).role, Role::Draining | Role::Gone))
        })
    }

    pub(super) async fn read_fragment(
        &self,
        id: FragmentId,
        range: Range<usize>,
        is_repair: bool,
    ) -> Result<Response, Fault> {
        let weight = range.len().clamp(READ_WEIGHT_MIN, ISSUED_BYTES_MAX) as u32;
        let _reading = self.reading.try_acquire_many(weight).map_err(|_| Fault::NotServing)?;
        let _issued = self.issued[usize::from(is_repair)].acquire_many(weight).await;
        if self.store.is_retired() {
            return Err(Fault::NotServing);
        }
        let slot =
            self.store.get(tables::fragments(id.chunk.pool), &key_of(id)).ok_or(Fault::Missing)?;
        let read = self.store.read(&slot, range).await.map_err(|error| self.read_fault(error));
        if read == Err(Fault::Corrupt) && self.suspects.note_damage(id) {
            self.suspect(Suspect::Chunk(id.chunk));
        }
        read.map(Response::Data)
    }

    /// Visits the fragments whose keys go on with `prefix` behind the coding.
    fn for_each_fragment(
        &self,
        pool: PoolId,
        prefix: &[u8],
        mut visit: impl FnMut(FragmentId, &[u8]),
    ) {
        let (table, mut from) = (tables::fragments(pool), Some(Vec::new()));
        let first_coding =
            |key: &[u8], _: &SlotRef| ControlFlow::Break(key.first_chunk::<2>().copied());
        while let Some(Some(coding)) =
            from.and_then(|from| self.store.scan(table, &from, first_coding))
        {
            let prefix = [&coding, prefix].concat();
            self.store.scan(table, &prefix, |key, slot| {
                let Some(id) = decode_key(pool, key).filter(|_| key.starts_with(&prefix)) else {
                    return ControlFlow::Break(());
                };
                visit(id, slot.summary);
                ControlFlow::Continue(())
            });
            from = key::beyond(coding.into());
        }
    }

    pub(super) fn sightings(&self, chunk: ChunkId) -> Vec<Sighting> {
        let mut found = Vec::new();
        self.for_each_fragment(chunk.pool, &chunk.to_bytes(), |id, _| {
            found.push(Sighting { id, damaged: self.suspects.is_damaged(id) });
        });
        found
    }

    pub(super) fn provenance(&self, chunk: ChunkId) -> Option<Provenance> {
        let mut found = None;
        self.for_each_fragment(chunk.pool, &chunk.to_bytes(), |_, summary| {
            found = decode_summary(summary)
        });
        found
    }

    /// The run's owner has ruled that nothing lists it, and nothing ever will.
    pub(super) fn free_run(&self, run: &ChunkRun) {
        let mut doomed = Vec::new();
        self.for_each_fragment(run.pool, &run.id.to_be_bytes(), |id, _| doomed.push(id));
        doomed.into_iter().for_each(|id| self.forget_fragment(id));
    }

    pub(super) fn forget_fragment(&self, id: FragmentId) {
        self.store.forget(tables::fragments(id.chunk.pool), &key_of(id));
        self.suspects.clear_damage(id);
    }

    pub(super) fn has_fragments(&self) -> bool {
        let mut bulk = self.store.tables().into_iter().filter(|table| table.is_bulk());
        bulk.any(|table| self.store.scan(table, &[], |_, _| ControlFlow::Break(())).is_some())
    }
}
