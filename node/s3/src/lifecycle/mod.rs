//! A bucket's lifecycle rules, and what they say of one version or upload.

mod parse;
mod worker;

use crate::stored::Summary;
use crate::tags::Tags;
pub use worker::run;

/// As at AWS, a smaller object is moved only by a rule that has a size in its filter.
const TRANSITION_BYTES_MIN: u64 = 128 << 10;
pub const KEPT_VERSIONS_MAX: usize = 100;

#[derive(Default)]
pub struct Rules(Vec<Rule>);

#[derive(Default)]
struct Rule {
    id: String,
    is_enabled: bool,
    prefix: String,
    tags: Tags,
    above: Option<u64>,
    below: Option<u64>,
    steps: Vec<Step>,
    removes_markers: bool,
    abort_days: Option<u64>,
}

struct Step {
    when: When,
    /// The storage class to move to; `None` expires.
    class: Option<String>,
}

#[derive(Clone, Copy)]
enum When {
    /// Days since the current version was written.
    Age(u64),
    Date(u64),
    /// Days since a version was replaced, and how many of those newer than it are kept regardless.
    Replaced(u64, usize),
}

/// Where a version stands among those of its key.
#[derive(Clone, Copy)]
pub enum Standing {
    Current { is_alone: bool },
    Replaced { at_ms: u64, newer: usize },
}

pub struct Candidate<'a> {
    pub key: &'a str,
    pub summary: &'a Summary,
    /// `None` if they have not been read, and may match.
    pub tags: Option<&'a Tags>,
    pub standing: Standing,
}

/// Something that a rule will do.
#[derive(Clone, Copy)]
pub struct Due<'a> {
    pub at_ms: u64,
    pub class: Option<&'a str>,
    pub rule: &'a str,
}

/// As at AWS, a term ends at the start of a day.
fn after(start_ms: u64, days: u64, day_ms: u64) -> u64 {
    start_ms.saturating_add(days.saturating_mul(day_ms)).div_ceil(day_ms).saturating_mul(day_ms)
}

impl Rule {
    fn covers(&self, &Candidate { key, summary, tags, .. }: &Candidate) -> bool {
        let has = |tags: &Tags| self.tags.pairs().iter().all(|(k, v)| tags.get(k) == Some(v));
        self.is_enabled
            && key.starts_with(&self.prefix)
            && self.above.is_none_or(|limit| summary.size > limit)
            && self.below.is_none_or(|limit| summary.size < limit)
            && tags.is_none_or(has)
    }

    fn time_of(&self, step: &Step, candidate: &Candidate, day_ms: u64) -> Option<u64> {
        let Candidate { summary, standing, .. } = *candidate;
        let is_movable = !summary.is_marker()
            && (summary.size >= TRANSITION_BYTES_MIN || self.above.or(self.below).is_some());
        match (step.when, standing) {
            _ if step.class.is_some() && !is_movable => None,
            // It would uncover the version before it.
            (_, Standing::Current { is_alone: false }) if summary.is_marker() => None,
            (When::Age(days), Standing::Current { .. }) => {
                Some(after(summary.modified_ms, days, day_ms))
            }
            (When::Date(at_ms), Standing::Current { .. }) => Some(at_ms),
            (When::Replaced(days, kept), Standing::Replaced { at_ms, newer }) if newer >= kept => {
                Some(after(at_ms, days, day_ms))
            }
            _ => None,
        }
    }
}

impl Rules {
    pub fn is_empty(&self) -> bool {
        !self.0.iter().any(|rule| rule.is_enabled)
    }

    pub fn classes(&self) -> impl Iterator<Item = &str> {
        self.0.iter().flat_map(|rule| &rule.steps).filter_map(|step| step.class.as_deref())
    }

    /// All that is planned for a version, due or not.
    pub fn plans(&self, candidate: &Candidate, day_ms: u64) -> Vec<Due<'_>> {
        let is_lone_marker = candidate.summary.is_marker()
            && matches!(candidate.standing, Standing::Current { is_alone: true });
        let mut plans = Vec::new();
        for rule in self.0.iter().filter(|rule| rule.covers(candidate)) {
            let due = |at_ms, class| Due { at_ms, class, rule: &rule.id };
            plans.extend((is_lone_marker && rule.removes_markers).then(|| due(0, None)));
            for step in &rule.steps {
                let at_ms = rule.time_of(step, candidate, day_ms);
                plans.extend(at_ms.map(|at_ms| due(at_ms, step.class.as_deref())));
            }
        }
        plans
    }

    /// When a current version will expire.
    pub fn expiry(
        &self,
        key: &str,
        summary: &Summary,
        tags: &Tags,
        day_ms: u64,
    ) -> Option<Due<'_>> {
        let standing = Standing::Current { is_alone: false };
        let plans = self.plans(&Candidate { key, summary, tags: Some(tags), standing }, day_ms);
        plans.into_iter().filter(|due| due.class.is_none()).min_by_key(|due| due.at_ms)
    }

    pub fn abortion(&self, key: &str, initiated_ms: u64, day_ms: u64) -> Option<Due<'_>> {
        let rules = self.0.iter().filter(|rule| rule.is_enabled && key.starts_with(&rule.prefix));
        let plans = rules.filter_map(|rule| {
            let at_ms = after(initiated_ms, rule.abort_days?, day_ms);
            Some(Due { at_ms, class: None, rule: &rule.id })
        });
        plans.min_by_key(|due| due.at_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dates::DAY_MS;
    use crate::xml::Element;

    /// The days on which a rule acts on an object that was written at noon of day 0.
    fn days(rule: &str, size: u64, standing: Standing) -> Vec<u64> {
        let filter = if rule.contains("<Filter>") { "" } else { "<Filter/>" };
        let text = format!("<a><Rule><Status>Enabled</Status>{filter}{rule}</Rule></a>");
        let rules = Rules::parse(&Element::parse(text.as_bytes(), "a").unwrap()).unwrap();
        let summary = &Summary { size, modified_ms: DAY_MS / 2, ..Summary::default() };
        let candidate =
            Candidate { key: "logs/a", summary, tags: Some(&Tags::default()), standing };
        rules.plans(&candidate, DAY_MS).iter().map(|due| due.at_ms / DAY_MS).collect()
    }

    #[test]
    fn rules_act_only_on_what_they_name_and_never_early() {
        let current = Standing::Current { is_alone: true };
        let replaced = |newer| Standing::Replaced { at_ms: 5 * DAY_MS + 1, newer };
        let expiry = "<Expiration><Days>3</Days></Expiration>";
        let filtered = |filter| days(&format!("<Filter>{filter}</Filter>{expiry}"), 10, current);
        assert_eq!(filtered("<Prefix>logs/</Prefix>"), [4]);
        for other in [
            "<Prefix>log/</Prefix>",
            "<Tag><Key>a</Key><Value>b</Value></Tag>",
            "<ObjectSizeGreaterThan>10</ObjectSizeGreaterThan>",
            "<And><Prefix>logs/</Prefix><ObjectSizeLessThan>10</ObjectSizeLessThan></And>",
        ] {
            assert_eq!(filtered(other), [0; 0], "{other}");
        }
        assert_eq!(days(expiry, 10, replaced(0)), [0; 0]);

        let old = "<NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays>\
            <NewerNoncurrentVersions>2</NewerNoncurrentVersions></NoncurrentVersionExpiration>";
        let outcomes = [current, replaced(1), replaced(2)].map(|standing| days(old, 10, standing));
        assert_eq!(outcomes, [vec![], vec![], vec![7]]);

        let moved = "<Transition><Days>0</Days><StorageClass>COLD</StorageClass></Transition>";
        assert_eq!([10, 128 << 10].map(|size| days(moved, size, current)), [vec![], vec![1]]);
    }
}
