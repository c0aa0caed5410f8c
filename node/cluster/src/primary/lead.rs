//! The life of a group at its primary: form a term, serve it, move members, and again.

use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{Either, select};
use scree_io::{Class, Task, sleep, timeout};
use scree_protocol::{DriveId, Epoch, GroupId, Map, MapView};

use super::decide::{self, Step};
use super::form::{self, Legacy};
use super::{Term, catch_up};
use crate::call::Proposal;
use crate::member::Member;

const BACKOFF_MIN: Duration = Duration::from_millis(5);
const BACKOFF_MAX: Duration = Duration::from_secs(2);
const ETCD_LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// Keeps a task running for each group that the map gives this member to lead.
pub(crate) async fn lead_groups(member: Rc<Member>) {
    let mut tasks = BTreeMap::<GroupId, Task<()>>::new();
    loop {
        tasks.retain(|_, task| task.now_or_never().is_none());
        if let MapView::Known(map) = member.router.map_view() {
            for (id, _) in map.groups().filter(|(id, _)| member.leads(*id)) {
                tasks.entry(id).or_insert_with(|| Task::spawn(lead(member.clone(), id)));
            }
        }
        member.router.changed().await;
    }
}

impl Member {
    fn leads(&self, id: GroupId) -> bool {
        self.router.with_view(|view| {
            let leader = |map: &Map| {
                Some(map.drive(decide::leader(map, map.group(id)?)?))
                    .map(|it| (it.uuid, it.opening))
            };
            view.known().and_then(|map| leader(map)) == Some((self.uuid, self.opening))
        })
    }
}

async fn lead(member: Rc<Member>, id: GroupId) {
    let (router, mut legacy, mut backoff) = (&member.router, None, BACKOFF_MIN);
    let members = || {
        let map = router.known_map().ok()?;
        let state = |drive: &DriveId| (*drive, map.drive(*drive).up, map.drive(*drive).opening);
        Some(Vec::from_iter(map.group(id)?.in_sync.iter().map(state)))
    };
    while member.leads(id) {
        let before = members();
        match form::form(&member, id, legacy.take()).await {
            Ok(term) => {
                let (epoch, frees_from) = (term.epoch, term.frees_from);
                backoff = BACKOFF_MIN;
                legacy = Some(Legacy {
                    epoch,
                    frees_from,
                    recruit: serve(&member, Rc::new(term)).await,
                });
            }
            Err(fault) => {
                // A few failures are usual while the map is changing.
                if backoff == BACKOFF_MAX {
                    router.board().note_stuck(id, fault);
                }
                let change = async {
                    while members() == before {
                        router.changed().await;
                    }
                };
                let _ = timeout(backoff, change).await;
                backoff = (backoff * 2).min(BACKOFF_MAX);
            }
        }
    }
    if router.settings().peering.is_some() && router.board().is_stuck(id) {
        router.board().forget_group(id);
    }
}

/// Serves until the term ends. Returns a drive that has caught up, to be taken into the next.
async fn serve(member: &Rc<Member>, term: Rc<Term>) -> Option<DriveId> {
    let group = term.span.group;
    member.leadership.terms.borrow_mut().insert(group, term.clone());
    member.router.board().note_group(group, Ok(()));
    let improvement = async {
        loop {
            let step = improve(member, &term).await;
            // Without etcd no other term could follow this one.
            if member.router.board().can_change_map() {
                return step;
            }
            term.learner.set(None);
            while !member.router.board().can_change_map() {
                sleep(ETCD_LOOK_INTERVAL).await;
            }
        }
    };
    let step = match select(pin!(disturbance(member, &term)), pin!(improvement)).await {
        Either::Left(_) => Step::Stay,
        Either::Right((step, _)) => step,
    };
    term.end();
    member.leadership.terms.borrow_mut().remove(&group);
    term.drain().await;
    match step {
        Step::Stay => None,
        Step::CatchUp(learner) => {
            catch_up::finish(member, &term, learner).await.ok().map(|()| learner)
        }
        Step::Settle(in_sync) => {
            let (by, expected, primary) = (term.primary, term.epoch, in_sync[0]);
            // If it is refused, the next term comes to the same step.
            let _ = member
                .router
                .propose(Proposal {
                    by,
                    group,
                    expected,
                    epoch: Epoch(expected.0 + 1),
                    in_sync,
                    primary,
                })
                .await;
            None
        }
    }
}

/// Returns when a batch has failed, a member is down, or the map is lost.
async fn disturbance(member: &Member, term: &Term) {
    let holds = || {
        let MapView::Known(map) = member.router.map_view() else { return false };
        map.group(term.span.group).is_some_and(|group| {
            group.epoch == term.epoch
                && term.writable == map.may_acknowledge(&group.in_sync)
                && term
                    .openings
                    .iter()
                    .all(|(id, opening)| map.is_up(*id) && map.drive(*id).opening == *opening)
        })
    };
    while !term.ended.get() && holds() {
        select(pin!(member.router.changed()), pin!(term.ending.notified())).await;
    }
}

/// Returns a step that needs a new epoch, once all that can be done while serving is done.
async fn improve(member: &Rc<Member>, term: &Rc<Term>) -> Step {
    let (id, mut backoff) = (term.span.group, BACKOFF_MIN);
    loop {
        let step = match &member.router.map_view() {
            MapView::Known(map) if let Some(group) = map.group(id) => {
                decide::next_step(map, id, group)
            }
            _ => Step::Stay,
        };
        match step {
            Step::Stay => member.router.changed().await,
            Step::Settle(_) => return step,
            Step::CatchUp(_) if term.has_stragglers.get() => return Step::Stay,
            Step::CatchUp(learner) => {
                let class = if term.writable { Class::Repair } else { Class::Foreground };
                match Task::spawn_in(class, catch_up::run(member.clone(), term.clone(), learner))
                    .await
                {
                    Ok(()) => return step,
                    Err(fault) => {
                        tracing::debug!("group {} cannot fill {learner:?}: {fault}", id.index)
                    }
                }
                term.learner.set(None);
                let _ = timeout(backoff, member.router.changed()).await;
                backoff = (backoff * 2).min(BACKOFF_MAX);
            }
        }
    }
}
