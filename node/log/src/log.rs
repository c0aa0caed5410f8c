//! One log: its head, and who may change it.

use std::time::Duration;

use bytes::Bytes;
use scree_io::{random, sleep};
use scree_records::{Batch, Change, Client, Expect, Name, PoolId, Stamp};

use crate::append::Queues;
use crate::head::{HEAD, Head, Label};
use crate::{Error, Result, Retention};

/// All that says which log is meant, and by whom. Unlike a [`Log`], it can cross threads.
#[derive(Clone, Debug)]
pub struct Handle {
    pub(crate) locator: Bytes,
    pub(crate) id: u64,
    pub(crate) pool: PoolId,
    /// It has taken the log, and may change nothing once it has lost it.
    pub(crate) writer: Option<u64>,
}

#[derive(Clone)]
pub struct Log {
    pub(crate) client: Client,
    pub(crate) queues: Queues,
    pub(crate) handle: Handle,
}

/// Call after each conflict: random pauses let every contender have its turn.
pub(crate) async fn give_way(conflicts: &mut u32) {
    *conflicts += 1;
    sleep(Duration::from_micros(random() % (250 << (*conflicts).min(8)))).await;
}

impl Log {
    pub(crate) fn with_head(client: Client, queues: Queues, locator: Bytes, head: &Head) -> Self {
        let handle = Handle { locator, id: head.label.id, pool: head.pool, writer: None };
        Self { client, queues, handle }
    }

    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// A name that is this log's alone.
    pub(crate) fn name(&self, family: u8, rest: &[u8]) -> Name {
        Name::new(family, [&self.handle.id.to_be_bytes(), rest].concat())
    }

    pub(crate) async fn stamped_head(&self) -> Result<(Stamp, Head)> {
        let (stamp, record) =
            self.client.get(&self.handle.locator, &HEAD).await?.ok_or(Error::Absent)?;
        let head = Head::decode(record.summary)?;
        let is_ours = head.label.id == self.handle.id && !head.label.deleted;
        is_ours.then_some((stamp, head)).ok_or(Error::Absent)
    }

    pub(crate) async fn head(&self) -> Result<Head> {
        Ok(self.stamped_head().await?.1)
    }

    /// The position that the next record will have.
    pub async fn tail(&self) -> Result<u64> {
        Ok(self.head().await?.tail)
    }

    /// For a change other than an append, which fails unless its batch has the [`Self::guard`].
    pub(crate) async fn head_to_change(&self) -> Result<Head> {
        let is_allowed = |head: &Head| self.handle.writer.is_none_or(|it| it == head.label.writer);
        Some(self.head().await?).filter(is_allowed).ok_or(Error::Fenced)
    }

    pub(crate) fn guard(&self) -> (Name, Expect) {
        Label::guard(self.handle.id, self.handle.writer)
    }

    /// Says whether the conditions held.
    pub(crate) async fn commit(
        &self,
        conditions: Vec<(Name, Expect)>,
        changes: Vec<Change>,
    ) -> Result<bool> {
        match self
            .client
            .commit(Batch { locator: self.handle.locator.clone(), conditions, changes })
            .await
        {
            Err(scree_records::Error::Conflict) => Ok(false),
            outcome => Ok(outcome.map(|_| true)?),
        }
    }

    /// Changes the label, whatever is appended meanwhile. Gives the head as it was changed.
    pub(crate) async fn relabel(&self, change: impl Fn(&mut Head) -> Result<()>) -> Result<Head> {
        let mut conflicts = 0;
        loop {
            let mut head = self.head_to_change().await?;
            let before = head.label.clone();
            change(&mut head)?;
            let changes = vec![Change::Relabel(HEAD, head.label.encode())];
            if head.label == before || self.commit(vec![before.unchanged()], changes).await? {
                return Ok(head);
            }
            give_way(&mut conflicts).await;
        }
    }

    pub(crate) async fn set_label(&self, change: impl Fn(&mut Label)) -> Result<Head> {
        self.relabel(|head| {
            change(&mut head.label);
            Ok(())
        })
        .await
    }

    /// From now on only the log that is returned appends, whoever had taken it before.
    pub async fn take(&self) -> Result<Self> {
        let (mut log, writer) = (self.clone(), random() | 1);
        log.handle.writer = None;
        log.set_label(|label| label.writer = writer).await?;
        log.handle.writer = Some(writer);
        Ok(log)
    }

    /// Lets anyone append again.
    pub async fn release(&self) -> Result<()> {
        self.handle.writer.ok_or(Error::Invalid("only a log that was taken can be released"))?;
        self.set_label(|label| label.writer = 0).await.map(drop)
    }

    pub async fn set_retention(&self, retention: Retention) -> Result<()> {
        self.set_label(|label| label.retention = retention).await.map(drop)
    }
}
