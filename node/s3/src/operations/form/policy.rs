//! The signed document that says what a form may hold.

use std::ops::RangeInclusive;

use serde::Deserialize;
use serde_json::Value;

use super::parts::Fields;
use crate::dates;
use crate::error::{Code, Error, Result};
use crate::text::{decimal, from_base64};

/// Every other field must be named in a condition, unless it begins with `x-ignore-`.
const UNCHECKED: [&str; 4] = ["policy", "awsaccesskeyid", "signature", "x-amz-signature"];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Policy {
    expiration: String,
    conditions: Vec<Value>,
}

fn invalid(why: &'static str) -> Error {
    Code::InvalidPolicyDocument.because(why)
}

fn denied(why: impl std::fmt::Display) -> Error {
    Code::AccessDenied.because(format!("Invalid according to Policy: {why}."))
}

/// Gives the sizes that the file may have.
pub fn check(encoded: &str, fields: &Fields, bucket: &str) -> Result<RangeInclusive<u64>> {
    let json =
        from_base64(&String::from_iter(encoded.split_ascii_whitespace())).unwrap_or_default();
    let policy: Policy = serde_json::from_slice(&json)
        .map_err(|_| invalid("The policy is JSON in base64, with expiration and conditions."))?;
    let expires_ms =
        dates::parse_iso(&policy.expiration).filter(|_| policy.expiration.contains('T'));
    if expires_ms.ok_or(invalid("The expiration is not in ISO 8601."))? < dates::now_ms() {
        return Err(denied("Policy expired"));
    }

    let (mut sizes, mut tests) = (0..=u64::MAX, Vec::new());
    let number = |value: &Value| value.as_u64().or_else(|| decimal(value.as_str()?));
    for condition in &policy.conditions {
        let bad = || invalid("A condition of the policy is not valid.");
        match (condition.as_object(), condition.as_array().map(Vec::as_slice)) {
            (Some(pairs), _) if !pairs.is_empty() => {
                for (name, value) in pairs {
                    tests.push((&**name, true, value.as_str().ok_or_else(bad)?));
                }
            }
            (_, Some([Value::String(operator), first, second])) => {
                match &*operator.to_ascii_lowercase() {
                    "content-length-range" => {
                        let (least, most) = number(first).zip(number(second)).ok_or_else(bad)?;
                        sizes = least.max(*sizes.start())..=most.min(*sizes.end());
                    }
                    operator @ ("eq" | "starts-with") => {
                        let name = first.as_str().and_then(|name| name.strip_prefix('$'));
                        let (name, value) = name.zip(second.as_str()).ok_or_else(bad)?;
                        tests.push((name, operator == "eq", value));
                    }
                    _ => return Err(bad()),
                }
            }
            _ => return Err(bad()),
        }
    }

    for &(name, is_exact, wanted) in &tests {
        let name = name.to_ascii_lowercase();
        let value = if name == "bucket" { bucket } else { fields.get(&name).unwrap_or_default() };
        let holds = match &*name {
            _ if is_exact => value == wanted,
            // Browsers go by the last of a list.
            "content-type" => value.split(',').all(|it| it.trim_start().starts_with(wanted)),
            _ => value.starts_with(wanted),
        };
        if !holds {
            return Err(denied(format_args!("the condition on {name:.100} does not hold")));
        }
    }
    let is_named = |name: &str| tests.iter().any(|(other, ..)| other.eq_ignore_ascii_case(name));
    let mut names = fields.iter().map(|(name, _)| name).chain(["bucket"]);
    match names
        .find(|name| !UNCHECKED.contains(name) && !name.starts_with("x-ignore-") && !is_named(name))
    {
        Some(extra) => Err(denied(format_args!("no condition names {extra:.100}"))),
        None => Ok(sizes),
    }
}
