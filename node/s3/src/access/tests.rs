use serde_json::{Value, json};

use super::policy::Policy;
use super::*;
use crate::error::Code;

fn policy(condition: Value) -> Result<Policy, Code> {
    let statement = json!({
        "Effect": "Allow", "Principal": "*", "Action": "s3:Get*", "Resource": "arn:aws:s3:::b/*",
        "Condition": condition,
    });
    Policy::parse(&json!({"Statement": statement}).to_string(), "b").map_err(|error| error.code)
}

/// For an anonymous request from 10.1.2.3, with a Referer and the tags a and b, and no User-Agent.
fn holds(operator: &str, key: &str, values: Value) -> bool {
    let mut head = b"GET /b/k?max-keys=10 HTTP/1.1\r\nReferer: https://a.example/x\r\n\
        x-amz-tagging: a=1&b=2\r\n\r\n"
        .to_vec();
    let request = &Request::parse(&mut head).unwrap();
    let caller = &Caller { address: Some([10, 1, 2, 3].into()), ..Caller::default() };
    let tags = Tags::in_header(request).unwrap();
    let ask = Ask { tags: Some(&tags), ..Ask::on("GetObject", "k") };
    let facts = Facts { caller, request, ask, steps: Cell::new(0) };
    policy(json!({operator: {key: values}})).unwrap().effect(&facts, "GetObject", "b").is_some()
}

#[test]
fn conditions_mean_what_they_do_at_aws() {
    for (operator, key, values, expected) in [
        ("StringEquals", "aws:Referer", json!(["x", "https://a.example/x"]), true),
        ("StringEquals", "aws:Referer", json!("https://a.example/*"), false),
        ("StringEqualsIgnoreCase", "AWS:referer", json!("HTTPS://a.example/X"), true),
        ("StringLike", "aws:Referer", json!("https://?.example/*"), true),
        ("StringNotLike", "aws:Referer", json!(["x", "https://*"]), false),
        ("StringLike", "aws:Referer", json!("*${aws:username}*"), false),
        ("StringEquals", "aws:UserAgent", json!("x"), false),
        ("StringEqualsIfExists", "aws:UserAgent", json!("x"), true),
        ("StringNotEquals", "aws:UserAgent", json!("x"), true),
        ("Null", "aws:UserAgent", json!(true), true),
        ("Null", "aws:Referer", json!("true"), false),
        ("Null", "aws:Referer", json!("false"), true),
        ("Bool", "aws:SecureTransport", json!(false), true),
        ("IpAddress", "aws:SourceIp", json!("10.1.0.0/16"), true),
        ("NotIpAddress", "aws:SourceIp", json!(["::1", "10.1.2.3"]), false),
        ("NumericLessThan", "s3:max-keys", json!(10), false),
        ("NumericLessThanEquals", "s3:max-keys", json!("10"), true),
        ("NumericNotEquals", "s3:max-keys", json!(9), true),
        ("ForAllValues:StringEquals", "s3:RequestObjectTagKeys", json!(["a", "c"]), false),
        ("ForAnyValue:StringEquals", "s3:RequestObjectTagKeys", json!(["a", "c"]), true),
        ("ForAllValues:StringEquals", "aws:UserAgent", json!("x"), true),
        ("ForAnyValue:StringNotEquals", "aws:UserAgent", json!("x"), false),
        ("StringEquals", "s3:RequestObjectTag/b", json!("2"), true),
        ("StringEquals", "s3:RequestObjectTag/B", json!("2"), false),
    ] {
        assert_eq!(holds(operator, key, values.clone()), expected, "{operator} {key} {values}");
    }
}

#[test]
fn only_fixed_users_and_networks_make_a_policy_private() {
    for (condition, is_public) in [
        (json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/8"}}), false),
        (json!({"StringEquals": {"aws:username": "alice"}}), false),
        (json!({"IpAddress": {"aws:SourceIp": ["10.0.0.0/8", "0.0.0.0/1"]}}), true),
        (json!({"NotIpAddress": {"aws:SourceIp": "10.0.0.0/8"}}), true),
        (json!({"StringEqualsIfExists": {"aws:username": "alice"}}), true),
        (json!({"StringLike": {"aws:username": "*"}}), true),
        (json!({"StringEquals": {"aws:Referer": "x"}}), true),
    ] {
        assert_eq!(policy(condition.clone()).unwrap().is_public, is_public, "{condition}");
    }
}

#[test]
fn a_condition_that_is_not_understood_is_refused() {
    for condition in [
        json!({"StringEqual": {"aws:Referer": "x"}}),
        json!({"ForSome:StringEquals": {"aws:Referer": "x"}}),
        json!({"StringEquals": {"aws:SourceVpc": "x"}}),
        json!({"StringEquals": {"aws:Referer": []}}),
        json!({"IpAddress": {"aws:SourceIp": "10.0.0.0/33"}}),
        json!({"DateLessThan": {"aws:CurrentTime": "tomorrow"}}),
    ] {
        assert_eq!(policy(condition.clone()).err(), Some(Code::MalformedPolicy), "{condition}");
    }
}
