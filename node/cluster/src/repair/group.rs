//! One group's part of a pass, run by its primary: the chunks that its records claim.

use std::collections::BTreeMap;

use futures_util::{StreamExt, stream};
use scree_io::{now, yield_now};
use scree_protocol::{ChunkId, Fault, GroupId, MapView, Provenance};
use serde::{Deserialize, Serialize};

use super::chunk::{self, Found};
use super::plan::{Plan, crowded, plan};
use crate::WorkKind;
use crate::member::Member;
use crate::primary::claims;

const CHUNKS_PER_SURVEY: usize = 128;
const CHUNKS_AT_ONCE: usize = 2;
pub(super) const GROUPS_AT_ONCE: usize = 4;

/// Counts of chunks, as they were found.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Tally {
    pub degraded: u64,
    /// Those of the degraded that cannot lose another fragment.
    pub at_risk: u64,
    pub unreadable: u64,
    pub unfinished: u64,
    /// Their repair was tried and failed.
    pub failed: u64,
    /// The bytes of those that can be worked on, by margin and by whether they are degraded.
    pub work: BTreeMap<(i8, bool), u64>,
}

impl Tally {
    pub fn add(&mut self, other: &Self) {
        self.degraded += other.degraded;
        self.at_risk += other.at_risk;
        self.unreadable += other.unreadable;
        self.unfinished += other.unfinished;
        self.failed += other.failed;
        other.work.iter().for_each(|(kind, bytes)| *self.work.entry(*kind).or_default() += bytes);
    }

    fn count(&mut self, plan: &Plan, bytes: u32) {
        self.degraded += u64::from(plan.degraded);
        self.at_risk += u64::from(plan.degraded && plan.margin <= 0);
        self.unreadable += u64::from(plan.margin < 0);
        self.unfinished += u64::from(plan.unfinished);
        if plan.has_work() {
            *self.work.entry((plan.margin, plan.degraded)).or_default() += u64::from(bytes);
        }
    }
}

pub(super) fn kind_of(degraded: bool) -> WorkKind {
    if degraded { WorkKind::Rebuild } else { WorkKind::Move }
}

impl Member {
    /// Surveys the group's chunks, and mends those whose margin is at most `margin_max`.
    pub async fn tend(&self, group: GroupId, margin_max: Option<i8>) -> Result<Tally, Fault> {
        let (hashes, mut tally) = (self.served_hashes(group)?, Tally::default());
        let mut after = None;
        let runs = std::iter::from_fn(|| {
            let (owner, run) = claims::next_run(&self.store, &hashes, after)?;
            after = Some((owner, run.id));
            Some((owner, run))
        });
        let mut chunks = runs.flat_map(|(owner, run)| {
            run.chunks().map(move |(id, len)| {
                (id, Provenance { owner, opened: run.opened, chunk_len: len as u32 })
            })
        });
        loop {
            let page: Vec<_> = chunks.by_ref().take(CHUNKS_PER_SURVEY).collect();
            let MapView::Known(map) = self.router.map_view() else { return Err(Fault::NotServing) };
            if page.is_empty() {
                // Otherwise the claims that were read may have been out of date.
                return self.served_hashes(group).map(|_| tally);
            }
            let ids: Vec<_> = page.iter().map(|(id, _)| *id).collect();
            let (mut jobs, crowded) = (Vec::new(), crowded(&map, &self.router.board().usages()));
            for ((id, provenance), found) in
                page.into_iter().zip(chunk::survey(&self.router, &map, &ids).await?)
            {
                let plan = plan(&map, id, &found, &crowded);
                // One that was deleted meanwhile has not been lost.
                if plan.unfinished && !claims::is_claimed(&self.store, provenance.owner, id.run) {
                    continue;
                }
                tally.count(&plan, provenance.chunk_len);
                if plan.has_work() && Some(plan.margin) <= margin_max {
                    jobs.push((id, provenance, found, plan));
                }
            }
            let mend = async |(id, provenance, found, plan): (ChunkId, Provenance, Found, Plan)| {
                let began = now();
                let outcome =
                    chunk::carry_out(&self.router, &map, id, provenance, &found, &plan).await;
                self.router.board().note_progress(
                    kind_of(plan.degraded),
                    provenance.chunk_len.into(),
                    now(),
                );
                let is_alive = claims::is_claimed(&self.store, provenance.owner, id.run);
                if !is_alive {
                    // What was just written may have missed the freeing.
                    self.router.board().ask_for_pass(false);
                }
                // With no redundancy left, the clients' speed matters less.
                let sharers = if plan.degraded && plan.margin == 0 {
                    CHUNKS_AT_ONCE
                } else {
                    CHUNKS_AT_ONCE * GROUPS_AT_ONCE
                };
                self.router.rest(now() - began, sharers).await;
                outcome.or_else(|fault| if is_alive { Err(fault) } else { Ok(()) })
            };
            let mut outcomes = stream::iter(jobs).map(mend).buffer_unordered(CHUNKS_AT_ONCE);
            while let Some(outcome) = outcomes.next().await {
                match outcome {
                    Ok(()) => {}
                    Err(Fault::StaleEpoch) => return Err(Fault::StaleEpoch),
                    Err(_) => tally.failed += 1,
                }
            }
            yield_now().await;
        }
    }
}
