//! Keeping an outlet connected, and its window full.
//!
//! A broken connection is no failure of any entry. What was unanswered is sent again on the next, in its order.
//! But a server may refuse a message only by closing the connection. So after such a break the unanswered messages
//! go one at a time, and one that keeps breaking the connection by itself counts as refused.

use super::KIND;
use super::message::message;
use crate::broker::bridges::link::{Answer, Broken, Producer, Rejection};
use crate::broker::bridges::{FIRST_WAIT, LONGEST_WAIT, OutletPlan};
use crate::broker::delivery::Entry;
use crate::broker::outlets::{Context, Link};
use crate::broker::support::backoff;
use std::collections::{BTreeMap, VecDeque};
use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{interval, sleep};
use tokio_util::sync::CancellationToken;

/// A message counts as refused when so many connections have broken with nothing else unanswered.
const MOST_BREAKS: u32 = 3;
/// No further message is sent while the unanswered ones have this many bytes.
const MOST_UNANSWERED_BYTES: usize = 32 << 20;
/// A server that is alive but answers nothing for this long shows in the health.
const NOTABLE_WAIT: Duration = Duration::from_secs(5);

/// One delivery to be sent.
pub(super) struct Job {
    entry: Arc<Entry>,
    delivery: usize,
    reply: oneshot::Sender<Answer>,
    /// Whether it was unanswered when a connection broke in the way of a refusal.
    is_suspect: bool,
    breaks: u32,
}

impl Job {
    pub fn new(entry: Arc<Entry>, delivery: usize, reply: oneshot::Sender<Answer>) -> Job {
        Job { entry, delivery, reply, is_suspect: false, breaks: 0 }
    }

    fn finish(self, answer: Answer) {
        // Nobody listens if the courier has lost its lease.
        let _ = self.reply.send(answer);
    }
}

pub(super) struct Pump<'a> {
    plan: &'a OutletPlan,
    context: &'a Context,
    report: &'a (dyn Fn(Link) + Sync),
    unsent: VecDeque<Job>,
    /// By their numbers, each with its size.
    unanswered: BTreeMap<u64, (Job, usize)>,
    unanswered_bytes: usize,
    last_number: u64,
    /// Connections that have failed since the last answer.
    failures: u32,
}

impl<'a> Pump<'a> {
    pub fn new(plan: &'a OutletPlan, context: &'a Context, report: &'a (dyn Fn(Link) + Sync)) -> Pump<'a> {
        let (unsent, unanswered) = Default::default();
        Pump { plan, context, report, unsent, unanswered, unanswered_bytes: 0, last_number: 0, failures: 0 }
    }

    /// Returns only if it has no connection when it is told to stop, or afterwards.
    pub async fn run(mut self, jobs: &mut mpsc::UnboundedReceiver<Job>, stop: &CancellationToken) {
        let OutletPlan { name, endpoint, to, .. } = self.plan;
        let mut logged = None;
        (self.report)(Link::Connecting);
        while let Some(connected) = stop.run_until_cancelled(self.plan.connect()).await {
            let start = Instant::now();
            let Err(broken) = match connected {
                Ok(mut producer) => {
                    tracing::info!(outlet = name, "the outlet sends to {to} on {}", endpoint.url);
                    logged = None;
                    (self.report)(Link::Up);
                    self.pump(&mut *producer, jobs).await
                }
                Err(broken) => Err(broken),
            };
            if logged.replace(broken.why.clone()).as_ref() != Some(&broken.why) {
                tracing::warn!(outlet = name, "the outlet has no connection to {}: {}", endpoint.url, broken.why);
            }
            self.context.metrics.count_error(KIND);
            self.take_back(&broken);
            (self.report)(Link::Down(broken.why));
            self.failures = if start.elapsed() > LONGEST_WAIT { 1 } else { self.failures.saturating_add(1) };
            stop.run_until_cancelled(sleep(backoff(FIRST_WAIT, self.failures, LONGEST_WAIT))).await;
        }
    }

    fn take_back(&mut self, broken: &Broken) {
        let was_alone = self.unanswered.len() == 1;
        self.unanswered_bytes = 0;
        for (mut job, _) in std::mem::take(&mut self.unanswered).into_values().rev() {
            job.is_suspect |= broken.may_be_refusal;
            job.breaks += u32::from(broken.may_be_refusal && was_alone);
            if job.breaks < MOST_BREAKS {
                self.unsent.push_front(job);
            } else {
                job.finish(Err(Rejection::Refused(format!(
                    "the connection broke each time that it was sent: {}",
                    broken.why
                ))));
                self.failures = 0;
            }
        }
    }

    fn may_send(&self, job: &Job, window: usize) -> bool {
        self.unanswered.first_key_value().is_none_or(|(_, (first, _))| {
            !first.is_suspect
                && !job.is_suspect
                && self.unanswered.len() < window
                && self.unanswered_bytes < MOST_UNANSWERED_BYTES
        })
    }

    fn send(&mut self, producer: &mut dyn Producer, job: Job) {
        self.last_number += 1;
        let message = message(self.plan, &*self.context.log, &job.entry, &job.entry.deliveries[job.delivery]);
        let bytes = message.as_ref().map_or(0, |message| message.body.len());
        match message.and_then(|message| producer.send(self.last_number, message)) {
            Ok(()) => {
                self.unanswered_bytes += bytes;
                self.unanswered.insert(self.last_number, (job, bytes));
            }
            Err(rejection) => job.finish(Err(rejection)),
        }
    }

    async fn pump(
        &mut self,
        producer: &mut dyn Producer,
        jobs: &mut mpsc::UnboundedReceiver<Job>,
    ) -> Result<Infallible, Broken> {
        let window = producer.window().min(self.plan.in_flight.get());
        let mut looks = interval(NOTABLE_WAIT / 5);
        let (mut last_progress, mut is_held_back) = (Instant::now(), false);
        loop {
            self.unsent.extend(std::iter::from_fn(|| jobs.try_recv().ok()));
            if self.unanswered.is_empty() {
                last_progress = Instant::now();
            }
            while self.unsent.front().is_some_and(|job| self.may_send(job, window)) {
                if let Some(job) = self.unsent.pop_front().filter(|job| !job.reply.is_closed()) {
                    self.send(producer, job);
                }
            }
            tokio::select! {
                answers = producer.answers() => {
                    for (number, answer) in answers? {
                        let Some((job, bytes)) = self.unanswered.remove(&number) else { continue };
                        self.unanswered_bytes -= bytes;
                        (self.failures, last_progress) = (0, Instant::now());
                        job.finish(answer);
                    }
                }
                Some(job) = jobs.recv() => self.unsent.push_back(job),
                _ = looks.tick() => {}
            }
            let is_late = !self.unanswered.is_empty() && last_progress.elapsed() > NOTABLE_WAIT;
            if std::mem::replace(&mut is_held_back, is_late) != is_late {
                let why = "it confirms nothing, as when it is short of memory or disk";
                (self.report)(if is_late { Link::HeldBack(why.into()) } else { Link::Up });
            }
        }
    }
}
