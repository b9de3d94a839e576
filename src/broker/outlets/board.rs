//! Where this process's couriers show how they are doing, for the metrics, and can be told of work.

use super::status::backlog;
use super::{Context, Progress, Terms};
use crate::broker::lock;
use crate::broker::metrics::OutletMetrics;
use crate::time;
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
pub(super) struct Notice {
    terms: Terms,
    progress: watch::Receiver<Progress>,
    /// Whether the courier has nothing to send.
    pub is_idle: AtomicBool,
    /// Tells the courier that something which was set aside is to be sent again.
    pub has_queued: Notify,
}

/// One kind's metrics, and its notices by their outlets' names.
type Section = (OutletMetrics, HashMap<String, Weak<Notice>>);

#[derive(Default)]
pub(in crate::broker) struct Board(Mutex<HashMap<&'static str, Section>>);

impl Board {
    pub(super) fn put_up(&self, terms: &Terms, progress: watch::Receiver<Progress>) -> Arc<Notice> {
        let notice = Notice { terms: terms.clone(), progress, is_idle: false.into(), has_queued: Notify::new() };
        let notice = Arc::new(notice);
        let mut sections = lock(&self.0);
        let (_, notices) = sections.entry(terms.kind).or_insert_with(|| (terms.metrics.clone(), HashMap::new()));
        if notices.len() == notices.capacity() {
            notices.retain(|_, notice| notice.strong_count() > 0);
        }
        notices.insert(terms.name.clone(), Arc::downgrade(&notice));
        notice
    }

    /// A courier on another worker finds out by itself, a few seconds later.
    pub fn announce_queued(&self, terms: &Terms) {
        let notice = lock(&self.0).get(terms.kind).and_then(|(_, notices)| notices.get(&terms.name)?.upgrade());
        notice.inspect(|notice| notice.has_queued.notify_one());
    }
}

impl Context {
    /// Brings the gauges of the outlets that this process serves up to date. Each outlet has one
    /// courier among all workers, so the workers' figures add up.
    pub async fn update_gauges(&self) {
        let live = |(metrics, notices): &Section| (metrics.clone(), notices.values().flat_map(Weak::upgrade).collect());
        let sections: Vec<(_, Vec<_>)> = lock(&self.board.0).values().map(live).collect();
        for (metrics, notices) in sections {
            metrics.failing.set(notices.iter().filter(|notice| notice.progress.borrow().is_failing()).count() as i64);
            let count = |notice: Arc<Notice>| async move {
                let progress = notice.progress.borrow().clone();
                backlog(&*self.log, &notice.terms, &progress).await
            };
            let busy: Vec<_> = notices.into_iter().filter(|notice| !notice.is_idle.load(Relaxed)).map(count).collect();
            let counted = stream::iter(busy).buffer_unordered(COUNTED_AT_ONCE).collect::<Vec<_>>();
            let Ok(counted) = tokio::time::timeout(COUNTING_PATIENCE, counted).await else { continue };
            let Ok(all) = counted.into_iter().collect::<Result<Vec<_>, _>>() else { continue };
            metrics.backlog.set(all.iter().filter_map(|backlog| backlog.count).sum::<u64>() as i64);
            let oldest = all.iter().filter_map(|backlog| backlog.oldest).min();
            metrics.backlog_age.set(oldest.map_or(0.0, time::seconds_since));
        }
    }
}
