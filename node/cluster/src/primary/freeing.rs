//! Deciding that a run of chunks is dead, and telling the drives.
//!
//! The queue here only makes that prompt. Whatever it loses, the drives' sweeps find.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use scree_io::{now, random, timeout};
use scree_protocol::{ChunkRun, Fault, Lease, LeaseId, MapView, PoolId, Response, key};

use super::{Term, claims};
use crate::call::{Call, Verdict};
use crate::member::Member;
use crate::node::router::to_the_end;

const QUEUED_MAX: usize = 1 << 16;
const RUNS_PER_CALL: usize = 256;

/// An abandoned run's last fragments may still be on their way.
const ABANDONED_DELAY: Duration = Duration::from_millis(250);
const RETRY: Duration = Duration::from_millis(250);

pub(super) struct Condemned {
    owner: u64,
    run: ChunkRun,
    /// A batch has dropped it, so its upload is over and needs no fence.
    dropped: bool,
    due: Instant,
}

pub(crate) async fn free_runs(member: Rc<Member>) {
    let leadership = &member.leadership;
    loop {
        let _ = timeout(RETRY, leadership.condemning.notified()).await;
        let expired = leadership.leases.borrow_mut().expire();
        for lease in expired.iter().filter(|lease| lease.writing) {
            member.after_writing(lease, true);
        }
        let (mut dead, queue): (_, VecDeque<_>) = (Vec::new(), leadership.condemned.take());
        for condemned in queue {
            let Condemned { owner, run, dropped, due } = condemned;
            let verdict = if due <= now() {
                member.judge(owner, run, dropped).await
            } else {
                Ok(Verdict::Undecided)
            };
            match verdict {
                Ok(Verdict::Dead) => dead.push(run),
                Ok(Verdict::Alive) => {}
                Ok(Verdict::Undecided) => member.condemn(
                    owner,
                    run,
                    dropped,
                    if due <= now() { now() + RETRY } else { due },
                ),
                Err(_) => member.router.board().ask_for_pass(false),
            }
        }
        let MapView::Known(map) = member.router.map_view() else { continue };
        for runs in dead.chunks(RUNS_PER_CALL) {
            // A drive that is down sweeps when it is back.
            let drives = map.members().filter(|drive| map.is_up(*drive));
            let calls = drives.map(|drive| member.router.call(drive, Call::Free(runs.to_vec())));
            if join_all(calls).await.iter().any(Result::is_err) {
                member.router.board().ask_for_pass(false);
            }
        }
    }
}

impl Member {
    pub(super) fn condemn(&self, owner: u64, run: ChunkRun, dropped: bool, due: Instant) {
        let mut queue = self.leadership.condemned.borrow_mut();
        if queue.len() == QUEUED_MAX {
            return self.router.board().ask_for_pass(false);
        }
        queue.push_back(Condemned { owner, run, dropped, due });
        if due <= now() {
            self.leadership.condemning.notify_one();
        }
    }

    /// The id is drawn here, so that no client can name a run of another owner's.
    pub fn open_run(
        &self,
        lease: LeaseId,
        locator: &[u8],
        pool: PoolId,
    ) -> Result<Response, Fault> {
        let owner = key::hash(locator);
        let opened = self.term_for(PoolId::DEFAULT, owner)?.next_stamp();
        let run = ChunkRun {
            pool,
            id: u128::from(random()) << 64 | u128::from(random()),
            len: 0,
            opened,
        };
        let lease = Lease { id: lease, owner, runs: vec![run], writing: true };
        self.leadership.leases.borrow_mut().grant(lease);
        Ok(Response::Opened(run))
    }

    pub fn renew(&self, lease: Lease) -> Result<Response, Fault> {
        self.term_for(PoolId::DEFAULT, lease.owner)?;
        self.leadership.leases.borrow_mut().grant(lease);
        Ok(Response::Stored)
    }

    pub fn confirm_listed(&self, owner: u64, run: u128) -> Result<Response, Fault> {
        self.term_for(PoolId::DEFAULT, owner)?;
        claims::is_claimed(&self.store, owner, run)
            .then_some(Response::Stored)
            .ok_or(Fault::Expired)
    }

    pub fn release(&self, lease: &Lease, placement: Option<u64>) -> Result<Response, Fault> {
        self.term_for(PoolId::DEFAULT, lease.owner)?;
        self.leadership.leases.borrow_mut().release(lease);
        if lease.writing {
            let astray =
                placement.is_none() || placement != self.router.known_map()?.settled_placement();
            self.after_writing(lease, astray);
        }
        Ok(Response::Stored)
    }

    fn after_writing(&self, lease: &Lease, astray: bool) {
        for run in &lease.runs {
            if !claims::is_claimed(&self.store, lease.owner, run.id) {
                self.condemn(lease.owner, *run, false, now() + ABANDONED_DELAY);
            }
        }
        if astray {
            self.router.board().ask_for_pass(true);
        }
    }

    /// `Dead` means that no record lists the run, none ever will, and nobody is reading it.
    pub async fn judge(
        self: &Rc<Self>,
        owner: u64,
        run: ChunkRun,
        dropped: bool,
    ) -> Result<Verdict, Fault> {
        let (term, leases) = (self.term_for(PoolId::DEFAULT, owner)?, &self.leadership.leases);
        // A writer's release brings the run up again.
        if claims::is_claimed(&self.store, owner, run.id)
            || leases.borrow().covers(owner, run.id, true)
        {
            return Ok(Verdict::Alive);
        }
        // Without a batch that dropped it, the claim may be among what this drive could not read.
        let in_doubt = !dropped && self.store.has_unrepaired_losses();
        if in_doubt || now() < term.frees_from {
            return Ok(Verdict::Undecided);
        }
        if !dropped && !to_the_end(self.clone().fence_off(term.clone(), run)).await? {
            return Ok(Verdict::Undecided);
        }
        // A batch that was admitted before the fence may be about to claim it.
        let _lock = self.leadership.lock(owner).await;
        if !self.serves(&term) {
            return Err(Fault::NotServing);
        }
        Ok(if claims::is_claimed(&self.store, owner, run.id) {
            Verdict::Alive
        } else if leases.borrow().covers(owner, run.id, false) {
            Verdict::Undecided
        } else {
            Verdict::Dead
        })
    }

    /// Raises the group's fence above the run, unless an older one is still being written.
    async fn fence_off(self: Rc<Self>, term: Rc<Term>, run: ChunkRun) -> Result<bool, Fault> {
        let hashes = &term.span.hashes();
        let _lock = self.leadership.lock(*hashes.start()).await;
        term.check()?;
        if run.opened < claims::fence(&self.store, &term) {
            return Ok(true);
        }
        let fence =
            self.leadership.leases.borrow().oldest_writer(hashes).unwrap_or(term.next_stamp());
        if fence <= run.opened || !term.writable {
            return Ok(false);
        }
        term.replicate(
            &self,
            *hashes.start(),
            Bytes::new(),
            vec![claims::fence_item(hashes, fence)],
        )
        .await?;
        Ok(true)
    }
}
