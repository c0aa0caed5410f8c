//! Signed requests to an S3 endpoint, each on a connection of its own.

mod name;
mod trust;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::{Method, Request, Response, StatusCode, Uri};
use scree_codec::digest::Algorithm;
use scree_s3_wire::{Credentials, Endpoint, escape, sha256};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::time::{sleep, timeout};

use crate::config::REGION;
use crate::remote::request_over;
use crate::report::plain;
use crate::service;
pub use name::Name;

/// For an answer to begin, and for each piece of it.
pub const PATIENCE: Duration = Duration::from_secs(120);
/// A body gets as long as it would take at this rate, on top of that.
const BYTES_PER_SECOND_MIN: u64 = 20_000;
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(2)];
const DOCUMENT_BYTES_MAX: usize = 16 << 20;

pub struct Client {
    pub endpoint: Endpoint,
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
pub struct Refusal {
    code: String,
    #[serde(default)]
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
        let session_token = key.as_ref().and(variable("AWS_SESSION_TOKEN"));
        let (url, (access_key, secret_key), region, bundle) = match variable("AWS_ENDPOINT_URL") {
            Some(url) => (
                url,
                key.context("AWS_ENDPOINT_URL needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")?,
                variable("AWS_REGION").or(variable("AWS_DEFAULT_REGION")).unwrap_or(REGION.into()),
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
        let endpoint = Endpoint {
            authority: endpoint.to_string(),
            host: endpoint.host().trim_matches(['[', ']']).into(),
            port: endpoint.port_u16().unwrap_or(if tls.is_some() { 443 } else { 80 }),
            tls,
            credentials: Credentials { access_key, secret_key, session_token, region },
        };
        Ok(Self { endpoint })
    }

    /// Fails unless the answer is a success.
    pub async fn send(&self, call: &Call<'_>) -> Result<Response<Incoming>> {
        let (mut pauses, server) = (RETRY_PAUSES.into_iter(), &self.endpoint.authority);
        loop {
            let patience =
                PATIENCE + Duration::from_secs(call.body.len() as u64 / BYTES_PER_SECOND_MIN);
            let answer = timeout(patience, self.exchange(call)).await.map_err(Into::into).flatten();
            let response = answer.with_context(|| format!("no answer from {server}"))?;
            match (response.status(), pauses.next()) {
                (status, _) if status.is_success() => return Ok(response),
                (StatusCode::SERVICE_UNAVAILABLE, Some(pause)) => sleep(pause).await,
                (status, _) => {
                    let refusal = parse(response).await.unwrap_or(Refusal {
                        code: status.canonical_reason().unwrap_or_default().replace(' ', ""),
                        message: format!("{server} answered {}", status.as_u16()),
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
        answer.with_context(|| format!("{} did not answer as S3 does", self.endpoint.authority))
    }

    /// Says whether it had to be created. Any other refusal is left to the write, which a user
    /// may be allowed without this look.
    pub async fn ensure_bucket(&self, bucket: &Name) -> Result<bool> {
        let head = self.send(&Call::new(Method::HEAD, bucket)).await;
        if !head.is_err_and(|error| is(&error, "NotFound")) {
            return Ok(false);
        }
        let body = match &*self.endpoint.credentials.region {
            REGION => String::new(),
            region => format!(
                "<CreateBucketConfiguration><LocationConstraint>{}</LocationConstraint></CreateBucketConfiguration>",
                quick_xml::escape::escape(region)
            ),
        };
        let made = self.send(&Call { body: body.into(), ..Call::new(Method::PUT, bucket) }).await;
        let Err(error) = made else { return Ok(true) };
        ensure!(is(&error, "BucketAlreadyOwnedByYou"), error);
        Ok(false)
    }

    async fn exchange(&self, call: &Call<'_>) -> Result<Response<Incoming>> {
        let Call { method, name, query, body } = call;
        let pairs = query.iter().map(|(name, value)| format!("{name}={}", escape(value)));
        let (path, query) = (name.path(), Vec::from_iter(pairs).join("&"));
        let target = if query.is_empty() { path.clone() } else { format!("{path}?{query}") };
        let mut headers = vec![("content-length", body.len().to_string())];
        // DeleteObjects demands it.
        if method == Method::POST {
            let md5 = base64_simd::STANDARD.encode_to_string(Algorithm::Md5.digest(body));
            headers.push(("content-md5", md5));
        }
        let signed = [method.as_str(), &path, &query, &sha256(body)];
        self.endpoint.signer().sign(signed, |name, value| headers.push((name, value.into())));
        let request = Request::builder().method(method).uri(target);
        let request = headers.into_iter().fold(request, |it, (name, value)| it.header(name, value));
        request_over(self.endpoint.connect().await?, request.body(Full::new(body.clone()))?).await
    }
}

async fn parse<T: DeserializeOwned>(response: Response<Incoming>) -> Result<T> {
    let body = timeout(PATIENCE, Limited::new(response.into_body(), DOCUMENT_BYTES_MAX).collect());
    let bytes = body.await?.map_err(anyhow::Error::from_boxed)?.to_bytes();
    Ok(quick_xml::de::from_reader(&bytes[..])?)
}
