//! Deleting the leaves of a file that nothing needs.
//!
//! A leaf passes from a pin to the inode, and from there to an old version or a snapshot. They are
//! read in that order, so none is missed on its way. An open may take it back to a pin, so those are read again
//! at the end. A commit that takes it from there back to the inode voids the sweep.

use std::collections::BTreeMap;

use scree_records::{Change, Expect, Line, Name, Record};

use crate::body::{Origin, Pinned};
use crate::cells::{Cells, Digest, Key, Stored};
use crate::inode::Replaced;
use crate::stored::{self, Gate, Shelf, kind};
use crate::{FileId, Result};

/// In one sweep.
const LEAVES_MAX: usize = 1 << 19;
const DELETED_AT_ONCE: usize = 128;

pub(super) async fn sweep(cells: &Cells, shard: &Shelf, marker: &Line) -> Result<()> {
    let [file] = stored::numbers(&marker.suffix)?;
    let sweeping = stored::name(kind::SWEEPING, &[file]);
    let untidy = Name::new(kind::UNTIDY, marker.suffix.clone());
    // If another keeper has finished meanwhile, nothing would delete this record.
    let conditions = vec![Gate::is(&[]), (untidy.clone(), Expect::Present)];
    let begin = shard.commit(conditions, vec![Change::Put(sweeping.clone(), Record::default())]);
    let Some(stamp) = begin.await? else { return Ok(()) };
    let lines = shard.list(kind::LEAF, &[file]).at_most(LEAVES_MAX).await?;
    let has_all = lines.len() < LEAVES_MAX;
    let (unneeded, is_valid) =
        (unneeded(cells, shard, file, lines).await?, (sweeping.clone(), Expect::At(stamp)));
    for ids in Vec::from_iter(unneeded.into_keys()).chunks(DELETED_AT_ONCE) {
        let changes = ids.iter().map(|id| Change::Delete(stored::name(kind::LEAF, &[file, *id])));
        if shard.commit(vec![is_valid.clone()], changes.collect()).await?.is_none() {
            return Ok(());
        }
    }
    if !has_all {
        return Ok(());
    }
    let conditions = vec![is_valid, (untidy.clone(), Expect::At(marker.stamp))];
    shard.commit(conditions, vec![Change::Delete(sweeping), Change::Delete(untidy)]).await.map(drop)
}

async fn unneeded(
    cells: &Cells,
    shard: &Shelf,
    file: u64,
    lines: Vec<Line>,
) -> Result<BTreeMap<u64, Origin>> {
    let mut leaves = BTreeMap::<u64, Origin>::new();
    for line in lines {
        leaves.insert(stored::numbers::<2>(&line.suffix)?[1], stored::decode(&line.summary)?);
    }
    spare_pinned(shard, file, &mut leaves).await?;
    // An intent has the leaves of its cell.
    let key = Key::inode(FileId(file));
    let of_cell = |stored: Stored| {
        Vec::from_iter(
            stored.now.iter().filter_map(|cell| cell.body()).flat_map(|it| it.leaf_ids()),
        )
    };
    of_cell(cells.raw(key, &key.name()).await?).iter().for_each(|id| _ = leaves.remove(id));
    let mut lines = shard.list(kind::VERSION, &[file]);
    while let Some(line) = lines.next().await? {
        if stored::decode::<Replaced>(&line.summary)?.has_leaves
            && let Some((_, record)) = shard.get(&Name::new(kind::VERSION, line.suffix)).await?
        {
            cells.version_in(&record)?.body.leaf_ids().for_each(|id| _ = leaves.remove(&id));
        }
    }
    let mut lines = shard.list(kind::PAST, &[file]);
    while let Some(line) = lines.next().await? {
        if stored::decode::<Digest>(&line.summary)?.has_leaves {
            of_cell(cells.raw(key, &Name::new(kind::PAST, line.suffix)).await?)
                .iter()
                .for_each(|id| _ = leaves.remove(id));
        }
    }
    spare_pinned(shard, file, &mut leaves).await.map(|()| leaves)
}

async fn spare_pinned(shard: &Shelf, file: u64, leaves: &mut BTreeMap<u64, Origin>) -> Result<()> {
    let mut lines = shard.list(kind::PIN, &[file]);
    while let Some(line) = lines.next().await? {
        let [.., pin] = stored::numbers::<3>(&line.suffix)?;
        let Some((_, record)) = shard.get(&Name::new(kind::PIN, line.suffix)).await? else {
            continue;
        };
        let pinned: Pinned = stored::decode(&record.value)?;
        leaves.retain(|_, origin| origin.pin != pin || origin.round < pinned.round);
        pinned.leaves.iter().for_each(|id| _ = leaves.remove(id));
    }
    Ok(())
}
