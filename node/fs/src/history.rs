//! The past of files: their versions, and the ones that have been deleted.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use futures_util::future::try_join_all;
use scree_records::Change;

use crate::cells::FRESH;
use crate::inode::{Inode, Link, Replaced};
use crate::stored::{self, kind};
use crate::{Error, FileId, Kind, Mount, Result, Time, VersionId};

/// Beyond this many, the files that once had one path are left out.
const NAMESAKES_MAX: usize = 10_000;
const DEPTH_MAX: usize = 2048;

/// A file, or one version of it, whatever its name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub file: FileId,
    pub version: Option<VersionId>,
}

impl fmt::Display for Reference {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.file.fmt(out)?;
        self.version.map_or(Ok(()), |it| write!(out, "-{}-{:016x}", it.counter, it.writer))
    }
}

impl FromStr for Reference {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let hex = |part: &str| u64::from_str_radix(part, 16).ok().filter(|_| part.len() == 16);
        let parse = || match Vec::from_iter(text.trim().split('-'))[..] {
            [file] => Some((hex(file)?, None)),
            [file, counter, writer] => Some((
                hex(file)?,
                Some(VersionId { counter: counter.parse().ok()?, writer: hex(writer)? }),
            )),
            _ => None,
        };
        let (file, version) =
            parse().ok_or(Error::Invalid("that is not the id of a file or of a version"))?;
        Ok(Self { file: FileId(file), version })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct VersionInfo {
    pub id: VersionId,
    pub parent: Option<VersionId>,
    pub made: Time,
    pub size: u64,
}

impl Mount {
    /// The present one first. Anything but a regular file has none.
    pub async fn versions(&self, file: FileId) -> Result<Vec<VersionInfo>> {
        let inode = self.cells.inode(file, FRESH).await?;
        let Ok(it) = inode.version() else { return Ok(Vec::new()) };
        let made = if it.id.counter == 0 { inode.created } else { it.made };
        let mut all = vec![VersionInfo { id: it.id, parent: it.parent, made, size: it.body.size }];
        for line in
            self.cells.shelf_of(file).list(kind::VERSION, &[file.0]).all().await?.iter().rev()
        {
            let ([_, counter, writer], Replaced { made, parent, size, .. }) =
                (stored::numbers(&line.suffix)?, stored::decode(&line.summary)?);
            all.extend(
                Some(VersionInfo { id: VersionId { counter, writer }, parent, made, size })
                    .filter(|old| old.id < it.id),
            );
        }
        Ok(all)
    }

    /// What has been deleted from a directory and is still kept, the latest first.
    pub async fn deleted(&self, directory: FileId) -> Result<Vec<(Bytes, FileId, Time)>> {
        let lists =
            self.cells.shards().iter().map(|shard| shard.list(kind::GRAVE, &[directory.0]).all());
        let mut all = Vec::new();
        for line in try_join_all(lists).await?.into_iter().flatten() {
            let [_, id] = stored::numbers(&line.suffix)?;
            let name = match self.cells.is_signed {
                false => Some(line.suffix.slice(16..)),
                true => match self.cells.inode(FileId(id), FRESH).await {
                    Err(Error::Gone) => None,
                    inode => {
                        let inode = inode?;
                        inode
                            .home
                            .clone()
                            .filter(|it| it.parent == directory && inode.links == 0)
                            .map(|it| it.name)
                    }
                },
            };
            let time = stored::decode::<Time>(&line.summary)?;
            all.extend(name.map(|name| (name, FileId(id), time)));
        }
        all.sort_by_key(|(.., time)| std::cmp::Reverse(*time));
        Ok(all)
    }

    /// What has this path, if anything has. It follows no symbolic link.
    pub async fn resolve(&self, path: &[u8]) -> Result<FileId> {
        let mut id = FileId::ROOT;
        for name in names(path) {
            id = self.lookup(id, name).await?.id;
        }
        Ok(id)
    }

    /// From the root, without a leading slash. A file that has lost its latest link has none.
    pub async fn path(&self, mut id: FileId) -> Result<Bytes> {
        let mut names = Vec::new();
        while id != FileId::ROOT {
            let home =
                self.cells.inode(id, FRESH).await?.home.clone().filter(|_| names.len() < DEPTH_MAX);
            let Link { parent, name } = home.ok_or(Error::Absent)?;
            names.insert(0, name);
            id = parent;
        }
        Ok(names.join(&b'/').into())
    }

    /// That, and then what was deleted from this path.
    pub async fn resolve_all(&self, path: &[u8]) -> Result<Vec<FileId>> {
        let mut ids = vec![FileId::ROOT];
        for name in names(path) {
            for directory in std::mem::take(&mut ids) {
                match self.lookup(directory, name).await {
                    Err(Error::NotDirectory | Error::Gone) => continue,
                    Err(Error::Absent) => {}
                    found => ids.push(found?.id),
                }
                ids.extend(
                    self.deleted(directory)
                        .await?
                        .into_iter()
                        .filter(|it| it.0 == name)
                        .map(|it| it.1),
                );
                ids.truncate(NAMESAKES_MAX);
            }
        }
        (!ids.is_empty()).then_some(ids).ok_or(Error::Absent)
    }

    /// Makes a version the present one, as a new version. A file that is deleted gets the name `to`,
    /// or else the one that it had, with the directories on the way there.
    pub async fn restore(
        &self,
        Reference { file, version }: Reference,
        to: Option<(FileId, &[u8])>,
    ) -> Result<()> {
        let to = to.map(|(parent, name)| self.link_to_change(parent, name)).transpose()?;
        let inode = self.cells.inode(file, FRESH).await?;
        let old = match version.filter(|it| inode.version().is_ok_and(|present| present.id != *it))
        {
            Some(version) => Some(self.open_version(file, version).await?),
            None => None,
        };
        match (inode.links, &old, &to) {
            (0, ..) => self.revive(file, to).await?,
            (_, _, Some(_)) => {
                return Err(Error::Invalid("only a file that is deleted can be given a name"));
            }
            (_, None, _) => {
                return Err(Error::Invalid(
                    "that is the present version of a file that is not deleted",
                ));
            }
            _ => {}
        }
        match old {
            Some(old) => old.commit_again().await,
            None => Ok(()),
        }
    }

    async fn revive(&self, file: FileId, to: Option<Link>) -> Result<()> {
        let mut pending = vec![(file, to)];
        while let Some((id, to)) = pending.last().cloned() {
            let revived = self.cells.transact(async |it| {
                let old = it.inode(id).await?;
                let Some(link) = to.clone().or(old.home.clone()).filter(|_| old.links == 0) else {
                    return Ok(Ok(None));
                };
                match it.inode(link.parent).await {
                    Err(Error::Gone) => {
                        return Err(Error::Invalid(
                            "its directory is no longer kept: give it another name",
                        ));
                    }
                    parent if parent.as_ref().is_ok_and(|parent| parent.links == 0) => {
                        return Ok(Err(link.parent));
                    }
                    parent => drop(parent?),
                }
                if let Some(home) = &old.home {
                    it.check_realms(home.parent, link.parent)
                        .await
                        .or_else(|error| (error == Error::Gone).then_some(()).ok_or(error))?;
                }
                if it.follow(&link).await?.is_some() {
                    return Err(Error::Exists);
                } else if old.kind() == Kind::Directory {
                    it.check_outside(id, link.parent).await?;
                }
                it.set_entry(&link, Some((id, old.kind()))).await?;
                it.also(id, Change::Delete(self.cells.grave(id, &old)?))?;
                it.put(
                    id,
                    Inode {
                        links: 1,
                        home: Some(link.clone()),
                        changed: Time::now(),
                        ..(*old).clone()
                    },
                );
                Ok(Ok(Some(link.parent)))
            });
            match revived.await? {
                Err(_) if pending.len() > DEPTH_MAX => return Err(Error::Format),
                Err(deleted_parent) => pending.push((deleted_parent, None)),
                Ok(parent) => {
                    parent.into_iter().for_each(|parent| self.note_change(parent));
                    pending.pop();
                }
            }
        }
        Ok(())
    }
}

fn names(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    path.split(|byte| *byte == b'/').filter(|name| !matches!(*name, b"" | b"."))
}
