//! What the person who runs a benchmark sees meanwhile, and how they stop it.

use std::io::Write;
use std::time::Duration;

use anyhow::{Result, ensure};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use scree_io::Flag;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::control_runtime;

const REDRAW: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Session {
    pub stop: Flag,
    /// The same for Tokio, after a signal.
    pub interrupted: watch::Receiver<bool>,
    bar: ProgressBar,
}

/// As under `nohup`.
fn ignores_hangups() -> bool {
    let status = crate::machine::read("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    mask.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).is_some_and(|it| it & 1 == 1)
}

impl Session {
    /// A first signal raises `stop`. A second ends the process, and says what that `leaves`.
    pub fn begin(leaves: String) -> Result<Self> {
        let style = "{spinner} {msg}: {elapsed}, {human_pos} done {prefix}";
        let bar = ProgressBar::no_length().with_style(ProgressStyle::with_template(style)?);
        let (bar, (announce, interrupted)) =
            (bar.with_finish(ProgressFinish::AndClear), watch::channel(false));
        let (session, hears_hangups) =
            (Self { stop: Flag::new(), interrupted, bar }, !ignores_hangups());
        let runtime = control_runtime()?;
        let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
        let [interrupt, terminate, hangup] = runtime.block_on(async { kinds.map(signal) });
        let (mut interrupt, mut terminate, mut hangup) = (interrupt?, terminate?, hangup?);
        let (stop, bar) = (session.stop.clone(), session.bar.downgrade());
        std::thread::spawn(move || {
            runtime.block_on(async {
                loop {
                    // A closing terminal may send its signal twice.
                    let insists = tokio::select! {
                        _ = interrupt.recv() => stop.is_raised(),
                        _ = terminate.recv() => stop.is_raised(),
                        _ = hangup.recv(), if hears_hangups => false,
                    };
                    if insists {
                        _ = writeln!(std::io::stderr(), "\nerror: interrupted again{leaves}");
                        std::process::exit(1);
                    }
                    stop.raise();
                    announce.send_replace(true);
                    let say = || _ = writeln!(std::io::stderr(), "Stopping, and cleaning up.");
                    bar.upgrade().into_iter().for_each(|bar| bar.suspend(say));
                }
            })
        });
        Ok(session)
    }

    /// On a terminal it stays on one line, with a count; elsewhere each step gets a line.
    pub fn step(&self, what: String) {
        if self.bar.is_hidden() {
            _ = writeln!(std::io::stderr(), "{what}");
            return;
        }
        self.bar.reset();
        self.bar.set_prefix("");
        self.bar.set_message(what);
        self.bar.enable_steady_tick(REDRAW);
    }

    pub fn count(&self, done: u64) {
        self.bar.inc(done);
    }

    pub fn note_failure(&self, kind: &str) {
        self.bar.set_prefix(format!("(the last failure: {})", crate::report::plain(kind)));
    }

    pub fn end(&self) {
        self.bar.finish_and_clear();
    }

    pub fn check(&self) -> Result<()> {
        ensure!(!self.stop.is_raised(), "interrupted");
        Ok(())
    }
}
