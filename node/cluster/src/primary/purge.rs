//! Forgetting tombstones, once no in-sync member has anything left for them to hide.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use bytes::Bytes;
use futures_util::future::try_join_all;
use scree_io::yield_now;
use scree_protocol::{Epoch, Fault, GroupId, MapView, PoolId, Stamp};

use crate::call::{Answer, Call, Span};
use crate::member::{Member, tables};

const PAGE_STEPS_MAX: usize = 8192;

impl Member {
    pub async fn purge_tombstones(&self) {
        let mut from = Some(Vec::new());
        while let (Some(start), MapView::Known(map)) = (from, self.router.map_view()) {
            let (mut bare, mut steps) = (BTreeMap::<u32, Vec<_>>::new(), 0);
            from = self.store.scan_tombstones(tables::RECORDS, &start, |key, slot| {
                steps += 1;
                if steps > PAGE_STEPS_MAX {
                    return ControlFlow::Break(key.to_vec());
                }
                if self.store.is_bare(slot) {
                    let index = map.pools[0].group_index(slot.hash);
                    bare.entry(index).or_default().push((Bytes::copy_from_slice(key), slot.stamp));
                }
                ControlFlow::Continue(())
            });
            for (index, tombstones) in bare {
                let span = Span::of(&map, GroupId { pool: PoolId::DEFAULT, index });
                if self.has_given_up(span) {
                    tombstones.iter().for_each(|(key, _)| self.store.erase(tables::RECORDS, key));
                } else {
                    // Tried again at the next turn.
                    let _ = self.purge(span, tombstones).await;
                }
            }
            yield_now().await;
        }
    }

    async fn purge(
        &self,
        Span { group, bits }: Span,
        mut tombstones: Vec<(Bytes, Stamp)>,
    ) -> Result<(), Fault> {
        let term = Some(self.term(group)?)
            .filter(|term| term.span.bits == bits)
            .ok_or(Fault::StaleEpoch)?;
        let epoch = term.epoch;
        for backup in &term.backups {
            let Answer::Tombstones(bare) =
                self.router.call(*backup, Call::Bare { group, epoch, tombstones }).await?
            else {
                return Err(Fault::Interrupted);
            };
            tombstones = bare;
        }
        term.check()?;
        let forget = |drive| {
            self.router.call(drive, Call::Forget { group, epoch, tombstones: tombstones.clone() })
        };
        try_join_all(term.members().into_iter().map(forget)).await.map(drop)
    }

    /// Those that hide nothing on this drive.
    pub fn bare(
        &self,
        group: GroupId,
        epoch: Epoch,
        mut tombstones: Vec<(Bytes, Stamp)>,
    ) -> Result<Answer, Fault> {
        self.replica_in(group, epoch)?;
        tombstones.retain(|(key, stamp)| {
            self.store
                .get(tables::RECORDS, key)
                .is_none_or(|slot| slot.stamp == *stamp && self.store.is_bare(&slot))
        });
        Ok(Answer::Tombstones(tombstones))
    }

    pub fn forget(&self, tombstones: &[(Bytes, Stamp)]) {
        for (key, stamp) in tombstones {
            if self.store.get(tables::RECORDS, key).is_some_and(|slot| slot.stamp == *stamp) {
                self.store.forget(tables::RECORDS, key);
            }
        }
    }
}
