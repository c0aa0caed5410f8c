//! A bucket's policy. Whatever it says is understood, or it is refused.

use std::collections::BTreeMap;
use std::fmt::Display;

use serde::Deserialize;
use serde_json::Value;
use wildmatch::WildMatch;

use super::condition::{Condition, Pattern, STEPS_MAX};
use super::facts::Facts;
use super::json::Unambiguous;
use super::{ATTRIBUTES, BYPASS, Caller, VERSIONED};
use crate::error::{Code, Error, Result};
use crate::route::Operation;

const BYTES_MAX: usize = 20 << 10;
const ARN: &str = "arn:aws:s3:::";

/// Actions with these words belong to features that Scree lacks, so they can be named harmlessly.
const ABSENT_FEATURES: [&str; 14] = [
    "accelerate",
    "analytics",
    "intelligenttiering",
    "inventory",
    "logging",
    "metadatatable",
    "metrics",
    "notification",
    "owneroverride",
    "replicat",
    "requestpayment",
    "restore",
    "torrent",
    "website",
];

pub fn malformed(why: impl Display) -> Error {
    Code::MalformedPolicy.because(format!("The policy is not valid: {why}."))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
pub enum Effect {
    Allow,
    Deny,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct PolicyText {
    version: Option<String>,
    #[serde(rename = "Id")]
    _id: Option<String>,
    statement: Value,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct StatementText {
    #[serde(rename = "Sid")]
    _sid: Option<String>,
    effect: Effect,
    principal: Option<Value>,
    not_principal: Option<Value>,
    action: Option<Value>,
    not_action: Option<Value>,
    resource: Option<Value>,
    not_resource: Option<Value>,
    #[serde(default)]
    condition: BTreeMap<String, BTreeMap<String, Value>>,
}

/// An element of a statement, or its `Not` form.
struct Set<T> {
    members: Vec<T>,
    negated: bool,
}

impl<T> Set<T> {
    fn parse(
        name: &str,
        forms: [Option<Value>; 2],
        parse: impl Fn(Value) -> Result<Vec<T>>,
    ) -> Result<Self> {
        match forms {
            [Some(value), None] => Ok(Self { members: parse(value)?, negated: false }),
            [None, Some(value)] => Ok(Self { members: parse(value)?, negated: true }),
            _ => Err(malformed(format_args!("a statement needs either {name} or Not{name}"))),
        }
    }

    fn has(&self, matches: impl Fn(&T) -> bool) -> bool {
        self.members.iter().any(matches) != self.negated
    }
}

struct Statement {
    effect: Effect,
    /// Names, and `None` for everyone.
    principals: Set<Option<String>>,
    actions: Set<&'static str>,
    resources: Set<Pattern>,
    conditions: Vec<Condition>,
}

pub struct Policy {
    statements: Vec<Statement>,
    pub is_public: bool,
}

fn one_or_many(value: Value) -> Result<Vec<Value>> {
    match value {
        Value::Array(values) if values.is_empty() => Err(malformed("a list is empty")),
        Value::Array(values) => Ok(values),
        single => Ok(vec![single]),
    }
}

fn texts(value: Value) -> Result<Vec<String>> {
    let text = |value| match value {
        Value::String(text) => Ok(text),
        Value::Bool(_) | Value::Number(_) => Ok(value.to_string()),
        _ => Err(malformed("a value is not text")),
    };
    one_or_many(value)?.into_iter().map(text).collect()
}

fn principals(value: Value) -> Result<Vec<Option<String>>> {
    let kinds = match value {
        Value::String(all) if all == "*" => return Ok(vec![None]),
        Value::Object(kinds) if !kinds.is_empty() => kinds,
        _ => return Err(malformed("a principal is \"*\" or {\"AWS\": ...}")),
    };
    let mut all = Vec::new();
    for (kind, names) in kinds {
        if kind != "AWS" && kind != "CanonicalUser" {
            return Err(Error::not_implemented(format_args!("principals of the kind {kind:.40}")));
        }
        for text in texts(names)? {
            let arn = text.strip_prefix("arn:aws:iam::");
            let name = match arn {
                Some(arn) => arn.strip_suffix(":root").or(arn.strip_prefix(":user/")),
                None => Some(&*text),
            };
            all.push(match name {
                Some("*") if arn.is_none() => None,
                Some(name) if !name.is_empty() && !name.contains(['*', '?', ':', '/']) => {
                    Some(name.into())
                }
                _ => return Err(malformed("write a user as NAME or arn:aws:iam::NAME:root")),
            });
        }
    }
    Ok(all)
}

/// Those of Scree's actions that the patterns match.
fn actions(value: Value) -> Result<Vec<&'static str>> {
    let mut all = Vec::new();
    for text in texts(value)? {
        let lower = text.to_ascii_lowercase();
        let name = lower.strip_prefix("s3:").or((lower == "*").then_some("*")).unwrap_or_default();
        let (pattern, before) = (WildMatch::new(name), all.len());
        let known =
            Operation::actions().chain(VERSIONED.map(|(_, it)| it)).chain([BYPASS, ATTRIBUTES]);
        all.extend(known.filter(|action| pattern.matches(&action.to_ascii_lowercase())));
        if all.len() == before && !ABSENT_FEATURES.iter().any(|word| name.contains(word)) {
            return Err(malformed(format_args!("there is no action {text:.100}")));
        }
        all.sort_unstable();
        all.dedup();
    }
    Ok(all)
}

fn resources(value: Value, bucket: &str) -> Result<Vec<Pattern>> {
    let parse = |text: String| {
        let path = text.strip_prefix(ARN).or((text == "*").then_some("*")).unwrap_or_default();
        if !WildMatch::new(path.split('/').next().unwrap_or_default()).matches(bucket) {
            return Err(malformed(format_args!("a resource must begin with {ARN}{bucket}")));
        }
        Pattern::parse(path)
    };
    texts(value)?.into_iter().map(parse).collect()
}

impl Statement {
    fn parse(value: Value, bucket: &str) -> Result<Self> {
        let text: StatementText = serde_json::from_value(value).map_err(malformed)?;
        if text.effect == Effect::Allow && text.not_principal.is_some() {
            return Err(malformed("NotPrincipal goes only with Deny"));
        }
        let mut conditions = Vec::new();
        for (operator, keys) in text.condition {
            for (key, values) in keys {
                conditions.push(Condition::parse(&operator, &key, &texts(values)?)?);
            }
        }
        let in_bucket = |value| resources(value, bucket);
        Ok(Self {
            effect: text.effect,
            principals: Set::parse("Principal", [text.principal, text.not_principal], principals)?,
            actions: Set::parse("Action", [text.action, text.not_action], actions)?,
            resources: Set::parse("Resource", [text.resource, text.not_resource], in_bucket)?,
            conditions,
        })
    }

    fn is_about(&self, caller: &Caller, action: &str) -> bool {
        let caller = caller.credential().map(|credential| &*credential.name);
        self.actions.has(|named| *named == action)
            && self.principals.has(|name| name.is_none() || name.as_deref() == caller)
    }

    fn is_public(&self) -> bool {
        self.effect == Effect::Allow
            && self.principals.has(Option::is_none)
            && !self.conditions.iter().any(Condition::keeps_strangers_out)
    }
}

impl Policy {
    pub fn parse(text: &str, bucket: &str) -> Result<Self> {
        if text.len() > BYTES_MAX {
            return Err(malformed("it is longer than 20 KiB"));
        }
        serde_json::from_str::<Unambiguous>(text).map_err(malformed)?;
        let policy: PolicyText = serde_json::from_str(text).map_err(malformed)?;
        if policy.version.is_some_and(|it| it != "2012-10-17" && it != "2008-10-17") {
            return Err(malformed("its Version must be 2012-10-17"));
        }
        let statements = one_or_many(policy.statement)?.into_iter();
        let statements: Vec<_> =
            statements.map(|value| Statement::parse(value, bucket)).collect::<Result<_>>()?;
        Ok(Self { is_public: statements.iter().any(Statement::is_public), statements })
    }

    pub(super) fn effect(&self, facts: &Facts, action: &str, bucket: &str) -> Option<Effect> {
        let resource = facts.ask.key.map_or_else(|| bucket.into(), |key| [bucket, key].join("/"));
        let applies = |statement: &&Statement| {
            statement.is_about(facts.caller, action)
                && statement.resources.has(|pattern| pattern.matches(facts, &resource))
                && statement.conditions.iter().all(|condition| condition.holds(facts))
        };
        let effect = self.statements.iter().filter(applies).map(|it| it.effect).max();
        effect.max((facts.steps.get() > STEPS_MAX).then_some(Effect::Deny))
    }

    /// Whether it allows the caller one of the actions on some resource, under some conditions.
    pub(super) fn has_grant(&self, caller: &Caller, actions: [&str; 2]) -> bool {
        let mut grants = self.statements.iter().filter(|it| it.effect == Effect::Allow);
        grants.any(|grant| actions.iter().any(|action| grant.is_about(caller, action)))
    }
}
