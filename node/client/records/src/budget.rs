//! The bound on the memory that one core's requests hold.

use std::sync::Arc;
use std::time::Duration;

use scree_io::timeout;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::Error;

const WAIT_MAX: Duration = Duration::from_secs(10);

/// Requests up to this size have a share of their own, which slow transfers cannot exhaust.
const SMALL_BYTES_MAX: usize = 128 << 10;

/// Enough for a copy, which reads and writes chunks at once.
const BYTES_MIN: usize = 32 << 20;

/// A part of the budget, given back when dropped.
pub struct Permit {
    _kibibytes: OwnedSemaphorePermit,
}

pub(crate) struct Budget {
    small: Arc<Semaphore>,
    large: Arc<Semaphore>,
    /// Reading ahead stops once less than this much of the large share is free.
    spare_kibibytes_min: usize,
}

impl Budget {
    pub fn new(bytes: usize) -> Self {
        let eighth = bytes.max(BYTES_MIN) / 1024 / 8;
        Self {
            small: Arc::new(Semaphore::new(eighth)),
            large: Arc::new(Semaphore::new(7 * eighth)),
            spare_kibibytes_min: 4 * eighth,
        }
    }

    fn share(&self, bytes: usize) -> (Arc<Semaphore>, u32) {
        let share = if bytes <= SMALL_BYTES_MAX { &self.small } else { &self.large };
        (share.clone(), bytes.div_ceil(1024).try_into().unwrap_or(u32::MAX))
    }

    pub async fn reserve(&self, bytes: usize) -> Result<Permit, Error> {
        self.reserve_within(bytes, WAIT_MAX).await
    }

    /// For a transfer that is under way, which a refusal would cut off.
    pub async fn reserve_patiently(&self, bytes: usize) -> Result<Permit, Error> {
        self.reserve_within(bytes, 12 * WAIT_MAX).await
    }

    async fn reserve_within(&self, bytes: usize, limit: Duration) -> Result<Permit, Error> {
        let (share, units) = self.share(bytes);
        match timeout(limit, share.acquire_many_owned(units)).await {
            Ok(Ok(permit)) => Ok(Permit { _kibibytes: permit }),
            _ => Err(Error::Busy),
        }
    }

    /// For work that can be left undone.
    pub fn reserve_if_plenty(&self, bytes: usize) -> Option<Permit> {
        if self.large.available_permits() < self.spare_kibibytes_min {
            return None;
        }
        let (share, units) = self.share(bytes);
        Some(Permit { _kibibytes: share.try_acquire_many_owned(units).ok()? })
    }
}
