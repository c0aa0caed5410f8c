//! Carrying a diff between the command line and a node, on a connection to the admin port.
//!
//! A message is a kind, a length and that many bytes. The command sends an order. The diff's sender
//! follows with parts and an end, and the node with an end of its own, or at any time a failure.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use scree_io::Mailbox;
use scree_volume::diff::{DATA_BYTES_MAX, Encoder};
use scree_volume::{Creation, Volumes};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::Operator;

pub const PROTOCOL: &str = "scree-transfer-1";
pub const PART_BYTES_MAX: usize = DATA_BYTES_MAX;
/// A pipe may be slow, but a volume is not kept from its writers for good.
const SILENCE_MAX: Duration = Duration::from_secs(15 * 60);

#[derive(Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Transfer {
    ImportVolume { name: String, creation: Creation, force: bool },
    ExportVolume { name: String, from: Option<String>, to: Option<String> },
}

#[derive(Clone, Copy)]
pub enum Kind {
    Order = 1,
    Part,
    End,
    Failure,
}

pub async fn send(to: &mut (impl AsyncWrite + Unpin), kind: Kind, body: &[u8]) -> Result<()> {
    to.write_all(&[&[kind as u8][..], &(body.len() as u32).to_le_bytes()].concat()).await?;
    Ok(to.write_all(body).await?)
}

/// An order or a part; `None` for an end.
pub async fn receive(from: &mut (impl AsyncRead + Unpin)) -> Result<Option<Vec<u8>>> {
    const BROKEN: &str = "the connection has broken off";
    let (kind, len) =
        (from.read_u8().await.context(BROKEN)?, from.read_u32_le().await.context(BROKEN)? as usize);
    ensure!(len <= PART_BYTES_MAX, "a message is too long");
    let mut body = vec![0; len];
    from.read_exact(&mut body).await.context(BROKEN)?;
    if kind == Kind::Failure as u8 {
        bail!("{}", String::from_utf8_lossy(&body));
    }
    Ok((kind != Kind::End as u8).then_some(body))
}

/// A part or an end, and where core 0 answers with its own. An error ends the transfer.
type Turn = Result<(Option<Vec<u8>>, oneshot::Sender<Option<Vec<u8>>>)>;

/// Core 0's side.
async fn work(volumes: Volumes, order: Transfer, turns: Arc<Mailbox<Turn>>) -> Result<()> {
    match order {
        Transfer::ImportVolume { name, creation, force } => {
            let mut import = volumes.import(&name, creation, force);
            let failure = loop {
                match turns.recv().await {
                    Ok((Some(part), answer)) => match import.push(&part).await {
                        Ok(()) => drop(answer.send(None)),
                        Err(error) => break Err(error.into()),
                    },
                    Ok((None, _)) => return Ok(import.finish().await.map(drop)?),
                    Err(error) => break Err(error),
                }
            };
            import.abandon().await;
            failure
        }
        Transfer::ExportVolume { name, from, to } => {
            let (mut export, mut encoder) =
                (volumes.export(&name, from.as_deref(), to.as_deref()).await?, Encoder::default());
            loop {
                let frames = export.next().await;
                // Even to end, it waits for its turn: until then a part is being sent.
                let (_, answer) = turns.recv().await?;
                let (Some(frames), mut part) = (frames?, Vec::new()) else { return Ok(()) };
                frames.iter().for_each(|frame| encoder.encode(frame, &mut part));
                drop(answer.send(Some(part)));
            }
        }
    }
}

/// The control thread's side. It goes on until core 0 has finished, or the connection fails.
async fn relay(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    is_import: bool,
    turns: &Mailbox<Turn>,
) -> Result<()> {
    loop {
        let part = if is_import {
            timeout(SILENCE_MAX, receive(stream)).await.context("nothing came for 15 minutes")??
        } else {
            None
        };
        let (answer, answered) = oneshot::channel();
        _ = turns.try_send(Ok((part, answer)));
        let Ok(part) = answered.await else { return std::future::pending().await };
        for part in part.iter().flat_map(|part| part.chunks(PART_BYTES_MAX)) {
            send(stream, Kind::Part, part).await?;
        }
    }
}

pub(super) async fn serve(operator: &Operator, mut stream: impl AsyncRead + AsyncWrite + Unpin) {
    let transfer = async {
        let order =
            timeout(SILENCE_MAX, receive(&mut stream)).await??.context("an order comes first")?;
        let (order, turns): (Transfer, _) =
            (serde_json::from_slice(&order)?, Arc::new(Mailbox::new(2)));
        let (record, is_import) = (json!(order), matches!(order, Transfer::ImportVolume { .. }));
        let (exports, theirs) = (operator.exports.clone(), turns.clone());
        let work = operator.desk.run_beside(async move |_, client| {
            work(exports.volumes(0, client), order, theirs).await
        });
        let mut work = std::pin::pin!(operator.audited(record, work));
        tokio::select! {
            outcome = &mut work => outcome,
            Err(error) = relay(&mut stream, is_import, &turns) => {
                _ = turns.try_send(Err(error));
                work.await
            }
        }
    };
    let (kind, body) = transfer.await.map_or_else(
        |error| (Kind::Failure, format!("{error:#}")),
        |()| (Kind::End, String::new()),
    );
    let farewell = async {
        send(&mut stream, kind, body.as_bytes()).await?;
        // Closing with bytes unread would reset the connection, and the answer might be lost.
        Ok::<_, anyhow::Error>(tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?)
    };
    _ = timeout(SILENCE_MAX, farewell).await;
}
