//! An outlet on another broker. Each delivery is one message, and an entry is confirmed when all of its are.

mod message;
mod pump;

use super::{Context, Couriers, Failure, Link, Outlet, Retry, Start, Terms};
use crate::broker::backend::{StorageError, encode};
use crate::broker::bridges::OutletPlan;
use crate::broker::bridges::link::Rejection;
use crate::broker::delivery::Entry;
use futures_util::future::BoxFuture;
use pump::{Job, Pump};
use serde::{Deserialize, Serialize};
use std::sync::Arc;
use std::time::Duration;
use tokio::sync::{Mutex, mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

const KIND: &str = "outlet";

/// The log's end when an outlet of this name first ran. It is written once.
#[derive(Serialize, Deserialize)]
struct Beginning {
    start: Start,
    time: i64,
}

pub(in crate::broker) async fn terms(
    plan: &OutletPlan,
    context: &Context,
    first_retry: Duration,
) -> Result<Terms, StorageError> {
    let key = format!("{KIND}-start.{}", plan.name);
    let Beginning { start, time } = loop {
        let stored = context.records.get(key.clone()).await?;
        if let Some(known) = stored.decoded()? {
            break known;
        }
        let head = context.log.head().await?;
        let beginning = Beginning { start: Start(context.log.identity(), head.position), time: head.time };
        if context.records.write(key.clone(), Some(encode(&beginning)), Some(stored.revision)).await?.is_some() {
            break beginning;
        }
    };
    Ok(Terms {
        kind: KIND,
        name: plan.name.clone(),
        subscriber: plan.subscribers.as_ref().filter(|names| names.len() == 1).and_then(|names| names.first().cloned()),
        start,
        start_time: time,
        start_mark: 0,
        revision: 0,
        window: plan.in_flight,
        max_attempts: plan.max_attempts,
        batching: None,
        has_separate_receivers: plan.has_a_destination_for_each_subscriber(),
        first_retry,
        metrics: context.metrics.outlets.clone(),
    })
}

/// Keeps a courier running for each outlet that is wanted, until the broker stops.
pub(in crate::broker) async fn keep_running(
    context: Context,
    mut wanted: watch::Receiver<Vec<(Arc<OutletPlan>, Terms)>>,
) {
    let bridge = |(plan, terms)| {
        let (jobs, queue) = mpsc::unbounded_channel();
        Box::new(Bridge { plan, terms, context: context.clone(), jobs, queue: Mutex::new(queue) }) as Box<dyn Outlet>
    };
    let mut couriers = Couriers::new(context.clone());
    wanted.mark_changed();
    while let Some(Ok(())) = context.stopping.run_until_cancelled(wanted.changed()).await {
        couriers.serve(wanted.borrow_and_update().iter().cloned().map(bridge).collect());
    }
    couriers.finish().await;
}

struct Bridge {
    plan: Arc<OutletPlan>,
    terms: Terms,
    context: Context,
    /// The channel has no bound of its own: it holds deliveries of the entries that the courier has in flight.
    jobs: mpsc::UnboundedSender<Job>,
    queue: Mutex<mpsc::UnboundedReceiver<Job>>,
}

impl Bridge {
    async fn send_all(&self, entry: &Entry) -> Result<(), Failure> {
        let shared = Arc::new(entry.clone());
        let mut pending = Vec::new();
        for (at, delivery) in entry.deliveries.iter().enumerate().filter(|it| self.plan.serves(&it.1.subscriber)) {
            let (reply, answer) = oneshot::channel();
            // The receiver lives as long as this outlet.
            let _ = self.jobs.send(Job::new(shared.clone(), at, reply));
            pending.push((&delivery.subscriber, answer));
        }
        let (mut unconfirmed, mut rejections) = (Vec::new(), Vec::new());
        for (subscriber, answer) in pending {
            if let Err(rejection) =
                answer.await.unwrap_or_else(|_| Err(Rejection::Busy("the outlet was stopped".into())))
            {
                unconfirmed.push(subscriber.clone());
                rejections.push(rejection);
            }
        }
        // The entry is set aside only once none of its deliveries is worth another try.
        let Some(first) = rejections.iter().min_by_key(|it| !it.is_worth_retrying()) else { return Ok(()) };
        let retry = if first.is_worth_retrying() { Retry::NoSoonerThan(Duration::ZERO) } else { Retry::Useless };
        Err(Failure { why: first.to_string(), retry, unconfirmed: Some(unconfirmed) })
    }
}

impl Outlet for Bridge {
    fn terms(&self) -> &Terms {
        &self.terms
    }

    fn wants(&self, entry: &Entry) -> bool {
        entry.deliveries.iter().any(|delivery| self.plan.serves(&delivery.subscriber))
    }

    fn send<'a>(&'a self, entries: &'a [Entry]) -> BoxFuture<'a, Result<(), Failure>> {
        Box::pin(self.send_all(&entries[0]))
    }

    fn attend<'a>(&'a self, report: &'a (dyn Fn(Link) + Sync), stop: &'a CancellationToken) -> BoxFuture<'a, ()> {
        Box::pin(
            async move { Pump::new(&self.plan, &self.context, report).run(&mut *self.queue.lock().await, stop).await },
        )
    }
}
