//! Keeping this worker's filter equal to the subscriptions' bucket.
//!
//! It follows the bucket's changes. Where that cannot be trusted, because the bucket was replaced or
//! lost keys without a trace, it reads the whole bucket again and removes what is no longer there.

use super::bucket::Bucket;
use super::cursor::Cursor;
use super::stream::{StoredMessage, head};
use super::tail::Tail;
use crate::broker::backend::{Result, StoredSubscription};
use crate::broker::delivery::Place;
use crate::broker::owners::worker_of_connection;
use crate::broker::router::Router;
use crate::broker::support::{Fatal, blocking};
use async_nats::jetstream::stream::Info;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use hashbrown::HashSet;
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tokio::time::sleep;

/// Changes are compiled together up to this many, while more are waiting.
const LARGEST_BATCH: usize = 1 << 20;
pub(super) const WRITES_AT_ONCE: usize = 256;
const RETRY: Duration = Duration::from_millis(200);

/// The state of the bucket that the filter has.
#[derive(Clone, Copy, Default)]
pub(super) struct Applied {
    /// Counts the times that the whole bucket was read.
    pub reading: u64,
    /// When the bucket was made, in nanoseconds. A restore can change it too, which costs only a reading.
    pub created: i128,
    pub place: Place,
    /// How many keys the bucket has at that place, with those of deletions.
    pub keys: u64,
}

impl Applied {
    /// Whether the bucket is another one than was read, or has gone back.
    pub fn is_replaced_by(&self, bucket: &Info) -> bool {
        let head = head(&bucket.state);
        bucket.created.unix_timestamp_nanos() != self.created
            || head.position < self.place.position
            || (head.position == self.place.position && head.time > self.place.time)
    }

    /// Whether keys were purged. They may have been the markers of deletions that this worker never saw.
    pub fn has_keys_missing_from(&self, bucket: &Info) -> bool {
        bucket.state.last_sequence == self.place.position && bucket.state.subjects_count < self.keys
    }
}

pub(super) struct MirrorState {
    pub bucket: Bucket,
    pub router: Arc<Router>,
    pub worker: String,
    /// `None` while the whole bucket is being read.
    pub applied: watch::Sender<Option<Applied>>,
    /// Asks the mirror to compare itself with the bucket, instead of waiting for changes.
    pub doubt: Notify,
}

pub(super) struct Mirror {
    shared: Arc<MirrorState>,
    applied: Applied,
    /// The keys that have no subscription in force: those of deletions, and those that cannot be compiled.
    vacant: HashSet<String>,
    needs_reading: bool,
}

type Changes = Vec<(String, Option<Bytes>)>;

impl Mirror {
    pub async fn run(shared: Arc<MirrorState>) {
        let mut mirror = Mirror { shared, applied: Applied::default(), vacant: HashSet::new(), needs_reading: true };
        let mut was_failing = false;
        loop {
            match mirror.catch_up().await {
                Ok(bucket) => {
                    was_failing = false;
                    if let Err(error) = mirror.follow(&bucket).await {
                        tracing::debug!("the subscriptions' bucket is polled: {error}");
                        let _ = tokio::time::timeout(RETRY, mirror.shared.doubt.notified()).await;
                    }
                }
                Err(error) => {
                    if !std::mem::replace(&mut was_failing, true) {
                        tracing::warn!("cannot watch the subscriptions: {error}");
                    }
                    sleep(RETRY).await;
                }
            }
        }
    }

    async fn catch_up(&mut self) -> Result<Info> {
        loop {
            let bucket = self.shared.bucket.stream.info().await?;
            let is_replaced = self.applied.reading > 0
                && (self.applied.is_replaced_by(&bucket)
                    || self.shared.bucket.stream.rewind(&bucket.state, self.applied.place).await?.is_some());
            if is_replaced || self.needs_reading {
                self.read_all(&bucket, is_replaced).await?;
            }
            let Some(bucket) = self.read_after(self.applied.place, None).await? else { continue };
            self.needs_reading = self.applied.has_keys_missing_from(&bucket);
            if !self.needs_reading {
                self.publish();
                return Ok(bucket);
            }
        }
    }

    /// Applies all that follows a place, and adds the keys to `seen`. Returns the bucket as it then is, or `None`
    /// if it was replaced meanwhile.
    async fn read_after(&mut self, place: Place, mut seen: Option<&mut HashSet<String>>) -> Result<Option<Info>> {
        let shared = self.shared.clone();
        let mut cursor = Cursor::new(&shared.bucket.stream, shared.bucket.subject(">"), place);
        let mut changes = Vec::new();
        loop {
            let page = cursor.page().await?;
            if page.is_rewound {
                return Ok(None);
            }
            changes.extend(self.changes_in(page.messages));
            if page.end.is_some() || changes.len() >= LARGEST_BATCH {
                seen.iter_mut().for_each(|seen| seen.extend(changes.iter().map(|change| change.0.clone())));
                self.apply(std::mem::take(&mut changes), seen.is_some()).await?;
                if seen.is_none() || page.end.is_some() {
                    self.applied.place = cursor.place;
                }
            }
            if page.end.is_some() {
                return Ok(page.end);
            }
        }
    }

    async fn read_all(&mut self, bucket: &Info, is_replaced: bool) -> Result<()> {
        self.shared.applied.send_replace(None);
        self.needs_reading = true;
        self.vacant.clear();
        let before = self.applied;
        let mut seen = HashSet::new();
        let outcome = match self.read_after(Place::default(), Some(&mut seen)).await {
            Ok(Some(_)) => self.remove_unseen(seen, is_replaced).await,
            Ok(None) => Err(crate::broker::backend::StorageError::unavailable("the bucket has just been replaced")),
            Err(error) => Err(error),
        };
        // After a failure the next try must still see that the bucket was replaced.
        outcome.inspect_err(|_| self.applied = before)?;
        self.applied.reading += 1;
        self.applied.created = bucket.created.unix_timestamp_nanos();
        self.needs_reading = false;
        Ok(())
    }

    /// Removes the subscriptions that the bucket does not have. A bucket that was replaced gets back those
    /// that this worker is the source of: its files', unless other files have been loaded, and its event streams'.
    async fn remove_unseen(&mut self, seen: HashSet<String>, is_replaced: bool) -> Result<()> {
        let shared = self.shared.clone();
        let sort = move || {
            let filter = shared.router.live.snapshot();
            let has_files = filter.entries().any(|entry| entry.is_from_file() && seen.contains(entry.id()));
            let (mut own, mut gone) = (Vec::new(), Vec::new());
            for entry in filter.entries().filter(|entry| !seen.contains(entry.id())) {
                let is_own =
                    (entry.is_from_file() && !has_files) || worker_of_connection(entry.id()) == Some(&shared.worker);
                match filter.get(entry.id()).filter(|_| is_replaced && is_own) {
                    Some(kept) => own.push((entry.id().to_owned(), StoredSubscription::of(&kept).encode())),
                    None => gone.push(entry.id().to_owned()),
                }
            }
            shared.router.apply(None, &gone);
            (own, gone.len())
        };
        let (own, gone) = blocking(sort).await?;
        if is_replaced && gone > 0 {
            tracing::error!("the subscriptions' bucket was replaced, and {gone} subscriptions are not in the new one");
            self.shared.router.metrics.count_error("subscriptions-lost");
        }
        let bucket = &self.shared.bucket;
        let written = stream::iter(own).map(|(id, value)| async move { bucket.write(&id, Some(value), Some(0)).await });
        written.buffer_unordered(WRITES_AT_ONCE).try_for_each(|_| std::future::ready(Ok(()))).await
    }

    /// Applies changes as they come, until there is a reason to look at the bucket again.
    async fn follow(&mut self, bucket: &Info) -> Result<()> {
        let shared = self.shared.clone();
        let filters = vec![shared.bucket.subject(">")];
        let after = self.applied.place.position;
        let mut tail = Tail::open(&shared.bucket.stream, bucket, filters, after).await?;
        let mut changes = Vec::new();
        loop {
            let messages = tokio::select! {
                biased;
                messages = tail.follow() => messages?,
                () = shared.doubt.notified() => return Ok(()),
            };
            let place = messages.last().map_or(self.applied.place, |message| message.place);
            changes.extend(self.changes_in(messages));
            if !tail.is_behind || changes.len() >= LARGEST_BATCH {
                self.apply(std::mem::take(&mut changes), false).await?;
                self.applied.place = place;
                self.publish();
            }
        }
    }

    fn changes_in(&self, messages: Vec<StoredMessage>) -> Changes {
        let entries = messages.into_iter().map(|message| self.shared.bucket.entry(message));
        entries.map(|(id, stored)| (id, stored.value)).collect()
    }

    fn publish(&self) {
        self.shared.applied.send_replace(Some(self.applied));
    }

    async fn apply(&mut self, changes: Changes, skips_unchanged: bool) -> Result<()> {
        if !changes.is_empty() {
            let router = self.shared.router.clone();
            let mut vacant = std::mem::take(&mut self.vacant);
            let applied = blocking(move || {
                apply(&router, &changes, skips_unchanged, &mut vacant);
                vacant
            });
            self.vacant = applied.await.inspect_err(|_| self.needs_reading = true)?;
        }
        self.applied.keys = (self.shared.router.live.snapshot().len() + self.vacant.len()) as u64;
        Ok(())
    }
}

/// Applies the last change of each id. A subscription that cannot be compiled counts as removed.
fn apply(router: &Router, changes: &Changes, skips_unchanged: bool, vacant: &mut HashSet<String>) {
    let mut seen = HashSet::new();
    let last: Vec<_> = changes.iter().rev().filter(|change| seen.insert(&change.0)).collect();
    let current = router.live.snapshot();
    let mut builder = router.live.builder();
    let mut delete = Vec::new();
    for (id, value) in last.into_iter().rev() {
        let added = value.as_ref().map(|value| {
            let subscription = StoredSubscription::decode(value)?.into_subscription(id.clone());
            if !skips_unchanged || current.get(id).as_ref() != Some(&subscription) {
                builder.add(subscription)?;
            }
            Ok::<_, Fatal>(())
        });
        if let Some(Err(error)) = &added {
            tracing::error!(subscription = id, "the bucket holds a subscription that is not in force: {error}");
            router.metrics.count_error("subscription");
        }
        if let Some(Ok(())) = added {
            vacant.remove(id);
        } else {
            vacant.insert(id.clone());
            delete.push(id.clone());
        }
    }
    router.live.wait_for_merges();
    router.apply(Some(&builder.build()), &delete);
}
