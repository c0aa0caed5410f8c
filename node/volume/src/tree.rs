//! One view's pages, loaded as they are needed, and finding a range's pieces in them.

use std::cell::{Cell, RefCell};
use std::ops::Range;
use std::rc::Rc;

use rustc_hash::FxHashMap;
use scree_records::Name;
use tokio::sync::OnceCell;

use crate::head::Snapshot;
use crate::page::{Page, Tally};
use crate::piece::Piece;
use crate::shape::Place;
use crate::stored::{Line, Listing, decode, kind, page_lead, page_name, read_page_name};
use crate::view::{Version, View};
use crate::volume::Volume;
use crate::{Error, Result, Shape};

/// Shows that the view was still there when a page was loaded. Without that, a sweep could make
/// a page look absent, or leave an older version in its place.
pub(crate) enum Witness {
    Hand(u64),
    /// With its generation, which no later one of that name has.
    Snapshot(Name, u64),
}

/// A load fills only the slot that it began with, so it never replaces a page that is newer.
#[derive(Default)]
struct Slot {
    page: OnceCell<Rc<Page>>,
    used: Cell<u64>,
}

pub(crate) struct Tree {
    pub volume: Volume,
    pub shape: Shape,
    view: RefCell<View>,
    witness: Witness,
    slots: RefCell<FxHashMap<Place, Rc<Slot>>>,
    uses: Cell<u64>,
    /// At least what the slots hold.
    bytes: Cell<usize>,
    bytes_max: usize,
}

/// The pieces that hold data, from the start of a range up to `end`.
pub(crate) struct Map {
    pub pieces: Vec<Piece>,
    pub end: u64,
}

enum Step {
    Found(Piece),
    Look(Place, Range<u64>),
}

/// Takes at most `limit` pieces, and lowers `end` to where it has stopped.
pub(crate) fn take_up_to(
    mut pieces: impl Iterator<Item = Piece>,
    limit: usize,
    end: &mut u64,
) -> Vec<Piece> {
    let taken = Vec::from_iter(pieces.by_ref().take(limit));
    *end = pieces.next().map_or(*end, |next| next.start.min(*end));
    taken
}

impl Tree {
    pub fn new(
        volume: Volume,
        shape: Shape,
        view: View,
        witness: Witness,
        bytes_max: usize,
    ) -> Self {
        let (slots, uses, bytes) = Default::default();
        Self { volume, shape, view: RefCell::new(view), witness, slots, uses, bytes, bytes_max }
    }

    pub async fn confirm(&self) -> Result<()> {
        match &self.witness {
            Witness::Hand(hand) => self.volume.confirm_hand(*hand).await,
            Witness::Snapshot(name, generation) => {
                let (_, record) = self.volume.family.get(name).await?.ok_or(Error::NoSnapshot)?;
                let is_same = decode::<Snapshot>(&record.summary)?.generation == *generation;
                is_same.then_some(()).ok_or(Error::NoSnapshot)
            }
        }
    }

    pub async fn page(&self, place: Place) -> Result<Rc<Page>> {
        let slot = self.slots.borrow_mut().entry(place).or_default().clone();
        slot.used.set(self.uses.replace(self.uses.get() + 1));
        match slot.page.get() {
            Some(page) => Ok(page.clone()),
            None => Box::pin(slot.page.get_or_try_init(|| self.load(place))).await.cloned(),
        }
    }

    async fn load(&self, place: Place) -> Result<Rc<Page>> {
        let family = &self.volume.family;
        let page = loop {
            let view = self.view.borrow().clone();
            let lines = family.list(kind::PAGE, page_lead(place)).all().await?;
            if view != *self.view.borrow() {
                continue;
            }
            let versions = lines.iter().map(|line| Ok(read_page_name(&line.suffix)?.1));
            let versions = versions.collect::<Result<Vec<_>>>()?;
            let Some(version) = view.choose(versions.into_iter()) else {
                break Page::default();
            };
            if let Some((_, record)) = family.get(&page_name(place, version)).await? {
                break Page::from_record(version, self.shape.range(place), &record)?;
            }
        };
        self.confirm().await?;
        self.count(&page);
        Ok(Rc::new(page))
    }

    /// Before the head does, after which a sweep keeps nothing on their branches for this view.
    pub fn forget_ancestors(&self) {
        self.view.borrow_mut().ancestors.clear();
    }

    /// For a page that has just been committed.
    pub fn replace(&self, place: Place, page: Rc<Page>) {
        self.count(&page);
        let slot = Slot { page: OnceCell::from(page), used: self.uses.clone() };
        self.slots.borrow_mut().insert(place, Rc::new(slot));
    }

    /// Makes room for the page, at the cost of those that were used longest ago.
    fn count(&self, page: &Page) {
        if self.bytes.get() + page.memory() > self.bytes_max {
            let mut slots = Vec::from_iter(self.slots.take());
            slots.sort_unstable_by_key(|(_, slot)| u64::MAX - slot.used.get());
            self.bytes.set(0);
            let fits = |(_, slot): &(Place, Rc<Slot>)| {
                let bytes = self.bytes.get() + slot.page.get().map_or(0, |page| page.memory());
                (bytes <= self.bytes_max / 4 * 3).then(|| self.bytes.set(bytes)).is_some()
            };
            self.slots.replace(slots.into_iter().take_while(fits).collect());
        }
        self.bytes.update(|bytes| bytes + page.memory());
    }

    /// What `upper` laid over the tree has in `range`. It ends early once it has about `limit`
    /// pieces. Data only moves down, and is there before it leaves, so reading downward misses none.
    pub async fn map(&self, upper: Vec<Piece>, range: Range<u64>, limit: usize) -> Result<Map> {
        if upper.is_empty()
            && let Some(pieces) = self.map_at_once(&range)
        {
            return Ok(Map { pieces, end: range.end });
        }
        Box::pin(self.map_in_steps(upper, range, limit)).await
    }

    /// For the usual small read, whose pages are at hand and whose range is one piece or one hole.
    fn map_at_once(&self, range: &Range<u64>) -> Option<Vec<Piece>> {
        let (slots, mut place) = (self.slots.borrow(), self.shape.root());
        loop {
            let slot = slots.get(&place)?;
            slot.used.set(self.uses.replace(self.uses.get() + 1));
            let page = slot.page.get()?;
            if let Some(piece) = page.within(range.clone()).next() {
                let is_all = *range == (piece.start..piece.end);
                return is_all.then(|| Vec::from_iter((!piece.is_zero()).then_some(piece)));
            } else if page.children == 0 || place.level == 0 {
                return Some(Vec::new());
            }
            let child = self.shape.place_at(place.level - 1, range.start);
            place = (range.end <= self.shape.range(child).end).then_some(child)?;
            if page.children & self.shape.bit(child) == 0 {
                return Some(Vec::new());
            }
        }
    }

    async fn map_in_steps(
        &self,
        upper: Vec<Piece>,
        range: Range<u64>,
        limit: usize,
    ) -> Result<Map> {
        let (mut map, mut steps) = (Map { pieces: Vec::new(), end: range.end }, Vec::new());
        plan(&mut steps, upper, range, |steps, gap| steps.push(Step::Look(self.shape.root(), gap)));
        while let Some(step) = steps.pop() {
            let (Step::Found(Piece { start, .. }) | Step::Look(_, Range { start, .. })) = step;
            if start >= map.end || map.pieces.len() >= limit {
                map.end = map.end.min(start);
                break;
            }
            match step {
                Step::Found(piece) => map.pieces.push(piece),
                Step::Look(place, range) => {
                    let page = self.page(place).await?;
                    let own = take_up_to(page.within(range.clone()), limit, &mut map.end);
                    plan(&mut steps, own, range.start..range.end.min(map.end), |steps, gap| {
                        if page.children != 0 && place.level > 0 {
                            let children = self.shape.children(place, gap).rev();
                            let used = children
                                .filter(|(child, _)| page.children & self.shape.bit(*child) != 0);
                            steps.extend(used.map(|(child, part)| Step::Look(child, part)));
                        }
                    });
                }
            }
        }
        Ok(map)
    }

    /// Visits each page that the view sees. It reads no drive, but lists the whole family.
    pub async fn survey(&self, mut visit: impl FnMut(Place, Version, Tally)) -> Result<()> {
        let mut pages = Versions::new(self.volume.family.list(kind::PAGE, ""));
        while let Some((place, versions)) = pages.next().await? {
            if let Some((version, line)) =
                versions.iter().rev().find(|(it, _)| self.view.borrow().includes(*it))
            {
                visit(place, *version, decode(&line.summary)?);
            }
        }
        Ok(())
    }
}

/// Adds the pieces and the gaps between them to a stack, so that the first comes off first.
fn plan(
    steps: &mut Vec<Step>,
    pieces: Vec<Piece>,
    range: Range<u64>,
    fill: impl Fn(&mut Vec<Step>, Range<u64>),
) {
    let mut end = range.end;
    for piece in pieces.into_iter().rev() {
        if piece.end < end {
            fill(steps, piece.end..end);
        }
        end = piece.start;
        steps.extend((!piece.is_zero()).then_some(Step::Found(piece)));
    }
    if range.start < end {
        fill(steps, range.start..end);
    }
}

/// Goes through a listing of pages, with all of a page's versions at once, in rising order.
pub(crate) struct Versions<'c> {
    listing: Listing<'c>,
    ahead: Option<Line>,
}

impl<'c> Versions<'c> {
    pub fn new(listing: Listing<'c>) -> Self {
        Self { listing, ahead: None }
    }

    pub async fn next(&mut self) -> Result<Option<(Place, Vec<(Version, Line)>)>> {
        let mut found = None;
        loop {
            let line = match self.ahead.take() {
                None => self.listing.next().await?,
                ahead => ahead,
            };
            let Some(line) = line else { return Ok(found) };
            let (place, version) = read_page_name(&line.suffix)?;
            match found.get_or_insert((place, Vec::new())) {
                (first, versions) if *first == place => versions.push((version, line)),
                _ => {
                    self.ahead = Some(line);
                    return Ok(found);
                }
            }
        }
    }
}
