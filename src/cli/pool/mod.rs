//! Several matchers at work on one input, with the answers in the input's order.

mod file;
mod stream;

pub(crate) use file::SharedFile;

use crate::input::{Input, Skipped};
use crate::xml::DocumentError;
use crate::{Matcher, Matches, lock};
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

/// A round takes no new work once its reports hold this much.
const REPORT_BUDGET: usize = 64 << 20;

/// Some documents' answers, in the form in which they will be handed on.
pub(crate) trait Report: Send {
    fn add(&mut self, answer: Result<Matches<'_>, DocumentError>, took: Duration);

    /// Says what was passed over after the last answer, which was an error.
    fn add_skipped(&mut self, skipped: Skipped);

    fn bytes(&self) -> usize;
}

/// What a round's reports hold so far.
#[derive(Default)]
pub(crate) struct Budget(AtomicUsize);

impl Budget {
    fn is_spent(&self) -> bool {
        self.0.load(Ordering::Relaxed) > REPORT_BUDGET
    }

    /// `report` is about to be handed on.
    pub fn release(&self, report: &impl Report) {
        self.0.fetch_sub(report.bytes(), Ordering::Relaxed);
    }

    fn spend_all(&self) {
        self.0.fetch_max(REPORT_BUDGET + 1, Ordering::Relaxed);
    }

    /// Answers documents until the input ends or the budget is spent.
    /// Returns the input's offset after the last one, and whether that was the end.
    pub fn fill(
        &self,
        matcher: &mut Matcher,
        input: &mut Input<'_>,
        report: &mut impl Report,
        stops_at_error: bool,
    ) -> (u64, bool) {
        const CHARGE_EVERY: usize = 64 << 10;
        let (mut offset, mut charged) = (0, 0);
        let has_ended = loop {
            let start = Instant::now();
            match matcher.match_next(input) {
                None => break true,
                Some(Err(_)) if stops_at_error => break false,
                Some(Err(error)) => {
                    report.add(Err(error), start.elapsed());
                    input.skip_broken().into_iter().for_each(|skipped| report.add_skipped(skipped));
                }
                Some(answer) => report.add(answer, start.elapsed()),
            }
            offset = input.offset();
            if input.has_ended() {
                break true;
            }
            if report.bytes() - charged > CHARGE_EVERY {
                self.0.fetch_add(report.bytes() - std::mem::replace(&mut charged, report.bytes()), Ordering::Relaxed);
                if self.is_spent() {
                    break false;
                }
            }
        };
        self.0.fetch_add(report.bytes() - charged, Ordering::Relaxed);
        (offset, has_ended)
    }
}

pub(crate) struct Pool {
    pub matchers: Vec<Matcher>,
}

impl Pool {
    /// Runs a task for each item on all threads. It may stop early, but does the first at least.
    /// Items are made as threads ask for them, so that making them keeps only one waiting.
    ///
    /// Between its own tasks, this thread hands the results to `take`, in order. If that gives one
    /// back, the round ends, and returns it with those after it.
    pub fn round<I, T: Send, E>(
        &mut self,
        items: impl Iterator<Item = I> + Send,
        task: impl Fn(&mut Matcher, I, &Budget) -> T + Sync,
        mut take: impl FnMut(T, &Budget) -> Result<Option<T>, E>,
    ) -> Result<Vec<T>, E> {
        let (count, budget) = (items.size_hint().1.unwrap_or(usize::MAX), Budget::default());
        let (items, results) = (Mutex::new(items.fuse().enumerate()), Mutex::new(BTreeMap::new()));
        let do_one = |matcher: &mut Matcher| {
            let (index, item) = if budget.is_spent() { None } else { lock(&items).next() }?;
            let result = task(matcher, item, &budget);
            lock(&results).insert(index, result);
            Some(())
        };
        let (mut next, mut given_back) = (0, None);
        let mut hand_on = || {
            while given_back.is_none() {
                let Some(result) = lock(&results).remove(&next) else { return Ok(()) };
                (next, given_back) = (next + 1, take(result, &budget).inspect_err(|_| budget.spend_all())?);
            }
            budget.spend_all();
            Ok(())
        };
        let (own, others) = self.matchers.split_first_mut().expect("a pool has a matcher");
        std::thread::scope(|scope| {
            for matcher in others.iter_mut().take(count.saturating_sub(1)) {
                let work = || while do_one(matcher).is_some() {};
                // A thread that cannot be had leaves its share to the others.
                let _ = std::thread::Builder::new().stack_size(8 << 20).spawn_scoped(scope, work);
            }
            std::iter::from_fn(|| do_one(own)).try_for_each(|()| hand_on())
        })?;
        hand_on()?;
        Ok(given_back.into_iter().chain(std::mem::take(&mut *lock(&results)).into_values()).collect())
    }
}
