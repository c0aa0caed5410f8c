//! A core's connections, from accept to close.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::{Either, select};
use scree_io::{Listener, Stream, Task, now, sleep, timeout};
use scree_records::Client;
use tokio::sync::{Notify, watch};

use crate::access::Caller;
use crate::audit::{self, Outcome};
use crate::auth::{Payload, Signature, is_amz};
use crate::error::{Error, Result};
use crate::http::{Closed, Connection, DateCache, Method, Request, Response, Socket};
use crate::metrics::Recorder;
use crate::operations::{self, Call, Service};
use crate::route::Operation;
use crate::{Limits, Metrics, Settings, dates};

const DRAIN_MAX: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

struct Server {
    settings: Settings,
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
    let _hashers = [0, 1].map(|index| {
        let server = server.clone();
        Task::spawn(async move { server.service.hashers[index].run().await })
    });
    let metrics = server.metrics.clone();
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
    fn limits(&self) -> Limits {
        *self.settings.limits.borrow()
    }

    async fn wait_for_fewer_than(&self, connections: usize) {
        while self.connections.borrow().len() >= connections {
            self.connection_closed.notified().await;
        }
    }

    async fn accept(self: &Rc<Self>, listener: Listener) {
        let mut failing = false;
        for id in 0.. {
            self.wait_for_fewer_than(self.limits().connections_max).await;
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
        let Limits { idle_timeout, request_timeout, .. } = self.limits();
        let address = stream.peer();
        let Ok(socket) = Socket::new(stream, self.settings.tls.as_ref()) else { return };
        let mut connection = Connection::new(socket, request_timeout, self.metrics.clone());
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
            match Box::pin(self.exchange(&mut connection, address)).await {
                Ok(Next::Request) => {}
                Ok(Next::Linger) => return connection.linger().await,
                Err(Closed) => return,
            }
        }
    }

    async fn exchange(
        &self,
        connection: &mut Connection,
        address: Option<IpAddr>,
    ) -> Result<Next, Closed> {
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
                request.is_secure = self.settings.tls.is_some();
                request.find_host_bucket(&self.settings.domains);
                let caller = Caller { address, ..Caller::default() };
                let result =
                    self.answer(&mut request, connection, &caller, time, &mut operation).await;
                head_only = request.method == Method::Head;
                reusable = connection.end_body() && request.keep_alive && !self.stopping.get();
                let error = result.as_ref().err().map(|error| error.code);
                let mut response =
                    result.unwrap_or_else(|error| error.to_response(request.raw_path, id));
                if operation != Operation::Preflight && request.header("origin").is_some() {
                    Box::pin(operations::add_cors_headers(&self.service, &request, &mut response))
                        .await;
                }
                if let Some(log) = &self.settings.audit_log {
                    let outcome = Outcome { request_id: id, status: response.status, error };
                    for line in audit::entries(&request, &caller, operation, outcome) {
                        audit::submit(log, line).await;
                    }
                }
                response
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
        caller: &Caller,
        time: u64,
        operation: &mut Operation,
    ) -> Result<Response> {
        // A browser sends it without credentials, whatever the URL holds.
        let payload = match request.method {
            Method::Options => Ok(Payload::Unsigned),
            _ => self.authenticate(request, caller, time).await,
        };
        *operation = Operation::of(request);
        let payload = payload?;
        request.merge_repeats()?;
        if *operation != Operation::Preflight {
            operation.admit(request)?;
        }
        let call = Call { service: &self.service, operation: *operation, request, caller };
        operations::perform(call, connection, payload).await
    }

    async fn authenticate(
        &self,
        request: &mut Request<'_>,
        caller: &Caller,
        time: u64,
    ) -> Result<Payload> {
        let Some((how, access_key)) = Signature::of(request)? else {
            request.hoist(is_amz)?;
            return Payload::without_v4(request);
        };
        let credential = self.service.accounts.credential(access_key).await?;
        let payload = credential.auth.verify(request, how, time)?;
        caller.signed.get_or_init(|| (credential, how));
        Ok(payload)
    }
}
