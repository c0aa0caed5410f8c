//! Leases on chunks that are being read or written.

use scree_io::{Task, sleep, spawn};
use scree_protocol::{Lease, MapView, Request};

use crate::Client;

/// Keeps chunks from being freed until it is dropped. The default keeps none.
#[derive(Default)]
pub struct Hold(Option<Box<Held>>);

struct Held {
    client: Client,
    lease: Lease,
    /// The map's placement when it began, if all drives were up.
    placement: Option<u64>,
    _renewing: Task<()>,
}

impl Hold {
    /// Takes over a lease that the owner's primary has just granted.
    pub(crate) fn of(client: Client, lease: Lease) -> Self {
        let (renewer, renewal) = (client.clone(), lease.clone());
        let _renewing = Task::spawn(async move {
            loop {
                sleep(Lease::TERM / 4).await;
                // If the lease runs out, the read or the commit is what fails.
                let _ = renewer.ask_owner(renewal.owner, || Request::Renew(renewal.clone())).await;
            }
        });
        Self(Some(Box::new(Held {
            placement: lease.writing.then(|| settled_placement(&client)).flatten(),
            client,
            lease,
            _renewing,
        })))
    }

    /// For a writer whose program may end next: a writing lease that runs out costs the cluster
    /// a pass over its chunks.
    pub async fn release(mut self) {
        if let Some(held) = self.0.take() {
            Box::pin(held.release()).await;
        }
    }

    /// For a writer that goes on reading what it has committed. While a writing lease lasts, its
    /// group frees no abandoned upload that began later.
    pub async fn for_reading(self) -> Self {
        let Some(Held { client, lease, .. }) = self.0.as_deref().filter(|it| it.lease.writing)
        else {
            return self;
        };
        let lease = Lease { id: client.next_lease(), writing: false, ..lease.clone() };
        // If this fails, the run may be freed, and the read is what fails.
        let _ = client.ask_owner(lease.owner, || Request::Renew(lease.clone())).await;
        Self::of(client.clone(), lease)
    }

    pub(crate) fn owner(&self) -> Option<u64> {
        self.0.as_ref().map(|held| held.lease.owner)
    }

    /// Call after each chunk is written.
    pub(crate) fn note_placement(&mut self, used: Option<u64>) {
        if let Some(held) = &mut self.0 {
            held.placement = held.placement.filter(|first| Some(*first) == used);
        }
    }
}

fn settled_placement(client: &Client) -> Option<u64> {
    let MapView::Known(map) = client.0.transport.map() else { return None };
    map.settled_placement()
}

impl Held {
    async fn release(self) {
        let Self { client, lease, placement, _renewing } = self;
        drop(_renewing);
        let fresh = lease.writing.then(|| client.0.fresh.borrow_mut().remove(&lease.runs[0].id));
        let placement = placement.filter(|_| fresh.flatten().is_none_or(|it| !it.rewritten.get()));
        let request = || Request::Release { lease: lease.clone(), placement };
        // If this is lost, the lease runs out.
        let _ = client.ask_owner(lease.owner, request).await;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|held| spawn(held.release()));
    }
}
