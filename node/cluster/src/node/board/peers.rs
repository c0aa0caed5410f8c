//! What this node has heard of the others, and of etcd.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use scree_io::now;
use scree_protocol::{NodeId, Stamp};
use uuid::Uuid;

use super::Board;
use crate::node::health;
use crate::peers::hearing::{Contact, Hearing};
use crate::peers::lease;
use crate::peers::reports::Report;
use crate::peers::wire::Beat;

#[derive(Default)]
pub(in crate::node) struct PeerNews {
    /// The nodes that it sends heartbeats to.
    pub contacts: BTreeMap<NodeId, Contact>,
    /// Of the nodes that are up.
    pub reports: BTreeMap<NodeId, Report>,
    pub etcd_problem: Option<String>,
    /// When it first had the latest map. Before that it may have forgotten epochs that it joined
    /// in an earlier run, so it grants no lease.
    grants_from: Option<Instant>,
    granted: BTreeMap<Uuid, Instant>,
}

impl PeerNews {
    pub fn is_silent(&self, node: NodeId) -> bool {
        self.contacts.get(&node).is_some_and(|contact| contact.silence.is_some())
    }

    pub fn hearing(&self) -> Hearing {
        Hearing(self.contacts.clone())
    }
}

impl Board {
    pub fn hearing(&self) -> Hearing {
        self.posted().peers.hearing()
    }

    pub fn note_contact(&self, node: NodeId, contact: Option<Contact>) {
        let contacts = &mut self.posted().peers.contacts;
        match contact {
            Some(contact) => contacts.insert(node, contact),
            None => contacts.remove(&node),
        };
    }

    /// The lease and the map's version are noted in one step: see [`lease`].
    pub fn answer_beat(&self, from: Uuid) -> Beat {
        let posted = &mut *self.posted();
        let sender = posted.known().and_then(|map| map.node_with(from));
        let grants = sender.is_some() && posted.peers.grants_from.is_some();
        posted.peers.granted.extend(grants.then(|| (from, now())));
        Beat {
            version: posted.known().map_or(Stamp::default(), |map| map.version),
            hears_you: sender.is_some_and(|sender| !posted.peers.is_silent(sender)),
            has_etcd: posted.peers.etcd_problem.is_none(),
            grants,
        }
    }

    /// For how long `holder` may still count on a lease from this node, or from its last run.
    pub fn lease_left(&self, holder: Uuid) -> Duration {
        let peers = &self.posted().peers;
        let last = peers.granted.get(&holder).copied().or(peers.grants_from).unwrap_or(now());
        lease::TERM.saturating_sub(now() - last)
    }

    pub fn note_etcd(&self, problem: Option<String>) {
        let peers = &mut self.posted().peers;
        match (&peers.etcd_problem, &problem) {
            (None, Some(problem)) => tracing::warn!("{problem}"),
            (Some(_), None) => tracing::info!("etcd has the latest map"),
            _ => {}
        }
        peers.grants_from = peers.grants_from.or(problem.is_none().then(now));
        peers.etcd_problem = problem;
    }

    pub fn can_change_map(&self) -> bool {
        self.posted().peers.etcd_problem.is_none()
    }

    pub fn report(&self, node: &str) -> Option<Report> {
        health::report(&self.posted(), node)
    }

    pub fn note_report(&self, node: NodeId, report: Report) {
        let posted = &mut *self.posted();
        if let Some(last) = posted.peers.reports.remove(&node) {
            for (kind, bytes) in &report.worked {
                let more = bytes.saturating_sub(last.worked.get(kind).copied().unwrap_or(0));
                posted.add_progress(*kind, more, now());
            }
        }
        if posted
            .known()
            .is_some_and(|map| map.nodes.get(node.0 as usize).is_some_and(|node| node.up))
        {
            posted.peers.reports.insert(node, report);
        }
    }
}
