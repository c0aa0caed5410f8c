//! The part of `scree status --json` that the benchmarks read.

use serde::Deserialize;

#[derive(Deserialize)]
pub struct Status {
    pub health: String,
    pub drives: Vec<Drive>,
    pub work: Vec<Work>,
    pub scrubs_finished: u64,
}

#[derive(Deserialize)]
pub struct Drive {
    pub capacity_bytes: u64,
    pub used_bytes: u64,
    pub written_bytes: u64,
    pub moved_bytes: u64,
    pub keys: u64,
    pub index_bytes: u64,
}

#[derive(Clone, Copy, Deserialize)]
pub struct Work {
    pub kind: WorkKind,
    pub done_bytes: u64,
    pub total_bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum WorkKind {
    Check,
    Rebuild,
    Move,
    Scrub,
}

impl Status {
    pub fn sum(&self, figure: impl Fn(&Drive) -> u64) -> u64 {
        self.drives.iter().map(figure).sum()
    }

    pub fn work(&self, kind: WorkKind) -> Option<Work> {
        self.work.iter().copied().find(|work| work.kind == kind)
    }

    /// A check is routine, and moves no data.
    pub fn is_at_rest(&self) -> bool {
        self.health == "ok" && self.work.iter().all(|work| work.kind == WorkKind::Check)
    }
}
