//! The filter's threads, and the bound on the documents that wait for them.

mod budgets;
mod load;
mod queue;
mod restrictions;
mod revisions;
mod usage;

pub(super) use budgets::{Due, STRIKES, Strikes};
pub(super) use load::SMALLEST_WHILE_BUSY;
pub(super) use queue::{QueueFull, Room};
pub(super) use restrictions::{RestrictionTable, Restrictions};
pub(super) use revisions::Revisions;
pub(super) use usage::meaning_of;

use super::delivery::repeats::Claim;
use super::delivery::{Delivery, Notice, Routed};
use super::metrics::Metrics;
use super::settings::Config;
use super::support::{Fatal, Panicked};
use crate::input::{KeptNames, Message};
use crate::store::Routing;
use crate::subscription::check_name;
use crate::{DocumentError, Filter, FilterBuilder, LiveFilter, Matcher, Matches, lock};
use budgets::Budgets;
use hashbrown::HashMap;
use queue::Queue;
use serde_json::{Map, Value};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex, mpsc};
use std::time::Instant;
use tokio::sync::oneshot;

/// A receipt names this many of one payer's failures, so that no subscriber can swell a publisher's answers.
const MOST_FAILURES_OF_A_PAYER: usize = 20;
const LONGEST_FAILURE_OF_A_PAYER: usize = 500;
const MOST_ARCHIVED_FAILURES: usize = 20;

type Job = Box<dyn FnOnce(&mut Matcher) + Send>;

pub(super) struct Router {
    pub live: LiveFilter,
    pub metrics: Arc<Metrics>,
    pub restrictions: Arc<Restrictions>,
    pub budgets: Budgets,
    pub queue: Queue,
    pub threads: usize,
    pub is_lenient: bool,
    /// The headers that are kept, whichever way a document comes.
    pub kept_names: KeptNames,
    /// Who gets the documents that nobody else does.
    unmatched: Option<String>,
    archives: bool,
    archives_all: bool,
    pub usage: usage::Usage,
    pub revisions: Revisions,
    /// The channel has no bound of its own: a job is submitted only by a holder of [`Room`].
    jobs: mpsc::Sender<Job>,
}

impl Router {
    /// Checks its settings, and returns the names of the kept headers.
    pub fn check(settings: &super::settings::Settings) -> Result<KeptNames, Fatal> {
        settings.unmatched.iter().try_for_each(|name| check_name("subscriber of --unmatched", name))?;
        Ok(KeptNames::new(&settings.keep_header).map_err(|why| format!("--keep-header: {why}"))?)
    }

    pub fn start(config: &Config) -> Result<Arc<Router>, Fatal> {
        let settings = &config.settings;
        let kept_names = Router::check(settings)?;
        let threads = settings.threads.map_or_else(crate::filter::every_core, usize::from);
        let (jobs, waiting) = mpsc::channel::<Job>();
        let live = LiveFilter::new(FilterBuilder::with_limits(config.limits.clone()).build());
        let metrics = Arc::new(Metrics::new(threads));
        let budgets = Budgets::default();
        budgets.set(settings);
        let restrictions = Arc::new(Restrictions::new(&config.limits, metrics.clone()));
        let router = Arc::new(Router {
            live,
            metrics,
            restrictions,
            budgets,
            archives: settings.store,
            archives_all: settings.store_all,
            usage: Default::default(),
            revisions: Revisions::new(settings.store),
            jobs,
            queue: Queue::new(settings.max_queue_size),
            is_lenient: settings.lenient,
            kept_names,
            unmatched: settings.unmatched.clone(),
            threads,
        });
        let waiting = Arc::new(Mutex::new(waiting));
        for number in 0..threads {
            let (router, waiting) = (router.clone(), waiting.clone());
            let thread = std::thread::Builder::new().name("twigcast-filter".into()).stack_size(8 << 20);
            thread.spawn(move || router.work(number, &waiting))?;
        }
        Ok(router)
    }

    fn work(&self, number: usize, waiting: &Mutex<mpsc::Receiver<Job>>) {
        // A panic fails its own job, and the thread goes on with a fresh matcher.
        loop {
            let mut matcher = self.live.matcher();
            loop {
                let Ok(job) = lock(waiting).recv() else { return };
                if catch_unwind(AssertUnwindSafe(|| job(&mut matcher))).is_err() {
                    break;
                }
                self.metrics.note_cache(number, matcher.cache_stats());
            }
        }
    }

    pub fn submit(&self, job: impl FnOnce(&mut Matcher) + Send + 'static) {
        // The threads hold the receiver for as long as the process lives.
        let _ = self.jobs.send(Box::new(job));
    }

    pub async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Matcher) -> T + Send + 'static,
    ) -> Result<T, Panicked> {
        let (reply, answer) = oneshot::channel();
        self.submit(move |matcher| drop(reply.send(job(matcher))));
        answer.await.map_err(|_| Panicked)
    }

    /// Matches a document within its budgets. Returns it too, with the charset that its reading settled on, so that
    /// whoever reads it later sees the text that was matched.
    pub fn match_document<'a>(
        &self,
        matcher: &'a mut Matcher,
        document: &'a Message,
    ) -> Result<(Matches<'a>, Message), DocumentError> {
        let budget = self.budgets.for_document(document.bytes.len());
        let matches = matcher.match_within(budget, document.document(self.is_lenient))?;
        Ok((matches, Message { charset: matches.settled_charset(), ..document.clone() }))
    }

    /// Filters one document. Call it from a job, with the matcher of that job's thread.
    pub fn route(&self, matcher: &mut Matcher, document: &Message) -> Result<Routed, DocumentError> {
        let start = Instant::now();
        let (matches, document) = self.match_document(matcher, document)?;
        let beyond_limits =
            || matches.failures().filter(|failure| !failure.is_dynamic_error() && !failure.is_over_budget());
        if matches.failures().any(|failure| failure.is_dynamic_error()) {
            self.metrics.count_error("dynamic-error");
        }
        let first = beyond_limits().next();
        if let Some(first) = first {
            let count = beyond_limits().count();
            tracing::warn!(count, subscription = first.id(), "no answer: {}", first.message());
            self.metrics.count_error("no-answer");
        }
        let failed = failures(matches);
        let has_reached_limit = first.is_some();
        let mut deliveries = Delivery::all(matches);
        let mut judge = self.restrictions.judge(&document);
        deliveries.retain(|delivery| judge.admits(&delivery.subscriber));
        if let Some(name) = self.unmatched.as_ref().filter(|name| deliveries.is_empty() && judge.admits(name)) {
            deliveries.push(Delivery { subscriber: name.clone(), ..Delivery::default() });
        }
        let mut overruns = Vec::new();
        // An overrun would tell a subscriber something of a document that it may not see. Those are left to the audit.
        for overrun in matches.overruns().filter(|it| it.costly().take(1).all(|it| judge.admits(it.subscriber()))) {
            self.metrics.overruns.inc();
            self.budgets.strike(overrun.payer, overrun.excess, overrun.costly().map(|entry| entry.subscription()));
            overruns
                .push((overrun.payer, Notice::of_overrun(overrun.excess, overrun.costly().map(|entry| entry.id()))));
        }
        let taken = start.elapsed();
        self.metrics.filtering.record(taken);
        super::turns::note_filtered_document();
        if matches.has_budgets() {
            self.budgets.load.note(&document, taken, self.budgets.for_document(document.bytes.len()));
        }
        let claims = Claim::all(matches.occasions().filter(|(member, _)| judge.admits(member.subscriber())));
        let routing = self.archives.then(|| self.routing(matches, &failed));
        let (document, repeats, is_archived_anyway) = (document.for_delivery(), Vec::new(), self.archives_all);
        let mut routed =
            Routed { document, deliveries, failed, has_reached_limit, overruns, claims, repeats, is_archived_anyway };
        routed.tell_archive(routing);
        Ok(routed)
    }

    fn routing(&self, matches: Matches<'_>, failed: &Map<String, Value>) -> Box<Routing> {
        let cut = |(id, why): (&String, &Value)| (id.clone(), format!("{:.200}", why.as_str().unwrap_or_default()));
        let failed = failed.iter().take(MOST_ARCHIVED_FAILURES).map(cut).collect();
        Box::new(Routing { revision: Some(self.revisions.of(matches.filter())), failed })
    }

    /// Counts a document that has been accepted under this id.
    pub fn count(&self, routed: &Routed, id: u64) {
        for (payer, notice) in &routed.overruns {
            self.budgets.tell(*payer, notice.clone().on_document(id));
        }
        self.metrics.count_document(routed);
        self.usage.count(routed);
    }

    /// Changes the subscriptions in this process. It never waits for a merge of the filter's layers, since the
    /// embedded back end's only writer calls it. Whoever asks for a change calls `live.wait_for_merges` before.
    pub fn apply(&self, put: Option<&Filter>, delete: &[String]) {
        let before = self.live.snapshot();
        self.revisions.apply(&self.live, put, delete);
        self.usage.note_change(&before, put, delete);
    }
}

fn failures(matches: Matches<'_>) -> Map<String, Value> {
    let mut counts = HashMap::<u64, usize>::new();
    let mut failed = Map::new();
    for failure in matches.failures() {
        let message = match failure.payer().map(|payer| counts.entry(payer).or_default()) {
            None => failure.message().to_owned(),
            Some(&mut MOST_FAILURES_OF_A_PAYER) => continue,
            Some(count) => {
                *count += 1;
                failure.message().chars().take(LONGEST_FAILURE_OF_A_PAYER).collect()
            }
        };
        failed.insert(failure.id().into(), message.into());
    }
    failed
}
