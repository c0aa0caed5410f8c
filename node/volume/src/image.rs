//! A volume or a snapshot that is open.

use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use scree_records::Error::Corrupt;

use crate::attachment::Attachment;
use crate::fetch::bytes_of;
use crate::tree::{Map, Tree};
use crate::{Error, Result};

#[derive(Clone)]
pub(crate) enum Content {
    Volume(Rc<Attachment>),
    Snapshot(Rc<Tree>),
}

#[derive(Clone)]
pub struct Image {
    pub(crate) content: Content,
    pub(crate) size: u64,
}

/// Bytes that are all stored, or all a hole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stretch {
    pub len: u64,
    pub is_hole: bool,
}

async fn read_snapshot(tree: &Tree, range: Range<u64>) -> Result<Vec<Bytes>> {
    let map = tree.map(Vec::new(), range.clone(), usize::MAX).await?;
    match bytes_of(tree.volume.client(), &map.pieces, range).await {
        // Its runs go when it is deleted.
        Err(Error::Records(Corrupt)) => Box::pin(tree.confirm()).await.and(Err(Corrupt.into())),
        outcome => outcome,
    }
}

impl Image {
    /// As it was when it was opened.
    pub fn size(&self) -> u64 {
        self.size
    }

    fn check(&self, range: &Range<u64>) -> Result<()> {
        let is_inside = range.start <= range.end && range.end <= self.size;
        is_inside.then_some(()).ok_or_else(|| Error::invalid("that is beyond its end"))
    }

    pub(crate) fn attachment(&self) -> Result<&Attachment> {
        if let Content::Volume(attachment) = &self.content {
            Ok(attachment)
        } else {
            Err(Error::ReadOnly)
        }
    }

    /// In consecutive parts.
    pub async fn read(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        self.check(&range)?;
        self.read_unchecked(range).await
    }

    /// Beyond its end there are zeros.
    pub(crate) async fn read_unchecked(&self, range: Range<u64>) -> Result<Vec<Bytes>> {
        match &self.content {
            _ if range.is_empty() => Ok(Vec::new()),
            Content::Volume(it) => {
                it.with_engine(async |engine| engine.read(range.clone()).await).await
            }
            Content::Snapshot(tree) => Box::pin(read_snapshot(tree, range)).await,
        }
    }

    /// Returns once it is durable.
    pub async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        let attachment = self.attachment()?;
        self.check(&(offset..offset.saturating_add(data.len() as u64)))?;
        if data.is_empty() {
            return Ok(());
        }
        attachment.with_engine(async |engine| engine.write(offset, &data).await).await
    }

    /// Makes a hole, which reads as zeros. Returns once that is durable.
    pub async fn zero(&self, range: Range<u64>) -> Result<()> {
        let attachment = self.attachment()?;
        self.check(&range)?;
        if range.is_empty() {
            return Ok(());
        }
        attachment.with_engine(async |engine| engine.zero(range.clone()).await).await
    }

    /// The range is not empty.
    pub(crate) async fn map(&self, range: Range<u64>, limit: usize) -> Result<Map> {
        match &self.content {
            Content::Volume(it) => {
                it.with_engine(async |engine| engine.map(range.clone(), limit).await).await
            }
            Content::Snapshot(tree) => tree.map(Vec::new(), range, limit).await,
        }
    }

    /// Describes the start of the range, or all of it, after looking at about `effort` extents.
    pub async fn stretches(&self, range: Range<u64>, effort: usize) -> Result<Vec<Stretch>> {
        self.check(&range)?;
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let (Map { pieces, end }, mut at) = (self.map(range.clone(), effort).await?, range.start);
        let mut stretches = Vec::<Stretch>::new();
        let edges = pieces.iter().flat_map(|piece| [(piece.start, true), (piece.end, false)]);
        for (end, is_hole) in edges.chain([(end, true)]) {
            let len = end - std::mem::replace(&mut at, end);
            match stretches.last_mut() {
                Some(last) if last.is_hole == is_hole => last.len += len,
                _ => stretches.extend((len > 0).then_some(Stretch { len, is_hole })),
            }
        }
        Ok(stretches)
    }

    /// If this is the last handle on a volume, it returns once the volume is detached.
    pub async fn close(self) {
        if let Content::Volume(attachment) = self.content
            && let Some(attachment) = Rc::into_inner(attachment)
        {
            attachment.detach().await;
        }
    }
}
