//! Nodes and racks, and the units in which they fail.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use scree_codec::Coding;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{DriveId, Map, Pool, Role};

/// A node's place in [`Map::nodes`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub u32);

/// What the map says of a node. A node is one host.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeEntry {
    pub uuid: Uuid,
    pub name: String,
    /// Without one, it counts as a rack of its own.
    pub rack: Option<String>,
    /// `None` on a single machine.
    pub addresses: Option<Addresses>,
    pub role: NodeRole,
    pub up: bool,
    /// The nodes that are up and do not answer this one's heartbeats.
    pub unheard: Vec<NodeId>,
    /// Set by a node that stops hearing it, and cleared by itself, which shows that it runs.
    pub doubted: bool,
}

impl NodeEntry {
    pub fn new(uuid: Uuid, name: String, rack: Option<String>) -> Self {
        let (role, unheard) = (NodeRole::Member, Vec::new());
        Self { uuid, name, rack, addresses: None, role, up: true, unheard, doubted: false }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Addresses {
    /// For clients' requests.
    pub peer: SocketAddr,
    /// For replication and repair. It may be the same.
    pub replication: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum NodeRole {
    Member,
    /// It leads no group, and its data is not rebuilt however long it is away.
    Maintenance,
    Draining,
    /// No longer part of the cluster. Its id is never reused.
    Gone,
}

/// What counts as one failure.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Domain {
    #[default]
    Drive,
    Host,
    Rack,
}

impl Domain {
    pub const ALL: [Self; 3] = [Self::Drive, Self::Host, Self::Rack];
}

impl std::fmt::Display for Domain {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(["drive", "host", "rack"][*self as usize])
    }
}

impl std::str::FromStr for Domain {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let found =
            Self::ALL.into_iter().find(|it| it.to_string().eq_ignore_ascii_case(text.trim()));
        found.ok_or_else(|| format!("{text:?} is not a failure domain: use drive, host or rack"))
    }
}

/// Drives that fail together have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Unit<'a> {
    Drive(DriveId),
    Host(NodeId),
    Rack(&'a str),
}

impl Map {
    pub fn node(&self, id: NodeId) -> &NodeEntry {
        &self.nodes[id.0 as usize]
    }

    pub fn node_mut(&mut self, id: NodeId) -> &mut NodeEntry {
        &mut self.nodes[id.0 as usize]
    }

    pub fn node_of(&self, drive: DriveId) -> &NodeEntry {
        self.node(self.drive(drive).node)
    }

    /// In a cluster, as `node:path`.
    pub fn drive_name(&self, id: DriveId) -> String {
        let path = &self.drive(id).name;
        if self.shared { format!("{}:{path}", self.node_of(id).name) } else { path.clone() }
    }

    pub fn node_with(&self, uuid: Uuid) -> Option<NodeId> {
        self.nodes.iter().position(|node| node.uuid == uuid).map(|at| NodeId(at as u32))
    }

    /// The nodes that are part of the cluster, up or not.
    pub fn node_ids(&self) -> impl Iterator<Item = NodeId> {
        (0..self.nodes.len() as u32).map(NodeId).filter(|id| self.node(*id).role != NodeRole::Gone)
    }

    pub fn drives_of(&self, node: NodeId) -> impl Iterator<Item = DriveId> {
        self.members().filter(move |drive| self.drive(*drive).node == node)
    }

    /// Marks a node and its drives as down, which settles all complaints by it and about it.
    pub fn put_down(&mut self, node: NodeId) {
        let entry = self.node_mut(node);
        (entry.up, entry.doubted, entry.unheard) = (false, false, Vec::new());
        self.drives.iter_mut().for_each(|drive| drive.up &= drive.node != node);
        self.nodes.iter_mut().for_each(|other| other.unheard.retain(|unheard| *unheard != node));
    }

    /// The node that starts passes and scrubs. It does no harm if two think that they are it.
    pub fn warden(&self) -> Option<NodeId> {
        self.node_ids().find(|id| self.node(*id).up)
    }

    pub fn rack_of(&self, node: NodeId) -> Unit<'_> {
        self.node(node).rack.as_deref().map_or(Unit::Host(node), Unit::Rack)
    }

    /// The node's rack if records are spread over racks, and otherwise its host.
    pub fn unit_of_node(&self, node: NodeId) -> Unit<'_> {
        if self.records_domain == Domain::Rack { self.rack_of(node) } else { Unit::Host(node) }
    }

    pub fn unit(&self, drive: DriveId, domain: Domain) -> Unit<'_> {
        match domain {
            Domain::Drive => Unit::Drive(drive),
            Domain::Host => Unit::Host(self.drive(drive).node),
            Domain::Rack => self.rack_of(self.drive(drive).node),
        }
    }

    /// How many of `drives` each unit has that has any.
    pub fn by_unit(&self, drives: impl IntoIterator<Item = DriveId>, domain: Domain) -> Vec<usize> {
        let mut counts = BTreeMap::new();
        drives
            .into_iter()
            .for_each(|drive| *counts.entry(self.unit(drive, domain)).or_default() += 1);
        counts.into_values().collect()
    }

    /// How many fragments of a chunk `drives` can hold, so that it outlives any one failure.
    pub fn positions_on(
        &self,
        drives: impl IntoIterator<Item = DriveId>,
        coding: Coding,
        domain: Domain,
    ) -> usize {
        let most = if coding.m() == 0 { usize::MAX } else { coding.m() };
        self.by_unit(drives, domain).into_iter().map(|count| count.min(most)).sum()
    }

    /// What the cluster lacks for this pool, in a sentence that says what to do.
    pub fn check_pool(&self, pool: &Pool) -> Result<(), String> {
        let Pool { name, coding, domain, .. } = pool;
        let (needed, drives) = (coding.width(), self.eligible(pool).count());
        let kind = pool.class.map_or(String::new(), |class| format!(" of class {class}"));
        if drives < needed {
            return Err(format!(
                "pool {name} at {coding} needs {needed} drives{kind}, and would have {drives}: \
                 add a drive first, or give the pool a narrower coding"
            ));
        }
        let positions = self.positions_on(self.eligible(pool), *coding, *domain);
        if positions >= needed {
            return Ok(());
        }
        let (most, units) = (coding.m(), self.by_unit(self.eligible(pool), *domain).len());
        Err(format!(
            "pool {name} at {coding} survives losing a {domain} only if none holds more than {most} \
             of its {needed} fragments. That takes at least {} {domain}s with drives{kind}; there \
             would be {units}, with places for {positions} fragments. Add drives on another \
             {domain}, or choose another coding or failure domain",
            needed.div_ceil(most)
        ))
    }

    /// The widest failure domain that the pool's drives allow.
    pub fn widest_domain(&self, pool: &Pool) -> Domain {
        let eligible = || self.eligible(pool);
        let fits = |domain: &Domain| {
            (*domain != Domain::Rack || eligible().all(|drive| self.node_of(drive).rack.is_some()))
                && self.positions_on(eligible(), pool.coding, *domain) >= pool.coding.width()
        };
        Domain::ALL.into_iter().rfind(fits).filter(|_| pool.coding.m() > 0).unwrap_or_default()
    }

    /// 4+2, or the best that survives losing one of the drives, or one of several hosts.
    pub fn default_coding(&self) -> Coding {
        let members = || self.drive_ids().filter(|drive| self.drive(*drive).role == Role::Member);
        let several = self.by_unit(members(), Domain::Host).len() > 1;
        let domain = if several { Domain::Host } else { Domain::Drive };
        let codings = [(4, 2), (3, 2), (2, 2), (2, 1), (1, 1), (1, 0)]
            .map(|(k, m)| Coding::new(k, m).expect("within the limits"));
        let fits =
            |coding: &Coding| self.positions_on(members(), *coding, domain) >= coding.width();
        codings.into_iter().find(fits).unwrap_or(codings[5])
    }
}
