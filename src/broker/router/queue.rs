//! The bound on the bytes of all documents in flight.

use std::sync::Arc;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Room is counted in units of this many bytes. Each request takes at least one, which bounds their number.
const UNIT: usize = 1024;

#[derive(Debug, thiserror::Error)]
#[error("the queue is at its limit (--max-queue-size); try again shortly")]
pub(in crate::broker) struct QueueFull;

pub(in crate::broker) struct Queue {
    units: Arc<Semaphore>,
    capacity: usize,
}

impl Queue {
    pub(super) fn new(bytes: usize) -> Queue {
        let capacity = bytes.div_ceil(UNIT).clamp(1, 1 << 28);
        Queue { units: Arc::new(Semaphore::new(capacity)), capacity }
    }

    pub fn room(&self) -> Result<Room, QueueFull> {
        Ok(Room { permit: self.units.clone().try_acquire_owned().map_err(|_| QueueFull)?, bytes: 0 })
    }

    /// Waits for room. It takes at most half the queue, whatever `bytes` is, to leave some for other sources.
    pub async fn wait_for_room(&self, bytes: usize) -> Room {
        let permit = self
            .units
            .clone()
            .acquire_many_owned(bytes.div_ceil(UNIT).clamp(1, self.capacity.div_ceil(2)) as u32)
            .await;
        Room { permit: permit.expect("the semaphore is never closed"), bytes }
    }

    pub fn queued_bytes(&self) -> usize {
        (self.capacity - self.units.available_permits()) * UNIT
    }
}

/// Bytes of the queue, given back when dropped.
pub(in crate::broker) struct Room {
    permit: OwnedSemaphorePermit,
    bytes: usize,
}

impl Room {
    /// Takes more room at once, or refuses.
    pub fn grow(&mut self, bytes: usize) -> Result<(), QueueFull> {
        let missing = u32::try_from((self.bytes + bytes).div_ceil(UNIT).saturating_sub(self.permit.num_permits()))
            .unwrap_or(u32::MAX);
        self.permit.merge(self.permit.semaphore().clone().try_acquire_many_owned(missing).map_err(|_| QueueFull)?);
        self.bytes += bytes;
        Ok(())
    }
}
