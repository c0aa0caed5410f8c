//! Calls to other nodes.

pub(crate) mod hearing;
pub(crate) mod lease;
pub(crate) mod pulse;
pub(crate) mod reports;
pub(crate) mod server;
pub(crate) mod wire;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use scree_net::{CallError, Caller, Credentials, Peer, Trouble};
use scree_protocol::{DriveId, Fault, Map, NodeId, Request};
use uuid::Uuid;

use self::wire::{Query, Reply};
use crate::Peering;
use crate::call::{Answer, Call};
use crate::node::router::View;

/// A connection that falls silent fails much sooner; this is for a node that answers all else.
const PATIENCE: Duration = Duration::from_secs(60);

/// Each has a connection of its own, so that a small call never queues behind bulk data, nor a
/// call behind those that wait for it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    Records,
    Fragments,
    Watches,
    Replication,
    Repair,
    /// What nodes ask of each other rather than of drives. It is open to nodes that are down.
    Control,
}

impl Lane {
    fn of(call: &Call) -> Self {
        match call {
            Call::Client(Request::PutFragment { .. } | Request::ReadFragment { .. }) => {
                Self::Fragments
            }
            Call::Client(Request::Watch { .. }) => Self::Watches,
            Call::Client(_) => Self::Records,
            Call::Repair(_)
            | Call::Exchange { .. }
            | Call::DropSurplus { .. }
            | Call::Scan { .. } => Self::Repair,
            call if call.is_upkeep() => Self::Repair,
            _ => Self::Replication,
        }
    }
}

/// One core's connections.
pub(crate) struct Peers {
    /// `None` on a single machine.
    credentials: Option<Rc<Credentials>>,
    open: RefCell<BTreeMap<(NodeId, Lane, SocketAddr), Rc<Peer>>>,
}

fn address(map: &Map, node: NodeId, lane: Lane) -> Option<SocketAddr> {
    let node = map.nodes.get(node.0 as usize).filter(|node| node.up || lane == Lane::Control)?;
    let is_internal = matches!(lane, Lane::Replication | Lane::Repair);
    node.addresses.map(|it| if is_internal { it.replication } else { it.peer })
}

async fn ask(peer: &Peer, to: Uuid, query: Query, patience: Duration) -> Result<Reply, CallError> {
    let answer = peer.call(wire::encode_query(to, query), patience).await?;
    wire::decode_reply(answer).ok_or(CallError { trouble: Trouble::Request, sent: true })
}

impl Peers {
    pub fn new(cluster: Uuid, peering: Option<&Peering>) -> Self {
        let credentials = peering
            .map(|it| Rc::new(Credentials { cluster, secret: it.secret.clone(), tls: it.tls }));
        Self { credentials, open: RefCell::default() }
    }

    fn peer(&self, map: &Map, node: NodeId, lane: Lane) -> Option<Rc<Peer>> {
        let (address, credentials) = (address(map, node, lane)?, self.credentials.as_ref()?);
        let connect = || Rc::new(Peer::new(address, Caller::Node(credentials.clone())));
        Some(self.open.borrow_mut().entry((node, lane, address)).or_insert_with(connect).clone())
    }

    /// Fails the calls that wait for a node which the map has given up on.
    pub fn hang_up_on_the_absent(&self, map: &Map) {
        let mut open = self.open.borrow_mut();
        let absent =
            open.extract_if(.., |(node, lane, at), _| address(map, *node, *lane) != Some(*at));
        absent.for_each(|(_, peer)| peer.close());
    }

    pub async fn call(&self, view: Arc<View>, id: DriveId, call: Call) -> Result<Answer, Fault> {
        let map = view.known().ok_or(Fault::NotServing)?;
        let drive = map.drives.get(id.0 as usize).filter(|drive| Some(drive.node) != view.me);
        let drive = drive.ok_or(Fault::NotServing)?;
        let peer = self.peer(map, drive.node, Lane::of(&call)).ok_or(Fault::NotServing)?;
        let is_long = matches!(call, Call::Tend { .. } | Call::Scrub { .. } | Call::Sweep);
        let (to, query) = (map.node(drive.node).uuid, Query::Call { id, uuid: drive.uuid, call });
        drop(view);
        match ask(&peer, to, query, if is_long { Duration::MAX } else { PATIENCE }).await {
            Ok(Reply::Answer(outcome)) => outcome,
            Ok(Reply::Misdirected) | Err(CallError { sent: false, .. }) => Err(Fault::NotServing),
            _ => Err(Fault::Interrupted),
        }
    }

    pub async fn query(
        &self,
        map: &Map,
        node: NodeId,
        query: Query,
        patience: Duration,
    ) -> Option<Reply> {
        ask(&*self.peer(map, node, Lane::Control)?, map.node(node).uuid, query, patience).await.ok()
    }
}
