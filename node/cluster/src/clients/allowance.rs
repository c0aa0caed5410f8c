//! The bound on the memory that answers to one core's clients hold until they are sent.

use std::sync::Arc;

use bytes::Bytes;
use scree_net::{Guest, Message};
use scree_protocol::native::Ask;
use scree_protocol::{CHUNK_BYTES, Request, Stamp, VALUE_BYTES_MAX};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const CORE_KIBIBYTES: usize = 512 << 10;
/// So that a client which has stalled leaves room for the others.
const CONNECTION_KIBIBYTES: usize = CORE_KIBIBYTES / 4;

#[derive(Clone)]
pub(crate) struct Allowance(Arc<Semaphore>);

impl Default for Allowance {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(CORE_KIBIBYTES)))
    }
}

/// Room for one answer: its connection's, and the core's.
pub(super) struct Share([OwnedSemaphorePermit; 2]);

struct Covered {
    head: Bytes,
    _share: Share,
}

impl AsRef<[u8]> for Covered {
    fn as_ref(&self) -> &[u8] {
        &self.head
    }
}

impl Allowance {
    /// For the largest answer that the request can have. Those that are always small take none.
    pub(super) async fn reserve(&self, guest: &Guest, ask: &Ask, map_version: Stamp) -> Share {
        let bytes = match ask {
            Ask::Map { known } if *known >= Some(map_version) => 0,
            Ask::Map { .. }
            | Ask::Drive {
                request: Request::Get { .. } | Request::GetCopy { .. } | Request::GetUnless { .. },
                ..
            } => VALUE_BYTES_MAX,
            Ask::Drive { request: Request::List { .. }, .. } => 4 << 20,
            Ask::Drive { request: Request::ReadFragment { range, .. }, .. } => {
                range.len().min(CHUNK_BYTES)
            }
            Ask::Drive { .. } => 0,
        };
        let own = guest.room.get_or_init(|| Arc::new(Semaphore::new(CONNECTION_KIBIBYTES)));
        let take = async |room: &Arc<Semaphore>| {
            let permit = room.clone().acquire_many_owned(bytes.div_ceil(1024) as u32);
            permit.await.expect("it is never closed")
        };
        Share([take(own).await, take(&self.0).await])
    }
}

impl Share {
    /// Keeps as much as the answer takes, for as long as that exists.
    pub fn cover(mut self, Message { head, payload }: Message) -> Message {
        let needed = (head.len() + payload.len()).div_ceil(1024);
        self.0.iter_mut().for_each(|it| drop(it.split(it.num_permits().saturating_sub(needed))));
        Message { head: Bytes::from_owner(Covered { head, _share: self }), payload }
    }
}
