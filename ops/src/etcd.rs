//! The connection to etcd. Its calls run on the control thread, for the coordinator on core 0.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use etcd_client::{
    Certificate, Client, Compare, CompareOp, ConnectOptions, DeleteOptions, GetOptions, Identity,
    TlsOptions, Txn, TxnOp, WatchOptions,
};
use scree_cluster::Transaction;
use scree_io::{Mailbox, Pending};
use tokio::runtime::Handle;
use tokio::sync::{oneshot, watch};

use crate::config::EtcdAccess;

/// Less than the coordinator's own, so that an endpoint which is silent is noticed here.
const PATIENCE: Duration = Duration::from_millis(1500);
/// etcd hangs up on clients that ping more often than every five seconds.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const ANSWER_BYTES_MAX: usize = 32 << 20;

pub struct Etcd {
    endpoints: Arc<Endpoints>,
    runtime: Handle,
}

/// One is used until it fails, and then the next.
struct Endpoints {
    all: Vec<(String, Client)>,
    current: watch::Sender<usize>,
}

fn read_pem(key: &str, path: &PathBuf) -> Result<Vec<u8>> {
    std::fs::read(path).with_context(|| format!("cannot read `{key}`, {}", path.display()))
}

fn tls_options(access: &EtcdAccess) -> Result<Option<TlsOptions>> {
    let Some(authority) = &access.authority else { return Ok(None) };
    let tls =
        TlsOptions::new().ca_certificate(Certificate::from_pem(read_pem("etcd_ca", authority)?));
    let Some((certificate, key)) = &access.identity else { return Ok(Some(tls)) };
    let identity =
        Identity::from_pem(read_pem("etcd_cert", certificate)?, read_pem("etcd_key", key)?);
    Ok(Some(tls.identity(identity)))
}

/// The innermost cause: the layers around it only name themselves.
fn explain(error: &etcd_client::Error) -> String {
    let (mut cause, said): (&dyn std::error::Error, _) = match error {
        etcd_client::Error::GRpcStatus(status) => (status, Some(status.message())),
        etcd_client::Error::TransportError(error) => (error, None),
        other => (other, None),
    };
    if let Some(said) = said.filter(|_| cause.source().is_none()) {
        return said.into();
    }
    while let Some(inner) = cause.source() {
        cause = inner;
    }
    cause.to_string()
}

impl Etcd {
    /// Checks the certificates. Nothing is sent before the first call.
    pub async fn new(access: &EtcdAccess) -> Result<Self> {
        let mut options = ConnectOptions::new()
            .with_connect_timeout(PATIENCE)
            .with_keep_alive(PING_INTERVAL, PING_INTERVAL)
            .with_keep_alive_while_idle(false)
            .with_require_leader(true);
        if let Some(tls) = tls_options(access)? {
            options = options.with_tls(tls);
        }
        let mut all = Vec::new();
        for url in &access.endpoints {
            let client = Client::connect([url], Some(options.clone())).await.map_err(|error| {
                anyhow!("cannot use etcd at {url}: {}; check `etcd`, and that `etcd_ca`, `etcd_cert` and `etcd_key` are PEM files", explain(&error))
            })?;
            all.push((url.clone(), client));
        }
        let endpoints = Arc::new(Endpoints { all, current: watch::Sender::new(0) });
        Ok(Self { endpoints, runtime: Handle::current() })
    }

    /// Succeeds if any endpoint answers a read.
    pub async fn check(&self) -> Result<()> {
        let mut problems = Vec::new();
        while problems.len() < self.endpoints.all.len() {
            match self
                .endpoints
                .call(|client| range(client, "/scree".into().."/scree/".into()))
                .await
            {
                Ok(_) => return Ok(()),
                Err(problem) => problems.push(problem.to_string()),
            }
        }
        Err(anyhow!("etcd cannot be reached: {}", problems.join("; ")))
    }

    /// Only a mailbox wakes a core from another thread.
    fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = io::Result<T>> + Send + 'static,
    ) -> Pending<T> {
        let (outcome, (wanted, abandoned)) = (Arc::new(Mailbox::new(1)), oneshot::channel::<()>());
        let sender = outcome.clone();
        self.runtime.spawn(async move {
            tokio::select! {
                result = work => drop(sender.try_send(result)),
                _ = abandoned => {}
            }
        });
        Box::pin(async move {
            let _wanted = wanted;
            outcome.recv().await
        })
    }
}

impl Endpoints {
    async fn call<T, F>(&self, call: impl FnOnce(Client) -> F) -> io::Result<T>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        let at = *self.current.borrow();
        let (url, client) = &self.all[at];
        let problem = match tokio::time::timeout(PATIENCE, call(client.clone())).await {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(error)) => explain(&error),
            Err(_) => "no answer".into(),
        };
        self.current.send_replace((at + 1) % self.all.len());
        Err(io::Error::other(format!("{url}: {problem}")))
    }

    /// A watch that is cancelled, as one from a compacted revision is, counts as a change.
    async fn wait(&self, key: String, revision: i64) -> io::Result<()> {
        let mut current = self.current.subscribe();
        let mut client = self.all[*current.borrow_and_update()].1.watch_client();
        let change = async {
            let from = WatchOptions::new().with_start_revision(revision + 1);
            let mut stream = client.watch(key, Some(from)).await?;
            while stream
                .message()
                .await?
                .is_some_and(|news| !news.canceled() && news.events().is_empty())
            {}
            Ok(())
        };
        tokio::select! {
            outcome = change => outcome.map_err(|error| io::Error::other(explain(&error))),
            _ = current.changed() => Ok(()),
        }
    }
}

async fn range(
    client: Client,
    keys: Range<String>,
) -> Result<(i64, Vec<Bytes>), etcd_client::Error> {
    let mut client = client.kv_client().max_decoding_message_size(ANSWER_BYTES_MAX);
    let found = client.get(keys.start, Some(GetOptions::new().with_range(keys.end))).await?;
    let values = found.kvs().iter().map(|pair| Bytes::copy_from_slice(pair.value()));
    Ok((found.header().map_or(0, |header| header.revision()), values.collect()))
}

async fn transact(
    mut client: Client,
    transaction: Transaction,
) -> Result<Option<i64>, etcd_client::Error> {
    let guard = transaction.guard.map(|(key, value)| match value {
        Some(value) => Compare::value(key, CompareOp::Equal, value),
        None => Compare::version(key, CompareOp::Equal, 0),
    });
    let delete = |keys: Range<String>| {
        TxnOp::delete(keys.start, Some(DeleteOptions::new().with_range(keys.end)))
    };
    let deletes = transaction.deletes.into_iter().filter(|keys| !keys.is_empty()).map(delete);
    let puts = transaction.puts.into_iter().map(|(key, value)| TxnOp::put(key, value, None));
    let transaction =
        Txn::new().when(Vec::from_iter(guard)).and_then(Vec::from_iter(deletes.chain(puts)));
    let outcome = client.txn(transaction).await?;
    Ok(outcome.succeeded().then(|| outcome.header().map_or(0, |header| header.revision())))
}

impl scree_cluster::Etcd for Etcd {
    fn range(&self, keys: Range<String>) -> Pending<(i64, Vec<Bytes>)> {
        let endpoints = self.endpoints.clone();
        self.run(async move { endpoints.call(|client| range(client, keys)).await })
    }

    fn transact(&self, transaction: Transaction) -> Pending<Option<i64>> {
        let endpoints = self.endpoints.clone();
        self.run(async move { endpoints.call(|client| transact(client, transaction)).await })
    }

    fn wait(&self, key: String, revision: i64) -> Pending<()> {
        let endpoints = self.endpoints.clone();
        self.run(async move { endpoints.wait(key, revision).await })
    }
}
