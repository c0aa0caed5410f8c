//! Reading ahead of a reader that goes through a file. Runs never change, so no block gets stale.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::Shared;
use scree_io::{Task, spawn};
use tokio::sync::OwnedSemaphorePermit;

use super::File;
use super::read::read_run;
use super::source::{common, length, steps};
use crate::Result;
use crate::body::Run;

/// A fragment of a whole chunk, at the usual coding.
pub(super) const BLOCK_BYTES: u64 = 1 << 20;
const WINDOW_BYTES_MAX: u64 = 32 << 20;
/// The kernel's reads come a little out of order.
const SLACK_BYTES: u64 = 4 << 20;
const STREAK_BYTES_MIN: u64 = 256 << 10;
/// A smaller extent is not worth a block.
const EXTENT_BYTES_MIN: u64 = 64 << 10;
const BLOCKS_MAX: usize = 64;

#[derive(Default)]
pub(super) struct Ahead {
    /// Where the reader has got to, and how much it has read on the way there.
    position: u64,
    streak: u64,
    /// Blocks have been asked for up to here.
    asked: u64,
    blocks: VecDeque<Block>,
}

struct Block {
    run: Run,
    range: Range<u64>,
    /// In the file, of the last part that it was fetched for.
    needed_until: u64,
    data: Shared<Task<Result<Vec<Bytes>>>>,
    _memory: OwnedSemaphorePermit,
}

impl File {
    pub(super) fn read_ahead(self: &Rc<Self>, read: &Range<u64>) {
        let ahead = &mut *self.ahead.borrow_mut();
        if read.start.abs_diff(ahead.position) > SLACK_BYTES.min(ahead.streak) {
            *ahead = Ahead::default();
        }
        (ahead.position, ahead.streak) =
            (ahead.position.max(read.end), ahead.streak + length(read));
        ahead.blocks.retain(|block| block.needed_until + SLACK_BYTES > read.start);
        let end = (ahead.position + (2 * ahead.streak).min(WINDOW_BYTES_MAX))
            .next_multiple_of(BLOCK_BYTES);
        let wanted = ahead.asked.max(ahead.position)..end.min(self.size());
        if ahead.streak > length(read) && ahead.streak >= STREAK_BYTES_MIN && !wanted.is_empty() {
            ahead.asked = end;
            let file = self.clone();
            // A failure is left for the read itself to meet.
            spawn(async move { _ = file.ask_for(wanted).await });
        }
    }

    async fn ask_for(&self, range: Range<u64>) -> Result<()> {
        for (it, source) in
            self.map(range).await?.1.iter().filter(|(it, _)| length(it) >= EXTENT_BYTES_MIN)
        {
            let Some((run, part, lister)) = source.in_run(it) else { continue };
            if run.is_local() || self.blob(run.blob()).is_some() {
                continue;
            }
            self.hold(&run, lister).await?;
            for needed in steps(part.clone(), BLOCK_BYTES) {
                let (ahead, start) =
                    (&mut *self.ahead.borrow_mut(), needed.start / BLOCK_BYTES * BLOCK_BYTES);
                let (range, needed_until) = (
                    start..(start + BLOCK_BYTES).min(run.len()),
                    needed.end - part.start + it.start,
                );
                if let Some(block) =
                    ahead.blocks.iter_mut().find(|it| it.run == run && it.range == range)
                {
                    block.needed_until = block.needed_until.max(needed_until);
                } else if ahead.blocks.len() < BLOCKS_MAX
                    && let Ok(_memory) =
                        self.mount.read_ahead.clone().try_acquire_many_owned(length(&range) as u32)
                {
                    let (cells, whole) = (self.mount.cells.clone(), range.clone());
                    let data =
                        Task::spawn(async move { read_run(&cells, run, whole).await }).shared();
                    ahead.blocks.push_back(Block { run, range, needed_until, data, _memory });
                }
            }
        }
        Ok(())
    }

    /// From a block that has been asked for.
    pub(super) async fn read_earlier(&self, run: &Run, range: &Range<u64>) -> Option<Vec<Bytes>> {
        let is_it = |block: &&Block| block.run == *run && block.range.contains(&range.start);
        let (mut at, data) = self
            .ahead
            .borrow()
            .blocks
            .iter()
            .find(is_it)
            .map(|it| (it.range.start, it.data.clone()))?;
        let cut = |part: Bytes| {
            let start = at;
            at += part.len() as u64;
            let wanted = common(&(start..at), range);
            (!wanted.is_empty())
                .then(|| part.slice((wanted.start - start) as usize..(wanted.end - start) as usize))
        };
        Some(data.await.ok()?.into_iter().filter_map(cut).collect())
    }
}
