//! The calls for one entry: sending it, backing off, and setting it aside in the end.

use super::courier::Courier;
use super::set_aside::{Item, NotKept};
use super::{Failure, Progress, Retry, SetAside};
use crate::broker::backend::StorageError;
use crate::broker::delivery::Entry;
use crate::broker::support::{backoff, time};
use std::time::Duration;
use tokio::sync::watch;
use tokio::time::sleep;

const LONGEST_BACKOFF: Duration = Duration::from_secs(300);
/// The wait after the back end has failed.
const STORAGE_RETRY: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Ending {
    /// The entry is confirmed or set aside, or is no longer wanted.
    Finished,
    /// The courier was told to stop before that.
    Stopped,
}

#[derive(Clone, Copy)]
pub(super) struct Attempts<'a> {
    pub courier: &'a Courier,
    pub progress: &'a watch::Sender<Progress>,
    pub aside: &'a SetAside,
}

impl Attempts<'_> {
    /// Sees an entry of the log through, or a batch of one subscriber's. A batch is known by its last entry.
    pub async fn send(self, mut entries: Vec<Entry>) -> Ending {
        let last = entries.len() - 1;
        // The count goes on from the record's, so a restart neither shortens the back-off nor adds attempts.
        let mut attempts = self.progress.borrow().attempts_at(entries[last].position);
        let outlet = &self.courier.outlet;
        loop {
            let entry = &mut entries[last];
            self.progress.send_if_modified(|progress| !progress.laggards.is_empty() && progress.laggards.defer(entry));
            if entry.deliveries.is_empty() || !outlet.wants(entry) {
                self.progress.send_modify(|progress| progress.note_not_retried(entry.position));
                return Ending::Finished;
            }
            if self.wait_as_asked().await.is_none() {
                return Ending::Stopped;
            }
            let called = self.call(&entries).await;
            self.note_confirmed_laggards(&entries[last], called.as_ref().err());
            let Err(mut failure) = called else { return Ending::Finished };
            attempts = attempts.saturating_add(1);
            failure.narrow(&mut entries[last]);
            if self.leave_behind(&entries[last], &failure) {
                return Ending::Finished;
            }
            if self.is_last(&failure, attempts) {
                match self.set_aside(&entries, attempts, &failure.why).await {
                    Ok(()) => return self.give_up(&entries, failure),
                    Err(why) => failure.why = format!("{}; {why}", failure.why),
                }
            }
            if !self.back_off(&entries[last], failure, attempts).await {
                return Ending::Stopped;
            }
        }
    }

    async fn set_aside(self, entries: &[Entry], attempts: u32, why: &str) -> Result<(), NotKept> {
        self.aside.check_room_for(entries.len() - 1).await?;
        for entry in entries {
            self.aside.add(&Item::new(entry, attempts, why)).await?;
        }
        Ok(())
    }

    /// A subscriber may have been left behind while the call was in flight.
    fn note_confirmed_laggards(self, entry: &Entry, failure: Option<&Failure>) {
        let has_arrived =
            |name: &&String| failure.is_none_or(|it| it.unconfirmed.as_ref().is_some_and(|open| !open.contains(name)));
        self.progress.send_if_modified(|progress| {
            if !progress.laggards.is_empty() {
                let subscribers = entry.deliveries.iter().map(|it| &it.subscriber);
                progress.laggards.note_confirmed(entry.position, subscribers.filter(has_arrived));
            }
            false
        });
    }

    /// Says whether the entry's subscribers are now behind. With a limit on attempts, they are set aside instead.
    fn leave_behind(self, entry: &Entry, failure: &Failure) -> bool {
        let terms = self.courier.outlet.terms();
        terms.has_separate_receivers
            && terms.max_attempts.is_none()
            && matches!(failure.retry, Retry::NoSoonerThan(_))
            && self.progress.send_if_modified(|progress| {
                progress.note_not_retried(entry.position);
                progress.laggards.add(entry, &failure.why)
            })
    }

    /// Waits for as long as the receiver has asked to be left alone. `None` if the courier is told to stop before that.
    async fn wait_as_asked(self) -> Option<()> {
        loop {
            let Some(until) = self.progress.borrow().left_alone_until() else { return Some(()) };
            self.courier.stop.run_until_cancelled(sleep(time::until(until))).await?;
        }
    }

    /// Sees an entry through that was set aside, for as long as it is queued.
    pub async fn send_again(self, number: u64) -> Ending {
        self.try_to_send_again(number).await.unwrap_or(Ending::Stopped)
    }

    async fn try_to_send_again(self, number: u64) -> Option<Ending> {
        let Some(mut item) = self.patiently(|| self.aside.get_queued(number)).await? else {
            return Some(Ending::Finished);
        };
        let mut entry = item.entry();
        let mut attempts = 0u32;
        self.wait_as_asked().await?;
        while let Err(failure) = self.call(std::slice::from_ref(&entry)).await {
            attempts = attempts.saturating_add(1);
            failure.narrow(&mut entry);
            if self.is_last(&failure, attempts) {
                item.note_failures(&entry, attempts, &failure.why);
                self.patiently(|| self.aside.put_back(number, &item)).await?;
                return Some(self.give_up(&[entry], failure));
            }
            self.back_off(&entry, failure, attempts).await.then_some(())?;
            self.wait_as_asked().await?;
            if !self.patiently(|| self.aside.queued()).await?.contains(&number) {
                self.progress.send_modify(|progress| progress.note_not_retried(entry.position));
                return Some(Ending::Finished);
            }
        }
        self.patiently(|| self.aside.remove(Some(number))).await.map(|_| Ending::Finished)
    }

    /// Tries until the back end answers. `None` if the courier is told to stop before that.
    async fn patiently<T, F: Future<Output = Result<T, StorageError>>>(self, work: impl Fn() -> F) -> Option<T> {
        let terms = self.courier.outlet.terms();
        loop {
            let error = match work().await {
                Ok(answer) => return Some(answer),
                Err(error) => error,
            };
            tracing::warn!(subscriber = terms.subscriber, "the {} waits for the back end: {error}", terms.kind);
            self.progress.send_modify(|progress| progress.error = Some(format!("it waits for the back end: {error}")));
            self.courier.stop.run_until_cancelled(sleep(STORAGE_RETRY)).await?;
        }
    }

    /// Restrictions are applied at each call, since one may have come while the entry waited.
    pub async fn call(self, entries: &[Entry]) -> Result<(), Failure> {
        let (terms, entry) = (self.courier.outlet.terms(), &entries[entries.len() - 1]);
        let restrictions = &self.courier.context.restrictions;
        let sent = if !restrictions.concern(&entry.deliveries) {
            self.courier.outlet.send(entries).await
        } else if let admitted @ [_, ..] = &restrictions.sift(entries.to_vec()).await.map_err(Failure::new)?[..] {
            self.courier.outlet.send(admitted).await
        } else {
            self.progress.send_modify(|progress| progress.note_not_retried(entry.position));
            return Ok(());
        };
        match &sent {
            Ok(()) => {
                terms.metrics.confirmed.inc();
                self.progress.send_modify(|progress| progress.note_confirmed(entry.position, entries.len()));
            }
            Err(Failure { why, retry, .. }) => {
                if let Retry::NoSoonerThan(wait) = *retry
                    && !wait.is_zero()
                {
                    self.progress
                        .send_modify(|progress| progress.note_asked_to_wait(time::after(wait), terms.revision));
                }
                tracing::warn!(
                    outlet = terms.own_name(),
                    subscriber = terms.subscriber,
                    document = entry.id,
                    "the {} failed: {why}",
                    terms.kind
                );
                self.courier.context.metrics.count_error(terms.kind);
            }
        }
        sent
    }

    /// A receiver that is gone has refused no entry in particular, so nothing is set aside for that.
    fn is_last(self, failure: &Failure, attempts: u32) -> bool {
        let most = self.courier.outlet.terms().max_attempts;
        match failure.retry {
            Retry::NoSoonerThan(_) => most.is_some_and(|most| attempts >= most.get()),
            Retry::Never => false,
            Retry::Useless => true,
        }
    }

    pub fn give_up(self, entries: &[Entry], failure: Failure) -> Ending {
        let (terms, entry) = (self.courier.outlet.terms(), &entries[entries.len() - 1]);
        tracing::warn!(
            outlet = terms.own_name(),
            subscriber = terms.subscriber,
            document = entry.id,
            "the {} set a delivery aside",
            terms.kind
        );
        terms.metrics.set_aside.inc_by(entries.len() as u64);
        self.progress.send_modify(|progress| {
            progress.note_failure(failure.why);
            progress.note_not_retried(entry.position);
        });
        Ending::Finished
    }

    /// Waits for the next attempt. Returns false if the courier is told to stop meanwhile.
    async fn back_off(self, entry: &Entry, failure: Failure, attempts: u32) -> bool {
        let terms = self.courier.outlet.terms();
        let wait = match failure.retry {
            Retry::NoSoonerThan(least) => Some(backoff(terms.first_retry, attempts, LONGEST_BACKOFF).max(least)),
            Retry::Useless => Some(backoff(terms.first_retry, attempts, LONGEST_BACKOFF)),
            Retry::Never => None,
        };
        self.progress.send_modify(|progress| {
            progress.note_failure(failure.why);
            progress.note_retried(entry.position, attempts, wait.map(time::after));
            if wait.is_none() {
                progress.gone_at = Some(terms.revision);
            }
        });
        self.courier.stop.run_until_cancelled(sleep(wait.unwrap_or(Duration::MAX))).await.is_some()
    }
}
