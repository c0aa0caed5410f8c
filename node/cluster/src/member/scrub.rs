//! Reading everything on one drive, to find damage before a reader or a failure does.

use std::cell::Cell;
use std::ops::ControlFlow;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use scree_io::now;
use scree_protocol::{Fault, PoolId};
use scree_store::{Entry, Item, LOST_NOTE, Label, ReadError, Slot, Table, Urgency};

use super::{Member, fragments, tables, write_fault};
use crate::{ScrubReport, WorkKind};

/// A page is checked between two rests.
const PAGE_KEYS_MAX: usize = 256;
const PAGE_BYTES_MAX: usize = 4 << 20;
const READS_AT_ONCE: usize = 16;

impl Member {
    /// Mends records and the drive's own items. Damaged fragments are left marked for a pass.
    pub(super) async fn scrub(&self, scrubbers: usize) -> Result<ScrubReport, Fault> {
        let (report, unmended) = (Cell::new(ScrubReport::default()), Cell::new(false));
        for table in self.store.tables() {
            let mut from = Some(Bytes::new());
            while let Some(start) = from {
                let (began, mut keys, mut bytes) = (now(), Vec::new(), 0);
                from = self.store.scan_hashes(table, &start, &(0..=u64::MAX), |key, slot| {
                    if keys.len() == PAGE_KEYS_MAX || bytes >= PAGE_BYTES_MAX {
                        return ControlFlow::Break(Bytes::copy_from_slice(key));
                    }
                    bytes += slot.map_or(0, |slot| slot.weight(key) as usize);
                    keys.push(Bytes::copy_from_slice(key));
                    ControlFlow::Continue(())
                });
                let check = async |key| {
                    self.check(table, key, &report)
                        .await
                        .map(|mended| unmended.update(|any| any || !mended))
                };
                stream::iter(keys).map(Ok).try_for_each_concurrent(READS_AT_ONCE, check).await?;
                report.update(|report| {
                    report + ScrubReport { checked_bytes: bytes as u64, found: 0, lost: 0 }
                });
                self.router.board().note_progress(WorkKind::Scrub, bytes as u64, now());
                self.router.rest(now() - began, scrubbers).await;
            }
        }
        self.unmended.set(unmended.get());
        Ok(report.get())
    }

    /// Says whether the item is now good, or is a fragment, which a pass sees to.
    async fn check(
        &self,
        table: Table,
        key: Bytes,
        report: &Cell<ScrubReport>,
    ) -> Result<bool, Fault> {
        let Some(slot) = self.store.get(table, &key) else { return Ok(true) };
        let is_record = table == tables::RECORDS && slot.is_live() && key.first() != Some(&0);
        match self.store.read_whole(&slot).await {
            // An empty record stands for one that could not be read; it may be readable by now.
            Ok((value, _)) if is_record && value.is_empty() => {}
            // What the cleaner has moved, it has checked.
            Ok(_) | Err(ReadError::Moved) => return Ok(true),
            Err(error) if self.read_fault(error) == Fault::Corrupt => {}
            Err(_) => return Err(Fault::Interrupted),
        }
        let mut mended = Ok(());
        if let Some(id) =
            fragments::decode_key(PoolId(table.pool), &key).filter(|_| table.is_bulk())
        {
            self.suspects.note_damage(id);
            self.router.board().ask_for_pass(true);
        } else if is_record {
            mended = self.mend_record(key).await;
        } else if slot.value_len() == 0 {
            self.rewrite(table, key, slot).await?;
        } else {
            self.router.save_map_again().await;
        }
        let lost = u64::from(mended == Err(Fault::Corrupt));
        report.update(|report| report + ScrubReport { checked_bytes: 0, found: 1, lost });
        Ok(mended.is_ok())
    }

    /// The index has all of an item without a value.
    async fn rewrite(&self, table: Table, key: Bytes, slot: Slot) -> Result<(), Fault> {
        if self
            .store
            .get(table, &key)
            .is_none_or(|now| now.stamp != slot.stamp || now.summary != slot.summary)
        {
            return Ok(());
        }
        let (label, value) =
            (Label { table, hash: slot.hash, stamp: slot.stamp }, slot.is_live().then(Bytes::new));
        let entry = Entry {
            label,
            note: LOST_NOTE,
            items: vec![Item { key, summary: slot.summary, value }],
        };
        self.store.append(&entry, Urgency::Vital).await.map(drop).map_err(write_fault)
    }

    /// Call after the pass that follows a scrub. `repaired` if that left nothing to wish for.
    pub(super) async fn finish_scrub(&self, repaired: bool) -> Result<ScrubReport, Fault> {
        let found = self.store.finish_scrub().await.map_err(write_fault)?;
        if repaired {
            self.store.note_repaired().await.map_err(write_fault)?;
        }
        self.report();
        Ok(ScrubReport { checked_bytes: 0, found, lost: 0 })
    }
}
