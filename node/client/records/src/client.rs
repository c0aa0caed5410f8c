//! Finding a request's drive, and trying again while the map changes.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::ops::ControlFlow::{Break, Continue};
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::{BufMut, Bytes};
use futures_util::future::{Either, select, try_join_all};
use scree_io::{now, random, timeout};
use scree_protocol::stripe::Pace;
use scree_protocol::{
    Attempt, DriveId, Fault, Group, Lease, LeaseId, Map, MapView, NodeId, Pledgee, PoolId, Request,
    RequestId, Response, Transport, key,
};
use tokio::sync::watch;

use crate::budget::Budget;
use crate::fresh::Fresh;
use crate::witnesses::Witnesses;
use crate::{
    Batch, ChunkReader, ChunkRun, ChunkWriter, Error, Hold, ListQuery, Name, Page, Permit, Receipt,
    Record, Scope, Since, Space, Stamp,
};

/// How long a request waits out a failover.
const PATIENCE: Duration = Duration::from_secs(10);
/// Space that was just deleted comes free a moment later, so "full" is believed only after this.
const FULL_PATIENCE: Duration = Duration::from_millis(500);
const BACKOFF_MIN: Duration = Duration::from_millis(1);
const BACKOFF_MAX: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub struct Client(pub(crate) Rc<Shared>, pub(crate) Purpose);

#[derive(Clone, Copy, Default)]
pub(crate) struct Purpose {
    pub makes_room: bool,
    pub is_patient: bool,
}

pub(crate) struct Shared {
    pub transport: Rc<dyn Transport>,
    pub budget: Budget,
    pub pace: Pace,
    /// By id.
    pub fresh: RefCell<BTreeMap<u128, Rc<Fresh>>>,
    /// How long it last took to ask whether a record has changed.
    pub last_trip: Cell<Duration>,
    pub witnesses: Witnesses,
    /// Where records are.
    pool: PoolId,
    id: u64,
    next_number: Cell<u64>,
    next_lease: Cell<u64>,
    outstanding: RefCell<BTreeSet<u64>>,
    /// The version of the map that was used last, and when it was first used.
    map_seen: Cell<Option<(Stamp, Instant)>>,
    is_cut_off: watch::Sender<bool>,
    longest_wait: Cell<Duration>,
}

impl Client {
    /// `memory_bytes` bounds the buffers that this client's requests hold together.
    pub fn new(transport: Rc<dyn Transport>, memory_bytes: usize) -> Self {
        Self(
            Rc::new(Shared {
                transport,
                budget: Budget::new(memory_bytes),
                pace: Pace::default(),
                fresh: RefCell::default(),
                last_trip: Cell::default(),
                witnesses: Witnesses::default(),
                pool: PoolId::DEFAULT,
                id: random(),
                next_number: Cell::new(0),
                next_lease: Cell::new(0),
                outstanding: RefCell::default(),
                map_seen: Cell::new(None),
                is_cut_off: watch::Sender::new(false),
                longest_wait: Cell::default(),
            }),
            Purpose::default(),
        )
    }

    /// The same client, for small writes without which space could not come back: a full pool
    /// takes them into its reserve. A native client's batches get a part of that, and its chunks none.
    pub fn making_room(&self) -> Self {
        Self(self.0.clone(), Purpose { makes_room: true, ..self.1 })
    }

    /// The same client, whose requests wait for the cluster however long it is away.
    pub fn patient(&self) -> Self {
        Self(self.0.clone(), Purpose { is_patient: true, ..self.1 })
    }

    pub fn impatient(&self) -> Self {
        Self(self.0.clone(), Purpose { is_patient: false, ..self.1 })
    }

    /// While this is set, patient requests fail with [`Error::CutOff`], also those that are waiting.
    pub fn set_cut_off(&self, is_cut_off: bool) {
        self.0.is_cut_off.send_replace(is_cut_off);
    }

    /// How long a patient request has been turned away at most, as far as seen since the last call.
    pub fn take_longest_wait(&self) -> Duration {
        self.0.longest_wait.take()
    }

    /// If so, [`Error::Unavailable`] means that a batch's group has forgotten whether it applied it,
    /// and will not apply it any more.
    pub fn is_patient(&self) -> bool {
        self.1.is_patient
    }

    pub async fn space(&self, pool: PoolId) -> Result<Space, Error> {
        match self.ask_owner(self.0.id, || Request::Space(pool)).await? {
            Response::Space(space) => Ok(space),
            _ => Err(Error::Unavailable),
        }
    }

    pub async fn smallest_drive_bytes(&self) -> Result<u64, Error> {
        let smallest = |map: &Map| map.members().map(|drive| map.drive(drive).weight).min();
        self.persist(async |map| Ok(u64::from(smallest(map).unwrap_or(0)) << 20)).await
    }

    /// Waits until the budget allows the caller to hold `bytes` more.
    pub async fn reserve(&self, bytes: usize) -> Result<Permit, Error> {
        self.0.budget.reserve(bytes).await
    }

    pub async fn get(
        &self,
        locator: &Bytes,
        name: &Name,
    ) -> Result<Option<(Stamp, Record)>, Error> {
        self.get_with(locator, name, None).await
    }

    /// Also keeps the record's chunks readable, whatever becomes of the record.
    pub async fn get_held(
        &self,
        locator: &Bytes,
        name: &Name,
    ) -> Result<Option<(Stamp, Record, Hold)>, Error> {
        let id = self.next_lease();
        Ok(self.get_with(locator, name, Some(id)).await?.map(|(stamp, record)| {
            let hold = self.take_over(id, locator, record.chunks.clone());
            (stamp, record, hold)
        }))
    }

    /// The same, but it takes no read of a drive if the record still has that stamp.
    pub async fn hold_unless(
        &self,
        locator: &Bytes,
        name: &Name,
        seen: Stamp,
    ) -> Result<(Since, Hold), Error> {
        let id = self.next_lease();
        let request = || {
            let (locator, name) = (locator.clone(), name.clone());
            Request::GetUnless { locator, name, seen, pledge: None, hold: Some(id) }
        };
        let (runs, since) = match self.ask_owner(key::hash(locator), request).await? {
            Response::Held(runs) => (runs, Since::Unchanged(None)),
            Response::Record(found) => {
                let runs = found.as_ref().map(|(_, record)| record.chunks.clone());
                (runs.unwrap_or_default(), Since::Changed(found))
            }
            _ => return Err(Error::Unavailable),
        };
        Ok((since, self.take_over(id, locator, runs)))
    }

    fn take_over(&self, id: LeaseId, locator: &[u8], runs: Vec<ChunkRun>) -> Hold {
        if runs.is_empty() {
            return Hold::default();
        }
        Hold::of(self.clone(), Lease { id, owner: key::hash(locator), runs, writing: false })
    }

    async fn get_with(
        &self,
        locator: &Bytes,
        name: &Name,
        hold: Option<LeaseId>,
    ) -> Result<Option<(Stamp, Record)>, Error> {
        let request = || Request::Get {
            pool: self.0.pool,
            locator: locator.clone(),
            name: name.clone(),
            hold,
        };
        match self.ask_owner(key::hash(locator), request).await? {
            Response::Record(record) => Ok(record),
            _ => Err(Error::Unavailable),
        }
    }

    /// The pools that chunks can be written to, with their names.
    pub async fn pools(&self) -> Result<Vec<(PoolId, String)>, Error> {
        self.persist(async |map| {
            Ok(map.pool_ids().zip(map.pools.iter().map(|pool| pool.name.clone())).collect())
        })
        .await
    }

    /// Returns once the batch is durable, with the stamp of the records it put.
    pub async fn commit(&self, batch: Batch) -> Result<Stamp, Error> {
        Ok(self.commit_for_receipt(batch).await?.stamp)
    }

    /// `None` if a condition does not hold.
    pub async fn try_commit(&self, batch: Batch) -> Result<Option<Stamp>, Error> {
        match self.commit(batch).await {
            Err(Error::Conflict) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    pub async fn commit_for_receipt(&self, batch: Batch) -> Result<Receipt, Error> {
        let (pool, hash) = (self.0.pool, key::hash(&batch.locator));
        let (ticket, fresh) = (Ticket::take(&self.0), self.fresh_runs(&batch));
        let (mut unsure, mut since) = (0, None);
        loop {
            let attempts = self.persist(async |map| {
                if let Some(at) = fresh.iter().position(|it| it.first_unsafe_chunk(map).is_some()) {
                    return Ok(Break(at));
                }
                let group = self.group(map, hash)?;
                let attempt =
                    Attempt { epoch: group.epoch, unsure, since: since.unwrap_or(group.epoch) };
                let (id, batch) = (ticket.id(), batch.clone());
                let makes_room = self.1.makes_room;
                let request =
                    Request::Commit { pool, id, attempt, batch, vouched: None, makes_room };
                match self.0.transport.call(group.primary, request).await {
                    Ok(Response::Committed(receipt)) => Ok(Continue(receipt)),
                    // It was turned away before anyone looked for its earlier attempts.
                    Err(Fault::Denied(_)) if unsure > 0 => Err(Fault::Forgotten),
                    Ok(_) | Err(Fault::Interrupted) => {
                        (unsure, since) = (unsure + 1, Some(attempt.since));
                        Err(Fault::Interrupted)
                    }
                    Err(fault) => Err(fault),
                }
            });
            let securing = match attempts.await? {
                Continue(receipt) => return Ok(receipt),
                Break(at) => Box::pin(self.secure(&fresh[at])),
            };
            securing.await.map_err(|error| if unsure > 0 { Error::Unavailable } else { error })?;
        }
    }

    /// Returns once the record's stamp is other than `seen`, which is `None` for no record.
    pub async fn changed(
        &self,
        locator: &Bytes,
        name: &Name,
        seen: Option<Stamp>,
    ) -> Result<(), Error> {
        let request = || Request::Watch { locator: locator.clone(), name: name.clone(), seen };
        while let Response::Changed(false) = self.ask_owner(key::hash(locator), request).await? {}
        Ok(())
    }

    /// One page, ordered by locator and then suffix.
    pub async fn list(&self, query: ListQuery) -> Result<Page, Error> {
        self.list_among(query, |_| true).await
    }

    /// The same for the groups that the caller's node leads, so that the nodes can share out work.
    pub async fn list_at_home(&self, query: ListQuery) -> Result<Page, Error> {
        self.list_among(query, |node| Some(node) == self.0.transport.home()).await
    }

    async fn list_among(
        &self,
        mut query: ListQuery,
        is_meant: impl Fn(NodeId) -> bool,
    ) -> Result<Page, Error> {
        query.limit = query.limit.min(ListQuery::LIMIT_MAX);
        let pool = self.0.pool;
        self.persist(async |map| {
            let only = match &query.scope {
                Scope::Locator { locator, .. } => map.group_of(pool, key::hash(locator)),
                Scope::Prefix { .. } => None,
            };
            // One request for each node, to any of its primaries.
            let mut nodes = BTreeMap::<NodeId, (DriveId, Vec<u32>)>::new();
            for (id, group) in map.groups() {
                if id.pool == pool && only.is_none_or(|only| only == id) {
                    let of_node = nodes.entry(map.drive(group.primary).node);
                    of_node.or_insert((group.primary, Vec::new())).1.push(id.index);
                }
            }
            nodes.retain(|node, _| is_meant(*node));
            let (query, group_bits) = (&query, map.pools[0].group_bits);
            let pages = nodes.into_values().map(|(drive, groups)| async move {
                let request = Request::List { pool, group_bits, groups, query: query.clone() };
                match self.0.transport.call(drive, request).await? {
                    Response::Page(page) => Ok(page),
                    _ => Err(Fault::Interrupted),
                }
            });
            Ok(Page::merge(try_join_all(pages).await?, query.limit))
        })
        .await
    }

    /// Starts a run of chunks. Only records of `owner`, a locator, may list it.
    pub fn write_chunks(&self, owner: Bytes, pool: PoolId) -> ChunkWriter {
        ChunkWriter::new(self.clone(), owner, pool)
    }

    /// Writes the pieces, end to end, as a run. The hold is as [`ChunkWriter::finish`] gives it.
    pub async fn write_run(
        &self,
        owner: Bytes,
        pool: PoolId,
        pieces: &[&[u8]],
    ) -> Result<(ChunkRun, Hold), Error> {
        let (mut writer, mut left) =
            (self.write_chunks(owner, pool), pieces.iter().map(|it| it.len()).sum());
        let mut pieces = VecDeque::from_iter(pieces.iter().copied().filter(|it| !it.is_empty()));
        while left > 0 {
            let mut buffer = writer.buffer(left).await?;
            let mut room = &mut buffer[..];
            while let Some(piece) = pieces.front_mut().filter(|_| !room.is_empty()) {
                let count = piece.len().min(room.len());
                room.put_slice(piece.split_off(..count).expect("it has that many"));
                pieces.pop_front_if(|piece| piece.is_empty());
            }
            left -= writer.push(buffer).len();
        }
        writer.finish().await
    }

    /// Reads `range` of the runs into memory that the budget does not cover.
    pub async fn read_runs(
        &self,
        hold: &Hold,
        runs: Vec<ChunkRun>,
        range: Range<u64>,
    ) -> Result<Bytes, Error> {
        let mut data = Vec::with_capacity(range.end.saturating_sub(range.start) as usize);
        let mut reader = self.read_chunks(Hold::default(), runs, range);
        reader.owner = hold.owner();
        while let Some(pieces) = reader.next().await? {
            pieces.iter().for_each(|piece| data.extend_from_slice(piece));
        }
        Ok(data.into())
    }

    /// Reads `range` of the runs laid end to end.
    pub fn read_chunks(&self, hold: Hold, runs: Vec<ChunkRun>, range: Range<u64>) -> ChunkReader {
        ChunkReader::new(self.clone(), hold, runs, range)
    }

    pub(crate) fn pledgee(&self) -> Pledgee {
        Pledgee { client: self.0.id, from: self.0.next_number.get() }
    }

    pub(crate) fn next_lease(&self) -> LeaseId {
        LeaseId {
            client: self.0.id,
            number: self.0.next_lease.replace(self.0.next_lease.get() + 1),
        }
    }

    /// For a request that does no harm if it is carried out twice.
    pub(crate) async fn ask_owner(
        &self,
        hash: u64,
        request: impl Fn() -> Request,
    ) -> Result<Response, Error> {
        self.persist(async |map| {
            self.0.transport.call(self.group(map, hash)?.primary, request()).await
        })
        .await
    }

    pub(crate) fn group<'m>(&self, map: &'m Map, hash: u64) -> Result<&'m Group, Fault> {
        map.group_of(self.0.pool, hash).and_then(|id| map.group(id)).ok_or(Fault::NotServing)
    }

    fn note_map(&self, version: Stamp) {
        if self.0.map_seen.get().is_none_or(|(seen, _)| seen != version) {
            self.0.map_seen.set(Some((version, now())));
        }
    }

    /// Whether a request that was first refused at `refused` may still find room. Any new map may
    /// have begun a term, whose primary frees nothing until the leases of the last have run out.
    fn may_find_room(&self, refused: Instant) -> bool {
        let changed = self.0.map_seen.get().map_or(refused, |(_, at)| at.min(refused));
        now() < refused.max(changed + Lease::TERM + FULL_PATIENCE) + FULL_PATIENCE
    }

    /// Repeats `attempt` under the latest map until its outcome is final or patience runs out.
    pub(crate) async fn persist<T>(
        &self,
        mut attempt: impl AsyncFnMut(&Map) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let attempts = async {
            let (mut backoff, mut refused, mut failed) = (BACKOFF_MIN, None, None);
            loop {
                let outcome = match self.0.transport.map() {
                    MapView::Known(map) => {
                        self.note_map(map.version);
                        attempt(&map).await
                    }
                    MapView::Starting if let Some(denial) = self.0.transport.refusal() => {
                        // So that it asks again.
                        self.0.transport.map_change(BACKOFF_MIN).await;
                        Err(denial.into())
                    }
                    MapView::Starting => Err(Fault::NotServing),
                    MapView::Lost => return Err(Error::Unavailable),
                };
                match outcome {
                    Ok(value) => return Ok(value),
                    Err(Fault::NotServing | Fault::Interrupted | Fault::StaleEpoch) => {
                        if self.1.is_patient {
                            let waited = now() - *failed.get_or_insert_with(now);
                            self.0.longest_wait.update(|longest| longest.max(waited));
                        }
                    }
                    Err(Fault::Forgotten) => return Err(Error::Unavailable),
                    Err(Fault::Conflict) => return Err(Error::Conflict),
                    Err(Fault::Corrupt | Fault::Missing) => return Err(Error::Corrupt),
                    Err(Fault::Full) if self.may_find_room(*refused.get_or_insert_with(now)) => {}
                    Err(Fault::Full) => return Err(Error::Full),
                    Err(Fault::IndexFull) => return Err(Error::IndexFull),
                    Err(Fault::Expired) => return Err(Error::Expired),
                    Err(Fault::TooLarge) => return Err(Error::TooLarge),
                    Err(Fault::Denied(denial)) => return Err(Error::Denied(denial)),
                }
                self.0.transport.map_change(backoff).await;
                backoff = (backoff * 2).min(BACKOFF_MAX);
            }
        };
        let attempts = pin!(attempts);
        if !self.1.is_patient {
            return timeout(PATIENCE, attempts).await.unwrap_or(Err(Error::Unavailable));
        }
        let mut state = self.0.is_cut_off.subscribe();
        match select(pin!(state.wait_for(|is_cut_off| *is_cut_off)), attempts).await {
            Either::Left(_) => Err(Error::CutOff),
            Either::Right((outcome, _)) => outcome,
        }
    }
}

/// A request's number, outstanding until dropped.
struct Ticket<'a> {
    client: &'a Shared,
    number: u64,
}

impl<'a> Ticket<'a> {
    fn take(client: &'a Shared) -> Self {
        let number = client.next_number.replace(client.next_number.get() + 1);
        client.outstanding.borrow_mut().insert(number);
        Self { client, number }
    }

    fn id(&self) -> RequestId {
        let done_below = self.client.outstanding.borrow().first().copied().unwrap_or(self.number);
        RequestId { client: self.client.id, number: self.number, done_below }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.client.outstanding.borrow_mut().remove(&self.number);
    }
}
