//! `scree top`

mod screen;

use std::io::IsTerminal;

use anyhow::Result;
use bytesize::ByteSize;
use console::{Color, style};
use scree_cluster::{DriveState, DriveStatus, Health};
use serde_json::json;

use crate::admin::{Overview, Sample};
use crate::remote::Remote;
use crate::report::{self, Format, plain, table, word};
use crate::{drive, node, pool};
use screen::Screen;

const LEVELS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];

/// Watch health, traffic, cores, repairs and drives; prints once unless on a terminal
#[derive(clap::Args)]
#[command(after_help = "Example:\n  scree top")]
pub struct Args {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    node: Remote,
}

pub fn run(Args { format, node }: &Args) -> Result<()> {
    let mut overview = node.overview()?;
    if format.json || !std::io::stdout().is_terminal() || !std::io::stdin().is_terminal() {
        let Overview { status, samples, cores, .. } = &overview;
        let traffic = samples.last().copied().unwrap_or_default();
        let reading = json!({"health": status.health, "traffic": traffic, "cores": cores});
        return format.print(&reading, |_| describe(&overview, 100));
    }
    let (mut screen, mut problem) = (Screen::enter()?, None);
    loop {
        let mut text = describe(&overview, screen.columns());
        if let Some(problem) = &problem {
            text = format!("{}\n{text}", style(format!("Out of date: {problem}")).red().bold());
        }
        if !screen.show_for_a_second(&text)? {
            return Ok(());
        }
        problem = node.overview().map(|new| overview = new).err();
    }
}

fn describe(overview: &Overview, columns: usize) -> String {
    let Overview { sentence, status, samples, cores, .. } = overview;
    let colour = match status.health {
        Health::Ok => Color::Green,
        Health::Degraded => Color::Yellow,
        Health::Unavailable => Color::Red,
    };
    let health = style(word(status.health).to_uppercase()).fg(colour).bold();
    let mut lines = vec![format!("{health}  {}", plain(sentence))];
    lines.extend(status.reasons.iter().map(|reason| format!("  {}", plain(reason))));
    lines.extend(status.work.iter().map(|work| format!("  {}", report::work(work))));

    lines.push(format!("\nS3 through {}", plain(&status.node)));
    let recent = &samples[samples.len().saturating_sub(columns.saturating_sub(26))..];
    let rate = |bytes: f64| format!("{}/s", ByteSize(bytes as u64));
    let count = |count: f64| format!("{count:.0}/s");
    let time = |seconds: f64| format!("{:.1} ms", seconds * 1e3);
    lines.extend([
        chart("sent", recent, |it| Some(it.sent_bytes), rate),
        chart("received", recent, |it| Some(it.received_bytes), rate),
        chart("requests", recent, |it| Some(it.requests), count),
        chart("failures", recent, |it| Some(it.failures), count),
        chart("median", recent, |it| it.p50, time),
        chart("p99", recent, |it| it.p99, time),
    ]);
    let busiest = cores.iter().copied().fold(0., f64::max) * 100.;
    let loads = String::from_iter(cores.iter().map(|load| level(*load)));
    lines.push(format!("  {:9}{:>12}  {loads}", "cores", format!("up to {busiest:.0}%")));

    if status.nodes.len() > 1 {
        lines.push(format!("\n{}", node::describe(&status.nodes)));
    }
    lines.push(format!("\n{}", pool::describe(&status.pools)));
    // Whatever is wrong comes first, since the screen may not hold them all.
    let mut drives = Vec::from_iter(&status.drives);
    drives.sort_by_key(|drive| drive.state == DriveState::Up && drive.problem.is_none());
    let row = |drive: &DriveStatus| {
        let [name, state, _, used, capacity, note] = drive::row(drive, &status.drives);
        [
            name,
            state,
            used,
            capacity,
            if note.is_empty() { segments(&drive.segments) } else { note },
        ]
    };
    let header = ["DRIVE", "STATE", "USED", "CAPACITY", "SEGMENTS"];
    lines.push(format!("\n{}", table(header, drives.into_iter().map(row))));
    lines.join("\n")
}

fn level(share: f64) -> char {
    LEVELS[((share * LEVELS.len() as f64) as usize).min(LEVELS.len() - 1)]
}

fn chart(
    name: &str,
    samples: &[Sample],
    value: fn(&Sample) -> Option<f64>,
    write: impl Fn(f64) -> String,
) -> String {
    let peak = samples.iter().filter_map(value).fold(f64::MIN_POSITIVE, f64::max);
    let bar = |sample| value(sample).filter(|it| *it > 0.).map_or(' ', |it| level(it / peak));
    let latest = samples.last().and_then(value).map_or("-".into(), write);
    format!("  {name:9}{latest:>12}  {}", style(String::from_iter(samples.iter().map(bar))).cyan())
}

/// The drive's picture, narrowed to 32 cells at most.
fn segments(picture: &str) -> String {
    let cell = |run: &[u8]| {
        let tenths = run.iter().filter_map(|cell| char::from(*cell).to_digit(10));
        let live = tenths.reduce(|sum, more| sum + more);
        live.map_or('·', |tenths| level(f64::from(tenths) / (9 * run.len()) as f64))
    };
    picture.as_bytes().chunks(picture.len().div_ceil(32).max(1)).map(cell).collect()
}
