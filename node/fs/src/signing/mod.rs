//! Signed file systems. `docs/security.md` says what they withstand.
//!
//! The owner signs the head, which has the *charter*, and certificates. A certificate is for a
//! *realm*: the files of a subtree, which an id or a deed shows. So a cell's seal can be checked with
//! nothing but the owner's public key.

mod grant;
mod inspect;
mod proof;
mod seal;
mod secret;
mod trust;
mod vote;

use std::cell::RefCell;

use rustc_hash::FxHashSet;
use scree_net::{PublicKey, SecretKey};
use serde::{Deserialize, Serialize};

pub use self::grant::{Grant, Signing};
pub use self::inspect::INSPECTOR;
pub(crate) use self::proof::Proof;
pub(crate) use self::seal::Seal;
pub(crate) use self::secret::{Secret, Wrapped};
pub(crate) use self::trust::Trust;
pub(crate) use self::vote::{Claim, vote};
use crate::{FileId, Time, stored};

/// In an id, behind a leading one.
const REALM_BITS: u32 = 12;
const RANDOM_BITS: u32 = 50;
const REMEMBERED_MAX: usize = 8192;

thread_local! {
    /// Digests of signatures that were found good, with their keys and messages.
    static GOOD: RefCell<FxHashSet<[u8; 32]>> = RefCell::default();
}

/// What a client brings to a signed file system.
#[derive(Clone, Default)]
pub struct Keys {
    pub identity: Option<SecretKey>,
    /// Without it, only a file system that is unsigned, or that the identity owns, is accepted.
    pub owner: Option<PublicKey>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Signature([[u8; 32]; 2]);

/// A file system, and the key from which all rights in it come.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(crate) struct Authority {
    pub owner: PublicKey,
    pub system: u64,
}

/// Realm 0 is the whole file system.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Certificate {
    pub holder: PublicKey,
    pub realm: u16,
    pub expires: Time,
    signature: Signature,
}

/// The owner's word that a file is in a narrower realm than the one that it was made in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Deed {
    realm: u16,
    signature: Signature,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Realm {
    pub top: FileId,
    pub above: u16,
}

/// What the head of a signed file system has beside the usual.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Charter {
    pub owner: PublicKey,
    /// Rises with each change. It begins at the time, and so above a former namesake's.
    pub serial: u64,
    /// Of the blocks that are verified alone.
    pub block_bytes: u32,
    /// By number.
    pub realms: Vec<Realm>,
    pub certificates: Vec<Certificate>,
    /// Empty unless it is encrypted.
    pub readers: Vec<Wrapped>,
    /// Of the whole head.
    pub signature: Signature,
}

impl Authority {
    fn message(&self, purpose: &str, what: &impl Serialize) -> bytes::Bytes {
        stored::encode(&("scree file system", purpose, self, what))
    }

    pub fn sign(&self, key: &SecretKey, purpose: &str, what: &impl Serialize) -> Signature {
        let bytes = key.sign(&self.message(purpose, what));
        Signature(bytes.as_chunks().0.try_into().expect("it has two halves"))
    }

    pub fn is_signed(
        &self,
        key: PublicKey,
        purpose: &str,
        what: &impl Serialize,
        signature: &Signature,
    ) -> bool {
        let (message, signature) = (self.message(purpose, what), signature.0.as_flattened());
        let digest = blake3::hash(&[&key.to_bytes()[..], signature, &message].concat()).into();
        GOOD.with_borrow_mut(|good| {
            if good.len() == REMEMBERED_MAX {
                good.clear();
            }
            good.contains(&digest) || key.has_signed(&message, signature) && good.insert(digest)
        })
    }

    fn certify(
        &self,
        key: &SecretKey,
        holder: PublicKey,
        realm: u16,
        expires: Time,
    ) -> Certificate {
        let signature = self.sign(key, "certificate", &(holder, realm, expires));
        Certificate { holder, realm, expires, signature }
    }

    fn has_issued(&self, it: &Certificate) -> bool {
        self.is_signed(self.owner, "certificate", &(it.holder, it.realm, it.expires), &it.signature)
    }

    fn deed(&self, key: &SecretKey, file: FileId, realm: u16) -> Deed {
        Deed { realm, signature: self.sign(key, "deed", &(file, realm)) }
    }

    fn has_deeded(&self, file: FileId, deed: &Deed) -> bool {
        self.is_signed(self.owner, "deed", &(file, deed.realm), &deed.signature)
    }
}

impl Certificate {
    /// A file only ever comes into a narrower realm, so a right that it once gave stays.
    fn covers(&self, file: FileId, deed: Option<&Deed>) -> bool {
        [0, realm_of(file, None), realm_of(file, deed)].contains(&self.realm)
    }
}

pub(crate) fn realm_of(FileId(id): FileId, deed: Option<&Deed>) -> u16 {
    let born_in = (id >> RANDOM_BITS).saturating_sub(1 << REALM_BITS);
    deed.map_or(u16::try_from(born_in).unwrap_or(0), |deed| deed.realm)
}

/// It keeps clear of the ends of its range, so that moving it to a shard leaves the realm as it is.
pub(crate) fn random_id(realm: u16) -> u64 {
    let lead = (1 << REALM_BITS | u64::from(realm)) << RANDOM_BITS;
    lead + (scree_io::random() % ((1 << RANDOM_BITS) - (1 << 17)) + (1 << 16))
}
