//! Carrying out suspensions and storing notices, which the filter's threads must not wait for.

use super::Notices;
use crate::broker::backend::{Change, Lifetime, Log, StorageError, SubscriptionStore};
use crate::broker::delivery::Notice;
use crate::broker::owners::CONNECTION_PREFIX;
use crate::broker::router::{Due, Router};
use crate::broker::support::blocking;
use crate::subscription::{Budgeted, Excess};
use crate::{Subscription, lock};
use std::sync::Arc;
use std::time::Duration;
use tokio::time::{Instant, sleep, timeout};

/// How often to look for other workers' notices, and to try again after the back end has failed.
const POLL: Duration = Duration::from_secs(1);

struct Warden {
    router: Arc<Router>,
    store: Arc<dyn SubscriptionStore>,
    log: Arc<dyn Log>,
    notices: Arc<Notices>,
}

/// Runs until it is dropped.
pub(in crate::broker) async fn keep_order(
    router: Arc<Router>,
    store: Arc<dyn SubscriptionStore>,
    log: Arc<dyn Log>,
    notices: Arc<Notices>,
) {
    let warden = Warden { router, store, log, notices };
    let budgets = &warden.router.budgets;
    let mut polled = Instant::now();
    let mut had_budgets = false;
    loop {
        let _ = timeout(POLL, budgets.has_due.notified()).await;
        let all_due = std::mem::take(&mut *lock(&budgets.due));
        for (payer, mut due) in all_due {
            while let Err(error) = warden.see_to(payer, &mut due).await {
                tracing::warn!("a subscriber has passed its budget, and that cannot be stored yet: {error}");
                sleep(POLL).await;
            }
        }
        // The last subscription with a payer may have gone with the very suspension that a notice tells of.
        had_budgets |= warden.router.live.snapshot().has_budgets();
        if had_budgets && polled.elapsed() >= POLL {
            // The next poll makes up for one that fails.
            let _ = warden.notices.poll().await;
            polled = Instant::now();
        }
    }
}

impl Warden {
    /// What is done is taken out of `due`.
    async fn see_to(&self, payer: u64, due: &mut Due) -> Result<(), StorageError> {
        for excess in [Excess::Work, Excess::Selection] {
            let costly = due.suspensions.values().filter(|(_, own)| *own == excess).map(|(costly, _)| costly);
            let mut suspended = self.suspend(payer, excess, costly.cloned().collect()).await?;
            due.suspensions.retain(|_, (_, own)| *own != excess);
            suspended.sort_by(|a, b| a.id().cmp(b.id()));
            if let [first, ..] = &suspended[..] {
                let (subscriber, count) = (first.subscriber(), suspended.len());
                tracing::warn!(subscriber, count, first = first.id(), budget = ?excess, "subscriptions are suspended");
                self.router.metrics.count_error("suspension");
                due.history.add(Notice::of_suspension(excess, suspended.iter().map(Subscription::id)));
            }
        }
        if due.history.total > 0 {
            let position = self.log.head().await?.position;
            due.history.notices.iter_mut().for_each(|notice| notice.position = position);
            self.notices.store(payer, &due.history).await?;
        }
        Ok(())
    }

    /// Returns those that had not been changed or suspended meanwhile.
    async fn suspend(
        &self,
        payer: u64,
        excess: Excess,
        mut costly: Vec<Subscription>,
    ) -> Result<Vec<Subscription>, StorageError> {
        let current = self.router.live.snapshot();
        costly.retain(|costly| current.get(costly.id()).as_ref() == Some(costly));
        if costly.is_empty() {
            return Ok(costly);
        }
        // Nobody can put a connection's subscription again, so it is deleted, and its stream ends.
        let (connections, stored): (Vec<_>, Vec<_>) =
            costly.iter().partition(|costly| costly.id().starts_with(CONNECTION_PREFIX));
        let budgeted = Some(Budgeted { payer, suspension: Some(excess) });
        let exchange = |old: &Subscription| (old.clone(), Some(Subscription { budgeted, ..old.clone() }));
        self.store.exchange(stored.into_iter().map(exchange).collect()).await?;
        if !connections.is_empty() {
            let delete = connections.iter().map(|connection| connection.id().into()).collect();
            self.store.change(Change { put: None, delete, lifetime: Lifetime::Connection }).await?;
        }
        let live = self.router.live.clone();
        blocking(move || live.purge()).await?;
        Ok(costly)
    }
}
