use std::fmt;

use bytes::Bytes;
use scree_net::Holder;

use crate::thread::Thread;
use crate::{Batch, Entry, Error, Key, Log, LogInfo, Result, Retention, Value, Version};

/// One namespace of a cluster. Clones share their thread and connections.
#[derive(Clone)]
pub struct Client {
    thread: Thread,
}

impl Client {
    /// `nodes` has one or more `host:port`, with commas between them; the others are found from
    /// these. `token` and `key` are as `scree token create` prints them.
    pub async fn connect(nodes: &str, token: &str, key: &str) -> Result<Self> {
        let key =
            key.parse().map_err(|error| Error::Invalid(format!("the holder's key: {error}")))?;
        let holder = Holder::new(token, key).map_err(Error::Denied)?;
        Ok(Self { thread: Thread::start(nodes.into(), holder).await? })
    }

    /// Connects with `SCREE_NODES`, `SCREE_TOKEN` and `SCREE_KEY`.
    pub async fn from_env() -> Result<Self> {
        let [nodes, token, key] = ["SCREE_NODES", "SCREE_TOKEN", "SCREE_KEY"].map(|name| {
            let lack =
                || Error::Invalid(format!("{name} is not set: `scree token create` prints it"));
            std::env::var(name).ok().filter(|value| !value.trim().is_empty()).ok_or_else(lack)
        });
        Self::connect(&nodes?, &token?, &key?).await
    }

    /// The key's value, if it has one.
    pub async fn get(&self, key: impl Into<Key>) -> Result<Option<Value>> {
        let key = key.into();
        self.thread.run(async move |local| local.get(&key).await).await
    }

    /// Returns once the value is durable.
    pub async fn put(&self, key: impl Into<Key>, data: impl Into<Bytes>) -> Result<Version> {
        self.commit(Batch::new().put(key, data)).await
    }

    /// A key that has no value is no error.
    pub async fn delete(&self, key: impl Into<Key>) -> Result<()> {
        self.commit(Batch::new().delete(key)).await.map(drop)
    }

    /// Returns once the batch is durable, with the version of all that it has put.
    pub async fn commit(&self, batch: Batch) -> Result<Version> {
        self.thread.run(async move |local| local.commit(batch).await).await
    }

    /// The next keys behind `after` whose names start with `prefix`, by name and then by field.
    /// The listing is complete when this is empty.
    pub async fn list(&self, prefix: impl AsRef<[u8]>, after: Option<&Key>) -> Result<Vec<Entry>> {
        let (prefix, after) = (Key::from(prefix), after.cloned());
        self.thread.run(async move |local| local.list(&prefix, false, after).await).await
    }

    /// The same for the fields of one name. Each page shows them as they were at one moment.
    pub async fn list_fields(
        &self,
        name: impl AsRef<[u8]>,
        after: Option<&Key>,
    ) -> Result<Vec<Entry>> {
        let (name, after) = (Key::from(name), after.cloned());
        self.thread.run(async move |local| local.list(&name, true, after).await).await
    }

    /// Follows a key's value.
    pub fn watch(&self, key: impl Into<Key>) -> Watch {
        Watch { client: self.clone(), key: key.into(), seen: None }
    }

    /// Creates an empty log, in the token's pool. Its name has 1 to 255 bytes.
    pub async fn create_log(&self, name: &str, retention: Retention) -> Result<Log> {
        let name = name.to_owned();
        let create = self.thread.run(async move |local| {
            local.logs.create(&name, local.pool, retention).await.map(|log| log.handle())
        });
        Ok(Log { handle: create.await?, thread: self.thread.clone() })
    }

    /// Takes as long for any log, however many records it has.
    pub async fn open_log(&self, name: &str) -> Result<Log> {
        let name = name.to_owned();
        let open = self
            .thread
            .run(async move |local| local.logs.open(&name).await.map(|log| log.handle()));
        Ok(Log { handle: open.await?, thread: self.thread.clone() })
    }

    /// The next logs behind the name `after`. The listing is complete when this is empty.
    pub async fn list_logs(&self, after: Option<&str>) -> Result<Vec<LogInfo>> {
        let after = after.map(String::from);
        self.thread.run(async move |local| local.logs.list(after.as_deref()).await).await
    }

    /// Deletes a log with its records and checkpoints, even if a writer has taken it.
    pub async fn delete_log(&self, name: &str) -> Result<()> {
        let name = name.to_owned();
        self.thread.run(async move |local| local.logs.delete(&name).await).await
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Client").finish_non_exhaustive()
    }
}

/// The values of one key, as they change.
#[derive(Debug)]
pub struct Watch {
    client: Client,
    key: Key,
    /// What the last call gave.
    seen: Option<Option<Version>>,
}

impl Watch {
    /// The first call gives the present value. Each later one waits for another, and gives the
    /// latest: values in between may be skipped. It may be cancelled, or called again after an error.
    pub async fn next(&mut self) -> Result<Option<Value>> {
        let (key, seen) = (self.key.clone(), self.seen);
        let value = self.client.thread.run(async move |local| match seen {
            Some(seen) => local.get_changed(&key, seen).await,
            None => local.get(&key).await,
        });
        let value = value.await?;
        self.seen = Some(value.as_ref().map(|value| value.version));
        Ok(value)
    }
}
