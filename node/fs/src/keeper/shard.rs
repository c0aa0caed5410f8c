//! One round at one shard: finishing transactions, applying the retention, and counting.

use std::rc::Rc;
use std::time::Instant;

use scree_io::now;
use scree_records::{Change, Expect, Line, Listing, Name};

use super::{Keeper, REST_PER_LINE, REST_PER_LISTING, leaves, pass_over};
use crate::catalogue::remove_shard;
use crate::cells::{Cells, Digest, Key, Transaction};
use crate::head::Head;
use crate::inode::Replaced;
use crate::stored::{self, Gate, Shelf, TALLY, ask_for_sweep, kind};
use crate::{FileId, Result, Tally, Time, session};

/// In one round, since it may have to wait for each.
const INTENTS_MAX: usize = 8;
const DELETED_AT_ONCE: usize = 256;

/// A head that has lately been read.
pub(super) struct Known {
    head: Head,
    cells: Rc<Cells>,
    read: Instant,
}

struct Round<'r> {
    keeper: &'r Keeper,
    head: &'r Head,
    cells: &'r Rc<Cells>,
    shard: &'r Shelf,
    doomed: Vec<Change>,
    tally: Tally,
}

impl Keeper {
    pub(super) async fn tend_shard(&self, tally: &Line, last: &mut Option<Known>) -> Result<()> {
        let shard = self.shelf(tally);
        let (home, id, number) = shard.head_of_shard()?;
        let is_good = |it: &Known| {
            it.head.id == id
                && it.cells.home.locator == home.locator
                && now() - it.read < self.tuning.patrol
        };
        let Known { head, cells, .. } = match last.take().filter(is_good) {
            Some(known) => last.insert(known),
            // A head is written before its shards, and no id is used again.
            None => match Head::of(&home).await?.filter(|(_, head)| head.id == id) {
                Some((_, head)) => last.insert(Known {
                    cells: Rc::new(Cells::new(home, &head, self.tuning, 0)),
                    head,
                    read: now(),
                }),
                None => return remove_shard(&shard).await,
            },
        };
        if cells.shards().get(usize::from(number)).is_none_or(|it| it.locator != shard.locator) {
            return remove_shard(&shard).await;
        }
        let mut round = Round {
            keeper: self,
            head,
            cells,
            shard: &shard,
            doomed: Vec::new(),
            tally: Tally::default(),
        };
        round.finish_transactions().await?;
        round.purge_files().await?;
        round.drop_versions().await?;
        round.drop_pasts().await?;
        round.sweep_leaves().await?;
        round.drop_receipts().await?;
        round.count().await?;
        if stored::decode(&tally.summary) != Ok(round.tally) {
            shard
                .commit(vec![Gate::is(&[])], vec![Change::Put(TALLY, stored::bare(&round.tally))])
                .await?;
        }
        Ok(())
    }
}

impl Round<'_> {
    async fn next(&self, lines: &mut Listing<'_>) -> Result<Option<Line>> {
        let line = lines.next().await?;
        self.keeper
            .rest
            .update(|sum| sum + line.as_ref().map_or(REST_PER_LISTING, |_| REST_PER_LINE));
        Ok(line)
    }

    /// Ask after listing: what was listed may have been made under a retention that keeps more.
    async fn has_same_retention(&self) -> Result<bool> {
        let head = Head::of(&self.cells.home).await?;
        Ok(head.is_some_and(|(_, it)| it.retention == self.head.retention))
    }

    async fn doom(&mut self, name: Name, sweeps: Option<FileId>) -> Result<()> {
        self.doomed.push(Change::Delete(name));
        self.doomed.extend(sweeps.map(ask_for_sweep));
        if self.doomed.len() >= DELETED_AT_ONCE { self.delete().await } else { Ok(()) }
    }

    async fn delete(&mut self) -> Result<()> {
        let doomed = std::mem::take(&mut self.doomed);
        if !doomed.is_empty() && self.has_same_retention().await? {
            self.shard.commit(vec![Gate::is(&[])], doomed).await?;
        }
        Ok(())
    }

    async fn finish_transactions(&self) -> Result<()> {
        let mut outcomes = self.shard.list(kind::OUTCOME, &[]);
        while let Some(line) = self.next(&mut outcomes).await? {
            pass_over(self.cells.finish(self.shard, Name::new(kind::OUTCOME, line.suffix)).await);
        }
        Ok(())
    }

    async fn purge_files(&self) -> Result<()> {
        let (mut graves, age) = (self.shard.list(kind::GRAVE, &[]), self.head.retention.age);
        let mut due = Vec::new();
        while let Some(line) = self.next(&mut graves).await? {
            let [_, id] = stored::numbers(&line.suffix)?;
            // Only its own shard's word on when a file was deleted counts.
            let is_here = self.cells.shelf_of(FileId(id)).locator == self.shard.locator;
            if is_here && stored::decode::<Time>(&line.summary)?.age() >= age {
                due.push((FileId(id), line));
            }
            if due.len() >= DELETED_AT_ONCE {
                self.purge_all(std::mem::take(&mut due)).await?;
            }
        }
        self.purge_all(due).await
    }

    async fn purge_all(&self, due: Vec<(FileId, Line)>) -> Result<()> {
        if !due.is_empty() && self.has_same_retention().await? {
            for (id, grave) in due {
                pass_over(self.purge(id, &grave).await);
            }
        }
        Ok(())
    }

    /// Its old versions are no younger than its grave, unless it was open, and go by their own age.
    async fn purge(&self, id: FileId, grave: &Line) -> Result<()> {
        let name = Name::new(kind::GRAVE, grave.suffix.clone());
        let purge = self.cells.transact(async |it| {
            let Some(inode) = it.find(id).await? else { return Ok(false) };
            // It may have been restored, and deleted again.
            let is_same =
                self.shard.get(&name).await?.is_some_and(|(_, it)| it.summary == grave.summary);
            let is_due = inode.links == 0 && is_same && self.cells.grave(id, &inode)? == name;
            if is_due {
                it.write(Key::inode(id), None);
                it.also(id, Change::Delete(name.clone()))?;
                if inode.version().is_ok_and(|version| version.body.has_leaves()) {
                    it.also(id, ask_for_sweep(id))?;
                }
            }
            Ok(is_due)
        });
        if purge.await? { Ok(()) } else { self.cells.drop_stale_grave(id, name).await }
    }

    /// What is left of a page goes after its directory.
    async fn purge_void(&self, key: Key) -> Result<()> {
        if self.cells.settled(Key::inode(key.id)).await?.cell.is_some() {
            return Ok(());
        }
        let purge = async |it: &mut Transaction| {
            if it.read(key).await?.is_none() && it.find(key.id).await?.is_none() {
                it.write(key, None);
            }
            Ok(())
        };
        self.cells.transact(purge).await
    }

    async fn drop_versions(&mut self) -> Result<()> {
        let (mut lines, retention) = (self.shard.list(kind::VERSION, &[]), self.head.retention);
        // The latest of one file.
        let (mut file, mut kept) = (None, std::collections::VecDeque::new());
        while let Some(line) = self.next(&mut lines).await? {
            let ([id], replaced) =
                (stored::numbers(&line.suffix)?, stored::decode::<Replaced>(&line.summary)?);
            if file.replace(id) != Some(id) {
                kept.clear();
            }
            let version =
                (Name::new(kind::VERSION, line.suffix), replaced.has_leaves.then_some(FileId(id)));
            let doomed = match replaced.at.age() >= retention.age {
                true => Some(version),
                false if replaced.has_clashed => None,
                false => {
                    kept.push_back(version);
                    if kept.len() > retention.versions as usize { kept.pop_front() } else { None }
                }
            };
            match doomed {
                Some((name, sweeps)) => self.doom(name, sweeps).await?,
                None => self.tally.old_versions += 1,
            }
        }
        self.delete().await
    }

    /// A head of any age will do: the snapshots that it lacks are of its generation or a later one.
    async fn drop_pasts(&mut self) -> Result<()> {
        let (mut lines, head) = (self.shard.list(kind::PAST, &[]), self.head);
        while let Some(line) = self.next(&mut lines).await? {
            let ([id, _, until], digest) =
                (stored::numbers(&line.suffix)?, stored::decode::<Digest>(&line.summary)?);
            let is_seen =
                head.snapshots.iter().any(|it| (digest.generation..until).contains(&it.generation));
            if until <= head.generation && !is_seen {
                self.doom(
                    Name::new(kind::PAST, line.suffix),
                    digest.has_leaves.then_some(FileId(id)),
                )
                .await?;
            }
        }
        self.delete().await
    }

    async fn sweep_leaves(&self) -> Result<()> {
        let mut markers = self.shard.list(kind::UNTIDY, &[]);
        while let Some(marker) = self.next(&mut markers).await? {
            pass_over(leaves::sweep(self.cells, self.shard, &marker).await);
        }
        Ok(())
    }

    async fn drop_receipts(&self) -> Result<()> {
        let (mut lines, mut alive) = (self.shard.list(kind::RECEIPT, &[]), None);
        while let Some(line) = self.next(&mut lines).await? {
            let [id] = stored::numbers(&line.suffix)?;
            if alive == Some(id) || self.cells.home.has(&session::name(self.head.id, id)).await? {
                alive = Some(id);
            } else {
                let name = Name::new(kind::RECEIPT, line.suffix);
                self.shard
                    .commit(
                        vec![(name.clone(), Expect::At(line.stamp))],
                        vec![Change::Delete(name)],
                    )
                    .await?;
            }
        }
        Ok(())
    }

    async fn count(&mut self) -> Result<()> {
        let (mut lines, mut intents) = (self.shard.list(kind::CELL, &[]), 0..INTENTS_MAX);
        while let Some(line) = self.next(&mut lines).await? {
            let (digest, tally) = (stored::decode::<Digest>(&line.summary)?, &mut self.tally);
            match digest.inode {
                Some((_, true)) => tally.deleted_files += 1,
                Some((bytes, false)) => {
                    (tally.files, tally.bytes) =
                        (tally.files + 1, tally.bytes.saturating_add(bytes))
                }
                None => {}
            }
            if digest.is_void {
                self.keeper.rest.update(|sum| sum + REST_PER_LISTING);
                pass_over(self.purge_void(Key::of(&line.suffix)?).await);
            }
            if digest.has_intent && intents.next().is_some() {
                pass_over(self.cells.settled(Key::of(&line.suffix)?).await.map(drop));
            }
        }
        Ok(())
    }
}
