//! The way from the control thread to core 0, where the cluster takes commands.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use futures_util::future::LocalBoxFuture;
use scree_client::Client;
use scree_cluster::Admin;
use scree_io::{Mailbox, Task};
use tokio::sync::oneshot;

use super::COMMANDS_MAX;

type Job = Box<dyn FnOnce(Admin, Client) -> LocalBoxFuture<'static, ()> + Send>;

#[derive(Clone)]
pub struct Desk(Arc<Mailbox<Job>>);

impl Desk {
    pub fn new() -> Self {
        Self(Arc::new(Mailbox::new(COMMANDS_MAX)))
    }

    /// Does jobs on the calling core, one at a time, until the task is dropped.
    pub fn open(&self, admin: Admin, client: Client) -> Task<()> {
        let jobs = self.0.clone();
        Task::spawn(async move {
            loop {
                jobs.recv().await(admin.clone(), client.clone()).await;
            }
        })
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(Admin, Client) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (done, outcome) = oneshot::channel();
        let job: Job = Box::new(move |admin, client| {
            Box::pin(async move { drop(done.send(work(admin, client).await)) })
        });
        self.0.try_send(job).map_err(|_| anyhow!("too many commands are under way: try again"))?;
        outcome.await.context("the node stopped before it had finished")?
    }
}
