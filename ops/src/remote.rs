//! The command line's end of the admin port.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::header::{AUTHORIZATION, HOST, HeaderValue};
use hyper::http::request::Builder;
use hyper::http::uri::Authority;
use hyper::{Request, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use scree_cluster::Status;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;

use crate::admin::{COMMAND_ROUTE, COMMAND_TIMEOUT, Command, STATUS_ROUTE};
use crate::control_runtime;

const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
const BODY_BYTES_MAX: usize = 64 << 20;
const SECRET: &str = "AWS_SECRET_ACCESS_KEY";
const SECRET_CURE: &str = "set it to `secret_key` from the node's configuration, or read the \
    `env` file of `scree dev`";

#[derive(clap::Args)]
pub struct Remote {
    /// The node's admin port
    #[arg(long, value_name = "URL", env = "SCREE_ADMIN_URL", global = true)]
    #[arg(default_value = "http://127.0.0.1:9001")]
    admin_url: String,
}

impl Remote {
    pub fn at(admin_url: String) -> Self {
        Self { admin_url }
    }

    pub fn status(&self) -> Result<Status> {
        match self.exchange(Request::get(STATUS_ROUTE), Vec::new(), STATUS_TIMEOUT)? {
            (StatusCode::OK, body) => self.parse(&body),
            (code, _) => Err(self.unreachable(anyhow!("it answered {code}"))),
        }
    }

    pub fn command<T: DeserializeOwned>(&self, command: &Command) -> Result<T> {
        let secret = std::env::var(SECRET).ok().filter(|secret| !secret.trim().is_empty());
        let secret = secret.with_context(|| format!("{SECRET} is not set: {SECRET_CURE}"))?;
        let wrong_secret = || anyhow!("{SECRET} is not this node's secret key: {SECRET_CURE}");
        let credential = HeaderValue::try_from(format!("Bearer {}", secret.trim()));
        let request = Request::post(COMMAND_ROUTE)
            .header(AUTHORIZATION, credential.map_err(|_| wrong_secret())?);
        // The secret goes only to something that answers as a node does.
        self.status()?;
        match self.exchange(request, serde_json::to_vec(command)?, COMMAND_TIMEOUT)? {
            (StatusCode::OK, body) => self.parse(&body),
            (StatusCode::UNAUTHORIZED, _) => Err(wrong_secret()),
            (_, why) => bail!("{}", String::from_utf8_lossy(&why).trim()),
        }
    }

    fn parse<T: DeserializeOwned>(&self, body: &[u8]) -> Result<T> {
        serde_json::from_slice(body).with_context(|| {
            format!("{} is not the admin port of this version of Scree", self.admin_url)
        })
    }

    fn exchange(
        &self,
        request: Builder,
        body: Vec<u8>,
        patience: Duration,
    ) -> Result<(StatusCode, Bytes)> {
        let url = self.admin_url.trim();
        let node = authority(url).with_context(|| {
            format!("{url:?} is not an admin address: write it as in http://127.0.0.1:9001")
        })?;
        let request = request.header(HOST, node.as_str()).body(Full::from(body))?;
        let answer = async { tokio::time::timeout(patience, send(&node, request)).await? };
        control_runtime()?.block_on(answer).map_err(|error| self.unreachable(error))
    }

    fn unreachable(&self, error: anyhow::Error) -> anyhow::Error {
        anyhow!(
            "no answer from a node at {}: {error:#}. Check that the node is running, and that \
             SCREE_ADMIN_URL or --admin-url names its admin port",
            self.admin_url
        )
    }
}

fn authority(url: &str) -> Option<Authority> {
    let uri: Uri = url.parse().ok()?;
    let plain = matches!(uri.scheme_str(), None | Some("http")) && matches!(uri.path(), "" | "/");
    uri.authority().filter(|_| plain).cloned()
}

async fn send(node: &Authority, request: Request<Full<Bytes>>) -> Result<(StatusCode, Bytes)> {
    let address = format!("{}:{}", node.host(), node.port_u16().unwrap_or(80));
    let stream = TokioIo::new(TcpStream::connect(address).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    let (head, body) = sender.send_request(request).await?.into_parts();
    let body = Limited::new(body, BODY_BYTES_MAX).collect().await;
    Ok((head.status, body.map_err(anyhow::Error::from_boxed)?.to_bytes()))
}
