//! One machine: its drives, each in a *bay* on one core, and the calls between the cores.

mod bay;
pub(crate) mod board;
pub(crate) mod create;
pub(crate) mod router;
pub(crate) mod status;

use std::rc::Rc;
use std::sync::Arc;

use futures_util::future::join_all;
use scree_io::{DriveSource, Mailbox, Task};
use scree_protocol::Transport;
use uuid::Uuid;

use self::board::Board;
use self::router::{Envelope, Router};
use crate::{Status, coordinator};

const MAILBOX_CAPACITY: usize = 2048;

/// What a machine's cores share. Nothing on the path of a request takes a lock here.
#[derive(Clone)]
pub struct Node(Arc<Shared>);

struct Shared {
    cluster: Uuid,
    /// By bay.
    drives: Vec<Arc<dyn DriveSource>>,
    /// By core.
    mailboxes: Vec<Mailbox<Envelope>>,
    board: Board,
}

impl Node {
    /// The drives may be in any order. Nothing is opened until the cores start.
    pub fn new(cluster: Uuid, drives: Vec<Arc<dyn DriveSource>>, cores: usize) -> Self {
        let board = Board::new(drives.iter().map(|drive| drive.name()));
        let mailboxes = (0..cores).map(|_| Mailbox::new(MAILBOX_CAPACITY)).collect();
        Self(Arc::new(Shared { cluster, drives, mailboxes, board }))
    }

    /// Call once on each core.
    pub fn start_core(&self, index: usize) -> Core {
        let router = Rc::new(Router::new(self.clone(), index));
        let own_bays = (0..self.0.drives.len()).filter(|bay| self.core_of(*bay) == index);
        let mut tasks: Vec<_> =
            own_bays.map(|bay| Task::spawn(bay::run(router.clone(), bay))).collect();
        if index == router::COORDINATOR_CORE {
            tasks.push(Task::spawn(coordinator::run(router.clone())));
        }
        Core { _receiver: Task::spawn(router.clone().receive()), router, tasks }
    }

    pub fn status(&self) -> Status {
        self.0.board.status(self.0.cluster)
    }

    /// Why the node must not run at all, as when another process has one of its drives.
    pub fn refusal(&self) -> Option<String> {
        self.0.board.refusal()
    }

    fn core_of(&self, bay: usize) -> usize {
        bay % self.0.mailboxes.len()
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

    /// Closes this core's drives. Requests on every core should have finished before.
    pub async fn stop(mut self) {
        // Otherwise the drives that close first would be voted out of their groups.
        self.router.board().note_stopping();
        self.tasks.clear();
        join_all(self.router.members().iter().map(|member| member.store.close())).await;
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        // Members and the router hold each other.
        self.router.remove_members();
    }
}
