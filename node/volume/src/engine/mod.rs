//! The one that has a volume's hand. It keeps the journal in memory too, and reads through that.
//!
//! Whatever leaves it unsure of what is stored ends it, and the next engine starts from the journal.

mod clean;
mod fold;
mod sheet;
mod tend;
mod write;

use std::cell::{Cell, OnceCell, Ref, RefCell};
use std::collections::{BTreeSet, VecDeque};
use std::convert::Infallible;
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::TryStreamExt;
use futures_util::future::select_all;
use scree_io::{now, timeout};
use scree_records::Error::Corrupt;
use scree_records::{Change, Stamp};
use tokio::sync::{Mutex, Notify, RwLock, Semaphore};

use self::sheet::{Bulk, Sheets};
use crate::fetch::bytes_of;
use crate::head::Head;
use crate::journal::{Entry, Gate, Journal};
use crate::shape::Place;
use crate::stored::kind;
use crate::tree::{Map, Tree, Witness};
use crate::volume::Volume;
use crate::{Error, Result, Tuning, Volumes};

/// The drives of a journal's group must hold three times what is folded at once, and the chunks too.
const SHARE_OF_A_DRIVE: u64 = 64;
const PAGES_AT_ONCE: usize = 2;
/// A read that takes this long looks whether its pieces have moved.
const READ_PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Engine {
    volumes: Volumes,
    tuning: Tuning,
    tree: Tree,
    journal: Journal,
    hand: u64,
    /// The latest that it has seen.
    head: RefCell<(Stamp, Head)>,
    /// When it last asked whether it has the hand, and had it.
    confirmed: Cell<Option<Instant>>,
    confirming: Mutex<()>,
    ended: OnceCell<Error>,

    /// It changes only under `appending`, so no entry of an earlier generation is then on its way.
    gate: Cell<Gate>,
    appending: Mutex<()>,
    waiting: RefCell<VecDeque<write::Waiting>>,
    queued: Notify,
    last_write: Cell<Instant>,
    /// Or when the journal was last empty.
    last_fold: Cell<Instant>,
    sheets: RefCell<Sheets>,
    /// Runs of large writes that the journal no longer needs, or never took.
    spent: Rc<RefCell<Vec<u128>>>,

    /// Counts the changes after which a run may be freed.
    rewrites: Cell<u64>,
    /// Held shared from a page's commit until the tree has it.
    committing: RwLock<()>,
    rewriting: Semaphore,
    untidy: RefCell<BTreeSet<Place>>,
    last_tidied: Cell<Place>,
    /// What is left of a flattening that has begun.
    unflattened: RefCell<Option<BTreeSet<Place>>>,
    /// Counts the calls for a fold.
    asked: Cell<u64>,
    /// A writer has found the pool full.
    pressed: Cell<bool>,
    /// No more writes will come.
    closing: Cell<bool>,
    stir: Notify,
    rounds: RefCell<tend::Rounds>,
    round_ended: Notify,
}

impl Engine {
    /// For the caller of [`Volume::claim`], with what that gave.
    pub async fn open(
        volumes: &Volumes,
        volume: Volume,
        (stamp, head): (Stamp, Head),
    ) -> Result<Rc<Self>> {
        let (journal, mut tuning, hand) = (volume.journal(), volumes.tuning, head.hand);
        let share = volume.client().smallest_drive_bytes().await? / SHARE_OF_A_DRIVE;
        tuning.fold_bytes = tuning.fold_bytes.min(share.max(tuning.push_bytes_min));
        let gate =
            Some(journal.gate().await?).filter(|gate| gate.hand == hand).ok_or(Error::Displaced)?;
        let engine = Self {
            tree: Tree::new(
                volume,
                head.shape,
                head.view.unbounded(),
                Witness::Hand(hand),
                tuning.cache_bytes_max,
            ),
            sheets: RefCell::new(Sheets::new(volumes.clone())),
            volumes: volumes.clone(),
            tuning,
            journal,
            hand,
            head: RefCell::new((stamp, head)),
            confirmed: Cell::new(None),
            confirming: Mutex::new(()),
            ended: OnceCell::new(),
            gate: Cell::new(gate),
            appending: Mutex::new(()),
            waiting: RefCell::default(),
            queued: Notify::new(),
            last_write: Cell::new(now()),
            last_fold: Cell::new(now()),
            spent: Rc::default(),
            rewrites: Cell::new(0),
            committing: RwLock::new(()),
            rewriting: Semaphore::new(PAGES_AT_ONCE),
            untidy: RefCell::default(),
            last_tidied: Cell::new(Place { level: 0, index: 0 }),
            unflattened: RefCell::default(),
            asked: Cell::new(0),
            pressed: Cell::new(false),
            closing: Cell::new(false),
            stir: Notify::new(),
            rounds: RefCell::default(),
            round_ended: Notify::new(),
        };
        engine.replay().await?;
        Ok(Rc::new(engine))
    }

    async fn replay(&self) -> Result<()> {
        let mut listed = BTreeSet::new();
        for line in self.volume().family.list(kind::BULK, self.volume().lead()).all().await? {
            listed.insert(u128::from_be_bytes(*line.suffix.last_chunk().ok_or(Error::Format)?));
        }
        let mut numbers = self.journal.numbers(self.gate.get()).await?;
        let mut values = pin!(self.journal.read(numbers.clone()));
        while let (Some(value), Some(number)) = (values.try_next().await?, numbers.next()) {
            let mut entry = Entry::decode(&value, self.tree.shape.bytes_max())?;
            if entry.generation <= self.head().discarded {
                entry.pieces.clear();
            }
            let runs = entry.pieces.iter().filter_map(|piece| listed.take(&piece.run()?.chunk.id));
            let bulk = Bulk::new(runs.collect(), &self.spent);
            self.sheets.borrow_mut().add(number, entry, value.len(), [bulk]);
        }
        self.spent.borrow_mut().extend(listed);
        Ok(())
    }

    fn volume(&self) -> &Volume {
        &self.tree.volume
    }

    fn head(&self) -> Ref<'_, Head> {
        Ref::map(self.head.borrow(), |(_, head)| head)
    }

    fn note_head(&self, (stamp, head): (Stamp, Head)) {
        if stamp > self.head.borrow().0 {
            self.head.replace((stamp, head));
        }
    }

    async fn change_head(&self, edit: impl Fn(&mut Head, &mut Vec<Change>)) -> Result<()> {
        let edit = async |head: &mut Head, changes: &mut Vec<Change>| {
            (head.hand == self.hand).then(|| edit(head, changes)).ok_or(Error::Displaced)
        };
        self.volume().change(edit).await.map(|changed| self.note_head(changed))
    }

    /// Does its work until it has closed, or can go on no longer.
    pub async fn run(&self) -> Result<()> {
        let watch = async { self.watch().await.map(|never| match never {}) };
        let append = async { Err(self.append_all().await) };
        let parts: [std::pin::Pin<Box<dyn Future<Output = _>>>; 3] =
            [Box::pin(append), Box::pin(watch), Box::pin(self.tend())];
        let (outcome, _, others) = select_all(parts).await;
        // Before the rest is dropped, which lets go of what the journal may yet take.
        self.end(outcome.clone().err().unwrap_or(Error::Displaced));
        drop(others);
        outcome
    }

    pub fn end(&self, why: Error) {
        self.ended.get_or_init(|| why);
        drop(self.waiting.take());
        self.queued.notify_one();
        self.round_ended.notify_waiters();
    }

    pub fn has_ended(&self) -> bool {
        self.ended.get().is_some()
    }

    fn check(&self) -> Result<()> {
        if self.has_ended() { Err(Error::Displaced) } else { Ok(()) }
    }

    /// It folds and tidies all that is left, and then gives up the hand.
    pub fn close(&self) {
        self.closing.set(true);
        self.stir.notify_one();
    }

    /// Follows what commands do to the head.
    async fn watch(&self) -> Result<Infallible> {
        loop {
            self.change_head(|head, _| head.knock = 0).await?;
            let (stamp, generation) = (self.head.borrow().0, self.head().generation());
            if generation > self.gate.get().generation {
                // Whoever took the snapshot may not have got as far as this.
                self.journal.raise(0, generation).await?;
                let _appending = self.appending.lock().await;
                self.follow_gate().await?;
            }
            self.stir.notify_one();
            self.volume().head_changed(stamp).await?;
        }
    }

    /// The caller holds `appending`.
    async fn follow_gate(&self) -> Result<()> {
        let gate = self.journal.gate().await?;
        let is_mine = (gate.hand, gate.count) == (self.hand, self.gate.get().count);
        is_mine.then(|| self.gate.set(gate)).ok_or(Error::Displaced)
    }

    fn is_confirmed(&self) -> bool {
        self.confirmed.get().is_some_and(|asked| now() - asked < self.tuning.lease)
    }

    /// Fails unless no other writer can have changed the volume by now.
    async fn confirm(&self) -> Result<()> {
        let _confirming = self.confirming.lock().await;
        if !self.is_confirmed() {
            let asked = now();
            self.tree.confirm().await.inspect_err(|error| self.end(error.clone()))?;
            self.confirmed.set(Some(asked));
        }
        Ok(())
    }

    pub async fn map(&self, range: Range<u64>, limit: usize) -> Result<Map> {
        if !self.is_confirmed() {
            Box::pin(self.confirm()).await?;
        }
        self.check()?;
        let mut end = range.end;
        let upper = self.sheets.borrow().within(range.start, &mut end, limit);
        self.tree.map(upper, range.start..end, limit).await
    }

    /// A read holds no lease on its runs. If one is freed under it, it looks again.
    pub async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        let mut patience = READ_PATIENCE;
        loop {
            let rewrites = self.rewrites.get();
            let map = self.map(range.clone(), usize::MAX).await?;
            let mut reading = pin!(bytes_of(self.volume().client(), &map.pieces, range.clone()));
            let outcome = loop {
                match timeout(patience, &mut reading).await {
                    Ok(outcome) => break Some(outcome),
                    Err(_) if self.rewrites.get() != rewrites => break None,
                    Err(_) => {}
                }
            };
            match outcome {
                Some(Err(Error::Records(Corrupt))) => {
                    drop(self.committing.write().await);
                    if self.rewrites.get() == rewrites {
                        self.check()?;
                        return Box::pin(self.tree.confirm()).await.and(Err(Corrupt.into()));
                    }
                }
                Some(outcome) => return outcome,
                None => patience *= 2,
            }
        }
    }
}
