//! The coordinator keeps the map: on the drives of a single machine, or in etcd.

pub(crate) mod copy;
mod drives;
mod embedded;
pub(crate) mod etcd;
mod keeper;
mod ledger;
mod membership;
mod restore;
mod shared;

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, SystemTime};

use scree_io::{now, random, timeout, wall_clock};
use scree_protocol::{Fault, Map, Stamp};
use tokio::sync::{Notify, oneshot};

use crate::AdminError;
use crate::call::Proposal;
use crate::node::router::Router;
use crate::primary::decide;

/// How long the first drive to be ready waits for the others, before they count as down.
const OPENING_WAIT_MAX: Duration = Duration::from_secs(60);
const RETRY: Duration = Duration::from_secs(1);

type Verdict<E> = oneshot::Sender<Result<(), E>>;
/// It is run again if another node changes the map first.
type Edit = Box<dyn Fn(&mut Map) -> Result<(), AdminError>>;

/// What waits for the coordinator. Each group has one proposal at a time, which bounds it.
#[derive(Default)]
pub(crate) struct Inbox {
    proposals: RefCell<Vec<(Proposal, Verdict<Fault>)>>,
    edits: RefCell<VecDeque<(Edit, Verdict<AdminError>)>>,
    /// A drive has found its copy damaged.
    save_again: Cell<bool>,
    news: Notify,
    drive_news: Notify,
}

impl Inbox {
    pub async fn propose(&self, proposal: Proposal) -> Result<(), Fault> {
        let (verdict, outcome) = oneshot::channel();
        self.proposals.borrow_mut().push((proposal, verdict));
        self.wake();
        outcome.await.unwrap_or(Err(Fault::Interrupted))
    }

    /// Makes any change to the map, or none if `edit` fails.
    pub async fn edit(
        &self,
        edit: impl Fn(&mut Map) -> Result<(), AdminError> + 'static,
    ) -> Result<(), AdminError> {
        let (verdict, outcome) = oneshot::channel();
        self.edits.borrow_mut().push_back((Box::new(edit), verdict));
        self.wake();
        let unsure =
            "the change could not be saved, and may or may not take effect: see `scree status`";
        outcome.await.unwrap_or(Err(AdminError::new(unsure)))
    }

    pub fn wake(&self) {
        self.news.notify_one();
    }

    pub fn note_drive_change(&self, save_again: bool) {
        self.save_again.update(|wanted| wanted || save_again);
        self.drive_news.notify_one();
        self.wake();
    }

    fn turn_away(&self) {
        drop((self.proposals.take(), self.edits.take()));
    }
}

/// What one new version of the map is to answer. Dropped, it leaves those who asked in doubt.
#[derive(Default)]
struct Round {
    proposals: Vec<(Proposal, Verdict<Fault>)>,
    /// One at most: see [`embedded`].
    edit: Option<(Edit, Verdict<AdminError>)>,
    verdicts: Vec<Result<(), Fault>>,
    refusal: Option<AdminError>,
}

impl Round {
    fn fill(&mut self, inbox: &Inbox) {
        self.proposals.extend(inbox.proposals.take());
        self.edit = self.edit.take().or_else(|| inbox.edits.borrow_mut().pop_front());
    }

    /// `observe` brings the map up to date with what the node sees. `None` if nothing changes.
    fn decide(&mut self, before: &Map, observe: impl FnOnce(&mut Cow<'_, Map>)) -> Option<Map> {
        let mut map = Cow::Borrowed(before);
        self.refusal = self.edit.as_ref().and_then(|(edit, _)| edit(map.to_mut()).err());
        if self.refusal.is_some() {
            map = Cow::Borrowed(before);
        }
        observe(&mut map);
        self.verdicts =
            self.proposals.iter().map(|(proposal, _)| accept(&mut map, proposal)).collect();
        let Cow::Owned(mut map) = map else { return None };
        (map != *before).then(|| {
            map.note_changes(before, millis_since_1970());
            map
        })
    }

    fn answer(&mut self, inbox: &Inbox) {
        let Self { proposals, edit, verdicts, refusal } = std::mem::take(self);
        for ((_, to), verdict) in proposals.into_iter().zip(verdicts) {
            let _ = to.send(verdict);
        }
        if let Some((_, to)) = edit {
            let _ = to.send(refusal.map_or(Ok(()), Err));
            inbox.wake();
        }
    }
}

pub(crate) fn millis_since_1970() -> u64 {
    wall_clock().duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

fn with_version(map: Map, version: Stamp) -> Map {
    Map { version, tag: random(), ..map }
}

fn accept(map: &mut Cow<'_, Map>, proposal: &Proposal) -> Result<(), Fault> {
    let Proposal { by, group: id, expected, epoch, in_sync, primary } = proposal.clone();
    let group = map.group(id).ok_or(Fault::StaleEpoch)?;
    if group.epoch != expected
        || epoch <= expected
        || decide::leader(map, group) != Some(by)
        || !in_sync.contains(&primary)
        // It would drop drives that are up for some that may not be.
        || !in_sync.iter().all(|drive| map.is_up(*drive))
    {
        return Err(Fault::StaleEpoch);
    }
    let former =
        group.lapsed.iter().chain(&group.in_sync).copied().filter(|drive| !in_sync.contains(drive));
    let lapsed = if map.may_acknowledge(&in_sync) { Vec::new() } else { former.collect() };
    let group = &mut map.to_mut().pools[usize::from(id.pool.0)].groups[id.index as usize];
    (group.epoch, group.in_sync, group.primary, group.lapsed) = (epoch, in_sync, primary, lapsed);
    Ok(())
}

pub(crate) async fn run(router: Rc<Router>) {
    wait_for_drives(&router).await;
    match router.settings().peering.clone() {
        Some(peering) => shared::run(router, peering).await,
        None => embedded::run(&router).await,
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
