//! Stored bytes on their way out, to a client or into a copy.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::{Buf as _, Bytes};
use scree_io::Buf;
use scree_records::{ChunkReader, Client, Hold};

use crate::checksum::Kind;
use crate::cipher::Secret;
use crate::error::{Code, Result};
use crate::frames::Decoder;
use crate::ingest::{Digested, Source, Wanted};
use crate::stored::{Data, Object};

/// Bytes as they are stored.
#[derive(Default)]
pub struct Raw {
    ready: VecDeque<Bytes>,
    reader: Option<Box<ChunkReader>>,
}

impl Raw {
    /// `range` must lie within the data.
    pub fn new(client: &Client, hold: Hold, data: Data, range: Range<u64>) -> Self {
        if data.chunks.is_empty() {
            let slice = data.inline.slice(range.start as usize..range.end as usize);
            return Self { ready: [slice].into(), reader: None };
        }
        let reader = Box::new(client.read_chunks(hold, data.chunks, range));
        Self { ready: VecDeque::new(), reader: Some(reader) }
    }

    async fn fetch(&mut self) -> Result<()> {
        if self.ready.is_empty()
            && let Some(reader) = &mut self.reader
        {
            self.ready = reader.next().await?.unwrap_or_default().into();
        }
        Ok(())
    }

    /// Empty at the end.
    pub async fn next(&mut self) -> Result<VecDeque<Bytes>> {
        self.fetch().await?;
        Ok(std::mem::take(&mut self.ready))
    }

    pub async fn copy_to(&mut self, mut out: &mut [u8]) -> Result<()> {
        while !out.is_empty() {
            self.fetch().await?;
            out = copy_some(&mut self.ready, out)?;
        }
        Ok(())
    }

    pub async fn take(&mut self, len: usize) -> Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.copy_to(&mut bytes).await.map(|()| bytes)
    }
}

/// Returns what is left to fill.
fn copy_some<'o>(ready: &mut VecDeque<Bytes>, out: &'o mut [u8]) -> Result<&'o mut [u8]> {
    let piece = ready.front_mut().ok_or(Code::InternalError)?;
    let (filled, rest) = out.split_at_mut(piece.len().min(out.len()));
    piece.copy_to_slice(filled);
    ready.pop_front_if(|piece| piece.is_empty());
    Ok(rest)
}

/// Bytes as they were uploaded.
#[derive(Default)]
pub struct Content {
    raw: Raw,
    decoder: Option<Box<Decoder>>,
    /// The memory that this keeps alive, apart from chunks, which the reader accounts for.
    pub resident_bytes: usize,
}

impl From<Bytes> for Content {
    fn from(bytes: Bytes) -> Self {
        let resident_bytes = bytes.len();
        Self { resident_bytes, raw: Raw { ready: [bytes].into(), reader: None }, decoder: None }
    }
}

impl Content {
    /// `range` must lie within the object.
    pub fn new(
        client: &Client,
        hold: Hold,
        object: Object,
        key: Option<Secret>,
        range: Range<u64>,
    ) -> Self {
        let Object { summary, attributes, data } = object;
        let resident_bytes = if data.chunks.is_empty() { summary.size as usize } else { 0 };
        if !attributes.is_framed() {
            return Self {
                raw: Raw::new(client, hold, data, range),
                decoder: None,
                resident_bytes,
            };
        }
        let decoder = Decoder::new(client, hold, data, &attributes.segments, key, range);
        Self { raw: Raw::default(), decoder: Some(Box::new(decoder)), resident_bytes }
    }

    /// Makes sure that some bytes are ready, unless there are no more.
    pub async fn fetch(&mut self) -> Result<bool> {
        match &mut self.decoder {
            Some(decoder) if self.raw.ready.is_empty() => {
                self.raw.ready = Box::pin(decoder.next()).await?;
            }
            _ => self.raw.fetch().await?,
        }
        Ok(!self.raw.ready.is_empty())
    }

    pub fn take_ready(&mut self) -> impl Iterator<Item = Bytes> {
        self.raw.ready.drain(..)
    }
}

pub struct CopySource {
    content: Content,
    length: u64,
    copied: u64,
    checksum: Option<Kind>,
}

impl CopySource {
    pub fn new(content: Content, length: u64, checksum: Option<Kind>) -> Self {
        Self { content, length, copied: 0, checksum }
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

    async fn fill_front(&mut self, mut buf: Buf, len: usize) -> Result<(Buf, usize)> {
        let mut rest = &mut buf[..len];
        while !rest.is_empty() {
            self.content.fetch().await?;
            rest = copy_some(&mut self.content.raw.ready, rest)?;
        }
        self.copied += len as u64;
        Ok((buf, len))
    }

    /// The cluster has verified what it read.
    fn verify(&mut self, _: &Digested) -> Result<()> {
        Ok(())
    }
}
