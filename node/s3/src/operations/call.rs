//! One request as an operation sees it, and its checks of the caller's rights.

use std::rc::Rc;

use super::Service;
use crate::access::{self, Ask, BYPASS, Caller};
use crate::buckets::{Known, Versioning};
use crate::conditions::Precondition;
use crate::dates;
use crate::error::{Code, Error, Result};
use crate::history::{Found, Target, Which};
use crate::http::{Request, Response};
use crate::route::Operation;
use crate::sse::Seal;
use crate::stored::{Object, Summary};
use crate::text::encode_component;

#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub service: &'a Service,
    pub operation: Operation,
    pub request: &'a Request<'a>,
    pub caller: &'a Caller,
}

impl<'a> Call<'a> {
    pub fn may(self, bucket: &Known, ask: Ask) -> bool {
        access::allows(self.caller, self.request, bucket, ask)
    }

    pub fn require(self, bucket: &Known, ask: Ask) -> Result<()> {
        self.may(bucket, ask).then_some(()).ok_or(Code::AccessDenied.into())
    }

    /// Keeps a stranger's body from taking memory, where the full check needs that body.
    pub fn screen(self, bucket: &Known, ask: Ask) -> Result<()> {
        let might = access::might_allow(self.caller, self.request, bucket, ask);
        might.then_some(()).ok_or(Code::AccessDenied.into())
    }

    /// Comparing an ETag tells of the content, so it takes the right to read.
    pub fn admit(
        self,
        target: &Target<'_>,
        precondition: Precondition<'a>,
    ) -> Result<Precondition<'a>> {
        if precondition.etags.is_some_and(|etags| etags != "*") {
            self.require(&target.bucket, Ask::on("GetObject", target.key))?;
        }
        Ok(precondition)
    }

    pub fn precondition(self, target: &Target<'_>) -> Result<Precondition<'a>> {
        self.admit(target, Precondition::of(self.request)?)
    }

    /// The header `owner_header` may say whose it must be.
    pub async fn find_bucket(self, name: &str, owner_header: &str) -> Result<Rc<Known>> {
        let bucket = self.service.buckets.find(name).await?;
        if let Some(expected) = self.request.header(owner_header)
            && expected != &*Box::pin(self.service.accounts.name(bucket.owner)).await?
        {
            return Err(Code::AccessDenied.into());
        }
        Ok(bucket)
    }

    /// The request's key. Nothing has been permitted yet.
    pub async fn target(self) -> Result<Target<'a>> {
        let (name, key) = self.request.resource();
        let bucket = self.find_bucket(name, "x-amz-expected-bucket-owner").await?;
        Ok(Target::new(&self.service.buckets, bucket, key))
    }

    /// The request's bucket, if the caller may perform the operation on it.
    pub async fn permitted_bucket(self) -> Result<Rc<Known>> {
        let bucket = self.target().await?.bucket;
        let action = self.operation.action();
        self.require(&bucket, Ask::to(action))?;
        // No policy can hand itself over, or its denials would bind nobody.
        if action.ends_with("BucketPolicy") && self.caller.user() != Some(bucket.owner) {
            return Err(Code::MethodNotAllowed.because("Only its owner has a bucket's policy."));
        }
        Ok(bucket)
    }

    /// The operation, on the request's key and version.
    pub fn ask(self) -> Ask<'a> {
        let version = self.request.parameter("versionId");
        Ask { version, ..Ask::on(self.operation.action(), self.request.resource().1) }
    }

    /// Only a caller who may list a key learns that it is not there.
    pub fn conceal(self, target: &Target<'_>, error: Error) -> Error {
        let listing = Ask { prefix: Some(target.key), ..Ask::to("ListBucket") };
        match error.is_absence() && !self.may(&target.bucket, listing) {
            true => Code::AccessDenied.into(),
            false => error,
        }
    }

    /// The version that `ask` is about, if the caller may do that to it.
    pub async fn find(self, target: &Target<'_>, ask: Ask<'_>, holds: bool) -> Result<Found> {
        let found = target.find(Which::parse(ask.version)?, holds).await;
        let found = found.map_err(|error| self.conceal(target, error))?;
        self.require(&target.bucket, Ask { object: Some(&found.object), ..ask }).map(|()| found)
    }

    /// Whether the caller asks to bypass governance retention, and may.
    pub fn bypasses(self, bucket: &Known, key: &str) -> bool {
        let asked = self.request.header("x-amz-bypass-governance-retention");
        asked.is_some_and(|text| text.eq_ignore_ascii_case("true"))
            && self.may(bucket, Ask::on(BYPASS, key))
    }

    /// What the answers to writing and to reading an object have in common.
    pub fn describe(self, target: &Target<'_>, object: &Object, response: &mut Response) {
        let (description, day_ms) = (&object.attributes.description, self.service.lifecycle_day_ms);
        Seal::add_headers(description.seal.as_ref(), self.request, response);
        let rules = &target.bucket.lifecycle;
        if !rules.is_empty()
            && let Some(due) = rules.expiry(target.key, &object.summary, &description.tags, day_ms)
            && self.request.parameter("versionId").is_none()
        {
            let (date, rule) = (dates::http(due.at_ms / 1000), encode_component(due.rule));
            response.formatted_header(
                "x-amz-expiration",
                format_args!(r#"expiry-date="{date}", rule-id="{rule}""#),
            );
        }
    }
}

pub const VERSION_HEADER: &str = "x-amz-version-id";

/// For a version that was read.
pub fn version_of(bucket: &Known, summary: &Summary) -> Option<String> {
    (bucket.versioning != Versioning::Never || summary.version.is_some())
        .then(|| summary.version_text())
}
