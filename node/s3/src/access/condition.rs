//! The conditions and the patterns of a policy.

use std::cmp::Ordering;
use std::net::IpAddr;

use ipnet::IpNet;
use wildmatch::WildMatch;

use super::facts::{Facts, Key};
use super::policy::malformed;
use crate::dates;
use crate::error::{Error, Result};

/// A request that takes more is denied, so that no policy can hold up a core.
pub const STEPS_MAX: usize = 4 << 20;

/// They all stand for the caller's name, which holds no wildcard.
const VARIABLES: [&str; 3] = ["${aws:username}", "${aws:userid}", "${aws:PrincipalAccount}"];

/// Text that may hold variables and, where it is matched, `*` and `?`.
pub struct Pattern {
    text: String,
    /// Unless it has variables.
    fixed: Option<WildMatch>,
    /// If it is plain text and then `*`, as most are.
    prefix_len: Option<usize>,
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self> {
        if substitute(text, "").contains("${") {
            return Err(Error::not_implemented(format_args!("a variable in {text:.200}")));
        }
        let prefix = text.strip_suffix('*').filter(|prefix| !prefix.contains(['*', '?', '$']));
        let fixed = (!text.contains("${")).then(|| WildMatch::new(text));
        Ok(Self { text: text.into(), fixed, prefix_len: prefix.map(str::len) })
    }

    fn resolve(&self, facts: &Facts) -> Option<String> {
        match self.fixed {
            Some(_) => Some(self.text.clone()),
            None => Some(substitute(&self.text, &facts.caller.credential()?.name)),
        }
    }

    pub fn matches(&self, facts: &Facts, text: &str) -> bool {
        if let Some(len) = self.prefix_len {
            return text.starts_with(&self.text[..len]);
        }
        // Each character after a `*` may be tried at each place of the text.
        let tail = self.text.find('*').map_or(0, |at| self.text.len() - at);
        facts.steps.update(|steps| steps + (1 + tail) * text.len());
        match &self.fixed {
            _ if facts.steps.get() > STEPS_MAX => false,
            Some(pattern) => pattern.matches(text),
            None => self.resolve(facts).is_some_and(|it| WildMatch::new(&it).matches(text)),
        }
    }
}

fn substitute(text: &str, name: &str) -> String {
    VARIABLES.iter().fold(text.into(), |text, variable| text.replace(variable, name))
}

enum Test {
    Equal(Pattern),
    EqualIgnoringCase(Pattern),
    Like(Pattern),
    Number(f64, fn(Ordering) -> bool),
    Date(u64, fn(Ordering) -> bool),
    Address(IpNet),
    IsAbsent(bool),
}

fn parse_date(text: &str) -> Option<u64> {
    let seconds = text.parse::<u64>().ok().and_then(|seconds| seconds.checked_mul(1000));
    seconds.or_else(|| dates::parse_iso(text))
}

impl Test {
    /// `operator` is without its `Not`.
    fn parse(operator: &str, value: &str) -> Result<Self> {
        let bad = || malformed(format_args!("{value:.100} does not suit its condition"));
        let relation = |name| match name {
            "Equals" => Some(Ordering::is_eq as fn(Ordering) -> bool),
            "LessThan" => Some(Ordering::is_lt as _),
            "LessThanEquals" => Some(Ordering::is_le as _),
            "GreaterThan" => Some(Ordering::is_gt as _),
            "GreaterThanEquals" => Some(Ordering::is_ge as _),
            _ => None,
        };
        let flag = || value.to_ascii_lowercase().parse::<bool>().map_err(|_| bad());
        Ok(match operator {
            "StringEquals" => Self::Equal(Pattern::parse(value)?),
            "StringEqualsIgnoreCase" => Self::EqualIgnoringCase(Pattern::parse(value)?),
            "StringLike" | "ArnLike" | "ArnEquals" => Self::Like(Pattern::parse(value)?),
            "Bool" => Self::Equal(Pattern::parse(&flag()?.to_string())?),
            "Null" => Self::IsAbsent(flag()?),
            "IpAddress" => {
                let single = value.parse::<IpAddr>().map(IpNet::from);
                Self::Address(single.or_else(|_| value.parse()).map_err(|_| bad())?)
            }
            _ => match ["Numeric", "Date"].map(|it| operator.strip_prefix(it).and_then(relation)) {
                [Some(holds), _] => Self::Number(value.parse().map_err(|_| bad())?, holds),
                [_, Some(holds)] => Self::Date(parse_date(value).ok_or_else(bad)?, holds),
                _ => return Err(malformed("it has an unknown condition operator")),
            },
        })
    }

    fn passes(&self, facts: &Facts, value: &str) -> bool {
        match self {
            Self::Equal(pattern) => pattern.resolve(facts).is_some_and(|text| text == value),
            Self::EqualIgnoringCase(pattern) => {
                pattern.resolve(facts).is_some_and(|it| it.to_lowercase() == value.to_lowercase())
            }
            Self::Like(pattern) => pattern.matches(facts, value),
            Self::Number(limit, holds) => {
                value.parse().ok().and_then(|it: f64| it.partial_cmp(limit)).is_some_and(holds)
            }
            Self::Date(limit, holds) => parse_date(value).is_some_and(|it| holds(it.cmp(limit))),
            Self::Address(net) => value.parse().is_ok_and(|it: IpAddr| net.contains(&it)),
            Self::IsAbsent(absent) => !absent,
        }
    }
}

pub struct Condition {
    key: Key,
    /// A value must pass one of them, or none if `negated`.
    tests: Vec<Test>,
    negated: bool,
    for_all: bool,
    is_about_networks: bool,
    /// The outcome if the request lacks the key.
    if_absent: bool,
}

impl Condition {
    pub fn parse(operator: &str, key: &str, values: &[String]) -> Result<Self> {
        let (set, operator) = operator.split_once(':').unwrap_or(("", operator));
        let optional = operator.strip_suffix("IfExists");
        let operator = optional.unwrap_or(operator);
        let positive = match operator {
            "NotIpAddress" => "IpAddress".into(),
            _ => operator.replacen("NotEquals", "Equals", 1).replacen("NotLike", "Like", 1),
        };
        let negated = positive != operator;
        let tests = values.iter().map(|value| Test::parse(&positive, value));
        let tests = tests.collect::<Result<Vec<_>>>()?;
        let for_all = match set {
            "" => negated,
            "ForAllValues" => true,
            "ForAnyValue" => false,
            _ => return Err(malformed("it has an unknown condition operator")),
        };
        let if_absent = match operator {
            "Null" => tests.iter().any(|test| matches!(test, Test::IsAbsent(true))),
            _ => for_all || optional.is_some(),
        };
        // A key that is never there would silently turn some denials off.
        let unknown =
            || malformed(format_args!("Scree does not have the condition key {key:.100}"));
        let key = Key::parse(key).ok_or_else(unknown)?;
        let is_about_networks =
            positive == "IpAddress" && matches!(key, Key::Plain("aws:sourceip", _));
        Ok(Self { key, tests, negated, for_all, is_about_networks, if_absent })
    }

    pub fn holds(&self, facts: &Facts) -> bool {
        // The commonest condition need not go through text.
        if let Some(address) = facts.caller.address.filter(|_| self.is_about_networks) {
            let has = |test: &Test| matches!(test, Test::Address(net) if net.contains(&address));
            return self.tests.iter().any(has) != self.negated;
        }
        let values = facts.values(&self.key);
        let passes =
            |value: &String| self.tests.iter().any(|it| it.passes(facts, value)) != self.negated;
        match self.for_all {
            _ if values.is_empty() => self.if_absent,
            true => values.iter().all(passes),
            false => values.iter().any(passes),
        }
    }

    /// Whether it admits only certain users or networks.
    pub fn keeps_strangers_out(&self) -> bool {
        let is_fixed = |test: &Test| match test {
            Test::Equal(it) | Test::EqualIgnoringCase(it) | Test::Like(it) => {
                !it.text.contains(['*', '?', '$'])
            }
            Test::Address(IpNet::V4(net)) => net.prefix_len() >= 8,
            Test::Address(IpNet::V6(net)) => net.prefix_len() >= 32,
            _ => false,
        };
        self.key.identifies() && !self.negated && !self.if_absent && self.tests.iter().all(is_fixed)
    }
}
