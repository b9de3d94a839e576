//! Sources: where the broker itself fetches documents.
//!
//! A [`Source`] speaks its protocol, and hands documents to the [`Intake`], which says when they
//! are durable. [`Sources`] runs each in a task, starts it again after a failure, and reports its health.
//!
//! HTTP publishes are no source, since their clients do the retrying. Nor is the NATS input
//! stream, which is the NATS back end's own queue.

pub(super) mod feeds;
mod intake;

pub(super) use intake::Intake;

use super::backend::{Records, Stored};
use super::backoff;
use super::error::Result;
use futures_util::future::{BoxFuture, join_all};
use hashbrown::HashMap;
use serde_json::Value;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;
use tokio_util::sync::CancellationToken;

pub(super) trait Source: Send + Sync {
    /// Such as `feed`. It is the kind of the record in which the source keeps its state.
    fn kind(&self) -> &'static str;

    /// The name of that record.
    fn key(&self) -> &str;

    /// What the log calls it. It holds no credentials.
    fn name(&self) -> &str;

    /// Does one spell of work, such as a poll or the life of a connection, and returns how long to
    /// wait before the next.
    ///
    /// The future is dropped when the broker stops. So a document must count as taken only once the
    /// intake has said that it is durable, and should have a key that makes a repeat harmless.
    fn take<'a>(&'a self, intake: &'a Intake) -> BoxFuture<'a, Result<Duration>>;

    /// The waits after failed spells, which double from the first to the last.
    fn retry_waits(&self) -> RangeInclusive<Duration>;

    /// Its health as the API shows it, from its record, which any worker may have written.
    fn status(&self, record: &Stored) -> Result<Value>;
}

pub(super) struct Sources {
    all: Vec<Arc<dyn Source>>,
    records: Arc<dyn Records>,
}

impl Sources {
    pub fn new(all: Vec<Arc<dyn Source>>, records: Arc<dyn Records>) -> Sources {
        Sources { all, records }
    }

    /// Runs every source until the broker stops.
    pub async fn keep_running(self: Arc<Self>, intake: Intake, stopping: CancellationToken) {
        let start = |source: &Arc<dyn Source>| {
            tokio::spawn(stopping.clone().run_until_cancelled_owned(keep_taking(source.clone(), intake.clone())))
        };
        join_all(self.all.iter().map(start)).await;
    }

    /// The health of each source of one kind.
    pub async fn statuses(&self, kind: &'static str) -> Result<Vec<Value>> {
        let records: HashMap<_, _> = self.records.list(kind).await?.into_iter().collect();
        let of_kind = self.all.iter().filter(|source| source.kind() == kind);
        of_kind.map(|source| source.status(records.get(source.key()).unwrap_or(&Stored::default()))).collect()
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
