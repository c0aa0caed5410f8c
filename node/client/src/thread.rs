//! The thread on which a client works, and the way there.

use std::pin::pin;
use std::rc::Rc;

use futures_util::future::{Either, select};
use scree_log::Logs;
use scree_net::Holder;
use scree_records::{Namespace, PoolId, Remote, Unreached};
use tokio::sync::{mpsc, oneshot};

use crate::error::Inner;
use crate::{Denial, Error, Result};

/// For the chunks that are being read or written.
const MEMORY_BYTES: usize = 256 << 20;

/// What the thread keeps.
pub(crate) struct Local {
    pub records: scree_records::Client,
    pub logs: Logs,
    pub namespace: Namespace,
    /// The token's.
    pub pool: PoolId,
}

type Job = Box<dyn FnOnce(Rc<Local>) + Send>;

/// The thread ends with the last of these. Each job has a caller waiting, which bounds them.
#[derive(Clone)]
pub(crate) struct Thread(mpsc::UnboundedSender<Job>);

impl Thread {
    pub async fn start(nodes: String, holder: Holder) -> Result<Self> {
        let ((jobs, mut queue), (started, start)) =
            (mpsc::unbounded_channel::<Job>(), oneshot::channel());
        let main = move || {
            scree_io::portable::run(async {
                let local = Local::connect(&nodes, holder).await.map(Rc::new);
                let _ = started.send(local.clone().map(drop));
                while let (Ok(local), Some(job)) = (&local, queue.recv().await) {
                    job(local.clone());
                }
            })
        };
        let cannot =
            |why: String| Error::Connection(format!("the client cannot start its thread: {why}"));
        let thread = std::thread::Builder::new().name("scree-client".into()).spawn(main);
        let thread = thread.map_err(|error| cannot(error.to_string()))?;
        match start.await {
            Ok(outcome) => outcome.map(|()| Self(jobs)),
            Err(_) => {
                Err(cannot(thread.join().map_or("it panicked".into(), |it| format!("{it:?}"))))
            }
        }
    }

    /// Jobs begin in the order in which they are given, and end when their callers leave.
    pub async fn run<T: Send + 'static, E: Inner>(
        &self,
        work: impl AsyncFnOnce(&Local) -> std::result::Result<T, E> + Send + 'static,
    ) -> Result<T> {
        let (mut done, outcome) = oneshot::channel();
        let job = move |local: Rc<Local>| {
            scree_io::spawn(async move {
                let outcome = match select(pin!(work(&local)), pin!(done.closed())).await {
                    Either::Left((outcome, _)) => outcome.map_err(Inner::public),
                    Either::Right(_) => return,
                };
                drop(done.send(outcome));
            });
        };
        self.0.send(Box::new(job)).or(Err(Error::Unavailable))?;
        outcome.await.unwrap_or(Err(Error::Unavailable))
    }
}

impl Local {
    async fn connect(nodes: &str, holder: Holder) -> Result<Self> {
        let (namespace, pool) =
            (Namespace::new(&holder.claims.namespace), holder.claims.pool.clone());
        let namespace = namespace.ok_or(Error::Denied(Denial::Namespace))?;
        let remote = Remote::reach(nodes, holder).await.map_err(|failure| match failure {
            Unreached::Address(why) => Error::Invalid(why),
            Unreached::Denied(denial) => Error::Denied(denial),
            Unreached::Node(..) => Error::Connection(failure.to_string()),
        })?;
        let records = scree_records::Client::new(Rc::new(remote), MEMORY_BYTES);
        let pools = records.pools().await.map_err(Inner::public)?;
        let pool =
            pools.into_iter().find(|(_, name)| pool.as_ref().is_none_or(|pool| pool == name));
        let (pool, _) = pool.ok_or(Error::Denied(Denial::Pool))?;
        Ok(Self { logs: Logs::new(records.clone(), namespace.clone()), records, namespace, pool })
    }
}
