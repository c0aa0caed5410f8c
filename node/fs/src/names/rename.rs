//! Renaming, in one transaction.

use std::collections::BTreeSet;

use super::change::check_replaceable;
use crate::cells::{Cell, Key, Transaction};
use crate::inode::{Inode, Link};
use crate::signing::realm_of;
use crate::{Error, FileId, Kind, Mount, Result, Time};

/// What becomes of a file that has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renaming {
    Replace,
    Refuse,
    Exchange,
}

impl Transaction<'_> {
    /// Fails if `directory` is `moved` or inside it.
    pub(crate) async fn check_outside(
        &mut self,
        moved: FileId,
        mut directory: FileId,
    ) -> Result<()> {
        // No other directory moves between this read and the commit, so the way up stays as it is read.
        self.read(Key::MOVES).await?;
        self.write(Key::MOVES, Some(Cell::Moves));
        let mut passed = BTreeSet::new();
        while directory != FileId::ROOT {
            if directory == moved {
                return Err(Error::Invalid("a directory cannot be moved into itself"));
            }
            let inode =
                self.latest(directory).await.map_err(|error| error.for_gone(Error::Moved))?;
            let is_new = passed.insert(directory);
            directory = inode.home.as_ref().filter(|_| is_new).ok_or(Error::Moved)?.parent;
        }
        Ok(())
    }

    /// No file leaves a realm, since what was signed for it would no longer be valid.
    pub(crate) async fn check_realms(&mut self, one: FileId, other: FileId) -> Result<()> {
        if !self.cells.is_signed || one == other {
            return Ok(());
        }
        let mut realm =
            async |id| Ok::<_, Error>(realm_of(id, self.inode(id).await?.deed.as_ref()));
        (realm(one).await? == realm(other).await?).then_some(()).ok_or(Error::OtherRealm)
    }

    async fn rehome(&mut self, id: FileId, from: &Link, to: &Link) -> Result<()> {
        self.check_realms(from.parent, to.parent).await?;
        let kind = self.inode(id).await?.kind();
        if kind == Kind::Directory && from.parent != to.parent {
            self.check_outside(id, to.parent).await?;
        }
        self.set_entry(to, Some((id, kind))).await?;
        let old = self.inode(id).await?;
        let (home, moves) = (Some(to.clone()), old.moves.wrapping_add(1));
        self.put(id, Inode { home, moves, changed: Time::now(), ..(*old).clone() });
        Ok(())
    }
}

impl Mount {
    /// Gives the files that have lost a name.
    pub async fn rename(
        &self,
        from: (FileId, &[u8]),
        to: (FileId, &[u8]),
        how: Renaming,
        user: u32,
    ) -> Result<Vec<FileId>> {
        let (from, to) = (self.link_to_change(from.0, from.1)?, self.link_to_change(to.0, to.1)?);
        let renamed = self.removing(async |it| {
            let (id, inode) = it.follow(&from).await?.ok_or(Error::Absent)?;
            let other = it.follow(&to).await?;
            it.check_sticky(&from, &inode, user).await?;
            if let Some((_, replaced)) = &other {
                it.check_sticky(&to, replaced, user).await?;
            }
            match (&other, how) {
                (None, Renaming::Exchange) => return Err(Error::Absent),
                (Some(_), Renaming::Refuse) => return Err(Error::Exists),
                (Some((other, _)), _) if *other == id => return Ok(Vec::new()),
                (Some((other, _)), Renaming::Exchange) => it.rehome(*other, &to, &from).await?,
                (Some((other, replaced)), Renaming::Replace) => {
                    check_replaceable(replaced, inode.kind() == Kind::Directory)?;
                    it.drop_link(*other, replaced, &to)?;
                    it.set_entry(&from, None).await?;
                }
                (None, _) => it.set_entry(&from, None).await?,
            }
            it.rehome(id, &from, &to).await?;
            Ok([id].into_iter().chain(other.map(|(other, _)| other)).collect())
        });
        let moved: Vec<_> = renamed.await?;
        if !moved.is_empty() {
            [from.parent, to.parent].into_iter().for_each(|directory| self.note_change(directory));
        }
        Ok(moved)
    }
}
