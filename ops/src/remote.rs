//! The command line's end of the admin port.

use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::header::{AUTHORIZATION, CONNECTION, HOST, HeaderValue, UPGRADE};
use hyper::http::request::Builder;
use hyper::http::uri::Authority;
use hyper::upgrade::Upgraded;
use hyper::{Request, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use scree_cluster::Status;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;

use crate::admin::{
    COMMAND_ROUTE, COMMAND_TIMEOUT, Command, HEALTH_ROUTE, HEALTHY, METRICS_ROUTE, OVERVIEW_ROUTE,
    Order, Overview, STATUS_ROUTE, TRANSFER_ROUTE, transfer,
};
use crate::config::{self, Config, Listen};
use crate::{control_runtime, service};

const STATUS_TIMEOUT: Duration = Duration::from_secs(10);
const BODY_BYTES_MAX: usize = 64 << 20;
const TOKEN: &str = "SCREE_ADMIN_TOKEN";
const TOKEN_CURE: &str = "set it to `admin_token` from the node's configuration, read the \
    `env` file of `scree dev`, or run this as root on the node's machine";

#[derive(Clone, clap::Args)]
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
        match self.exchange(self.authorized(request)?, body, patience)? {
            (StatusCode::OK, body) => self.parse(&body),
            (code, why) => Err(refusal(code, &why)),
        }
    }

    /// Gives a connection for [`transfer`]'s messages, which belongs to `runtime`.
    pub fn open_transfer(&self, runtime: &Runtime) -> Result<TokioIo<Upgraded>> {
        let request = Request::post(TRANSFER_ROUTE)
            .header(CONNECTION, "upgrade")
            .header(UPGRADE, transfer::PROTOCOL);
        let (node, request) = self.addressed(self.authorized(request)?, Vec::new())?;
        let open = async {
            let response = send(&node, request).await?;
            Ok::<_, anyhow::Error>(match response.status() {
                StatusCode::SWITCHING_PROTOCOLS => {
                    Ok(TokioIo::new(hyper::upgrade::on(response).await?))
                }
                code => Err(refusal(code, &body_of(response).await?)),
            })
        };
        let opened = runtime.block_on(async { tokio::time::timeout(STATUS_TIMEOUT, open).await? });
        opened.map_err(|error| self.unreachable(error))?
    }

    fn authorized(&self, request: Builder) -> Result<Builder> {
        // The token goes only to something that answers as a node does.
        match self.exchange(Request::get(HEALTH_ROUTE), Vec::new(), STATUS_TIMEOUT)? {
            (StatusCode::OK, body) if body == HEALTHY => {}
            (code, _) => return Err(self.unreachable(anyhow!("it answered {code}"))),
        }
        let token = self.token.as_deref().map(str::trim).filter(|token| !token.is_empty());
        let token = token.or_else(|| Some(&self.local_node()?.admin_token));
        let token = token.with_context(|| format!("{TOKEN} is not set: {TOKEN_CURE}"))?;
        let credential = HeaderValue::try_from(format!("Bearer {token}"))
            .map_err(|_| refusal(StatusCode::UNAUTHORIZED, &[]))?;
        Ok(request.header(AUTHORIZATION, credential))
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
        let (node, request) = self.addressed(request, body)?;
        let exchange = async {
            let response = send(&node, request).await?;
            Ok((response.status(), body_of(response).await?))
        };
        let answer = async { tokio::time::timeout(patience, exchange).await? };
        control_runtime()?.block_on(answer).map_err(|error| self.unreachable(error))
    }

    fn addressed(
        &self,
        request: Builder,
        body: Vec<u8>,
    ) -> Result<(Authority, Request<Full<Bytes>>)> {
        let url = self.url();
        let url = url.trim();
        let node = authority(url).with_context(|| {
            format!("{url:?} is not an admin address: write it as in http://127.0.0.1:9001")
        })?;
        let request = request.header(HOST, node.as_str()).body(Full::from(body))?;
        Ok((node, request))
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
    tokio::spawn(connection.with_upgrades());
    Ok(sender.send_request(request).await?)
}

async fn send(node: &Authority, request: Request<Full<Bytes>>) -> Result<Response<Incoming>> {
    let address = format!("{}:{}", node.host(), node.port_u16().unwrap_or(80));
    request_over(TcpStream::connect(address).await?, request).await
}

async fn body_of(response: Response<Incoming>) -> Result<Bytes> {
    let body = Limited::new(response.into_body(), BODY_BYTES_MAX).collect().await;
    Ok(body.map_err(anyhow::Error::from_boxed)?.to_bytes())
}

fn refusal(code: StatusCode, why: &[u8]) -> anyhow::Error {
    match code {
        StatusCode::UNAUTHORIZED => anyhow!("{TOKEN} is not this node's token: {TOKEN_CURE}"),
        _ => anyhow!("{}", String::from_utf8_lossy(why).trim()),
    }
}
