//! Whom a node hears, and what it may conclude from that.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use scree_protocol::{Map, NodeId, Role, Stamp};

use super::wire::Beat;

#[derive(Clone, Debug, Default)]
pub(crate) struct Contact {
    /// Why it counts as silent.
    pub silence: Option<String>,
    /// Its answer to the last heartbeat, if there was one, and when that was asked for.
    pub answer: Option<(Instant, Beat)>,
}

/// The nodes that one node watches. In a large cluster they stand for the rest.
#[derive(Clone, Debug, Default)]
pub(crate) struct Hearing(pub BTreeMap<NodeId, Contact>);

impl Hearing {
    pub fn is_silent(&self, node: NodeId) -> bool {
        self.0.get(&node).is_some_and(|contact| contact.silence.is_some())
    }

    pub fn beat(&self, node: NodeId) -> Option<Beat> {
        Some(self.0.get(&node)?.answer?.1)
    }

    pub fn watched<'a>(&'a self, map: &'a Map) -> impl Iterator<Item = NodeId> {
        self.0.keys().copied().filter(|node| (node.0 as usize) < map.nodes.len())
    }

    pub fn up<'a>(&'a self, map: &'a Map) -> impl Iterator<Item = NodeId> {
        self.watched(map).filter(|node| map.node(*node).up)
    }

    /// The node with the latest map, if that is later than `version`.
    pub fn ahead_of(&self, version: Stamp) -> Option<NodeId> {
        let versions = self.0.keys().filter_map(|node| Some((self.beat(*node)?.version, *node)));
        versions.max().filter(|(theirs, _)| *theirs > version).map(|(_, node)| node)
    }

    /// Compares the nodes that `counts`, and this one, with the rest. A node whose data has been
    /// rebuilt elsewhere is no longer missed.
    pub fn weigh(&self, map: &Map, counts: impl Fn(NodeId) -> bool) -> std::cmp::Ordering {
        let has_data =
            map.drives.iter().filter(|drive| matches!(drive.role, Role::Member | Role::Draining));
        let has_data = BTreeSet::from_iter(has_data.map(|drive| drive.node));
        let (with, without): (Vec<_>, Vec<_>) = self.watched(map).partition(|node| counts(*node));
        let missed =
            without.into_iter().filter(|node| map.node(*node).up || has_data.contains(node));
        (1 + with.len()).cmp(&missed.count())
    }

    /// Whether the fault is more likely to lie with the silent nodes than with this one.
    pub fn is_enough(&self, map: &Map, me: NodeId) -> bool {
        let silent = self.watched(map).filter(|node| self.is_silent(*node));
        let racks = BTreeSet::from_iter(silent.map(|node| map.rack_of(node)));
        racks.is_empty()
            || racks.len() == 1 && !racks.contains(&map.rack_of(me))
            || self.weigh(map, |node| !self.is_silent(node)).is_ge()
    }
}
