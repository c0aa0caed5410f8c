//! The cluster's timeline. It is part of the map, so every node has all of it.

use serde::{Deserialize, Serialize};

use crate::{DriveId, Map, NodeId, NodeRole, PoolId, Role};

const EVENTS_MAX: usize = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub number: u64,
    /// Milliseconds since 1970, on the node that noted it.
    pub at_ms: u64,
    pub what: Happening,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Happening {
    NodeJoined(NodeId),
    NodeUp(NodeId, bool),
    NodeRole(NodeId, NodeRole),
    DriveAdded(DriveId),
    DriveUp(DriveId, bool),
    DriveRole(DriveId, Role),
    PoolChanged(PoolId),
    GroupsSplit(PoolId, u8),
    GroupsWhole,
    Rebuilding { chunks: u64 },
    Rebuilt { chunks_left: u64 },
    Scrubbed { found: u64, lost: u64 },
    MapRestored,
}

impl Map {
    pub fn note(&mut self, what: Happening, at_ms: u64) {
        let number = self.events.back().map_or(1, |last| last.number + 1);
        self.add_event(Event { number, at_ms, what });
    }

    pub(crate) fn add_event(&mut self, event: Event) {
        self.events.push_back(event);
        if self.events.len() > EVENTS_MAX {
            self.events.pop_front();
        }
    }

    /// Notes whatever has changed since `before`.
    pub fn note_changes(&mut self, before: &Self, at_ms: u64) {
        let mut all = Vec::new();
        for (new, id) in self.nodes.iter().zip((0..).map(NodeId)) {
            let Some(old) = before.nodes.get(id.0 as usize) else {
                all.push(Happening::NodeJoined(id));
                continue;
            };
            all.extend((old.up != new.up).then_some(Happening::NodeUp(id, new.up)));
            all.extend((old.role != new.role).then_some(Happening::NodeRole(id, new.role)));
        }
        for (new, id) in self.drives.iter().zip(self.drive_ids()) {
            let Some(old) = before.drives.get(id.0 as usize) else {
                all.push(Happening::DriveAdded(id));
                continue;
            };
            // Drives that come and go with their node are not worth a line each.
            let by_itself = before.node_of(id).up == self.node_of(id).up && new.role != Role::Gone;
            all.extend((old.up != new.up && by_itself).then_some(Happening::DriveUp(id, new.up)));
            all.extend((old.role != new.role).then_some(Happening::DriveRole(id, new.role)));
        }
        for (new, id) in self.pools.iter().zip(self.pool_ids()) {
            let (old, shape) =
                (before.pool(id), |it: &crate::Pool| (it.coding, it.class, it.domain));
            all.extend((old.map(shape) != Some(shape(new))).then_some(Happening::PoolChanged(id)));
            let split = old.is_some_and(|old| old.group_bits < new.group_bits);
            all.extend(split.then_some(Happening::GroupsSplit(id, new.group_bits)));
        }
        let is_whole = |map: &Self| map.groups().all(|(_, group)| map.has_all_copies(group));
        all.extend((is_whole(self) && !is_whole(before)).then_some(Happening::GroupsWhole));
        all.into_iter().for_each(|what| self.note(what, at_ms));
    }

    /// An event's kind, which scripts may match, and a sentence about it.
    pub fn describe(&self, what: Happening) -> (&'static str, String) {
        let node = |id: NodeId, kind, text: &str| {
            let name = self.nodes.get(id.0 as usize).map_or("?", |node| &node.name);
            (kind, format!("node {name} {text}"))
        };
        let drive = |id: DriveId, kind, text: &str| match self.drives.get(id.0 as usize) {
            Some(drive) => {
                (kind, format!("drive {} of {} {text}", drive.name, self.node_of(id).name))
            }
            None => (kind, format!("a drive {text}")),
        };
        let pool = |id| self.pool(id).map_or("?", |pool| &pool.name);
        match what {
            Happening::NodeJoined(id) => node(id, "node_joined", "has joined"),
            Happening::NodeUp(id, true) => node(id, "node_up", "is up"),
            Happening::NodeUp(id, false) => node(id, "node_down", "is down"),
            Happening::NodeRole(id, role) => match role {
                NodeRole::Member => node(id, "node_in_service", "is back in service"),
                NodeRole::Maintenance => node(id, "node_in_maintenance", "is in maintenance"),
                NodeRole::Draining => node(id, "node_draining", "is being drained"),
                NodeRole::Gone => node(id, "node_removed", "has been removed"),
            },
            Happening::DriveAdded(id) => drive(id, "drive_added", "has been added"),
            Happening::DriveUp(id, true) => drive(id, "drive_up", "is up"),
            Happening::DriveUp(id, false) => drive(id, "drive_down", "is down"),
            Happening::DriveRole(id, role) => match role {
                Role::Member => drive(id, "drive_returned", "is back, and gets its share again"),
                Role::Lost => drive(id, "drive_lost", "has stayed away: its data is being rebuilt"),
                Role::Draining => drive(id, "drive_draining", "is being drained"),
                Role::Gone => drive(id, "drive_drained", "is drained"),
            },
            Happening::PoolChanged(id) => {
                ("pool_changed", format!("pool {} has a new coding, class or domain", pool(id)))
            }
            Happening::GroupsSplit(id, bits) => {
                ("groups_split", format!("pool {} is split into 2^{bits} groups", pool(id)))
            }
            Happening::GroupsWhole => {
                ("groups_whole", "every group has all its copies again".into())
            }
            Happening::Rebuilding { chunks } => {
                ("rebuilding", format!("rebuilding {chunks} chunks that are short of redundancy"))
            }
            Happening::Rebuilt { chunks_left } => {
                ("rebuilt", format!("a rebuild has ended, with {chunks_left} chunks still short"))
            }
            Happening::Scrubbed { found, lost } => {
                ("scrubbed", format!("a scrub has ended: {found} damaged, {lost} lost"))
            }
            Happening::MapRestored => {
                ("map_restored", "etcd has been given the map from the drives".into())
            }
        }
    }
}
