//! The subscriptions' bucket: changing it, and waiting until this worker's filter has its changes.

use super::bucket::Bucket;
use super::mirror::{Applied, Mirror, MirrorState, WRITES_AT_ONCE};
use crate::broker::backend::{Change, Exchange, Lifetime, Result, StorageError, StoredSubscription, is_stored_as};
use crate::broker::router::Router;
use crate::broker::support::blocking;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, timeout};

/// How long a revision is waited for before the mirror is asked to look for it. It may have been purged.
const DOUBT_AFTER: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(60);

pub(super) struct Watcher(Arc<MirrorState>);

impl Watcher {
    /// Returns once the filter has all that is in the bucket.
    pub async fn start(bucket: Bucket, router: Arc<Router>, worker: String) -> Watcher {
        let shared =
            Arc::new(MirrorState { bucket, router, worker, applied: Default::default(), doubt: Default::default() });
        tokio::spawn(Mirror::run(shared.clone()));
        let _ = shared.applied.subscribe().wait_for(Option::is_some).await;
        Watcher(shared)
    }

    /// Returns once the filter has the bucket as it is now.
    pub async fn sync(&self) -> Result<()> {
        self.reach(0).await
    }

    async fn reach(&self, revision: u64) -> Result<()> {
        let deadline = Instant::now() + PATIENCE;
        let mut updates = self.0.applied.subscribe();
        while Instant::now() < deadline {
            // This is taken first, so that a bucket which is behind it has really gone back.
            let before = *updates.borrow_and_update();
            let bucket = self.0.bucket.stream.info().await?;
            let Some(before) = before.filter(|it| !it.is_replaced_by(&bucket) && !it.has_keys_missing_from(&bucket))
            else {
                before.inspect(|_| self.0.doubt.notify_one());
                let _ = timeout(DOUBT_AFTER, updates.changed()).await;
                continue;
            };
            let target = bucket.state.last_sequence.max(revision);
            let is_other = |now: &Applied| now.reading != before.reading;
            let ends_wait =
                |now: &Option<Applied>| now.is_none_or(|now| is_other(&now) || now.place.position >= target);
            match timeout(DOUBT_AFTER, updates.wait_for(ends_wait)).await.map(|now| now.ok().and_then(|now| *now)) {
                Ok(Some(now)) if !is_other(&now) && !now.has_keys_missing_from(&bucket) => return Ok(()),
                Ok(_) => {}
                Err(_) => self.0.doubt.notify_one(),
            }
        }
        Err(StorageError::unavailable("this worker is behind the subscriptions' bucket"))
    }

    async fn write_all(&self, writes: Vec<(String, Option<Bytes>)>) -> Result<u64> {
        let written = stream::iter(writes)
            .map(|(id, value)| async move { self.0.bucket.write(&id, value, None).await })
            .buffered(WRITES_AT_ONCE);
        written.try_fold(0, |last, revision| std::future::ready(Ok(revision.unwrap_or(last).max(last)))).await
    }

    pub async fn exchange(&self, pairs: Vec<Exchange>) -> Result<usize> {
        let bucket = &self.0.bucket;
        let exchange = |(old, new): Exchange| async move {
            let stored = bucket.get(old.id()).await?;
            match stored.value.is_some_and(|stored| is_stored_as(&old, &stored)) {
                true => {
                    bucket
                        .write(old.id(), new.map(|new| StoredSubscription::of(&new).encode()), Some(stored.revision))
                        .await
                }
                false => Ok(None),
            }
        };
        let revisions: Vec<_> = stream::iter(pairs).map(exchange).buffered(WRITES_AT_ONCE).try_collect().await?;
        self.reach(revisions.iter().flatten().copied().max().unwrap_or_default()).await?;
        Ok(revisions.iter().flatten().count())
    }

    /// A bucket has no transactions, so a change that fails midway is undone as far as it can be.
    pub async fn change(&self, change: Change) -> Result<()> {
        let before = self.0.router.live.snapshot();
        let stored = |subscription| StoredSubscription::of(&subscription).encode();
        let current = before.clone();
        let largest = self.0.bucket.largest_value();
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
