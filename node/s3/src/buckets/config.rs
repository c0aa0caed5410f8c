//! A bucket's settings: as they are stored, and as each core keeps them, parsed.

use std::collections::BTreeMap;

use scree_records::PoolId;
use serde::{Deserialize, Serialize};

use crate::access::acl::{Acl, Block, Ownership};
use crate::access::policy::Policy;
use crate::accounts::UserId;
use crate::cors::Cors;
use crate::error::{Code, Error, Result};
use crate::lifecycle::Rules;
use crate::lock::Locking;
use crate::quota::Quota;
use crate::sse;
use crate::stored::{Bucket, BucketId};
use crate::tags::{self, Tags};
use crate::xml::{Document, Element};

/// A document that clients put, get and delete whole. Its position is its stored number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Section {
    Policy,
    Versioning,
    Cors,
    Lifecycle,
    Tagging,
    Encryption,
    Lock,
    Ownership,
    Block,
}

/// With its parameter, its root element, and the error if there is none.
const SECTIONS: [(Section, &str, &str, Option<Code>); 9] = {
    use {Code::*, Section::*};
    [
        (Policy, "policy", "", Some(NoSuchBucketPolicy)),
        (Versioning, "versioning", "VersioningConfiguration", None),
        (Cors, "cors", "CORSConfiguration", Some(NoSuchCORSConfiguration)),
        (Lifecycle, "lifecycle", "LifecycleConfiguration", Some(NoSuchLifecycleConfiguration)),
        (Tagging, "tagging", "Tagging", Some(NoSuchTagSet)),
        (
            Encryption,
            "encryption",
            "ServerSideEncryptionConfiguration",
            Some(ServerSideEncryptionConfigurationNotFoundError),
        ),
        (
            Lock,
            "object-lock",
            "ObjectLockConfiguration",
            Some(ObjectLockConfigurationNotFoundError),
        ),
        (Ownership, "ownershipControls", "OwnershipControls", Some(OwnershipControlsNotFoundError)),
        (
            Block,
            "publicAccessBlock",
            "PublicAccessBlockConfiguration",
            Some(NoSuchPublicAccessBlockConfiguration),
        ),
    ]
};

impl Section {
    pub fn selected_by(parameter: &str) -> Option<Self> {
        SECTIONS.iter().find(|row| row.1 == parameter).map(|row| row.0)
    }

    pub fn root(self) -> &'static str {
        SECTIONS[self as usize].2
    }

    pub fn missing(self) -> Option<Code> {
        SECTIONS[self as usize].3
    }

    pub fn text(self, content: impl FnOnce(&mut Document)) -> String {
        let mut document = Document::new(self.root());
        content(&mut document);
        document.finish()
    }
}

/// The value of a bucket's record.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Config {
    pub acl: Acl,
    /// In S3's own XML, or JSON for the policy.
    pub documents: BTreeMap<Section, String>,
    pub quota: Quota,
    pub compresses: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Versioning {
    #[default]
    Never,
    Enabled,
    Suspended,
}

impl Versioning {
    fn parse(root: &Element) -> Result<Self> {
        match (root.only(&["Status", "MfaDelete"])?.word("Status")?, root.word("MfaDelete")?) {
            (_, Some("Enabled")) => Err(Error::not_implemented("MFA delete")),
            (Some("Enabled"), None | Some("Disabled")) => Ok(Self::Enabled),
            (Some("Suspended"), None | Some("Disabled")) => Ok(Self::Suspended),
            (None, _) => Err(Code::IllegalVersioningConfigurationException.into()),
            _ => Err(Code::MalformedXML.into()),
        }
    }
}

pub struct Known {
    pub name: String,
    pub id: BucketId,
    pub owner: UserId,
    /// Where new objects of the standard class go.
    pub pool: PoolId,
    pub config: Config,
    pub policy: Option<Policy>,
    pub versioning: Versioning,
    pub cors: Cors,
    pub lifecycle: Rules,
    pub encryption: sse::Defaults,
    pub locking: Option<Locking>,
    pub ownership: Ownership,
    pub block: Block,
}

impl Known {
    /// Refuses settings that are not valid, or do not go together.
    pub fn new(name: &str, bucket: Bucket, config: Config) -> Result<Self> {
        fn read<T>(
            config: &Config,
            section: Section,
            parse: impl Fn(&Element) -> Result<T>,
        ) -> Result<Option<T>> {
            let text = config.documents.get(&section);
            text.map(|text| parse(&Element::parse(text.as_bytes(), section.root())?)).transpose()
        }
        read(&config, Section::Tagging, |root| Tags::parse(root, tags::PER_BUCKET_MAX))?;
        let policy = config.documents.get(&Section::Policy);
        let known = Self {
            name: name.into(),
            id: bucket.id,
            owner: bucket.owner,
            pool: bucket.pool,
            policy: policy.map(|text| Policy::parse(text, name)).transpose()?,
            versioning: read(&config, Section::Versioning, Versioning::parse)?.unwrap_or_default(),
            cors: read(&config, Section::Cors, Cors::parse)?.unwrap_or_default(),
            lifecycle: read(&config, Section::Lifecycle, Rules::parse)?.unwrap_or_default(),
            encryption: read(&config, Section::Encryption, sse::Defaults::parse)?
                .unwrap_or_default(),
            locking: read(&config, Section::Lock, Locking::parse)?,
            ownership: read(&config, Section::Ownership, Ownership::parse)?.unwrap_or_default(),
            block: read(&config, Section::Block, Block::parse)?.unwrap_or_default(),
            config,
        };
        if known.locking.is_some() && known.versioning != Versioning::Enabled {
            return Err(Code::InvalidBucketState.into());
        }
        if known.ownership == Ownership::Enforced
            && !known.config.acl.grants_only_to(&[known.owner])
        {
            return Err(Code::InvalidBucketAclWithObjectOwnership.into());
        }
        Ok(known)
    }

    /// Who counts as the owner of an object that was written as `writer`'s.
    pub fn owner_of(&self, writer: UserId) -> UserId {
        if self.ownership == Ownership::Enforced { self.owner } else { writer }
    }

    /// Refuses an ACL that the bucket's settings rule out.
    pub fn admit_acl(&self, acl: &Acl) -> Result<()> {
        if self.ownership == Ownership::Enforced {
            return Err(Code::AccessControlListNotSupported.into());
        } else if self.block.refuses_acls && acl.is_public() {
            return Err(Code::AccessDenied.because("The bucket blocks public ACLs."));
        }
        Ok(())
    }
}
