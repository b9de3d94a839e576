//! Subscribers that an outlet has left behind, so that one full queue holds up no other.
//!
//! When a subscriber's delivery is put off, the courier goes on without that subscriber, and notes a [`Lag`].
//! The deliveries stay in the log, and are read from there until the subscriber has caught up.

use super::attempts::Attempts;
use super::set_aside::Item;
use super::{Failure, Retry};
use crate::broker::backend::StorageError;
use crate::broker::delivery::{Entry, Place};
use crate::broker::support::backoff;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use hashbrown::HashSet;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;
use tokio::time::sleep;

/// Beyond so many, a delivery that is put off holds up the whole outlet.
const MOST_LAGGARDS: usize = 256;
const LONGEST_WAIT: Duration = Duration::from_secs(30);

/// The part of the log in which a subscriber may have deliveries that are not confirmed.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Lag {
    pub after: u64,
    /// See [`Place::time`].
    time: i64,
    through: u64,
    /// The positions in it that are confirmed. After a restart they are sent again.
    #[serde(skip)]
    confirmed: BTreeSet<u64>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Laggards {
    pub lags: BTreeMap<String, Lag>,
    /// Why a delivery was last put off.
    pub why: String,
}

impl Laggards {
    pub fn is_empty(&self) -> bool {
        self.lags.is_empty()
    }

    fn extend(&mut self, subscriber: &str, entry: &Entry) {
        let lag = self.lags.entry(subscriber.into()).or_insert_with(|| Lag { after: u64::MAX, ..Lag::default() });
        if entry.position <= lag.after {
            (lag.after, lag.time) = (entry.position - 1, entry.time);
        }
        lag.through = lag.through.max(entry.position);
    }

    /// Leaves all subscribers of an entry behind, unless those would be too many.
    pub fn add(&mut self, entry: &Entry, why: &str) -> bool {
        let new = entry.deliveries.iter().filter(|it| !self.lags.contains_key(&it.subscriber)).count();
        let has_room = self.lags.len() + new <= MOST_LAGGARDS;
        if has_room {
            entry.deliveries.iter().for_each(|delivery| self.extend(&delivery.subscriber, entry));
            self.why = why.into();
        }
        has_room
    }

    /// Takes the deliveries of those who are behind out of an entry. Says whether there were any.
    pub fn defer(&mut self, entry: &mut Entry) -> bool {
        let deferred: Vec<_> = entry.deliveries.extract_if(.., |it| self.lags.contains_key(&it.subscriber)).collect();
        deferred.iter().for_each(|delivery| self.extend(&delivery.subscriber, entry));
        !deferred.is_empty()
    }

    pub fn note_confirmed<'a>(&mut self, position: u64, subscribers: impl Iterator<Item = &'a String>) {
        for subscriber in subscribers {
            if let Some(lag) = self.lags.get_mut(subscriber) {
                lag.confirmed.insert(position);
            }
        }
    }

    /// Notes that a round which began with the lag `before` has left nothing open up to `place`.
    fn note_reached(&mut self, subscriber: &str, before: &Lag, place: Place) {
        // An earlier entry may have been put off meanwhile.
        let Some(lag) = self.lags.get_mut(subscriber).filter(|lag| lag.after == before.after) else { return };
        (lag.after, lag.time) = (place.position, place.time);
        lag.confirmed.retain(|&position| position > place.position);
        if lag.after >= lag.through {
            self.lags.remove(subscriber);
        }
    }
}

impl Attempts<'_> {
    /// Returns when the courier has been told to stop, and the calls in flight have ended.
    pub async fn serve_laggards(self) -> Result<(), StorageError> {
        let (mut served, mut running) = (HashSet::new(), FuturesUnordered::new());
        let (mut changes, stop) = (self.progress.subscribe(), &self.courier.stop);
        while !stop.is_cancelled() || !running.is_empty() {
            for name in changes.borrow_and_update().laggards.lags.keys() {
                if !stop.is_cancelled() && served.insert(name.clone()) {
                    running.push(self.catch_up(name.clone()));
                }
            }
            tokio::select! {
                Some(name) = running.next() => { served.remove(&name?); }
                _ = changes.changed() => {}
                () = stop.cancelled(), if running.is_empty() => {}
            }
        }
        Ok(())
    }

    /// Each round sends twice as many as the last, or one after a failure. Returns the name that it was given.
    async fn catch_up(self, subscriber: String) -> Result<String, StorageError> {
        let (terms, stop) = (self.courier.outlet.terms(), &self.courier.stop);
        let (mut failures, mut burst) = (1u32, 1);
        loop {
            if failures > 0 {
                stop.run_until_cancelled(sleep(backoff(terms.first_retry, failures, LONGEST_WAIT))).await;
            }
            let lag = self.progress.borrow().laggards.lags.get(&subscriber).cloned();
            let Some(lag) = lag.filter(|_| !stop.is_cancelled()) else { return Ok(subscriber) };
            (failures, burst) = match self.round(&subscriber, &lag, burst).await? {
                true => (0, (2 * burst).min(terms.window.get())),
                false => (failures.saturating_add(1), 1),
            };
        }
    }

    /// Says whether all that it sent went through.
    async fn round(self, subscriber: &str, lag: &Lag, burst: usize) -> Result<bool, StorageError> {
        let start = Place { position: lag.after, time: lag.time };
        let batch = self.courier.context.log.read(Some(subscriber), Some(start)).await?.next().await?;
        if let Some(gap) = batch.gap {
            self.courier.note_gap(gap, self.progress);
        }
        let is_open = |entry: &&Entry| entry.position <= lag.through && !lag.confirmed.contains(&entry.position);
        let open: Vec<_> = batch.entries.iter().filter(is_open).collect();
        let sent = join_all(open.iter().take(burst).map(|entry| self.send_late(entry))).await;
        let finished = sent.iter().take_while(|&&is_finished| is_finished).count();
        let reached = match open.get(finished) {
            Some(entry) => Place { position: entry.position - 1, time: entry.time },
            None if batch.is_caught_up => Place { position: lag.through, ..batch.place },
            None => Place { position: batch.place.position.min(lag.through), ..batch.place },
        };
        self.progress.send_modify(|progress| progress.laggards.note_reached(subscriber, lag, reached));
        Ok(finished == sent.len())
    }

    /// Makes one call. Says whether the entry is now confirmed or set aside.
    async fn send_late(self, entry: &Entry) -> bool {
        let why = match self.call(std::slice::from_ref(entry)).await {
            Ok(()) => None,
            Err(failure @ Failure { retry: Retry::Useless, .. }) => {
                match self.aside.add(&Item::new(entry, 1, &failure.why)).await {
                    Ok(()) => {
                        self.give_up(std::slice::from_ref(entry), failure);
                        None
                    }
                    Err(why) => Some(format!("{}; {why}", failure.why)),
                }
            }
            Err(failure) => Some(failure.why),
        };
        self.progress.send_modify(|progress| match &why {
            Some(why) => progress.laggards.why.clone_from(why),
            None => progress.laggards.note_confirmed(entry.position, entry.deliveries.iter().map(|it| &it.subscriber)),
        });
        why.is_none()
    }
}
