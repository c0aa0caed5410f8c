//! The bound on the memory that answers to one core's clients hold until they are sent.

use std::sync::Arc;

use bytes::Bytes;
use scree_net::Message;
use scree_protocol::native::Ask;
use scree_protocol::{CHUNK_BYTES, Request, VALUE_BYTES_MAX};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const KIBIBYTES: usize = 512 << 10;

#[derive(Clone)]
pub(crate) struct Allowance(Arc<Semaphore>);

impl Default for Allowance {
    fn default() -> Self {
        Self(Arc::new(Semaphore::new(KIBIBYTES)))
    }
}

/// Room for one answer.
pub(super) struct Share(OwnedSemaphorePermit);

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
    pub(super) async fn reserve(&self, ask: &Ask) -> Share {
        let bytes = match ask {
            Ask::Map { .. } | Ask::Drive { request: Request::Get { .. }, .. } => VALUE_BYTES_MAX,
            Ask::Drive { request: Request::List { .. }, .. } => 4 << 20,
            Ask::Drive { request: Request::ReadFragment { range, .. }, .. } => {
                range.len().min(CHUNK_BYTES)
            }
            Ask::Drive { .. } => 0,
        };
        let permit = self.0.clone().acquire_many_owned(bytes.div_ceil(1024) as u32).await;
        Share(permit.expect("it is never closed"))
    }
}

impl Share {
    /// Keeps as much as the answer takes, for as long as that exists.
    pub fn cover(mut self, Message { head, payload }: Message) -> Message {
        let needed = (head.len() + payload.len()).div_ceil(1024);
        drop(self.0.split(self.0.num_permits().saturating_sub(needed)));
        Message { head: Bytes::from_owner(Covered { head, _share: self }), payload }
    }
}
