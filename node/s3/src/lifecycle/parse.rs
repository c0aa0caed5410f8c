//! Reading a `LifecycleConfiguration`.

use std::collections::BTreeSet;

use super::{KEPT_VERSIONS_MAX, Rule, Rules, Step, When};
use crate::dates::{self, DAY_MS};
use crate::error::{Code, Error, Result};
use crate::tags::{self, Tags};
use crate::text::hex;
use crate::xml::Element;

const RULES_MAX: usize = 1000;
const ID_CHARACTERS_MAX: usize = 255;
const CLASS: &str = "StorageClass";
const MARKERS: &str = "ExpiredObjectDeleteMarker";
const ABORT: &str = "AbortIncompleteMultipartUpload";
const CRITERIA: [&str; 4] = ["Prefix", "Tag", "ObjectSizeGreaterThan", "ObjectSizeLessThan"];
/// Each element that is a step, with whether it moves and whether it is for replaced versions.
const STEPS: [(&str, bool, bool); 4] = [
    ("Expiration", false, false),
    ("Transition", true, false),
    ("NoncurrentVersionExpiration", false, true),
    ("NoncurrentVersionTransition", true, true),
];

fn invalid(why: impl Into<String>) -> Error {
    Code::InvalidArgument.because(why.into())
}

fn at_least(parent: &Element, name: &str, least: u64) -> Result<Option<u64>> {
    let check = |number: i64| u64::try_from(number).ok().filter(|number| *number >= least);
    let too_small = || invalid(format!("{name} must be at least {least}."));
    parent.number(name)?.map(|number| check(number).ok_or_else(too_small)).transpose()
}

impl Rules {
    pub fn parse(root: &Element) -> Result<Self> {
        if !(1..=RULES_MAX).contains(&root.only(&["Rule"])?.children.len()) {
            return Err(Code::MalformedXML.because("There are from 1 to 1000 lifecycle rules."));
        }
        let rules: Vec<_> = root.children.iter().map(Rule::parse).collect::<Result<_>>()?;
        if BTreeSet::from_iter(rules.iter().map(|rule| &rule.id)).len() < rules.len() {
            return Err(invalid("Two rules have the same ID."));
        }
        Ok(Self(rules))
    }

    /// Gives each rule that has no ID a random one.
    pub fn name_all(root: &mut Element) {
        for rule in &mut root.children {
            rule.children.retain(|field| field.name != "ID" || !field.text.is_empty());
            if rule.all("ID").next().is_none() {
                let id = hex(&scree_io::random().to_be_bytes());
                rule.children.insert(0, Element::leaf("ID", &id));
            }
        }
    }
}

impl Rule {
    fn parse(element: &Element) -> Result<Self> {
        let steps = STEPS.map(|(name, ..)| name);
        element.only(&[&["ID", "Status", "Prefix", "Filter", ABORT][..], &steps].concat())?;
        let mut rule = Self::filter(element)?;
        rule.id = element.child("ID")?.map(|id| id.text.clone()).unwrap_or_default();
        if rule.id.chars().count() > ID_CHARACTERS_MAX {
            return Err(invalid("A rule's ID has at most 255 characters."));
        }
        rule.is_enabled = match element.word("Status")? {
            Some("Enabled") => true,
            Some("Disabled") => false,
            _ => return Err(Code::MalformedXML.because("Status is Enabled or Disabled.")),
        };
        for (name, moves, is_for_replaced) in STEPS {
            if !moves {
                element.child(name)?;
            }
            for step in element.all(name) {
                if name == "Expiration"
                    && step.children.len() == 1
                    && step.child(MARKERS)?.is_some()
                {
                    rule.removes_markers = step.flag(MARKERS)?;
                } else {
                    rule.steps.push(Step::parse(step, moves, is_for_replaced)?);
                }
            }
        }
        if let Some(abort) = element.child(ABORT)? {
            let days = at_least(abort.only(&["DaysAfterInitiation"])?, "DaysAfterInitiation", 1)?;
            rule.abort_days = Some(days.ok_or(Code::MalformedXML)?);
        }
        let is_narrow = !rule.tags.is_empty() || rule.above.or(rule.below).is_some();
        let why = if is_narrow && (rule.abort_days.is_some() || rule.removes_markers) {
            "Uploads and delete markers cannot be chosen by tag or size."
        } else if !element.children.iter().any(|it| steps.contains(&&*it.name) || it.name == ABORT)
        {
            "A rule needs at least one action."
        } else {
            return Ok(rule);
        };
        Err(Code::InvalidRequest.because(why))
    }

    fn filter(rule: &Element) -> Result<Self> {
        let criteria = match (rule.child("Filter")?, rule.child("Prefix")?) {
            (None, Some(_)) => rule,
            (Some(filter), None) if filter.children.len() <= 1 => {
                filter.child("And")?.unwrap_or(filter).only(&CRITERIA)?
            }
            _ => {
                return Err(Code::MalformedXML
                    .because("A rule has one Filter, with And if it has several criteria."));
            }
        };
        let (above, below) =
            (at_least(criteria, CRITERIA[2], 0)?, at_least(criteria, CRITERIA[3], 1)?);
        if above.zip(below).is_some_and(|(above, below)| above >= below) {
            return Err(invalid("ObjectSizeLessThan must exceed ObjectSizeGreaterThan."));
        }
        let prefix = criteria.child("Prefix")?.map(|it| it.only_text()).transpose()?;
        let (prefix, tags) =
            (prefix.unwrap_or_default().into(), Tags::among(criteria, tags::PER_OBJECT_MAX)?);
        Ok(Self { prefix, tags, above, below, ..Self::default() })
    }
}

impl Step {
    fn parse(step: &Element, moves: bool, is_for_replaced: bool) -> Result<Self> {
        let [days_name, other] = if is_for_replaced {
            ["NoncurrentDays", "NewerNoncurrentVersions"]
        } else {
            ["Days", "Date"]
        };
        if step.child(MARKERS)?.is_some() {
            return Err(Code::MalformedXML.because(format!("{MARKERS} stands alone.")));
        }
        let class = step.only(&[days_name, other, CLASS])?.word(CLASS)?.map(String::from);
        let when = match (at_least(step, days_name, u64::from(!moves))?, step.word(other)?) {
            _ if class.is_some() != moves => return Err(Code::MalformedXML.into()),
            (Some(days), _) if is_for_replaced => {
                match at_least(step, other, 1)?.unwrap_or(0) as usize {
                    kept @ ..=KEPT_VERSIONS_MAX => When::Replaced(days, kept),
                    _ => return Err(invalid("NewerNoncurrentVersions is at most 100.")),
                }
            }
            (Some(days), None) => When::Age(days),
            (None, Some(date)) if !is_for_replaced => {
                let at_ms = dates::parse_iso(date).filter(|at_ms| at_ms.is_multiple_of(DAY_MS));
                When::Date(
                    at_ms.ok_or_else(|| invalid("A Date is a midnight in UTC, in ISO 8601."))?,
                )
            }
            _ => return Err(Code::MalformedXML.because("An action needs either days or a date.")),
        };
        Ok(Self { when, class })
    }
}
