//! What `scree fs status` shows.

use std::path::Path;

use bytesize::ByteSize;
use scree_fs::{Event, Pending, State, Status};
use serde::Serialize;

use super::report::date;
use crate::report::plain;

/// Of the files that wait. `--json` has all.
const SHOWN_MAX: usize = 50;

#[derive(Serialize)]
pub struct Report {
    mount: String,
    state: State,
    #[serde(skip)]
    headline: String,
    trouble: Option<String>,
    pins: Vec<String>,
    cache_bytes: u64,
    cache_bytes_max: u64,
    changes: u64,
    waiting: Vec<Waiting>,
    conflicts: Vec<Conflict>,
}

#[derive(Serialize)]
struct Waiting {
    path: String,
    id: String,
    change: &'static str,
    former_path: Option<String>,
}

#[derive(Serialize)]
struct Conflict {
    path: String,
    id: String,
    event: Event,
    new_name: Option<String>,
    time: String,
    #[serde(skip)]
    meaning: String,
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into()
}

fn path(bytes: &[u8]) -> String {
    format!("/{}", text(bytes))
}

pub fn headline(it: &Status) -> String {
    let state = match it.state {
        State::Online => "online",
        State::Offline => "offline, since the cluster is out of reach",
        State::Held => "offline until `scree fs online`",
        State::Sending => "sending its changes",
        State::Refused => "offline, since the cluster refuses it",
    };
    match (&it.trouble, it.state) {
        (None, _) => state.into(),
        (Some(why), State::Refused) if it.changes == 0 => format!("{state}: {why}"),
        (Some(why), State::Refused) => {
            format!("{state}: {why}. Its changes stay here, and `scree fs export` copies them")
        }
        (Some(why), _) => format!("{state}; what is pinned is not up to date: {why}"),
    }
}

impl Waiting {
    fn of(it: &Pending) -> Self {
        let change = match it {
            Pending { is_deleted: true, .. } => "deleted",
            Pending { is_new: true, .. } => "created",
            Pending { is_written: true, .. } => "written",
            Pending { former_path: Some(_), .. } => "moved",
            _ => "changed",
        };
        Self {
            path: path(&it.path),
            id: it.file.to_string(),
            change,
            former_path: it.former_path.as_deref().map(path),
        }
    }

    fn line(&self) -> String {
        let former = self.former_path.as_ref().map(|path| format!(" (from {})", plain(path)));
        format!("{:8} {}{}", self.change, plain(&self.path), former.unwrap_or_default())
    }
}

pub fn line(it: &Pending) -> String {
    Waiting::of(it).line()
}

impl Report {
    pub fn of(mount: &Path, it: &Status) -> Self {
        let conflict = |note: &scree_fs::Note| Conflict {
            path: path(&note.path),
            id: note.file.to_string(),
            event: note.event,
            new_name: note.name.as_deref().map(text),
            time: date(note.time),
            meaning: note.meaning(),
        };
        let mut conflicts = Vec::from_iter(it.notes.iter().map(conflict));
        conflicts.sort_by(|a, b| (&a.time, &a.path).cmp(&(&b.time, &b.path)));
        Self {
            mount: mount.display().to_string(),
            state: it.state,
            headline: headline(it),
            trouble: it.trouble.clone(),
            pins: it.pins.iter().map(|pin| path(pin)).collect(),
            cache_bytes: it.cache_bytes,
            cache_bytes_max: it.cache_bytes_max,
            changes: it.changes,
            waiting: it.pending.iter().map(Waiting::of).collect(),
            conflicts,
        }
    }
}

pub fn describe(all: &[Report]) -> String {
    let mut lines = Vec::from_iter(
        all.is_empty().then(|| "You have mounted nothing on this machine.".to_owned()),
    );
    for it in all {
        let (used, size) = (ByteSize(it.cache_bytes), ByteSize(it.cache_bytes_max));
        lines.push(format!("{}: {}", plain(&it.mount), it.headline));
        lines.push(match it.pins.is_empty() {
            true => "Nothing is pinned".into(),
            false => format!("Pinned, in {used} of {size}: {}", plain(&it.pins.join(", "))),
        });
        if it.changes > 0 {
            lines.push("Waiting to be sent:".into());
            lines
                .extend(it.waiting.iter().take(SHOWN_MAX).map(|file| format!("  {}", file.line())));
            lines.extend(
                (it.waiting.len() > SHOWN_MAX)
                    .then(|| format!("  and {} more", it.waiting.len() - SHOWN_MAX)),
            );
        }
        lines.extend((!it.conflicts.is_empty()).then(|| "Conflicts:".to_owned()));
        lines.extend(
            it.conflicts
                .iter()
                .map(|it| format!("  {} {}: {}", it.time, plain(&it.path), it.meaning)),
        );
    }
    lines.join("\n")
}
