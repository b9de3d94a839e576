//! Sources: where the broker itself fetches documents.
//!
//! A [`Source`] speaks its protocol, and hands documents to the [`Intake`], which says when they
//! are durable. [`Sources`] runs each in a task, starts it again after a failure, and reports its health.
//!
//! HTTP publishes are no source, since their clients do the retrying.

pub(super) mod bridge;
pub(super) mod feeds;
mod fetch;
mod intake;
mod links;
mod nats;

pub(super) use intake::Intake;

use super::backend::{Records, Stored};
use super::error::Result;
use super::support::backoff;
use crate::lock;
use futures_util::future::{BoxFuture, join_all};
use hashbrown::HashMap;
use serde_json::Value;
use std::ops::RangeInclusive;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

pub(super) trait Source: Send + Sync {
    /// Such as `feed`. It is also the kind of the records in which such sources keep their state.
    fn kind(&self) -> &'static str;

    /// What the log calls it. It holds no credentials.
    fn name(&self) -> &str;

    /// Does one spell of work, such as a poll or the life of a connection, and returns how long to
    /// wait before the next.
    ///
    /// The future is dropped when the broker stops or reloads. So a document must count as taken only once the
    /// intake has said that it is durable, and should have a key that makes a repeat harmless.
    fn take<'a>(&'a self, intake: &'a Intake) -> BoxFuture<'a, Result<Duration>>;

    /// The waits after spells that the back end has failed, which double from the first to the last.
    fn retry_waits(&self) -> RangeInclusive<Duration> {
        Duration::from_millis(100)..=Duration::from_secs(10)
    }

    /// Its health as the API shows it, if it keeps that among the records of its kind, where any worker can tell it.
    fn status(&self, _records: &HashMap<String, Stored>) -> Result<Option<Value>> {
        Ok(None)
    }
}

type Running = (Arc<dyn Source>, JoinHandle<Option<()>>);

pub(super) struct Sources {
    /// In the order in which they were started.
    running: Mutex<Vec<Running>>,
    intake: Intake,
    records: Arc<dyn Records>,
    stopping: CancellationToken,
    /// The drain waits for these.
    tasks: TaskTracker,
}

impl Sources {
    pub fn new(intake: Intake, records: Arc<dyn Records>, stopping: CancellationToken, tasks: TaskTracker) -> Sources {
        Sources { running: Mutex::default(), intake, records, stopping, tasks }
    }

    /// Runs these too, until the broker stops.
    pub fn start(&self, sources: Vec<Arc<dyn Source>>) {
        let start = |source: Arc<dyn Source>| {
            let taking = keep_taking(source.clone(), self.intake.clone());
            (source, self.tasks.spawn(self.stopping.clone().run_until_cancelled_owned(taking)))
        };
        lock(&self.running).extend(sources.into_iter().map(start));
    }

    /// Returns once the chosen sources have ended.
    pub async fn stop(&self, is_chosen: impl Fn(&dyn Source) -> bool) {
        let stopped: Vec<_> = lock(&self.running).extract_if(.., |(source, _)| is_chosen(&**source)).collect();
        join_all(stopped.into_iter().map(|(_, task)| task).inspect(JoinHandle::abort)).await;
    }

    /// The health of each source of one kind.
    pub async fn statuses(&self, kind: &'static str) -> Result<Vec<Value>> {
        let records: HashMap<_, _> = self.records.list(kind).await?.into_iter().collect();
        let running = lock(&self.running);
        let of_kind = running.iter().map(|(source, _)| source).filter(|source| source.kind() == kind);
        of_kind.filter_map(|source| source.status(&records).transpose()).collect()
    }
}

async fn keep_taking(source: Arc<dyn Source>, intake: Intake) {
    let mut failures = 0u32;
    loop {
        let wait = match source.take(&intake).await {
            Ok(wait) => {
                failures = 0;
                wait
            }
            Err(error) => {
                tracing::warn!(source = source.name(), "the {} waits for the back end: {error}", source.kind());
                failures = failures.saturating_add(1);
                let (first, longest) = source.retry_waits().into_inner();
                backoff(first, failures, longest)
            }
        };
        tokio::time::sleep(wait).await;
    }
}
