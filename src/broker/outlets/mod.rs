//! Outlets: where the broker itself sends deliveries.
//!
//! An [`Outlet`] only speaks its protocol. A courier does the rest for every outlet: it holds the
//! lease, reads the log, retries with back-off, and keeps the position and the health in a
//! [`Progress`] record. [`Couriers`] keeps one running for each outlet that is wanted.

mod courier;
mod lease;
mod progress;
#[cfg(test)]
mod tests;
pub(super) mod webhooks;

pub(super) use progress::{Progress, Start};

use super::backend::{Log, Records};
use super::delivery::Entry;
use super::metrics::{Metrics, OutletMetrics};
use courier::Courier;
use futures_util::future::{BoxFuture, join_all};
use hashbrown::HashMap;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

trait Outlet: Send + Sync {
    fn terms(&self) -> &Terms;

    /// Sends one entry, and returns when the receiver has confirmed it.
    ///
    /// Calls begin in the log's order, and up to [`Terms::window`] are in flight. One that fails is
    /// made again. An entry may also come again after a crash, since the position is saved later.
    fn send<'a>(&'a self, entry: &'a Entry) -> BoxFuture<'a, Result<(), Failure>>;
}

/// What a courier needs to know of its outlet.
struct Terms {
    /// Such as `webhook`. It is the kind of the progress record, and the cause of counted errors.
    kind: &'static str,
    /// Unique within the kind.
    name: String,
    /// Whose deliveries it gets. `None` stands for all subscribers.
    subscriber: Option<String>,
    start: Start,
    /// The time of that place, or 0 if it is unknown.
    start_time: i64,
    /// Changes whenever the outlet's settings do.
    revision: u64,
    /// How many entries may be unconfirmed at once. Above 1, a retry can change their order.
    window: NonZeroUsize,
    /// The wait after the first failure in a row. It doubles with each further one.
    first_retry: Duration,
    metrics: OutletMetrics,
}

/// Why an entry was not confirmed.
struct Failure {
    why: String,
    retry: Retry,
}

enum Retry {
    /// After the back-off, or after this long if that is longer.
    NoSoonerThan(Duration),
    /// The receiver is gone for good. The outlet is disabled until its settings change.
    Never,
}

impl Failure {
    /// A failure that is retried after the usual back-off.
    fn new(why: impl ToString) -> Failure {
        Failure { why: why.to_string(), retry: Retry::NoSoonerThan(Duration::ZERO) }
    }
}

/// What all couriers work with.
#[derive(Clone)]
pub(super) struct Context {
    pub log: Arc<dyn Log>,
    pub records: Arc<dyn Records>,
    pub metrics: Arc<Metrics>,
    pub stopping: CancellationToken,
}

struct Running {
    revision: u64,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

/// The couriers of one kind of outlet, by the outlets' names.
struct Couriers {
    context: Context,
    running: HashMap<String, Running>,
}

impl Couriers {
    fn new(context: Context) -> Couriers {
        Couriers { context, running: HashMap::new() }
    }

    /// Makes these the outlets that are served. One whose revision has changed is stopped before it
    /// is started anew, so that no outlet ever has two couriers in one process.
    async fn serve(&mut self, outlets: Vec<Box<dyn Outlet>>) {
        let wanted: HashMap<_, _> = outlets.into_iter().map(|outlet| (outlet.terms().name.clone(), outlet)).collect();
        let is_stale = |name: &String, running: &mut Running| {
            wanted.get(name).is_none_or(|outlet| outlet.terms().revision != running.revision)
        };
        let stale: Vec<_> = self.running.extract_if(is_stale).collect();
        for (_, Running { stop, task, .. }) in stale {
            stop.cancel();
            let _ = task.await;
        }
        for (name, outlet) in wanted {
            self.running.entry(name).or_insert_with(|| {
                let revision = outlet.terms().revision;
                let stop = self.context.stopping.child_token();
                let courier = Courier { context: self.context.clone(), outlet, stop: stop.clone() };
                Running { revision, stop, task: tokio::spawn(courier.run()) }
            });
        }
    }

    /// Waits for the couriers, which end when the broker stops.
    async fn finish(self) {
        join_all(self.running.into_values().map(|running| running.task)).await;
    }
}
