use std::fmt;

use bytes::Bytes;
use scree_log::{Handle, Stretch};

use crate::thread::Thread;
use crate::{Checkpoint, LogInfo, Record, Result, Retention};

/// A sequence of records, which any number of clients may append to and read.
///
/// One client's appends take effect in the order in which their futures are first polled, and
/// share writes to the drives. If the cluster fails one, those that wait behind it fail too;
/// after [`crate::Error::TailMoved`], only the conditional ones.
#[derive(Clone)]
pub struct Log {
    pub(crate) thread: Thread,
    pub(crate) handle: Handle,
}

impl Log {
    async fn run<T: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(scree_log::Log) -> std::result::Result<T, scree_log::Error>
        + Send
        + 'static,
    ) -> Result<T> {
        let handle = self.handle.clone();
        self.thread.run(async move |local| work(local.logs.resume(handle)).await).await
    }

    /// Returns once the record is durable, with its position.
    pub async fn append(&self, record: impl Into<Bytes>) -> Result<u64> {
        self.append_batch(vec![record.into()]).await
    }

    /// Appends all records or none, at consecutive positions, and gives the first.
    pub async fn append_batch(&self, records: Vec<Bytes>) -> Result<u64> {
        self.run(async move |log| log.append(records, None).await).await
    }

    /// The same, but only if the first record would have the position `tail`.
    pub async fn append_at(&self, tail: u64, records: Vec<Bytes>) -> Result<u64> {
        self.run(async move |log| log.append(records, Some(tail)).await).await
    }

    /// From now on, only the log that is returned and its clones can append. Once another has
    /// taken it in turn, they can change nothing.
    pub async fn take(&self) -> Result<Self> {
        let handle = self.run(async |log| log.take().await.map(|log| log.handle())).await?;
        Ok(Self { thread: self.thread.clone(), handle })
    }

    /// Ends what [`Self::take`] began, so that anyone can append. Dropping a log does not.
    pub async fn release(self) -> Result<()> {
        self.run(async |log| log.release().await).await
    }

    /// Its bounds and settings.
    pub async fn info(&self) -> Result<LogInfo> {
        let handle = self.handle.clone();
        self.thread.run(async move |local| local.logs.info(&local.logs.resume(handle)).await).await
    }

    /// The record at one position.
    pub async fn read(&self, position: u64) -> Result<Record> {
        self.run(async move |log| log.read(position).await).await
    }

    /// Reads from `position` up to the tail.
    pub fn forward(&self, position: u64) -> Reader {
        self.reader(Way::Forward, position)
    }

    /// Reads from `position` on, and waits at the tail for more.
    pub fn follow(&self, position: u64) -> Reader {
        self.reader(Way::Follow, position)
    }

    /// Reads from `position`, or from the last record if that is lower, back to the first.
    pub fn backward(&self, position: u64) -> Reader {
        self.reader(Way::Backward, position.saturating_add(1))
    }

    fn reader(&self, way: Way, at: u64) -> Reader {
        Reader { log: self.clone(), way, at }
    }

    /// Gives up one record. One that is gone already is no error.
    pub async fn invalidate(&self, position: u64) -> Result<()> {
        self.run(async move |log| log.invalidate(position).await).await
    }

    /// Gives up the records below `position`.
    pub async fn trim(&self, position: u64) -> Result<()> {
        self.run(async move |log| log.trim(position).await).await
    }

    /// Gives up the records outside `retention`, once, and returns the first position left.
    pub async fn trim_to(&self, retention: Retention) -> Result<u64> {
        self.run(async move |log| log.trim_to(retention).await).await
    }

    /// Has the cluster trim the log from now on.
    pub async fn set_retention(&self, retention: Retention) -> Result<()> {
        self.run(async move |log| log.set_retention(retention).await).await
    }

    /// Names a position up to the tail, or with `None`, forgets the name. It keeps nothing from
    /// being trimmed.
    pub async fn set_checkpoint(&self, name: &str, position: Option<u64>) -> Result<()> {
        let name = name.to_owned();
        self.run(async move |log| log.set_checkpoint(&name, position).await).await
    }

    /// The position that the name was given last.
    pub async fn checkpoint(&self, name: &str) -> Result<Option<u64>> {
        let name = name.to_owned();
        self.run(async move |log| log.checkpoint(&name).await).await
    }

    /// The checkpoint with the highest position.
    pub async fn latest_checkpoint(&self) -> Result<Option<Checkpoint>> {
        self.run(async |log| log.latest_checkpoint().await).await
    }
}

impl fmt::Debug for Log {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Log").finish_non_exhaustive()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Way {
    Forward,
    Follow,
    Backward,
}

/// Reads a log's records in order, and skips those that are invalidated.
#[derive(Debug)]
pub struct Reader {
    log: Log,
    way: Way,
    /// The next position; or backward, the one above it.
    at: u64,
}

impl Reader {
    /// The next records, up to some MiB of them; `None` at the end. It may be cancelled, or called
    /// again after an error. If a trim overtakes it, a forward reader gets
    /// [`crate::Error::Trimmed`], and a backward one ends.
    pub async fn next(&mut self) -> Result<Option<Vec<Record>>> {
        let (way, mut at) = (self.way, self.at);
        let read = self.log.run(async move |log| {
            loop {
                let stretch = match way {
                    Way::Backward => log.read_backward(at).await?,
                    Way::Forward | Way::Follow => log.read_forward(at).await?,
                };
                if way != Way::Follow || !stretch.records.is_empty() {
                    return Ok(stretch);
                }
                at = stretch.next;
                log.wait_for(at).await?;
            }
        });
        let Stretch { records, next } = read.await?;
        self.at = next;
        Ok(Some(records).filter(|records| !records.is_empty()))
    }
}
