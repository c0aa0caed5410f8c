//! Walking several drives' copies of a group side by side, to find the keys they disagree on.

use std::collections::VecDeque;

use bytes::Bytes;
use scree_io::yield_now;
use scree_protocol::{DriveId, Fault, Stamp};
use scree_store::Item;

use super::Term;
use crate::call::{Answer, Call, Version};
use crate::member::Member;

pub(super) const COPIES_AT_ONCE: usize = 32;

/// Stands for a record that no drive can read, so that a read fails rather than finds an older
/// version or none.
pub(super) fn unreadable(key: &Bytes, summary: &Bytes) -> Item {
    Item { key: key.clone(), summary: summary.clone(), value: Some(Bytes::new()) }
}

pub(super) struct Difference {
    pub key: Bytes,
    /// In the order that the drives were given.
    pub versions: Vec<(DriveId, Option<Version>)>,
}

impl Difference {
    /// `None` if the drive was not asked.
    pub fn on(&self, drive: DriveId) -> Option<Option<&Version>> {
        self.versions.iter().find(|(it, _)| *it == drive).map(|(_, version)| version.as_ref())
    }

    pub fn newest_below(&self, limit: Option<Stamp>) -> Option<&Version> {
        let versions = self.versions.iter().filter_map(|(_, version)| version.as_ref());
        let allowed = versions.filter(|version| limit.is_none_or(|limit| version.stamp < limit));
        allowed.max_by_key(|version| version.stamp)
    }

    /// The stand-in for this key's version with `stamp`.
    pub fn unreadable(&self, stamp: Stamp) -> Item {
        let mut versions = self.versions.iter().filter_map(|(_, version)| version.as_ref());
        let summary =
            versions.find(|version| version.stamp == stamp).map(|version| &version.summary);
        unreadable(&self.key, summary.unwrap_or(&Bytes::new()))
    }

    pub fn holders(&self, stamp: Stamp) -> Vec<DriveId> {
        let holds = |version: &Option<Version>| {
            version.as_ref().is_some_and(|version| version.stamp == stamp)
        };
        self.versions
            .iter()
            .filter(|(_, version)| holds(version))
            .map(|(drive, _)| *drive)
            .collect()
    }
}

struct Cursor {
    drive: DriveId,
    page: VecDeque<(Bytes, Version)>,
    next_page: Option<Bytes>,
}

pub(super) struct Comparison<'a> {
    member: &'a Member,
    term: &'a Term,
    cursors: Vec<Cursor>,
}

impl<'a> Comparison<'a> {
    pub fn new(member: &'a Member, term: &'a Term, drives: Vec<DriveId>) -> Self {
        let cursor = |drive| Cursor { drive, page: VecDeque::new(), next_page: Some(Bytes::new()) };
        Self { member, term, cursors: drives.into_iter().map(cursor).collect() }
    }

    pub async fn next(&mut self) -> Result<Option<Difference>, Fault> {
        loop {
            self.refill().await?;
            let fronts = self.cursors.iter().filter_map(|cursor| cursor.page.front());
            let Some(key) = fronts.map(|(key, _)| key).min().cloned() else { return Ok(None) };
            let take = |cursor: &mut Cursor| {
                let front = cursor.page.pop_front_if(|(front, _)| *front == key);
                (cursor.drive, front.map(|(_, version)| version))
            };
            let versions: Vec<_> = self.cursors.iter_mut().map(take).collect();
            if versions.iter().any(|(_, version)| *version != versions[0].1) {
                return Ok(Some(Difference { key, versions }));
            }
        }
    }

    async fn refill(&mut self) -> Result<(), Fault> {
        for cursor in &mut self.cursors {
            while let Some(from) = cursor.next_page.take_if(|_| cursor.page.is_empty()) {
                let call = Call::Scan { span: self.term.span, from };
                let Answer::Versions { versions, next } =
                    self.member.router.call(cursor.drive, call).await?
                else {
                    return Err(Fault::Interrupted);
                };
                (cursor.page, cursor.next_page) = (versions.into(), next);
                yield_now().await;
            }
        }
        Ok(())
    }
}
