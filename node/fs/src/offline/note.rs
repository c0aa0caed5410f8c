//! What a user is told of how conflicts were settled.

use std::fmt;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::{FileId, Time};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Event {
    Renamed,
    Merged,
    Superseded,
    Supersedes,
    Kept,
    Revived,
    NotMoved,
    Dropped,
    Damaged,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Note {
    pub event: Event,
    pub file: FileId,
    /// What this mount called it.
    pub path: Bytes,
    /// Of a file that was renamed.
    pub name: Option<Bytes>,
    pub time: Time,
}

impl Note {
    pub(crate) fn new(event: Event, file: FileId, path: Bytes) -> Self {
        Self { event, file, path, name: None, time: Time::now() }
    }

    pub fn meaning(&self) -> String {
        let name = String::from_utf8_lossy(self.name.as_deref().unwrap_or_default());
        match self.event {
            Event::Renamed => {
                return format!("renamed to {}: the name was taken", name.escape_debug());
            }
            Event::Merged => "merged with another directory of that name",
            Event::Superseded => "superseded by a later edit; this mount's is an old version",
            Event::Supersedes => "supersedes another edit, which is an old version",
            Event::Kept => "not deleted: it was changed elsewhere",
            Event::Revived => "brought back: it was deleted elsewhere",
            Event::NotMoved => {
                "not moved: it would be inside itself, or cross into or out of a granted directory"
            }
            Event::Dropped => {
                "a new name or attribute was left out: the file is gone, or has no room"
            }
            Event::Damaged => "the cache is damaged, and changes here may be lost",
        }
        .into()
    }
}

impl fmt::Display for Note {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "/{}: {}", String::from_utf8_lossy(&self.path).escape_debug(), self.meaning())
    }
}
