//! The embedded coordinator: it keeps the map on a majority of one machine's drives.
//!
//! Each start takes a new term and has a majority record it before any map is saved under it.
//! So no two maps share a version, and the highest on any majority is the latest map. A save has
//! one edit at most, and a majority before and after it: then any two majorities of successive
//! sets of drives share one.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use scree_io::{timeout, yield_now};
use scree_protocol::{Epoch, Map, MapView, NodeId, Role, Stamp};
use uuid::Uuid;

use super::drives::{OwnDrives, routes};
use super::{RETRY, Round, copy, membership, with_version};
use crate::call::{Answer, Call};
use crate::node::board::OpenBay;
use crate::node::router::{Router, View};

const ME: NodeId = NodeId(0);

pub(super) async fn run(router: &Router) {
    loop {
        let problem = match take_over(router).await {
            Ok((term, map)) => keep(router, term, map).await,
            Err(problem) => problem,
        };
        if router.board().is_stopping() {
            return;
        }
        give_up(router, problem).await;
    }
}

/// Returns when it is worth another try.
pub(super) async fn give_up(router: &Router, problem: String) {
    router.board().note_map_problem(Some(problem));
    router.publish(View::new(MapView::Lost, Vec::new(), None)).await;
    let _ = timeout(RETRY, router.inbox.news.notified()).await;
    router.inbox.turn_away();
}

/// What some drives have of the map.
#[derive(Default)]
pub(super) struct Copies {
    pub newest: Option<Map>,
    last_term: Epoch,
    readers: Vec<OpenBay>,
}

pub(super) async fn read_copies(router: &Router, bays: &[OpenBay]) -> Result<Copies, String> {
    let answers = join_all(bays.iter().map(|open| router.call_bay(open.bay, Call::LoadMap))).await;
    let (mut copies, mut newest) = (Copies::default(), None);
    for (open, answer) in bays.iter().zip(answers) {
        if let Ok(Answer::Map { term, latest }) = answer {
            (copies.last_term, newest) = (copies.last_term.max(term), newest.max(Some(latest)));
            copies.readers.push(*open);
        }
    }
    Ok(Copies { newest: newest.map(|(_, bytes)| copy::decode(&bytes)).transpose()?, ..copies })
}

/// Finds the latest map, and opens a term above all before.
async fn take_over(router: &Router) -> Result<(Epoch, Map), String> {
    let Copies { newest, last_term, readers } =
        read_copies(router, &router.board().open_bays()).await?;
    let map = newest.ok_or("none of the cluster's drives is there with a map")?;
    if map.shared {
        return Err("these drives belong to a cluster of several nodes, and the configuration has no `etcd`".into());
    }
    check_majority(&map, readers.iter().map(|open| open.uuid))?;
    let term = Epoch(last_term.0 + 1);
    on_majority(router, &[&map], &readers, || Call::PromiseTerm(term)).await?;
    Ok((term, map))
}

/// Makes a single machine's map the first of a cluster. After this it no longer runs alone.
pub(super) async fn hand_over(router: &Router) -> Result<Map, String> {
    let (epoch, mut map) = take_over(router).await?;
    (map.shared, map.node_mut(ME).uuid) = (true, router.node.uuid());
    let map = with_version(map, Stamp { epoch, sequence: 1 });
    save(router, &map, &map, &router.board().open_bays()).await.map(|()| map)
}

async fn save(router: &Router, before: &Map, map: &Map, bays: &[OpenBay]) -> Result<(), String> {
    let bytes = copy::encode(map);
    on_majority(router, &[before, map], bays, || Call::SaveMap {
        stamp: map.version,
        map: bytes.clone(),
    })
    .await
}

/// Applies changes for as long as a majority stores them; then says what went wrong.
async fn keep(router: &Router, epoch: Epoch, map: Map) -> String {
    let (mut map, mut sequence) = (Arc::new(map), 0);
    let (mut round, mut drives, mut published) = (Round::default(), OwnDrives::default(), None);
    loop {
        // Proposals first: a drive that has made one is then never taken to be down.
        round.fill(&router.inbox);
        let bays = router.board().open_bays();
        if router.board().is_stopping() {
            return "the node is stopping".into();
        }
        let changed = round.decide(&map, |map| {
            membership::describe_self(router, map, ME);
            drives.observe(router, map, ME, &bays);
        });
        let routes = routes(changed.as_ref().unwrap_or(&map), Some(ME), &bays);
        if router.inbox.save_again.take()
            || changed.is_some()
            || published.as_ref() != Some(&routes)
        {
            sequence += 1;
            let next = with_version(
                changed.unwrap_or_else(|| Map::clone(&map)),
                Stamp { epoch, sequence },
            );
            if let Err(problem) = save(router, &map, &next, &bays).await {
                return problem;
            }
            (map, published) = (Arc::new(next), Some(routes.clone()));
            router.board().note_map_problem(None);
            router.publish(View::new(MapView::Known(map.clone()), routes, Some(ME))).await;
        }
        round.answer(&router.inbox);
        let patience = if drives.is_waiting() {
            RETRY.min(router.node.schedule().rebuild_after)
        } else {
            Duration::MAX
        };
        let _ = timeout(patience.max(RETRY / 100), router.inbox.news.notified()).await;
        // Proposals come in bursts, and share one save.
        yield_now().await;
    }
}

/// Waits for every drive, not only a majority, so that rot on one cannot bring an old map back.
async fn on_majority(
    router: &Router,
    maps: &[&Map],
    bays: &[OpenBay],
    call: impl Fn() -> Call,
) -> Result<(), String> {
    let answers = join_all(bays.iter().map(|open| router.call_bay(open.bay, call()))).await;
    let stored = || {
        bays.iter().zip(&answers).filter(|(_, answer)| answer.is_ok()).map(|(open, _)| open.uuid)
    };
    maps.iter().try_for_each(|map| check_majority(map, stored()))
}

fn check_majority(map: &Map, drives: impl Iterator<Item = Uuid>) -> Result<(), String> {
    let known = drives.filter_map(|uuid| map.drive_with(uuid));
    let working = known.filter(|id| map.drive(*id).role != Role::Gone).count();
    let (all, needed) = (map.members().count(), map.members().count() / 2 + 1);
    if working >= needed {
        return Ok(());
    }
    Err(format!(
        "only {working} of {all} drives are working, and {needed} are needed: bring the others back"
    ))
}
