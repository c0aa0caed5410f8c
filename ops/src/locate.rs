//! `scree locate`

use anyhow::Result;
use bytesize::ByteSize;
use scree_cluster::{Location, Piece};

use crate::admin::Command;
use crate::remote::Remote;
use crate::report::{Format, table, word};

/// Show which drives hold an object's pieces, and their state
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree locate photos/2024/beach.jpg")]
pub struct Args {
    #[arg(value_name = "BUCKET/KEY", value_parser = parse_object)]
    object: (String, String),
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    node: Remote,
}

fn parse_object(text: &str) -> Result<(String, String), &'static str> {
    match text.strip_prefix("s3://").unwrap_or(text).split_once('/') {
        Some((bucket, key)) if !bucket.is_empty() && !key.is_empty() => {
            Ok((bucket.into(), key.into()))
        }
        _ => Err("write a bucket, a slash and a key"),
    }
}

pub fn run(Args { object: (bucket, key), format, node }: Args) -> Result<()> {
    format.print(&node.command(&Command::Locate { bucket, key })?, describe)
}

fn describe(location: &Location) -> String {
    let pieces = |pieces: &[Piece]| {
        let row = |piece: &Piece| {
            let name = piece.position.map_or("  copy".into(), |at| format!("  fragment {at}"));
            [name, word(piece.state), word(&piece.drive)]
        };
        table(["  PIECE", "STATE", "DRIVE"], pieces.iter().map(row))
    };
    let mut lines = vec!["Record".into(), pieces(&location.copies)];
    for chunk in &location.chunks {
        let (index, size) = (chunk.index, ByteSize(chunk.bytes));
        lines.push(format!("Chunk {index}: {size}, {} in pool {}", chunk.coding, chunk.pool));
        lines.push(pieces(&chunk.fragments));
    }
    let (shown, total) = (location.chunks.len() as u64, location.chunks_total);
    if total == 0 {
        lines.push("There are no chunks: the record holds the whole object.".into());
    } else if shown < total {
        lines.push(format!("These are the first {shown} of {total} chunks."));
    }
    lines.join("\n")
}
