//! Outlets: where the broker itself sends deliveries.
//!
//! An [`Outlet`] only speaks its protocol. A courier does the rest for every outlet: it holds the
//! lease, reads the log, retries with back-off, sets aside what keeps failing, and keeps the position
//! and the health in a [`Progress`] record. [`Couriers`] keeps one running for each outlet that is wanted.

mod attempts;
mod batches;
mod board;
pub(super) mod bridge;
mod courier;
mod laggards;
mod lease;
mod progress;
mod set_aside;
mod status;
#[cfg(test)]
mod tests;

pub(super) use batches::Batching;
pub(super) use lease::under_lease;
pub(super) use progress::Start;
pub(super) use set_aside::{Item, Page, SetAside};

use super::backend::{Log, Records};
use super::delivery::Entry;
use super::metrics::{Metrics, OutletMetrics};
use super::router::Restrictions;
use board::Board;
use courier::Courier;
use futures_util::future::{BoxFuture, join_all};
use hashbrown::{HashMap, HashSet};
use progress::{Link, Progress};
use std::num::{NonZeroU32, NonZeroUsize};
use std::sync::Arc;
use std::time::Duration;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

pub(super) trait Outlet: Send + Sync {
    fn terms(&self) -> &Terms;

    /// Sends one entry, or with [`Terms::batching`] several, and returns when the receiver has confirmed it.
    ///
    /// Calls begin in the log's order, and up to [`Terms::window`] are in flight. One that fails is
    /// made again. An entry may also come again after a crash, since the position is saved later, and
    /// one that was set aside comes out of turn.
    fn send<'a>(&'a self, entries: &'a [Entry]) -> BoxFuture<'a, Result<(), Failure>>;

    /// Whether an entry is to be sent at all. The log has already chosen by [`Terms::subscriber`].
    fn wants(&self, _entry: &Entry) -> bool {
        true
    }

    /// Runs beside the sends for as long as the lease is held, to keep a connection and report how it is. Once it
    /// is told to stop it may return, which gives up the sends that are in flight.
    fn attend<'a>(&'a self, _report: &'a (dyn Fn(Link) + Sync), _stop: &'a CancellationToken) -> BoxFuture<'a, ()> {
        Box::pin(std::future::pending())
    }
}

/// What a courier needs to know of its outlet.
#[derive(Clone)]
pub(super) struct Terms {
    /// Such as `webhook`. It is the kind of the progress record, and the cause of counted errors.
    pub kind: &'static str,
    /// Unique within the kind. It has the characters of a subscriber's name.
    pub name: String,
    /// Whose deliveries it gets. `None` stands for all subscribers.
    pub subscriber: Option<String>,
    pub start: Start,
    /// The time of that place, or 0 if it is unknown.
    pub start_time: i64,
    /// When this changes, the outlet goes to `start` from wherever it is. 0 if it was never moved.
    pub start_mark: u64,
    /// Changes whenever the outlet's settings do.
    pub revision: u64,
    /// How many calls may be in flight or waiting for their retry. Above 1, their order is not kept.
    pub window: NonZeroUsize,
    /// After so many failed calls an entry is set aside. Without it, an entry is tried until it is confirmed.
    pub max_attempts: Option<NonZeroU32>,
    pub batching: Option<Batching>,
    /// Whether each subscriber has a receiver of its own, so that one which puts deliveries off can be left behind.
    pub has_separate_receivers: bool,
    /// The wait after an entry's first failure. It doubles with each further one.
    pub first_retry: Duration,
    pub metrics: OutletMetrics,
}

impl Terms {
    /// For the log, unless it is just its subscriber's name.
    fn own_name(&self) -> Option<&str> {
        Some(&*self.name).filter(|name| self.subscriber.as_deref() != Some(name))
    }
}

/// Why an entry was not confirmed.
pub(super) struct Failure {
    pub why: String,
    pub retry: Retry,
    /// The subscribers whose deliveries are still to be sent. `None` stands for all of the entry's.
    pub unconfirmed: Option<Vec<String>>,
}

pub(super) enum Retry {
    /// After the back-off, or after this long if that is longer. No other entry is sent before this long, either.
    NoSoonerThan(Duration),
    /// The receiver is gone for good. The outlet is disabled until its settings change.
    Never,
    /// The receiver will not take this entry, so it is set aside at once.
    Useless,
}

impl Failure {
    /// A failure that is retried after the usual back-off.
    pub fn new(why: impl ToString) -> Failure {
        Failure { why: why.to_string(), retry: Retry::NoSoonerThan(Duration::ZERO), unconfirmed: None }
    }

    /// Takes the deliveries that did arrive out of an entry.
    fn narrow(&self, entry: &mut Entry) {
        if let Some(unconfirmed) = &self.unconfirmed {
            let unconfirmed: HashSet<_> = unconfirmed.iter().collect();
            entry.deliveries.retain(|delivery| unconfirmed.contains(&delivery.subscriber));
        }
    }
}

/// What all couriers work with.
#[derive(Clone)]
pub(super) struct Context {
    pub log: Arc<dyn Log>,
    pub records: Arc<dyn Records>,
    pub metrics: Arc<Metrics>,
    pub restrictions: Arc<Restrictions>,
    pub board: Arc<Board>,
    pub stopping: CancellationToken,
}

struct Running {
    /// `None` once the outlet is no longer wanted.
    revision: Option<u64>,
    stop: CancellationToken,
    task: JoinHandle<()>,
}

/// The couriers of one kind of outlet, by the outlets' names.
pub(super) struct Couriers {
    context: Context,
    running: HashMap<String, Running>,
}

impl Couriers {
    pub fn new(context: Context) -> Couriers {
        Couriers { context, running: HashMap::new() }
    }

    /// Makes these the outlets that are served. A new courier waits for the one that it replaces, so
    /// that no outlet ever has two in one process, and no other outlet waits with it.
    pub fn serve(&mut self, outlets: Vec<Box<dyn Outlet>>) {
        let wanted: HashMap<_, _> = outlets.into_iter().map(|outlet| (outlet.terms().name.clone(), outlet)).collect();
        self.running.retain(|name, running| {
            if wanted.get(name).map(|outlet| outlet.terms().revision) != running.revision {
                running.revision = None;
                running.stop.cancel();
            }
            !running.task.is_finished()
        });
        for (name, outlet) in wanted {
            if self.running.get(&name).is_some_and(|running| running.revision.is_some()) {
                continue;
            }
            let earlier = self.running.remove(&name).map(|running| running.task);
            let revision = Some(outlet.terms().revision);
            let stop = self.context.stopping.child_token();
            let courier = Courier { context: self.context.clone(), outlet, stop: stop.clone() };
            let task = tokio::spawn(async move {
                join_all(earlier).await;
                courier.run().await;
            });
            self.running.insert(name, Running { revision, stop, task });
        }
    }

    /// Waits for the couriers, which end when the broker stops.
    pub async fn finish(self) {
        join_all(self.running.into_values().map(|running| running.task)).await;
    }
}
