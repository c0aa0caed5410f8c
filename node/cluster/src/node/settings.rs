//! What a node is told when it starts.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use scree_net::token::Issuer;
use scree_protocol::native::Inspector;
use scree_protocol::{Addresses, Request, Response};
use uuid::Uuid;

use crate::Etcd;

#[derive(Clone)]
pub struct Settings {
    /// A machine that began alone has the cluster's id as its own.
    pub node: Option<Uuid>,
    pub name: String,
    pub rack: Option<String>,
    /// `None` on a single machine.
    pub peering: Option<Peering>,
    /// `None` to take no native clients.
    pub native: Option<Native>,
    pub inspector: Option<Inspector>,
    /// The memory for all drives' indexes together.
    pub index_bytes_max: usize,
    pub schedule: Schedule,
    /// By drive, in the order given: the core that has it. Further drives go to the cores in turn.
    pub homes: Vec<usize>,
    /// The names of nodes that are not waited for if etcd has to be given the map.
    pub restore_without: Vec<String>,
    /// Groups are split when the average drive has fewer fragment positions than this.
    pub positions_min: usize,
    /// For drives that are added; see [`crate::CreateOptions::segment_bytes`].
    pub segment_bytes: Option<u32>,
    /// Its limit on the index is replaced by the drive's part of the one above.
    pub store: scree_store::Tuning,
    #[cfg(feature = "planted-bugs")]
    pub planted: Option<Bug>,
    #[cfg(feature = "planted-bugs")]
    pub liar: Option<Liar>,
}

/// Changes what a node answers to native clients, to show that they would notice.
pub type Liar = Arc<dyn Fn(&Request, &mut Response) + Send + Sync>;

/// The settings that [`crate::Node::reschedule`] changes while the node runs.
#[derive(Clone, Copy)]
pub struct Schedule {
    /// A drive that is down this long has its data rebuilt on the others.
    pub rebuild_after: Duration,
    /// The same for all drives of a node that is down.
    pub rebuild_node_after: Duration,
    pub scrub_interval: Duration,
}

impl Default for Schedule {
    fn default() -> Self {
        Self {
            rebuild_after: Duration::from_secs(60),
            rebuild_node_after: Duration::from_secs(600),
            scrub_interval: Duration::from_secs(30 * 86_400),
        }
    }
}

#[derive(Clone)]
pub struct Peering {
    pub addresses: Addresses,
    pub secret: String,
    pub tls: bool,
    pub etcd: Arc<dyn Etcd>,
}

#[derive(Clone)]
pub struct Native {
    /// In a cluster, the address for peers.
    pub address: SocketAddr,
    /// The first signs tokens, and those of any are accepted.
    pub master_keys: Vec<String>,
    pub tls: bool,
}

impl Native {
    pub(crate) fn issuers(&self, cluster: Uuid) -> Vec<Issuer> {
        self.master_keys.iter().map(|key| Issuer::derive(key, cluster)).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A new primary serves while the last one may still have its leases.
    NoLeaseWait,
    /// A member takes batches of any epoch.
    NoEpochCheck,
    /// A batch is acknowledged once the primary alone has it.
    EarlyAcknowledgement,
}

impl Settings {
    #[cfg(feature = "planted-bugs")]
    pub(crate) fn has(&self, bug: Bug) -> bool {
        self.planted == Some(bug)
    }

    #[cfg(not(feature = "planted-bugs"))]
    pub(crate) fn has(&self, _: Bug) -> bool {
        false
    }

    #[cfg(feature = "planted-bugs")]
    pub(crate) fn liar(&self) -> Option<&Liar> {
        self.liar.as_ref()
    }

    #[cfg(not(feature = "planted-bugs"))]
    pub(crate) fn liar(&self) -> Option<&Liar> {
        None
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            node: None,
            name: "node0".into(),
            rack: None,
            peering: None,
            native: None,
            inspector: None,
            index_bytes_max: usize::MAX,
            schedule: Schedule::default(),
            homes: Vec::new(),
            restore_without: Vec::new(),
            positions_min: 48,
            segment_bytes: None,
            store: scree_store::Tuning::default(),
            #[cfg(feature = "planted-bugs")]
            planted: None,
            #[cfg(feature = "planted-bugs")]
            liar: None,
        }
    }
}
