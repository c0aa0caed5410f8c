//! Signed requests to an S3 endpoint, each on a connection of its own.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::http::uri::Authority;
use hyper::{Method, Request, Response, StatusCode, Uri};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsConnector;

use super::sign::{Credentials, escape};
use super::{Name, trust};
use crate::remote::request_over;
use crate::report::plain;
use crate::service;

/// For an answer to begin, and for each piece of it.
pub const PATIENCE: Duration = Duration::from_secs(120);
/// A body gets as long as it would take at this rate, on top of that.
const BYTES_PER_SECOND_MIN: u64 = 20_000;
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];
const DOCUMENT_BYTES_MAX: usize = 16 << 20;

pub struct Client {
    endpoint: Authority,
    tls: Option<TlsConnector>,
    pub credentials: Credentials,
}

pub struct Call<'a> {
    pub method: Method,
    pub name: &'a Name,
    /// Sorted by name.
    pub query: &'a [(&'a str, &'a str)],
    pub body: Bytes,
}

impl<'a> Call<'a> {
    pub fn new(method: Method, name: &'a Name) -> Self {
        Self { method, name, query: &[], body: Bytes::new() }
    }
}

#[derive(Debug, Deserialize, thiserror::Error)]
#[serde(rename_all = "PascalCase")]
#[error("{} ({})", plain(.message), plain(.code))]
struct Refusal {
    code: String,
    message: String,
}

/// Whether the server refused with this code.
pub fn is(error: &anyhow::Error, code: &str) -> bool {
    error.downcast_ref().is_some_and(|refusal: &Refusal| refusal.code == code)
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|it| !it.is_empty())
}

impl Client {
    /// The configuration's key goes to no endpoint but its own node's.
    pub fn from_environment() -> Result<Self> {
        let key = match (variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY")) {
            (Some(access_key), Some(secret_key)) => Some((access_key, secret_key)),
            (None, None) => None,
            _ => bail!("AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY go together: set both"),
        };
        let (url, (access_key, secret_key), region, bundle) = match variable("AWS_ENDPOINT_URL") {
            Some(url) => (
                url,
                key.context("AWS_ENDPOINT_URL needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")?,
                variable("AWS_REGION")
                    .or(variable("AWS_DEFAULT_REGION"))
                    .unwrap_or(crate::config::REGION.into()),
                variable("AWS_CA_BUNDLE").map(PathBuf::from),
            ),
            None => {
                let config = service::local_config().context(
                    "AWS_ENDPOINT_URL is not set: read the `env` file of `scree dev`, or run this \
                     as root on a node's machine",
                )?;
                let url = config.s3_url();
                let key = key.unwrap_or((config.access_key, config.secret_key));
                (url, key, config.region, config.tls.map(|(chain, _)| chain))
            }
        };
        let uri = url.parse::<Uri>().ok().filter(|uri| uri.path() == "/");
        let (endpoint, tls) = match uri.as_ref().and_then(|it| it.scheme_str().zip(it.authority()))
        {
            Some(("http", endpoint)) => (endpoint.clone(), None),
            Some(("https", endpoint)) => {
                (endpoint.clone(), Some(trust::connector(bundle.as_deref())?))
            }
            _ => bail!("AWS_ENDPOINT_URL must be written as in http://127.0.0.1:9000"),
        };
        Ok(Self { endpoint, tls, credentials: Credentials { access_key, secret_key, region } })
    }

    /// Fails unless the answer is a success.
    pub async fn send(&self, call: &Call<'_>) -> Result<Response<Incoming>> {
        let mut pauses = RETRY_PAUSES.into_iter();
        loop {
            let patience =
                PATIENCE + Duration::from_secs(call.body.len() as u64 / BYTES_PER_SECOND_MIN);
            let answer = timeout(patience, self.exchange(call)).await.map_err(Into::into).flatten();
            let response = answer.with_context(|| format!("no answer from {}", self.endpoint))?;
            match (response.status(), pauses.next()) {
                (status, _) if status.is_success() => return Ok(response),
                (StatusCode::SERVICE_UNAVAILABLE, Some(pause)) => sleep(pause).await,
                (status, _) => {
                    let refusal = parse(response).await.unwrap_or(Refusal {
                        code: status.canonical_reason().unwrap_or_default().replace(' ', ""),
                        message: format!("{} answered {}", self.endpoint, status.as_u16()),
                    });
                    return Err(match call.name.bucket.is_empty() {
                        true => anyhow!(refusal),
                        false => anyhow!(refusal).context(call.name.to_string()),
                    });
                }
            }
        }
    }

    pub async fn document<T: DeserializeOwned>(&self, call: &Call<'_>) -> Result<T> {
        let answer = parse(self.send(call).await?).await;
        answer.with_context(|| format!("{} did not answer as S3 does", self.endpoint))
    }

    async fn exchange(&self, call: &Call<'_>) -> Result<Response<Incoming>> {
        let Call { method, name: Name { bucket, key }, query, body } = call;
        let mut path = format!("/{}", escape(bucket));
        if !key.is_empty() {
            path += &format!("/{}", escape(key).replace("%2F", "/"));
        }
        let pairs = query.iter().map(|(name, value)| format!("{name}={}", escape(value)));
        let query = Vec::from_iter(pairs).join("&");
        let target = if query.is_empty() { path.clone() } else { format!("{path}?{query}") };
        let mut request = Request::builder().method(method).uri(target);
        let signed = [method.as_str(), self.endpoint.as_str(), &path, &query];
        for (name, value) in self.credentials.headers(signed, body) {
            request = request.header(name, value);
        }
        let request = request.header("content-length", body.len()).body(Full::new(body.clone()))?;

        let host = self.endpoint.host().trim_matches(['[', ']']);
        let port = self.endpoint.port_u16().unwrap_or(if self.tls.is_some() { 443 } else { 80 });
        let stream = TcpStream::connect((host, port)).await?;
        stream.set_nodelay(true)?;
        match &self.tls {
            Some(tls) => {
                request_over(tls.connect(host.to_owned().try_into()?, stream).await?, request).await
            }
            None => request_over(stream, request).await,
        }
    }
}

async fn parse<T: DeserializeOwned>(response: Response<Incoming>) -> Result<T> {
    let body = timeout(PATIENCE, Limited::new(response.into_body(), DOCUMENT_BYTES_MAX).collect());
    let bytes = body.await?.map_err(anyhow::Error::from_boxed)?.to_bytes();
    Ok(quick_xml::de::from_reader(&bytes[..])?)
}
