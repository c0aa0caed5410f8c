//! The way from the control thread to core 0, where the cluster takes commands.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use futures_util::future::LocalBoxFuture;
use scree_cluster::Admin;
use scree_io::{Mailbox, Task};
use scree_records::Client;
use tokio::sync::oneshot;

use super::COMMANDS_MAX;

const STOPPED: &str = "the node stopped before it had finished";

type Job = Box<dyn FnOnce(Admin, Client) -> LocalBoxFuture<'static, ()> + Send>;

#[derive(Clone)]
pub struct Desk {
    in_turn: Arc<Mailbox<Job>>,
    beside: Arc<Mailbox<Job>>,
}

fn busy() -> anyhow::Error {
    anyhow!("too many commands are under way: try again")
}

impl Desk {
    pub fn new() -> Self {
        let mailbox = || Arc::new(Mailbox::new(COMMANDS_MAX));
        Self { in_turn: mailbox(), beside: mailbox() }
    }

    /// Does jobs on the calling core, until the task is dropped.
    pub fn open(&self, admin: Admin, client: Client) -> Task<()> {
        let Self { in_turn, beside } = self.clone();
        Task::spawn(async move {
            let one_at_a_time = async {
                loop {
                    in_turn.recv().await(admin.clone(), client.clone()).await;
                }
            };
            let at_once = async {
                loop {
                    scree_io::spawn(beside.recv().await(admin.clone(), client.clone()));
                }
            };
            futures_util::future::join(one_at_a_time, at_once).await;
        })
    }

    /// Unlike [`Self::run`], it waits for no other job: a revocation must not.
    pub async fn run_beside<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Admin, Client) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (done, outcome) = oneshot::channel();
        let job: Job = Box::new(move |admin, client| {
            Box::pin(async move { drop(done.send(work(admin, client).await)) })
        });
        self.beside.try_send(job).map_err(|_| busy())?;
        outcome.await.context(STOPPED)?
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Admin, Client) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (done, outcome) = oneshot::channel();
        let job: Job = Box::new(move |admin, client| {
            Box::pin(async move { drop(done.send(work(admin, client).await)) })
        });
        self.in_turn.try_send(job).map_err(|_| busy())?;
        outcome.await.context(STOPPED)?
    }
}
