//! Reading a range of bytes from runs of chunks.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use scree_io::Task;
use scree_protocol::{ChunkId, Request, stripe};

use crate::{CHUNK_BYTES, ChunkRun, Client, Error, Hold, Permit};

type Fetch = Task<Result<Vec<Bytes>, Error>>;

pub struct ChunkReader {
    client: Client,
    /// Of the runs, if they are held.
    pub(crate) owner: Option<u64>,
    _hold: Hold,
    runs: VecDeque<ChunkRun>,
    /// What has not been asked for yet, counted from the start of the first run.
    rest: Range<u64>,
    /// The next chunk, read while the caller sends this one.
    ahead: Option<(Fetch, Permit)>,
    /// Covers what the caller was given last.
    lent: Option<Permit>,
}

struct Part {
    chunk: ChunkId,
    chunk_len: usize,
    range: Range<usize>,
}

impl Client {
    /// A part of one chunk, in consecutive pieces, with no hold and outside the budget.
    pub async fn read_chunk(
        &self,
        chunk: ChunkId,
        chunk_len: usize,
        range: Range<usize>,
    ) -> Result<Vec<Bytes>, Error> {
        let (transport, pace) = (&*self.0.transport, &self.0.pace);
        self.persist(async |map| {
            stripe::read(transport, pace, map, chunk, chunk_len, range.clone()).await
        })
        .await
    }
}

impl ChunkReader {
    pub(crate) fn new(client: Client, hold: Hold, runs: Vec<ChunkRun>, range: Range<u64>) -> Self {
        Self {
            client,
            owner: hold.owner(),
            _hold: hold,
            runs: runs.into(),
            rest: range,
            ahead: None,
            lent: None,
        }
    }

    /// The next bytes, at most a chunk's worth, in consecutive pieces; `None` at the end.
    /// Drop them before calling again. After an error, or a dropped call, drop the reader.
    pub async fn next(&mut self) -> Result<Option<Vec<Bytes>>, Error> {
        let under_way = self.lent.take().is_some();
        let (fetch, permit) = match self.ahead.take() {
            Some(ahead) => ahead,
            None => {
                let Some(part) = self.next_part()? else { return Ok(None) };
                let (budget, len) = (&self.client.0.budget, part.range.len());
                let permit = if under_way {
                    budget.reserve_patiently(len).await?
                } else {
                    budget.reserve(len).await?
                };
                (self.fetch(part), permit)
            }
        };
        self.lent = Some(permit);
        // Never waits for the budget while holding some of it: readers could deadlock.
        if let Ok(Some(part)) = self.next_part()
            && let Some(permit) = self.client.0.budget.reserve_if_plenty(part.range.len())
        {
            self.ahead = Some((self.fetch(part), permit));
        }
        fetch.await.map(Some)
    }

    fn next_part(&mut self) -> Result<Option<Part>, Error> {
        if self.rest.is_empty() {
            return Ok(None);
        }
        while let Some(run) = self.runs.pop_front_if(|run| run.len <= self.rest.start) {
            self.rest = self.rest.start - run.len..self.rest.end - run.len;
        }
        // The record promises more bytes than its runs have.
        let run = self.runs.front().ok_or(Error::Corrupt)?;
        let index = self.rest.start / CHUNK_BYTES as u64;
        let base = index * CHUNK_BYTES as u64;
        let chunk_len = (run.len - base).min(CHUNK_BYTES as u64);
        Ok(Some(Part {
            chunk: ChunkId { pool: run.pool, run: run.id, index: index as u32 },
            chunk_len: chunk_len as usize,
            range: (self.rest.start - base) as usize
                ..(self.rest.end - base).min(chunk_len) as usize,
        }))
    }

    fn fetch(&mut self, Part { chunk, chunk_len, range }: Part) -> Fetch {
        self.rest.start += range.len() as u64;
        let (client, owner) = (self.client.clone(), self.owner);
        Task::spawn(async move {
            let read = client.read_chunk(chunk, chunk_len, range).await;
            // A chunk that was freed after the lease ran out looks like one that is lost.
            if let (Err(Error::Corrupt), Some(owner)) = (&read, owner) {
                client
                    .ask_owner(owner, || Request::ConfirmListed { owner, run: chunk.run })
                    .await?;
            }
            read
        })
    }
}
