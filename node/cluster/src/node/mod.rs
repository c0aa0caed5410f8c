//! One machine: its drives, each in a *bay* on one core, and the calls between the cores.

pub(crate) mod bay;
pub(crate) mod board;
pub(crate) mod contents;
pub(crate) mod create;
mod health;
pub(crate) mod router;
pub(crate) mod settings;
pub(crate) mod status;

use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use crossbeam_utils::CachePadded;
use futures_util::future::join_all;
use scree_io::{Class, DriveSource, Mailbox, Task};
use scree_protocol::native::Inspector;
use scree_protocol::{Denial, Transport};
use uuid::Uuid;

use self::board::Board;
use self::router::{Envelope, Router};
use crate::peers::{self, lease::Leases};
use crate::repair::{scrubber, warden};
use crate::{Admin, Schedule, Settings, Status, clients, coordinator};

const MAILBOX_CAPACITY: usize = 2048;

/// What a machine's cores share. Nothing on the path of a request takes a lock here.
#[derive(Clone)]
pub struct Node(Arc<Shared>);

struct Shared {
    cluster: Uuid,
    settings: Settings,
    schedule: Mutex<Schedule>,
    /// By core: how many calls its clients have made.
    load: Vec<CachePadded<AtomicU64>>,
    /// By core, as is the next.
    client_counts: Vec<CachePadded<clients::Counts>>,
    mailboxes: Vec<Mailbox<Envelope>>,
    board: Board,
    /// The number of the latest view, which a core may not have been handed yet.
    latest_view: AtomicU64,
    leases: Leases,
}

impl Node {
    /// The drives may be in any order. Nothing is opened until the cores start.
    pub fn new(
        cluster: Uuid,
        drives: Vec<Arc<dyn DriveSource>>,
        cores: usize,
        settings: Settings,
    ) -> Self {
        let mailboxes = (0..cores).map(|_| Mailbox::new(MAILBOX_CAPACITY)).collect();
        let load = (0..cores).map(|_| CachePadded::default()).collect();
        let (board, leases) = (Board::new(drives), Leases::new(settings.peering.is_some()));
        Self(Arc::new(Shared {
            cluster,
            schedule: Mutex::new(settings.schedule),
            settings,
            load,
            client_counts: (0..cores).map(|_| CachePadded::default()).collect(),
            mailboxes,
            board,
            latest_view: 0.into(),
            leases,
        }))
    }

    /// Call once on each core.
    pub fn start_core(&self, index: usize) -> Core {
        let router = Rc::new(Router::new(self.clone(), index));
        let own_bays = (0..self.0.board.bay_count()).filter(|bay| self.core_of(*bay) == index);
        own_bays.for_each(|bay| router.start_bay(bay));
        let mut tasks = vec![Task::spawn(peers::server::run(router.clone()))];
        if index == router::COORDINATOR_CORE {
            tasks.push(Task::spawn(coordinator::run(router.clone())));
            tasks.push(Task::spawn_in(Class::Repair, warden::run(router.clone())));
            tasks.push(Task::spawn_in(Class::Repair, scrubber::run(router.clone())));
        }
        Core { _receiver: Task::spawn(router.clone().receive()), router, tasks }
    }

    pub(crate) fn cluster(&self) -> Uuid {
        self.0.cluster
    }

    pub(crate) fn client_rules(&self) -> (Option<Inspector>, Option<&settings::Liar>) {
        (self.0.settings.inspector, self.0.settings.liar())
    }

    pub(crate) fn uuid(&self) -> Uuid {
        self.0.settings.node.unwrap_or(self.0.cluster)
    }

    pub fn status(&self) -> Status {
        self.0.board.status(self.0.cluster, &self.0.settings.name)
    }

    pub fn reschedule(&self, schedule: Schedule) {
        *self.0.schedule.lock().unwrap_or_else(PoisonError::into_inner) = schedule;
    }

    pub(crate) fn schedule(&self) -> Schedule {
        *self.0.schedule.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Every drive that the node has been given since it started.
    pub fn drives(&self) -> Vec<Arc<dyn DriveSource>> {
        (0..self.0.board.bay_count()).map(|bay| self.0.board.source_in(bay)).collect()
    }

    /// The bytes that this node's drives have worked through since it started.
    pub fn worked(&self) -> Vec<(crate::WorkKind, u64)> {
        self.0.board.worked()
    }

    /// How many requests native clients have made, and how often each reason has refused one.
    pub fn client_counts(&self) -> (u64, Vec<(&'static str, u64)>) {
        let cores = || self.0.client_counts.iter();
        let denied = |at: usize| cores().map(|core| core.denials[at].load(Relaxed)).sum();
        let denials = Denial::ALL.map(|(denial, name)| (name, denied(denial as usize)));
        (cores().map(|core| core.requests.load(Relaxed)).sum(), denials.into())
    }

    /// Why the node must not run at all, as when another process has one of its drives.
    pub fn refusal(&self) -> Option<String> {
        self.0.board.refusal()
    }

    fn core_of(&self, bay: usize) -> usize {
        self.0.settings.homes.get(bay).unwrap_or(&bay) % self.0.mailboxes.len()
    }
}

/// One core's share of a node.
pub struct Core {
    router: Rc<Router>,
    tasks: Vec<Task<()>>,
    _receiver: Task<()>,
}

impl Core {
    pub fn transport(&self) -> Rc<dyn Transport> {
        self.router.clone()
    }

    /// # Panics
    /// On any core but the first.
    pub fn admin(&self) -> Admin {
        assert!(self.router.is_coordinators());
        Admin(self.router.clone())
    }

    /// Closes this core's drives. Requests on every core should have finished before.
    pub async fn stop(mut self) {
        // Otherwise the drives that close first would be voted out of their groups.
        self.router.board().note_stopping();
        self.tasks.clear();
        self.router.stop_bays();
        join_all(self.router.members().iter().map(|member| member.store.close())).await;
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        // Members and the router hold each other.
        self.router.stop_bays();
        self.router.remove_members();
    }
}
