//! The transport of a program outside the cluster: its own connections, and its own copy of the map.

mod deferred;
mod grants;
mod reach;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{LocalBoxFuture, select_ok};
use scree_io::{Task, now, sleep, spawn, timeout};
use scree_net::entrance::REQUEST_BYTES_MAX;
use scree_net::{CallError, Caller, Holder, Peer, Refusal, Trouble};
use scree_protocol::native::{Ask, Native, Told};
use scree_protocol::{DriveId, Fault, Map, MapView, NodeId, Request, Response, Stamp, Transport};
use tokio::sync::{Mutex, Notify};

pub use self::deferred::Deferred;
use self::grants::Grants;
pub use self::reach::Unreached;

/// A node that is starting listens a moment after it reports that it is ready.
const CONNECT_PATIENCE: Duration = Duration::from_secs(2);
const MAP_PATIENCE: Duration = Duration::from_secs(1);
/// While calls are under way, so that those to a node that has been given up on end early.
const MAP_INTERVAL: Duration = Duration::from_millis(500);
const MAP_INTERVAL_MIN: Duration = Duration::from_millis(20);
/// Half of what a node has in hand for one connection.
const WATCHES_PER_LANE: usize = 512;

/// Each has a connection of its own, so that a small call queues behind no large or long one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Lane {
    Map,
    Records,
    Fragments,
    Watches(usize),
}

/// A node keeps a watch in hand though its caller has gone, so it goes on counting for its lane.
struct Calling {
    peer: Rc<Peer>,
    is_watching: bool,
}

impl Drop for Calling {
    fn drop(&mut self) {
        if self.is_watching {
            let peer = self.peer.clone();
            spawn(async move {
                sleep(Request::WATCH_MAX).await;
                drop(peer);
            });
        }
    }
}

pub struct Remote {
    shared: Rc<Shared>,
    _following: Task<()>,
}

struct Shared {
    holder: Rc<Holder>,
    /// The addresses that the program has given.
    seeds: Vec<SocketAddr>,
    /// With the address that it came from, which is a single machine's only one.
    map: RefCell<Option<(Arc<Map>, SocketAddr)>>,
    map_changed: Notify,
    map_doubted: Notify,
    fetching: Mutex<()>,
    /// Each call holds its peer, so their counts tell the calls under way.
    peers: RefCell<BTreeMap<(SocketAddr, Lane), Rc<Peer>>>,
    grants: Grants,
    turn: Cell<usize>,
}

impl Remote {
    /// Gets the map from the first of `nodes` that answers. Otherwise gives what is wrong with
    /// one of them, a refusal before anything else.
    ///
    /// # Panics
    /// If there are no nodes.
    pub async fn connect(
        nodes: Vec<SocketAddr>,
        holder: Holder,
    ) -> Result<Self, (SocketAddr, Trouble)> {
        let (map, map_changed, map_doubted, fetching, peers, grants, turn) = Default::default();
        let holder = Rc::new(holder);
        let shared = Rc::new(Shared {
            holder,
            seeds: nodes,
            map,
            map_changed,
            map_doubted,
            fetching,
            peers,
            grants,
            turn,
        });
        let (began, refusal) = (now(), RefCell::new(None));
        let fetch = async |address: &SocketAddr| {
            let failure =
                shared.fetch_map(*address, CONNECT_PATIENCE).await.map_err(|it| (*address, it));
            if let Err(refused @ (_, Trouble::Refused(_))) = &failure {
                refusal.replace(Some(refused.clone()));
            }
            failure
        };
        while let Err(failure) = select_ok(shared.seeds.iter().map(|it| Box::pin(fetch(it)))).await
        {
            match refusal.take() {
                Some(refusal) => return Err(refusal),
                None if now() - began >= CONNECT_PATIENCE => return Err(failure),
                None => sleep(MAP_INTERVAL_MIN).await,
            }
        }
        Ok(Self { _following: Task::spawn(shared.clone().follow()), shared })
    }
}

impl Shared {
    fn version(&self) -> Option<Stamp> {
        self.map.borrow().as_ref().map(|(map, _)| map.version)
    }

    /// Of a node that is up.
    fn address(&self, node: NodeId) -> Option<SocketAddr> {
        let known = self.map.borrow();
        let (map, source) = known.as_ref()?;
        let node = Some(map.node(node)).filter(|node| node.up)?;
        Some(node.addresses.map_or(*source, |it| it.peer))
    }

    fn addresses(&self) -> BTreeSet<SocketAddr> {
        let known = self.map.borrow();
        let nodes = known.iter().flat_map(|(map, _)| map.node_ids());
        nodes.filter_map(|node| self.address(node)).collect()
    }

    fn peer(&self, address: SocketAddr, mut lane: Lane) -> Rc<Peer> {
        let mut peers = self.peers.borrow_mut();
        loop {
            let connect = || Rc::new(Peer::new(address, Caller::Client(self.holder.clone())));
            let peer = peers.entry((address, lane)).or_insert_with(connect);
            match &mut lane {
                Lane::Watches(number) if Rc::strong_count(peer) > WATCHES_PER_LANE => *number += 1,
                _ => return peer.clone(),
            }
        }
    }

    async fn fetch_map(&self, address: SocketAddr, patience: Duration) -> Result<(), Trouble> {
        let (peer, ask) = (self.peer(address, Lane::Map), Ask::Map { known: self.version() });
        let answer = peer.call(ask.encode(), patience).await.map_err(|error| error.trouble)?;
        match Told::decode(answer) {
            Some(Told::Map(Some(map))) if map.is_consistent() => self.adopt(*map, address),
            Some(Told::Map(None)) if self.version().is_some() => {}
            Some(Told::Refused(Fault::Denied(denial))) => return Err(Refusal::from(denial).into()),
            Some(Told::Refused(_)) => return Err(Trouble::Silent),
            _ => return Err(Trouble::Request),
        }
        Ok(())
    }

    fn adopt(&self, map: Map, source: SocketAddr) {
        if Some(map.version) <= self.version() {
            return;
        }
        self.map.replace(Some((Arc::new(map), source)));
        let (present, mut peers) = (self.addresses(), self.peers.borrow_mut());
        let absent =
            peers.extract_if(.., |(at, lane), _| *lane != Lane::Map && !present.contains(at));
        absent.for_each(|(_, peer)| peer.close());
        self.map_changed.notify_waiters();
    }

    /// Asks the nodes in turn, since any one may be cut off from the others.
    async fn follow(self: Rc<Self>) {
        loop {
            let is_doubted = timeout(MAP_INTERVAL, self.map_doubted.notified()).await.is_ok();
            if is_doubted || self.peers.borrow().values().any(|peer| Rc::strong_count(peer) > 1) {
                let mut addresses = self.addresses();
                addresses.extend(&self.seeds);
                let turn = self.turn.replace(self.turn.get() + 1) % addresses.len();
                let address = addresses.into_iter().nth(turn).expect("it is within the set");
                // A refusal reaches the program with its next request.
                let _ = self.fetch_map(address, MAP_PATIENCE).await;
                sleep(MAP_INTERVAL_MIN).await;
            }
        }
    }

    /// An answer may only make sense under its node's map: a fragment may have moved to a drive
    /// that an older one lacks.
    async fn catch_up(&self, address: SocketAddr, version: Stamp) -> Result<(), Fault> {
        let _alone = self.fetching.lock().await;
        if Some(version) > self.version() {
            self.fetch_map(address, MAP_PATIENCE).await.or(Err(Fault::Interrupted))?;
        }
        Ok(())
    }

    async fn call(&self, id: DriveId, mut request: Request) -> Result<Response, Fault> {
        // A batch that makes room may first have to write a chunk again, and no node gives a client its reserve for that.
        if let Request::PutFragment { makes_room, .. } = &mut request {
            *makes_room = false;
        }
        let drive =
            |(map, _): &(Arc<Map>, _)| map.drives.get(id.0 as usize).map(|it| (it.node, it.uuid));
        let (node, uuid) = self.map.borrow().as_ref().and_then(drive).ok_or(Fault::NotServing)?;
        let address = self.address(node).ok_or(Fault::NotServing)?;
        let mut listed = Vec::new();
        match &request {
            Request::Commit { batch, .. } => {
                listed.extend(batch.records().flat_map(|it| &it.chunks).map(|run| run.id))
            }
            Request::Release { lease, .. } if lease.writing => {
                self.grants.spend(lease.runs.iter().map(|run| run.id))
            }
            _ => {}
        }
        let lane = match request {
            Request::PutFragment { .. } | Request::ReadFragment { .. } => Lane::Fragments,
            Request::Watch { .. } => Lane::Watches(0),
            _ => Lane::Records,
        };
        let message =
            Ask::Drive { id, uuid, grants: self.grants.shown_with(&request)?, request }.encode();
        if message.head.len() + message.payload.len() > REQUEST_BYTES_MAX {
            return Err(Fault::TooLarge);
        }
        let is_watching = matches!(lane, Lane::Watches(_));
        let mut calling = Calling { peer: self.peer(address, lane), is_watching };
        // The client's own patience is the limit.
        let answer = calling.peer.call(message, Duration::MAX).await;
        calling.is_watching = false;
        match answer.map(Told::decode) {
            Ok(Some(Told::Drive { map_version, outcome, grants })) => {
                self.grants.keep(grants);
                if matches!(outcome, Ok(_) | Err(Fault::Forgotten)) {
                    self.grants.spend(listed);
                }
                if Some(map_version) > self.version() {
                    Box::pin(self.catch_up(address, map_version)).await?;
                }
                outcome
            }
            Ok(Some(Told::Refused(fault))) => Err(fault),
            Err(CallError { trouble: Trouble::Refused(Refusal::Denied(denial)), .. }) => {
                // Another cluster's node may have the address now.
                self.map_doubted.notify_one();
                Err(denial.into())
            }
            Err(CallError { sent: false, .. }) => Err(Fault::NotServing),
            _ => Err(Fault::Interrupted),
        }
    }
}

impl Transport for Remote {
    fn map(&self) -> MapView {
        let known = self.shared.map.borrow();
        known.as_ref().map_or(MapView::Starting, |(map, _)| MapView::Known(map.clone()))
    }

    fn map_change(&self, limit: Duration) -> LocalBoxFuture<'_, ()> {
        self.shared.map_doubted.notify_one();
        Box::pin(
            async move { timeout(limit, self.shared.map_changed.notified()).await.unwrap_or(()) },
        )
    }

    fn call(
        &self,
        drive: DriveId,
        request: Request,
    ) -> LocalBoxFuture<'_, Result<Response, Fault>> {
        Box::pin(self.shared.call(drive, request))
    }
}
