//! Describing volumes.

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::Volumes;
use super::names::Link;
use crate::head::TEMPORARY;
use crate::stored::{Listing, NAME_LEAD, decode, kind};
use crate::tree::{Tree, Witness};
use crate::volume::Volume;
use crate::{Error, Result};

const VOLUMES_AT_ONCE: usize = 16;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Info {
    pub name: String,
    pub size_bytes: u64,
    pub pool: String,
    /// Since 1970.
    pub created_ms: u64,
    /// The node. One that has crashed shows for up to a minute or two.
    pub attached_at: Option<String>,
    pub open: bool,
    pub clone_of: Option<String>,
    pub flattening: bool,
    /// The oldest first.
    pub snapshots: Vec<SnapshotInfo>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotInfo {
    pub name: String,
    /// The same on each cluster that a diff has taken it to.
    pub id: String,
    pub size_bytes: u64,
    pub created_ms: u64,
}

/// Before coding, and without the journal.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Usage {
    /// Of the blocks that the volume's pages map.
    pub used_bytes: u64,
    /// Of the chunks that those blocks are in, which snapshots and clones may share.
    pub stored_bytes: u64,
    /// The part of `used_bytes` in pages that it has not written since it was cloned or rolled back.
    pub inherited_bytes: u64,
}

impl Volumes {
    pub async fn info(&self, name: &str) -> Result<Info> {
        self.describe(&self.find(name).await?).await
    }

    async fn describe(&self, volume: &Volume) -> Result<Info> {
        let (_, head) = volume.head().await?;
        let pool = self.client.pools().await?.into_iter().find(|(id, _)| *id == head.pool);
        let mut snapshots = volume.snapshots().await?;
        snapshots.retain(|(name, _)| !name.starts_with(TEMPORARY));
        let snapshots = snapshots.into_iter().map(|(name, it)| SnapshotInfo {
            name,
            id: format!("{:032x}", it.id),
            size_bytes: it.size,
            created_ms: it.created_ms,
        });
        Ok(Info {
            attached_at: head.active_writer().map(|writer| writer.node.clone()),
            name: head.name,
            size_bytes: head.size,
            pool: pool.map(|(_, name)| name).unwrap_or_default(),
            created_ms: head.created_ms,
            open: head.open,
            clone_of: head.origin,
            flattening: head.flattening,
            snapshots: snapshots.collect(),
        })
    }

    /// By name.
    pub async fn list(&self) -> Result<Vec<Info>> {
        let lines = Listing::of_locators(&self.client, kind::NAME, NAME_LEAD).all().await?;
        let describe = async |line: crate::stored::Line| {
            let link = Some(decode::<Link>(&line.summary)?).filter(|link| link.is_published);
            let Some(link) = link else { return Ok(None) };
            match self.describe(&self.volume_at(link)).await {
                Err(Error::Absent) => Ok(None),
                info => info.map(Some),
            }
        };
        let found: Vec<_> =
            stream::iter(lines).map(describe).buffered(VOLUMES_AT_ONCE).try_collect().await?;
        Ok(found.into_iter().flatten().collect())
    }

    pub async fn usage(&self, name: &str) -> Result<Usage> {
        let volume = self.find(name).await?;
        let ((_, head), mut usage) = (volume.head().await?, Usage::default());
        let tree =
            Tree::new(volume, head.shape, head.view.unbounded(), Witness::Hand(head.hand), 0);
        let count = |_, version: crate::view::Version, tally: crate::page::Tally| {
            usage.used_bytes += tally.live_bytes;
            usage.stored_bytes += tally.stored_bytes;
            usage.inherited_bytes +=
                if version.branch == head.view.top.branch { 0 } else { tally.live_bytes };
        };
        tree.survey(count).await?;
        // A block that a page and its child both map counts twice.
        Ok(Usage { used_bytes: usage.used_bytes.min(head.size), ..usage })
    }
}
