//! The admin port. It runs on the control thread and waits for no core or drive.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::header::{ALLOW, CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use prometheus::{Registry, TextEncoder};
use scree_cluster::Node;
use scree_io::Flag;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::metrics;

pub const STATUS_ROUTE: &str = "/status";

const CONNECTIONS_MAX: usize = 256;
const HEAD_BYTES_MAX: usize = 16 << 10;
/// A connection carries one request, and this is the time for all of it.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(5);
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
const TEXT: &str = "text/plain; charset=utf-8";

pub struct Admin {
    pub node: Node,
    pub registry: Registry,
    /// Raised once every core listens and the node's files are written.
    pub started: Flag,
    pub stopping: Flag,
}

impl Admin {
    pub async fn serve(self, listener: TcpListener) {
        let (admin, slots) = (Arc::new(self), Arc::new(Semaphore::new(CONNECTIONS_MAX)));
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let Ok((stream, _)) = listener.accept().await else {
                tokio::time::sleep(ACCEPT_RETRY).await;
                continue;
            };
            let admin = admin.clone();
            tokio::spawn(async move {
                let service = service_fn(|request| {
                    let response = admin.answer(request.method(), request.uri().path());
                    std::future::ready(Ok::<_, Infallible>(response))
                });
                let connection = http1::Builder::new()
                    .keep_alive(false)
                    .half_close(true)
                    .max_buf_size(HEAD_BYTES_MAX)
                    .serve_connection(TokioIo::new(stream), service);
                // A broken or slow client is its own problem.
                let _ = tokio::time::timeout(CONNECTION_TIMEOUT, connection).await;
                drop(slot);
            });
        }
    }

    fn answer(&self, method: &Method, path: &str) -> Response<Full<Bytes>> {
        if method != Method::GET && method != Method::HEAD {
            let mut response = respond(StatusCode::METHOD_NOT_ALLOWED, TEXT, "use GET\n");
            response.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
            return response;
        }
        let (kind, body) = match path {
            "/healthz" => (TEXT, Ok("ok\n".into())),
            "/readyz" => match self.why_not_ready() {
                Some(why) => return respond(StatusCode::SERVICE_UNAVAILABLE, TEXT, why),
                None => (TEXT, Ok("ready\n".into())),
            },
            "/metrics" => (prometheus::TEXT_FORMAT, self.metrics()),
            STATUS_ROUTE => {
                ("application/json", serde_json::to_string(&self.node.status()).map_err(Into::into))
            }
            _ => {
                let routes = "the routes are /healthz, /readyz, /status and /metrics\n";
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
        let mut families = metrics::snapshot(&self.node.status())?;
        families.extend(self.registry.gather());
        Ok(TextEncoder::new().encode_to_string(&families)?)
    }
}

fn respond(
    status: StatusCode,
    kind: &'static str,
    body: impl Into<Bytes>,
) -> Response<Full<Bytes>> {
    let mut response = Response::new(Full::new(body.into()));
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
    response
}
