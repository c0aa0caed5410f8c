//! Creating and deleting volumes, whose name, head and journal are in three locators.
//!
//! A name is reserved first, and published last. It never leads again to a volume that it has
//! stopped leading to, so a head without its name, or a journal without its head, is left over for good.

use scree_io::random;
use scree_records::{Change, Expect, Name, PoolId, Record, Stamp};
use serde::{Deserialize, Serialize};

use super::{Volumes, check_writer};
use crate::head::Head;
use crate::stored::{NAME_LEAD, Shelf, ask_for_sweep, decode, encode, kind, renew_roster};
use crate::view::View;
use crate::volume::Volume;
use crate::{Error, Result};

const NAME: Name = Name { family: kind::NAME, suffix: bytes::Bytes::new() };
const NAME_BYTES_MAX: usize = 128;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Creation {
    /// Of its chunks. `None` for the default pool.
    pub pool: Option<String>,
    /// It is served to anyone.
    pub open: bool,
}

/// A name's summary.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Link {
    pub family_id: u64,
    pub id: u64,
    pub is_published: bool,
}

pub(crate) fn check_name(name: &str) -> Result<()> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
    let starts_well = name.starts_with(|first: char| first.is_ascii_alphanumeric());
    let is_valid = starts_well && name.len() <= NAME_BYTES_MAX && name.bytes().all(is_allowed);
    is_valid.then_some(()).ok_or_else(|| {
        Error::invalid("a name has 1 to 128 ASCII letters, digits, `-`, `_`, `.` or `:`, and starts with a letter or digit")
    })
}

impl Volumes {
    fn name_shelf(&self, name: &str) -> Shelf {
        Shelf { client: self.client.clone(), locator: [NAME_LEAD, name.as_bytes()].concat().into() }
    }

    pub(crate) async fn link(&self, name: &str) -> Result<Option<(Stamp, Link)>> {
        let Some((stamp, record)) = self.name_shelf(name).get(&NAME).await? else {
            return Ok(None);
        };
        Ok(Some((stamp, decode(&record.summary)?)))
    }

    /// False if the name has changed since it had `stamp`.
    pub(crate) async fn relink(
        &self,
        name: &str,
        stamp: Option<Stamp>,
        link: Option<Link>,
    ) -> Result<bool> {
        let record = link.map(|link| Record { summary: encode(&link).into(), ..Record::default() });
        let change = record.map_or(Change::Delete(NAME), |record| Change::Put(NAME, record));
        let unchanged = (NAME, stamp.map_or(Expect::Absent, Expect::At));
        Ok(self.name_shelf(name).commit(vec![unchanged], vec![change]).await?.is_some())
    }

    pub(crate) fn volume_at(&self, link: Link) -> Volume {
        Volume::new(&self.client, link.family_id, link.id)
    }

    pub(crate) async fn find(&self, name: &str) -> Result<Volume> {
        check_name(name).or(Err(Error::Absent))?;
        let link = self.link(name).await?.map(|(_, link)| link).filter(|link| link.is_published);
        link.map(|link| self.volume_at(link)).ok_or(Error::Absent)
    }

    pub(crate) fn check_size(&self, shape: crate::Shape, size: u64) -> Result<()> {
        let tebibytes = shape.bytes_max() as f64 / (1u64 << 40) as f64;
        let fits = (1..=shape.bytes_max()).contains(&size);
        fits.then_some(())
            .ok_or_else(|| Error::invalid(format!("a volume has from 1 byte to {tebibytes} TiB")))
    }

    pub async fn create(&self, name: &str, size: u64, creation: &Creation) -> Result<()> {
        let volume = self.reserve_empty(name, size, creation).await?;
        self.publish(name, &volume).await
    }

    pub(crate) async fn reserve_empty(
        &self,
        name: &str,
        size: u64,
        creation: &Creation,
    ) -> Result<Volume> {
        self.check_size(self.tuning.shape, size)?;
        let pool = match &creation.pool {
            None => PoolId::DEFAULT,
            Some(wanted) => {
                let pool = self.client.pools().await?.into_iter().find(|(_, name)| name == wanted);
                pool.ok_or_else(|| Error::invalid(format!("there is no pool {wanted:?}")))?.0
            }
        };
        let head = Head {
            open: creation.open,
            ..Head::new(name, pool, self.tuning.shape, size, View::new())
        };
        self.reserve(&head, random(), Vec::new()).await?.ok_or(Error::Exists)
    }

    /// Makes a volume that nobody else sees yet. `None` if a condition on the family does not hold.
    pub(crate) async fn reserve(
        &self,
        head: &Head,
        family_id: u64,
        conditions: Vec<(Name, Expect)>,
    ) -> Result<Option<Volume>> {
        let (name, link) = (&head.name, Link { family_id, id: random(), is_published: false });
        check_name(name)?;
        loop {
            let old = self.link(name).await?;
            if let Some((_, old)) = old
                && self.is_in_use(old).await?
            {
                return Err(Error::Exists);
            } else if self.relink(name, old.map(|(stamp, _)| stamp), Some(link)).await? {
                break;
            }
        }
        let volume = self.volume_at(link);
        let changes = vec![Change::Put(volume.head_name(), head.to_record()), renew_roster()];
        if volume.family.commit(conditions, changes).await?.is_none() {
            return self.unlink(name, &volume).await.map(|()| None);
        }
        volume.journal().create(family_id).await?;
        Ok(Some(volume))
    }

    /// Whether the link leads to a volume, or to one that is being imported.
    pub(crate) async fn is_in_use(&self, link: Link) -> Result<bool> {
        let volume = self.volume_at(link);
        if link.is_published {
            return Ok(volume.glance().await?.is_some());
        }
        match self.absent_writer(&volume).await {
            Ok(_) | Err(Error::Absent) => Ok(false),
            Err(Error::Attached(_)) => Ok(true),
            Err(error) => Err(error),
        }
    }

    pub(crate) async fn publish(&self, name: &str, volume: &Volume) -> Result<()> {
        while let Some((stamp, link)) =
            self.link(name).await?.filter(|(_, link)| link.id == volume.id)
        {
            if self.relink(name, Some(stamp), Some(Link { is_published: true, ..link })).await? {
                return Ok(());
            }
        }
        self.discard(volume, |_| Ok(())).await?;
        Err(Error::invalid("another command took the name meanwhile"))
    }

    pub(crate) async fn unlink(&self, name: &str, volume: &Volume) -> Result<()> {
        while let Some((stamp, _)) = self.link(name).await?.filter(|(_, link)| link.id == volume.id)
            && !self.relink(name, Some(stamp), None).await?
        {}
        Ok(())
    }

    /// Deletes the volume with its snapshots. Its clones keep all that they use.
    pub async fn delete(&self, name: &str) -> Result<()> {
        let volume = self.find(name).await?;
        let gone = self.absent_writer(&volume).await?;
        self.discard(&volume, |head| check_writer(head, gone)).await?;
        // The keeper does it otherwise.
        _ = self.unlink(name, &volume).await;
        Ok(())
    }

    /// Removes the head if `allow` agrees, and what hangs on it. The keeper sweeps the pages.
    pub(crate) async fn discard(
        &self,
        volume: &Volume,
        allow: impl Fn(&Head) -> Result<()>,
    ) -> Result<()> {
        loop {
            let (stamp, head) = match volume.head().await {
                Err(Error::Absent) => break,
                found => found?,
            };
            allow(&head)?;
            let own = [kind::HEAD, kind::SNAPSHOT, kind::BULK]
                .map(|kind| Change::DeletePrefix(volume.name(kind, &[])));
            let changes = own.into_iter().chain([ask_for_sweep(None)]).collect();
            let unchanged = (volume.head_name(), Expect::At(stamp));
            if volume.family.making_room().commit(vec![unchanged], changes).await?.is_some() {
                break;
            }
        }
        // The keeper does it otherwise.
        _ = volume.journal().remove().await;
        Ok(())
    }
}
