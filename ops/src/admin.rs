//! The admin port. It runs on the control thread, and only a command waits for a core or drive.

mod command;
mod desk;
mod operator;
mod order;
mod overview;
mod page;
mod tokens;
pub mod transfer;
mod volumes;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{
    ALLOW, AUTHORIZATION, CACHE_CONTROL, CONTENT_TYPE, HeaderValue, UPGRADE, WWW_AUTHENTICATE,
    X_CONTENT_TYPE_OPTIONS,
};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::{Registry, TextEncoder};
use scree_cluster::Node;
use scree_io::Flag;
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::metrics;
use crate::serve::{Live, Vitals};
pub use command::{ClassChoice, Command, Leaving};
pub use desk::Desk;
pub use operator::Operator;
pub use order::{Limit, Order};
pub use overview::{History, Overview, Sample};
pub use tokens::{Issued, TokenEntry, TokenOrder, Wish};

pub use volumes::{VolumeOrder, VolumeReport};

pub const HEALTH_ROUTE: &str = "/healthz";
pub const HEALTHY: &str = "ok\n";
pub const STATUS_ROUTE: &str = "/status";
pub const METRICS_ROUTE: &str = "/metrics";
pub const OVERVIEW_ROUTE: &str = "/overview";
pub const COMMAND_ROUTE: &str = "/command";
pub const TRANSFER_ROUTE: &str = "/transfer";
/// How long an answer is waited for. The command itself goes on.
pub const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);

const CONNECTIONS_MAX: usize = 256;
const HEAD_BYTES_MAX: usize = 16 << 10;
const BODY_BYTES_MAX: usize = 32 << 10;
const COMMANDS_MAX: usize = 16;
/// A connection carries one request, and this is the time for all of it, unless it is a command.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const TEXT: &str = "text/plain; charset=utf-8";
const JSON: &str = "application/json";

pub struct Admin {
    pub node: Node,
    pub operator: Arc<Operator>,
    pub live: Arc<Live>,
    pub vitals: Arc<Vitals>,
    pub history: History,
    pub survey: crate::fs::Survey,
    pub start_time: SystemTime,
    pub index_bytes_max: usize,
    pub registry: Registry,
    /// Raised once every core listens and the node's files are written.
    pub started: Flag,
    pub stopping: Flag,
}

impl Admin {
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let (admin, slots) = (self, Arc::new(Semaphore::new(CONNECTIONS_MAX)));
        let [commands, transfers] = [(); 2].map(|()| Arc::new(Semaphore::new(COMMANDS_MAX)));
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            // An export may wait for its reader for any time, so only this notices one that has gone.
            _ = rustix::net::sockopt::set_socket_keepalive(&stream, true);
            let (admin, commands, transfers) = (admin.clone(), commands.clone(), transfers.clone());
            tokio::spawn(async move {
                let accepted = Flag::new();
                let service = service_fn(|request: Request<Incoming>| async {
                    Ok::<_, Infallible>(match request.uri().path() {
                        COMMAND_ROUTE | TRANSFER_ROUTE | STATUS_ROUTE | OVERVIEW_ROUTE
                            if !admin.is_trusted(&request) =>
                        {
                            unauthorized()
                        }
                        COMMAND_ROUTE => admin.command(request, &commands, &accepted).await,
                        TRANSFER_ROUTE => admin.transfer(request, &transfers),
                        path => admin.answer(request.method(), path),
                    })
                });
                let connection = http1::Builder::new()
                    .keep_alive(false)
                    .half_close(true)
                    .max_buf_size(HEAD_BYTES_MAX)
                    .serve_connection(TokioIo::new(stream), service)
                    .with_upgrades();
                // A broken or slow client is its own problem.
                let mut connection = pin!(connection);
                if timeout(CONNECTION_TIMEOUT, &mut connection).await.is_err()
                    && accepted.is_raised()
                {
                    let _ = timeout(COMMAND_TIMEOUT, connection).await;
                }
                drop(slot);
            });
        }
    }

    fn is_trusted(&self, request: &Request<Incoming>) -> bool {
        let credential = request.headers().get(AUTHORIZATION).map(HeaderValue::as_bytes);
        let token = credential.and_then(|credential| credential.strip_prefix(b"Bearer "));
        token.is_some_and(|token| token.ct_eq(self.live.admin_token.borrow().as_bytes()).into())
    }

    fn admit(&self, slots: &Arc<Semaphore>) -> Result<OwnedSemaphorePermit, &'static str> {
        if self.stopping.is_raised() || !self.started.is_raised() {
            return Err("the node is starting or stopping: try again\n");
        }
        slots.clone().try_acquire_owned().or(Err("too many commands are under way: try again\n"))
    }

    fn transfer(
        &self,
        request: Request<Incoming>,
        slots: &Arc<Semaphore>,
    ) -> Response<Full<Bytes>> {
        if request.headers().get(UPGRADE).is_none_or(|protocol| protocol != transfer::PROTOCOL) {
            let why = "this is for `scree volume` of the same release\n";
            return respond(StatusCode::BAD_REQUEST, TEXT, why);
        }
        let (slot, operator) = match self.admit(slots) {
            Ok(slot) => (slot, self.operator.clone()),
            Err(why) => return respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, why),
        };
        tokio::spawn(async move {
            let _slot = slot;
            if let Ok(upgraded) = hyper::upgrade::on(request).await {
                transfer::serve(&operator, TokioIo::new(upgraded)).await;
            }
        });
        let mut response = respond(StatusCode::SWITCHING_PROTOCOLS, TEXT, "");
        response.headers_mut().insert(UPGRADE, HeaderValue::from_static(transfer::PROTOCOL));
        response
    }

    async fn command(
        &self,
        request: Request<Incoming>,
        slots: &Arc<Semaphore>,
        accepted: &Flag,
    ) -> Response<Full<Bytes>> {
        if request.method() != Method::POST {
            let mut response = respond(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use POST\n");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("POST"));
            return response;
        }
        let Ok(body) = Limited::new(request.into_body(), BODY_BYTES_MAX).collect().await else {
            return respond(StatusCode::PAYLOAD_TOO_LARGE, TEXT, "send at most 32 KiB, whole\n");
        };
        let command = match serde_json::from_slice(&body.to_bytes()) {
            Ok(command) => command,
            Err(error) => {
                return respond(StatusCode::BAD_REQUEST, TEXT, format!("not a command: {error}\n"));
            }
        };
        let slot = match self.admit(slots) {
            Ok(slot) => slot,
            Err(why) => return respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, why),
        };
        accepted.raise();
        // A task of its own, so that a client that leaves does not stop it half way.
        let operator = self.operator.clone();
        let task = tokio::spawn(async move {
            let _slot = slot;
            operator.carry_out(command).await
        });
        match task.await.map_err(anyhow::Error::from).flatten() {
            Ok(answer) => respond(StatusCode::OK, JSON, answer.to_string()),
            Err(error) => respond(StatusCode::CONFLICT, TEXT, format!("{error:#}\n")),
        }
    }

    fn answer(&self, method: &Method, path: &str) -> Response<Full<Bytes>> {
        if method != Method::GET && method != Method::HEAD {
            let mut response = respond(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        if let Some(response) = page::file(path, || self.node.status().health) {
            return response;
        }
        let (kind, body) = match path {
            HEALTH_ROUTE => (TEXT, Ok(HEALTHY.into())),
            "/readyz" => match self.why_not_ready() {
                Some(why) => return respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, why),
                None => (TEXT, Ok("ready\n".into())),
            },
            METRICS_ROUTE => (prometheus::TEXT_FORMAT, self.metrics()),
            STATUS_ROUTE => (JSON, serde_json::to_string(&self.node.status()).map_err(Into::into)),
            OVERVIEW_ROUTE => {
                let overview = self.history.overview(
                    self.node.status(),
                    self.operator.exports.served(),
                    self.survey.latest(),
                );
                (JSON, serde_json::to_string(&overview).map_err(Into::into))
            }
            _ => {
                let routes =
                    "the routes are /, /healthz, /readyz, /status, /metrics and /command\n";
                return respond(StatusCode::NOT_FOUND, TEXT, routes);
            }
        };
        match body {
            Ok(body) => respond(StatusCode::OK, kind, body),
            Err(error) => respond(StatusCode::INTERNAL_SERVER_ERROR, TEXT, format!("{error}\n")),
        }
    }

    fn why_not_ready(&self) -> Option<&'static str> {
        if self.stopping.is_raised() {
            Some("stopping\n")
        } else if !self.started.is_raised() {
            Some("starting\n")
        } else if !self.node.status().ready {
            Some("not ready: see `scree status`\n")
        } else {
            None
        }
    }

    fn metrics(&self) -> anyhow::Result<String> {
        let mut families = metrics::snapshot(self);
        families.extend(self.registry.gather());
        Ok(TextEncoder::new().encode_to_string(&families)?)
    }
}

fn unauthorized() -> Response<Full<Bytes>> {
    let why = "send the node's `admin_token` as a bearer token\n";
    let mut response = respond(StatusCode::UNAUTHORIZED, TEXT, why);
    response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    response
}

fn respond(
    status: StatusCode,
    kind: &'static str,
    body: impl Into<Bytes>,
) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    for (name, value) in
        [(CONTENT_TYPE, kind), (CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")]
    {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}
