//! Which of a page's versions a volume or a snapshot sees.

use serde::{Deserialize, Serialize};

/// A volume writes on a *branch* of its own, and each snapshot ends a *generation*.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Version {
    pub generation: u64,
    pub branch: u64,
}

/// Branches, each up to a generation. Generations rise along it, so the highest is the latest.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct View {
    pub ancestors: Vec<Version>,
    pub top: Version,
}

impl View {
    pub const ANCESTORS_MAX: usize = 256;

    pub fn new() -> Self {
        Self { ancestors: Vec::new(), top: Version { generation: 1, branch: scree_io::random() } }
    }

    /// The same content on a new branch.
    pub fn branched(&self, generation: u64) -> Self {
        let ancestors = [&self.ancestors[..], &[self.top]].concat();
        Self { ancestors, top: Version { generation, branch: scree_io::random() } }
    }

    /// With all that its branch will come to hold.
    pub fn unbounded(&self) -> Self {
        Self { top: Version { generation: u64::MAX, ..self.top }, ..self.clone() }
    }

    pub fn tips(&self) -> impl Iterator<Item = Version> {
        self.ancestors.iter().copied().chain([self.top])
    }

    pub fn includes(&self, version: Version) -> bool {
        self.tips().any(|tip| tip.branch == version.branch && tip.generation >= version.generation)
    }

    /// The one that it sees, among a page's versions in rising order.
    pub fn choose(&self, versions: impl DoubleEndedIterator<Item = Version>) -> Option<Version> {
        versions.rev().find(|version| self.includes(*version))
    }
}
