//! A bucket's rules for requests from web pages of other origins.

use crate::error::{Code, Result};
use crate::http::{Request, Response};
use crate::text::{fits_header, strip_prefix_ignoring_case};
use crate::xml::Element;

const RULES_MAX: usize = 100;
/// No request can have more.
const HEADERS_MAX: usize = 128;
const METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];
pub const REQUEST_METHOD: &str = "access-control-request-method";

#[derive(Default)]
pub struct Cors(Vec<Rule>);

struct Rule {
    origins: Vec<String>,
    methods: Vec<String>,
    headers: Vec<String>,
    exposed: Vec<String>,
    age_seconds_max: Option<i64>,
}

/// The pattern has at most one `*`.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((start, end)) = pattern.split_once('*') else {
        return pattern.eq_ignore_ascii_case(text);
    };
    let rest = strip_prefix_ignoring_case(text, start);
    let tail = rest.and_then(|rest| rest.get(rest.len().checked_sub(end.len())?..));
    tail.is_some_and(|tail| tail.eq_ignore_ascii_case(end))
}

impl Rule {
    fn parse(rule: &Element) -> Result<Self> {
        let lists = ["AllowedOrigin", "AllowedMethod", "AllowedHeader", "ExposeHeader"];
        rule.only(&[&lists[..], &["ID", "MaxAgeSeconds"]].concat())?;
        let [origins, methods, headers, exposed] =
            lists.map(|name| Vec::from_iter(rule.all(name).map(|it| it.text.trim().to_owned())));
        let why = if origins.is_empty() || methods.is_empty() {
            return Err(Code::MalformedXML.because("A rule needs an origin and a method."));
        } else if methods.iter().any(|method| !METHODS.contains(&&**method)) {
            "The methods are GET, HEAD, PUT, POST and DELETE."
        } else if origins.iter().chain(&headers).any(|text| text.matches('*').count() > 1) {
            "An origin or a header has at most one wildcard."
        } else if exposed.iter().any(|name| name.contains('*') || !fits_header(name)) {
            "An exposed header is a plain name."
        } else {
            let age_seconds_max = rule.number("MaxAgeSeconds")?;
            return Ok(Self { origins, methods, headers, exposed, age_seconds_max });
        };
        Err(Code::InvalidRequest.because(why))
    }
}

impl Cors {
    pub fn parse(root: &Element) -> Result<Self> {
        if !(1..=RULES_MAX).contains(&root.only(&["CORSRule"])?.children.len()) {
            return Err(Code::MalformedXML.because("There are from 1 to 100 CORS rules."));
        }
        root.children.iter().map(Rule::parse).collect::<Result<_>>().map(Self)
    }

    /// Adds the headers of the first rule that allows the request, and says whether one does.
    pub fn allow(&self, request: &Request, response: &mut Response) -> bool {
        if !self.0.is_empty() {
            let varying = "Origin, Access-Control-Request-Headers, Access-Control-Request-Method";
            response.header("Vary", varying);
        }
        let Some(origin) = request.header("origin") else { return false };
        let method = request.header(REQUEST_METHOD).unwrap_or(request.verb);
        let headers = request.header("access-control-request-headers").unwrap_or_default();
        if headers.split(',').count() > HEADERS_MAX {
            return false;
        }
        let any = |patterns: &[String], text| patterns.iter().any(|it| matches(it, text));
        let found = self.0.iter().find(|rule| {
            let mut names = headers.split(',').map(str::trim).filter(|name| !name.is_empty());
            any(&rule.origins, origin)
                && rule.methods.iter().any(|allowed| allowed == method)
                && names.all(|name| any(&rule.headers, name))
        });
        let Some(rule) = found else { return false };
        if rule.origins.iter().any(|pattern| pattern == "*") {
            response.header("Access-Control-Allow-Origin", "*");
        } else {
            response.header("Access-Control-Allow-Origin", origin);
            response.header("Access-Control-Allow-Credentials", "true");
        }
        response.header("Access-Control-Allow-Methods", &rule.methods.join(", "));
        if !headers.is_empty() {
            response.header("Access-Control-Allow-Headers", headers);
        }
        if !rule.exposed.is_empty() {
            response.header("Access-Control-Expose-Headers", &rule.exposed.join(", "));
        }
        if let Some(seconds) = rule.age_seconds_max {
            response.formatted_header("Access-Control-Max-Age", seconds);
        }
        true
    }
}
