//! A mount's session: the record whose changes show that it lives. Its locks and pins need it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;

use scree_io::{Task, random, sleep};
use scree_records::{Change, Expect, Line, Name, Record};
use serde::{Deserialize, Serialize};

use crate::cells::Cells;
use crate::head::HEAD;
use crate::stored::{self, Shelf, kind};
use crate::{Error, Result};

/// With the counts, it must fit into a summary.
const HOST_BYTES_MAX: usize = 48;

/// Since a mount began.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counts {
    pub requests: u64,
    /// The requests that failed for a reason of the cluster's.
    pub failures: u64,
    pub read_bytes: u64,
    pub written_bytes: u64,
}

/// A session's summary.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Mounted {
    #[serde(skip)]
    pub id: u64,
    pub host: String,
    pub counts: Counts,
    /// A keeper has heard nothing of it for a while.
    pub is_silent: bool,
}

impl Mounted {
    pub(crate) fn of(line: &Line) -> Result<Self> {
        let [_, id] = stored::numbers(&line.suffix)?;
        Ok(Self { id, ..stored::decode(&line.summary)? })
    }
}

pub(crate) fn name(file_system: u64, session: u64) -> Name {
    stored::name(kind::SESSION, &[file_system, session])
}

pub(crate) struct Session {
    pub id: u64,
    pub counts: Cell<Counts>,
    home: Shelf,
    name: Name,
    host: String,
    beating: Cell<Option<Task<()>>>,
    /// How often its record was found absent.
    lapses: Cell<u64>,
    /// The slots of the receipts that are in use.
    slots: RefCell<BTreeSet<u64>>,
}

/// A record that a batch puts along with its changes, to show that it was applied.
pub(crate) struct Receipt<'s> {
    session: &'s Session,
    slot: u64,
    record: Record,
    lapses: u64,
}

impl Session {
    /// A mount that begins offline gets its record with the first heartbeat that arrives.
    pub async fn begin(cells: &Cells, host: &str) -> Result<Rc<Self>> {
        let (id, host) = (random(), host[..host.floor_char_boundary(HOST_BYTES_MAX)].to_owned());
        let (home, name, interval) =
            (cells.home.making_room(), name(cells.id, id), cells.tuning.heartbeat);
        let (counts, beating, lapses, slots) = Default::default();
        let session = Rc::new(Self { id, counts, home, name, host, beating, lapses, slots });
        if cells.offline().is_none() {
            session.put(HEAD).await?;
        }
        let alive = Rc::downgrade(&session);
        session.beating.set(Some(Task::spawn(async move {
            while let ((), Some(session)) = (sleep(interval).await, alive.upgrade()) {
                _ = session.beat().await;
            }
        })));
        Ok(session)
    }

    /// On the condition that this record exists.
    async fn put(&self, needed: Name) -> Result<bool> {
        let mounted = Mounted {
            id: self.id,
            host: self.host.clone(),
            counts: self.counts.get(),
            is_silent: false,
        };
        let put = Change::Put(self.name.clone(), stored::bare(&mounted));
        Ok(self.home.commit(vec![(needed, Expect::Present)], vec![put]).await?.is_some())
    }

    /// A session that was given up comes back, but without what it had.
    pub async fn beat(&self) -> Result<()> {
        if !self.put(self.name.clone()).await? {
            self.lapses.update(|count| count + 1);
            self.put(HEAD).await?;
            self.lapses.update(|count| count + 1);
        }
        Ok(())
    }

    pub async fn end(&self) -> Result<()> {
        drop(self.beating.take());
        self.home.commit(Vec::new(), vec![Change::Delete(self.name.clone())]).await.map(drop)
    }

    pub fn receipt(&self) -> Receipt<'_> {
        let slot =
            (0..).find(|slot| self.slots.borrow_mut().insert(*slot)).expect("few are in use");
        Receipt { session: self, slot, record: stored::bare(&random()), lapses: self.lapses.get() }
    }
}

impl Receipt<'_> {
    fn name(&self) -> Name {
        stored::name(kind::RECEIPT, &[self.session.id, self.slot])
    }

    pub fn put(&self) -> Change {
        Change::Put(self.name(), self.record.clone())
    }

    /// Whether its batch was applied. That cannot be told if the keeper may have removed it.
    pub async fn is_in(&self, shelf: &Shelf) -> Result<bool> {
        if shelf.get(&self.name()).await?.is_some_and(|(_, record)| record == self.record) {
            return Ok(true);
        }
        self.session.beat().await?;
        (self.session.lapses.get() == self.lapses).then_some(false).ok_or(Error::Lapsed)
    }
}

impl Drop for Receipt<'_> {
    fn drop(&mut self) {
        self.session.slots.borrow_mut().remove(&self.slot);
    }
}
