//! Which operation a request names, and whether Scree knows the meaning of all that it carries.

use crate::error::{Code, Error, Result};
use crate::http::{Method, Request};

pub const KEY_BYTES_MAX: usize = 1024;

macro_rules! operations {
    ($($name:ident)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Operation { $($name),* }

        impl Operation {
            /// Indexed by discriminant.
            pub const NAMES: &[&str] = &[$(stringify!($name)),*];
        }
    };
}

operations! {
    ListBuckets CreateBucket HeadBucket DeleteBucket GetBucketLocation
    ListObjects ListObjectsV2 ListMultipartUploads DeleteObjects
    GetObject HeadObject GetObjectTagging PutObject CopyObject DeleteObject
    CreateMultipartUpload UploadPart UploadPartCopy ListParts
    CompleteMultipartUpload AbortMultipartUpload
    Unknown
}

use Operation::*;

impl Operation {
    pub fn of(request: &Request) -> Self {
        let has = |name| request.parameter(name).is_some();
        let copies = || request.header("x-amz-copy-source").is_some();
        match (request.resource(), request.method) {
            (("", ""), Method::Get) => ListBuckets,
            (("", _), _) => Unknown,
            ((_, ""), Method::Get) if has("location") => GetBucketLocation,
            ((_, ""), Method::Get) if has("uploads") => ListMultipartUploads,
            ((_, ""), Method::Get) if has("list-type") => ListObjectsV2,
            ((_, ""), Method::Get) => ListObjects,
            ((_, ""), Method::Head) => HeadBucket,
            ((_, ""), Method::Put) => CreateBucket,
            ((_, ""), Method::Delete) => DeleteBucket,
            ((_, ""), Method::Post) if has("delete") => DeleteObjects,
            ((_, ""), _) => Unknown,
            (_, Method::Get) if has("uploadId") => ListParts,
            (_, Method::Get) if has("tagging") => GetObjectTagging,
            (_, Method::Get) => GetObject,
            (_, Method::Head) => HeadObject,
            (_, Method::Put) if has("uploadId") && copies() => UploadPartCopy,
            (_, Method::Put) if has("uploadId") => UploadPart,
            (_, Method::Put) if copies() => CopyObject,
            (_, Method::Put) => PutObject,
            (_, Method::Post) if has("uploads") => CreateMultipartUpload,
            (_, Method::Post) if has("uploadId") => CompleteMultipartUpload,
            (_, Method::Delete) if has("uploadId") => AbortMultipartUpload,
            (_, Method::Delete) => DeleteObject,
            _ => Unknown,
        }
    }

    /// Refuses whatever the operation would otherwise ignore. These are lists of what is known,
    /// so a feature that S3 gains later is refused too.
    pub fn admit(self, request: &Request) -> Result<()> {
        if self == Unknown {
            let known = request.method != Method::Other || request.verb == "OPTIONS";
            return Err(if known { Code::NotImplemented } else { Code::MethodNotAllowed }.into());
        }
        // Names that begin with `x-` are the client's own notes.
        for (name, value) in request.query.iter().filter(|(name, _)| !name.starts_with("x-")) {
            if !self.parameters().contains(&&**name) {
                return Err(Error::not_implemented(format_args!("the parameter {name:?} here")));
            } else if request.parameter(name) != Some(value) {
                let message = format!("The parameter {name} is given with two values.");
                return Err(Code::InvalidArgument.because(message));
            }
        }
        for (name, value) in &request.headers {
            if !self.takes_header(name, value) {
                return Err(Error::not_implemented(format_args!("the header {name} as given")));
            }
        }
        check_key(request.resource().1)
    }

    fn parameters(self) -> &'static [&'static str] {
        match self {
            ListBuckets => &["prefix", "max-buckets", "continuation-token", "bucket-region"],
            GetBucketLocation => &["location"],
            ListObjects => &["prefix", "delimiter", "encoding-type", "max-keys", "marker"],
            ListObjectsV2 => &[
                "list-type",
                "prefix",
                "delimiter",
                "encoding-type",
                "max-keys",
                "continuation-token",
                "start-after",
                "fetch-owner",
            ],
            ListMultipartUploads => &[
                "uploads",
                "prefix",
                "delimiter",
                "encoding-type",
                "max-uploads",
                "key-marker",
                "upload-id-marker",
            ],
            DeleteObjects => &["delete"],
            GetObject | HeadObject => &[
                "response-cache-control",
                "response-content-disposition",
                "response-content-encoding",
                "response-content-language",
                "response-content-type",
                "response-expires",
            ],
            GetObjectTagging => &["tagging"],
            CreateMultipartUpload => &["uploads"],
            UploadPart | UploadPartCopy => &["uploadId", "partNumber"],
            ListParts => &["uploadId", "max-parts", "part-number-marker"],
            CompleteMultipartUpload | AbortMultipartUpload => &["uploadId"],
            _ => &[],
        }
    }

    fn takes_header(self, name: &str, value: &str) -> bool {
        let reads = matches!(self, GetObject | HeadObject);
        let replaces = matches!(self, PutObject | CopyObject | CompleteMultipartUpload);
        let describes = matches!(self, PutObject | CopyObject | CreateMultipartUpload);
        let Some(name) = name.strip_prefix("x-amz-") else {
            let writes = || {
                !matches!(self, ListBuckets | HeadBucket | ListObjects | ListObjectsV2) && !reads
            };
            return match name {
                "if-match" => !writes() || replaces || self == DeleteObject,
                "if-none-match" => !writes() || replaces,
                "if-unmodified-since" => !writes(),
                "content-range" => false,
                _ => true,
            };
        };
        match name {
            "date" | "content-sha256" | "user-agent" | "te" | "api-version" => true,
            "decoded-content-length" | "sdk-checksum-algorithm" => true,
            "checksum-crc32" | "checksum-crc32c" | "checksum-crc64nvme" | "checksum-sha1"
            | "checksum-sha256" | "trailer" => matches!(
                self,
                PutObject | UploadPart | CompleteMultipartUpload | DeleteObjects | CreateBucket
            ),
            "checksum-mode" => value.eq_ignore_ascii_case("ENABLED"),
            "checksum-algorithm" => describes || self == UploadPart,
            "checksum-type" => match self {
                PutObject => value == "FULL_OBJECT",
                _ => matches!(self, CreateMultipartUpload | CompleteMultipartUpload),
            },
            "mp-object-size" => self == CompleteMultipartUpload,
            "metadata-directive" => self == CopyObject,
            // No object has tags, so copying them and replacing them with none are the same.
            "tagging-directive" => self == CopyObject && matches!(value, "COPY" | "REPLACE"),
            "storage-class" => describes || value == "STANDARD",
            "copy-source-range" => self == UploadPartCopy,
            "copy-source"
            | "copy-source-if-match"
            | "copy-source-if-none-match"
            | "copy-source-if-modified-since"
            | "copy-source-if-unmodified-since" => matches!(self, CopyObject | UploadPartCopy),
            // These ask for what is the case anyway, with one owner.
            "acl" => matches!(value, "private" | "bucket-owner-full-control"),
            "object-ownership" => value == "BucketOwnerEnforced",
            "bucket-object-lock-enabled" => value.eq_ignore_ascii_case("false"),
            _ => describes && name.starts_with("meta-"),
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
        for line in
            ["PUT /b/k?acl", "DELETE /b/k?tagging", "DELETE /b?policy", "PUT /b/k?partNumber=1"]
        {
            assert_eq!(route(line, "a: b"), Err(Code::NotImplemented), "{line}");
        }
        assert_eq!(route("PUT /b/k?x-id=PutObject", "a: b"), Ok(PutObject));
    }

    #[test]
    fn headers_count_only_where_they_have_a_meaning() {
        assert_eq!(route("PUT /b/k", "x-amz-acl: private"), Ok(PutObject));
        assert_eq!(route("PUT /b/k", "x-amz-acl: public-read"), Err(Code::NotImplemented));
        assert_eq!(route("DELETE /b/k", "If-Match: a"), Ok(DeleteObject));
        assert_eq!(route("DELETE /b", "If-Match: a"), Err(Code::NotImplemented));
    }
}
