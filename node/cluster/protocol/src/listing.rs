//! Ordered listings of one family of records.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::Stamp;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListQuery {
    pub family: u8,
    pub scope: Scope,
    pub after: Option<After>,
    /// Records and prefixes count alike. No page is longer than [`Self::LIMIT_MAX`].
    pub limit: usize,
}

impl ListQuery {
    pub const LIMIT_MAX: usize = 10_000;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Scope {
    /// Locators that start with `prefix`. Those that have a (non-empty) `delimiter` behind the
    /// prefix are rolled up into one [`Listed::Prefix`] that ends with its first occurrence.
    Prefix { prefix: Bytes, delimiter: Bytes },
    /// The records of one locator whose suffix starts with `suffix_prefix`.
    Locator { locator: Bytes, suffix_prefix: Bytes },
}

/// Where a listing resumes. A rolled-up prefix is listed only if it is greater than `locator`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct After {
    pub locator: Bytes,
    /// Without one, all records of `locator` are skipped.
    pub suffix: Option<Bytes>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Listed {
    Record { locator: Bytes, suffix: Bytes, stamp: Stamp, summary: Bytes },
    Prefix(Bytes),
}

impl Listed {
    fn position(&self) -> (&Bytes, Option<&Bytes>) {
        match self {
            Self::Record { locator, suffix, .. } => (locator, Some(suffix)),
            Self::Prefix(prefix) => (prefix, None),
        }
    }

    /// Resumes a listing behind this item.
    pub fn after(&self) -> After {
        let (locator, suffix) = self.position();
        After { locator: locator.clone(), suffix: suffix.cloned() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Page {
    pub items: Vec<Listed>,
    /// At least one more item follows.
    pub more: bool,
}

impl Page {
    /// Joins pages that answer the same query for different groups.
    pub fn merge(pages: Vec<Page>, limit: usize) -> Page {
        let more = pages.iter().any(|page| page.more);
        let mut items: Vec<_> = pages.into_iter().flat_map(|page| page.items).collect();
        items.sort_by(|a, b| a.position().cmp(&b.position()));
        items.dedup();
        let more = more || items.len() > limit;
        items.truncate(limit);
        Page { items, more }
    }
}
