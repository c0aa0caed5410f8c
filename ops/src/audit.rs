//! The thread that writes the audit log.

use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result};
use tracing::{info, warn};

use crate::files;

const QUEUED_LINES_MAX: usize = 4096;
/// Lines gather meanwhile, so that a busy node does not wake this thread for each.
const PAUSE: Duration = Duration::from_millis(5);

pub struct AuditLog {
    pub lines: SyncSender<String>,
    writer: JoinHandle<()>,
}

fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().append(true).create(true).mode(files::PRIVATE).open(path)
}

impl AuditLog {
    pub fn start(path: &Path) -> Result<Self> {
        let file =
            open(path).with_context(|| format!("`audit_log`: cannot open {}", path.display()))?;
        let ((lines, queue), path) = (sync_channel(QUEUED_LINES_MAX), path.to_owned());
        let thread = std::thread::Builder::new().name("audit".into());
        Ok(Self { lines, writer: thread.spawn(move || write_all(&queue, path, file))? })
    }

    /// Returns once the lines sent so far are written.
    pub fn finish(self) {
        if self.lines.send(String::new()).is_ok() {
            let _ = self.writer.join();
        }
    }
}

/// Until an empty line comes.
fn write_all(queue: &Receiver<String>, path: PathBuf, mut file: File) {
    let mut lost = 0;
    while let Ok(first) = queue.recv() {
        let lines =
            Vec::from_iter([first].into_iter().chain(queue.try_iter().take(QUEUED_LINES_MAX)));
        let text =
            String::from_iter(lines.iter().filter(|it| !it.is_empty()).flat_map(|it| [it, "\n"]));
        match append(&path, &mut file, &text) {
            Ok(()) if lost == 0 => {}
            Ok(()) => info!(lost = std::mem::take(&mut lost), "the audit log can be written again"),
            Err(error) => {
                if lost == 0 {
                    warn!("cannot write the audit log {}: {error}", path.display());
                }
                lost += lines.len();
            }
        }
        if lines.iter().any(String::is_empty) {
            return;
        }
        std::thread::sleep(PAUSE);
    }
}

/// A log that has been moved away is begun anew.
fn append(path: &Path, file: &mut File, text: &str) -> io::Result<()> {
    let open_file = file.metadata()?;
    if !path.metadata().is_ok_and(|it| (it.dev(), it.ino()) == (open_file.dev(), open_file.ino())) {
        *file = open(path)?;
    }
    file.write_all(text.as_bytes())
}
