//! What each payer may spend, and the strikes of those who spend more.
//!
//! The filter's threads only note these things, and the broker's `budgets` folder acts on them.

use super::load::Load;
use crate::broker::delivery::{History, Notice};
use crate::broker::settings::Settings;
use crate::filter::Budget;
use crate::subscription::Excess;
use crate::{Subscription, lock};
use hashbrown::HashMap;
use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use tokio::sync::Notify;
use tokio::time::Instant;

/// A smaller document has the budget of one of this size.
const SMALLEST_DOCUMENT: usize = 8 << 10;
/// With this many strikes within `STRIKE_LIFE`, the subscriptions that caused the last are suspended.
pub(in crate::broker) const STRIKES: usize = 5;
const STRIKE_LIFE: Duration = Duration::from_secs(600);

/// The times of each payer's latest strikes.
#[derive(Default)]
pub(in crate::broker) struct Strikes(HashMap<u64, VecDeque<Instant>>);

impl Strikes {
    /// Returns how many it now has, up to [`STRIKES`].
    pub fn add(&mut self, payer: u64, count: usize) -> usize {
        let times = self.0.entry(payer).or_default();
        (0..count).for_each(|_| times.push_front(Instant::now()));
        times.truncate(STRIKES);
        self.count(payer)
    }

    pub fn count(&self, payer: u64) -> usize {
        self.0.get(&payer).map_or(0, |times| times.iter().filter(|time| time.elapsed() < STRIKE_LIFE).count())
    }
}

/// What the warden has yet to do for one payer.
#[derive(Default)]
pub(in crate::broker) struct Due {
    pub history: History,
    /// By id, each as it was when it overran.
    pub suspensions: HashMap<String, (Subscription, Excess)>,
}

#[derive(Default)]
pub(in crate::broker) struct Budgets {
    // These three are for each byte of a document.
    steps: AtomicU64,
    busy_steps: AtomicU64,
    selection: AtomicU64,
    memory: AtomicU64,
    strikes: Mutex<Strikes>,
    pub due: Mutex<HashMap<u64, Due>>,
    pub has_due: Notify,
    pub load: Load,
}

impl Budgets {
    pub fn set(&self, settings: &Settings) {
        self.steps.store(settings.budget_steps, Relaxed);
        self.busy_steps.store(settings.budget_busy_steps, Relaxed);
        self.selection.store(settings.budget_selection, Relaxed);
        self.memory.store(settings.budget_memory as u64, Relaxed);
    }

    pub fn for_document(&self, size: usize) -> Budget {
        let times = |rate: &AtomicU64| rate.load(Relaxed).saturating_mul(size.max(SMALLEST_DOCUMENT) as u64);
        Budget { steps: times(&self.steps), bytes: times(&self.selection) }
    }

    /// The steps that a payer has for so many bytes while the threads are saturated.
    pub fn busy_steps(&self, bytes: u64) -> u64 {
        self.busy_steps.load(Relaxed).saturating_mul(bytes)
    }

    pub fn memory(&self) -> usize {
        self.memory.load(Relaxed) as usize
    }

    /// Notes an overrun, and has the subscriptions that caused it suspended if it is one too many.
    pub fn strike(&self, payer: u64, excess: Excess, costly: impl Iterator<Item = Subscription>) {
        if lock(&self.strikes).add(payer, 1) == STRIKES {
            self.suspend(payer, excess, costly);
        }
    }

    pub fn suspend(&self, payer: u64, excess: Excess, costly: impl Iterator<Item = Subscription>) {
        let suspensions: Vec<_> = costly.map(|costly| (costly.id().to_owned(), (costly, excess))).collect();
        lock(&self.due).entry(payer).or_default().suspensions.extend(suspensions);
        self.has_due.notify_one();
    }

    pub fn tell(&self, payer: u64, notice: Notice) {
        lock(&self.due).entry(payer).or_default().history.add(notice);
        self.has_due.notify_one();
    }
}
