//! `scree bench drive`

mod field;

use std::cell::Cell;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use futures_util::future::try_join_all;
use scree_io::SECTOR;
use tokio::sync::Barrier;

use super::figures::{Report, Row, Shape, Span, Tally};
use super::on_cores::{noise, repeat, spread, together};
use super::parse_duration;
use super::session::Session;
use crate::parse_size;
use crate::polling::{self, Kind};
use crate::report::Format;
use field::Field;

const MIB: u64 = 1 << 20;
/// Writes come first, since a drive answers for blocks that were never written without reading.
const TESTS: [Shape; 5] = [
    Shape { test: WRITE, size: 8 * MIB, depth: 1 },
    Shape { test: WRITE, size: SECTOR as u64, depth: 1 },
    Shape { test: "read", size: MIB, depth: 8 },
    Shape { test: RANDOM_READ, size: SECTOR as u64, depth: 32 },
    Shape { test: RANDOM_READ, size: SECTOR as u64, depth: 1 },
];
const WRITE: &str = "write and flush";
const RANDOM_READ: &str = "random read";

/// Measure drives side by side, with the direct I/O and flushes that a node uses
///
/// A drive is only read, unless `scree init` would find it blank and the part to be written is all
/// zeros; that part is filled with zeros again. In a directory, a temporary file is the drive.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree bench drive /dev/nvme1n1 /dev/nvme2n1\n  \
    scree bench drive /var/tmp")]
pub struct Args {
    /// Block devices, drive files or directories
    #[arg(required = true, value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Of each test
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    duration: Duration,
    /// The most to write over on each drive
    #[arg(long, default_value = "1GiB", value_parser = parse_size)]
    space: ByteSize,
    /// As the configuration key of that name
    #[arg(long, value_delimiter = ',', value_name = "KIND,...")]
    polling: Vec<Kind>,
    #[command(flatten)]
    format: Format,
}

struct Plan {
    paths: Vec<PathBuf>,
    duration: Duration,
    space: u64,
    session: Session,
    /// All drives run the same test at the same time, as they share a controller in a node.
    barrier: Barrier,
}

struct Measured {
    /// By test.
    results: Vec<Option<(Tally, Span)>>,
    note: Option<String>,
}

pub fn run(args: &Args) -> Result<()> {
    ensure!(args.space.as_u64() >= TESTS[0].size, "--space must be at least 8MiB");
    polling::note_unfit(polling::of(&args.polling), &args.paths);
    let session = Session::begin("; a blank drive may now need `scree init --force`".into())?;
    let plan = Arc::new(Plan {
        paths: args.paths.clone(),
        duration: args.duration,
        space: args.space.as_u64(),
        session: session.clone(),
        barrier: Barrier::new(args.paths.len()),
    });
    session.step("Looking at the drives".into());
    let drives = spread(args.paths.len(), &args.polling, move |index| {
        let plan = plan.clone();
        async move {
            let path = &plan.paths[index];
            plan.measure(path).await.with_context(|| path.display().to_string())
        }
    });
    session.end();
    let drives: Vec<_> = drives?.into_iter().collect::<Result<_>>()?;
    session.check()?;

    let mut report = Report::default();
    for (index, shape) in TESTS.into_iter().enumerate() {
        let named = args.paths.iter().map(|path| path.display().to_string()).zip(&drives);
        let mut each =
            Vec::from_iter(named.filter_map(|(name, it)| Some((name, it.results[index].clone()?))));
        if each.len() > 1 {
            let all = together(each.iter().map(|(_, result)| result.clone()));
            each.extend(all.map(|all| ("all".into(), all)));
        }
        for (name, (tally, span)) in each {
            let mut row = Row::new(shape, tally, span, None);
            row.drive = Some(name);
            report.results.push(row);
        }
    }
    report.notes.extend(drives.into_iter().filter_map(|drive| drive.note));
    report.print(&args.format)
}

impl Plan {
    async fn step(&self, what: impl FnOnce() -> String) {
        if self.barrier.wait().await.is_leader() && !self.session.stop.is_raised() {
            self.session.step(what());
        }
    }

    async fn measure(&self, path: &Path) -> Result<Measured> {
        let field = Field::open(path, self.space, &self.session.stop).await;
        if field.is_err() {
            self.session.stop.raise();
        }
        let mut results = Vec::new();
        for shape in TESTS {
            self.step(|| format!("Measuring {} of {}", shape.test, ByteSize(shape.size))).await;
            results.push(match &field {
                Ok(field) if shape.test != WRITE || field.is_writable() => {
                    Some(self.test(field, shape).await)
                }
                _ => None,
            });
        }
        self.step(|| "Cleaning up".into()).await;
        let field = field?;
        field.restore().await.context("cannot fill what was written with zeros again")?;
        let note = (!field.is_writable()).then(|| {
            format!(
                "{} holds data, so it was only read; blank parts read too fast.",
                path.display()
            )
        });
        Ok(Measured { results, note })
    }

    async fn test(&self, field: &Field, Shape { test, size, depth }: Shape) -> (Tally, Span) {
        // As a node writes fragments.
        let parts = Vec::from_iter((0..size.div_ceil(MIB)).map(|_| noise(size.min(MIB) as usize)));
        let places = if test == WRITE { field.len } else { field.readable() } / size;
        let next = Cell::new(0);
        let operation = async || {
            let turn = next.replace(next.get() + 1);
            let at =
                size * if test == RANDOM_READ { fastrand::u64(..places) } else { turn % places };
            if test != WRITE {
                return field.read(at, size as usize).await.map(drop);
            }
            if let [only] = &parts[..] {
                return field.write_through(at, only.clone()).await;
            }
            let offsets = (at..).step_by(MIB as usize);
            try_join_all(offsets.zip(&parts).map(|(at, part)| field.write(at, part.clone())))
                .await?;
            field.flush().await
        };
        repeat(&self.session, depth, self.duration, operation).await
    }
}
