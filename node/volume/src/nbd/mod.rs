//! The NBD server, after the protocol document of the NetworkBlockDevice project.

mod handshake;
mod input;
mod request;
mod strangers;
mod transmission;

use std::io::ErrorKind;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::select;
use rustls::ServerConfig;
use scree_io::{Listener, Stream, Task, sleep, spawn, timeout};
use scree_records::Client;
use tokio::sync::{Semaphore, watch};

use crate::Exports;
use crate::exports::Core;

/// These are for one core.
const CONNECTIONS_MAX: usize = 4096;
const REQUESTS_BYTES_MAX: usize = 256 << 20;

const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const DRAIN_MAX: Duration = Duration::from_secs(5);
const DRAIN_POLL: Duration = Duration::from_millis(10);

/// One core's.
pub struct Server {
    core: Rc<Core>,
    /// It asks for a client's certificate, and accepts a client without one.
    tls: Option<Arc<ServerConfig>>,
    strangers: strangers::Strangers,
    memory: Arc<Semaphore>,
    strangers_memory: Arc<Semaphore>,
    stopping: watch::Sender<bool>,
    _receiving: Task<std::convert::Infallible>,
}

impl Server {
    /// Keep it until all cores have stopped serving: their connections may need this one.
    pub fn new(
        exports: &Exports,
        core: usize,
        client: Client,
        tls: Option<Arc<ServerConfig>>,
    ) -> Rc<Self> {
        let core = Core::new(exports, core, client);
        Rc::new(Self {
            _receiving: Task::spawn(core.clone().receive()),
            core,
            tls,
            strangers: Default::default(),
            memory: Arc::new(Semaphore::new(REQUESTS_BYTES_MAX)),
            strangers_memory: Arc::new(Semaphore::new(REQUESTS_BYTES_MAX / 2)),
            stopping: watch::Sender::new(false),
        })
    }

    /// Once `stop` completes it takes no more requests, gives those in flight five seconds, and returns.
    pub async fn serve(self: &Rc<Self>, listener: Listener, stop: impl Future<Output = ()>) {
        select(pin!(stop), pin!(self.accept(listener))).await;
        self.stopping.send_replace(true);
        let detached = async {
            while self.core.is_serving_any() {
                sleep(DRAIN_POLL).await;
            }
        };
        if timeout(DRAIN_MAX, detached).await.is_err() {
            tracing::warn!("stopping with NBD requests unfinished");
        }
    }

    async fn stopped(&self) {
        _ = self.stopping.subscribe().wait_for(|stopping| *stopping).await;
    }

    async fn accept(self: &Rc<Self>, listener: Listener) {
        let slots = Arc::new(Semaphore::new(CONNECTIONS_MAX));
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let Ok(stream) = listener.accept().await else {
                // Usually a shortage of descriptors, which passes as connections close.
                sleep(ACCEPT_RETRY).await;
                continue;
            };
            let server = self.clone();
            spawn(async move {
                let (_slot, connections) = (slot, &server.core.volumes.counts().connections);
                connections.fetch_add(1, Relaxed);
                if let Err(error) = server.converse(stream).await {
                    tracing::debug!("an NBD connection has ended: {error}");
                }
                connections.fetch_sub(1, Relaxed);
            });
        }
    }

    async fn converse(self: &Rc<Self>, stream: Stream) -> std::io::Result<()> {
        let peer = stream.peer().ok_or(ErrorKind::NotConnected)?.to_canonical();
        let turn = (!peer.is_loopback()).then(|| self.strangers.admit(Some(peer))).transpose()?;
        let session = Box::pin(handshake::negotiate(self, stream, peer.is_loopback())).await?;
        drop(turn);
        let Some(session) = session else { return Ok(()) };
        transmission::run(self, session).await
    }
}
