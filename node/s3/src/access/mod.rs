//! Whether a caller may do something. As at AWS, each user is an account of its own.
//!
//! A policy's denial comes first. Then the owner may; others need the policy or an ACL.

pub mod acl;
mod condition;
mod facts;
mod json;
pub mod policy;
#[cfg(test)]
mod tests;

use std::cell::{Cell, OnceCell};
use std::net::IpAddr;
use std::rc::Rc;

use crate::accounts::{Credential, UserId};
use crate::auth::Signature;
use crate::buckets::{Known, Versioning};
use crate::http::Request;
use crate::lock::Lock;
use crate::stored::Object;
use crate::tags::Tags;
use acl::{Ownership, Permission};
use facts::Facts;
pub use facts::lasting_headers;
use policy::Effect;

#[derive(Default)]
pub struct Caller {
    /// Empty for an anonymous caller. A form names its signer only in the body.
    pub signed: OnceCell<(Rc<Credential>, Signature)>,
    pub address: Option<IpAddr>,
    /// For the audit log: the keys in the request's body that it wrote or deleted.
    pub keys: OnceCell<Vec<String>>,
}

impl Caller {
    pub fn credential(&self) -> Option<&Credential> {
        self.signed.get().map(|(credential, _)| &**credential)
    }

    pub fn user(&self) -> Option<UserId> {
        self.credential().map(|credential| credential.user)
    }
}

/// What a caller wants to do, with what a policy may ask about it.
#[derive(Clone, Copy, Default)]
pub struct Ask<'a> {
    /// As a policy names it, after `s3:`.
    pub action: &'static str,
    /// Another action, which need not be allowed but must not be denied.
    pub alias: Option<&'static str>,
    pub key: Option<&'a str>,
    pub version: Option<&'a str>,
    pub object: Option<&'a Object>,
    /// It is part of writing a new object.
    pub creates: bool,
    /// Who began the upload that it is about.
    pub initiator: Option<UserId>,
    /// What the request sets.
    pub tags: Option<&'a Tags>,
    pub lock: Lock,
    /// Those of the request that began the upload.
    pub headers: &'a [(String, String)],
    /// In place of the request's parameter.
    pub prefix: Option<&'a str>,
}

impl<'a> Ask<'a> {
    pub fn to(action: &'static str) -> Self {
        Self { action, ..Self::default() }
    }

    pub fn on(action: &'static str, key: &'a str) -> Self {
        Self { action, key: Some(key), ..Self::default() }
    }
}

/// The actions that have another name when a version is given.
const VERSIONED: [(&str, &str); 8] = [
    (ATTRIBUTES, "GetObjectVersionAttributes"),
    ("GetObject", "GetObjectVersion"),
    ("DeleteObject", "DeleteObjectVersion"),
    ("GetObjectAcl", "GetObjectVersionAcl"),
    ("PutObjectAcl", "PutObjectVersionAcl"),
    ("GetObjectTagging", "GetObjectVersionTagging"),
    ("PutObjectTagging", "PutObjectVersionTagging"),
    ("DeleteObjectTagging", "DeleteObjectVersionTagging"),
];

pub const BYPASS: &str = "BypassGovernanceRetention";
pub const ATTRIBUTES: &str = "GetObjectAttributes";

fn versioned(action: &'static str) -> &'static str {
    VERSIONED.iter().find(|(plain, _)| *plain == action).map_or(action, |(_, name)| name)
}

/// For a check before all is known: false if no body or upload could make [`allows`] true.
pub fn might_allow(caller: &Caller, request: &Request, bucket: &Known, ask: Ask) -> bool {
    let actions = [ask.action, versioned(ask.action)];
    caller.user() == Some(bucket.owner)
        || bucket.policy.as_ref().is_some_and(|policy| policy.has_grant(caller, actions))
        || allows(caller, request, bucket, ask)
}

pub fn allows(caller: &Caller, request: &Request, bucket: &Known, ask: Ask) -> bool {
    let user = caller.user();
    let owns_bucket = user == Some(bucket.owner);
    let effect = bucket.policy.as_ref().and_then(|policy| {
        let facts = Facts { caller, request, ask, steps: Cell::new(0) };
        let effect_of = |action| policy.effect(&facts, action, &bucket.name);
        let named = |action| ask.version.map_or(action, |_| versioned(action));
        // Without versioning, the null version is simply the object.
        let is_plain = ask.version.is_some() && bucket.versioning == Versioning::Never;
        let others = [ask.alias.map(named), is_plain.then_some(ask.action)].into_iter().flatten();
        let denial = others.filter_map(effect_of).find(|effect| *effect == Effect::Deny);
        let effect = denial.or_else(|| effect_of(named(ask.action)));
        let is_void = policy.is_public && bucket.block.restricts_policy;
        effect.filter(|effect| *effect == Effect::Deny || !is_void)
    });
    if effect == Some(Effect::Deny) {
        // Or an owner could lock itself out for good.
        return owns_bucket && ask.action.ends_with("BucketPolicy");
    }
    let by_policy = effect == Some(Effect::Allow);
    let has_acls = bucket.ownership != Ownership::Enforced;
    let of_object = match ask.action {
        "GetObject" => Some(Permission::Read),
        "GetObjectAcl" => Some(Permission::ReadAcl),
        "PutObjectAcl" => Some(Permission::WriteAcl),
        _ => None,
    };
    if let (Some(object), Some(permission)) = (ask.object, of_object) {
        // A bucket's owner cannot give away what belongs to another.
        let owner = bucket.owner_of(object.summary.owner);
        return user == Some(owner)
            || by_policy && owner == bucket.owner
            || has_acls
                && object.attributes.description.acl.allows(user, permission, bucket.block);
    }
    let of_bucket = match ask.action {
        _ if owns_bucket || by_policy => return true,
        "ListBucket" | "ListBucketVersions" | "ListBucketMultipartUploads" => Permission::Read,
        "GetBucketAcl" => Permission::ReadAcl,
        "PutBucketAcl" => Permission::WriteAcl,
        "AbortMultipartUpload" | "ListMultipartUploadParts" => {
            return user.is_some() && user == ask.initiator;
        }
        "PutObject" => Permission::Write,
        "PutObjectAcl" | "PutObjectTagging" if ask.creates => Permission::Write,
        "DeleteObject" if ask.version.is_none() => Permission::Write,
        _ => return false,
    };
    has_acls && bucket.config.acl.allows(user, of_bucket, bucket.block)
}
