//! Finding what differs between two images.
//!
//! The maps show where the two may differ. Cleaning moves blocks that have not changed, so the
//! bytes are compared too.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use scree_io::{Task, random, sleep, spawn};
use scree_records::{Change, Expect};

use super::{Begin, DATA_BYTES_MAX, Frame, Mark, frames_of};
use crate::head::TEMPORARY;
use crate::piece::{self, Piece};
use crate::stored::kind;
use crate::volume::{Frozen, Volume};
use crate::{BLOCK, Image, Result, Volumes};

const PIECES_AT_ONCE: usize = 4096;
/// Parts that may differ share a read if they are no further apart.
const GAP_BYTES_MAX: u64 = 32 << 10;
const AHEAD_BYTES_MAX: u64 = 16 << 20;
const AHEAD_READS_MAX: usize = 32;

/// A part of the volume that may differ.
struct Suspect {
    range: Range<u64>,
    has_old: bool,
    has_new: bool,
}

pub(crate) struct Changes {
    old: Option<Image>,
    new: Image,
    /// The maps have been compared up to here.
    mapped: u64,
    suspects: VecDeque<Suspect>,
    /// Each with the bytes that it reads.
    ahead: VecDeque<(u64, Task<Result<Vec<Frame>>>)>,
}

impl Changes {
    pub fn new(old: Option<Image>, new: Image) -> Self {
        Self { old, new, mapped: 0, suspects: VecDeque::new(), ahead: VecDeque::new() }
    }

    /// The next frames, which may be none; `None` at the end.
    pub async fn next(&mut self) -> Result<Option<Vec<Frame>>> {
        while self.suspects.is_empty() && self.ahead.len() < 2 && self.mapped < self.new.size {
            self.compare_maps().await?;
        }
        while self.ahead.len() < AHEAD_READS_MAX
            && self.ahead.iter().map(|(bytes, _)| bytes).sum::<u64>() < AHEAD_BYTES_MAX
            && let Some(suspect) = self.suspects.pop_front()
        {
            let bytes = if suspect.has_new { suspect.range.end - suspect.range.start } else { 0 };
            self.ahead.push_back((
                bytes,
                Task::spawn(compare(self.old.clone(), self.new.clone(), suspect)),
            ));
        }
        let Some((_, frames)) = self.ahead.pop_front() else { return Ok(None) };
        frames.await.map(Some)
    }

    async fn compare_maps(&mut self) -> Result<()> {
        let new = self.new.map(self.mapped..self.new.size, PIECES_AT_ONCE).await?;
        let (old, end) = match &self.old {
            Some(old) => {
                old.map(self.mapped..new.end, PIECES_AT_ONCE).await.map(|it| (it.pieces, it.end))?
            }
            None => (Vec::new(), new.end),
        };
        let edges = old.iter().chain(&new.pieces).flat_map(|piece| [piece.start, piece.end]);
        let mut edges = Vec::from_iter(edges.map(|edge| edge.min(end)));
        edges.sort_unstable();
        edges.dedup();
        for range in edges.windows(2).map(|pair| pair[0]..pair[1]) {
            let [old, new] =
                [&old, &new.pieces].map(|pieces| piece::within(pieces, range.clone()).next());
            if !is_same(old.as_ref(), new.as_ref()) {
                self.suspect(Suspect { range, has_old: old.is_some(), has_new: new.is_some() });
            }
        }
        self.mapped = end;
        Ok(())
    }

    /// No piece is longer than a frame may be.
    fn suspect(&mut self, next: Suspect) {
        let fits = |last: &Suspect| match (last.has_new, next.has_new) {
            (false, false) => last.range.end == next.range.start,
            (true, true) => {
                next.range.start - last.range.end <= GAP_BYTES_MAX
                    && next.range.end - last.range.start <= DATA_BYTES_MAX as u64
                    && last.range.start.is_multiple_of(BLOCK)
            }
            _ => false,
        };
        match self.suspects.back_mut().filter(|last| fits(last)) {
            Some(last) => {
                last.has_old |= next.has_old || last.range.end < next.range.start;
                last.range.end = next.range.end;
            }
            None => self.suspects.push_back(next),
        }
    }
}

fn is_same(old: Option<&Piece>, new: Option<&Piece>) -> bool {
    let place = |piece: &Piece| match &piece.source {
        piece::Source::Stored(run, at) => Some((run.chunk.id, *at)),
        _ => None,
    };
    match (old, new) {
        (Some(old), Some(new)) => place(old).is_some() && place(old) == place(new),
        (old, new) => old.is_none() && new.is_none(),
    }
}

async fn compare(
    old: Option<Image>,
    new: Image,
    Suspect { range, has_old, has_new }: Suspect,
) -> Result<Vec<Frame>> {
    if !has_new {
        return Ok(vec![Frame::Zero(range)]);
    }
    let old = match old.filter(|_| has_old) {
        Some(old) => Some(old.read_unchecked(range.clone()).await?.concat()),
        None => None,
    };
    let new = Bytes::from(new.read_unchecked(range.clone()).await?.concat());
    Ok(frames_of(range.start, old.as_deref(), &new))
}

/// A diff that is being made.
pub struct Export {
    begin: Option<Begin>,
    changes: Option<Changes>,
    /// The snapshot that was taken for it.
    temporary: Option<(Volume, String)>,
    _renewing: Option<Task<()>>,
}

fn mark(name: &str, frozen: &Frozen) -> Mark {
    Mark { id: frozen.snapshot.id, name: name.into(), created_ms: frozen.snapshot.created_ms }
}

impl Volumes {
    /// Without `to`, it is of the volume as it is now, which may go on being written.
    pub async fn export(&self, name: &str, from: Option<&str>, to: Option<&str>) -> Result<Export> {
        let volume = self.find_to_alter(name).await?;
        let (mut export, own_name) = (
            Export { begin: None, changes: None, temporary: None, _renewing: None },
            format!("{TEMPORARY}{:016x}", random()),
        );
        if to.is_none() {
            export.temporary = Some((volume.clone(), own_name.clone()));
            volume.take_snapshot(&own_name).await?;
            export._renewing =
                Some(Task::spawn(renew(volume.clone(), own_name.clone(), self.tuning.knock)));
        }
        let (head, new) = self.frozen(&volume, to.unwrap_or(&own_name)).await?;
        let old = match from {
            Some(from) => Some((from, self.frozen(&volume, from).await?.1)),
            None => None,
        };
        let (from, to) =
            (old.as_ref().map(|(name, old)| mark(name, old)), to.map(|to| mark(to, &new)));
        let image = |frozen| self.image_of(volume.clone(), &head, frozen);
        export.changes = Some(Changes::new(old.as_ref().map(|(_, old)| image(old)), image(&new)));
        export.begin = Some(Begin { size: new.snapshot.size, from, to });
        Ok(export)
    }
}

impl Export {
    /// The next frames, which may be none; `None` after the last. After an error, drop it.
    pub async fn next(&mut self) -> Result<Option<Vec<Frame>>> {
        if let Some(begin) = self.begin.take() {
            return Ok(Some(vec![Frame::Begin(begin)]));
        }
        let Some(changes) = &mut self.changes else { return Ok(None) };
        if let Some(frames) = changes.next().await? {
            return Ok(Some(frames));
        }
        self.changes = None;
        remove(self.temporary.take()).await;
        Ok(Some(vec![Frame::End]))
    }
}

impl Drop for Export {
    fn drop(&mut self) {
        self.temporary.take().into_iter().for_each(|it| spawn(remove(Some(it))));
    }
}

/// If this fails, the keeper does it.
async fn remove(temporary: Option<(Volume, String)>) {
    if let Some((volume, name)) = temporary {
        _ = volume.delete_snapshot(&name).await;
    }
}

/// Gives the snapshot a new stamp now and then, which shows the keeper that it is in use.
async fn renew(volume: Volume, name: String, interval: Duration) {
    let (family, name) =
        (volume.family.making_room(), volume.name(kind::SNAPSHOT, name.as_bytes()));
    loop {
        sleep(interval).await;
        if let Ok(Some((stamp, record))) = family.get(&name).await {
            _ = family
                .commit(
                    vec![(name.clone(), Expect::At(stamp))],
                    vec![Change::Put(name.clone(), record)],
                )
                .await;
        }
    }
}
