//! Keeping what an open file needs: leases on runs, and a pin on leaves.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use futures_util::future::join_all;
use scree_io::{random, sleep, spawn};
use scree_records::{Change, ChunkRun, Expect, Extra, Extras, Hold, Name, Record, Stamp};
use tokio::sync::Mutex;

use super::File;
use super::build::Fresh;
use super::source::{Lister, Pieces, within};
use crate::body::{Body, Leaf, LeafLink, Origin, Pinned, Run};
use crate::cells::{Key, Transaction};
use crate::inode::Version;
use crate::signing::{Claim, vote};
use crate::stored::{self, Gate, Shelf, ask_for_sweep, kind, unchanged};
use crate::{Error, Result};

const LEAVES_MAX: usize = 8;
const LEAVES_PER_BATCH: usize = 16;

#[derive(Default)]
pub(super) struct Holds {
    /// For the runs of the base's first leaf.
    first: RefCell<Vec<Held>>,
    /// The latest to be used is last.
    leaves: RefCell<VecDeque<Loaded>>,
    loading: Mutex<()>,
    /// Its id, and what its record says.
    pin: RefCell<Option<(u64, Pinned)>>,
    pinning: Mutex<()>,
}

struct Held {
    runs: Vec<ChunkRun>,
    /// `None` while [`File::hold_soon`] has the holds from before a commit.
    hold: Option<Hold>,
}

impl Held {
    fn new(runs: Vec<ChunkRun>, hold: Hold) -> Self {
        Self { runs, hold: Some(hold) }
    }
}

struct Loaded {
    id: u64,
    leaf: Rc<Leaf>,
    hash: Option<[u8; 32]>,
    /// One from this machine's disk has none.
    hold: Option<Hold>,
}

impl File {
    fn pin_name(&self, pin: u64) -> Result<Name> {
        Ok(stored::name(kind::PIN, &[self.id.0, self.mount.writer()?, pin]))
    }

    fn put_pin(&self, pin: u64, pinned: &Pinned) -> Result<Change> {
        Ok(Change::Put(
            self.pin_name(pin)?,
            Record { value: stored::encode(pinned), ..Record::default() },
        ))
    }

    /// Holds and pins a version that was read from `record`. False if that has changed since.
    pub(super) async fn secure(
        &self,
        record: (Name, Option<Stamp>),
        version: &Version,
        hold: Hold,
    ) -> Result<bool> {
        let leaves = Vec::from_iter(version.body.leaf_ids());
        let is_pinned = leaves.is_empty()
            || self.holds.pin.borrow().as_ref().is_some_and(|(_, it)| it.leaves == leaves);
        if !is_pinned
            && self.mount.is_writable()
            && !self.pin(Some(unchanged(record.0, record.1)), leaves).await?
        {
            return Ok(false);
        }
        self.keep_first(&version.body.first.chunks(), Held::new(version.body.first.chunks(), hold));
        Ok(true)
    }

    async fn pin(&self, condition: Option<(Name, Expect)>, leaves: Vec<u64>) -> Result<bool> {
        let former = self.holds.pin.borrow().as_ref().map(|(pin, it)| (*pin, it.round));
        let ((pin, round), mut conditions) =
            (former.unwrap_or((random() | 1, 0)), vec![Gate::is(&[])]);
        conditions.extend(condition);
        conditions.extend(former.is_some().then_some((self.pin_name(pin)?, Expect::Present)));
        let (pinned, shelf) = (Pinned { round, leaves }, self.shelf().making_room());
        let mut changes = vec![self.put_pin(pin, &pinned)?];
        changes.extend(former.map(|_| ask_for_sweep(self.id)));
        if shelf.commit(conditions, changes).await?.is_some() {
            self.holds.pin.replace(Some((pin, pinned)));
            return Ok(true);
        }
        shelf.gate().await?;
        if former.is_some() && !shelf.has(&self.pin_name(pin)?).await? {
            // Only a file that has nothing under the old pin can start again.
            self.state.borrow().unsaved.is_none().then_some(()).ok_or(Error::Lapsed)?;
            self.holds.pin.take();
        }
        Ok(false)
    }

    /// Puts leaves that no version has yet.
    pub(super) async fn put_leaves(&self, leaves: Vec<(u64, Leaf)>) -> Result<()> {
        if self.mount.cells.local.is_some() {
            for (id, leaf) in leaves.iter().filter(|(_, leaf)| !leaf.extents.is_empty()) {
                self.keep(LeafLink::to(*id, leaf).blob(self.id), &[&stored::encode(leaf)]).await?;
            }
        }
        if self.state.borrow().is_local {
            return Ok(());
        }
        for leaves in leaves.chunks(LEAVES_PER_BATCH) {
            let origin = loop {
                let _alone = self.holds.pinning.lock().await;
                if let Some((pin, Pinned { round, .. })) = *self.holds.pin.borrow() {
                    break Origin { pin, round };
                }
                self.pin(None, Vec::new()).await?;
            };
            let put = |(id, leaf): &(u64, Leaf)| {
                Change::Put(stored::name(kind::LEAF, &[self.id.0, *id]), leaf.to_record(origin))
            };
            self.under_pin(origin.pin, leaves.iter().map(put).collect()).await?;
        }
        Ok(())
    }

    /// It adds no data, only names what has been written.
    async fn under_pin(&self, pin: u64, changes: Vec<Change>) -> Result<()> {
        let conditions = vec![Gate::is(&[]), (self.pin_name(pin)?, Expect::Present)];
        match self.shelf().making_room().commit(conditions, changes).await? {
            Some(_) => Ok(()),
            None => self.shelf().gate().await.and(Err(Error::Lapsed)),
        }
    }

    /// The pin, and what leaves it with only these leaves.
    fn repinning(&self, leaves: Vec<u64>) -> Result<Option<(u64, [Change; 2])>> {
        let Some((pin, Pinned { round, .. })) = *self.holds.pin.borrow() else { return Ok(None) };
        Ok(Some((
            pin,
            [self.put_pin(pin, &Pinned { round: round + 1, leaves })?, ask_for_sweep(self.id)],
        )))
    }

    /// Follow a commit with [`Self::note_pinned`].
    pub(super) async fn repin_in(&self, it: &mut Transaction<'_>, leaves: Vec<u64>) -> Result<()> {
        let Some((pin, changes)) = self.repinning(leaves)? else { return Ok(()) };
        changes.into_iter().try_for_each(|change| it.also(self.id, change))?;
        it.require(self.id, self.pin_name(pin)?, Error::Lapsed).await
    }

    pub(super) fn note_pinned(&self, leaves: Vec<u64>) {
        if let Some((_, pinned)) = &mut *self.holds.pin.borrow_mut() {
            *pinned = Pinned { round: pinned.round + 1, leaves };
        }
    }

    /// Leaves the pin with only this body, which no version has. Gives the leaf that lists its first's runs.
    pub(super) async fn put_staged(&self, body: &Body) -> Result<u64> {
        let first = random();
        if !self.state.borrow().is_local {
            self.put_leaves(vec![(
                first,
                Leaf { runs: body.first.runs.clone(), extents: Vec::new() },
            )])
            .await?;
            let leaves = Vec::from_iter(body.leaf_ids().chain([first]));
            let (pin, changes) = self.repinning(leaves.clone())?.ok_or(Error::Lapsed)?;
            self.under_pin(pin, changes.into()).await.map(|()| self.note_pinned(leaves))?;
        }
        Ok(first)
    }

    /// Of all that the cluster keeps for it.
    pub(super) fn let_go(&self) {
        self.unpin();
        self.holds.first.take();
        self.holds.leaves.take();
    }

    pub(super) fn has_pin(&self) -> bool {
        self.holds.pin.borrow().is_some()
    }

    /// If this is lost, the pin goes with the session.
    pub(super) fn unpin(&self) {
        if let Some(Ok(name)) = self.holds.pin.take().map(|(pin, _)| self.pin_name(pin)) {
            let (shelf, changes) =
                (self.shelf().making_room(), vec![Change::Delete(name), ask_for_sweep(self.id)]);
            let pause = self.mount.cells.tuning.heartbeat;
            spawn(async move {
                while shelf.commit(vec![Gate::is(&[])], changes.clone()).await
                    == Err(Error::CUT_OFF)
                {
                    sleep(pause).await;
                }
            });
        }
    }

    /// Lets go of the holds that `needed` and the base can do without.
    fn keep_first(&self, needed: &[ChunkRun], held: Held) {
        let (base, mut first) = (self.state.borrow().base.clone(), self.holds.first.borrow_mut());
        let mut lacking = [&base.body.first.chunks(), needed].concat();
        first.insert(0, held);
        first.retain(|it| lacking.extract_if(.., |run| it.runs.contains(run)).count() > 0);
    }

    /// A commit ends the pin's keeping of the first leaf's runs, so they are held before it.
    /// The commit goes on without those that cannot be held.
    pub(super) async fn hold_unpinning(&self, body: &Body, changes: &Pieces) -> Fresh {
        if self.state.borrow().staged.is_some() {
            self.hold_base().await;
        }
        let span = 0..self.mount.cells.span_bytes;
        let drafts = within(changes, &span).filter_map(|(range, it)| match it.in_run(&range)? {
            (run, _, Lister::Leaf(id)) if body.first.runs.contains(&run) => Some((id, run)),
            _ => None,
        });
        let Shelf { client, locator } = self.shelf();
        let hold = async |(id, run)| {
            let name = stored::name(kind::LEAF, &[self.id.0, id]);
            client.get_held(locator, &name).await.ok()?.map(|(_, _, hold)| (run, hold))
        };
        let holds = join_all(BTreeMap::from_iter(drafts).into_iter().map(hold)).await;
        holds.into_iter().flatten().collect()
    }

    /// After a commit. Its version may expire before it can be held, and `interim` then keeps its runs.
    pub(super) fn hold_soon(self: &Rc<Self>, mut interim: Fresh) {
        let (file, base) = (self.clone(), self.state.borrow().base.clone());
        interim.retain(|(run, _)| base.body.first.runs.contains(run));
        let runs = interim.iter().map(|(run, _)| run.chunks).collect();
        self.keep_first(&[], Held { runs, hold: None });
        spawn(async move {
            file.hold_base().await;
            let is_needed = |run: &Run| {
                let first = file.holds.first.borrow();
                let best = first.iter().find(|it| it.runs.contains(&run.chunks));
                best.is_some_and(|it| it.hold.is_none())
            };
            let keep = async |(run, hold): (Run, Hold)| {
                if is_needed(&run) {
                    file.keep_first(&[], Held::new(vec![run.chunks], hold.for_reading().await));
                }
            };
            join_all(interim.into_iter().map(keep)).await;
        });
    }

    async fn hold_base(&self) {
        let base = self.state.borrow().base.clone();
        for run in &base.body.first.runs {
            if self.hold_first(run.chunks.id, |it| it.hold.is_some()).await.is_err() {
                break;
            }
        }
    }

    async fn hold_first(&self, run: u128, will_do: impl Fn(&Held) -> bool) -> Result<()> {
        let has = |held: &Held| will_do(held) && held.runs.iter().any(|it| it.id == run);
        let is_held = || self.holds.first.borrow().iter().any(has);
        if is_held() {
            return Ok(());
        }
        let (_alone, Shelf { client, locator }) = (self.holds.loading.lock().await, self.shelf());
        let (base, staged) = {
            let state = self.state.borrow();
            (state.base.clone(), state.staged)
        };
        let staged = staged.map(|leaf| stored::name(kind::LEAF, &[self.id.0, leaf]));
        // In the order in which a version moves through them.
        for name in
            [staged, Some(Key::inode(self.id).name()), Some(Version::name(self.id, base.id))]
                .into_iter()
                .flatten()
        {
            if is_held() {
                break;
            }
            let found = match name.family {
                kind::CELL => {
                    let (seen, hold) = self.mount.cells.fetch_held(Key::inode(self.id)).await?;
                    seen.cell
                        .as_ref()
                        .and_then(|cell| cell.body())
                        .map(|body| (body.first.chunks(), hold))
                }
                kind::VERSION => {
                    let found = self.mount.cells.old_version(self.id, base.id).await?;
                    found.map(|(_, version, hold)| (version.body.first.chunks(), hold))
                }
                _ => client
                    .get_held(locator, &name)
                    .await?
                    .map(|(_, record, hold)| (record.chunks, hold)),
            };
            found.into_iter().for_each(|(runs, hold)| self.keep_first(&[], Held::new(runs, hold)));
        }
        is_held().then_some(()).ok_or(Error::Gone)
    }

    /// With a link it is what that names, from wherever. Without one its runs are held, until several
    /// other leaves have been used.
    pub(super) async fn leaf(&self, id: u64, link: Option<&LeafLink>) -> Result<Rc<Leaf>> {
        let cached = || {
            let mut leaves = self.holds.leaves.borrow_mut();
            let fits = |it: &Loaded| {
                it.id == id && link.map_or(it.hold.is_some(), |link| link.hash == it.hash)
            };
            let at = leaves.iter().rposition(fits)?;
            leaves.remove(at).map(|it| leaves.push_back_mut(it).leaf.clone())
        };
        if let Some(leaf) = cached() {
            return Ok(leaf);
        }
        let (_alone, cells) = (self.holds.loading.lock().await, &self.mount.cells);
        if let Some(leaf) = cached() {
            return Ok(leaf);
        }
        let (shelf, name) = (self.shelf(), stored::name(kind::LEAF, &[self.id.0, id]));
        let (leaf, hold) = match cells
            .local
            .as_ref()
            .zip(link)
            .and_then(|(local, link)| local.leaf(self.id, link))
        {
            Some((leaf, _)) => (leaf, None),
            None if cells.is_signed => {
                let fits = |leaf: &Leaf| link.is_none_or(|link| link.hash == leaf.hash());
                let check = |record: &Record| {
                    Some(Claim::of(Leaf::from_record(record).ok().filter(fits)?, 1))
                };
                let (_, leaf, Extras { hold, .. }) =
                    Box::pin(vote(shelf, &name, Extra::Hold, 0, check))
                        .await?
                        .ok_or(Error::Gone)?;
                (leaf, Some(hold))
            }
            None => {
                let (_, record, hold) =
                    shelf.client.get_held(&shelf.locator, &name).await?.ok_or(Error::Gone)?;
                (Leaf::from_record(&record)?, Some(hold))
            }
        };
        let (hash, leaf, mut leaves) = (leaf.hash(), Rc::new(leaf), self.holds.leaves.borrow_mut());
        if leaves.len() == LEAVES_MAX {
            leaves.pop_front();
        }
        leaves.push_back(Loaded { id, leaf: leaf.clone(), hash, hold });
        Ok(leaf)
    }

    pub(super) async fn hold(&self, run: &Run, lister: Lister) -> Result<()> {
        match lister {
            Lister::First => self.hold_first(run.chunks.id, |_| true).await,
            Lister::Leaf(id) => self.leaf(id, None).await.map(drop),
            Lister::Nothing => Ok(()),
        }
    }

    /// Its lease may have run out.
    pub(super) fn doubt(&self, run: &Run, lister: Lister) {
        self.holds
            .first
            .borrow_mut()
            .iter_mut()
            .for_each(|held| held.runs.retain(|it| *it != run.chunks));
        self.holds.leaves.borrow_mut().retain(|it| Lister::Leaf(it.id) != lister);
    }
}
