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

use crate::admin::{
    COMMAND_ROUTE, COMMAND_TIMEOUT, Command, HEALTH_ROUTE, HEALTHY, Order, STATUS_ROUTE,
};
use crate::control_runtime;

const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
const BODY_BYTES_MAX: usize = 64 << 20;
const TOKEN: &str = "SCREE_ADMIN_TOKEN";
const TOKEN_CURE: &str = "set it to `admin_token` from the node's configuration, or read the \
    `env` file of `scree dev`";

#[derive(clap::Args)]
pub struct Remote {
    /// The node's admin port; SCREE_ADMIN_TOKEN holds its credential
    #[arg(long, value_name = "URL", env = "SCREE_ADMIN_URL", global = true)]
    #[arg(default_value = "http://127.0.0.1:9001")]
    admin_url: String,
    #[arg(skip = std::env::var(TOKEN).ok())]
    token: Option<String>,
}

impl Remote {
    pub fn at(admin_url: String, token: &str) -> Self {
        Self { admin_url, token: Some(token.into()) }
    }

    pub fn status(&self) -> Result<Status> {
        self.ask(Request::get(STATUS_ROUTE), Vec::new(), STATUS_TIMEOUT)
    }

    pub fn command<T: DeserializeOwned>(&self, command: &Command) -> Result<T> {
        self.ask(Request::post(COMMAND_ROUTE), serde_json::to_vec(command)?, COMMAND_TIMEOUT)
    }

    pub fn order<T: DeserializeOwned>(&self, order: Order) -> Result<T> {
        self.command(&Command::S3 { order })
    }

    fn ask<T: DeserializeOwned>(
        &self,
        request: Builder,
        body: Vec<u8>,
        patience: Duration,
    ) -> Result<T> {
        // The token goes only to something that answers as a node does.
        match self.exchange(Request::get(HEALTH_ROUTE), Vec::new(), STATUS_TIMEOUT)? {
            (StatusCode::OK, body) if body == HEALTHY => {}
            (code, _) => return Err(self.unreachable(anyhow!("it answered {code}"))),
        }
        let token = self.token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        let token = token.with_context(|| format!("{TOKEN} is not set: {TOKEN_CURE}"))?;
        let wrong_token = || anyhow!("{TOKEN} is not this node's token: {TOKEN_CURE}");
        let credential =
            HeaderValue::try_from(format!("Bearer {token}")).map_err(|_| wrong_token())?;
        match self.exchange(request.header(AUTHORIZATION, credential), body, patience)? {
            (StatusCode::OK, body) => self.parse(&body),
            (StatusCode::UNAUTHORIZED, _) => Err(wrong_token()),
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
