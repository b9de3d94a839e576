//! An outlet's record: its position in the log, its health, and who holds its lease.

use super::Terms;
use crate::broker::backend::{Log, Place, Records, StorageError};
use crate::time;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

/// After this many failures in a row an outlet shows as paused. It is still tried, rarely.
const PAUSED_AFTER: u32 = 5;

/// A log's identity, and the position in it after which an outlet's deliveries begin.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::broker) struct Start(pub String, pub u64);

#[derive(Clone, Default, Serialize, Deserialize)]
pub(in crate::broker) struct Progress {
    /// The identity of the log that `position` is in.
    log: String,
    /// Every entry up to here is confirmed.
    position: u64,
    /// See [`Place::time`].
    #[serde(default)]
    time: i64,
    delivered: u64,
    /// Failures in a row.
    pub(super) failures: u32,
    pub(super) error: Option<String>,
    pub(super) next_attempt: Option<i64>,
    /// The last position that retention dropped before it could be delivered.
    pub(super) gap: Option<u64>,
    /// The revision of the outlet's settings at which its receiver said that it is gone.
    pub(super) gone_at: Option<u64>,
    pub(super) worker: String,
    pub(super) leased_until: i64,
}

pub(super) fn key(kind: &str, name: &str) -> String {
    format!("{kind}.{name}")
}

impl Progress {
    pub async fn read(records: &dyn Records, kind: &str, name: &str) -> Result<Progress, StorageError> {
        Ok(records.get(key(kind, name)).await?.decoded()?.unwrap_or_default())
    }

    pub async fn forget(records: &dyn Records, kind: &str, name: &str) -> Result<(), StorageError> {
        records.write(key(kind, name), None, None).await.map(drop)
    }

    pub fn is_disabled(&self) -> bool {
        self.gone_at.is_some()
    }

    /// Enables the outlet again if its settings have changed since it was disabled.
    pub fn note_settings(&mut self, revision: u64) {
        if self.gone_at.take_if(|&mut gone_at| gone_at != revision).is_some() {
            self.failures = 0;
            self.error = None;
        }
    }

    /// Where to go on in this log: from the saved place or the outlet's start, whichever is later.
    pub(super) async fn resume(&self, log: &dyn Log, terms: &Terms) -> Result<Place, StorageError> {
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
    pub(super) fn note_reached(&mut self, log: String, place: Place) -> bool {
        let was_waiting = self.failures == 0 && self.error.take().is_some();
        let is_news = was_waiting || self.position != place.position || self.log != log;
        (self.log, self.position, self.time) = (log, place.position, place.time);
        is_news
    }

    pub(super) fn note_confirmed(&mut self, log: String, place: Place) {
        self.note_reached(log, place);
        self.delivered += 1;
        self.failures = 0;
        self.error = None;
        self.next_attempt = None;
    }

    /// The outlet's health, as the API shows it.
    pub fn status(&self) -> Value {
        let state = match self.failures {
            _ if self.is_disabled() => "disabled",
            0 if self.error.is_none() => "ok",
            0..PAUSED_AFTER => "retrying",
            _ => "paused",
        };
        json!({
            "state": state,
            "position": self.position,
            "delivered": self.delivered,
            "failures": self.failures,
            "error": self.error,
            "next_attempt": self.next_attempt.map(time::format),
            "gap": self.gap,
        })
    }
}
