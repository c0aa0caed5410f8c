//! The frames that wait for a connection. Senders wait in turn once it is full.

use std::cell::{Cell, RefCell};
use std::time::Instant;

use scree_io::now;
use tokio::sync::{Notify, Semaphore};

use crate::frame::Header;
use crate::wire::Writer;
use crate::{Message, Trouble};

const KIBIBYTES_MAX: usize = 16 << 10;

pub(crate) struct Outbox {
    frames: RefCell<Vec<(Header, Message)>>,
    room: Semaphore,
    filled: Notify,
    /// Set whenever a frame is queued.
    pub spoke: Cell<bool>,
    /// When the send that is under way began.
    pub sending_since: Cell<Option<Instant>>,
}

/// A frame larger than the outbox has it to itself.
fn weight(header: &Header) -> usize {
    (1 + header.body_len() / 1024).min(KIBIBYTES_MAX)
}

impl Outbox {
    pub fn new() -> Self {
        let (frames, filled, spoke, sending_since) = Default::default();
        Self { frames, room: Semaphore::new(KIBIBYTES_MAX), filled, spoke, sending_since }
    }

    /// Unless this succeeds, nothing is sent.
    pub async fn push(&self, call: u64, message: Message) -> Result<(), Trouble> {
        let header = Header::of(call, &message)?;
        self.room.acquire_many(weight(&header) as u32).await.map_err(|_| Trouble::Closed)?.forget();
        self.frames.borrow_mut().push((header, message));
        self.spoke.set(true);
        self.filled.notify_one();
        Ok(())
    }

    pub fn close(&self) {
        self.room.close();
        self.frames.take();
    }

    pub async fn send_all(&self, mut writer: Writer) -> Trouble {
        loop {
            self.filled.notified().await;
            let frames = self.frames.take();
            self.sending_since.set(Some(now()));
            let sent = writer.send(frames.iter().map(|(header, message)| (header, message))).await;
            self.sending_since.set(None);
            if let Err(trouble) = sent {
                return trouble;
            }
            self.room.add_permits(frames.iter().map(|(header, _)| weight(header)).sum());
        }
    }
}

/// The trouble of whichever part of a connection ends first.
pub(crate) async fn first_of(
    reading: impl Future<Output = Trouble>,
    writing: impl Future<Output = Trouble>,
    watching: impl Future<Output = Trouble>,
) -> Trouble {
    use futures_util::future::select;
    let (reading, writing) = (std::pin::pin!(reading), std::pin::pin!(writing));
    let traffic = async { select(reading, writing).await.factor_first().0 };
    select(std::pin::pin!(traffic), std::pin::pin!(watching)).await.factor_first().0
}
