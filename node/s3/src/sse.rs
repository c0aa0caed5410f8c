//! Server-side encryption: what a request asks for, and the key of each object's data.

use scree_codec::digest::Algorithm;
use serde::{Deserialize, Serialize};

use crate::buckets::Known;
use crate::cipher::{Sealed, Secret};
use crate::error::{Code, Error, Result};
use crate::http::{Request, Response};
use crate::keyring::{Kept, Keyring};
use crate::text::{base64, from_base64};
use crate::xml::Element;

pub const HEADER: &str = "x-amz-server-side-encryption";
const ALGORITHM: &str = "AES256";

pub const OWN: [&str; 3] = [
    "x-amz-server-side-encryption-customer-algorithm",
    "x-amz-server-side-encryption-customer-key",
    "x-amz-server-side-encryption-customer-key-md5",
];
pub const SOURCE: [&str; 3] = [
    "x-amz-copy-source-server-side-encryption-customer-algorithm",
    "x-amz-copy-source-server-side-encryption-customer-key",
    "x-amz-copy-source-server-side-encryption-customer-key-md5",
];

/// An object's data key, which is random, under the key that guards it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Seal {
    Cluster(Kept),
    Customer(Sealed),
}

/// A bucket's `ServerSideEncryptionConfiguration`.
#[derive(Clone, Copy, Default)]
pub struct Defaults {
    encrypts: bool,
    refuses_customer_keys: bool,
}

impl Defaults {
    pub fn parse(root: &Element) -> Result<Self> {
        let known =
            ["ApplyServerSideEncryptionByDefault", "BucketKeyEnabled", "BlockedEncryptionTypes"];
        let rule = root.only(&["Rule"])?.required("Rule")?.only(&known)?;
        if rule.flag("BucketKeyEnabled")? {
            return Err(Error::not_implemented("bucket keys, which belong to SSE-KMS"));
        }
        let mut defaults = Self::default();
        if let Some(default) = rule.child(known[0])? {
            let algorithm = default.required("SSEAlgorithm")?.text.trim();
            check_algorithm(algorithm, Code::MalformedXML)?;
            if default.children.len() > 1 {
                return Err(Code::InvalidArgument.because("AES256 takes no KMS key."));
            }
            defaults.encrypts = true;
        }
        for blocked in rule.all(known[2]).flat_map(|list| &list.children) {
            match (&*blocked.name, blocked.text.trim()) {
                ("EncryptionType", "SSE-C") => defaults.refuses_customer_keys = true,
                ("EncryptionType", "NONE") => {}
                _ => return Err(Code::MalformedXML.into()),
            }
        }
        Ok(defaults)
    }
}

fn check_algorithm(name: &str, otherwise: Code) -> Result<()> {
    match name {
        ALGORITHM => Ok(()),
        _ if name.starts_with("aws:kms") => Err(Error::not_implemented("SSE-KMS")),
        _ => Err(otherwise.because("The encryption algorithm must be AES256.")),
    }
}

/// The key in the headers `names`, if there is one.
pub fn customer_key(request: &Request, names: [&str; 3]) -> Result<Option<Secret>> {
    let invalid = |why| Err(Code::InvalidArgument.because(why));
    let [algorithm, key, md5] = match names.map(|name| request.header(name)) {
        [None, None, None] => return Ok(None),
        [Some(algorithm), Some(key), Some(md5)] => [algorithm, key, md5],
        _ => return invalid("SSE-C needs an algorithm, a key and the key's MD5."),
    };
    if !request.is_secure {
        return invalid("A request that carries an SSE-C key must use TLS.");
    } else if algorithm != ALGORITHM {
        return Err(Code::InvalidEncryptionAlgorithmError.into());
    }
    match from_base64(key).as_deref().and_then(Secret::from_bytes) {
        Some(key) if base64(&Algorithm::Md5.digest(&key.0)) == md5 => Ok(Some(key)),
        Some(_) => invalid("The SSE-C key does not match its MD5."),
        None => invalid("An SSE-C key is 32 bytes in base64."),
    }
}

pub fn is_requested(request: &Request) -> bool {
    request.header(HEADER).or(request.header(OWN[0])).is_some()
}

impl Seal {
    /// For a new object, with its data key.
    pub async fn requested(
        keyring: &Keyring,
        request: &Request<'_>,
        bucket: &Known,
    ) -> Result<Option<(Self, Secret)>> {
        match (request.header(HEADER), customer_key(request, OWN)?) {
            (None, None) if !bucket.encryption.encrypts => Ok(None),
            (Some(_), Some(_)) => {
                Err(Code::InvalidArgument.because("A request asks for SSE-S3 or SSE-C, not both."))
            }
            (None, Some(_)) if bucket.encryption.refuses_customer_keys => {
                Err(Code::AccessDenied.because("The bucket does not take SSE-C."))
            }
            (None, Some(customer)) => {
                let key = Secret::random();
                Ok(Some((Self::Customer(customer.seal(&key.0)), key)))
            }
            (algorithm, None) => {
                check_algorithm(algorithm.unwrap_or(ALGORITHM), Code::InvalidArgument)?;
                let key = Secret::random();
                Ok(Some((Self::Cluster(Box::pin(keyring.keep(&key.0)).await?), key)))
            }
        }
    }

    /// The data key, if there is a seal. The headers `names` must hold a key just if it needs one.
    pub async fn open(
        seal: Option<&Self>,
        keyring: &Keyring,
        request: &Request<'_>,
        names: [&str; 3],
    ) -> Result<Option<Secret>> {
        let invalid = |why| Err(Code::InvalidRequest.because(why));
        let bytes = match (seal, customer_key(request, names)?) {
            (None, None) => return Ok(None),
            (Some(Self::Cluster(kept)), None) => Box::pin(keyring.open(kept)).await?,
            (Some(Self::Customer(sealed)), Some(customer)) => customer
                .open(sealed)
                .ok_or_else(|| Code::AccessDenied.because("The SSE-C key is not the object's."))?,
            (Some(Self::Customer(_)), None) => return invalid("The object needs its SSE-C key."),
            (_, Some(_)) => return invalid("The object was not stored with an SSE-C key."),
        };
        Ok(Some(Secret::from_bytes(&bytes).ok_or(Code::InternalError)?))
    }

    pub fn add_headers(seal: Option<&Self>, request: &Request, response: &mut Response) {
        match (seal, request.header(OWN[2])) {
            (Some(Self::Cluster(_)), _) => _ = response.header(HEADER, ALGORITHM),
            (Some(_), Some(md5)) => _ = response.header(OWN[0], ALGORITHM).header(OWN[2], md5),
            _ => {}
        }
    }
}
