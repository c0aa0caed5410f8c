//! Taking content in: hashing it, and placing it in memory or in chunks.

use bytes::Bytes;
use scree_codec::digest::{self, Algorithm};
use scree_io::Buf;
use scree_records::{ChunkBuf, ChunkWriter, Client, Hold, Permit, PoolId};

use crate::checksum::{Checksum, Kind};
use crate::error::{Code, Result};
use crate::frames::{Encoder, FRAME_BYTES, Framing, Recipe};
use crate::hasher::{self, Hasher};
use crate::stored::Data;

pub const INLINE_BYTES_MAX: u64 = 64 << 10;
pub const REQUEST_BYTES_MAX: u64 = 5 << 30;
/// How much is hashed before other tasks get a turn.
const TURN_BYTES: usize = 4 * FRAME_BYTES;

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
    /// Fills `buf[..len]` and gives the count, which is less only where a source of unknown
    /// length ends.
    async fn fill_front(&mut self, buf: Buf, len: usize) -> Result<(Buf, usize)>;
    /// Fills `buf`, or truncates it to what there is.
    async fn fill(&mut self, buf: Buf) -> Result<Buf> {
        let len = buf.len();
        let (mut buf, filled) = self.fill_front(buf, len).await?;
        buf.truncate(filled);
        Ok(buf)
    }
    /// Called at the end, before anything is committed.
    fn verify(&mut self, digested: &Digested) -> Result<()>;
}

/// Verified content that no record lists yet.
pub struct Ingested {
    pub data: Data,
    pub digested: Digested,
    pub framing: Option<Framing>,
    pub permit: Option<Permit>,
    /// Keeps the chunks from being swept, so it must outlive the commit that lists them.
    pub hold: Option<Hold>,
}

pub struct Ingest<'a> {
    pub client: &'a Client,
    pub hasher: &'a Hasher,
    /// With the other cores, which is worth it for chunks.
    pub shared_hasher: &'a Hasher,
}

/// Where content goes, and in what form.
pub struct Destination<'a> {
    pub owner: &'a Bytes,
    pub pool: PoolId,
    pub recipe: Recipe,
}

impl Ingest<'_> {
    pub async fn object(&self, source: &mut impl Source, to: &Destination<'_>) -> Result<Ingested> {
        // Content inside a record would be in the default pool.
        let inline_max = if to.pool == PoolId::DEFAULT { INLINE_BYTES_MAX } else { 0 };
        let Some(length) = source.length().filter(|length| *length <= inline_max) else {
            return Box::pin(self.stream(source, to, inline_max)).await;
        };
        let mut ingested = self.in_memory(source, length as usize, length as usize).await?;
        if let Some(mut encoder) = Encoder::new(&to.recipe) {
            let frame = encoder.encode(&ingested.data.inline);
            if to.recipe.key.is_some() || frame.len() < length as usize {
                (ingested.data.inline, ingested.framing) = (frame.into(), Some(encoder.framing));
            }
        }
        Ok(ingested.veiled(&to.recipe))
    }

    pub async fn part(&self, source: &mut impl Source, to: &Destination<'_>) -> Result<Ingested> {
        self.stream(source, to, 0).await
    }

    async fn stream(
        &self,
        source: &mut impl Source,
        to: &Destination<'_>,
        inline_max: u64,
    ) -> Result<Ingested> {
        if source.length().is_some_and(|length| length > REQUEST_BYTES_MAX) {
            return Err(Code::EntityTooLarge.into());
        }
        let writer = self.client.write_chunks(to.owner.clone(), to.pool);
        match Encoder::new(&to.recipe) {
            Some(encoder) => Ok(self.in_frames(source, writer, encoder).await?.veiled(&to.recipe)),
            None => self.in_chunks(source, writer, inline_max).await,
        }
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
        digests.feed(inline.clone()).await;
        let digested = digests.finish().await;
        source.verify(&digested)?;
        let data = Data { inline, chunks: Vec::new() };
        Ok(Ingested { data, digested, framing: None, permit: Some(permit), hold: None })
    }

    /// Content of unknown length stays in memory if it ends within `inline_max` bytes.
    async fn in_chunks(
        &self,
        source: &mut impl Source,
        mut writer: ChunkWriter,
        inline_max: u64,
    ) -> Result<Ingested> {
        let mut digests = Digests::new(self.shared_hasher, source.wanted());
        let (mut data, mut permit) = (Data::default(), None);
        while source.has_more().await? {
            let left = digests.left_of(source)?;
            let mut chunk = writer.buffer(left.try_into().unwrap_or(usize::MAX)).await?;
            // Piece by piece, so that little is left to hash when the last has arrived.
            while !chunk.is_empty() {
                let (len, filled);
                len = chunk.len().min(hasher::PIECE_BYTES);
                (chunk.buf, filled) = source.fill_front(chunk.buf, len).await?;
                digests.feed(chunk.buf.share_front(filled)).await;
                if filled < len {
                    chunk.buf.truncate(0);
                }
            }
            if digests.size <= inline_max {
                (data.inline, permit) = (chunk.buf.whole().to_vec().into(), Some(chunk.permit));
            } else {
                // Keeps the chunk within the budget for as long as the hasher has its pieces.
                let _counted = writer.push(chunk);
                digests.md5.settle().await;
            }
        }
        let digested = digests.finish().await;
        source.verify(&digested)?;
        Ingested { data, digested, framing: None, permit, hold: None }.with_run(writer).await
    }

    async fn in_frames(
        &self,
        source: &mut impl Source,
        writer: ChunkWriter,
        mut encoder: Encoder,
    ) -> Result<Ingested> {
        let mut digests = Digests::new(self.hasher, source.wanted());
        let mut packer = Packer { writer, chunk: None, filled: 0 };
        while source.has_more().await? {
            let left = digests.left_of(source)?;
            // First, so that only an upload within the memory budget holds a piece.
            packer.open(encoder.bound(left)).await?;
            let piece = Buf::unpooled(left.min(TURN_BYTES as u64) as usize);
            let piece = source.fill(piece).await?.freeze();
            digests.md5.settle().await;
            digests.feed(piece.clone()).await;
            let frames = encoder.encode(&piece);
            packer.write(&frames, encoder.bound(left - piece.len() as u64)).await?;
            scree_io::yield_now().await;
        }
        let digested = digests.finish().await;
        source.verify(&digested)?;
        packer.write(&encoder.index(), 0).await?;
        packer.push();
        let (data, framing) = (Data::default(), Some(encoder.framing));
        Ingested { data, digested, framing, permit: None, hold: None }.with_run(packer.writer).await
    }
}

impl Ingested {
    async fn with_run(mut self, writer: ChunkWriter) -> Result<Self> {
        let (run, hold) = writer.finish().await?;
        self.data.chunks.extend(Some(run).filter(|run| run.len > 0));
        Ok(Self { hold: Some(hold), ..self })
    }

    fn veiled(mut self, recipe: &Recipe) -> Self {
        if let Some(key) = recipe.key.as_ref().filter(|_| recipe.hides_md5) {
            let veiled = key.derive("etag", &self.digested.md5);
            self.digested.md5.copy_from_slice(&veiled.0[..16]);
        }
        self
    }
}

/// Copies bytes of any length into whole chunks.
struct Packer {
    writer: ChunkWriter,
    chunk: Option<ChunkBuf>,
    filled: usize,
}

impl Packer {
    /// No more than `bound` bytes may follow, so a chunk that is cut to that is the last.
    async fn open(&mut self, bound: u64) -> Result<&mut ChunkBuf> {
        Ok(match &mut self.chunk {
            Some(chunk) => chunk,
            none => none.insert(self.writer.buffer(bound.try_into().unwrap_or(usize::MAX)).await?),
        })
    }

    async fn write(&mut self, mut bytes: &[u8], later_bytes_max: u64) -> Result<()> {
        while !bytes.is_empty() {
            let from = self.filled;
            let room = &mut self.open(bytes.len() as u64 + later_bytes_max).await?[from..];
            let (count, fills) = (room.len().min(bytes.len()), room.len() <= bytes.len());
            room[..count].copy_from_slice(&bytes[..count]);
            (self.filled, bytes) = (from + count, &bytes[count..]);
            if fills {
                self.push();
            }
        }
        Ok(())
    }

    fn push(&mut self) {
        if let Some(mut chunk) = self.chunk.take() {
            chunk.buf.truncate(std::mem::take(&mut self.filled));
            self.writer.push(chunk);
        }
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

    /// The most that may still come from a source that has more.
    fn left_of(&self, source: &impl Source) -> Result<u64> {
        match source.length().unwrap_or(REQUEST_BYTES_MAX) - self.size {
            0 => Err(Code::EntityTooLarge.into()),
            left => Ok(left),
        }
    }

    async fn feed(&mut self, bytes: Bytes) {
        self.size += bytes.len() as u64;
        self.md5.feed(bytes.clone());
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
