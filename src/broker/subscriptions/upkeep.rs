//! What is done for the subscriptions as time passes: storing when each last matched, and deleting the expired.
//!
//! The times are spread over a fixed number of records by the hashes of their ids, so a round of storing takes at most
//! that many writes, however many subscriptions have matched.

use super::Subscriptions;
use crate::broker::backend::encode;
use crate::broker::error::Result;
use crate::broker::router::meaning_of;
use crate::broker::support::{blocking, stable_hash, time};
use crate::lock;
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

const KIND: &str = "matched";
const RECORDS: u64 = 256;
const EXPIRE_EVERY: Duration = Duration::from_secs(2);
const SAVE_EVERY_MILLIS: u64 = 30_000;
/// Other workers' times are read again for a request, if they were last read longer ago than this.
const FRESH_FOR_MILLIS: u64 = 10_000;
const EXPIRED_AT_ONCE: usize = 10_000;

#[derive(Default, Serialize, Deserialize)]
struct Times {
    /// By id: the subscription's meaning, and when it last matched.
    times: BTreeMap<String, (u64, i64)>,
}

impl Subscriptions {
    /// Runs for as long as the process does.
    pub async fn keep_up(self: Arc<Self>) {
        let mut saved_at = time::now();
        loop {
            tokio::time::sleep(EXPIRE_EVERY).await;
            let mut done = self.delete_expired().await;
            if time::now().abs_diff(saved_at) >= SAVE_EVERY_MILLIS {
                saved_at = time::now();
                done = done.and(self.save_times().await);
            }
            if let Err(error) = done {
                tracing::warn!("the upkeep of the subscriptions waits for the back end: {error}");
                self.router.metrics.count_error("upkeep");
            }
        }
    }

    async fn delete_expired(&self) -> Result<()> {
        let filter = self.router.live.snapshot();
        let expired = filter.expired(time::now()).filter(|member| !member.is_from_file()).take(EXPIRED_AT_ONCE);
        let pairs: Vec<_> = expired.map(|member| (member.subscription(), None)).collect();
        if !pairs.is_empty() {
            let count = self.store.exchange(pairs).await?;
            tracing::info!(count, "deleted subscriptions that had expired");
        }
        Ok(())
    }

    /// Takes up the stored times, unless this process has them. Call it once the subscriptions are in force.
    pub async fn read_times(&self) -> Result<()> {
        let is_fresh = |at: i64| self.worker.is_empty() || time::now().abs_diff(at) < FRESH_FOR_MILLIS;
        if lock(&self.times_read_at).is_some_and(is_fresh) {
            return Ok(());
        }
        let (records, router) = (self.records.list(KIND).await?, self.router.clone());
        let restore = move || {
            let filter = router.live.snapshot();
            for (_, stored) in records {
                for (id, (meaning, time)) in stored.decoded::<Times>()?.unwrap_or_default().times {
                    let is_news = router.usage.of(&id).last_matched < Some(time);
                    if is_news && filter.get(&id).is_some_and(|own| meaning_of(&own) == meaning) {
                        router.usage.restore(&id, time);
                    }
                }
            }
            Result::<()>::Ok(())
        };
        blocking(restore).await??;
        *lock(&self.times_read_at) = Some(time::now());
        Ok(())
    }

    pub async fn save_times(&self) -> Result<()> {
        let mut by_record = HashMap::<u64, Vec<String>>::new();
        for id in self.router.usage.take_unsaved() {
            by_record.entry(stable_hash(id.as_bytes()) % RECORDS).or_default().push(id);
        }
        let mut outcome = Ok(());
        for (number, ids) in by_record {
            if outcome.is_ok() {
                outcome = self.save_record(number, &ids).await;
            }
            if outcome.is_err() {
                self.router.usage.note_unsaved(ids);
            }
        }
        outcome
    }

    async fn save_record(&self, number: u64, ids: &[String]) -> Result<()> {
        let key = format!("{KIND}.{number}");
        loop {
            let stored = self.records.get(key.clone()).await?;
            let (mut record, filter) = (stored.decoded::<Times>()?.unwrap_or_default(), self.router.live.snapshot());
            for id in ids {
                let own = filter.get(id).as_ref().map(meaning_of).zip(self.router.usage.of(id).last_matched);
                let stored = record.times.remove(id).filter(|stored| own.is_some_and(|own| own.0 == stored.0));
                record.times.extend(own.max(stored).map(|latest| (id.clone(), latest)));
            }
            record.times.retain(|id, _| filter.entry(id).is_some());
            if self.records.write(key.clone(), Some(encode(&record)), Some(stored.revision)).await?.is_some() {
                return Ok(());
            }
        }
    }
}
