//! Graves: the records by which deleted files are found.

use scree_records::{Change, Expect, Name};

use super::{Cells, Key};
use crate::inode::{Inode, Link};
use crate::stored::{self, kind};
use crate::{Error, FileId, Result};

impl Cells {
    /// Of a deleted inode. Its summary is the time of the deletion. No seal would cover a name in it.
    pub fn grave(&self, id: FileId, inode: &Inode) -> Result<Name> {
        let Link { parent, name } = inode.home.as_ref().ok_or(Error::Format)?;
        let name = if self.is_signed { &[] } else { &name[..] };
        Ok(Name::new(kind::GRAVE, [&stored::suffix(&[parent.0, id.0])[..], name].concat()))
    }

    /// Deletes a grave unless the file is in it. A deletion puts it again, and so changes its stamp.
    pub async fn drop_stale_grave(&self, id: FileId, grave: Name) -> Result<()> {
        let Some((stamp, _)) = self.shelf_of(id).get(&grave).await? else { return Ok(()) };
        let is_in_it = match self.settled(Key::inode(id)).await?.inode() {
            Err(Error::Gone) => false,
            inode => inode.and_then(|it| Ok(it.links == 0 && self.grave(id, &it)? == grave))?,
        };
        if !is_in_it {
            let unchanged = vec![(grave.clone(), Expect::At(stamp))];
            self.shelf_of(id).making_room().commit(unchanged, vec![Change::Delete(grave)]).await?;
        }
        Ok(())
    }
}
