//! The owner's acts: founding a charter, and granting rights.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use scree_net::{PublicKey, SecretKey};

use super::{Authority, Charter, REALM_BITS, Realm, Secret, Signature, Trust, realm_of};
use crate::cells::FRESH;
use crate::head::Head;
use crate::inode::Inode;
use crate::{Error, FileId, Kind, Mount, Result, Time};

/// With the snapshots, they must fit into one record.
const CERTIFICATES_MAX: usize = 3072;
const READERS_MAX: usize = 2048;
const DEEDS_AT_ONCE: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Signing {
    #[default]
    None,
    Signed,
    Encrypted,
}

/// A certificate, as a list of them shows it.
#[derive(Clone, Copy, Debug)]
pub struct Grant {
    pub holder: PublicKey,
    pub directory: FileId,
    pub expires: Time,
}

impl Charter {
    pub fn found(owner: &SecretKey, encrypts: bool, block_bytes: u32) -> Result<Self> {
        let readers = encrypts.then(|| Secret::new().wrap(owner.public())).transpose()?;
        Ok(Self {
            owner: owner.public(),
            serial: Time::now().micros(),
            block_bytes,
            realms: vec![Realm { top: FileId::ROOT, above: 0 }],
            certificates: Vec::new(),
            readers: readers.into_iter().collect(),
            signature: Signature::default(),
        })
    }

    pub fn grants(&self) -> Vec<Grant> {
        let grant = |it: &super::Certificate| {
            let directory = self.realms.get(usize::from(it.realm))?.top;
            Some(Grant { holder: it.holder, directory, expires: it.expires })
        };
        self.certificates.iter().filter_map(grant).collect()
    }

    fn realm_at(&self, directory: FileId) -> Option<u16> {
        self.realms.iter().position(|realm| realm.top == directory).map(|at| at as u16)
    }

    /// The realm itself, and those above it.
    fn upward(&self, realm: u16) -> impl Iterator<Item = u16> {
        let above = |realm: &u16| (*realm > 0).then(|| self.realms[usize::from(*realm)].above);
        std::iter::successors(Some(realm), above).take(self.realms.len())
    }

    /// For the realm, and those in it.
    fn certify(
        &mut self,
        by: (&Authority, &SecretKey),
        holder: PublicKey,
        realm: u16,
        expires: Time,
    ) {
        let is_meant =
            |it: &u16| if realm == 0 { *it == 0 } else { self.upward(*it).any(|it| it == realm) };
        for realm in Vec::from_iter((0..self.realms.len() as u16).filter(is_meant)) {
            let is_same = |it: &super::Certificate| (it.holder, it.realm) == (holder, realm);
            if !self.certificates.iter().any(|it| is_same(it) && it.expires >= expires) {
                self.certificates.retain(|it| !is_same(it));
                self.certificates.push(by.0.certify(by.1, holder, realm, expires));
            }
        }
    }
}

impl Trust {
    fn owner(&self) -> Result<&SecretKey> {
        let identity = self.system.keys.identity.as_ref();
        identity.filter(|key| key.public() == self.authority.owner).ok_or(Error::NotOwner)
    }

    async fn amend(&self, edit: impl Fn(&mut Charter) -> Result<()>) -> Result<()> {
        let edit = |head: &mut Head| {
            let charter = head.charter.as_mut().filter(|_| head.id == self.authority.system);
            let charter = charter.ok_or(Error::NoFileSystem)?;
            charter.certificates.retain(|it| it.expires >= Time::now());
            edit(charter)?;
            (charter.certificates.len() <= CERTIFICATES_MAX && charter.readers.len() <= READERS_MAX)
                .then_some(())
                .ok_or(Error::Invalid(
                    "a file system has at most 3,072 certificates and 2,048 readers",
                ))
        };
        self.adopt(&self.system.change_head(false, edit).await?);
        Ok(())
    }
}

impl Mount {
    fn owners_trust(&self) -> Result<&Trust> {
        let trust =
            self.cells.trust.as_deref().ok_or(Error::Invalid("it is not a signed file system"))?;
        trust.owner().map(|_| trust)
    }

    /// Lets a key decrypt all of an encrypted file system, for good.
    pub async fn grant_reading(&self, reader: PublicKey) -> Result<()> {
        let trust = self.owners_trust()?;
        let secret = trust
            .secret
            .as_ref()
            .ok_or(Error::Invalid("it is not encrypted: any token reads it"))?;
        let wrapped = secret.wrap(reader)?;
        let add = |charter: &mut Charter| {
            charter.readers.retain(|it| it.reader != reader);
            charter.readers.push(wrapped);
            Ok(())
        };
        trust.amend(add).await
    }

    /// Lets a key write in a directory and all below it. It also finishes a grant that was cut short.
    pub async fn grant(&self, holder: PublicKey, top: FileId, expires: Time) -> Result<()> {
        let trust = self.owners_trust()?;
        let (inode, by) = (self.cells.inode(top, FRESH).await?, (&trust.authority, trust.owner()?));
        (inode.kind() == Kind::Directory).then_some(()).ok_or(Error::NotDirectory)?;
        if trust.secret.is_some() {
            self.grant_reading(holder).await?;
        }
        let above = realm_of(top, inode.deed.as_ref());
        let open = |charter: &mut Charter| {
            if charter.realm_at(top).is_none() {
                let realm = charter.realms.len() as u16;
                (realm < 1 << REALM_BITS && above < realm)
                    .then_some(())
                    .ok_or(Error::Invalid("a file system has at most 4,095 granted directories"))?;
                charter.realms.push(Realm { top, above });
                // Those who may write around it keep their right inside it.
                for it in
                    charter.certificates.clone().iter().filter(|it| above > 0 && it.realm == above)
                {
                    charter.certify(by, it.holder, realm, it.expires);
                }
            }
            Ok(())
        };
        trust.amend(open).await?;
        let charter = trust.charter.borrow().clone();
        let realm = charter.realm_at(top).ok_or(Error::Format)?;
        let inner =
            if realm > 0 { self.enclose(trust, &charter, realm).await? } else { Vec::new() };
        let certify = |charter: &mut Charter| {
            inner.iter().for_each(|it| charter.realms[usize::from(*it)].above = realm);
            charter.certify(by, holder, realm, expires);
            Ok(())
        };
        trust.amend(certify).await
    }

    /// Gives a deed to each file in the realm that was made before it, a directory before what is in
    /// it. Returns the realms that it has met.
    async fn enclose(&self, trust: &Trust, charter: &Charter, realm: u16) -> Result<Vec<u16>> {
        let outer = BTreeSet::from_iter(charter.upward(realm).skip(1));
        // Says whether it is in the realm now. An entry is its writer's word, so the inode must agree.
        let deed = async |id: FileId, link: Option<(FileId, Bytes)>| {
            let deeded = self.cells.transact(async |it| {
                let old = it.inode(id).await?;
                let own = realm_of(id, old.deed.as_ref());
                let is_here = link.as_ref().is_none_or(|(parent, name)| {
                    old.home.as_ref().is_some_and(|it| it.parent == *parent && it.name == name)
                });
                if is_here && outer.contains(&own) {
                    let deed = Some(trust.authority.deed(trust.owner()?, id, realm));
                    it.put(id, Inode { deed, ..(*old).clone() });
                }
                Ok(is_here && (own == realm || outer.contains(&own)))
            });
            deeded.await.or_else(|error| (error == Error::Gone).then_some(false).ok_or(error))
        };
        let top = charter.realms[usize::from(realm)].top;
        let (mut pending, mut inner) =
            (Vec::from_iter(deed(top, None).await?.then_some(top)), Vec::new());
        while let Some(directory) = pending.pop() {
            let mut next = Some(0);
            while let Some(from) = next {
                let listing = self.list(directory, from).await?;
                let enter = async |it: &crate::Entry| match charter.realm_at(it.id) {
                    Some(other) => {
                        let parent =
                            self.cells.inode(it.id, FRESH).await?.home.clone().map(|it| it.parent);
                        let is_inside =
                            parent == Some(directory) && other != realm && !outer.contains(&other);
                        Ok::<_, Error>((None, is_inside.then_some(other)))
                    }
                    None => {
                        let is_in = deed(it.id, Some((directory, it.name.clone()))).await?;
                        Ok(((is_in && it.kind == Kind::Directory).then_some(it.id), None))
                    }
                };
                let mut all = stream::iter(&listing.entries).map(enter).buffered(DEEDS_AT_ONCE);
                while let Some((directory, other)) = all.try_next().await? {
                    pending.extend(directory);
                    inner.extend(other);
                }
                next = listing.next;
            }
        }
        Ok(inner)
    }
}
