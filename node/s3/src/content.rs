//! Stored bytes on their way out, to a client or into a copy.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf as _, Bytes};
use scree_client::{ChunkReader, Client, Hold};
use scree_io::Buf;

use crate::checksum::Kind;
use crate::error::{Code, Result};
use crate::ingest::{Digested, Source, Wanted};
use crate::stored::Data;

#[derive(Default)]
pub struct Content {
    ready: VecDeque<Bytes>,
    reader: Option<Box<ChunkReader>>,
    /// The memory that this keeps alive, apart from chunks, which the reader accounts for.
    pub resident_bytes: usize,
}

impl From<Bytes> for Content {
    fn from(bytes: Bytes) -> Self {
        Self { resident_bytes: bytes.len(), ready: [bytes].into(), reader: None }
    }
}

impl Content {
    /// `range` must lie within the object.
    pub fn new(client: &Client, hold: Hold, data: Data, range: Range<u64>) -> Self {
        if data.chunks.is_empty() {
            let slice = data.inline.slice(range.start as usize..range.end as usize);
            return Self { resident_bytes: data.inline.len(), ..slice.into() };
        }
        let reader = Box::new(client.read_chunks(hold, data.chunks, range));
        Self { ready: VecDeque::new(), reader: Some(reader), resident_bytes: 0 }
    }

    /// Makes sure that some bytes are ready, unless there are no more.
    pub async fn fetch(&mut self) -> Result<bool> {
        if self.ready.is_empty()
            && let Some(reader) = &mut self.reader
        {
            self.ready = reader.next().await?.unwrap_or_default().into();
        }
        Ok(!self.ready.is_empty())
    }

    pub fn take_ready(&mut self) -> impl Iterator<Item = Bytes> {
        self.ready.drain(..)
    }
}

pub struct CopySource {
    content: Content,
    length: u64,
    copied: u64,
    checksum: Option<Kind>,
}

impl CopySource {
    pub fn new(
        client: &Client,
        hold: Hold,
        data: Data,
        range: Range<u64>,
        checksum: Option<Kind>,
    ) -> Self {
        let length = range.end - range.start;
        Self { content: Content::new(client, hold, data, range), length, copied: 0, checksum }
    }
}

impl Source for CopySource {
    fn length(&self) -> Option<u64> {
        Some(self.length)
    }

    fn wanted(&self) -> Wanted {
        Wanted { sha256: false, checksum: self.checksum }
    }

    async fn has_more(&mut self) -> Result<bool> {
        Ok(self.copied < self.length)
    }

    async fn fill(&mut self, mut buf: Buf) -> Result<Buf> {
        let mut filled = 0;
        while filled < buf.len() {
            self.content.fetch().await?;
            let piece = self.content.ready.front_mut().ok_or(Code::InternalError)?;
            let count = piece.len().min(buf.len() - filled);
            piece.copy_to_slice(&mut buf[filled..filled + count]);
            filled += count;
            self.content.ready.pop_front_if(|piece| piece.is_empty());
        }
        self.copied += filled as u64;
        Ok(buf)
    }

    /// The cluster has verified what it read.
    fn verify(&mut self, _: &Digested) -> Result<()> {
        Ok(())
    }
}
