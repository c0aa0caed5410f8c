//! When to make a pass, and in which order: the chunks with the least redundancy go first.

use std::collections::BTreeSet;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, join_all, select};
use futures_util::{StreamExt, stream};
use scree_io::{Task, now, sleep, spawn};
use scree_protocol::{DriveId, Fault, GroupId, Happening, Map, MapView, NodeId, Role};

use super::group::{GROUPS_AT_ONCE, Tally, kind_of};
use crate::call::{Answer, Call};
use crate::coordinator::millis_since_1970;
use crate::node::router::Router;
use crate::{AdminError, ChunkCounts, WorkKind};

const LOOK_INTERVAL: Duration = Duration::from_millis(100);
const RETRY_MIN: Duration = Duration::from_millis(200);
const RETRY_MAX: Duration = Duration::from_secs(30);

/// A pass is made this often unasked, for fragments that arrived after their run was freed.
const ROUTINE: Duration = Duration::from_secs(3600);

/// Readiness waits this long for the first survey, so that a small node starts with its health known.
const FIRST_SURVEY_WAIT: Duration = Duration::from_secs(1);

const TRIES_PER_GROUP: u32 = 8;

pub(crate) async fn run(router: Rc<Router>) {
    let board = router.board();
    let _impatience = Task::spawn(stop_waiting(router.clone()));
    let (mut seen, mut due, mut retry) = (None, now(), RETRY_MIN);
    loop {
        let Some(map) = router.known_map().ok().filter(|_| router.is_warden()) else {
            router.changed().await;
            continue;
        };
        let wishes = board.pass_wishes();
        if seen.as_ref() == Some(&(layout_of(&map), wishes)) && now() < due {
            select(sleep(LOOK_INTERVAL), pin!(router.changed())).await;
            continue;
        }
        seen = Some((layout_of(&map), wishes));
        // A further failure changes what is most urgent, so it starts the pass over.
        let changed = async {
            while matches!(&router.map_view(), MapView::Known(now) if layout_of(now) == layout_of(&map))
            {
                router.changed().await;
            }
        };
        let done = matches!(
            select(pin!(pass(&router, &map, wishes)), pin!(changed)).await,
            Either::Left((Ok(true), _))
        );
        [WorkKind::Check, WorkKind::Rebuild, WorkKind::Move]
            .into_iter()
            .for_each(|kind| board.end_work(kind));
        due = now() + if done { ROUTINE } else { retry };
        retry = if done { RETRY_MIN } else { (retry * 2).min(RETRY_MAX) };
    }
}

async fn stop_waiting(router: Rc<Router>) {
    while !router.board().all_groups_serve() {
        sleep(LOOK_INTERVAL).await;
    }
    let began = now();
    while router.board().is_checking() && now() - began < FIRST_SURVEY_WAIT {
        sleep(LOOK_INTERVAL).await;
    }
    router.board().note_started();
}

fn layout_of(map: &Map) -> (u64, Option<NodeId>, Vec<(bool, u32)>) {
    (
        map.placement,
        map.warden(),
        map.drives.iter().map(|drive| (drive.up, drive.opening)).collect(),
    )
}

/// The timeline is not worth waiting for.
fn note(router: &Rc<Router>, what: Happening) {
    let router = router.clone();
    spawn(async move {
        let edit = move |map: &mut Map| {
            // A rebuild that cannot finish is tried again and again.
            if !map.events.iter().rev().take(2).any(|event| event.what == what) {
                map.note(what, millis_since_1970());
            }
            Ok(())
        };
        drop(router.inbox.edit(edit).await)
    });
}

/// Says whether nothing is left that another pass could do.
async fn pass(router: &Rc<Router>, map: &Arc<Map>, wishes: u64) -> Result<bool, Fault> {
    let (board, began) = (router.board(), now());
    board.begin_work(WorkKind::Check, 0, began);
    let all: Vec<_> = map.groups().map(|(id, _)| id).collect();
    let (mut tally, tallies) = survey(router, map, &all, wishes).await?;
    let drives: Vec<_> = map.members().filter(|drive| map.is_up(*drive)).collect();
    let swept = join_all(drives.iter().map(|drive| router.call(*drive, Call::Sweep))).await;
    let (swept, checking) =
        (swept.iter().all(|swept| matches!(swept, Ok(Answer::Flag(true)))), now() - began);
    board.end_work(WorkKind::Check);

    if !tally.work.is_empty() {
        let rebuilds = tally.work.keys().any(|(_, degraded)| *degraded);
        if rebuilds {
            note(router, Happening::Rebuilding { chunks: tally.degraded });
        }
        for degraded in [true, false] {
            let bytes = tally
                .work
                .iter()
                .filter(|((_, of), _)| *of == degraded)
                .map(|(_, bytes)| bytes)
                .sum();
            if bytes > 0 {
                board.begin_work(kind_of(degraded), bytes, now());
            }
        }
        for margin in tally.work.keys().map(|(margin, _)| *margin).collect::<BTreeSet<_>>() {
            let needy = all
                .iter()
                .zip(&tallies)
                .filter(|(_, tally)| tally.work.keys().any(|(of, _)| *of == margin));
            tend(router, &needy.map(|(id, _)| *id).collect::<Vec<_>>(), Some(margin)).await;
        }
        [true, false].into_iter().for_each(|degraded| board.end_work(kind_of(degraded)));
        tally = survey(router, map, &all, wishes).await?.0;
        if rebuilds {
            note(router, Happening::Rebuilt { chunks_left: tally.degraded });
        }
    }
    board.note_pass(wishes, tally.unreadable == 0 && tally.work.is_empty());
    let drained = finish_draining(router, map, &tally).await;
    // Passes that are asked for all the time take a fifth of it at most.
    sleep(4 * checking.min(RETRY_MAX)).await;
    Ok(swept && drained && tally.work.is_empty())
}

async fn survey(
    router: &Router,
    map: &Map,
    groups: &[GroupId],
    wishes: u64,
) -> Result<(Tally, Vec<Tally>), Fault> {
    let (tallies, mut total) = (tend(router, groups, None).await, Tally::default());
    let complete = tallies.iter().all(Option::is_some);
    let tallies: Vec<_> = tallies.into_iter().map(Option::unwrap_or_default).collect();
    tallies.iter().for_each(|tally| total.add(tally));
    if !complete {
        // The groups that serve are worth mending, but prove nothing about the rest.
        if total.work.is_empty() {
            router.board().note_pass(wishes, false);
            return Err(Fault::NotServing);
        }
        total.unfinished += 1;
        total.unreadable += 1;
        return Ok((total, tallies));
    }
    // While a drive is away, what cannot be read may be on it.
    let is_expected = |drive| !map.is_up(drive) && map.drive(drive).role != Role::Draining;
    let lost = if !map.members().any(is_expected) { total.unreadable } else { 0 };
    let (degraded, at_risk) = (total.degraded - lost, total.at_risk - lost);
    router.board().note_survey(wishes, ChunkCounts { degraded, at_risk, lost });
    Ok((total, tallies))
}

/// `None` for a group that does not serve.
async fn tend(router: &Router, groups: &[GroupId], margin_max: Option<i8>) -> Vec<Option<Tally>> {
    let one = async |(at, &group): (usize, &GroupId)| {
        for attempt in 0..TRIES_PER_GROUP {
            let MapView::Known(map) = router.map_view() else { break };
            let Some(primary) = map.group(group).map(|group| group.primary) else { break };
            match router
                .call(primary, Call::Tend { map_version: map.version, group, margin_max })
                .await
            {
                Ok(Answer::Tally(tally)) => return (at, Some(tally)),
                _ if router.board().is_stuck(group) => break,
                _ => sleep(Duration::from_millis(4 << attempt)).await,
            }
        }
        (at, None)
    };
    let at_once = if margin_max.is_some() { GROUPS_AT_ONCE } else { 4 * GROUPS_AT_ONCE };
    let mut tallies: Vec<_> =
        stream::iter(groups.iter().enumerate()).map(one).buffer_unordered(at_once).collect().await;
    tallies.sort_by_key(|(at, _)| *at);
    tallies.into_iter().map(|(_, tally)| tally).collect()
}

/// Takes the drained drives out of the cluster, and says whether none is left to wait for.
async fn finish_draining(router: &Router, map: &Map, tally: &Tally) -> bool {
    let (mut done, placement, map_version) = (true, map.placement, map.version);
    for drive in map.drive_ids().filter(|drive| map.drive(*drive).role == Role::Draining) {
        let is_empty = match map.is_up(drive) {
            true => matches!(
                router.call(drive, Call::HasFragments { map_version }).await,
                Ok(Answer::Flag(false))
            ),
            false => tally.unfinished == 0,
        };
        done &=
            is_empty && router.inbox.edit(move |map| dismiss(map, drive, placement)).await.is_ok();
    }
    done
}

fn dismiss(map: &mut Map, drive: DriveId, placement: u64) -> Result<(), AdminError> {
    let is_wanted =
        map.pools.iter().flat_map(|pool| &pool.groups).any(|group| group.wanted.contains(&drive));
    if is_wanted
        || map.placement != placement
        || map.groups().any(|(_, group)| group.in_sync.contains(&drive))
    {
        return Err(AdminError::new("it still holds records"));
    }
    map.drives[drive.0 as usize].role = Role::Gone;
    Ok(())
}
