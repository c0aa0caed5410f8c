//! Writing a stream as a run of chunks.

use std::collections::VecDeque;
use std::ops::{Deref, DerefMut};

use bytes::Bytes;
use scree_io::{Buf, Task, random};
use scree_protocol::{ChunkId, MapView, stripe};

use crate::{CHUNK_BYTES, ChunkRun, Client, Error, Permit};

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
    owner: Bytes,
    run: ChunkRun,
    in_flight: VecDeque<Task<Result<(), Error>>>,
    failure: Option<Error>,
}

impl ChunkWriter {
    pub(crate) fn new(client: Client, owner: Bytes) -> Self {
        let id = u128::from(random()) << 64 | u128::from(random());
        let run = ChunkRun { pool: client.0.pool, id, len: 0 };
        Self { client, owner, run, in_flight: VecDeque::new(), failure: None }
    }

    /// A buffer of `len` bytes, or of [`CHUNK_BYTES`] if that is less. Its contents are
    /// arbitrary: fill it, or truncate it to what was filled.
    pub async fn buffer(&mut self, len: usize) -> Result<ChunkBuf, Error> {
        self.settle(CHUNKS_IN_FLIGHT_MAX - 1).await?;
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
        let (client, owner, view) = (self.client.clone(), self.owner.clone(), data.clone());
        self.in_flight.push_back(Task::spawn(async move {
            let transport = &*client.0.transport;
            client.persist(async |map| stripe::write(transport, map, id, &owner, &data).await).await
        }));
        view
    }

    /// Returns once every chunk is durable.
    pub async fn finish(mut self) -> Result<ChunkRun, Error> {
        self.settle(0).await?;
        Ok(self.run)
    }

    async fn settle(&mut self, in_flight_max: usize) -> Result<(), Error> {
        while self.failure.is_none() && self.in_flight.len() > in_flight_max {
            // Awaited in place: if the caller gives up here, the chunk must not be forgotten.
            self.failure = (&mut self.in_flight[0]).await.err();
            self.in_flight.pop_front();
        }
        self.failure.map_or(Ok(()), Err)
    }
}
