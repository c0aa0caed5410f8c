//! `scree status`

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::Bytes;
use bytesize::ByteSize;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::header::HOST;
use hyper::http::uri::Authority;
use hyper::{Request, Uri};
use hyper_util::rt::TokioIo;
use scree_cluster::{DriveState, DriveStatus, Health, Status};
use tokio::net::TcpStream;

use crate::admin::STATUS_ROUTE;
use crate::{control_runtime, say};

const TIMEOUT: Duration = Duration::from_secs(10);
const BODY_BYTES_MAX: usize = 16 << 20;

/// Show a running node's health and drives
#[derive(clap::Args)]
#[command(after_help = "Example:\n  . scree-data/env && scree status")]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// The node's admin port
    #[arg(long, value_name = "URL", env = "SCREE_ADMIN_URL")]
    #[arg(default_value = "http://127.0.0.1:9001")]
    admin_url: String,
}

pub fn run(args: &Args) -> Result<()> {
    let url = args.admin_url.trim();
    let node = authority(url).with_context(|| {
        format!("{url:?} is not an admin address: write it as in http://127.0.0.1:9001")
    })?;
    let fetch = async { tokio::time::timeout(TIMEOUT, fetch(&node)).await.context("no answer")? };
    let body = control_runtime()?.block_on(fetch).map_err(|error| {
        anyhow!(
            "no status from {url}: {error:#}. Check that the node is running, and that \
             SCREE_ADMIN_URL or --admin-url names its admin port"
        )
    })?;
    let status: Status = serde_json::from_slice(&body)
        .with_context(|| format!("{url} is not the admin port of this version of Scree"))?;
    say(if args.json { serde_json::to_string_pretty(&status)? } else { describe(&status) });
    Ok(())
}

fn authority(url: &str) -> Option<Authority> {
    let uri: Uri = url.parse().ok()?;
    let plain = matches!(uri.scheme_str(), None | Some("http")) && matches!(uri.path(), "" | "/");
    uri.authority().filter(|_| plain).cloned()
}

async fn fetch(node: &Authority) -> Result<Bytes> {
    let address = format!("{}:{}", node.host(), node.port_u16().unwrap_or(80));
    let stream = TokioIo::new(TcpStream::connect(address).await?);
    let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    let request = Request::get(STATUS_ROUTE).header(HOST, node.as_str());
    let response = sender.send_request(request.body(Empty::<Bytes>::new())?).await?;
    if !response.status().is_success() {
        bail!("it answered {}", response.status());
    }
    let body = Limited::new(response.into_body(), BODY_BYTES_MAX).collect().await;
    Ok(body.map_err(anyhow::Error::from_boxed)?.to_bytes())
}

pub fn health_name(health: Health) -> &'static str {
    match health {
        Health::Ok => "ok",
        Health::Degraded => "degraded",
        Health::Unavailable => "unavailable",
    }
}

fn describe(status: &Status) -> String {
    let mut lines = vec![format!("Health: {}", health_name(status.health))];
    lines.extend(status.reasons.iter().map(|reason| format!("  {reason}")));
    lines.push(format!("Cluster: {}", status.cluster));
    lines.extend(status.coding.iter().map(|coding| format!("Coding: {coding}")));
    lines.push(String::new());

    let header = ["DRIVE", "STATE", "USED", "CAPACITY", ""].map(String::from);
    let rows: Vec<_> = [header].into_iter().chain(status.drives.iter().map(drive_row)).collect();
    let width = rows.iter().map(|[name, ..]| name.chars().count()).max().unwrap_or(0);
    lines.extend(rows.iter().map(|[name, state, used, capacity, problem]| {
        format!("{name:width$}  {state:7}  {used:>10}  {capacity:>10}  {problem}").trim_end().into()
    }));
    lines.join("\n")
}

fn drive_row(drive: &DriveStatus) -> [String; 5] {
    let state = match drive.state {
        DriveState::Opening => "opening",
        DriveState::Up => "up",
        DriveState::Missing => "missing",
        DriveState::Refused => "refused",
        DriveState::Failed => "failed",
    };
    let space = |bytes| match drive.state {
        DriveState::Up => ByteSize(bytes).to_string(),
        _ => "-".into(),
    };
    let bad_reads = (drive.bad_reads > 0).then(|| format!("bad reads: {}", drive.bad_reads));
    let problem = drive.problem.clone().or(bad_reads).unwrap_or_default();
    [
        drive.name.clone(),
        state.into(),
        space(drive.used_bytes),
        space(drive.capacity_bytes),
        problem,
    ]
}
