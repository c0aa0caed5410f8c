//! Bounded queues between cores.

use std::sync::Arc;
use std::time::Duration;

use crossbeam_queue::ArrayQueue;

use crate::bell::Bell;
use crate::sleep;

/// A bounded queue that any core may send to and one task receives from.
pub struct Mailbox<T> {
    queue: ArrayQueue<T>,
    bell: Arc<Bell>,
}

impl<T> Mailbox<T> {
    pub fn new(capacity: usize) -> Self {
        Self { queue: ArrayQueue::new(capacity), bell: Arc::default() }
    }

    /// Waits while the queue is full, so the receiver must never wait for a sender.
    pub async fn send(&self, mut message: T) {
        while let Err(refused) = self.queue.push(message) {
            message = refused;
            sleep(Duration::from_micros(200)).await;
        }
        self.bell.ring();
    }

    /// Gives the message back if the queue is full. Any thread may call it.
    pub fn try_send(&self, message: T) -> Result<(), T> {
        self.queue.push(message).map(|()| self.bell.ring())
    }

    /// Returns at once while messages are queued, so a loop around it takes them in batches.
    pub async fn recv(&self) -> T {
        loop {
            if let Some(message) = self.queue.pop() {
                return message;
            }
            self.bell.wait().await;
        }
    }
}
