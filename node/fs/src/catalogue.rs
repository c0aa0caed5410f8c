//! File systems as a whole: creating, deleting, settings and snapshots.

use std::rc::Rc;

use futures_util::future::try_join_all;
use scree_io::random;
use scree_net::PublicKey;
use scree_records::{Change, Client, Expect, Listing, Name, Namespace, PoolId};
use serde::{Deserialize, Serialize};

use crate::cells::{Cell, Cells, Key, Stored};
use crate::head::{HEAD, Head, Retention, SHARDS_MAX, Snapshot};
use crate::inode::{Data, Inode};
use crate::page::Page;
use crate::session::Mounted;
use crate::signing::{Charter, Trust};
use crate::stored::{self, GATE, Gate, NAMESPACE_LEAD, Shelf, TALLY, kind};
use crate::{Error, FileId, Grant, Keys, Result, Signing, Time, Tuning};

const SNAPSHOTS_MAX: usize = 4096;
/// Of file systems, and of the mounts of one.
const SHOWN_MAX: usize = 10_000;
const DELETED_AT_ONCE: usize = 500;

/// What a keeper has last counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// Of any kind.
    pub files: u64,
    pub bytes: u64,
    pub deleted_files: u64,
    pub old_versions: u64,
}

#[derive(Clone, Debug)]
pub struct Info {
    pub name: String,
    pub pool: PoolId,
    pub retention: Retention,
    pub snapshots: Vec<Snapshot>,
    pub tally: Tally,
    pub mounts: Vec<Mounted>,
    /// Of one that is signed, as are the rest. All of it is the nodes' word.
    pub owner: Option<PublicKey>,
    pub grants: Vec<Grant>,
    /// Empty unless it is encrypted.
    pub readers: Vec<PublicKey>,
}

#[derive(Clone)]
pub struct FileSystem {
    pub(crate) home: Shelf,
    pub(crate) tuning: Tuning,
    pub(crate) keys: Keys,
    name: String,
}

/// The namespace that a token for this file system names.
pub fn namespace_of(name: &str) -> Result<String> {
    let namespace = format!("{NAMESPACE_LEAD}{name}");
    (is_good(name) && Namespace::new(&namespace).is_some()).then_some(namespace).ok_or(BAD_NAME)
}

const BAD_NAME: Error = Error::Invalid(
    "a name has 1 to 60 ASCII letters, digits, `-`, `_` or `.`, and starts with a letter or a digit",
);

fn is_good(name: &str) -> bool {
    name.len() <= 60
        && name.starts_with(|it: char| it.is_ascii_alphanumeric())
        && Namespace::new(name).is_some()
}

/// Of a file system that has been deleted. The tally goes last, since the keeper finds the rest by it.
pub(crate) async fn remove_shard(shard: &Shelf) -> Result<()> {
    shard.commit(Vec::new(), vec![Change::Delete(GATE)]).await?;
    for kind in kind::CELL..=kind::RECEIPT {
        let (mut lines, mut doomed) = (shard.list(kind, &[]), Vec::new());
        loop {
            let line = lines.next().await?;
            let is_end = line.is_none();
            doomed.extend(line.map(|line| Change::Delete(Name::new(kind, line.suffix))));
            if doomed.len() == DELETED_AT_ONCE || is_end && !doomed.is_empty() {
                shard.commit(Vec::new(), std::mem::take(&mut doomed)).await?;
            }
            if is_end {
                break;
            }
        }
    }
    shard.commit(vec![(GATE, Expect::Absent)], vec![Change::Delete(TALLY)]).await.map(drop)
}

impl FileSystem {
    /// It need not exist.
    pub fn named(client: Client, name: &str, tuning: Tuning) -> Result<Self> {
        let locator = Namespace::new(&namespace_of(name)?).ok_or(BAD_NAME)?.locator(&[]);
        Ok(Self {
            home: Shelf { client, locator },
            tuning,
            keys: Keys::default(),
            name: name.into(),
        })
    }

    pub fn with_keys(self, keys: Keys) -> Self {
        Self { keys, ..self }
    }

    pub fn own_key(&self) -> Option<PublicKey> {
        self.keys.identity.as_ref().map(|key| key.public())
    }

    /// For a node's own client.
    pub async fn all(client: &Client) -> Result<Vec<Info>> {
        let mut infos = Vec::new();
        for line in Listing::of_locators(client, kind::HEAD, "").at_most(SHOWN_MAX).await? {
            let name = Namespace::of(&line.locator).and_then(|it| it.strip_prefix(NAMESPACE_LEAD));
            let Some(Ok(system)) =
                name.map(|name| Self::named(client.clone(), name, Tuning::default()))
            else {
                continue;
            };
            match system.info().await {
                // Its own clients are told if it cannot be read.
                Err(Error::NoFileSystem | Error::Format) => {}
                info => infos.extend(Some(info?).filter(|_| system.home.locator == line.locator)),
            }
        }
        Ok(infos)
    }

    /// The root directory gets this user and group. It also finishes a creation that was cut short.
    pub async fn create(
        &self,
        pool: PoolId,
        retention: Retention,
        (uid, gid): (u32, u32),
        signing: Signing,
    ) -> Result<()> {
        let Tuning { shards, span_bytes, block_bytes, .. } = self.tuning;
        let (id, snapshots, identity) = (random(), Vec::new(), self.keys.identity.as_ref());
        let found = || {
            Charter::found(
                identity.ok_or(Error::NotOwner)?,
                signing == Signing::Encrypted,
                block_bytes,
            )
        };
        let mut new = Head {
            charter: (signing != Signing::None).then(found).transpose()?,
            id,
            shards,
            span_bytes,
            pool,
            is_ready: false,
            retention,
            generation: 0,
            snapshots,
        };
        new.sign(self)?;
        self.home.commit(vec![(HEAD, Expect::Absent)], vec![new.put()]).await?;
        let (_, head) = Head::of(&self.home).await?.ok_or(Error::NoFileSystem)?;
        let kind = |head: &Head| head.charter.as_ref().map(|it| (it.owner, it.readers.is_empty()));
        if head.is_ready {
            return Err(Error::Exists);
        } else if kind(&head) != kind(&new)
            || head.charter.is_some() && !head.is_genuine(&self.home.locator)
        {
            return Err(Error::Invalid("another's creation of it was cut short: delete it first"));
        }
        let (cells, root) =
            (Cells::new(self.home.clone(), &head, self.tuning, 0), Key::inode(FileId::ROOT));
        let inode = Inode::new(0o755, uid, gid, None, Data::Directory(Page::Entries(Vec::new())));
        let (cell, absent) = (Cell::Inode(Rc::new(inode)), Stored::default());
        let stored = match Trust::of(self, &head, None)? {
            Some(trust) => trust.seal((root, Some(&absent)), 0, cell, None)?,
            None => Stored { now: Some(cell), ..absent },
        };
        let open = async |(number, shard): (u16, &Shelf)| {
            let mut changes = vec![
                Change::Put(GATE, Gate::first(pool)),
                Change::Put(TALLY, stored::bare(&Tally::default())),
            ];
            changes.extend((number == cells.shard_of(root)).then(|| stored.put(root)));
            shard.commit(vec![(GATE, Expect::Absent)], changes).await
        };
        try_join_all((0..).zip(cells.shards()).map(open)).await?;
        let finish = |it: &mut Head| {
            (it.id == head.id && !it.is_ready).then_some(()).ok_or(Error::Exists)?;
            (it.is_ready, it.pool, it.retention) = (true, pool, retention);
            Ok(())
        };
        self.change_head(false, finish).await.map(drop)
    }

    /// Mounts that are left get errors from now on, and the keepers give the space back. Only a node's
    /// own client can delete one that is signed.
    pub async fn delete(&self) -> Result<()> {
        loop {
            let (stamp, head) = Head::of(&self.home).await?.ok_or(Error::NoFileSystem)?;
            if self
                .home
                .commit(vec![(HEAD, Expect::At(stamp))], vec![Change::Delete(HEAD)])
                .await?
                .is_some()
            {
                let close =
                    async |shard: Shelf| shard.commit(Vec::new(), vec![Change::Delete(GATE)]).await;
                return try_join_all(head.shelves(&self.home).map(close)).await.map(drop);
            }
        }
    }

    pub async fn info(&self) -> Result<Info> {
        let head = Head::of(&self.home).await?.map(|(_, head)| head).filter(|head| head.is_ready);
        let Head { id, pool, retention, snapshots, charter, .. } =
            head.ok_or(Error::NoFileSystem)?;
        let owner = charter.as_ref().map(|charter| charter.owner);
        let (lead, mut tally) = (self.home.lead_of_shards(owner, id), Tally::default());
        for line in Listing::of_locators(&self.home.client, kind::TALLY, lead)
            .at_most(SHARDS_MAX.into())
            .await?
        {
            let shard: Tally = stored::decode(&line.summary)?;
            tally = Tally {
                files: tally.files.saturating_add(shard.files),
                bytes: tally.bytes.saturating_add(shard.bytes),
                deleted_files: tally.deleted_files.saturating_add(shard.deleted_files),
                old_versions: tally.old_versions.saturating_add(shard.old_versions),
            };
        }
        let sessions = self.home.list(kind::SESSION, &[id]).at_most(SHOWN_MAX).await?;
        let mounts = sessions.iter().map(Mounted::of).collect::<Result<_>>()?;
        let grants = charter.iter().flat_map(Charter::grants).collect();
        let readers = charter.iter().flat_map(|it| &it.readers).map(|it| it.reader).collect();
        Ok(Info {
            name: self.name.clone(),
            pool,
            retention,
            snapshots,
            tally,
            mounts,
            owner,
            grants,
            readers,
        })
    }

    pub async fn change_retention(&self, edit: impl Fn(&mut Retention)) -> Result<Retention> {
        let edit = |head: &mut Head| {
            edit(&mut head.retention);
            Ok(())
        };
        Ok(self.change_head(true, edit).await?.retention)
    }

    pub async fn take_snapshot(&self, name: &str) -> Result<()> {
        is_good(name).then_some(()).ok_or(BAD_NAME)?;
        let taken = Time::now();
        let add = |head: &mut Head| {
            if !head.is_ready {
                return Err(Error::NoFileSystem);
            } else if let Some(it) = head.snapshots.iter().find(|it| it.name == name) {
                return (it.taken == taken).then_some(()).ok_or(Error::Exists);
            } else if head.snapshots.len() >= SNAPSHOTS_MAX {
                return Err(Error::Invalid("a file system has at most 4,096 snapshots"));
            }
            let (name, generation) = (name.into(), head.generation);
            head.snapshots.push(Snapshot { name, taken, generation, is_sealed: false });
            head.generation += 1;
            Ok(())
        };
        self.change_head(false, add).await?.seal(&self.home).await
    }

    pub async fn delete_snapshot(&self, name: &str) -> Result<()> {
        let remove = |head: &mut Head| {
            let at =
                head.snapshots.iter().position(|it| it.name == name).ok_or(Error::NoSnapshot)?;
            head.snapshots.remove(at);
            Ok(())
        };
        self.change_head(true, remove).await.map(drop)
    }
}
