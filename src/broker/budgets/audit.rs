//! Finding the payer whose subscriptions make the shared pass slow.
//!
//! The pass cannot afford to count its work, and could not say whose it is. So when documents take
//! longer than one payer's budget, the audit takes one of them, and times each payer's subscriptions
//! on it in a filter of their own. While the filter's threads are saturated, a smaller budget holds.

use super::clock::{picoseconds_for_a_step, time};
use crate::broker::delivery::Notice;
use crate::broker::router::{Router, SMALLEST_WHILE_BUSY, STRIKES, Strikes};
use crate::broker::support::blocking;
use crate::filter::{Budget, Member, template_of};
use crate::input::Message;
use crate::subscription::Excess;
use crate::{Filter, FilterBuilder, lock};
use hashbrown::{HashMap, HashSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::time::Instant;

/// The wait between two turns of the audit.
const PAUSE: Duration = Duration::from_millis(200);
/// A turn ends with the payer that takes it past this.
const TURN: Duration = Duration::from_millis(50);
/// After a turn that found nothing, the audit rests this many times as long as the turn took.
const REST: u32 = 30;
/// The threads are saturated once they have been this busy for this long.
const SATURATED: (f64, Duration) = (0.75, Duration::from_secs(1));
/// The budget that then holds applies only to a payer that takes at least this part of the threads' time.
const LEAST_SHARE: f64 = 0.125;
/// The subscriptions of one template are timed in this many parts, to see whether they all cost about the same.
const PARTS: usize = 8;
/// A layer can be large, so one is rebuilt on a mere suspicion at most this often.
const PURGED_EVERY: Duration = Duration::from_secs(30);

struct Auditor {
    router: Arc<Router>,
    strikes: Strikes,
    looked: Instant,
    saturated_for: Duration,
    purged: Option<Instant>,
    /// For each payer, when it was last timed, and the length of its XPaths at the time.
    timed: HashMap<u64, (Instant, usize)>,
    /// The ids that a payer's first strike was put down to.
    blamed: HashMap<u64, HashSet<String>>,
}

/// A document, and how long one payer's subscriptions may take on it.
struct Case {
    document: Message,
    budget: Budget,
    allowed: Duration,
    /// Whether that is the smaller budget of saturated threads.
    is_busy: bool,
}

/// Runs until it is dropped.
pub(in crate::broker) async fn keep_auditing(router: Arc<Router>) {
    let new = || Auditor {
        router: router.clone(),
        strikes: Strikes::default(),
        looked: Instant::now(),
        saturated_for: Duration::ZERO,
        purged: None,
        timed: HashMap::new(),
        blamed: HashMap::new(),
    };
    let (mut auditor, mut wait) = (new(), PAUSE);
    loop {
        tokio::time::sleep(wait).await;
        if router.live.snapshot().has_budgets() {
            let turn = blocking(move || (auditor.take_turn(), auditor));
            (wait, auditor) = turn.await.unwrap_or_else(|_| (PAUSE, new()));
        }
    }
}

impl Auditor {
    /// Returns the wait before the next.
    fn take_turn(&mut self) -> Duration {
        let Some(case) = self.case() else { return PAUSE };
        let start = Instant::now();
        let filter = self.router.live.snapshot();
        let base = self.time(&filter, &[], &case);
        let mut has_found = false;
        for (payer, own) in self.payers(&filter) {
            self.timed.insert(payer, (Instant::now(), length(&own)));
            // A payer that is alone slows nobody else down.
            if !(case.is_busy && own.len() == filter.len()) {
                has_found |= self.examine(&filter, payer, own, &case, base);
            }
            if start.elapsed() > TURN {
                break;
            }
        }
        if has_found {
            return PAUSE;
        }
        // The cost may be that of subscriptions which have been removed.
        if self.purged.is_none_or(|purged| purged.elapsed() > PURGED_EVERY) {
            self.purged = Some(Instant::now());
            self.router.live.purge();
        }
        (start.elapsed() * REST).clamp(PAUSE, 10 * PAUSE)
    }

    /// `None` if the documents since the last look were too quick for anyone to be over budget.
    fn case(&mut self) -> Option<Case> {
        let budgets = &self.router.budgets;
        let load = &budgets.load;
        let span = std::mem::replace(&mut self.looked, Instant::now()).elapsed();
        let busy = Duration::from_nanos(load.nanoseconds.swap(0, Relaxed));
        let bytes = load.bytes.swap(0, Relaxed);
        let (sample, slow) = (lock(&load.sample).take(), lock(&load.slow).take());
        if load.picoseconds_for_a_step.load(Relaxed) == 0 {
            let picoseconds = picoseconds_for_a_step();
            tracing::debug!(picoseconds, "the time of one step is measured");
            load.picoseconds_for_a_step.store(picoseconds, Relaxed);
            return None;
        }
        let is_saturated = busy > span.mul_f64(SATURATED.0 * self.router.threads as f64);
        self.saturated_for = if is_saturated { self.saturated_for + span } else { Duration::ZERO };
        let busy_time = |bytes: u64| load.time_for(budgets.busy_steps(bytes));
        let sample = sample.filter(|_| self.saturated_for >= SATURATED.1 && busy > busy_time(bytes));
        let is_sampled = sample.is_some();
        let document = sample.or(slow)?;
        let budget = budgets.for_document(document.bytes.len());
        let usual = load.time_for(budget.steps);
        let size = document.bytes.len().max(SMALLEST_WHILE_BUSY) as u64;
        let while_busy = busy_time(size).max(busy.mul_f64(LEAST_SHARE * size as f64 / bytes.max(size) as f64));
        let is_busy = is_sampled && while_busy < usual;
        Some(Case { document, budget, allowed: if is_busy { while_busy } else { usual }, is_busy })
    }

    /// Each payer with its running subscriptions. Those come first that have strikes or have changed.
    fn payers<'a>(&mut self, filter: &'a Filter) -> Vec<(u64, Vec<Member<'a>>)> {
        let mut payers = HashMap::<_, Vec<_>>::new();
        for entry in filter.entries() {
            if let Some(budgeted) = entry.budgeted().filter(|budgeted| budgeted.suspension.is_none()) {
                payers.entry(budgeted.payer).or_default().push(entry);
            }
        }
        self.timed.retain(|payer, _| payers.contains_key(payer));
        self.blamed.retain(|payer, _| self.strikes.count(*payer) > 0);
        let mut payers: Vec<_> = payers.into_iter().collect();
        payers.sort_by_cached_key(|(payer, own)| {
            let timed = self.timed.get(payer).filter(|timed| timed.1 == length(own)).map(|timed| timed.0);
            (self.strikes.count(*payer) == 0, timed, std::cmp::Reverse(length(own)))
        });
        payers
    }

    /// How long these subscriptions take on the document, once their caches are warm.
    fn time(&self, filter: &Filter, entries: &[Member<'_>], case: &Case) -> Duration {
        let mut builder = FilterBuilder::with_limits(filter.limits().clone());
        entries.iter().for_each(|entry| builder.add(entry.subscription()).expect("it was compiled before"));
        let mut matcher = builder.build().matcher();
        let document = case.document.document(self.router.is_lenient);
        let mut run = || time(|| drop(matcher.match_within(case.budget, document)));
        let best = run().min(run());
        // Noise only adds time, and a short run is cheap to repeat.
        if best > case.allowed && best < TURN / 5 { best.min(run()).min(run()) } else { best }
    }

    /// Says whether the payer is over its budget. `base` is the time of a filter without subscriptions.
    fn examine(&mut self, filter: &Filter, payer: u64, own: Vec<Member<'_>>, case: &Case, base: Duration) -> bool {
        let taken = self.time(filter, &own, case).saturating_sub(base);
        if taken <= case.allowed {
            return false;
        }
        let budgets = &self.router.budgets;
        let is_far_over = taken > 2 * budgets.load.time_for(case.budget.steps);
        let earlier_strikes = self.strikes.count(payer);
        let is_last = self.strikes.add(payer, if is_far_over { STRIKES.div_ceil(2) } else { 1 }) == STRIKES;
        self.router.metrics.overruns.inc();
        // Finding the subscriptions takes long, so the strikes in between go untold.
        if is_last {
            let blamed = self.blamed.remove(&payer).unwrap_or_default();
            let (mut costly, rest): (Vec<_>, Vec<_>) = own.iter().partition(|entry| blamed.contains(entry.id()));
            if costly.is_empty() || self.time(filter, &rest, case).saturating_sub(base) > case.allowed {
                costly = self.costly(filter, &own, case, base);
            }
            if earlier_strikes == STRIKES {
                costly = with_their_like(&costly, &own, |_, _| true);
            }
            budgets.suspend(payer, Excess::Work, costly.iter().map(|entry| entry.subscription()));
        } else if earlier_strikes == 0 {
            let costly = self.costly(filter, &own, case, base);
            budgets.tell(payer, Notice::of_overrun(Excess::Work, costly.iter().map(|entry| entry.id())));
            self.blamed.insert(payer, costly.iter().map(|entry| entry.id().into()).collect());
        }
        true
    }

    /// The costliest subscriptions, without which the rest keep within the budget, and all that cost about as much.
    ///
    /// Many of one template count as one if they cost about the same, or most parts of them are over budget by
    /// themselves. That is quicker, and leaves none of them running.
    fn costly<'a>(&self, filter: &Filter, own: &[Member<'a>], case: &Case, base: Duration) -> Vec<Member<'a>> {
        let cost = |entries: &[Member<'_>]| self.time(filter, entries, case).saturating_sub(base);
        let mut sorted = own.to_vec();
        sorted.sort_by_cached_key(|entry| template_of(entry.xpath()));
        let mut groups: Vec<(Duration, &[Member<'a>])> = Vec::new();
        for alike in sorted.chunk_by(|a, b| template_of(a.xpath()) == template_of(b.xpath())) {
            let are_one = alike.len() >= 2 * PARTS && {
                let part = |at: usize| &alike[alike.len() * at / PARTS..alike.len() * (at + 1) / PARTS];
                let costs: Vec<_> = (0..PARTS).map(|at| cost(part(at))).collect();
                costs.iter().min().map(|&least| 4 * least) >= costs.iter().max().copied()
                    || 2 * costs.iter().filter(|&&cost| cost > case.allowed).count() > PARTS
            };
            groups.extend(alike.chunks(if are_one { alike.len() } else { 1 }).map(|group| (cost(group), group)));
        }
        groups.sort_by_key(|&(cost, _)| cost);
        let joined = |groups: &[(Duration, &[Member<'a>])]| groups.iter().flat_map(|it| it.1).copied().collect();
        let fits = |&count: &usize| {
            let cheapest: Vec<_> = joined(&groups[..count]);
            cost(&cheapest) <= case.allowed
        };
        let least = groups[(1..groups.len()).collect::<Vec<_>>().partition_point(fits)].0 / 2;
        let costly: Vec<_> = joined(&groups[groups.partition_point(|&(cost, _)| cost < least)..]);
        with_their_like(&costly, own, are_many)
    }
}

fn are_many(blamed: usize, all: usize) -> bool {
    blamed >= 2 * PARTS && blamed * PARTS >= all
}

/// The costly subscriptions, and all others of those templates that `is_to_blame` picks by how many of them are costly
/// and how many there are. What a pattern costs depends on the document, so the next one would only name others.
fn with_their_like<'a>(
    costly: &[Member<'a>],
    own: &[Member<'a>],
    is_to_blame: impl Fn(usize, usize) -> bool,
) -> Vec<Member<'a>> {
    let mut counts = HashMap::<u64, [usize; 2]>::new();
    for (entries, at) in [(costly, 0), (own, 1)] {
        entries.iter().for_each(|entry| counts.entry(template_of(entry.xpath())).or_default()[at] += 1);
    }
    counts.retain(|_, &mut [blamed, all]| blamed > 0 && is_to_blame(blamed, all));
    let alike = own.iter().filter(|entry| counts.contains_key(&template_of(entry.xpath())));
    let mut all: Vec<_> = alike.chain(costly).copied().collect();
    all.sort_by_key(|entry| entry.id());
    all.dedup_by_key(|entry| entry.id());
    all
}

fn length(entries: &[Member<'_>]) -> usize {
    entries.iter().map(|entry| entry.xpath().len()).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_template_is_blamed_whole_or_only_for_its_costly_ones() {
        let mut builder = Filter::builder();
        for n in 0..100 {
            builder.add(crate::Subscription::new(format!("a{n:02}"), format!("/a[matches(., 'x{n}')]"))).unwrap();
            builder.add(crate::Subscription::new(format!("b{n:02}"), format!("/b[. = {n}]"))).unwrap();
        }
        let filter = builder.build();
        let own: Vec<_> = filter.entries().collect();
        let blamed = |count: usize| {
            let patterns = own.iter().filter(|entry| entry.id().starts_with('a')).take(count);
            let costly: Vec<_> = patterns.copied().chain(filter.entry("b07")).collect();
            with_their_like(&costly, &own, are_many).len()
        };
        assert_eq!([blamed(15), blamed(16)], [16, 101]);
    }
}
