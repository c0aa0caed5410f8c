//! `scree log read`

use std::io::{self, BufWriter, ErrorKind, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use scree_client::{Error, Log, Record, Wait};
use tracing::warn;

const RETRY: Duration = Duration::from_secs(1);

#[derive(clap::Args)]
pub struct Args {
    pub name: String,
    /// Where to begin [default: the first record, or with --reverse the last]
    #[arg(long, value_name = "POSITION")]
    from: Option<u64>,
    /// Read backward
    #[arg(long, conflicts_with = "follow")]
    reverse: bool,
    /// Wait at the tail for more
    #[arg(long)]
    follow: bool,
    /// Put each record's position, and a tab, before it
    #[arg(long)]
    positions: bool,
}

pub fn run(log: &Log, args: &Args) -> Result<()> {
    let info = log.info().wait()?;
    match args.from.map(|from| (from, log.read(from).wait())) {
        Some((from, Err(Error::Unwritten { tail }))) if from == tail || args.follow => {}
        Some((_, Err(error))) => return Err(error.into()),
        _ => {}
    }
    let reader_at = |position| match (args.reverse, args.follow) {
        (true, _) => log.backward(position),
        (_, true) => log.follow(position),
        _ => log.forward(position),
    };
    let mut reader =
        reader_at(args.from.unwrap_or(if args.reverse { u64::MAX } else { info.first }));
    // What is appended meanwhile is left out, so that the reading ends.
    let end = if args.follow || args.reverse { u64::MAX } else { info.tail };
    let mut may_skip = args.from.is_none();
    loop {
        let mut records = match reader.next().wait() {
            Err(Error::Trimmed { next }) if may_skip => {
                reader = reader_at(next);
                continue;
            }
            Err(Error::Unavailable) if args.follow => {
                warn!("the cluster is unavailable; waiting for it");
                std::thread::sleep(RETRY);
                continue;
            }
            outcome => outcome?.unwrap_or_default(),
        };
        records.retain(|record| record.position < end);
        match print(&records, args.positions) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => return Ok(()),
            outcome => outcome.context("cannot write to standard output")?,
        }
        if records.is_empty() {
            return Ok(());
        }
        may_skip = false;
    }
}

fn print(records: &[Record], with_positions: bool) -> io::Result<()> {
    let mut out = BufWriter::with_capacity(256 << 10, io::stdout().lock());
    for Record { position, data, .. } in records {
        if with_positions {
            write!(out, "{position}\t")?;
        }
        out.write_all(data)?;
        out.write_all(b"\n")?;
    }
    out.flush()
}
