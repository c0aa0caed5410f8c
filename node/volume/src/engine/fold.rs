//! Moving the journal's pieces into the tree, and down it.
//!
//! A page keeps what it has for a child until that is worth a run, so runs are large however
//! scattered the writes. Each page is committed alone, children first. What covers them meanwhile,
//! the journal or a parent, goes only afterwards, so a crash anywhere changes no byte.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use futures_util::{StreamExt, TryStreamExt, stream};
use scree_records::Change;

use super::Engine;
use crate::fetch::{bytes_of, is_all_zero};
use crate::page::Page;
use crate::piece::{self, Piece, overlay};
use crate::shape::Place;
use crate::stored::{ask_for_sweep, page_name};
use crate::view::Version;
use crate::{BLOCK, Error, Result};

const READS_AT_ONCE: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Aim {
    Fold,
    Tidy,
    /// Like tidying, in steps that fit in a full pool's reserve.
    MakeRoom,
    Flatten,
}

pub(super) struct Job {
    pub aim: Aim,
    /// The page that is to be tidied or flattened.
    pub focus: Option<Place>,
    pub version: Version,
    /// As in the head.
    pub shared: u64,
    /// What other volumes may see of its ancestors' runs, which flattening copies.
    pub inherited: u64,
}

impl Job {
    pub fn new(engine: &Engine, aim: Aim, focus: Option<Place>) -> Self {
        let head = engine.head();
        let version = Version { generation: engine.working_generation(), ..head.view.top };
        let inherited =
            head.view.ancestors.last().map_or(0, |it| it.generation.min(head.in_common));
        Self { aim, focus, version, shared: head.shared(), inherited }
    }
}

impl Engine {
    /// Folds the oldest generation that the journal has. To make room it applies only the zeros,
    /// and leaves the journal as it is.
    pub(super) async fn fold(&self, aim: Aim) -> Result<()> {
        let job = Job::new(self, aim, None);
        let Some(sealed) = self.sheets.borrow_mut().seal(job.version.generation) else {
            return Ok(());
        };
        assert_eq!(sealed.generation, job.version.generation);
        if aim == Aim::MakeRoom {
            if self.sheets.borrow_mut().release_covered_runs() {
                self.rewrites.update(|count| count + 1);
                self.drop_spent().await?;
            }
            let mut zeros = Vec::from_iter(sealed.pieces.into_iter().filter(Piece::is_zero));
            zeros.dedup_by(|next, piece| piece.absorb(next));
            let blocks =
                zeros.iter().map(|it| it.start.next_multiple_of(BLOCK)..it.end / BLOCK * BLOCK);
            return self
                .pass_down(&job, blocks.filter(|it| !it.is_empty()).map(Piece::zero).collect())
                .await;
        }
        self.pass_down(&job, self.in_whole_blocks(sealed.pieces).await?).await?;
        self.journal
            .trim(self.hand, sealed.numbers)
            .await
            .inspect_err(|error| self.end(error.clone()))?;
        self.sheets.borrow_mut().drop_first();
        self.last_fold.set(scree_io::now());
        self.rewrites.update(|count| count + 1);
        Ok(())
    }

    /// Completes the blocks that were written in part, from the tree.
    async fn in_whole_blocks(&self, pieces: Vec<Piece>) -> Result<Vec<Piece>> {
        let edges = pieces.iter().flat_map(|piece| [piece.start, piece.end]);
        let partial =
            BTreeSet::from_iter(edges.filter(|at| at % BLOCK != 0).map(|at| at / BLOCK * BLOCK));
        let complete = async |start: u64| {
            let block = start..start + BLOCK;
            let upper = piece::within(&pieces, block.clone()).collect();
            let map = self.tree.map(upper, block.clone(), usize::MAX).await?;
            let unreadable = |error: &Error| {
                let name = &self.head().name;
                tracing::warn!(
                    "volume {name} cannot complete its block at byte {start} ({error}): discard that block if this lasts"
                );
            };
            let data = bytes_of(self.volume().client(), &map.pieces, block.clone())
                .await
                .inspect_err(unreadable)?
                .concat();
            Ok::<_, Error>(if is_all_zero(&data) {
                Piece::zero(block)
            } else {
                Piece::memory(start, data.into())
            })
        };
        let completed =
            stream::iter(partial).map(complete).buffered(READS_AT_ONCE).try_collect().await?;
        Ok(overlay(pieces, completed))
    }

    pub(super) async fn pass_down(&self, job: &Job, pieces: Vec<Piece>) -> Result<()> {
        if pieces.is_empty() && job.focus.is_none() {
            return Ok(());
        }
        self.give(job, self.tree.shape.root(), pieces).await.map(drop)
    }

    /// Lays `incoming` over the page. Says whether the page is left empty.
    async fn give(&self, job: &Job, place: Place, incoming: Vec<Piece>) -> Result<bool> {
        if place.level == 0 {
            // Only so many leaves are spelt out at once.
            let _rewriting = self.rewriting.acquire().await;
            let page = self.tree.page(place).await?;
            let mut pieces = overlay(page.pieces(), incoming);
            pieces.retain(|piece| !piece.is_zero());
            return self.rewrite(job, place, &page, 0, pieces).await;
        }
        let (shape, mut page) = (self.tree.shape, self.tree.page(place).await?);
        let (kept, moving) = self.divide(job, place, &page, incoming);
        let mut children =
            moving.keys().fold(page.children, |bits, child| bits | shape.bit(*child));
        if children != page.children {
            // So that no crash leaves a page that its parent does not know of.
            page = self
                .store(job, place, &page, Page::new(job.version, children, page.pieces()))
                .await?;
        }
        let gifts = stream::iter(moving)
            .map(async |(child, pieces)| (child, Box::pin(self.give(job, child, pieces)).await));
        // Each goes to its end, since a commit that is dropped may still be applied.
        for (child, is_empty) in
            gifts.buffer_unordered(super::PAGES_AT_ONCE).collect::<Vec<_>>().await
        {
            children &= if is_empty? { !shape.bit(child) } else { !0 };
        }
        self.rewrite(job, place, &page, children, kept).await
    }

    /// What stays in the page, and what goes to each child that is to be visited.
    fn divide(
        &self,
        job: &Job,
        place: Place,
        page: &Page,
        incoming: Vec<Piece>,
    ) -> (Vec<Piece>, BTreeMap<Place, Vec<Piece>>) {
        let (shape, all) = (self.tree.shape, overlay(page.pieces(), incoming));
        let (mut kept, mut moving) = (Vec::new(), BTreeMap::new());
        for (child, range) in shape.children(place, shape.range(place)) {
            let exists = page.children & shape.bit(child) != 0;
            let mut pieces =
                Vec::from_iter(piece::within(&all, range).filter(|it| exists || !it.is_zero()));
            let is_worth_it = pieces.iter().map(Piece::len).sum::<u64>()
                >= self.tuning.push_bytes_min
                || pieces.iter().filter_map(Piece::run).any(|run| run.is_bulk);
            let zeros_go =
                job.aim == Aim::MakeRoom && job.focus.is_none() || job.focus == Some(place);
            let going = match job.aim == Aim::Fold && is_worth_it {
                true => std::mem::take(&mut pieces),
                false => pieces
                    .extract_if(.., |piece| piece.is_zero() && (zeros_go || is_worth_it))
                    .collect(),
            };
            let leads_to = |focus: Place| {
                focus.level < place.level
                    && shape.place_at(child.level, shape.range(focus).start) == child
            };
            if !going.is_empty() || exists && job.focus.is_some_and(leads_to) {
                moving.insert(child, going);
            }
            kept.append(&mut pieces);
        }
        (kept, moving)
    }

    async fn rewrite(
        &self,
        job: &Job,
        place: Place,
        old: &Rc<Page>,
        children: u32,
        pieces: Vec<Piece>,
    ) -> Result<bool> {
        let (pieces, _holds) = self.clean(job, place, old, pieces).await?;
        Ok(self.store(job, place, old, Page::new(job.version, children, pieces)).await?.is_empty())
    }

    /// Commits the page, unless it is as it was.
    async fn store(&self, job: &Job, place: Place, old: &Rc<Page>, page: Page) -> Result<Rc<Page>> {
        let is_foreign = old.version.is_some_and(|it| it.branch != job.version.branch);
        if page.says_the_same_as(old) && !(job.aim == Aim::Flatten && is_foreign) {
            return Ok(old.clone());
        }
        let record = page.to_record(self.tree.shape.range(place).start);
        let mut changes = vec![Change::Put(page_name(place, job.version), record)];
        if page.is_empty() || old.version.is_some_and(|it| it != job.version) {
            changes.push(ask_for_sweep(Some(place)));
        }
        let (family, page) = (&self.volume().family, Rc::new(page));
        let family = if job.aim == Aim::MakeRoom { &family.making_room() } else { family };
        let _committing = self.committing.read().await;
        self.commit(family, changes).await?;
        self.tree.replace(place, page.clone());
        self.rewrites.update(|count| count + 1);
        match page.tally(job.shared).is_untidy() {
            true => self.untidy.borrow_mut().insert(place),
            false => self.untidy.borrow_mut().remove(&place),
        };
        Ok(page)
    }
}
