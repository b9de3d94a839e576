//! Keeping one subscribe token from spoiling the broker for the others.
//!
//! The filter stops a payer's evaluations and selections at its budget for the document. What its
//! subscriptions add to the shared pass cannot be counted there, so the `audit` times that apart.
//! Each overrun is a strike. The `warden` suspends the subscriptions of a payer that has too many, and
//! writes the `notices` that tell it.

mod audit;
mod clock;
mod notices;
mod warden;

pub(super) use audit::keep_auditing;
pub(super) use notices::{History, Notice, Notices};
pub(super) use warden::keep_order;

use super::lock;
use super::settings::Settings;
use crate::Subscription;
use crate::filter::Budget;
use crate::subscription::Excess;
use hashbrown::HashMap;
use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use tokio::sync::Notify;

/// A smaller document has the budget of one of this size.
const SMALLEST_DOCUMENT: usize = 8 << 10;
/// With this many strikes within `STRIKE_LIFE`, the subscriptions that caused the last are suspended.
const STRIKES: usize = 5;
const STRIKE_LIFE: Duration = Duration::from_secs(600);

/// The times of each payer's latest strikes.
#[derive(Default)]
struct Strikes(HashMap<u64, VecDeque<Instant>>);

impl Strikes {
    /// Returns how many it now has, up to [`STRIKES`].
    fn add(&mut self, payer: u64, count: usize) -> usize {
        let times = self.0.entry(payer).or_default();
        (0..count).for_each(|_| times.push_front(Instant::now()));
        times.truncate(STRIKES);
        self.count(payer)
    }

    fn count(&self, payer: u64) -> usize {
        self.0.get(&payer).map_or(0, |times| times.iter().filter(|time| time.elapsed() < STRIKE_LIFE).count())
    }
}

/// What the warden has yet to do for one payer.
#[derive(Default)]
struct Due {
    history: History,
    /// By id, each as it was when it overran.
    suspensions: HashMap<String, (Subscription, Excess)>,
}

#[derive(Default)]
pub(super) struct Budgets {
    // These three are for each byte of a document.
    steps: AtomicU64,
    busy_steps: AtomicU64,
    selection: AtomicU64,
    memory: AtomicU64,
    strikes: Mutex<Strikes>,
    due: Mutex<HashMap<u64, Due>>,
    has_due: Notify,
    pub load: audit::Load,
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

    pub fn memory(&self) -> usize {
        self.memory.load(Relaxed) as usize
    }

    /// Notes an overrun, and has the subscriptions that caused it suspended if it is one too many.
    pub fn strike(&self, payer: u64, excess: Excess, costly: impl Iterator<Item = Subscription>) {
        if lock(&self.strikes).add(payer, 1) == STRIKES {
            self.suspend(payer, excess, costly);
        }
    }

    fn suspend(&self, payer: u64, excess: Excess, costly: impl Iterator<Item = Subscription>) {
        let suspensions: Vec<_> = costly.map(|costly| (costly.id().to_owned(), (costly, excess))).collect();
        lock(&self.due).entry(payer).or_default().suspensions.extend(suspensions);
        self.has_due.notify_one();
    }

    pub fn tell(&self, payer: u64, notice: Notice) {
        lock(&self.due).entry(payer).or_default().history.add(notice);
        self.has_due.notify_one();
    }
}
