//! The grants that nodes have sent, for the requests that need them.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use scree_io::now;
use scree_protocol::native::Grant;
use scree_protocol::{Fault, FragmentId, Request};

/// A lease renews its grants, so one that is this old has lost its lease.
const AGE_MAX: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Grants {
    /// By run, and by whether it is for writing; with when it came.
    all: RefCell<BTreeMap<(u128, bool), (Grant, Instant)>>,
    /// The runs among those that have been listed, or given up. Once its records have dropped a run,
    /// it is freed without a fence, and only the lack of a grant keeps a batch from listing it again.
    spent: RefCell<BTreeSet<u128>>,
    thinned_to: Cell<usize>,
}

impl Grants {
    pub fn keep(&self, grants: Vec<Grant>) {
        let mut all = self.all.borrow_mut();
        all.extend(grants.into_iter().map(|it| ((it.terms.run, it.terms.writing), (it, now()))));
        if all.len() > 2 * self.thinned_to.get() + 64 {
            let now = now();
            all.retain(|_, (_, came)| now - *came < AGE_MAX);
            self.spent.borrow_mut().retain(|run| all.contains_key(&(*run, true)));
            self.thinned_to.set(all.len());
        }
    }

    pub fn spend(&self, runs: impl IntoIterator<Item = u128>) {
        let all = self.all.borrow();
        self.spent
            .borrow_mut()
            .extend(runs.into_iter().filter(|run| all.contains_key(&(*run, true))));
    }

    pub fn shown_with(&self, request: &Request) -> Result<Vec<Grant>, Fault> {
        let all = self.all.borrow();
        let find = |run, writing| all.get(&(run, writing)).map(|(grant, _)| *grant);
        let latest = |run| {
            let both = all.range((run, false)..=(run, true)).map(|(_, it)| it);
            both.max_by_key(|(_, came)| *came).map(|(grant, _)| vec![*grant])
        };
        let needed = match request {
            Request::PutFragment { id, .. } => find(id.chunk.run, true).map(|grant| vec![grant]),
            Request::ReadFragment { id: FragmentId { chunk, .. }, .. }
            | Request::FindFragments(chunk)
            | Request::Suspect(chunk) => latest(chunk.run),
            Request::ConfirmListed { run, .. } => latest(*run),
            Request::Renew(lease) | Request::Release { lease, .. } => {
                let runs = BTreeSet::from_iter(lease.runs.iter().map(|run| run.id));
                // A writer may become a reader.
                runs.into_iter().map(|run| find(run, lease.writing).or(find(run, true))).collect()
            }
            // A run that its owner lists already needs none.
            Request::Commit { batch, .. } => {
                let runs = batch.records().flat_map(|record| &record.chunks).map(|run| run.id);
                Some(
                    BTreeSet::from_iter(runs)
                        .into_iter()
                        .filter(|run| !self.spent.borrow().contains(run))
                        .filter_map(|run| find(run, true))
                        .collect(),
                )
            }
            Request::Get { .. }
            | Request::GetCopy { .. }
            | Request::GetUnless { .. }
            | Request::Watch { .. }
            | Request::List { .. }
            | Request::Space(_)
            | Request::OpenRun { .. } => Some(Vec::new()),
        };
        needed.ok_or(Fault::Expired)
    }
}
