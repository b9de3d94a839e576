//! Where this process's couriers show how they are doing, for the metrics, and can be told of work.

use super::status::backlog;
use super::{Context, Progress, Terms};
use crate::broker::metrics::OutletMetrics;
use crate::broker::support::time;
use crate::lock;
use futures_util::{StreamExt, stream};
use hashbrown::HashMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;
use tokio::sync::{Notify, watch};

/// The metrics keep their last backlog if counting takes longer than this.
const COUNTING_PATIENCE: Duration = Duration::from_secs(3);
const COUNTED_AT_ONCE: usize = 2;

/// It is on the board for as long as its courier holds the lease.
pub(super) struct Posting {
    terms: Terms,
    progress: watch::Receiver<Progress>,
    /// Whether the courier has nothing to send.
    pub is_idle: AtomicBool,
    /// Tells the courier that something which was set aside is to be sent again.
    pub has_queued: Notify,
}

/// One kind's metrics, and its postings by their outlets' names.
type Section = (OutletMetrics, HashMap<String, Weak<Posting>>);

#[derive(Default)]
pub(in crate::broker) struct Board(Mutex<HashMap<&'static str, Section>>);

impl Board {
    pub(super) fn put_up(&self, terms: &Terms, progress: watch::Receiver<Progress>) -> Arc<Posting> {
        let posting = Posting { terms: terms.clone(), progress, is_idle: false.into(), has_queued: Notify::new() };
        let posting = Arc::new(posting);
        let mut sections = lock(&self.0);
        let (_, postings) = sections.entry(terms.kind).or_insert_with(|| (terms.metrics.clone(), HashMap::new()));
        if postings.len() == postings.capacity() {
            postings.retain(|_, posting| posting.strong_count() > 0);
        }
        postings.insert(terms.name.clone(), Arc::downgrade(&posting));
        posting
    }

    /// A courier on another worker finds out by itself, a few seconds later.
    pub fn announce_queued(&self, terms: &Terms) {
        let posting = lock(&self.0).get(terms.kind).and_then(|(_, postings)| postings.get(&terms.name)?.upgrade());
        posting.inspect(|posting| posting.has_queued.notify_one());
    }
}

impl Context {
    /// Brings the gauges of the outlets that this process serves up to date. Each outlet has one
    /// courier among all workers, so the workers' figures add up.
    pub async fn update_gauges(&self) {
        let live =
            |(metrics, postings): &Section| (metrics.clone(), postings.values().flat_map(Weak::upgrade).collect());
        let sections: Vec<(_, Vec<_>)> = lock(&self.board.0).values().map(live).collect();
        for (metrics, postings) in sections {
            metrics
                .failing
                .set(postings.iter().filter(|posting| posting.progress.borrow().is_failing()).count() as i64);
            let count = |posting: Arc<Posting>| async move {
                let progress = posting.progress.borrow().clone();
                backlog(&*self.log, &posting.terms, &progress).await
            };
            let busy: Vec<_> =
                postings.into_iter().filter(|posting| !posting.is_idle.load(Relaxed)).map(count).collect();
            let counted = stream::iter(busy).buffer_unordered(COUNTED_AT_ONCE).collect::<Vec<_>>();
            let Ok(counted) = tokio::time::timeout(COUNTING_PATIENCE, counted).await else { continue };
            let Ok(all) = counted.into_iter().collect::<Result<Vec<_>, _>>() else { continue };
            metrics.backlog.set(all.iter().filter_map(|backlog| backlog.count).sum::<u64>() as i64);
            let oldest = all.iter().filter_map(|backlog| backlog.oldest).min();
            metrics.backlog_age.set(oldest.map_or(0.0, time::seconds_since));
        }
    }
}
