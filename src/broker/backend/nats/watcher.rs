//! The subscriptions' bucket, and this worker's copy of it.

use super::bucket::Bucket;
use super::{Nats, last_sequence};
use crate::broker::backend::{Change, Lifetime, Result, StorageError, StoredSubscription, decode, encode};
use crate::broker::blocking;
use crate::broker::error::Error;
use crate::broker::router::Router;
use crate::broker::subscriptions::worker_of_connection;
use crate::time;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

/// Changes are compiled together up to this many, while more are waiting.
const LARGEST_BATCH: usize = 1 << 20;
const WRITES_AT_ONCE: usize = 256;
/// How long a worker's announcement that it is alive holds. When it has been expired for as long again,
/// other workers remove the subscriptions of that worker's event streams.
const PRESENCE: Duration = Duration::from_secs(60);

pub(super) struct Watcher {
    bucket: Bucket,
    router: Arc<Router>,
    /// The revision up to which the filter has the bucket. `None` until it first has all of it.
    applied: watch::Sender<Option<u64>>,
    /// Tells `follow` to open its tail anew, because a revision that is waited for has not come.
    is_stuck: Notify,
}

impl Watcher {
    /// Returns once the filter has all that is in the bucket.
    pub async fn start(bucket: Bucket, router: Arc<Router>) -> Arc<Watcher> {
        let watcher = Arc::new(Watcher { bucket, router, applied: watch::Sender::new(None), is_stuck: Notify::new() });
        tokio::spawn(watcher.clone().follow());
        let _ = watcher.applied.subscribe().wait_for(Option::is_some).await;
        watcher
    }

    async fn follow(self: Arc<Self>) {
        let mut tail = self.bucket.tail(">");
        let mut pending = Vec::new();
        let mut is_caught_up = false;
        loop {
            // A tail that is caught up is only waiting, so cancelling its read loses no message.
            let next = tokio::select! { next = tail.next() => Some(next), () = self.is_stuck.notified(), if is_caught_up => None };
            let Some(Ok(chunk)) =
                next.map(|next| next.inspect_err(|error| tracing::warn!("cannot watch the subscriptions: {error}")))
            else {
                tail.reset();
                is_caught_up = false;
                sleep(Duration::from_millis(200)).await;
                continue;
            };
            pending.extend(
                chunk
                    .messages
                    .into_iter()
                    .map(|stored| self.bucket.entry(stored))
                    .map(|(id, stored)| (id, stored.value)),
            );
            is_caught_up = chunk.is_caught_up;
            if is_caught_up || pending.len() >= LARGEST_BATCH {
                let router = self.router.clone();
                let changes = std::mem::take(&mut pending);
                if !changes.is_empty() && blocking(move || apply(&router, changes)).await.is_err() {
                    tracing::error!("a change of subscriptions could not be applied; reading the bucket anew");
                    tail = self.bucket.tail(">");
                    continue;
                }
                self.applied
                    .send_modify(|applied| *applied = (is_caught_up || applied.is_some()).then_some(chunk.position));
            }
        }
    }

    async fn reach(&self, revision: u64) -> Result<()> {
        let mut applied = self.applied.subscribe();
        for _ in 0..30 {
            if timeout(Duration::from_secs(2), applied.wait_for(|&applied| applied >= Some(revision))).await.is_ok() {
                return Ok(());
            }
            self.is_stuck.notify_waiters();
        }
        Err(StorageError::unavailable("this worker is behind the subscriptions' bucket"))
    }

    pub async fn sync(&self) -> Result<()> {
        self.reach(last_sequence(&self.bucket.stream).await?).await
    }

    async fn write_all(&self, writes: Vec<(String, Option<Bytes>)>) -> Result<u64> {
        let written = stream::iter(writes)
            .map(|(id, value)| async move { self.bucket.write(&id, value, None).await })
            .buffered(WRITES_AT_ONCE);
        written.try_fold(0, |last, revision| std::future::ready(Ok(revision.unwrap_or(last).max(last)))).await
    }

    /// A bucket has no transactions, so a change that fails midway is undone as far as it can be.
    pub async fn change(&self, change: Change) -> Result<()> {
        let before = self.router.live.snapshot();
        let stored = |subscription| encode(&StoredSubscription::of(&subscription));
        let current = before.clone();
        let largest = self.bucket.largest_value();
        let writes = blocking(move || {
            let all = change.put.iter().flat_map(|filter| filter.subscriptions());
            let changed =
                all.filter(|new| change.lifetime != Lifetime::File || current.get(new.id()).as_ref() != Some(new));
            changed
                .map(|new| (new.id().to_owned(), Some(stored(new))))
                .chain(change.delete.iter().map(|id| (id.clone(), None)))
                .collect::<Vec<_>>()
        });
        let writes = writes.await?;
        if let Some((id, _)) = writes.iter().find(|write| write.1.as_ref().is_some_and(|value| value.len() > largest)) {
            return Err(StorageError::TooLarge(format!(
                "the subscription {id} is over the NATS server's limit of {largest} bytes (max_payload)"
            )));
        }
        let ids: Vec<String> = writes.iter().map(|write| write.0.clone()).collect();
        match self.write_all(writes).await {
            Ok(revision) => self.reach(revision).await,
            Err(error) if ids.len() == 1 => Err(error),
            Err(error) => {
                let undone = self
                    .write_all(
                        ids.into_iter()
                            .map(|id| (before.get(&id).map(stored), id))
                            .map(|(value, id)| (id, value))
                            .collect(),
                    )
                    .await;
                Err(if undone.is_ok() {
                    error
                } else {
                    StorageError::unavailable(format!("{error}; part of the change may be in force, so send it again"))
                })
            }
        }
    }
}

/// Applies the last change of each id. A subscription that cannot be compiled counts as removed.
fn apply(router: &Router, changes: Vec<(String, Option<Bytes>)>) {
    let mut seen = hashbrown::HashSet::new();
    let last: Vec<_> = changes.iter().rev().filter(|change| seen.insert(&change.0)).collect();
    let mut builder = router.live.builder();
    let mut delete = Vec::new();
    for (id, value) in last.into_iter().rev() {
        let added = value.as_ref().map(|value| {
            Ok::<_, Error>(builder.add(decode::<StoredSubscription>(value)?.into_subscription(id.clone()))?)
        });
        if let Some(Err(error)) = &added {
            tracing::error!(subscription = id, "the bucket holds a subscription that is not in force: {error}");
            router.metrics.count_error("subscription");
        }
        delete.extend(added.is_none_or(|added| added.is_err()).then(|| id.clone()));
    }
    router.live.wait_for_merges();
    router.apply(Some(&builder.build()), &delete);
}

#[derive(Serialize, Deserialize)]
struct Presence {
    until: i64,
}

impl Nats {
    pub(super) async fn announce(&self) -> Result<()> {
        self.records
            .write(&format!("worker.{}", self.worker), Some(encode(&Presence { until: time::after(PRESENCE) })), None)
            .await
            .map(drop)
    }

    pub(super) async fn remove_connections_of(&self, is_gone: impl Fn(&str) -> bool) -> Result<()> {
        let filter = self.router.live.snapshot();
        let delete: Vec<_> = filter
            .entries()
            .filter(|entry| worker_of_connection(entry.id()).is_some_and(&is_gone))
            .map(|entry| entry.id().into())
            .collect();
        self.subscriptions.change(Change { put: None, delete, lifetime: Lifetime::Connection }).await
    }

    /// Removes the subscriptions of event streams whose workers have died.
    pub(super) async fn keep_connections_tidy(self: Arc<Self>) {
        let turn = || async {
            self.announce().await?;
            for (worker, stored) in self.records.list("worker").await? {
                if stored.decoded::<Presence>()?.is_some_and(|presence| presence.until < time::before(PRESENCE)) {
                    self.remove_connections_of(|other| other == worker).await?;
                    self.records.write(&format!("worker.{worker}"), None, Some(stored.revision)).await?;
                }
            }
            Ok::<_, StorageError>(())
        };
        let mut was_connected = true;
        loop {
            sleep(PRESENCE / 6).await;
            // After an outage every worker looks dead, so each gets a turn to announce itself first.
            was_connected = if was_connected { turn().await } else { self.announce().await }.is_ok();
        }
    }
}
