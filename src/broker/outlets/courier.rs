//! Taking the log's entries to one outlet, and retrying each until it is confirmed.

use super::lease::Lease;
use super::{Context, Failure, Outlet, Progress, Retry};
use crate::broker::backend::{Batch, Place, Reader, StorageError};
use crate::broker::backoff;
use crate::broker::delivery::Entry;
use crate::time;
use futures_util::stream::{self, BoxStream};
use futures_util::{StreamExt, TryStreamExt};
use prometheus::IntGauge;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

const LONGEST_BACKOFF: Duration = Duration::from_secs(300);
/// How long sends may go on once the courier is told to stop. They must end before its lease does.
const LAST_SENDS: Duration = Duration::from_secs(5);
/// Progress is written at most this often, so a crash repeats about this much.
const SAVE_EVERY: Duration = Duration::from_millis(250);
/// The wait before the next try for the lease.
const LEASE_RETRY: Duration = Duration::from_secs(1);

type Result<T> = std::result::Result<T, StorageError>;

pub(super) struct Courier {
    pub context: Context,
    pub outlet: Box<dyn Outlet>,
    pub stop: CancellationToken,
}

/// What the log holds for an outlet. Steps are worked on together, but recorded in order, so the
/// position never passes an entry that is unconfirmed.
enum Step {
    /// Retention dropped the log up to this position before it was read.
    Gap(u64),
    Entry(Entry),
    /// The log has nothing more for this outlet up to here.
    Reached(Place),
}

fn steps(reader: Box<dyn Reader>) -> BoxStream<'static, Result<Step>> {
    let batches = stream::try_unfold(reader, async |mut reader| {
        let Batch { gap, entries, place, .. } = reader.next().await?;
        let steps = gap.map(Step::Gap).into_iter().chain(entries.into_iter().map(Step::Entry));
        let steps: Vec<Result<Step>> = steps.chain([Step::Reached(place)]).map(Ok).collect();
        Result::Ok(Some((stream::iter(steps), reader)))
    });
    batches.try_flatten().boxed()
}

/// Counts an outlet among the failing ones at most once, and no longer than this value lives.
struct Failing<'a> {
    gauge: &'a IntGauge,
    is_counted: AtomicBool,
}

impl Failing<'_> {
    fn set(&self, is_failing: bool) {
        if self.is_counted.swap(is_failing, Relaxed) != is_failing {
            self.gauge.add(if is_failing { 1 } else { -1 });
        }
    }
}

impl Drop for Failing<'_> {
    fn drop(&mut self) {
        self.set(false);
    }
}

impl Courier {
    pub async fn run(self) {
        let terms = self.outlet.terms();
        while !self.stop.is_cancelled() {
            if let Err(error) = self.deliver_under_lease().await {
                tracing::warn!(subscriber = terms.subscriber, "the {} waits for the back end: {error}", terms.kind);
            }
            self.stop.run_until_cancelled(sleep(LEASE_RETRY)).await;
        }
    }

    /// Delivers for as long as this worker holds the lease, if it can get it.
    async fn deliver_under_lease(&self) -> Result<()> {
        let Some((mut lease, progress)) = Lease::take(&*self.context.records, self.outlet.terms()).await? else {
            return Ok(());
        };
        let (progress, changes) = watch::channel(progress);
        let mut delivering = std::pin::pin!(self.deliver(&progress));
        let outcome = tokio::select! {
            is_held = self.keep_saving(&mut lease, changes) => match is_held? {
                // A send that is cut off would have to be made again.
                true => timeout(LAST_SENDS, &mut delivering).await.unwrap_or(Ok(())),
                false => return Ok(()),
            },
            outcome = &mut delivering => outcome,
        };
        let mut last = progress.borrow().clone();
        if let Err(error) = &outcome {
            last.error = Some(format!("the log cannot be read: {error}"));
        }
        lease.release(last).await?;
        outcome
    }

    /// Returns when the courier is told to stop or the lease is lost, and says whether it is still held.
    async fn keep_saving(&self, lease: &mut Lease<'_>, mut changes: watch::Receiver<Progress>) -> Result<bool> {
        while self.stop.run_until_cancelled(timeout(lease.renewal_interval(), changes.changed())).await.is_some() {
            let progress = changes.borrow().clone();
            if !lease.renew(progress).await? {
                return Ok(false);
            }
            self.stop.run_until_cancelled(sleep(SAVE_EVERY)).await;
        }
        Ok(true)
    }

    async fn deliver(&self, progress: &watch::Sender<Progress>) -> Result<()> {
        if progress.borrow().is_disabled() {
            self.stop.cancelled().await;
            return Ok(());
        }
        let terms = self.outlet.terms();
        let log = &*self.context.log;
        let saved = progress.borrow().clone();
        let place = saved.resume(log, terms).await?;
        let reader = log.read(terms.subscriber.as_deref(), Some(place)).await?;
        // An error that is not the receiver's stays until the log has been read.
        progress.send_if_modified(|progress| progress.error.is_none() && progress.note_reached(log.identity(), place));
        let failing = Failing { gauge: &terms.metrics.failing, is_counted: AtomicBool::new(false) };
        let mut done = steps(reader)
            .take_until(self.stop.cancelled())
            .map(|step| self.perform(step, progress, &failing))
            .buffered(terms.window.get())
            .boxed();
        while let Some(Some(step)) = done.try_next().await? {
            match step {
                Step::Gap(gap) => self.note_gap(gap, progress),
                Step::Entry(entry) => {
                    failing.set(false);
                    terms.metrics.confirmed.inc();
                    let place = Place { position: entry.position, time: entry.time };
                    progress.send_modify(|progress| progress.note_confirmed(log.identity(), place));
                }
                Step::Reached(place) => {
                    progress.send_if_modified(|progress| progress.note_reached(log.identity(), place));
                }
            }
        }
        Ok(())
    }

    /// Returns the step once it is done, or `None` if the courier was told to stop before that.
    async fn perform(
        &self,
        step: Result<Step>,
        progress: &watch::Sender<Progress>,
        failing: &Failing<'_>,
    ) -> Result<Option<Step>> {
        let Ok(Step::Entry(entry)) = &step else { return step.map(Some) };
        // The count goes on from the record's, so that a restart does not shorten the back-off.
        let mut failures = progress.borrow().failures;
        while let Err(failure) = self.outlet.send(entry).await {
            failures = failures.saturating_add(1);
            failing.set(true);
            let wait = self.note_failure(failure, failures, progress);
            if self.stop.run_until_cancelled(sleep(wait)).await.is_none() {
                return Ok(None);
            }
        }
        step.map(Some)
    }

    /// Returns how long to wait before the next attempt.
    fn note_failure(&self, failure: Failure, failures: u32, progress: &watch::Sender<Progress>) -> Duration {
        let terms = self.outlet.terms();
        tracing::warn!(subscriber = terms.subscriber, failures, "the {} failed: {}", terms.kind, failure.why);
        self.context.metrics.count_error(terms.kind);
        let wait = match failure.retry {
            Retry::NoSoonerThan(least) => Some(backoff(terms.first_retry, failures, LONGEST_BACKOFF).max(least)),
            Retry::Never => None,
        };
        progress.send_modify(|progress| {
            progress.failures = progress.failures.max(failures);
            progress.error = Some(failure.why);
            progress.next_attempt = wait.map(time::after);
            if wait.is_none() {
                progress.gone_at = Some(terms.revision);
            }
        });
        wait.unwrap_or(Duration::MAX)
    }

    fn note_gap(&self, gap: u64, progress: &watch::Sender<Progress>) {
        let terms = self.outlet.terms();
        tracing::warn!(
            subscriber = terms.subscriber,
            "the log may have dropped entries before the {} had read them; it goes on after {gap}",
            terms.kind
        );
        self.context.metrics.count_error(&format!("{}-gap", terms.kind));
        progress.send_modify(|progress| progress.gap = Some(gap));
    }
}
