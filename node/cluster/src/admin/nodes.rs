//! What an operator can do with whole nodes, and the cluster's timeline.

use scree_protocol::{Map, NodeId, NodeRole};
use serde::{Deserialize, Serialize};

use super::{Admin, AdminError, start_draining};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Event {
    pub number: u64,
    /// Milliseconds since 1970, on the node that noted it.
    pub at_ms: u64,
    pub kind: String,
    pub text: String,
}

pub(super) fn find_node(map: &Map, name: &str) -> Result<NodeId, AdminError> {
    let is_it = |id: &NodeId| map.node(*id).name == name || name.parse() == Ok(map.node(*id).uuid);
    map.node_ids()
        .find(is_it)
        .ok_or_else(|| AdminError(format!("the cluster has no node {name}: see `scree node list`")))
}

pub(super) fn drain(map: &mut Map, node: NodeId) {
    map.node_mut(node).role = NodeRole::Draining;
    Vec::from_iter(map.drives_of(node)).into_iter().for_each(|drive| start_draining(map, drive));
}

impl Admin {
    /// Starts moving a node's data to the others, or rebuilding it there if the node is down.
    pub async fn drain_node(&self, name: &str) -> Result<(), AdminError> {
        let name = name.to_owned();
        self.replan(move |map| find_node(map, &name).map(|node| drain(map, node))).await
    }

    /// The node stops, and cannot return.
    pub async fn remove_node(&self, name: &str) -> Result<(), AdminError> {
        let name = name.to_owned();
        let remove = move |map: &mut Map| {
            let node = find_node(map, &name)?;
            if let drives @ 1.. = map.drives_of(node).count() {
                return Err(AdminError(format!(
                    "node {name} still has {drives} drives: run `scree node drain {name} --wait` first"
                )));
            }
            map.put_down(node);
            map.node_mut(node).role = NodeRole::Gone;
            Ok(())
        };
        self.0.inbox.edit(remove).await
    }

    /// In maintenance a node leads no group, and its data is not rebuilt while it is away.
    pub async fn set_maintenance(&self, name: &str, on: bool) -> Result<(), AdminError> {
        let name = name.to_owned();
        let set = move |map: &mut Map| {
            let node = find_node(map, &name)?;
            if map.node(node).role == NodeRole::Draining {
                return Err(AdminError(format!("node {name} is being drained")));
            }
            map.node_mut(node).role = if on { NodeRole::Maintenance } else { NodeRole::Member };
            Ok(())
        };
        self.0.inbox.edit(set).await
    }

    /// The latest events that follow the one with this number.
    pub async fn events(&self, after: u64) -> Result<Vec<Event>, AdminError> {
        let map = self.map()?;
        let tell = |event: &scree_protocol::Event| {
            let (kind, text) = map.describe(event.what);
            Event { number: event.number, at_ms: event.at_ms, kind: kind.into(), text }
        };
        Ok(map.events.iter().filter(|event| event.number > after).map(tell).collect())
    }
}
