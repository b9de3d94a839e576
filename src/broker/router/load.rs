//! How busy the filter's threads are, and which documents keep them so.

use crate::filter::Budget;
use crate::input::Message;
use crate::lock;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

/// For the budget that holds while the threads are saturated, a smaller document counts as one of this size.
pub(in crate::broker) const SMALLEST_WHILE_BUSY: usize = 2 << 10;
/// The document that is being filtered is sampled after each so many nanoseconds of the threads' time.
const SAMPLED_EVERY: u64 = 20_000_000;

/// What the filter's threads have done since the audit last looked.
#[derive(Default)]
pub(in crate::broker) struct Load {
    pub nanoseconds: AtomicU64,
    pub bytes: AtomicU64,
    pub sample: Mutex<Option<Message>>,
    /// The latest that took longer than one payer may.
    pub slow: Mutex<Option<Message>>,
    /// 0 until it has been measured.
    pub picoseconds_for_a_step: AtomicU64,
}

impl Load {
    pub fn note(&self, document: &Message, taken: Duration, budget: Budget) {
        let nanoseconds = taken.as_nanos() as u64;
        let before = self.nanoseconds.fetch_add(nanoseconds, Relaxed);
        self.bytes.fetch_add(document.bytes.len().max(SMALLEST_WHILE_BUSY) as u64, Relaxed);
        if before / SAMPLED_EVERY != (before + nanoseconds) / SAMPLED_EVERY {
            *lock(&self.sample) = Some(document.clone());
        }
        if taken > self.time_for(budget.steps) {
            *lock(&self.slow) = Some(document.clone());
        }
    }

    pub fn time_for(&self, steps: u64) -> Duration {
        Duration::from_nanos(steps.saturating_mul(self.picoseconds_for_a_step.load(Relaxed)) / 1000)
    }
}
