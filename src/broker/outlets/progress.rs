//! An outlet's record: its position in the log, its health, and who holds its lease.

use super::Terms;
use super::laggards::Laggards;
use crate::broker::backend::{Log, Records, StorageError};
use crate::broker::delivery::Place;
use crate::broker::support::time;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// After this many failures in a row an outlet shows as paused. It is still tried, rarely.
const PAUSED_AFTER: u32 = 5;

/// A log's identity, and the position in it after which an outlet's deliveries begin.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::broker) struct Start(pub String, pub u64);

/// How an outlet's connection is. One that keeps none is always up.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(in crate::broker) enum Link {
    #[default]
    Up,
    Connecting,
    Down(String),
    HeldBack(String),
}

impl Link {
    fn is_up(&self) -> bool {
        matches!(self, Link::Up)
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Progress {
    /// The identity of the log that `position` is in.
    log: String,
    /// Every entry up to here is confirmed, except for the `laggards`.
    position: u64,
    /// See [`Place::time`].
    #[serde(default)]
    time: i64,
    /// The positions and times of the entries after that place which are confirmed or set aside.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    ahead: Vec<(u64, i64)>,
    /// The positions of the entries that wait for a retry, with their failed calls.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    attempts: Vec<(u64, u32)>,
    /// The last [`Terms::start_mark`] that was obeyed.
    #[serde(default)]
    start_mark: u64,
    /// Where the last batch that was tried ends, so that it is tried again as it was, and under the same id.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub batch_end: Option<u64>,
    delivered: u64,
    /// Failures in a row.
    pub failures: u32,
    pub error: Option<String>,
    next_attempt: Option<i64>,
    /// Until when the receiver has asked to be left alone, and the revision of the outlet's settings at that time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    asked_to_wait: Option<(i64, u64)>,
    #[serde(default, skip_serializing_if = "Laggards::is_empty")]
    pub laggards: Laggards,
    /// The last position that retention dropped before it could be delivered.
    gap: Option<u64>,
    /// The revision of the outlet's settings at which its receiver said that it is gone.
    pub gone_at: Option<u64>,
    #[serde(default, skip_serializing_if = "Link::is_up")]
    pub link: Link,
    pub worker: String,
    pub leased_until: i64,
}

pub(super) fn key(terms: &Terms) -> String {
    format!("{}.{}", terms.kind, terms.name)
}

impl Progress {
    pub async fn read(records: &dyn Records, terms: &Terms) -> Result<Progress, StorageError> {
        Ok(records.get(key(terms)).await?.decoded()?.unwrap_or_default())
    }

    pub async fn forget(records: &dyn Records, terms: &Terms) -> Result<(), StorageError> {
        records.write(key(terms), None, None).await.map(drop)
    }

    pub fn is_disabled(&self) -> bool {
        self.gone_at.is_some()
    }

    pub fn is_failing(&self) -> bool {
        self.failures > 0 || !self.laggards.is_empty() || matches!(self.link, Link::Down(_) | Link::HeldBack(_))
    }

    /// Enables the outlet again if its settings have changed since it was disabled, and moves it if they say so.
    pub fn note_settings(&mut self, terms: &Terms) {
        let is_enabled = self.gone_at.take_if(|&mut gone_at| gone_at != terms.revision).is_some();
        self.asked_to_wait.take_if(|(until, revision)| *revision != terms.revision || *until <= time::now());
        let is_moved = std::mem::replace(&mut self.start_mark, terms.start_mark) != terms.start_mark;
        if is_moved {
            (self.log, self.position, self.time) = (terms.start.0.clone(), terms.start.1, terms.start_time);
            self.ahead.clear();
            self.gap = None;
        }
        if is_enabled || is_moved {
            self.attempts.clear();
            self.forget_failures();
        }
        // Those at or before the position had been set aside, and their counts start anew.
        self.attempts.retain(|&(position, _)| position > self.position);
    }

    fn forget_failures(&mut self) {
        self.failures = 0;
        self.error = None;
        self.next_attempt = None;
    }

    /// Where to go on in this log: from the saved place or the outlet's start, whichever is later.
    pub async fn resume(&self, log: &dyn Log, terms: &Terms) -> Result<Place, StorageError> {
        let Start(start_log, position) = &terms.start;
        let start = log.carry_over(start_log, Place { position: *position, time: terms.start_time }).await?;
        let saved = log.carry_over(&self.log, Place { position: self.position, time: self.time }).await?;
        // Positions can go back when a stream is replaced, but times do not.
        let is_saved_later = match saved.time {
            0 => saved.position >= start.position,
            _ => (saved.time, saved.position) >= (start.time, start.position),
        };
        Ok(if is_saved_later { saved } else { start })
    }

    /// Notes that the log named `log` could be read, and has nothing unconfirmed up to `place`. Says whether that is news.
    pub fn note_reached(&mut self, log: String, place: Place) -> bool {
        let was_waiting = self.failures == 0 && self.error.take().is_some();
        let is_news = was_waiting || self.position != place.position || self.log != log;
        (self.log, self.position, self.time) = (log, place.position, place.time);
        self.ahead.retain(|&(position, _)| position > place.position);
        is_news
    }

    /// Notes that an entry is confirmed or set aside, before the position has passed it.
    pub fn note_finished(&mut self, place: Place) {
        self.ahead.push((place.position, place.time));
    }

    pub fn has_finished(&self, place: Place) -> bool {
        self.ahead.contains(&(place.position, place.time))
    }

    pub fn finished_ahead(&self) -> u64 {
        self.ahead.len() as u64
    }

    pub fn note_gap(&mut self, gap: u64) {
        self.gap = Some(gap);
        self.attempts.retain(|&(position, _)| position > gap);
    }

    pub fn attempts_at(&self, position: u64) -> u32 {
        self.attempts.iter().find(|attempts| attempts.0 == position).map_or(0, |attempts| attempts.1)
    }

    /// A call that works ends the failures in a row, unless another entry is still waiting for its retry.
    pub fn note_confirmed(&mut self, position: u64, count: usize) {
        self.delivered += count as u64;
        self.note_not_retried(position);
        match self.attempts.iter().map(|attempts| attempts.1).max() {
            Some(most) => self.failures = most,
            None => self.forget_failures(),
        }
    }

    pub fn note_asked_to_wait(&mut self, until: i64, revision: u64) {
        self.asked_to_wait = self.asked_to_wait.max(Some((until, revision)));
    }

    pub fn left_alone_until(&self) -> Option<i64> {
        self.asked_to_wait.map(|asked| asked.0).filter(|&until| until > time::now())
    }

    pub fn note_failure(&mut self, why: String) {
        self.failures = self.failures.saturating_add(1);
        self.error = Some(why);
    }

    pub fn note_retried(&mut self, position: u64, attempts: u32, next_attempt: Option<i64>) {
        self.attempts.retain(|attempts| attempts.0 != position);
        self.attempts.push((position, attempts));
        self.next_attempt = next_attempt;
    }

    pub fn note_not_retried(&mut self, position: u64) {
        self.attempts.retain(|attempts| attempts.0 != position);
        if self.attempts.is_empty() {
            self.next_attempt = None;
        }
    }

    /// The outlet's health, as the API shows it.
    pub fn status(&self) -> Value {
        let Laggards { lags, why } = &self.laggards;
        let error =
            self.error.clone().or(lags.keys().next().map(|name| format!("the deliveries of {name} wait: {why}")));
        let next_attempt = self.next_attempt.max(self.left_alone_until());
        let state = match self.failures {
            _ if self.is_disabled() => "disabled",
            0 if error.is_none() => "ok",
            1.. if next_attempt.is_none() => "failing",
            0..PAUSED_AFTER => "retrying",
            _ => "paused",
        };
        let (state, error) = match &self.link {
            Link::Up => (state, error.as_ref()),
            Link::Connecting => ("connecting", None),
            Link::Down(why) => ("disconnected", Some(why)),
            Link::HeldBack(why) => ("stalled", Some(why)),
        };
        let mut status = json!({
            "state": state,
            "position": self.position,
            "delivered": self.delivered,
            "failures": self.failures,
            "error": error,
            "next_attempt": next_attempt.map(time::format),
            "gap": self.gap,
        });
        if !lags.is_empty() {
            status["behind"] = lags.keys().cloned().collect();
        }
        status
    }
}
