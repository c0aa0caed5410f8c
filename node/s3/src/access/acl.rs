//! Access control lists, and the bucket settings that limit them.

use serde::{Deserialize, Serialize};

use crate::accounts::{Accounts, UserId};
use crate::error::{Code, Result};
use crate::http::Request;
use crate::xml::{Document, Element};

pub const CANNED: &str = "x-amz-acl";
pub const FOR_BUCKET_OWNER: &str = "bucket-owner-full-control";
const GRANTS_MAX: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Permission {
    Read,
    Write,
    ReadAcl,
    WriteAcl,
    Full,
}

/// With its name in a document, and its header.
const PERMISSIONS: [(Permission, &str, &str); 5] = [
    (Permission::Read, "READ", "x-amz-grant-read"),
    (Permission::Write, "WRITE", "x-amz-grant-write"),
    (Permission::ReadAcl, "READ_ACP", "x-amz-grant-read-acp"),
    (Permission::WriteAcl, "WRITE_ACP", "x-amz-grant-write-acp"),
    (Permission::Full, "FULL_CONTROL", "x-amz-grant-full-control"),
];

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
enum Grantee {
    User(UserId),
    Everyone,
    AnyUser,
    /// Nobody is in this group.
    LogDelivery,
}

const GROUPS: [(Grantee, &str); 3] = [
    (Grantee::Everyone, "http://acs.amazonaws.com/groups/global/AllUsers"),
    (Grantee::AnyUser, "http://acs.amazonaws.com/groups/global/AuthenticatedUsers"),
    (Grantee::LogDelivery, "http://acs.amazonaws.com/groups/s3/LogDelivery"),
];

impl Grantee {
    /// `kind` is a key in a header, or an element's name.
    async fn resolve(accounts: &Accounts, kind: &str, name: &str) -> Result<Self> {
        let found = match &*kind.to_ascii_lowercase() {
            "id" => accounts.find(name).await?.map(Self::User),
            "uri" => GROUPS.iter().find(|(_, uri)| *uri == name).map(|(group, _)| *group),
            "emailaddress" => return Err(Code::UnresolvableGrantByEmailAddress.into()),
            _ => None,
        };
        found.ok_or_else(|| Code::InvalidArgument.because("A grantee is no user and no group."))
    }

    fn is_public(self) -> bool {
        matches!(self, Self::Everyone | Self::AnyUser)
    }
}

/// `None` is the private one: the owner has full control.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Acl(Option<Vec<(Grantee, Permission)>>);

impl Acl {
    fn new(grants: Vec<(Grantee, Permission)>, owner: UserId) -> Result<Self> {
        if grants.len() > GRANTS_MAX {
            return Err(Code::MalformedACLError.because("An ACL has at most 100 grants."));
        }
        Ok(Self((grants != [(Grantee::User(owner), Permission::Full)]).then_some(grants)))
    }

    /// The one that the headers ask for, if they do.
    pub async fn requested(
        accounts: &Accounts,
        request: &Request<'_>,
        owner: UserId,
        bucket_owner: UserId,
    ) -> Result<Option<Self>> {
        let mut grants = Vec::new();
        for (permission, _, header) in PERMISSIONS {
            let entries = request.header(header).into_iter().flat_map(|list| list.split(','));
            for entry in entries.take(GRANTS_MAX + 1) {
                let (kind, name) = entry.split_once('=').unwrap_or_default();
                let name = name.trim().trim_matches('"');
                grants.push((Grantee::resolve(accounts, kind.trim(), name).await?, permission));
            }
        }
        match request.header(CANNED) {
            None if grants.is_empty() => return Ok(None),
            None => {}
            Some(name) if grants.is_empty() => grants = canned(name, owner, bucket_owner)?,
            Some(_) => {
                return Err(Code::InvalidRequest.because("Send a canned ACL or grants, not both."));
            }
        }
        Self::new(grants, owner).map(Some)
    }

    pub fn is_requested(request: &Request) -> bool {
        request.headers.iter().any(|(name, _)| name == CANNED || name.starts_with("x-amz-grant-"))
    }

    pub async fn parse(accounts: &Accounts, text: &[u8], owner: UserId) -> Result<Self> {
        let malformed = || Code::MalformedACLError;
        let root = Element::parse(text, "AccessControlPolicy").or(Err(malformed()))?;
        root.only(&["Owner", "AccessControlList"])?;
        if let Some(named) = root.child("Owner")?.map(|it| it.word("ID")).transpose()?.flatten()
            && accounts.find(named).await? != Some(owner)
        {
            return Err(Code::AccessDenied.because("An ACL cannot change the owner."));
        }
        let mut grants = Vec::new();
        let listed = root.all("AccessControlList").flat_map(|list| &list.children);
        for grant in listed.take(GRANTS_MAX + 1) {
            let name = grant.word("Permission")?.filter(|_| grant.name == "Grant");
            let known = PERMISSIONS.iter().find(|(_, known, _)| Some(*known) == name);
            let fields = &grant.child("Grantee")?.ok_or(malformed())?.children;
            let field = fields.iter().find(|it| it.name != "DisplayName").ok_or(malformed())?;
            let grantee = Grantee::resolve(accounts, &field.name, field.text.trim()).await?;
            grants.push((grantee, known.ok_or(malformed())?.0));
        }
        Self::new(grants, owner)
    }

    pub async fn to_document(&self, accounts: &Accounts, owner: UserId) -> Result<Document> {
        let mut grants = Vec::new();
        let private = [(Grantee::User(owner), Permission::Full)];
        for &(grantee, permission) in self.0.as_deref().unwrap_or(&private) {
            let user = match grantee {
                Grantee::User(user) => Some(accounts.name(user).await?),
                _ => None,
            };
            let uri = GROUPS.iter().find(|(group, _)| *group == grantee).map(|(_, uri)| *uri);
            grants.push((user, uri, PERMISSIONS[permission as usize].1));
        }
        let mut document = Document::new("AccessControlPolicy");
        document.user("Owner", &accounts.name(owner).await?);
        document.nest("AccessControlList", |list| {
            for (user, uri, permission) in grants {
                list.nest("Grant", |grant| {
                    let kind = if user.is_some() { "CanonicalUser" } else { "Group" };
                    grant.nest_typed("Grantee", kind, |it| {
                        it.optional("ID", user.as_deref()).optional("DisplayName", user.as_deref());
                        it.optional("URI", uri);
                    });
                    grant.text("Permission", permission);
                });
            }
        });
        Ok(document)
    }

    fn grants(&self) -> &[(Grantee, Permission)] {
        self.0.as_deref().unwrap_or_default()
    }

    /// Apart from the owner, who may always do everything.
    pub fn allows(&self, user: Option<UserId>, wanted: Permission, block: Block) -> bool {
        self.grants().iter().any(|&(grantee, permission)| {
            let is_meant = match grantee {
                _ if grantee.is_public() && block.ignores_acls => false,
                Grantee::User(id) => user == Some(id),
                Grantee::Everyone => true,
                Grantee::AnyUser => user.is_some(),
                Grantee::LogDelivery => false,
            };
            is_meant && [wanted, Permission::Full].contains(&permission)
        })
    }

    pub fn is_public(&self) -> bool {
        self.grants().iter().any(|(grantee, _)| grantee.is_public())
    }

    pub fn grants_only_to(&self, users: &[UserId]) -> bool {
        let is_listed = |grantee| users.iter().any(|user| Grantee::User(*user) == grantee);
        self.grants().iter().all(|(grantee, _)| is_listed(*grantee))
    }
}

fn canned(name: &str, owner: UserId, bucket_owner: UserId) -> Result<Vec<(Grantee, Permission)>> {
    use {Grantee::*, Permission::*};
    let mut grants = match name {
        "private" | "aws-exec-read" => vec![],
        "public-read" => vec![(Everyone, Read)],
        "public-read-write" => vec![(Everyone, Read), (Everyone, Write)],
        "authenticated-read" => vec![(AnyUser, Read)],
        "log-delivery-write" => vec![(LogDelivery, Write), (LogDelivery, ReadAcl)],
        "bucket-owner-read" | FOR_BUCKET_OWNER if owner == bucket_owner => vec![],
        "bucket-owner-read" => vec![(User(bucket_owner), Read)],
        FOR_BUCKET_OWNER => vec![(User(bucket_owner), Full)],
        _ => return Err(Code::InvalidArgument.because("There is no such canned ACL.")),
    };
    grants.push((User(owner), Full));
    Ok(grants)
}

/// Who owns new objects.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Ownership {
    #[default]
    Writer,
    /// The bucket's owner, if the writer grants it full control.
    Preferred,
    /// The bucket's owner has all objects, and ACLs do not count.
    Enforced,
}

impl Ownership {
    pub fn named(name: &str) -> Option<Self> {
        match name {
            "ObjectWriter" => Some(Self::Writer),
            "BucketOwnerPreferred" => Some(Self::Preferred),
            "BucketOwnerEnforced" => Some(Self::Enforced),
            _ => None,
        }
    }

    pub fn parse(root: &Element) -> Result<Self> {
        let rule = root.only(&["Rule"])?.required("Rule")?.only(&["ObjectOwnership"])?;
        Ok(rule.word("ObjectOwnership")?.and_then(Self::named).ok_or(Code::MalformedXML)?)
    }
}

/// A `PublicAccessBlockConfiguration`.
#[derive(Clone, Copy, Default)]
pub struct Block {
    pub refuses_acls: bool,
    pub ignores_acls: bool,
    pub refuses_policy: bool,
    pub restricts_policy: bool,
}

impl Block {
    pub fn parse(root: &Element) -> Result<Self> {
        let names =
            ["BlockPublicAcls", "IgnorePublicAcls", "BlockPublicPolicy", "RestrictPublicBuckets"];
        root.only(&names)?;
        Ok(Self {
            refuses_acls: root.flag(names[0])?,
            ignores_acls: root.flag(names[1])?,
            refuses_policy: root.flag(names[2])?,
            restricts_policy: root.flag(names[3])?,
        })
    }
}
