//! Who may send a request, and how its body is tied to the signature.

mod aws_chunked;
mod v2;
mod v4;

pub use aws_chunked::AwsChunked;

use crate::error::{Code, Error, Result};
use crate::http::Request;
use crate::text::strip_prefix_ignoring_case;

/// What the signature says of the body.
pub enum Payload {
    Unsigned,
    Sha256([u8; 32]),
    Chunked(Box<AwsChunked>),
}

pub struct Authenticator {
    region: String,
    access_key: String,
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
    pub fn verify(&self, request: &mut Request, now: u64) -> Result<Payload> {
        let presigned_v4 = request.parameter("X-Amz-Algorithm").is_some();
        let presigned_v2 = request.parameter("AWSAccessKeyId").is_some();
        match (request.header("authorization"), presigned_v4, presigned_v2) {
            (None, false, false) => Err(Code::AccessDenied.into()),
            (None, true, false) => v4::verify_query(self, request, now),
            (None, false, true) => v2::verify_query(self, request, now),
            (Some(header), false, false) if header.starts_with("AWS ") => {
                Err(Error::not_implemented("Signature V2 in headers; use Signature V4"))
            }
            (Some(_), false, false) => v4::verify_header(self, request, now),
            _ => Err(Code::InvalidArgument.because("The request is signed in more than one way.")),
        }
    }

    fn check_access_key(&self, access_key: &str) -> Result<()> {
        if access_key != self.access_key {
            return Err(Code::InvalidAccessKeyId.into());
        }
        Ok(())
    }
}

fn is_amz(name: &str) -> bool {
    strip_prefix_ignoring_case(name, "x-amz-").is_some()
}

fn expired() -> Error {
    Code::AccessDenied.because("Request has expired")
}

#[cfg(test)]
mod tests;
