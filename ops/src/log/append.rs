//! `scree log append`

use std::io::{BufRead, BufReader, Read};
use std::ops::RangeInclusive;

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use scree_client::{APPEND_BYTES_MAX, APPEND_RECORDS_MAX, Error, Log, Wait};

use crate::report::counted;
use crate::say;

const BATCH_BYTES: usize = 4 << 20;

/// The lines that are on their way into a log.
struct Lines {
    log: Log,
    batch: Vec<Bytes>,
    batch_bytes: usize,
    appended: usize,
    positions: Option<RangeInclusive<u64>>,
}

pub fn run(log: Log, take: bool) -> Result<()> {
    let log = if take { log.take().wait()? } else { log };
    let mut lines = Lines { log, batch: Vec::new(), batch_bytes: 0, appended: 0, positions: None };
    let outcome = lines.copy(BufReader::with_capacity(BATCH_BYTES, std::io::stdin().lock()));
    let Lines { log, appended, positions, .. } = lines;
    let released = if take { log.release().wait() } else { Ok(()) };
    let count = counted(appended, "line");
    outcome.with_context(|| format!("stopped after {count} had been appended"))?;
    say(match positions.map(RangeInclusive::into_inner) {
        Some((first, last)) if first < last => {
            format!("Appended {count}, at positions {first} to {last}.")
        }
        Some((only, _)) => format!("Appended {count}, at position {only}."),
        None => "Appended nothing.".into(),
    });
    released.context("the lines are appended, but the log was not released")
}

impl Lines {
    fn copy(&mut self, mut input: BufReader<impl Read>) -> Result<()> {
        loop {
            // The next line may be long in coming, and those in hand must not wait for it.
            if !input.buffer().contains(&b'\n') {
                self.flush()?;
            }
            let (mut line, mut bounded) =
                (Vec::new(), (&mut input).take(APPEND_BYTES_MAX as u64 + 1));
            if bounded.read_until(b'\n', &mut line).context("cannot read standard input")? == 0 {
                return Ok(());
            }
            line.pop_if(|last| *last == b'\n');
            if self.batch_bytes + line.len() > BATCH_BYTES || self.batch.len() == APPEND_RECORDS_MAX
            {
                self.flush()?;
            }
            if line.len() > APPEND_BYTES_MAX {
                let (number, most) = (self.appended + 1, APPEND_BYTES_MAX >> 20);
                return Err(anyhow!(
                    "line {number} is longer than {most} MiB, which is the most for a record"
                ));
            }
            self.batch_bytes += line.len();
            self.batch.push(line.into());
        }
    }

    fn flush(&mut self) -> Result<()> {
        let count = self.batch.len();
        if count == 0 {
            return Ok(());
        }
        let first = self.log.append_batch(std::mem::take(&mut self.batch)).wait().map_err(|error| match error {
            Error::Unavailable => anyhow!("the cluster is unavailable; the next {count} are either all there or not at all"),
            Error::Fenced => anyhow!("{error}; --take takes it over"),
            error => error.into(),
        })?;
        let start = self.positions.as_ref().map_or(first, |it| *it.start());
        (self.appended, self.batch_bytes) = (self.appended + count, 0);
        self.positions = Some(start..=first + count as u64 - 1);
        Ok(())
    }
}
