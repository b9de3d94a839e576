//! What `once_per` and `when_changed` remember, in a record for each subscription and key that all workers share.
//!
//! A record is written before its delivery is, and names the input that it is for. So an input that comes again after a
//! fault finds its own name, and is delivered. If the records cannot be reached, a match is delivered too.

use super::Nats;
use super::cursor::Cursor;
use crate::broker::backend::{Result, Stored, encode};
use crate::broker::delivery::repeats::{Claim, MOST_KEYS, keeper};
use crate::broker::delivery::{Place, Routed};
use crate::broker::support::{stable_hash, time};
use crate::filter::Counted;
use futures_util::{StreamExt, stream};
use hashbrown::HashMap;
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::{Duration, Instant};

const KIND: &str = "repeat";
const KEYS_AT_ONCE: usize = 64;
/// A record names so many inputs from before those that were settled with its last.
const EARLIER_INPUTS: usize = 8;
const SWEEP_EVERY: Duration = Duration::from_secs(60);

#[derive(Default, Serialize, Deserialize)]
struct Memory {
    tag: u64,
    time: i64,
    #[serde(skip_serializing_if = "Option::is_none")]
    state: Option<u64>,
    /// Hashes of the identities of the latest inputs that counted, the oldest first.
    inputs: Vec<u64>,
}

impl Memory {
    fn counted(&self) -> Counted {
        Counted { time: self.time, state: self.state }
    }
}

/// A claim, its document's place in a chunk, and the hash of that input's identity.
type Asked<'a> = (&'a Claim, usize, u64);

impl Nats {
    /// Takes the repeats out of documents that are in the input's order, each with its input's identity.
    pub(super) async fn drop_repeats(&self, mut documents: Vec<(&mut Routed, &str)>) {
        let mut by_key = HashMap::<String, Vec<Asked<'_>>>::new();
        for (at, (routed, identity)) in documents.iter().enumerate() {
            for claim in &routed.claims {
                let key = format!("{KIND}.{}.{:032x}", claim.id, u128::from_be_bytes(claim.key));
                by_key.entry(key).or_default().push((claim, at, stable_hash(identity.as_bytes())));
            }
        }
        let settling: Vec<_> = by_key.iter().map(|(key, asked)| self.repeats_among(key, asked)).collect();
        let settled: Vec<_> = stream::iter(settling).buffer_unordered(KEYS_AT_ONCE).collect().await;
        let mut repeats = vec![Vec::new(); documents.len()];
        for settled in settled {
            match settled {
                Ok(found) => found.into_iter().for_each(|(claim, at, _)| repeats[at].push(claim.id.clone())),
                Err(error) => {
                    tracing::warn!("a match is delivered, though it may be a repeat: {error}");
                    self.router.metrics.count_error("repeats");
                }
            }
        }
        drop(by_key);
        documents.iter_mut().zip(repeats).for_each(|((routed, _), ids)| routed.drop_repeats(ids));
    }

    async fn repeats_among<'a>(&self, key: &str, asked: &[Asked<'a>]) -> Result<Vec<Asked<'a>>> {
        loop {
            let stored = self.records.get(key).await?;
            let (mut memory, mut repeats, mut counted) = (stored.decoded::<Memory>()?, Vec::new(), 0);
            for &(claim, at, input) in asked {
                let now = time::now();
                if memory.as_ref().is_some_and(|memory| memory.inputs.contains(&input)) {
                    continue;
                }
                if claim.is_repeat(memory.as_ref().map(|memory| (memory.tag, memory.counted())), now) {
                    repeats.push((claim, at, input));
                    continue;
                }
                let memory = memory.get_or_insert_default();
                (memory.tag, memory.time, memory.state) = (claim.tag, now, claim.counted_at(now).state);
                memory.inputs.push(input);
                counted += 1;
            }
            let Some(mut memory) = memory.filter(|_| counted > 0) else { return Ok(repeats) };
            memory.inputs.drain(..memory.inputs.len().saturating_sub(counted + EARLIER_INPUTS));
            if self.records.write(key, Some(encode(&memory)), Some(stored.revision)).await?.is_some() {
                return Ok(repeats);
            }
        }
    }

    /// Runs for as long as the process does. It rests twenty times as long as it works.
    pub(super) async fn keep_sweeping_repeats(self: Arc<Self>) {
        let mut may_have_records = false;
        loop {
            tokio::time::sleep(SWEEP_EVERY).await;
            let start = Instant::now();
            if may_have_records || self.router.live.snapshot().remembers() {
                let swept = self.sweep_repeats().await;
                may_have_records =
                    swept.inspect_err(|why| tracing::warn!("old keys stay for now: {why}")).unwrap_or(true);
            }
            tokio::time::sleep(20 * start.elapsed()).await;
        }
    }

    /// Erases the records that are of no more use, and then each subscriber's oldest beyond its limit. Says whether any
    /// are left.
    async fn sweep_repeats(&self) -> Result<bool> {
        let mut counts = HashMap::<String, u64>::new();
        let mut count = |subscriber: &str| {
            *counts.entry_ref(subscriber).or_default() += 1;
            true
        };
        self.retain_repeats(&mut count).await?;
        if counts.values().any(|&count| count > MOST_KEYS) {
            let mut is_recent = |subscriber: &str| {
                let left = counts.entry_ref(subscriber).or_default();
                *left = left.saturating_sub(1);
                *left < MOST_KEYS
            };
            self.retain_repeats(&mut is_recent).await?;
        }
        Ok(!counts.is_empty())
    }

    /// Asks `keeps` about each record that is still of use, the oldest first, by its subscriber's name.
    async fn retain_repeats(&self, keeps: &mut (impl FnMut(&str) -> bool + Send)) -> Result<()> {
        let bucket = &self.records;
        let mut cursor = Cursor::new(&bucket.stream, bucket.subject(&format!("{KIND}.*.*")), Place::default());
        loop {
            let page = cursor.page().await?;
            self.subscriptions.sync().await?;
            let filter = self.router.live.snapshot();
            let mut is_kept = |key: &str, stored: &Stored| match stored.decoded::<Memory>() {
                Ok(Some(memory)) => {
                    let id = key.split('.').nth(1).unwrap_or_default();
                    keeper(&filter, id, memory.tag, memory.counted(), time::now()).is_some_and(&mut *keeps)
                }
                _ => true,
            };
            let entries = page.messages.into_iter().map(|message| bucket.entry(message));
            let stale: Vec<_> = entries.filter(|(key, stored)| !is_kept(key, stored)).collect();
            for (key, _) in stale {
                bucket.erase(&key).await?;
            }
            if page.end.is_some() {
                return Ok(());
            }
        }
    }
}
