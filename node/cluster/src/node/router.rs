//! Carrying calls to the node and core that own a drive, and the map to every core.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::LocalBoxFuture;
use rustc_hash::FxHashMap;
use scree_io::{Class, DriveSource, Task, now, sleep, spawn, timeout, yield_now};
use scree_protocol::{DriveId, Fault, Map, MapView, NodeId, Request, Response, Stamp, Transport};
use tokio::sync::{Notify, oneshot};
use uuid::Uuid;

use super::board::Board;
use super::{Node, bay};
use crate::Settings;
use crate::call::{Answer, Call, Proposal};
use crate::clients::Counts;
use crate::coordinator::Inbox;
use crate::member::Member;
use crate::peers::{Peers, lease::Leases};

pub(super) const COORDINATOR_CORE: usize = 0;

const ENVELOPES_PER_TURN: usize = 256;
/// How long a call waits for a map that its caller already has.
const MAP_WAIT_MAX: Duration = Duration::from_secs(1);

/// Clients keep the node busy if they make this many calls in such a time.
const BUSY_CALLS_MIN: u64 = 10;
const BUSY_WINDOW: Duration = Duration::from_millis(100);

/// On a busy node, upkeep rests this many times as long as it has worked.
const REST_FACTOR: u32 = 6;

#[derive(Default)]
pub(crate) struct View {
    pub map: MapView,
    /// By drive id.
    pub bays: Vec<Option<usize>>,
    /// `None` until the map lists this node at its present addresses.
    pub me: Option<NodeId>,
    number: u64,
}

impl View {
    pub fn new(map: MapView, bays: Vec<Option<usize>>, me: Option<NodeId>) -> Self {
        Self { map, bays, me, number: 0 }
    }

    pub fn known(&self) -> Option<&Arc<Map>> {
        match &self.map {
            MapView::Known(map) => Some(map),
            _ => None,
        }
    }
}

pub(super) enum Envelope {
    Errand { from: usize, ticket: u64, errand: Errand },
    Reply { ticket: u64, outcome: Result<Answer, Fault> },
    View(Arc<View>),
    DriveChange { save_again: bool },
    StartBay(usize),
}

pub(super) enum Errand {
    Call { bay: usize, call: Call },
    Propose(Proposal),
}

pub(crate) struct Router {
    pub node: Node,
    core: usize,
    view: RefCell<Arc<View>>,
    view_changed: Notify,
    /// This core's, by bay.
    members: RefCell<BTreeMap<usize, Rc<Member>>>,
    bays: RefCell<Vec<Task<()>>>,
    /// When the clients' calls were last counted, their number, and whether that was many.
    load: Cell<(Instant, u64, bool)>,
    awaited: RefCell<FxHashMap<u64, oneshot::Sender<Result<Answer, Fault>>>>,
    last_ticket: Cell<u64>,
    /// Used on the coordinator's core.
    pub inbox: Inbox,
    pub peers: Peers,
}

/// Runs `work` in a task of its own, so that it finishes even if the caller gives up.
pub(crate) async fn to_the_end<T: 'static>(
    work: impl Future<Output = Result<T, Fault>> + 'static,
) -> Result<T, Fault> {
    let (done, outcome) = oneshot::channel();
    spawn(async move { drop(done.send(work.await)) });
    outcome.await.unwrap_or(Err(Fault::Interrupted))
}

impl Router {
    pub(super) fn new(node: Node, core: usize) -> Self {
        Self {
            members: RefCell::default(),
            bays: RefCell::default(),
            load: Cell::new((now(), 0, false)),
            peers: Peers::new(node.0.cluster, node.0.settings.peering.as_ref()),
            node,
            core,
            view: RefCell::default(),
            view_changed: Notify::new(),
            awaited: RefCell::default(),
            last_ticket: Cell::new(0),
            inbox: Inbox::default(),
        }
    }

    pub fn board(&self) -> &Board {
        &self.node.0.board
    }

    pub fn settings(&self) -> &Settings {
        &self.node.0.settings
    }

    pub fn leases(&self) -> &Leases {
        &self.node.0.leases
    }

    pub(super) fn is_coordinators(&self) -> bool {
        self.core == COORDINATOR_CORE
    }

    /// Paces upkeep after a piece of work that took `worked`, of which `sharers` run side by side.
    pub async fn rest(&self, worked: Duration, sharers: usize) {
        let (counted, calls, mut busy) = self.load.get();
        if now() - counted >= BUSY_WINDOW {
            let all: u64 = self.node.0.load.iter().map(|calls| calls.load(Relaxed)).sum();
            busy = u128::from(all - calls) * BUSY_WINDOW.as_micros()
                >= u128::from(BUSY_CALLS_MIN) * (now() - counted).as_micros();
            self.load.set((now(), all, busy));
        }
        match busy {
            true => {
                sleep((worked * REST_FACTOR * sharers as u32).min(Duration::from_secs(2))).await
            }
            false => yield_now().await,
        }
    }

    pub fn map_view(&self) -> MapView {
        self.view.borrow().map.clone()
    }

    /// Returns at the first change of the map after this call.
    pub fn changed(&self) -> impl Future<Output = ()> {
        self.view_changed.notified()
    }

    pub fn view(&self) -> Arc<View> {
        self.view.borrow().clone()
    }

    pub fn known_map(&self) -> Result<Arc<Map>, Fault> {
        self.view.borrow().known().cloned().ok_or(Fault::NotServing)
    }

    /// Spares the path of each request a count that all cores share.
    pub fn with_view<T>(&self, read: impl FnOnce(&View) -> T) -> T {
        read(&self.view.borrow())
    }

    /// Whether no other core has a later map than this one.
    pub fn has_latest_view(&self) -> bool {
        self.node.0.latest_view.load(SeqCst) == self.view.borrow().number
    }

    pub fn is_warden(&self) -> bool {
        self.with_view(|view| {
            view.me.is_some() && view.known().and_then(|map| map.warden()) == view.me
        })
    }

    /// The map, once it has at least this version.
    pub async fn map_from(&self, version: Stamp) -> Result<Arc<Map>, Fault> {
        let arrival = async {
            loop {
                match self.known_map() {
                    Ok(map) if map.version >= version => return map,
                    _ => self.changed().await,
                }
            }
        };
        timeout(MAP_WAIT_MAX, arrival).await.map_err(|_| Fault::NotServing)
    }

    pub fn count_load(&self) {
        // Only this core writes it.
        let calls = &self.node.0.load[self.core];
        calls.store(calls.load(Relaxed) + 1, Relaxed);
    }

    pub fn client_counts(&self) -> &Counts {
        &self.node.0.client_counts[self.core]
    }

    /// For a caller with a map of its own: a restored one may have given the id to another drive.
    pub fn bay_with(&self, drive: DriveId, uuid: Uuid) -> Option<usize> {
        let is_meant = |view: &View| view.known().is_some_and(|map| map.drive(drive).uuid == uuid);
        self.bay_of(drive).filter(|_| self.with_view(is_meant))
    }

    pub fn bay_of(&self, drive: DriveId) -> Option<usize> {
        self.view.borrow().bays.get(drive.0 as usize).copied().flatten()
    }

    pub async fn call(&self, drive: DriveId, call: Call) -> Result<Answer, Fault> {
        match self.bay_of(drive) {
            Some(bay) => self.call_bay(bay, call).await,
            None => Box::pin(self.peers.call(self.view(), drive, call)).await,
        }
    }

    pub async fn request(&self, drive: DriveId, request: Request) -> Result<Response, Fault> {
        self.response(drive, Call::Client(request)).await
    }

    pub async fn response(&self, drive: DriveId, call: Call) -> Result<Response, Fault> {
        match self.call(drive, call).await? {
            Answer::Client(response) => Ok(response),
            _ => Err(Fault::Interrupted),
        }
    }

    pub async fn call_bay(&self, bay: usize, call: Call) -> Result<Answer, Fault> {
        let core = self.node.core_of(bay);
        if core != self.core {
            return self.ask(core, Errand::Call { bay, call }).await;
        }
        // A fragment's reader may give up, but the read must go on counting against the drive.
        let only_reads = call.is_upkeep()
            || matches!(
                call,
                Call::Client(
                    Request::Get { .. }
                        | Request::GetCopy { .. }
                        | Request::GetUnless { .. }
                        | Request::Watch { .. }
                ) | Call::Scan { .. }
                    | Call::List { .. }
            );
        let answer = self.answer(bay, call);
        if only_reads { answer.await } else { to_the_end(answer).await }
    }

    /// The calling core has the new map by the time this returns.
    pub async fn propose(&self, proposal: Proposal) -> Result<(), Fault> {
        if self.core == COORDINATOR_CORE {
            return self.inbox.propose(proposal).await;
        }
        self.ask(COORDINATOR_CORE, Errand::Propose(proposal)).await.map(drop)
    }

    pub async fn publish(&self, view: View) {
        let view =
            Arc::new(View { number: self.node.0.latest_view.fetch_add(1, SeqCst) + 1, ..view });
        self.board().note_map(view.map.clone(), view.me);
        self.adopt(view.clone());
        for core in (0..self.node.0.mailboxes.len()).filter(|core| *core != self.core) {
            self.post(core, Envelope::View(view.clone())).await;
        }
    }

    /// Has the bay of that name look for a drive again, or makes one.
    pub async fn open_bay(&self, source: Arc<dyn DriveSource>) -> usize {
        if let Some(bay) = self.board().bay_named(&source.name()) {
            self.board().set_look_again(bay, true);
            return bay;
        }
        let bay = self.board().add_bay(source);
        self.post(self.node.core_of(bay), Envelope::StartBay(bay)).await;
        bay
    }

    pub(super) fn start_bay(self: &Rc<Self>, bay: usize) {
        self.bays.borrow_mut().push(Task::spawn(bay::run(self.clone(), bay)));
    }

    pub(super) fn stop_bays(&self) {
        self.bays.take();
    }

    pub(super) async fn set_member(&self, bay: usize, member: Option<Rc<Member>>) {
        match member {
            Some(member) => self.members.borrow_mut().insert(bay, member),
            None => self.members.borrow_mut().remove(&bay),
        };
        self.post(COORDINATOR_CORE, Envelope::DriveChange { save_again: false }).await;
    }

    pub async fn save_map_again(&self) {
        self.post(COORDINATOR_CORE, Envelope::DriveChange { save_again: true }).await;
    }

    pub(super) fn members(&self) -> Vec<Rc<Member>> {
        self.members.borrow().values().cloned().collect()
    }

    pub(super) fn remove_members(&self) {
        self.members.take();
    }

    /// Never waits to send, so two full mailboxes cannot block each other.
    pub(super) async fn receive(self: Rc<Self>) {
        loop {
            for _ in 0..ENVELOPES_PER_TURN {
                match self.node.0.mailboxes[self.core].recv().await {
                    Envelope::Errand { from, ticket, errand } => {
                        spawn(self.clone().run(from, ticket, errand))
                    }
                    Envelope::Reply { ticket, outcome } => {
                        let waiter = self.awaited.borrow_mut().remove(&ticket);
                        if let Some(waiter) = waiter {
                            drop(waiter.send(outcome));
                        }
                    }
                    Envelope::View(view) => self.adopt(view),
                    Envelope::DriveChange { save_again } => {
                        self.inbox.note_drive_change(save_again)
                    }
                    Envelope::StartBay(bay) => self.start_bay(bay),
                }
            }
            yield_now().await;
        }
    }

    async fn run(self: Rc<Self>, from: usize, ticket: u64, errand: Errand) {
        let outcome = match errand {
            Errand::Call { bay, call } => self.answer(bay, call).await,
            Errand::Propose(proposal) => self.inbox.propose(proposal).await.map(|()| Answer::Done),
        };
        self.post(from, Envelope::Reply { ticket, outcome }).await;
    }

    fn answer(&self, bay: usize, call: Call) -> LocalBoxFuture<'static, Result<Answer, Fault>> {
        let (member, is_upkeep) = (self.members.borrow().get(&bay).cloned(), call.is_upkeep());
        let answer = async move { member.ok_or(Fault::NotServing)?.answer(call).await };
        if is_upkeep { Box::pin(Task::spawn_in(Class::Repair, answer)) } else { Box::pin(answer) }
    }

    async fn ask(&self, core: usize, errand: Errand) -> Result<Answer, Fault> {
        self.last_ticket.update(|last| last + 1);
        let ticket = self.last_ticket.get();
        self.post(core, Envelope::Errand { from: self.core, ticket, errand }).await;
        // The reply is taken on this core, so it cannot come before the next line.
        let (waiter, reply) = oneshot::channel();
        self.awaited.borrow_mut().insert(ticket, waiter);
        reply.await.unwrap_or(Err(Fault::Interrupted))
    }

    async fn post(&self, core: usize, envelope: Envelope) {
        self.node.0.mailboxes[core].send(envelope).await;
    }

    fn adopt(&self, view: Arc<View>) {
        view.known().into_iter().for_each(|map| self.peers.hang_up_on_the_absent(map));
        self.view.replace(view);
        self.view_changed.notify_waiters();
    }
}

impl Transport for Router {
    fn map(&self) -> MapView {
        self.map_view()
    }

    fn home(&self) -> Option<NodeId> {
        self.with_view(|view| view.me)
    }

    fn map_change(&self, limit: Duration) -> LocalBoxFuture<'_, ()> {
        Box::pin(async move { timeout(limit, self.changed()).await.unwrap_or(()) })
    }

    fn call(
        &self,
        drive: DriveId,
        request: Request,
    ) -> LocalBoxFuture<'_, Result<Response, Fault>> {
        self.count_load();
        Box::pin(self.request(drive, request))
    }
}
