//! The headers that are stored with an object and returned with it.

use serde::{Deserialize, Serialize};

use crate::error::{Code, Result};
use crate::http::{Request, Response};
use crate::text::fits_header;

const USER_PREFIX: &str = "x-amz-meta-";
const USER_BYTES_MAX: usize = 2048;

/// As stored, as sent, and the parameter that overrides it in a response.
const CONTENT_HEADERS: [[&str; 3]; 6] = [
    ["content-type", "Content-Type", "response-content-type"],
    ["cache-control", "Cache-Control", "response-cache-control"],
    ["content-disposition", "Content-Disposition", "response-content-disposition"],
    ["content-encoding", "Content-Encoding", "response-content-encoding"],
    ["content-language", "Content-Language", "response-content-language"],
    ["expires", "Expires", "response-expires"],
];

/// Names, in lower case, and values.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Metadata(Vec<(String, String)>);

impl Metadata {
    pub fn of(request: &Request) -> Result<Self> {
        let mut kept: Vec<(String, String)> = Vec::new();
        let mut user_bytes = 0;
        for (name, value) in &request.headers {
            if let Some(user_name) = name.strip_prefix(USER_PREFIX) {
                user_bytes += user_name.len() + value.len();
            } else if !is_content_header(name) {
                continue;
            }
            let mut value = value.to_string();
            if name == "content-encoding" && value.split(',').any(is_aws_chunked) {
                let codings: Vec<_> = value.split(',').filter(|c| !is_aws_chunked(c)).collect();
                if codings.is_empty() {
                    continue;
                }
                value = codings.join(",").trim().to_owned();
            }
            kept.push((name.to_string(), value));
        }
        if user_bytes > USER_BYTES_MAX {
            return Err(Code::MetadataTooLarge.into());
        }
        Ok(Self(kept))
    }

    fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(other, _)| other == name).map(|(_, value)| &**value)
    }

    pub fn add_headers(&self, request: &Request, response: &mut Response) -> Result<()> {
        for [stored, sent, parameter] in CONTENT_HEADERS {
            let replacement = request.parameter(parameter);
            if replacement.is_some_and(|value| !fits_header(value)) {
                return Err(
                    Code::InvalidArgument.because(format!("{parameter} is no valid header."))
                );
            }
            let default = (stored == "content-type").then_some("binary/octet-stream");
            if let Some(value) = replacement.or_else(|| self.get(stored)).or(default) {
                response.header(sent, value);
            }
        }
        for (name, value) in self.0.iter().filter(|(name, _)| name.starts_with(USER_PREFIX)) {
            response.header(name, value);
        }
        Ok(())
    }
}

pub fn is_content_header(name: &str) -> bool {
    CONTENT_HEADERS.iter().any(|[known, ..]| *known == name)
}

/// This coding describes the request's framing, not the object.
pub fn is_aws_chunked(coding: &str) -> bool {
    coding.trim().eq_ignore_ascii_case("aws-chunked")
}
