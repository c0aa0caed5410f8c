//! Writing a stream as a run of chunks.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};
use std::rc::Rc;

use bytes::Bytes;
use scree_io::{Buf, Task};
use scree_protocol::{
    ChunkId, Layout, Lease, MapView, PoolId, Provenance, Request, Response, key, stripe,
};

use crate::fresh::Fresh;
use crate::{CHUNK_BYTES, ChunkRun, Client, Error, Hold, Permit, Stamp};

const CHUNKS_IN_FLIGHT_MAX: usize = 2;

/// Memory for one chunk, counted against the budget along with its parity.
pub struct ChunkBuf {
    /// May be taken out for a socket to fill, and must then be put back.
    pub buf: Buf,
    pub permit: Permit,
}

impl Deref for ChunkBuf {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.buf
    }
}

/// With what has been shared of it while it was filled.
impl AsRef<[u8]> for ChunkBuf {
    fn as_ref(&self) -> &[u8] {
        self.buf.whole()
    }
}

impl DerefMut for ChunkBuf {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.buf
    }
}

/// Where a chunk is, and the placement that it was written under if no drive was down.
type Written = (Layout, Option<u64>);

impl Client {
    pub(crate) async fn chunk_buffer(&self, pool: PoolId, len: usize) -> Result<ChunkBuf, Error> {
        let coded_len = match &self.0.transport.map() {
            MapView::Known(map) if let Some(pool) = map.pool(pool) => {
                len * pool.coding.width() / pool.coding.k()
            }
            _ => 2 * len,
        };
        let permit = self.reserve(coded_len).await?;
        Ok(ChunkBuf { buf: Buf::new(len), permit })
    }

    pub(crate) fn write_chunk(
        &self,
        owner: u64,
        opened: Stamp,
        id: ChunkId,
        data: Bytes,
    ) -> Task<Result<Written, Error>> {
        let provenance = Provenance { owner, opened, chunk_len: data.len() as u32 };
        let client = self.clone();
        Task::spawn(async move {
            (client.persist(async |map| {
                let layout = stripe::write(
                    &*client.0.transport,
                    map,
                    id,
                    provenance,
                    &data,
                    client.1.makes_room,
                )
                .await?;
                Ok((layout, map.settled_placement()))
            }))
            .await
        })
    }
}

/// Dropping it abandons the run.
pub struct ChunkWriter {
    client: Client,
    locator: Bytes,
    owner: u64,
    /// Its id and stamp come with the hold.
    run: ChunkRun,
    /// Taken with the first buffer.
    hold: Option<Hold>,
    in_flight: VecDeque<Task<Result<Written, Error>>>,
    /// By chunk.
    layouts: Vec<Layout>,
    failure: Option<Error>,
}

impl ChunkWriter {
    pub(crate) fn new(client: Client, locator: Bytes, pool: PoolId) -> Self {
        let run = ChunkRun { pool, id: 0, len: 0, opened: Stamp::default() };
        Self {
            client,
            owner: key::hash(&locator),
            locator,
            run,
            hold: None,
            in_flight: VecDeque::new(),
            layouts: Vec::new(),
            failure: None,
        }
    }

    /// A buffer of `len` bytes, or of [`CHUNK_BYTES`] if that is less. Its contents are
    /// arbitrary: fill it, or truncate it to what was filled.
    pub async fn buffer(&mut self, len: usize) -> Result<ChunkBuf, Error> {
        self.settle(CHUNKS_IN_FLIGHT_MAX - 1).await?;
        if self.hold.is_none() {
            self.open().await?;
        }
        self.client.chunk_buffer(self.run.pool, len.min(CHUNK_BYTES)).await
    }

    async fn open(&mut self) -> Result<(), Error> {
        let (id, owner, pool) = (self.client.next_lease(), self.owner, self.run.pool);
        let request = || Request::OpenRun { lease: id, locator: self.locator.clone(), pool };
        let Response::Opened(run) = self.client.ask_owner(owner, request).await? else {
            return Err(Error::Unavailable);
        };
        self.run = run;
        let lease = Lease { id, owner, runs: vec![run], writing: true };
        self.hold = Some(Hold::of(self.client.clone(), lease));
        Ok(())
    }

    /// Starts writing the next chunk, and returns its bytes for the caller to hash meanwhile.
    ///
    /// # Panics
    /// If an earlier chunk was shorter than [`CHUNK_BYTES`], or this one is longer.
    pub fn push(&mut self, chunk: ChunkBuf) -> Bytes {
        // The permit goes with the bytes, which a slow drive may hold after the writer has left.
        let data = Bytes::from_owner(chunk);
        if data.is_empty() {
            return data;
        }
        assert!(self.run.len.is_multiple_of(CHUNK_BYTES as u64) && data.len() <= CHUNK_BYTES);
        let index = (self.run.len / CHUNK_BYTES as u64) as u32;
        let id = ChunkId { pool: self.run.pool, run: self.run.id, index };
        self.run.len += data.len() as u64;
        self.in_flight.push_back(self.client.write_chunk(
            self.owner,
            self.run.opened,
            id,
            data.clone(),
        ));
        data
    }

    /// Returns once every chunk is durable. Keep the hold until a record that lists the run has
    /// been committed; the run is freed if there is none by the time it is dropped.
    pub async fn finish(mut self) -> Result<(ChunkRun, Hold), Error> {
        self.settle(0).await?;
        let Some(hold) = self.hold else { return Ok((self.run, Hold::default())) };
        let Self { client, owner, run, layouts, .. } = self;
        let fresh = Rc::new(Fresh { owner, run, layouts: layouts.into(), rewritten: false.into() });
        client.0.fresh.borrow_mut().insert(run.id, fresh.clone());
        Box::pin(client.secure(&fresh)).await.map(|()| (run, hold))
    }

    async fn settle(&mut self, in_flight_max: usize) -> Result<(), Error> {
        while self.failure.is_none() && self.in_flight.len() > in_flight_max {
            // Awaited in place: if the caller gives up here, the chunk must not be forgotten.
            match ((&mut self.in_flight[0]).await, &mut self.hold) {
                (Ok((layout, placement)), Some(hold)) => {
                    hold.note_placement(placement);
                    self.layouts.push(layout);
                }
                (outcome, _) => self.failure = outcome.err(),
            }
            self.in_flight.pop_front();
        }
        self.failure.map_or(Ok(()), Err)
    }
}
