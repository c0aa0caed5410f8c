//! Which operation a request names, and whether Scree knows the meaning of all that it carries.

use crate::auth::is_amz;
use crate::buckets::Section;
use crate::checksum::Kind;
use crate::error::{Code, Error, Result};
use crate::http::{Method, Request};

pub const KEY_BYTES_MAX: usize = 1024;

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Service,
    Bucket,
    Object,
    /// An object, with `x-amz-copy-source`.
    Copy,
}

struct Route {
    operation: Operation,
    method: Method,
    level: Level,
    /// The parameter that selects it, or empty.
    selector: &'static str,
    /// As a policy names it.
    action: &'static str,
}

macro_rules! operations {
    ($($name:ident $method:ident $level:ident $selector:literal $action:literal)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operation { $($name,)* Preflight, Unknown }

        impl Operation {
            /// Indexed by discriminant.
            pub const NAMES: &[&str] = &[$(stringify!($name),)* "Preflight", "Unknown"];
        }

        /// Likewise. The first that fits a request is its route.
        const ROUTES: &[Route] = &[$(Route {
            operation: $name,
            method: Method::$method,
            level: Level::$level,
            selector: $selector,
            action: $action,
        }),*];
    };
}

operations! {
    ListParts Get Object "uploadId" "ListMultipartUploadParts"
    GetObjectAcl Get Object "acl" "GetObjectAcl"
    GetObjectTagging Get Object "tagging" "GetObjectTagging"
    GetObjectRetention Get Object "retention" "GetObjectRetention"
    GetObjectLegalHold Get Object "legal-hold" "GetObjectLegalHold"
    GetObjectAttributes Get Object "attributes" "GetObject"
    GetObject Get Object "" "GetObject"
    HeadObject Head Object "" "GetObject"
    UploadPart Put Object "uploadId" "PutObject"
    PutObjectAcl Put Object "acl" "PutObjectAcl"
    PutObjectTagging Put Object "tagging" "PutObjectTagging"
    PutObjectRetention Put Object "retention" "PutObjectRetention"
    PutObjectLegalHold Put Object "legal-hold" "PutObjectLegalHold"
    PutObject Put Object "" "PutObject"
    UploadPartCopy Put Copy "uploadId" "PutObject"
    CopyObject Put Copy "" "PutObject"
    CreateMultipartUpload Post Object "uploads" "PutObject"
    CompleteMultipartUpload Post Object "uploadId" "PutObject"
    AbortMultipartUpload Delete Object "uploadId" "AbortMultipartUpload"
    DeleteObjectTagging Delete Object "tagging" "DeleteObjectTagging"
    DeleteObject Delete Object "" "DeleteObject"

    GetBucketLocation Get Bucket "location" "GetBucketLocation"
    GetBucketAcl Get Bucket "acl" "GetBucketAcl"
    PutBucketAcl Put Bucket "acl" "PutBucketAcl"
    GetBucketPolicy Get Bucket "policy" "GetBucketPolicy"
    PutBucketPolicy Put Bucket "policy" "PutBucketPolicy"
    DeleteBucketPolicy Delete Bucket "policy" "DeleteBucketPolicy"
    GetBucketPolicyStatus Get Bucket "policyStatus" "GetBucketPolicyStatus"
    GetBucketVersioning Get Bucket "versioning" "GetBucketVersioning"
    PutBucketVersioning Put Bucket "versioning" "PutBucketVersioning"
    GetBucketCors Get Bucket "cors" "GetBucketCORS"
    PutBucketCors Put Bucket "cors" "PutBucketCORS"
    DeleteBucketCors Delete Bucket "cors" "PutBucketCORS"
    GetBucketLifecycleConfiguration Get Bucket "lifecycle" "GetLifecycleConfiguration"
    PutBucketLifecycleConfiguration Put Bucket "lifecycle" "PutLifecycleConfiguration"
    DeleteBucketLifecycle Delete Bucket "lifecycle" "PutLifecycleConfiguration"
    GetBucketTagging Get Bucket "tagging" "GetBucketTagging"
    PutBucketTagging Put Bucket "tagging" "PutBucketTagging"
    DeleteBucketTagging Delete Bucket "tagging" "PutBucketTagging"
    GetBucketEncryption Get Bucket "encryption" "GetEncryptionConfiguration"
    PutBucketEncryption Put Bucket "encryption" "PutEncryptionConfiguration"
    DeleteBucketEncryption Delete Bucket "encryption" "PutEncryptionConfiguration"
    GetObjectLockConfiguration Get Bucket "object-lock" "GetBucketObjectLockConfiguration"
    PutObjectLockConfiguration Put Bucket "object-lock" "PutBucketObjectLockConfiguration"
    GetBucketOwnershipControls Get Bucket "ownershipControls" "GetBucketOwnershipControls"
    PutBucketOwnershipControls Put Bucket "ownershipControls" "PutBucketOwnershipControls"
    DeleteBucketOwnershipControls Delete Bucket "ownershipControls" "PutBucketOwnershipControls"
    GetPublicAccessBlock Get Bucket "publicAccessBlock" "GetBucketPublicAccessBlock"
    PutPublicAccessBlock Put Bucket "publicAccessBlock" "PutBucketPublicAccessBlock"
    DeletePublicAccessBlock Delete Bucket "publicAccessBlock" "PutBucketPublicAccessBlock"
    ListMultipartUploads Get Bucket "uploads" "ListBucketMultipartUploads"
    ListObjectVersions Get Bucket "versions" "ListBucketVersions"
    ListObjectsV2 Get Bucket "list-type" "ListBucket"
    ListObjects Get Bucket "" "ListBucket"
    HeadBucket Head Bucket "" "ListBucket"
    CreateBucket Put Bucket "" "CreateBucket"
    DeleteBucket Delete Bucket "" "DeleteBucket"
    DeleteObjects Post Bucket "delete" "DeleteObject"
    PostObject Post Bucket "" "PutObject"
    ListBuckets Get Service "" "ListAllMyBuckets"
}

use Operation::*;

impl Operation {
    pub fn of(request: &Request) -> Self {
        let level = match (request.resource(), request.method) {
            (("", ""), _) => Level::Service,
            (("", _), _) => return Unknown,
            (_, Method::Options) => return Preflight,
            ((_, ""), _) => Level::Bucket,
            (_, Method::Put) if request.header("x-amz-copy-source").is_some() => Level::Copy,
            _ => Level::Object,
        };
        let fits = |route: &&Route| {
            (route.method, route.level) == (request.method, level)
                && (route.selector.is_empty() || request.parameter(route.selector).is_some())
        };
        ROUTES.iter().find(fits).map_or(Unknown, |route| route.operation)
    }

    fn route(self) -> Option<&'static Route> {
        ROUTES.get(self as usize)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }

    pub fn action(self) -> &'static str {
        self.route().map_or("", |route| route.action)
    }

    pub fn actions() -> impl Iterator<Item = &'static str> {
        ROUTES.iter().map(|route| route.action)
    }

    pub fn is_selector(parameter: &str) -> bool {
        !parameter.is_empty() && ROUTES.iter().any(|route| route.selector == parameter)
    }

    /// The bucket's document that it puts, gets or deletes.
    pub fn section(self) -> Option<Section> {
        Section::selected_by(self.route().filter(|route| route.level == Level::Bucket)?.selector)
    }

    /// Refuses whatever the operation would otherwise ignore. These are lists of what is known,
    /// so a feature that S3 gains later is refused too.
    pub fn admit(self, request: &Request) -> Result<()> {
        let Some(route) = self.route() else {
            let known = request.method != Method::Other;
            return Err(if known { Code::NotImplemented } else { Code::MethodNotAllowed }.into());
        };
        // Names that begin with `x-` are the client's own notes.
        let is_note = |name: &str| name.starts_with("x-") && !is_amz(name);
        for (name, value) in request.query.iter().filter(|(name, _)| !is_note(name)) {
            if name != route.selector && !self.parameters().contains(&&**name) {
                return Err(Error::not_implemented(format_args!("the parameter {name:?} here")));
            } else if request.parameter(name) != Some(value) {
                let message = format!("The parameter {name} is given with two values.");
                return Err(Code::InvalidArgument.because(message));
            }
        }
        for (name, value) in &request.headers {
            if !self.takes_header(route.method, name, value) {
                return Err(Error::not_implemented(format_args!("the header {name} as given")));
            }
        }
        check_key(request.resource().1)
    }

    fn parameters(self) -> &'static [&'static str] {
        match self {
            ListBuckets => &["prefix", "max-buckets", "continuation-token", "bucket-region"],
            ListObjects => &["prefix", "delimiter", "encoding-type", "max-keys", "marker"],
            ListObjectsV2 => &[
                "prefix",
                "delimiter",
                "encoding-type",
                "max-keys",
                "continuation-token",
                "start-after",
                "fetch-owner",
            ],
            ListObjectVersions => &[
                "prefix",
                "delimiter",
                "encoding-type",
                "max-keys",
                "key-marker",
                "version-id-marker",
            ],
            ListMultipartUploads => &[
                "prefix",
                "delimiter",
                "encoding-type",
                "max-uploads",
                "key-marker",
                "upload-id-marker",
            ],
            GetObject | HeadObject => &[
                "versionId",
                "partNumber",
                "response-cache-control",
                "response-content-disposition",
                "response-content-encoding",
                "response-content-language",
                "response-content-type",
                "response-expires",
            ],
            GetObjectAcl | GetObjectTagging | GetObjectRetention | GetObjectLegalHold
            | PutObjectAcl | PutObjectTagging | PutObjectRetention | PutObjectLegalHold
            | GetObjectAttributes | DeleteObjectTagging | DeleteObject => &["versionId"],
            UploadPart | UploadPartCopy => &["partNumber"],
            ListParts => &["max-parts", "part-number-marker"],
            _ => &[],
        }
    }

    fn takes_header(self, method: Method, name: &str, value: &str) -> bool {
        let reads = matches!(self, GetObject | HeadObject | GetObjectAttributes);
        let replaces = matches!(self, PutObject | CopyObject | CompleteMultipartUpload);
        let describes = matches!(self, PutObject | CopyObject | CreateMultipartUpload);
        let copies = matches!(self, CopyObject | UploadPartCopy);
        let sets_acl = describes || matches!(self, CreateBucket | PutBucketAcl | PutObjectAcl);
        let has_body = matches!(method, Method::Put | Method::Post)
            && !matches!(self, CreateMultipartUpload | PostObject)
            && !copies;
        let Some(short) = name.strip_prefix("x-amz-") else {
            let ignores =
                || reads || matches!(self, ListBuckets | HeadBucket | ListObjects | ListObjectsV2);
            return match name {
                "if-match" => ignores() || replaces || self == DeleteObject,
                "if-none-match" => ignores() || replaces,
                "if-unmodified-since" => ignores(),
                "content-range" => false,
                _ => true,
            };
        };
        match short {
            "date" | "content-sha256" | "user-agent" | "te" | "api-version" => true,
            "decoded-content-length" | "sdk-checksum-algorithm" => true,
            "expected-bucket-owner" => !matches!(self, ListBuckets | CreateBucket),
            "trailer" => has_body,
            "checksum-mode" => value.eq_ignore_ascii_case("ENABLED"),
            "checksum-algorithm" => describes || self == UploadPart,
            "checksum-type" => match self {
                PutObject => value == "FULL_OBJECT",
                _ => matches!(self, CreateMultipartUpload | CompleteMultipartUpload),
            },
            "mp-object-size" => self == CompleteMultipartUpload,
            "metadata-directive" | "tagging-directive" => self == CopyObject,
            "storage-class" => describes || value == "STANDARD",
            "copy-source-range" => self == UploadPartCopy,
            "copy-source"
            | "copy-source-if-match"
            | "copy-source-if-none-match"
            | "copy-source-if-modified-since"
            | "copy-source-if-unmodified-since"
            | "copy-source-server-side-encryption-customer-algorithm"
            | "copy-source-server-side-encryption-customer-key"
            | "copy-source-server-side-encryption-customer-key-md5"
            | "source-expected-bucket-owner" => copies,
            // Some clients send their default with every request.
            "acl" => sets_acl || value == "private",
            "grant-read" | "grant-write" | "grant-read-acp" | "grant-write-acp"
            | "grant-full-control" => sets_acl,
            "object-ownership" | "bucket-object-lock-enabled" => self == CreateBucket,
            "tagging" => describes,
            // A read is refused as AWS refuses it.
            "server-side-encryption" => describes || matches!(self, GetObject | HeadObject),
            "object-lock-mode" | "object-lock-retain-until-date" | "object-lock-legal-hold" => {
                describes
            }
            "server-side-encryption-customer-algorithm"
            | "server-side-encryption-customer-key"
            | "server-side-encryption-customer-key-md5" => {
                reads
                    || describes
                    || replaces
                    || matches!(self, UploadPart | UploadPartCopy | ListParts)
            }
            "bypass-governance-retention" => {
                matches!(self, DeleteObject | DeleteObjects | PutObjectRetention)
            }
            "if-match-size" | "if-match-last-modified-time" => self == DeleteObject,
            "object-attributes" | "max-parts" | "part-number-marker" => self == GetObjectAttributes,
            "confirm-remove-self-bucket-access" => self == PutBucketPolicy && value == "false",
            "transition-default-minimum-object-size" => {
                self == PutBucketLifecycleConfiguration && value == "all_storage_classes_128K"
            }
            _ if Kind::find(|names| names.header == name).is_some() => has_body,
            _ => describes && short.starts_with("meta-"),
        }
    }
}

pub fn check_key(key: &str) -> Result<()> {
    if key.len() > KEY_BYTES_MAX {
        return Err(Code::KeyTooLongError.into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn route(line: &str, header: &str) -> Result<Operation, Code> {
        let mut head = format!("{line} HTTP/1.1\r\n{header}\r\n\r\n").into_bytes();
        let request = Request::parse(&mut head).unwrap();
        let operation = Operation::of(&request);
        operation.admit(&request).map(|()| operation).map_err(|error| error.code)
    }

    #[test]
    fn an_unknown_subresource_never_falls_through_to_a_plain_operation() {
        for line in [
            "PUT /b/k?restore",
            "DELETE /b/k?acl",
            "DELETE /b?versioning",
            "DELETE /b?website",
            "PUT /b/k?partNumber=1",
            "PUT /b?policy&cors",
            "PUT /b/k?x-amz-server-side-encryption=AES256",
        ] {
            assert_eq!(route(line, "a: b"), Err(Code::NotImplemented), "{line}");
        }
        assert_eq!(route("PUT /b/k?x-id=PutObject", "a: b"), Ok(PutObject));
    }

    #[test]
    fn headers_count_only_where_they_have_a_meaning() {
        assert_eq!(route("PUT /b/k", "x-amz-acl: public-read"), Ok(PutObject));
        assert_eq!(route("PUT /b/k?tagging", "x-amz-acl: public-read"), Err(Code::NotImplemented));
        assert_eq!(route("PUT /b/k?acl", "x-amz-copy-source: b/k"), Err(Code::NotImplemented));
        assert_eq!(route("DELETE /b/k", "If-Match: a"), Ok(DeleteObject));
        assert_eq!(route("DELETE /b", "If-Match: a"), Err(Code::NotImplemented));
    }
}
