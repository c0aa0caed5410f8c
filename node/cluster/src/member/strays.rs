//! Giving up the records of groups that a drive has left.
//!
//! Each gets a tombstone just above its own stamp. Merely forgotten, it could come back in a
//! replay after the drive has rejoined the group and the key has been deleted there.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use scree_io::now;
use scree_protocol::{Fault, Map, MapView, PoolId, Role, Stamp};
use scree_store::{Entry, Item, Label, Urgency};

use super::replica::Replica;
use super::{Member, tables, write_fault};
use crate::call::{Call, Span};

const PAGE_KEYS_MAX: usize = 256;
const PAGE_STEPS_MAX: usize = 8192;

impl Member {
    pub async fn drop_strays(&self) -> Result<(), Fault> {
        let MapView::Known(map) = self.router.map_view() else { return Ok(()) };
        let (left, pool) = (self.groups_left(&map).await, &map.pools[0]);
        let mut from = Some(Vec::new()).filter(|_| !left.is_empty());
        while let Some(start) = from {
            let (began, mut strays, mut steps) = (now(), Vec::new(), 0);
            from = self.store.scan(tables::RECORDS, &start, |key, slot| {
                steps += 1;
                if strays.len() == PAGE_KEYS_MAX || steps > PAGE_STEPS_MAX {
                    return ControlFlow::Break(key.to_vec());
                }
                if let Some(replica) = left.get(&pool.group_index(slot.hash)) {
                    let stamp = Stamp { sequence: slot.stamp.sequence + 1, ..slot.stamp };
                    let label = Label { table: tables::RECORDS, hash: slot.hash, stamp };
                    let items = vec![Item {
                        key: Bytes::copy_from_slice(key),
                        summary: Bytes::new(),
                        value: None,
                    }];
                    strays.push((replica, Entry { label, note: Bytes::new(), items }));
                }
                ControlFlow::Continue(())
            });
            try_join_all(strays.iter().map(async |(replica, entry)| {
                let _writing = replica.writes.read().await;
                if replica.joined.get().is_none() {
                    self.store.append(entry, Urgency::Vital).await.map_err(write_fault)?;
                }
                Ok::<_, Fault>(())
            }))
            .await?;
            self.router.rest(now() - began, 1).await;
        }
        left.values().for_each(|replica| replica.emptied.set(replica.joined.get().is_none()));
        Ok(())
    }

    /// By index: the groups that it has records of, and whose primaries say it is not needed.
    async fn groups_left(&self, map: &Map) -> BTreeMap<u32, Rc<Replica>> {
        let mut left = BTreeMap::new();
        let Some(me) = map.drive_with(self.uuid).filter(|me| map.drive(*me).role == Role::Member)
        else {
            return left;
        };
        for (id, group) in map.groups().filter(|(_, group)| !group.in_sync.contains(&me)) {
            let span = Span::of(map, id);
            if self.store.digest(tables::records(PoolId::DEFAULT), span.hashes()) == 0
                || map.record_holders(id).contains(&me)
            {
                continue;
            }
            let Ok(replica) = self.replica(span).await else { break };
            if replica.emptied.get() || replica.joined.get() > Some(group.epoch) {
                continue;
            }
            // First, so that a catch-up which has begun fails, and one that begins later stops this.
            replica.joined.set(None);
            if self
                .router
                .call(group.primary, Call::ConfirmSettled { group: id, epoch: group.epoch })
                .await
                .is_ok()
            {
                left.insert(id.index, replica);
            }
        }
        left
    }
}
