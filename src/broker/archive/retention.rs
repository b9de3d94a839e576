//! Pruning the archive while the broker runs.

use super::Archive;
use crate::broker::settings::Settings;
use crate::broker::support::blocking;
use crate::lock;
use crate::store::{Retention, StoreError, Writer};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::time::Instant;

const TICK: Duration = Duration::from_secs(1);
/// Pruning rewrites a part of the indexes, and archiving waits meanwhile. So it rests this many times as long as it took.
const REST: u32 = 10;

#[derive(Clone, Copy)]
pub(super) struct Policy {
    age: Option<Duration>,
    size: Option<u64>,
}

impl Policy {
    pub fn of(settings: &Settings) -> Policy {
        Policy { age: settings.store_retention_age, size: settings.store_retention_size.map(|bytes| bytes as u64) }
    }

    pub fn not_before(self) -> Option<i64> {
        self.age.map(crate::broker::support::time::before)
    }

    /// An archive that is too large loses a tenth more, so that it is not pruned again at once.
    fn apply(self, writer: &mut Writer, by_age: bool) -> Result<usize, StoreError> {
        let used = writer.store().bytes_in_use()?;
        let most_bytes = self.size.filter(|&size| used > size).map(|size| size - size / 10);
        let not_before = self.not_before().filter(|_| by_age);
        if most_bytes.is_none() && not_before.is_none() {
            return Ok(0);
        }
        writer.prune(&Retention { not_before, most_bytes })
    }
}

impl Archive {
    pub(super) async fn keep_pruning(self: Arc<Self>, writer: Arc<Mutex<Writer>>) {
        let policy = self.policy;
        let between_ages = policy.age.map_or(Duration::ZERO, |age| (age / 100).min(Duration::from_secs(3600)));
        let mut next_by_age = Instant::now();
        while policy.age.is_some() || policy.size.is_some() {
            let start = Instant::now();
            let by_age = start >= next_by_age;
            let writer = writer.clone();
            let outcome = blocking(move || {
                let mut writer = lock(&writer);
                let start = Instant::now();
                policy.apply(&mut writer, by_age).map(|deleted| (deleted, start.elapsed()))
            });
            let outcome = outcome.await.map_err(|error| error.to_string());
            let outcome = outcome.and_then(|pruned| pruned.map_err(|error| error.to_string()));
            lock(&self.health).pruning = outcome.as_ref().err().map(|error| format!("pruning failed: {error}"));
            let took = match outcome {
                Ok((deleted, took)) => {
                    self.metrics.pruned.inc_by(deleted as u64);
                    next_by_age = if by_age { start + between_ages } else { next_by_age };
                    took
                }
                Err(error) => {
                    tracing::error!("pruning the archive failed, and will be tried again: {error}");
                    self.metrics.count_error("archive");
                    TICK
                }
            };
            tokio::time::sleep(TICK.max(took * REST)).await;
        }
    }
}
