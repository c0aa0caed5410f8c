//! Snapshots, and volumes that start from one. None of these copies a page or a block.

use scree_io::random;
use scree_records::{Change, Expect};

use super::Volumes;
use super::names::check_name;
use crate::head::{Head, now_ms};
use crate::stored::{ask_for_sweep, renew_roster};
use crate::view::View;
use crate::volume::Volume;
use crate::{Error, Result};

/// Of one volume. One batch deletes them with it.
const SNAPSHOTS_MAX: usize = 4096;

pub(crate) fn check_depth(view: &View) -> Result<()> {
    (view.ancestors.len() < View::ANCESTORS_MAX).then_some(()).ok_or_else(|| {
        Error::invalid(
            "it is 256 clones and rollbacks deep: flatten the volume, and take a new snapshot",
        )
    })
}

impl Volume {
    pub(crate) async fn check_new_snapshot(&self, name: &str) -> Result<()> {
        let all = self.snapshots().await?;
        if all.iter().any(|(other, _)| other == name) {
            return Err(Error::SnapshotExists);
        }
        (all.len() < SNAPSHOTS_MAX)
            .then_some(())
            .ok_or_else(|| Error::invalid("it has 4,096 snapshots: delete some"))
    }

    /// Ends a new snapshot: what the journal takes from now on is not in it. The hand goes along, or
    /// an import that has been undone could write to a generation that is not discarded.
    pub(crate) async fn close_generation(&self, head: &Head) -> Result<()> {
        if head.held {
            self.journal().raise(head.hand, head.generation()).await.map(drop)
        } else {
            Ok(())
        }
    }

    pub(crate) async fn take_snapshot(&self, name: &str) -> Result<()> {
        let id = u128::from(random()) << 64 | u128::from(random());
        let take = async |head: &mut Head, changes: &mut Vec<Change>| {
            head.check_not_importing()?;
            self.check_new_snapshot(name).await?;
            changes.extend(self.add_snapshot(head, name, id, now_ms()));
            Ok(())
        };
        self.close_generation(&self.change(take).await?.1).await
    }

    pub(crate) async fn delete_snapshot(&self, name: &str) -> Result<()> {
        let delete = async |head: &mut Head, changes: &mut Vec<Change>| {
            let frozen = self.snapshot(name).await?.ok_or(Error::NoSnapshot)?;
            let others = self.snapshots().await?.into_iter().filter(|(other, _)| other != name);
            head.snapshotted = others.map(|(_, it)| it.generation).max().unwrap_or(0);
            // It may have clones.
            head.in_common = head.in_common.max(frozen.snapshot.generation);
            changes.extend([Change::Delete(frozen.name), ask_for_sweep(None)]);
            Ok(())
        };
        self.change(delete).await.map(drop)
    }
}

impl Volumes {
    /// It has every write that was answered before the call, and none that began after it.
    pub async fn snapshot(&self, name: &str, snapshot: &str) -> Result<()> {
        check_name(snapshot)?;
        self.find_to_alter(name).await?.take_snapshot(snapshot).await
    }

    pub async fn delete_snapshot(&self, name: &str, snapshot: &str) -> Result<()> {
        check_name(snapshot).or(Err(Error::NoSnapshot))?;
        self.find(name).await?.delete_snapshot(snapshot).await
    }

    pub async fn clone_snapshot(
        &self,
        name: &str,
        snapshot: &str,
        clone: &str,
        open: bool,
    ) -> Result<()> {
        let parent = self.find(name).await?;
        loop {
            let (Head { pool, shape, .. }, frozen) = self.frozen(&parent, snapshot).await?;
            check_depth(&frozen.view)?;
            let view = frozen.view.branched(frozen.snapshot.generation + 1);
            let origin = Some(format!("{name}@{snapshot}"));
            let head =
                Head { origin, open, ..Head::new(clone, pool, shape, frozen.snapshot.size, view) };
            let is_there = (frozen.name, Expect::At(frozen.stamp));
            if let Some(volume) = self.reserve(&head, parent.family_id, vec![is_there]).await? {
                return self.publish(clone, &volume).await;
            }
        }
    }

    /// Gives the volume the snapshot's content and size. Later snapshots stay.
    pub async fn roll_back(&self, name: &str, snapshot: &str) -> Result<()> {
        let volume = self.find(name).await?;
        check_depth(&volume.snapshot(snapshot).await?.ok_or(Error::NoSnapshot)?.view)?;
        let image = self.seize(volume.clone()).await?;
        let attachment = image.attachment()?;
        let turn = async |head: &mut Head, changes: &mut Vec<Change>| {
            attachment.check(head)?;
            let frozen = volume.snapshot(snapshot).await?.ok_or(Error::NoSnapshot)?;
            if head.settled < head.snapshotted {
                return Err(Error::Unsettled);
            }
            head.turn_to(&frozen.view, frozen.snapshot.size);
            changes.extend([renew_roster(), ask_for_sweep(None)]);
            Ok(())
        };
        let outcome = async {
            loop {
                self.settled(&volume, volume.head().await?.1.snapshotted).await?;
                match volume.change(turn).await {
                    Err(Error::Unsettled) => {}
                    outcome => break outcome,
                }
            }
        };
        let outcome = outcome.await.map(drop);
        // The next engine drops the journal, and leaves the volume at rest.
        _ = attachment.restart().await;
        image.close().await;
        outcome
    }
}
