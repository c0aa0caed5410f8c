//! Writing a stream as a run of chunks.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use std::time::Duration;

use bytes::Bytes;
use scree_io::{Buf, Task, now, random};
use scree_protocol::{
    ChunkId, Fault, Lease, MapView, PoolId, Provenance, Request, Response, stripe,
};

use crate::hold::placement_if_settled;
use crate::{CHUNK_BYTES, ChunkRun, Client, Error, Hold, Permit, Stamp};

const CHUNKS_IN_FLIGHT_MAX: usize = 2;

/// Space that was just deleted comes free a moment later, so "full" is believed only after this.
const FULL_PATIENCE: Duration = Duration::from_millis(500);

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

impl AsRef<[u8]> for ChunkBuf {
    fn as_ref(&self) -> &[u8] {
        &self.buf
    }
}

impl DerefMut for ChunkBuf {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.buf
    }
}

/// Dropping it abandons the run.
pub struct ChunkWriter {
    client: Client,
    owner: u64,
    run: ChunkRun,
    /// Taken with the first buffer.
    hold: Option<Hold>,
    /// Each gives the placement that it was written under.
    in_flight: VecDeque<Task<Result<Option<u64>, Error>>>,
    failure: Option<Error>,
}

impl ChunkWriter {
    pub(crate) fn new(client: Client, owner: u64, pool: PoolId) -> Self {
        let id = u128::from(random()) << 64 | u128::from(random());
        let run = ChunkRun { pool, id, len: 0, opened: Stamp::default() };
        Self { client, owner, run, hold: None, in_flight: VecDeque::new(), failure: None }
    }

    /// A buffer of `len` bytes, or of [`CHUNK_BYTES`] if that is less. Its contents are
    /// arbitrary: fill it, or truncate it to what was filled.
    pub async fn buffer(&mut self, len: usize) -> Result<ChunkBuf, Error> {
        self.settle(CHUNKS_IN_FLIGHT_MAX - 1).await?;
        if self.hold.is_none() {
            self.open().await?;
        }
        let len = len.min(CHUNK_BYTES);
        let coded_len = match &self.client.0.transport.map() {
            MapView::Known(map) if let Some(pool) = map.pool(self.run.pool) => {
                len * pool.coding.width() / pool.coding.k()
            }
            _ => 2 * len,
        };
        let permit = self.client.reserve(coded_len).await?;
        Ok(ChunkBuf { buf: Buf::new(len), permit })
    }

    async fn open(&mut self) -> Result<(), Error> {
        let mut lease = Lease {
            id: self.client.next_lease(),
            owner: self.owner,
            runs: vec![self.run],
            writing: true,
        };
        let Response::Opened(opened) =
            self.client.ask_owner(self.owner, || Request::OpenRun(lease.clone())).await?
        else {
            return Err(Error::Unavailable);
        };
        (self.run.opened, lease.runs[0].opened) = (opened, opened);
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
        let provenance =
            Provenance { owner: self.owner, opened: self.run.opened, chunk_len: data.len() as u32 };
        let (client, view, began) = (self.client.clone(), data.clone(), now());
        self.in_flight.push_back(Task::spawn(async move {
            (client.persist(async |map| {
                match stripe::write(&*client.0.transport, map, id, provenance, &data).await {
                    Err(Fault::Full) if now() - began < FULL_PATIENCE => Err(Fault::NotServing),
                    written => written.map(|()| placement_if_settled(map)),
                }
            }))
            .await
        }));
        view
    }

    /// Returns once every chunk is durable. Keep the hold until a record that lists the run has
    /// been committed; the run is freed if there is none by the time it is dropped.
    pub async fn finish(mut self) -> Result<(ChunkRun, Hold), Error> {
        self.settle(0).await?;
        Ok((self.run, self.hold.unwrap_or_default()))
    }

    async fn settle(&mut self, in_flight_max: usize) -> Result<(), Error> {
        while self.failure.is_none() && self.in_flight.len() > in_flight_max {
            // Awaited in place: if the caller gives up here, the chunk must not be forgotten.
            match ((&mut self.in_flight[0]).await, &mut self.hold) {
                (Ok(placement), Some(hold)) => hold.note_placement(placement),
                (outcome, _) => self.failure = outcome.err(),
            }
            self.in_flight.pop_front();
        }
        self.failure.map_or(Ok(()), Err)
    }
}
