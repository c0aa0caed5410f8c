//! The command line's end of the admin port.

use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, HOST, HeaderValue};
use hyper::http::request::Builder;
use hyper::http::uri::Authority;
use hyper::{Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use scree_cluster::Status;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::admin::{
    COMMAND_ROUTE, COMMAND_TIMEOUT, Command, HEALTH_ROUTE, HEALTHY, METRICS_ROUTE, OVERVIEW_ROUTE,
    Order, Overview, STATUS_ROUTE,
};
use crate::config::{self, Config, Listen};
use crate::{control_runtime, service};

const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
const BODY_BYTES_MAX: usize = 64 << 20;
const TOKEN: &str = "SCREE_ADMIN_TOKEN";
const TOKEN_CURE: &str = "set it to `admin_token` from the node's configuration, read the \
    `env` file of `scree dev`, or run this as root on the node's machine";

#[derive(clap::Args)]
pub struct Remote {
    /// The node's admin port; SCREE_ADMIN_TOKEN holds its credential [default: as in this machine's configuration]
    #[arg(long, value_name = "URL", env = "SCREE_ADMIN_URL", global = true)]
    admin_url: Option<String>,
    #[arg(skip = std::env::var(TOKEN).ok())]
    token: Option<String>,
    #[arg(skip)]
    local: OnceLock<Option<Config>>,
}

impl Remote {
    pub fn at(admin_url: String, token: &str) -> Self {
        Self { admin_url: Some(admin_url), token: Some(token.into()), local: OnceLock::new() }
    }

    pub fn of(config: &Config) -> Self {
        Self::at(config::url(config.listen.admin), &config.admin_token)
    }

    /// The configuration of this machine's node, if it can be read and that is the node meant.
    pub fn local_node(&self) -> Option<&Config> {
        let config = self.local.get_or_init(|| service::local_config().ok()).as_ref()?;
        let is_it =
            |url: &str| authority(url.trim()) == authority(&config::url(config.listen.admin));
        self.admin_url.as_deref().is_none_or(is_it).then_some(config)
    }

    fn url(&self) -> String {
        self.admin_url.clone().unwrap_or_else(|| {
            config::url(
                self.local_node().map_or(Listen::loopback(config::S3_PORT), |it| it.listen).admin,
            )
        })
    }

    /// The name under which this machine reaches the node.
    pub fn host(&self) -> String {
        authority(self.url().trim()).map(|node| node.host().into()).unwrap_or_default()
    }

    pub fn overview(&self) -> Result<Overview> {
        self.ask(Request::get(OVERVIEW_ROUTE), Vec::new(), STATUS_TIMEOUT)
    }

    pub fn metrics(&self) -> Result<String> {
        match self.exchange(Request::get(METRICS_ROUTE), Vec::new(), STATUS_TIMEOUT)? {
            (StatusCode::OK, text) => Ok(String::from_utf8_lossy(&text).into()),
            (code, _) => Err(self.unreachable(anyhow!("it answered {code}"))),
        }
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
        let token = token.or_else(|| Some(&self.local_node()?.admin_token));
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
            format!("{} is not the admin port of this version of Scree", self.url())
        })
    }

    fn exchange(
        &self,
        request: Builder,
        body: Vec<u8>,
        patience: Duration,
    ) -> Result<(StatusCode, Bytes)> {
        let url = self.url();
        let url = url.trim();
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
            self.url()
        )
    }
}

fn authority(url: &str) -> Option<Authority> {
    let uri: Uri = url.parse().ok()?;
    let plain = matches!(uri.scheme_str(), None | Some("http")) && matches!(uri.path(), "" | "/");
    uri.authority().filter(|_| plain).cloned()
}

pub async fn request_over(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    request: Request<Full<Bytes>>,
) -> Result<Response<Incoming>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request).await?)
}

async fn send(node: &Authority, request: Request<Full<Bytes>>) -> Result<(StatusCode, Bytes)> {
    let address = format!("{}:{}", node.host(), node.port_u16().unwrap_or(80));
    let (head, body) =
        request_over(TcpStream::connect(address).await?, request).await?.into_parts();
    let body = Limited::new(body, BODY_BYTES_MAX).collect().await;
    Ok((head.status, body.map_err(anyhow::Error::from_boxed)?.to_bytes()))
}
