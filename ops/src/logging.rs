//! Log lines on standard error, in the form that a terminal or the journal shows best.

use std::fmt;
use std::sync::OnceLock;

use anyhow::{Context, Result};
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{Registry, reload};

/// Unset if `SCREE_LOG` has fixed the level.
static LEVEL: OnceLock<reload::Handle<LevelFilter, Registry>> = OnceLock::new();

pub fn start() -> Result<()> {
    let fixed = match std::env::var("SCREE_LOG") {
        Ok(level) if !level.is_empty() => {
            Some(level.parse().context("SCREE_LOG is not a log level")?)
        }
        _ => None,
    };
    let (filter, handle) = reload::Layer::new(fixed.unwrap_or(LevelFilter::INFO));
    if fixed.is_none() {
        LEVEL.get_or_init(|| handle);
    }
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .with_writer(std::io::stderr)
        // Reporting a closed stderr on stderr would panic.
        .log_internal_errors(false);
    let filtered = tracing_subscriber::registry().with(filter);
    match goes_to_journal() {
        true => filtered.with(lines.event_format(Journal)).init(),
        false => filtered.with(lines).init(),
    }

    // In every build profile, one core's failed assertion must stop the others.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    Ok(())
}

pub fn set_level(level: LevelFilter) {
    // It fails only once the subscriber is gone, which is never.
    LEVEL.get().into_iter().for_each(|handle| drop(handle.reload(level)));
}

/// The variable is inherited, so it counts only if it names this very stream.
pub fn goes_to_journal() -> bool {
    let ours =
        rustix::fs::fstat(std::io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
    ours.is_ok_and(|ours| std::env::var("JOURNAL_STREAM").is_ok_and(|named| named == ours))
}

/// The journal adds the time, and takes a line's priority from its prefix.
struct Journal;

impl<S, N> FormatEvent<S, N> for Journal
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut writer: Writer<'_>,
        event: &Event<'_>,
    ) -> fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => 3,
            Level::WARN => 4,
            Level::INFO => 6,
            _ => 7,
        };
        let mut text = String::new();
        context.format_fields(Writer::new(&mut text), event)?;
        writeln!(writer, "<{priority}>{}", text.replace('\n', " "))
    }
}
