//! Heartbeats: they tell who is there, renew leases, and show who has a later map.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use scree_io::{Task, now, sleep};
use scree_net::{Caller, Peer, Trouble};
use scree_protocol::{Addresses, Map, NodeId};
use uuid::Uuid;

use super::hearing::Contact;
use super::wire::{Beat, Query, Reply};
use crate::node::router::Router;

const INTERVAL: Duration = Duration::from_millis(200);
const RETRY: Duration = Duration::from_millis(50);
const PATIENCE: Duration = Duration::from_secs(1);
/// Never fewer, since the first may be the fault of a pause on this side.
const FAILURES_MIN: u32 = 2;
/// A node whose port is closed is given up on sooner.
const SILENCE_MIN: Duration = Duration::from_secs(2);
/// Nodes that are started together do not give up on each other.
const START_GRACE: Duration = Duration::from_secs(3);
const ALL_WATCH_ALL_MAX: usize = 32;

/// It is mutual, and in a large cluster reaches every node in a few hops.
fn watched(map: &Map, me: NodeId) -> BTreeSet<NodeId> {
    let all = Vec::from_iter(map.node_ids());
    let Ok(at) = all.binary_search(&me) else { return BTreeSet::new() };
    let mut watched = BTreeSet::new();
    if all.len() <= ALL_WATCH_ALL_MAX {
        watched.extend(&all);
    } else {
        for step in (0..=all.len().ilog2()).map(|power| 1 << power) {
            watched.extend([at + step, at + all.len() - step].map(|other| all[other % all.len()]));
        }
        for (_, group) in map.groups() {
            let partners =
                || group.in_sync.iter().chain(&group.wanted).map(|drive| map.drive(*drive).node);
            if partners().any(|node| node == me) {
                watched.extend(partners());
            }
        }
    }
    watched.remove(&me);
    watched
}

#[derive(Clone, Copy, PartialEq)]
struct Target {
    id: NodeId,
    uuid: Uuid,
    addresses: Addresses,
}

pub(crate) async fn run(router: Rc<Router>) {
    let (mut watches, mut grace_ends) = (BTreeMap::<NodeId, (Target, Task<()>)>::new(), None);
    loop {
        let view = router.view();
        if let Some(map) = view.known()
            && let Some(me) = map.node_with(router.node.uuid())
        {
            let grace_ends = *grace_ends.get_or_insert(now() + START_GRACE);
            let target = |id| {
                Some((
                    id,
                    Target { id, uuid: map.node(id).uuid, addresses: map.node(id).addresses? },
                ))
            };
            let targets = BTreeMap::from_iter(watched(map, me).into_iter().filter_map(target));
            let outdated =
                watches.extract_if(.., |id, (target, _)| targets.get(id) != Some(target));
            outdated.for_each(|(id, _)| router.board().note_contact(id, None));
            for (id, target) in targets {
                watches.entry(id).or_insert_with(|| {
                    router.board().note_contact(id, Some(Contact::default()));
                    (target, Task::spawn(watch(router.clone(), target, grace_ends)))
                });
            }
        }
        drop(view);
        router.changed().await;
    }
}

/// A node must answer on both its addresses. The error says whether a port is closed.
async fn beat(router: &Router, to: Uuid, peers: &[Peer]) -> Result<Beat, (bool, String)> {
    let one =
        async |peer| match super::ask(peer, to, Query::Beat { from: router.node.uuid() }, PATIENCE)
            .await
        {
            Ok(Reply::Beat(beat)) => Ok(beat),
            Ok(_) => Err((true, "another node has its address".into())),
            Err(error) => {
                let is_closed = matches!(
                    error.trouble,
                    Trouble::Io(ErrorKind::ConnectionRefused) | Trouble::Refused(_)
                );
                Err((is_closed, error.to_string()))
            }
        };
    Ok(try_join_all(peers.iter().map(one)).await?[0])
}

async fn watch(router: Rc<Router>, target: Target, grace_ends: Instant) {
    let Some(credentials) = &router.peers.credentials else { return };
    let addresses = BTreeSet::from([target.addresses.peer, target.addresses.replication]);
    let peers = Vec::from_iter(
        addresses.into_iter().map(|at| Peer::new(at, Caller::Node(credentials.clone()))),
    );
    let (mut heard, mut failures, mut last) = (now(), 0, Contact::default());
    loop {
        let asked = now();
        let contact = match beat(&router, target.uuid, &peers).await {
            Ok(beat) => {
                (heard, failures) = (now(), 0);
                Contact { silence: None, answer: Some((asked, beat)) }
            }
            Err((is_closed, reason)) => {
                // A new connection gets through sooner than TCP's next retransmission.
                peers.iter().for_each(Peer::close);
                failures += 1;
                let is_silent = failures >= FAILURES_MIN
                    && (is_closed || now() - heard >= SILENCE_MIN)
                    && now() >= grace_ends;
                Contact {
                    silence: (is_silent || last.silence.is_some()).then_some(reason),
                    answer: None,
                }
            }
        };
        router.board().note_contact(target.id, Some(contact.clone()));
        let gist = |it: &Contact| {
            (it.silence.is_some(), it.answer.map(|(_, beat)| (beat.hears_you, beat.has_etcd)))
        };
        if gist(&contact) != gist(&last) {
            router.inbox.wake();
        }
        if let (None, Some(reason)) = (&last.silence, &contact.silence) {
            tracing::warn!("the node at {} is silent: {reason}", target.addresses.peer);
        }
        if let Some((_, beat)) = contact.answer
            && beat.grants
            && let Ok(Ok(_)) = scree_io::timeout(INTERVAL, router.map_from(beat.version)).await
        {
            router.leases().renew(target.id, asked);
        }
        let is_settled =
            contact.silence.is_some() || contact.answer.is_some_and(|(_, beat)| beat.grants);
        last = contact;
        sleep((if is_settled { INTERVAL } else { RETRY }).saturating_sub(now() - asked)).await;
    }
}
