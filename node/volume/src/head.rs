//! What a family records of each volume, and of each snapshot.

use scree_records::{PoolId, Record};
use serde::{Deserialize, Serialize};

use crate::stored::{decode, encode, labelled, read_label};
use crate::view::View;
use crate::{Error, Result, Shape};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Head {
    pub name: String,
    pub pool: PoolId,
    pub shape: Shape,
    pub size: u64,
    /// Since 1970.
    pub created_ms: u64,
    /// It is served to anyone.
    pub open: bool,
    /// The snapshot that it is a clone of.
    pub origin: Option<String>,

    /// Its top is the present generation.
    pub view: View,
    /// The pages of the generations up to this one will not change. A journal's entry of one of
    /// them counts as of the next.
    pub settled: u64,
    /// A journal's entries up to this generation have been rolled back.
    pub discarded: u64,
    /// The generation of its latest snapshot, or 0.
    pub snapshotted: u64,
    /// Other volumes may see what it has up to this generation. Whatever might raise that does so
    /// at once, and the next sweep finds the true value.
    pub in_common: u64,

    /// Only the engine that drew this number may change the journal and the pages.
    pub hand: u64,
    /// That engine has not finished, so the journal may have entries.
    pub held: bool,
    /// The one that may change the content. It takes the hand back from a caretaker.
    pub writer: Option<Writer>,
    /// Not 0 while someone waits for the engine to show that it lives, by clearing it.
    pub knock: u64,
    /// Its pages are to be looked through for space to win.
    pub untidy: bool,
    pub flattening: bool,
    /// During an import or a shrinking: the view and size that it goes back to, unless that ends well.
    pub undo: Option<(View, u64)>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Writer {
    pub id: u64,
    pub node: String,
    /// It has not answered a knock.
    pub silent: bool,
}

/// What a listing shows of a head.
pub(crate) struct Glance {
    pub hand: u64,
    pub held: bool,
    pub has_chores: bool,
}

impl Glance {
    pub fn decode(summary: bytes::Bytes) -> Result<Self> {
        let (_, [hand, flags]) = read_label(summary)?;
        Ok(Self { hand, held: flags & 1 != 0, has_chores: flags & 2 != 0 })
    }
}

impl Head {
    pub fn new(name: &str, pool: PoolId, shape: Shape, size: u64, view: View) -> Self {
        let before = view.top.generation - 1;
        Self {
            name: name.into(),
            pool,
            shape,
            size,
            created_ms: now_ms(),
            open: false,
            origin: None,
            view,
            settled: before,
            discarded: before,
            snapshotted: 0,
            in_common: before,
            hand: 0,
            held: false,
            writer: None,
            knock: 0,
            untidy: false,
            flattening: false,
            undo: None,
        }
    }

    pub fn to_record(&self) -> Record {
        let flags = u64::from(self.held) | u64::from(self.has_chores()) << 1;
        Record { value: encode(self).into(), ..labelled(&[self.hand, flags]) }
    }

    pub fn from_record(record: &Record) -> Result<Self> {
        let head: Self = decode(&record.value)?;
        let is_sound = head.shape.is_valid()
            && head.size <= head.shape.bytes_max()
            && head.settled < head.generation();
        is_sound.then_some(head).ok_or(Error::Format)
    }

    pub fn generation(&self) -> u64 {
        self.view.top.generation
    }

    pub fn has_chores(&self) -> bool {
        self.untidy || self.flattening
    }

    /// The writer, unless it is known to be gone.
    pub fn active_writer(&self) -> Option<&Writer> {
        self.writer.as_ref().filter(|writer| !writer.silent)
    }

    pub fn is_written_by(&self, id: u64) -> bool {
        self.writer.as_ref().is_some_and(|writer| writer.id == id)
    }

    /// Other views may see what was written up to this generation.
    pub fn shared(&self) -> u64 {
        let undo = self.undo.as_ref().map_or(0, |(view, _)| view.top.generation);
        self.snapshotted.max(self.in_common).max(undo)
    }

    /// Ends the present generation, and gives its view.
    pub fn freeze(&mut self) -> View {
        let view = self.view.clone();
        self.settled = if self.held { self.settled } else { self.generation() };
        self.view.top.generation += 1;
        view
    }

    /// Gives it another content. No snapshot may be waiting for the journal, which this discards.
    pub fn turn_to(&mut self, view: &View, size: u64) {
        (self.settled, self.discarded) = (self.generation(), self.generation());
        self.in_common = self.in_common.max(view.top.generation);
        (self.view, self.size) = (view.branched(self.generation() + 1), size);
        (self.hand, self.untidy) = (self.hand + 1, true);
    }

    pub fn check_not_importing(&self) -> Result<()> {
        self.undo.is_none().then_some(()).ok_or(Error::Importing)
    }
}

pub(crate) fn now_ms() -> u64 {
    let since = scree_io::wall_clock().duration_since(std::time::UNIX_EPOCH);
    since.map_or(0, |since| since.as_millis() as u64)
}

/// Starts the name of a snapshot that an export has taken for itself. No user's name can.
pub(crate) const TEMPORARY: &str = ".";

/// A snapshot's summary. Its value is its view.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Snapshot {
    /// Random. It stands for the content, and so goes with a diff to another cluster.
    pub id: u128,
    pub size: u64,
    pub created_ms: u64,
    pub generation: u64,
}
