//! Taking the log's entries to one outlet, and retrying each until it is confirmed or set aside.

use super::attempts::{Attempts, Ending};
use super::board::Posting;
use super::lease::Lease;
use super::{Context, Outlet, Progress, SetAside};
use crate::broker::backend::{Batch, Reader, StorageError};
use crate::broker::delivery::{Entry, Place};
use futures_util::future::try_join;
use futures_util::stream::{self, BoxStream, FuturesUnordered};
use futures_util::{FutureExt, StreamExt, TryStreamExt};
use hashbrown::HashSet;
use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

/// How long sends may go on once the courier is told to stop. They must end before its lease does.
const LAST_SENDS: Duration = Duration::from_secs(5);
/// Progress is written at most this often, so a crash repeats about this much.
const SAVE_EVERY: Duration = Duration::from_millis(250);
/// The wait before the next try for the lease.
const LEASE_RETRY: Duration = Duration::from_secs(1);
/// How often to look whether another worker has asked for something that was set aside.
const QUEUE_POLL: Duration = Duration::from_secs(3);
/// How many steps the courier may be beyond its oldest unconfirmed entry.
const MOST_AHEAD: usize = 1000;
/// No further call begins while the documents of those in flight have this many bytes.
const MOST_BYTES_IN_FLIGHT: usize = 32 << 20;

type Result<T> = std::result::Result<T, StorageError>;

pub(super) struct Courier {
    pub context: Context,
    pub outlet: Box<dyn Outlet>,
    pub stop: CancellationToken,
}

/// What the log holds for an outlet.
pub(super) enum Step {
    /// Retention dropped the log up to this position before it was read.
    Gap(u64),
    /// What one call is to carry. There is at least one.
    Entries(Vec<Entry>),
    /// Entries wait for their batch to fill.
    Holding,
    /// The log has nothing more for this outlet up to here.
    Reached { place: Place, is_caught_up: bool },
}

fn steps(reader: Box<dyn Reader>) -> BoxStream<'static, Result<Step>> {
    let batches = stream::try_unfold(reader, async |mut reader| {
        let Batch { gap, entries, place, is_caught_up } = reader.next().await?;
        let steps = gap.map(Step::Gap).into_iter().chain(entries.into_iter().map(|entry| Step::Entries(vec![entry])));
        let steps: Vec<Result<Step>> = steps.chain([Step::Reached { place, is_caught_up }]).map(Ok).collect();
        Result::Ok(Some((stream::iter(steps), reader)))
    });
    batches.try_flatten().boxed()
}

/// The places of the steps that have begun, from the oldest unfinished one on. Steps finish in any
/// order but leave in the log's, so the position never passes an entry that is unconfirmed.
#[derive(Default)]
struct Line {
    /// Each with whether it is finished.
    places: VecDeque<(Place, bool)>,
    /// How many have left. A step's ticket is the number of those before it.
    left: usize,
}

impl Line {
    fn join(&mut self, place: Place) -> usize {
        self.places.push_back((place, false));
        self.left + self.places.len() - 1
    }

    /// Returns the place up to which all is now finished, if that has moved.
    fn finish(&mut self, ticket: usize) -> Option<Place> {
        self.places[ticket - self.left].1 = true;
        let finished = self.places.iter().take_while(|(_, is_finished)| *is_finished).count();
        self.left += finished;
        self.places.drain(..finished).next_back().map(|(place, _)| place)
    }
}

/// What a finished call was for.
enum Errand {
    Entry {
        ticket: usize,
        place: Place,
        bytes: usize,
    },
    /// An entry that had been set aside, by its number there.
    Again(u64),
}

impl Courier {
    pub async fn run(self) {
        let terms = self.outlet.terms();
        while !self.stop.is_cancelled() {
            if let Err(error) = self.deliver_under_lease().await {
                tracing::warn!(subscriber = terms.subscriber, "the {} waits for the back end: {error}", terms.kind);
            }
            self.stop.run_until_cancelled(sleep(LEASE_RETRY)).await;
        }
    }

    /// Delivers for as long as this worker holds the lease, if it can get it.
    async fn deliver_under_lease(&self) -> Result<()> {
        let Some((mut lease, progress)) = Lease::take(&*self.context.records, self.outlet.terms()).await? else {
            return Ok(());
        };
        let (progress, changes) = watch::channel(progress);
        let posting = self.context.board.put_up(self.outlet.terms(), changes.clone());
        let report = |link| progress.send_modify(|progress| progress.link = link);
        let aside = SetAside::of(self.context.records.clone(), self.outlet.terms());
        let attempts = Attempts { courier: self, progress: &progress, aside: &aside };
        let mut delivering = std::pin::pin!(async {
            tokio::select! {
                biased;
                () = self.outlet.attend(&report, &self.stop) => Ok(()),
                outcome = try_join(self.deliver(attempts, &posting), attempts.serve_laggards()) => outcome.map(drop),
            }
        });
        let outcome = tokio::select! {
            is_held = self.keep_saving(&mut lease, changes) => match is_held? {
                // A send that is cut off would have to be made again.
                true => timeout(LAST_SENDS, &mut delivering).await.unwrap_or(Ok(())),
                false => return Ok(()),
            },
            outcome = &mut delivering => outcome,
        };
        let mut last = progress.borrow().clone();
        if let Err(error) = &outcome {
            last.error = Some(format!("the log cannot be read: {error}"));
        }
        lease.release(last).await?;
        outcome
    }

    /// Returns when the courier is told to stop or the lease is lost, and says whether it is still held.
    async fn keep_saving(&self, lease: &mut Lease<'_>, mut changes: watch::Receiver<Progress>) -> Result<bool> {
        while self.stop.run_until_cancelled(timeout(lease.renewal_interval(), changes.changed())).await.is_some() {
            let progress = changes.borrow().clone();
            if !lease.renew(progress).await? {
                return Ok(false);
            }
            self.stop.run_until_cancelled(sleep(SAVE_EVERY)).await;
        }
        Ok(true)
    }

    /// The numbers of the entries that wait to be sent again: at once, and whenever they may have changed.
    fn queued<'a>(&'a self, aside: &'a SetAside, posting: &'a Posting) -> BoxStream<'a, Vec<u64>> {
        let patience = if self.context.records.worker().is_some() { QUEUE_POLL } else { Duration::from_secs(3600) };
        let look = move |wait: Duration| async move {
            let _ = timeout(wait, posting.has_queued.notified()).await;
            Some(aside.queued().await.map_or((Vec::new(), QUEUE_POLL), |numbers| (numbers, patience)))
        };
        stream::unfold(Duration::ZERO, look).boxed()
    }

    async fn deliver(&self, attempts: Attempts<'_>, posting: &Posting) -> Result<()> {
        let Attempts { progress, aside, .. } = attempts;
        if progress.borrow().is_disabled() {
            self.stop.cancelled().await;
            return Ok(());
        }
        let terms = self.outlet.terms();
        let log = &*self.context.log;
        let saved = progress.borrow().clone();
        let start = saved.resume(log, terms).await?;
        let mut steps = steps(log.read(terms.subscriber.as_deref(), Some(start)).await?);
        if let Some(batching) = terms.batching {
            steps = super::batches::batched(steps, batching, saved.batch_end.filter(|&end| end > start.position));
        }
        // An error that is not the receiver's stays until the log has been read.
        progress.send_if_modified(|progress| progress.error.is_none() && progress.note_reached(log.identity(), start));
        // An outlet that was moved to 0 asks for whatever is left, so what went before is no gap.
        let mut ignores_gap = terms.start_mark != 0 && start.position == 0;

        let mut queued = self.queued(aside, posting);
        let mut waiting_again = VecDeque::new();
        let mut sending_again = HashSet::new();
        let mut line = Line::default();
        let mut calls = FuturesUnordered::new();
        let mut bytes_in_flight = 0;
        let mut is_at_end = false;
        // Once it is set, no further call begins.
        let mut outcome = None;
        while outcome.is_none() || !calls.is_empty() {
            posting.is_idle.store(is_at_end && calls.is_empty() && progress.borrow().laggards.is_empty(), Relaxed);
            let has_room = outcome.is_none()
                && !self.stop.is_cancelled()
                && calls.len() < terms.window.get()
                && bytes_in_flight < MOST_BYTES_IN_FLIGHT
                && !progress.borrow().is_disabled();
            if has_room && let Some(number) = waiting_again.pop_front() {
                if sending_again.insert(number) {
                    calls.push(attempts.send_again(number).map(move |ending| (Errand::Again(number), ending)).boxed());
                }
                continue;
            }
            let finished = tokio::select! {
                biased;
                Some((errand, ending)) = calls.next() => match errand {
                    Errand::Again(number) => {
                        sending_again.remove(&number);
                        None
                    }
                    Errand::Entry { ticket, place, bytes } => {
                        bytes_in_flight -= bytes;
                        (ending != Ending::Stopped).then(|| {
                            progress.send_modify(|progress| progress.note_finished(place));
                            ticket
                        })
                    }
                },
                () = self.stop.cancelled(), if outcome.is_none() => {
                    outcome = Some(Ok(()));
                    None
                }
                Some(numbers) = queued.next() => {
                    waiting_again = numbers.into();
                    None
                }
                Some(step) = steps.next(), if has_room && line.places.len() < MOST_AHEAD => {
                    let ignores_gap = std::mem::take(&mut ignores_gap);
                    is_at_end = matches!(step, Ok(Step::Reached { is_caught_up: true, .. }));
                    match step {
                        Err(error) => {
                            outcome = Some(Err(error));
                            None
                        }
                        Ok(Step::Gap(_)) if ignores_gap => None,
                        Ok(Step::Gap(gap)) => {
                            self.note_gap(gap, progress);
                            None
                        }
                        Ok(Step::Reached { place, .. }) => Some(line.join(place)),
                        Ok(Step::Holding) => None,
                        Ok(Step::Entries(entries)) if entries.iter().all(|it| saved.has_finished(it.place()) || !self.outlet.wants(it)) => {
                            entries.last().map(|last| line.join(last.place()))
                        }
                        Ok(Step::Entries(entries)) => {
                            let place = entries[entries.len() - 1].place();
                            let bytes = entries.iter().map(|entry| entry.document.bytes.len()).sum();
                            if terms.batching.is_some() {
                                progress.send_modify(|progress| progress.batch_end = Some(place.position));
                            }
                            let errand = Errand::Entry { ticket: line.join(place), place, bytes };
                            bytes_in_flight += bytes;
                            calls.push(attempts.send(entries).map(|ending| (errand, ending)).boxed());
                            None
                        }
                    }
                }
            };
            if let Some(place) = finished.and_then(|ticket| line.finish(ticket)) {
                progress.send_if_modified(|progress| progress.note_reached(log.identity(), place));
            }
        }
        outcome.unwrap_or(Ok(()))
    }

    pub fn note_gap(&self, gap: u64, progress: &watch::Sender<Progress>) {
        let terms = self.outlet.terms();
        tracing::warn!(
            outlet = terms.own_name(),
            subscriber = terms.subscriber,
            "the log may have dropped entries before the {} had read them; it goes on after {gap}",
            terms.kind
        );
        self.context.metrics.count_error(&format!("{}-gap", terms.kind));
        progress.send_modify(|progress| progress.note_gap(gap));
    }
}
