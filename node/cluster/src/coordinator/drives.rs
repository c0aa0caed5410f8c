//! Keeping the map's word on a node's own drives true. Only that node writes it.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::time::Instant;

use scree_io::now;
use scree_protocol::{Drive, DriveId, Map, NodeId, Role};

use crate::node::board::OpenBay;
use crate::node::router::Router;

/// By drive id: the bays that have this node's drives.
pub(super) fn routes(map: &Map, me: Option<NodeId>, bays: &[OpenBay]) -> Vec<Option<usize>> {
    let route = |drive: &Drive| {
        let is_ours = Some(drive.node) == me && drive.role != Role::Gone;
        bays.iter().find(|open| is_ours && open.uuid == drive.uuid).map(|open| open.bay)
    };
    map.drives.iter().map(route).collect()
}

#[derive(Default)]
pub(super) struct OwnDrives {
    down_since: BTreeMap<DriveId, Instant>,
}

impl OwnDrives {
    pub fn is_waiting(&self) -> bool {
        !self.down_since.is_empty()
    }

    pub fn observe(
        &mut self,
        router: &Router,
        map: &mut Cow<'_, Map>,
        me: NodeId,
        bays: &[OpenBay],
    ) {
        let mut replan = false;
        for id in map.drive_ids() {
            let old = map.drive(id);
            let open = bays.iter().find(|open| open.uuid == old.uuid && old.role != Role::Gone);
            // A drive that has been carried over from another machine keeps its data.
            if old.node != me && (old.up || open.is_none()) {
                self.down_since.remove(&id);
                continue;
            }
            let mut new = Drive { node: me, up: open.is_some(), ..old.clone() };
            if let Some(open) = open {
                (new.name, new.opening) = (router.board().drive_in(open.bay).name, open.opening);
            }
            let mut is_overdue = || {
                now() - *self.down_since.entry(id).or_insert(now())
                    >= router.node.schedule().rebuild_after
            };
            new.role = match (old.role, new.up) {
                (Role::Lost, true) => Role::Member,
                (Role::Member, false) if is_overdue() => {
                    tracing::warn!(
                        "drive {} has stayed away: rebuilding its data on the others",
                        new.name
                    );
                    Role::Lost
                }
                (role, _) => role,
            };
            if new.up || old.role != Role::Member {
                self.down_since.remove(&id);
            }
            if new != *old {
                replan |= (new.role, new.node) != (old.role, old.node);
                map.to_mut().drives[id.0 as usize] = new;
            }
        }
        if replan {
            map.to_mut().replan();
        }
    }
}
