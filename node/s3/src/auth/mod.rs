//! Who sent a request, and how its body is tied to the signature.

mod aws_chunked;
mod v2;
mod v4;

pub use aws_chunked::AwsChunked;
pub use v4::{ALGORITHM, access_key};

use crate::error::{Code, Error, Result};
use crate::http::Request;
use crate::text::{from_hex, strip_prefix_ignoring_case};

pub const UNSIGNED: &str = "UNSIGNED-PAYLOAD";
const UNSIGNED_CHUNKS: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";
const SKEW_SECONDS_MAX: u64 = 15 * 60;

/// What the signature says of the body.
pub enum Payload {
    Unsigned,
    Sha256([u8; 32]),
    Chunked(Box<AwsChunked>),
}

impl Payload {
    /// From `x-amz-content-sha256`. Chunks can be signed only if there is a `chain`.
    fn named(text: &str, chain: Option<&dyn Fn() -> v4::Chain>) -> Result<Self> {
        let chunked =
            |chain, trailers| Ok(Self::Chunked(Box::new(AwsChunked::new(chain, trailers))));
        match (text, chain) {
            (UNSIGNED, _) => Ok(Self::Unsigned),
            (UNSIGNED_CHUNKS, _) => chunked(None, true),
            ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD", Some(chain)) => chunked(Some(chain()), false),
            ("STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER", Some(chain)) => {
                chunked(Some(chain()), true)
            }
            (other, _) if other.starts_with("STREAMING-") => Err(Error::not_implemented(other)),
            (digest, _) => from_hex(digest).map(Self::Sha256).ok_or_else(|| {
                Code::InvalidArgument.because("x-amz-content-sha256 is not a SHA-256 in hex.")
            }),
        }
    }

    /// Of a request that is anonymous, or has Signature V2.
    pub fn without_v4(request: &Request) -> Result<Self> {
        let default = request.header("x-amz-trailer").map_or(UNSIGNED, |_| UNSIGNED_CHUNKS);
        Self::named(request.header("x-amz-content-sha256").unwrap_or(default), None)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Place {
    Header,
    Query,
    Form,
}

#[derive(Clone, Copy)]
pub enum Signature {
    V2(Place),
    V4(Place),
}

impl Signature {
    /// How the request is signed and by which access key, neither checked yet; `None` if it is not.
    pub fn of<'r>(request: &'r Request) -> Result<Option<(Self, &'r str)>> {
        let header = request.header("authorization").filter(|text| !text.is_empty());
        let presigned_v4 = request.parameter("X-Amz-Algorithm").is_some();
        Ok(Some(match (header, presigned_v4, request.parameter("AWSAccessKeyId")) {
            (None, false, None) => return Ok(None),
            (None, false, Some(access_key)) => (Self::V2(Place::Query), access_key),
            (None, true, None) => {
                let scope = request.parameter("X-Amz-Credential").unwrap_or_default();
                (Self::V4(Place::Query), v4::access_key(scope))
            }
            (Some(header), false, None) => match header.strip_prefix("AWS ") {
                Some(rest) => (Self::V2(Place::Header), rest.split(':').next().unwrap_or_default()),
                None => {
                    let scope = header.split_once("Credential=").unwrap_or_default().1;
                    (Self::V4(Place::Header), v4::access_key(scope))
                }
            },
            _ => return Err(signed_twice()),
        }))
    }

    /// As a policy names it, and likewise the next.
    pub fn version(self) -> &'static str {
        if matches!(self, Self::V2(_)) { "AWS" } else { v4::ALGORITHM }
    }

    pub fn place(self) -> &'static str {
        match self {
            Self::V2(place) | Self::V4(place) => match place {
                Place::Header => "REST-HEADER",
                Place::Query => "REST-QUERY-STRING",
                Place::Form => "POST",
            },
        }
    }
}

pub fn signed_twice() -> Error {
    Code::InvalidArgument.because("The request is signed in more than one way.")
}

/// Checks the signatures of one access key.
pub struct Authenticator {
    pub region: String,
    pub access_key: String,
    secret_key: String,
    keys: v4::SigningKeys,
}

impl Authenticator {
    pub fn new(region: &str, access_key: &str, secret_key: &str) -> Self {
        Self {
            region: region.to_owned(),
            access_key: access_key.to_owned(),
            secret_key: secret_key.to_owned(),
            keys: v4::SigningKeys::default(),
        }
    }

    /// Checks the signature at `now`, in seconds. Afterwards the query holds only the
    /// operation's own parameters: the signature's are gone, and hoisted headers are headers.
    pub fn verify(&self, request: &mut Request, how: Signature, now: u64) -> Result<Payload> {
        match how {
            Signature::V4(Place::Header) => v4::verify_header(self, request, now),
            Signature::V4(_) => v4::verify_query(self, request, now),
            Signature::V2(Place::Header) => v2::verify_header(self, request, now),
            Signature::V2(_) => v2::verify_query(self, request, now),
        }
    }

    /// Checks the signature of a form's policy. `signer` is an access key, or for V4 a credential.
    pub fn verify_form(
        &self,
        how: Signature,
        signer: &str,
        policy: &str,
        signature: &str,
    ) -> Result<()> {
        let is_right = match how {
            Signature::V2(_) => {
                self.check_access_key(signer)?;
                v2::is_signature(self, policy, signature)
            }
            Signature::V4(_) => v4::is_signature(self, signer, policy, signature)?,
        };
        is_right.then_some(()).ok_or(Code::SignatureDoesNotMatch.into())
    }

    fn check_access_key(&self, access_key: &str) -> Result<()> {
        if access_key != self.access_key {
            return Err(Code::InvalidAccessKeyId.into());
        }
        Ok(())
    }
}

/// `signed_at` is `None` if the request has no valid date.
fn check_time(signed_at: Option<u64>, now: u64) -> Result<()> {
    match signed_at {
        None => Err(Code::AccessDenied.because("A valid x-amz-date or Date is required.")),
        Some(at) if at.abs_diff(now) > SKEW_SECONDS_MAX => Err(Code::RequestTimeTooSkewed.into()),
        Some(_) => Ok(()),
    }
}

pub fn is_amz(name: &str) -> bool {
    strip_prefix_ignoring_case(name, "x-amz-").is_some()
}

fn expired() -> Error {
    Code::AccessDenied.because("Request has expired")
}

#[cfg(test)]
mod tests;
