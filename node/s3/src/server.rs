//! A core's connections, from accept to close.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use scree_client::Client;
use scree_io::{Listener, Stream, Task, now, sleep, timeout};
use tokio::sync::{Notify, watch};

use crate::auth::Authenticator;
use crate::error::{Error, Result};
use crate::http::{Closed, Connection, DateCache, Method, Request, Response};
use crate::metrics::Recorder;
use crate::operations::{self, Service};
use crate::route::Operation;
use crate::{Metrics, Settings, dates};

const DRAIN_MAX: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

struct Server {
    settings: Settings,
    auth: Authenticator,
    service: Service,
    metrics: Rc<Recorder>,
    date: DateCache,
    next_request_id: Cell<u64>,
    connections: RefCell<BTreeMap<u64, Task<()>>>,
    connection_closed: Notify,
    stopping: Cell<bool>,
    stop_signal: watch::Sender<()>,
}

/// Serves S3 on the calling core. Once `stop` completes it accepts nothing more, closes idle
/// connections, gives requests in flight five seconds to finish, and returns.
pub async fn serve(
    listener: Listener,
    client: Client,
    settings: Settings,
    metrics: Metrics,
    stop: impl Future<Output = ()>,
) {
    let server = Rc::new(Server {
        auth: Authenticator::new(&settings.region, &settings.access_key, &settings.secret_key),
        service: Service::new(client, &settings),
        settings,
        metrics: Rc::new(Recorder::new(metrics)),
        date: DateCache::default(),
        next_request_id: Cell::new(scree_io::random()),
        connections: RefCell::default(),
        connection_closed: Notify::new(),
        stopping: Cell::new(false),
        stop_signal: watch::Sender::new(()),
    });
    let (hashing, metrics) = (server.clone(), server.metrics.clone());
    let _hasher = Task::spawn(async move { hashing.service.hasher.run().await });
    let _flusher = Task::spawn(async move { metrics.run().await });

    select(pin!(stop), pin!(server.accept(listener))).await;
    server.stopping.set(true);
    server.stop_signal.send_replace(());
    if timeout(DRAIN_MAX, server.wait_for_fewer_than(1)).await.is_err() {
        let cancelled = server.connections.take();
        tracing::warn!(connections = cancelled.len(), "stopping with S3 requests unfinished");
    }
    server.metrics.flush();
}

enum Next {
    Request,
    Linger,
}

impl Server {
    async fn wait_for_fewer_than(&self, connections: usize) {
        while self.connections.borrow().len() >= connections {
            self.connection_closed.notified().await;
        }
    }

    async fn accept(self: &Rc<Self>, listener: Listener) {
        let mut failing = false;
        for id in 0.. {
            self.wait_for_fewer_than(self.settings.connections_max).await;
            match listener.accept().await {
                Ok(stream) => {
                    failing = false;
                    let server = self.clone();
                    let task = Task::spawn(async move {
                        // The task is listed before it can end, even if it is started at once.
                        scree_io::yield_now().await;
                        server.converse(stream).await;
                        let _finished = server.connections.borrow_mut().remove(&id);
                        server.connection_closed.notify_one();
                    });
                    self.connections.borrow_mut().insert(id, task);
                }
                // Usually a shortage of descriptors, which passes as connections close.
                Err(error) => {
                    if !std::mem::replace(&mut failing, true) {
                        tracing::warn!(%error, "cannot accept S3 connections");
                    }
                    sleep(ACCEPT_RETRY).await;
                }
            }
        }
    }

    async fn converse(&self, stream: Stream) {
        let Settings { idle_timeout, request_timeout, .. } = self.settings;
        let mut connection = Connection::new(stream, request_timeout, self.metrics.clone());
        let mut signal = self.stop_signal.subscribe();
        let mut stopped = pin!(signal.changed());
        while !self.stopping.get() {
            let arrived = {
                let input = pin!(connection.wait_for_input(idle_timeout));
                matches!(select(input, stopped.as_mut()).await, Either::Left((Ok(()), _)))
            };
            if !arrived {
                return;
            }
            // Boxed, so that an idle connection does not hold the state of a request.
            match Box::pin(self.exchange(&mut connection)).await {
                Ok(Next::Request) => {}
                Ok(Next::Linger) => return connection.linger().await,
                Err(Closed) => return,
            }
        }
    }

    async fn exchange(&self, connection: &mut Connection) -> Result<Next, Closed> {
        let mut head = connection.read_head().await;
        let (started, time) = (now(), dates::now_ms() / 1000);
        let id = self.next_request_id.get();
        self.next_request_id.set(id.wrapping_add(1));
        let (mut operation, mut head_only, mut reusable) = (Operation::Unknown, false, false);
        let refuse = |error: &Error| error.to_response("", id);
        let mut response = match head.as_mut().map(|head| Request::parse(head)) {
            Err(error) => refuse(error),
            Ok(Err(error)) => refuse(&error),
            Ok(Ok(mut request)) => {
                connection.begin_body(&request);
                let result = self.answer(&mut request, connection, time, &mut operation).await;
                head_only = request.method == Method::Head;
                reusable = connection.end_body() && request.keep_alive && !self.stopping.get();
                result.unwrap_or_else(|error| error.to_response(request.raw_path, id))
            }
        };
        response.common_headers(&self.date, time, id);
        if !reusable {
            response.header("Connection", "close");
        }
        let status = response.status;
        let sent = response.send(connection, head_only).await;
        self.metrics.request(operation, status, now() - started);
        sent.map(|()| if reusable { Next::Request } else { Next::Linger })
    }

    async fn answer(
        &self,
        request: &mut Request<'_>,
        connection: &mut Connection,
        time: u64,
        operation: &mut Operation,
    ) -> Result<Response> {
        let payload = self.auth.verify(request, time);
        *operation = Operation::of(request);
        let payload = payload?;
        request.merge_repeats()?;
        operation.admit(request)?;
        operations::perform(&self.service, *operation, request, connection, payload).await
    }
}
