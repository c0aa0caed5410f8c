//! Writing a page's new blocks to runs, along with what is left in the runs that it gives up.

use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use rustc_hash::{FxHashMap, FxHashSet};
use scree_records::Error::Corrupt;
use scree_records::Hold;

use super::Engine;
use super::fold::{Aim, Job};
use crate::fetch::fetch;
use crate::page::{Page, Tally};
use crate::piece::{Piece, Run, Source, overlay};
use crate::shape::Place;
use crate::{Error, Result};

impl Engine {
    /// The same content, in runs that the page may list. Keep the holds until it is committed.
    pub(super) async fn clean(
        &self,
        job: &Job,
        place: Place,
        old: &Page,
        pieces: Vec<Piece>,
    ) -> Result<(Vec<Piece>, Vec<Hold>)> {
        let staying = self.staying(job, place, old, &pieces);
        let stays = |piece: &Piece| {
            piece.is_zero() || piece.run().is_some_and(|run| staying.contains(&run.chunk.id))
        };
        let (kept, moving): (Vec<_>, Vec<_>) = pieces.into_iter().partition(stays);
        let (mut stored, mut holds) = (Vec::with_capacity(moving.len()), Vec::new());
        for group in self.in_runs(moving) {
            let (fetched, unreadable) = self.fetch_what_is_readable(group).await?;
            if !fetched.is_empty() {
                let (pieces, hold) = self.write_run(job, fetched).await?;
                stored.extend(overlay(pieces, unreadable));
                holds.push(hold);
            } else {
                stored.extend(unreadable);
            }
        }
        Ok((overlay(kept, stored), holds))
    }

    /// The runs that the page goes on listing. A parent's are never among them.
    fn staying(&self, job: &Job, place: Place, old: &Page, pieces: &[Piece]) -> FxHashSet<u128> {
        let listed = FxHashSet::from_iter(old.runs.iter().map(|run| run.chunk.id));
        let (mut uses, mut new_bytes) = (FxHashMap::<u128, (&Run, u64)>::default(), 0);
        for piece in pieces.iter().filter(|piece| !piece.is_zero()) {
            match piece.run().filter(|run| run.is_bulk || listed.contains(&run.chunk.id)) {
                Some(run) => uses.entry(run.chunk.id).or_insert((run, 0)).1 += piece.len(),
                None => new_bytes += piece.len(),
            }
        }
        let mut runs = Vec::from_iter(uses.into_values());
        let is_own = |run: &Run| {
            run.born > job.shared || run.born == job.version.generation && job.aim == Aim::Fold
        };
        let own = || runs.iter().filter(|(run, _)| is_own(run));
        let live_bytes = new_bytes + own().map(|(_, live)| live).sum::<u64>();
        let mut waste: u64 = own().map(|(run, live)| run.chunk.len - live).sum();
        let is_focus = job.focus == Some(place);
        let waste_max = match job.aim {
            // While writes go on, a run is better left to die further.
            Aim::Fold => live_bytes / 4 * 3 + self.tuning.push_bytes_min,
            _ if is_focus => Tally::waste_when_idle(live_bytes),
            _ => u64::MAX,
        };
        let mut room = if job.aim == Aim::MakeRoom { self.tuning.run_bytes_max } else { u64::MAX };
        runs.sort_unstable_by_key(|(run, live)| ((live << 16) / run.chunk.len, run.chunk.id));
        runs.retain(|&(run, live)| {
            let goes = match is_own(run) {
                _ if job.aim == Aim::Flatten && is_focus && run.born <= job.inherited => true,
                true => waste > waste_max && live <= room && live < run.chunk.len,
                // Copying it frees nothing yet, but it must not outlast every snapshot for a few blocks.
                false => job.aim == Aim::Fold && 4 * live < run.chunk.len,
            };
            if goes && is_own(run) {
                (waste, room) = (waste - (run.chunk.len - live), room - live.min(room));
            }
            !goes
        });
        if job.aim == Aim::Fold && runs.len() > self.tuning.runs_per_page_max {
            runs.sort_unstable_by_key(|(run, live)| (u64::MAX - live, run.chunk.id));
            runs.truncate(self.tuning.runs_per_page_max / 4 * 3);
        }
        runs.into_iter().map(|(run, _)| run.chunk.id).collect()
    }

    /// Groups them, in their order, by the run that they will be in.
    fn in_runs(&self, pieces: Vec<Piece>) -> Vec<Vec<Piece>> {
        let (mut groups, mut room) = (Vec::<Vec<_>>::new(), 0);
        for piece in pieces {
            let mut rest = Some(piece);
            while let Some(mut piece) = rest {
                if room == 0 {
                    room = self.tuning.run_bytes_max;
                    groups.push(Vec::new());
                }
                rest = (piece.len() > room).then(|| piece.split_off(piece.start + room));
                room -= piece.len();
                groups.last_mut().expect("just made sure").push(piece);
            }
        }
        groups
    }

    /// Also gives the pieces that stay where they are, since a run among them cannot be read.
    /// They may be readable again later, and must not hold up the rest.
    async fn fetch_what_is_readable(&self, pieces: Vec<Piece>) -> Result<(Vec<Piece>, Vec<Piece>)> {
        let (counts, is_stored) = (self.volumes.counts(), |piece: &Piece| piece.run().is_some());
        for piece in &pieces {
            let counter = if is_stored(piece) { &counts.moved_bytes } else { &counts.folded_bytes };
            counter.store(counter.load(Relaxed) + piece.len(), Relaxed);
        }
        match fetch(self.volume().client(), &pieces).await {
            Err(Error::Records(Corrupt)) => {
                Ok(pieces.into_iter().partition(|piece| !is_stored(piece)))
            }
            fetched => Ok((fetched?, Vec::new())),
        }
    }

    async fn write_run(&self, job: &Job, mut pieces: Vec<Piece>) -> Result<(Vec<Piece>, Hold)> {
        let parts = Vec::from_iter(pieces.iter().map(|piece| match &piece.source {
            Source::Memory(data) => &data[..],
            _ => unreachable!("it has been fetched"),
        }));
        let (family, pool) = (&self.volume().family, self.head().pool);
        let client =
            if job.aim == Aim::MakeRoom { &family.client.making_room() } else { &family.client };
        let (chunk, hold) = client.write_run(family.locator.clone(), pool, &parts).await?;
        let (run, mut at) =
            (Rc::new(Run { chunk, born: job.version.generation, is_bulk: false }), 0);
        for piece in &mut pieces {
            piece.source = Source::Stored(run.clone(), at);
            at += piece.len() as u32;
        }
        // A fragment may end inside a block, and this joins the parts again.
        pieces.dedup_by(|next, piece| piece.absorb(next));
        Ok((pieces, hold))
    }
}
