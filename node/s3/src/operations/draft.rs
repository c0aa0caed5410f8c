//! What a request says of a new object, once the caller has been allowed all of it.

use scree_records::PoolId;

use super::Call;
use crate::access::Ask;
use crate::access::acl::{self, Acl, Ownership};
use crate::accounts::UserId;
use crate::cipher::Secret;
use crate::class::Class;
use crate::dates;
use crate::error::Result;
use crate::frames::Recipe;
use crate::history::Target;
use crate::ingest::{Destination, Ingested};
use crate::lock::{self, Lock};
use crate::metadata::Metadata;
use crate::sse::Seal;
use crate::stored::{Attributes, Description, Object, Segment, Summary};
use crate::tags::Tags;

pub struct Draft {
    pub description: Description,
    pub owner: UserId,
    pub class: Class,
    key: Option<Secret>,
}

impl Draft {
    pub async fn new(call: Call<'_>, target: &Target<'_>, tags: Tags) -> Result<Self> {
        let (request, bucket, accounts) = (call.request, &*target.bucket, &call.service.accounts);
        let lock = Lock::requested(request)?;
        let ask =
            Ask { creates: true, tags: Some(&tags), lock, ..Ask::on("PutObject", target.key) };
        let require = |action, is_needed| match is_needed {
            true => call.require(bucket, Ask { action, ..ask }),
            false => Ok(()),
        };
        require("PutObject", true)?;
        require("PutObjectTagging", !tags.is_empty())?;
        require("PutObjectRetention", lock.retention.is_some())?;
        require("PutObjectLegalHold", lock.hold.is_some())?;
        if lock != Lock::default() && bucket.locking.is_none() {
            return Err(lock::not_enabled());
        }

        let is_given = request.header(acl::CANNED) == Some(acl::FOR_BUCKET_OWNER);
        let owner = match bucket.ownership {
            Ownership::Enforced => bucket.owner,
            Ownership::Preferred if is_given => bucket.owner,
            _ => call.caller.user().unwrap_or(bucket.owner),
        };
        let mut acl = Acl::default();
        if Acl::is_requested(request) {
            let requested = Box::pin(Acl::requested(accounts, request, owner, bucket.owner));
            acl = requested.await?.unwrap_or_default();
            let is_own = acl == Acl::default() && call.caller.user() == Some(bucket.owner);
            if !is_given && !is_own {
                bucket.admit_acl(&acl)?;
            }
            require("PutObjectAcl", !acl.grants_only_to(&[owner, bucket.owner]))?;
        }

        let (seal, key) = Seal::requested(&accounts.keyring, request, bucket).await?.unzip();
        let class = Class::requested(&call.service.client, request).await?;
        let description = Description { metadata: Metadata::of(request)?, acl, tags, lock, seal };
        Ok(Self { description, owner, class, key })
    }

    pub fn destination<'t>(&self, target: &'t Target<'_>) -> Destination<'t> {
        let pool = self.class.pool(target.bucket.pool);
        destination(target, pool, self.description.seal.as_ref(), self.key.clone())
    }

    /// Takes the content, and leaves `ingested` with its hold and its share of the memory budget.
    pub fn assemble(self, ingested: &mut Ingested) -> Object {
        let Self { description, owner, class, .. } = self;
        let (size, md5) = (ingested.digested.size, ingested.digested.md5);
        let framed = ingested.framing.map(|it| Segment { size, checksum: None, framing: Some(it) });
        let modified_ms = dates::now_ms();
        Object {
            summary: Summary { size, modified_ms, md5, parts: 0, class, owner, version: None },
            attributes: Attributes {
                description,
                checksum: ingested.digested.checksum.take(),
                upload: None,
                segments: Vec::from_iter(framed),
            },
            data: std::mem::take(&mut ingested.data),
        }
    }
}

pub fn destination<'t>(
    target: &'t Target<'_>,
    pool: PoolId,
    seal: Option<&Seal>,
    key: Option<Secret>,
) -> Destination<'t> {
    let hides_md5 = matches!(seal, Some(Seal::Customer(_)));
    let recipe = Recipe { key, compresses: target.bucket.config.compresses, hides_md5 };
    Destination { owner: &target.locator, pool, recipe }
}
