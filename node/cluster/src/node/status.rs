//! The cluster's state as one node sees it, for operators.

use std::net::SocketAddr;

use scree_protocol::{Domain, DriveClass, NodeRole, Role, ScrubReport};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub cluster: Uuid,
    /// The name of the node that gave this.
    pub node: String,
    pub health: Health,
    /// Every group can be read.
    pub ready: bool,
    /// Why the health is not `ok`, in sentences.
    pub reasons: Vec<String>,
    /// The default pool's, such as `4+2`, once the map is known.
    pub coding: Option<String>,
    pub groups: GroupCounts,
    /// As the last survey found them.
    pub chunks: ChunkCounts,
    pub pools: Vec<PoolStatus>,
    pub nodes: Vec<NodeStatus>,
    pub drives: Vec<DriveStatus>,
    pub work: Vec<Work>,
    /// Counts the requests for a scrub that have been answered.
    pub scrubs_finished: u64,
    pub last_scrub: Option<ScrubReport>,
    /// When that ended, or else when the cluster was made, in seconds since 1970.
    pub last_scrub_time: u64,
    /// Why this node cannot use etcd.
    pub etcd_problem: Option<String>,
}

impl Status {
    /// Those of the node that gave this.
    pub fn own_drives(&self) -> impl Iterator<Item = &DriveStatus> {
        self.drives.iter().filter(|drive| drive.node == self.node)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Health {
    /// Everything is at full redundancy.
    Ok,
    Degraded,
    Unavailable,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupCounts {
    pub total: usize,
    /// Serving, with fewer copies of their records than the pool asks for.
    pub degraded: usize,
    /// Those of the degraded that are down to one copy.
    pub at_risk: usize,
    pub unavailable: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkCounts {
    /// With less redundancy than their pool.
    pub degraded: u64,
    /// Those of the degraded that have no fragment to spare.
    pub at_risk: u64,
    /// With too few good fragments, although every drive is up.
    pub lost: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PoolStatus {
    pub name: String,
    pub coding: String,
    pub class: Option<DriveClass>,
    pub domain: Domain,
    pub drives: usize,
    /// On the drives, redundancy included.
    pub used_bytes: u64,
    /// For large objects, redundancy not included. Pools on the same drives share it.
    pub free_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Work {
    pub kind: WorkKind,
    pub done_bytes: u64,
    pub total_bytes: u64,
    /// At the pace so far.
    pub seconds_left: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WorkKind {
    /// Asking the drives' indexes what they have.
    Check,
    /// Restoring redundancy.
    Rebuild,
    /// Moving or coding anew what is at full redundancy.
    Move,
    Scrub,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    pub name: String,
    pub uuid: Uuid,
    pub rack: Option<String>,
    /// `None` on a single machine.
    pub address: Option<SocketAddr>,
    pub role: NodeRole,
    pub up: bool,
    pub drives: usize,
    /// The groups that it has yet to join, take over or hand over.
    pub groups_pending: usize,
    /// Why it does not answer this node's heartbeats.
    pub problem: Option<String>,
    /// How far its time of day is ahead of this node's.
    pub clock_ahead_ms: Option<i64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct DriveStatus {
    pub name: String,
    pub node: String,
    pub uuid: Option<Uuid>,
    pub state: DriveState,
    pub problem: Option<String>,
    pub class: Option<DriveClass>,
    /// `None` if it is not in the map.
    pub role: Option<Role>,
    pub capacity_bytes: u64,
    /// By live data.
    pub used_bytes: u64,
    /// By live data, and by dead data that has not been cleaned yet.
    pub occupied_bytes: u64,
    /// Since the drive was opened.
    pub written_bytes: u64,
    /// The part of that which the cleaner moved.
    pub moved_bytes: u64,
    pub keys: u64,
    pub index_bytes: u64,
    /// Reads that met an error or a wrong checksum since the node started.
    pub bad_reads: u64,
    /// Up to 128 characters for its segments: `.` for free ones, or the tenths that are live.
    pub segments: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DriveState {
    #[default]
    Opening,
    Up,
    Missing,
    /// Not a drive of this cluster, or not usable; left untouched.
    Refused,
    Failed,
    /// Emptied, and no longer part of the cluster.
    Drained,
}
