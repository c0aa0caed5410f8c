//! The embedded coordinator: it keeps the map on a majority of one machine's drives.
//!
//! Each start takes a new term and has a majority record it before any map is saved under it.
//! So no two maps share a stamp, and the highest stamp on any majority is the latest map.

pub(crate) mod copy;

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use scree_io::{now, timeout, yield_now};
use scree_protocol::{Epoch, Fault, Map, MapView, Role, Stamp};
use tokio::sync::{Notify, oneshot};
use uuid::Uuid;

use crate::AdminError;
use crate::call::{Answer, Call, Proposal};
use crate::node::router::{Router, View};
use crate::primary::decide;

/// How long the first drive to be ready waits for the others, before they count as down.
const OPENING_WAIT_MAX: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(1);

type Verdict = oneshot::Sender<Result<(), Fault>>;

type Edit =
    (Box<dyn FnOnce(&mut Map) -> Result<(), AdminError>>, oneshot::Sender<Result<(), AdminError>>);

/// What waits for the coordinator. Each group has one proposal at a time, which bounds it.
#[derive(Default)]
pub(crate) struct Inbox {
    proposals: RefCell<Vec<(Proposal, Verdict)>>,
    edits: RefCell<VecDeque<Edit>>,
    /// A drive has found its copy damaged.
    save_again: Cell<bool>,
    news: Notify,
}

impl Inbox {
    pub async fn propose(&self, proposal: Proposal) -> Result<(), Fault> {
        let (verdict, outcome) = oneshot::channel();
        self.proposals.borrow_mut().push((proposal, verdict));
        self.news.notify_one();
        outcome.await.unwrap_or(Err(Fault::Interrupted))
    }

    /// Makes any change to the map, or none if `edit` fails.
    pub async fn edit(
        &self,
        edit: impl FnOnce(&mut Map) -> Result<(), AdminError> + 'static,
    ) -> Result<(), AdminError> {
        let (verdict, outcome) = oneshot::channel();
        self.edits.borrow_mut().push_back((Box::new(edit), verdict));
        self.news.notify_one();
        let unsure = "too few drives are working to save the change; it may still take effect when they are back";
        outcome.await.unwrap_or(Err(AdminError::new(unsure)))
    }

    pub fn note_drive_change(&self, save_again: bool) {
        self.save_again.update(|wanted| wanted || save_again);
        self.news.notify_one();
    }
}

pub(crate) async fn run(router: Rc<Router>) {
    wait_for_drives(&router).await;
    loop {
        let problem = match take_over(&router).await {
            Ok((term, map)) => keep(&router, term, map).await,
            Err(problem) => problem,
        };
        if router.board().is_stopping() {
            return;
        }
        router.board().note_map_problem(Some(problem));
        router.publish(View { map: MapView::Lost, bays: Vec::new() }).await;
        let _ = timeout(RETRY, router.inbox.news.notified()).await;
        drop((router.inbox.proposals.take(), router.inbox.edits.take()));
    }
}

async fn wait_for_drives(router: &Router) {
    let mut first_ready = None;
    while router.board().is_opening() {
        if !router.board().open_bays().is_empty()
            && now() - *first_ready.get_or_insert(now()) > OPENING_WAIT_MAX
        {
            return;
        }
        let _ = timeout(RETRY, router.inbox.news.notified()).await;
    }
}

/// Finds the latest map, and opens a term above all before.
async fn take_over(router: &Router) -> Result<(Epoch, Map), String> {
    let bays = router.board().open_bays();
    let copies = join_all(bays.iter().map(|(bay, _)| router.call_bay(*bay, Call::LoadMap))).await;
    let (mut last_term, mut newest, mut readers) = (Epoch(0), None, Vec::new());
    for (bay, copy) in bays.into_iter().zip(copies) {
        if let Ok(Answer::Map { term, latest }) = copy {
            (last_term, newest) = (last_term.max(term), newest.max(Some(latest)));
            readers.push(bay);
        }
    }
    let map = copy::decode(&newest.ok_or("none of the cluster's drives is there with a map")?.1)?;
    check_majority(&map, readers.iter().map(|(_, uuid)| *uuid))?;
    let term = Epoch(last_term.0 + 1);
    on_majority(router, &[&map], &readers, || Call::PromiseTerm(term)).await?;
    Ok((term, map))
}

/// Applies changes for as long as a majority stores them; then says what went wrong.
async fn keep(router: &Router, term: Epoch, mut map: Map) -> String {
    let (mut saved, mut sequence, mut down_since) = (None, 0, BTreeMap::new());
    loop {
        // Proposals first: a drive that has made one is then never taken to be down.
        let (proposals, edit) =
            (router.inbox.proposals.take(), router.inbox.edits.borrow_mut().pop_front());
        let bays = router.board().open_bays();
        if router.board().is_stopping() {
            return "the node is stopping".into();
        }
        // One edit to a save, and a majority before and after it: then any two majorities of
        // successive sets of drives share one.
        let before = map.clone();
        let edited =
            edit.map(|(edit, to)| (edit(&mut map).inspect_err(|_| map = before.clone()), to));
        let routes = note_drives(router, &mut map, &bays, &mut down_since);
        let verdicts: Vec<_> =
            proposals.into_iter().map(|(proposal, to)| (accept(&mut map, proposal), to)).collect();

        let state = (Arc::new(map.clone()), routes);
        if router.inbox.save_again.take() || saved.as_ref() != Some(&state) {
            sequence += 1;
            let (stamp, bytes) = (Stamp { epoch: term, sequence }, copy::encode(&map));
            let save = || Call::SaveMap { stamp, map: bytes.clone() };
            if let Err(problem) = on_majority(router, &[&before, &map], &bays, save).await {
                return problem;
            }
            router.board().note_map_problem(None);
            router
                .publish(View { map: MapView::Known(state.0.clone()), bays: state.1.clone() })
                .await;
            saved = Some(state);
        }
        for (verdict, to) in verdicts {
            let _ = to.send(verdict);
        }
        if let Some((verdict, to)) = edited {
            let _ = to.send(verdict);
            continue;
        }
        let patience = if down_since.is_empty() {
            Duration::MAX
        } else {
            RETRY.min(router.settings().rebuild_after)
        };
        let _ = timeout(patience.max(RETRY / 100), router.inbox.news.notified()).await;
        // Proposals come in bursts, and share one save.
        yield_now().await;
    }
}

/// Brings each drive's state up to date, and gives its bay.
fn note_drives(
    router: &Router,
    map: &mut Map,
    bays: &[(usize, Uuid)],
    down_since: &mut BTreeMap<Uuid, Instant>,
) -> Vec<Option<usize>> {
    let (mut routes, mut replan) = (Vec::new(), false);
    for drive in &mut map.drives {
        let bay = bays
            .iter()
            .find(|(_, uuid)| *uuid == drive.uuid && drive.role != Role::Gone)
            .map(|(bay, _)| *bay);
        routes.push(bay);
        drive.up = bay.is_some();
        if let Some(bay) = bay {
            drive.name = router.board().drive_in(bay).name;
        }
        let role = match (drive.role, drive.up) {
            (Role::Lost, true) => Role::Member,
            (Role::Member, false)
                if now() - *down_since.entry(drive.uuid).or_insert(now())
                    >= router.settings().rebuild_after =>
            {
                tracing::warn!(
                    "drive {} has stayed away: rebuilding its data on the others",
                    drive.name
                );
                Role::Lost
            }
            (role, _) => role,
        };
        if drive.up || role != Role::Member {
            down_since.remove(&drive.uuid);
        }
        replan |= std::mem::replace(&mut drive.role, role) != role;
    }
    if replan {
        map.replan();
    }
    routes
}

fn accept(map: &mut Map, proposal: Proposal) -> Result<(), Fault> {
    let Proposal { by, group: id, expected, epoch, in_sync, primary } = proposal;
    let group = map.group(id).ok_or(Fault::StaleEpoch)?;
    if group.epoch != expected
        || epoch <= expected
        || decide::leader(map, group) != Some(by)
        || !in_sync.contains(&primary)
    {
        return Err(Fault::StaleEpoch);
    }
    let group = &mut map.pools[usize::from(id.pool.0)].groups[id.index as usize];
    (group.epoch, group.in_sync, group.primary) = (epoch, in_sync, primary);
    Ok(())
}

/// Waits for every drive, not only a majority, so that rot on one cannot bring an old map back.
async fn on_majority(
    router: &Router,
    maps: &[&Map],
    bays: &[(usize, Uuid)],
    call: impl Fn() -> Call,
) -> Result<(), String> {
    let answers = join_all(bays.iter().map(|(bay, _)| router.call_bay(*bay, call()))).await;
    let stored = || {
        bays.iter().zip(&answers).filter(|(_, answer)| answer.is_ok()).map(|((_, uuid), _)| *uuid)
    };
    maps.iter().try_for_each(|map| check_majority(map, stored()))
}

fn check_majority(map: &Map, drives: impl Iterator<Item = Uuid>) -> Result<(), String> {
    let (working, all) = (
        drives
            .filter_map(|uuid| map.drive_with(uuid))
            .filter(|id| map.drive(*id).role != Role::Gone)
            .count(),
        map.members().count(),
    );
    let needed = all / 2 + 1;
    if working >= needed {
        return Ok(());
    }
    Err(format!(
        "only {working} of {all} drives are working, and {needed} are needed: bring the others back"
    ))
}
