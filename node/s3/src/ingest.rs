//! Taking content in: hashing it, and placing it in memory or in chunks.

use bytes::Bytes;
use scree_client::{Client, Hold, Permit, PoolId};
use scree_codec::digest::{self, Algorithm};
use scree_io::Buf;

use crate::checksum::{Checksum, Kind};
use crate::error::{Code, Result};
use crate::hasher::{self, Hasher};
use crate::stored::Data;

pub const INLINE_BYTES_MAX: u64 = 64 << 10;
pub const REQUEST_BYTES_MAX: u64 = 5 << 30;
/// How much is hashed before other tasks get a turn.
const TURN_BYTES: usize = 256 << 10;

/// The digests needed besides MD5.
pub struct Wanted {
    pub sha256: bool,
    pub checksum: Option<Kind>,
}

pub struct Digested {
    pub size: u64,
    pub md5: [u8; 16],
    pub sha256: Option<Vec<u8>>,
    pub checksum: Option<Checksum>,
}

pub trait Source {
    fn length(&self) -> Option<u64>;
    fn wanted(&self) -> Wanted;
    /// Fails if the answer contradicts [`Self::length`].
    async fn has_more(&mut self) -> Result<bool>;
    /// Fills `buf`, which is truncated only at the end of a source of unknown length.
    async fn fill(&mut self, buf: Buf) -> Result<Buf>;
    /// Called at the end, before anything is committed.
    fn verify(&mut self, digested: &Digested) -> Result<()>;
}

/// Verified content that no record lists yet.
pub struct Ingested {
    pub data: Data,
    pub digested: Digested,
    pub permit: Option<Permit>,
    /// Keeps the chunks from being swept, so it must outlive the commit that lists them.
    pub hold: Option<Hold>,
}

pub struct Ingest<'a> {
    pub client: &'a Client,
    pub hasher: &'a Hasher,
}

impl Ingest<'_> {
    pub async fn object(
        &self,
        source: &mut impl Source,
        owner: &Bytes,
        pool: PoolId,
    ) -> Result<Ingested> {
        // Content inside a record would be in the default pool.
        let inline_max = if pool == PoolId::DEFAULT { INLINE_BYTES_MAX } else { 0 };
        match source.length() {
            Some(length) if length <= inline_max => {
                self.in_memory(source, length as usize, length as usize).await
            }
            _ => Box::pin(self.in_chunks(source, owner, pool, inline_max)).await,
        }
    }

    pub async fn part(
        &self,
        source: &mut impl Source,
        owner: &Bytes,
        pool: PoolId,
    ) -> Result<Ingested> {
        self.in_chunks(source, owner, pool, 0).await
    }

    /// `charge` says how much memory the operation needs for a document of a given length.
    pub async fn document(
        &self,
        source: &mut impl Source,
        limit: usize,
        charge: fn(usize) -> usize,
    ) -> Result<Ingested> {
        match source.length().unwrap_or(limit as u64) {
            length if length > limit as u64 => Err(Code::MaxMessageLengthExceeded.into()),
            length => self.in_memory(source, length as usize, charge(length as usize)).await,
        }
    }

    async fn in_memory(
        &self,
        source: &mut impl Source,
        capacity: usize,
        charge: usize,
    ) -> Result<Ingested> {
        let permit = self.client.reserve(charge).await?;
        let inline = source.fill(Buf::unpooled(capacity)).await?.freeze();
        if source.has_more().await? {
            return Err(Code::MaxMessageLengthExceeded.into());
        }
        let mut digests = Digests::new(self.hasher, source.wanted());
        digests.update(inline.clone()).await;
        let digested = digests.finish().await;
        source.verify(&digested)?;
        let data = Data { inline, chunks: Vec::new() };
        Ok(Ingested { data, digested, permit: Some(permit), hold: None })
    }

    /// Content of unknown length stays in memory if it ends within `inline_max` bytes.
    async fn in_chunks(
        &self,
        source: &mut impl Source,
        owner: &Bytes,
        pool: PoolId,
        inline_max: u64,
    ) -> Result<Ingested> {
        if source.length().is_some_and(|length| length > REQUEST_BYTES_MAX) {
            return Err(Code::EntityTooLarge.into());
        }
        let mut writer = self.client.write_chunks(owner.clone(), pool);
        let mut digests = Digests::new(self.hasher, source.wanted());
        let (mut data, mut permit) = (Data::default(), None);
        while source.has_more().await? {
            let left = source.length().unwrap_or(REQUEST_BYTES_MAX) - digests.size;
            if left == 0 {
                return Err(Code::EntityTooLarge.into());
            }
            let mut chunk = writer.buffer(left.try_into().unwrap_or(usize::MAX)).await?;
            chunk.buf = source.fill(chunk.buf).await?;
            if digests.size + chunk.len() as u64 <= inline_max {
                (data.inline, permit) = (chunk.buf.freeze(), Some(chunk.permit));
                digests.update(data.inline.clone()).await;
            } else {
                digests.update(writer.push(chunk)).await;
            }
        }
        let digested = digests.finish().await;
        source.verify(&digested)?;
        let (run, hold) = writer.finish().await?;
        data.chunks.extend(Some(run).filter(|run| run.len > 0));
        Ok(Ingested { data, digested, permit, hold: Some(hold) })
    }
}

struct Digests<'a> {
    size: u64,
    md5: hasher::Stream<'a>,
    sha256: Option<digest::Hasher>,
    checksum: Option<(Kind, digest::Hasher)>,
}

impl<'a> Digests<'a> {
    fn new(hasher: &'a Hasher, wanted: Wanted) -> Self {
        Self {
            size: 0,
            md5: hasher.stream(),
            sha256: wanted.sha256.then(|| digest::Hasher::new(Algorithm::Sha256)),
            checksum: wanted.checksum.map(|kind| (kind, digest::Hasher::new(kind.algorithm()))),
        }
    }

    async fn update(&mut self, bytes: Bytes) {
        self.size += bytes.len() as u64;
        self.md5.update(bytes.clone()).await;
        for hasher in self.sha256.iter_mut().chain(self.checksum.as_mut().map(|(_, hasher)| hasher))
        {
            for piece in bytes.chunks(TURN_BYTES) {
                hasher.update(piece);
                if piece.len() == TURN_BYTES {
                    scree_io::yield_now().await;
                }
            }
        }
    }

    async fn finish(&mut self) -> Digested {
        let checksum = self.checksum.take();
        Digested {
            size: self.size,
            md5: self.md5.finish().await,
            sha256: self.sha256.take().map(digest::Hasher::finish),
            checksum: checksum.map(|(kind, hasher)| Checksum {
                kind,
                digest: hasher.finish(),
                parts: 0,
            }),
        }
    }
}
