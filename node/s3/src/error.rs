//! S3's error codes, their statuses and the document that carries them.

use std::borrow::Cow;

use crate::http::Response;
use crate::xml::Document;

pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! codes {
    ($($code:ident $status:literal $message:literal)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Code { $($code),* }

        impl Code {
            fn describe(self) -> (&'static str, u16, &'static str) {
                match self { $(Self::$code => (stringify!($code), $status, $message)),* }
            }
        }
    };
}

codes! {
    AccessControlListNotSupported 400 "The bucket's owner owns all its objects, so it takes no ACLs."
    AccessDenied 403 "Access Denied"
    AccessForbidden 403 "No CORS rule of the bucket allows this request."
    AuthorizationHeaderMalformed 400 "The Authorization header is malformed."
    AuthorizationQueryParametersError 400 "The query's signature parameters are missing or malformed."
    BadDigest 400 "The body does not match the digest sent with it."
    BadRequest 400 "The request is not valid HTTP/1.1."
    BucketAlreadyExists 409 "Another user has a bucket of this name."
    BucketAlreadyOwnedByYou 409 "You already have a bucket of this name."
    BucketNotEmpty 409 "The bucket still holds objects."
    ConditionalRequestConflict 409 "Other requests kept changing this key. Try again."
    EntityTooLarge 400 "One request can store at most 5 GiB; use a multipart upload."
    EntityTooSmall 400 "Every part but the last must hold at least 5 MiB."
    IllegalLocationConstraintException 400 "The location is not this cluster's region."
    IllegalVersioningConfigurationException 400 "The versioning configuration needs a status."
    IncompleteBody 400 "The body's length is not the one declared."
    InsufficientStorage 507 "The pool is full. Delete objects or add a drive."
    InternalError 500 "Stored data is damaged and could not be rebuilt."
    InvalidAccessKeyId 403 "The access key is unknown."
    InvalidArgument 400 "An argument is not valid."
    InvalidBucketAclWithObjectOwnership 400 "BucketOwnerEnforced needs a private ACL on the bucket."
    InvalidBucketName 400 "A bucket name has 3 to 63 lower-case letters, digits, dots and hyphens."
    InvalidBucketState 409 "Object lock needs versioning to be enabled."
    InvalidDigest 400 "Content-MD5 must be 16 bytes in base64."
    InvalidEncryptionAlgorithmError 400 "The encryption algorithm must be AES256."
    InvalidPart 400 "A listed part was not uploaded, or its ETag or checksum differs."
    InvalidPartNumber 416 "The object has no part of this number."
    InvalidPartOrder 400 "Parts must be listed in ascending order."
    InvalidPolicyDocument 400 "The form's policy is not valid."
    InvalidRange 416 "The range lies outside the object."
    InvalidRequest 400 "The request is not valid."
    InvalidRetentionPeriod 400 "A default retention lasts from one day to 100 years."
    InvalidStorageClass 400 "No pool has this name."
    InvalidTag 400 "A tag is not valid."
    InvalidURI 400 "The path and query must be percent-encoded UTF-8."
    KeyTooLongError 400 "A key holds at most 1024 bytes."
    MalformedACLError 400 "The ACL is ill-formed."
    MalformedPolicy 400 "The policy is not valid."
    MalformedPOSTRequest 400 "The body is not well-formed multipart/form-data."
    MalformedTrailerError 400 "The body's trailers are not those declared."
    MalformedXML 400 "The XML is ill-formed or does not fit this operation."
    MaxMessageLengthExceeded 400 "The XML body is too long."
    MaxPostPreDataLengthExceededError 400 "A form's fields hold at most 20 KiB before the file."
    MetadataTooLarge 400 "User metadata holds at most 2 KiB."
    MethodNotAllowed 405 "This resource does not take that method."
    MissingContentLength 411 "The request must declare its body's length."
    MissingSecurityHeader 400 "The request needs an ACL, in its headers or its body."
    NoSuchBucket 404 "The bucket does not exist."
    NoSuchBucketPolicy 404 "The bucket has no policy."
    NoSuchCORSConfiguration 404 "The bucket has no CORS rules."
    NoSuchKey 404 "The key does not exist."
    NoSuchLifecycleConfiguration 404 "The bucket has no lifecycle rules."
    NoSuchObjectLockConfiguration 404 "The version has no such lock."
    NoSuchPublicAccessBlockConfiguration 404 "The bucket has no public-access block."
    NoSuchTagSet 404 "The bucket has no tags."
    NoSuchUpload 404 "The upload does not exist; it may have been completed or aborted."
    NoSuchVersion 404 "The version does not exist."
    NotImplemented 501 "Scree does not implement this operation."
    ObjectLockConfigurationNotFoundError 404 "The bucket does not have object lock enabled."
    OperationAborted 409 "Other requests kept changing this bucket. Try again."
    OwnershipControlsNotFoundError 404 "The bucket has no ownership controls."
    PreconditionFailed 412 "A condition of the request does not hold."
    QuotaExceeded 403 "The bucket has reached its quota. Delete objects, or ask its operator for more."
    RequestHeaderSectionTooLarge 400 "A request's head holds at most 16 KiB and 128 headers."
    RequestTimeout 400 "The request arrived too slowly."
    RequestTimeTooSkewed 403 "The request's time is more than 15 minutes from the server's."
    ServerSideEncryptionConfigurationNotFoundError 404 "The bucket has no default encryption."
    ServiceUnavailable 503 "Too few drives are available to answer. Try again later."
    SignatureDoesNotMatch 403 "The signature is wrong. Check the secret key."
    SlowDown 503 "The node is overloaded. Send fewer requests."
    UnexpectedContent 400 "The request has an ACL in its headers, so it takes no body."
    UnresolvableGrantByEmailAddress 400 "Users have no addresses: name the grantee by its ID."
    XAmzContentSHA256Mismatch 400 "The body does not match x-amz-content-sha256."
}

impl Code {
    pub fn name(self) -> &'static str {
        self.describe().0
    }

    pub fn because(self, message: impl Into<Cow<'static, str>>) -> Error {
        Error { code: self, message: message.into(), detail: None }
    }
}

#[derive(Debug)]
pub struct Error {
    pub code: Code,
    pub message: Cow<'static, str>,
    detail: Option<Box<Detail>>,
}

/// What a client needs in order to correct its request.
#[derive(Debug)]
pub enum Detail {
    Region(String),
    ObjectSize(u64),
    /// The version of the delete marker that was found.
    Marker(String),
}

impl Error {
    pub fn not_implemented(what: impl std::fmt::Display) -> Self {
        Code::NotImplemented.because(format!("Scree does not implement {what}."))
    }

    /// Whether it says that the object asked for is not there.
    pub fn is_absence(&self) -> bool {
        matches!(self.code, Code::NoSuchKey | Code::NoSuchVersion | Code::MethodNotAllowed)
    }

    pub fn with(mut self, detail: Detail) -> Self {
        self.detail = Some(Box::new(detail));
        self
    }

    pub fn to_response(&self, resource: &str, request_id: u64) -> Response {
        let (name, status, _) = self.code.describe();
        let mut response = Response::new(status);
        let mut document = Document::without_namespace("Error");
        document.text("Code", name).text("Message", &self.message);
        match self.detail.as_deref() {
            Some(Detail::Region(region)) => {
                document.text("Region", region);
                response.header("x-amz-bucket-region", region);
            }
            Some(Detail::ObjectSize(size)) => {
                document.number("ActualObjectSize", *size);
                response.header("Content-Range", &format!("bytes */{size}"));
            }
            Some(Detail::Marker(version)) => {
                response.header("x-amz-delete-marker", "true").header("x-amz-version-id", version);
            }
            None => {}
        }
        document.text("Resource", resource).text("RequestId", &format!("{request_id:016x}"));
        response.with_xml(document)
    }
}

impl From<Code> for Error {
    fn from(code: Code) -> Self {
        code.because(code.describe().2)
    }
}

impl From<scree_records::Error> for Error {
    fn from(error: scree_records::Error) -> Self {
        use scree_records::Error::*;
        match error {
            Busy => Code::SlowDown.into(),
            Full => Code::InsufficientStorage.into(),
            IndexFull => Code::InsufficientStorage
                .because("The index is full. Delete objects, or raise the node's index_memory."),
            Expired => Code::ServiceUnavailable
                .because("The transfer lost its lease on the object's data. Try again."),
            Corrupt => Code::InternalError.into(),
            Conflict => Code::ConditionalRequestConflict.into(),
            TooLarge => Code::EntityTooLarge.because("The request exceeds a limit of the cluster."),
            _ => Code::ServiceUnavailable.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_expired_lease_gives_a_503_that_names_the_cause() {
        let error = Error::from(scree_records::Error::Expired);
        assert_eq!(error.code, Code::ServiceUnavailable);
        assert_eq!(error.to_response("/bucket/key", 1).status, 503);
        assert!(error.message.contains("lease"), "{}", error.message);
    }
}
