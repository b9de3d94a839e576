//! Documents and their deliveries, as they pass through the broker.

mod notice;

pub(super) use notice::{History, Notice};

use crate::input::{Headers, Message};
use crate::xml::to_utf8;
use crate::{Match, Matches};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

/// One subscriber's share of a document.
#[derive(Clone, Default)]
pub(super) struct Delivery {
    pub subscriber: String,
    pub matches: Vec<String>,
    pub selected: Map<String, Value>,
    /// Further matching ids, for which a NATS message had no room.
    pub omitted: usize,
}

impl Delivery {
    pub fn all(matches: Matches<'_>) -> Vec<Delivery> {
        let delivery = |own: &[Match<'_>]| Delivery {
            subscriber: own[0].subscriber().into(),
            matches: own.iter().map(|found| found.id().into()).collect(),
            selected: own
                .iter()
                .filter_map(|found| found.selected_as_json().map(|all| (found.id().into(), all)))
                .collect(),
            omitted: 0,
        };
        matches.by_subscriber(delivery)
    }
}

/// A delivery as JSON keeps it: without its subscriber, and with its document's headers.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct StoredDelivery {
    matches: Vec<String>,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    selected: Map<String, Value>,
    #[serde(default, skip_serializing_if = "Headers::is_empty")]
    pub headers: Headers,
}

impl StoredDelivery {
    pub fn of(Delivery { matches, selected, .. }: &Delivery, document: &Message) -> StoredDelivery {
        StoredDelivery { matches: matches.clone(), selected: selected.clone(), headers: document.headers.clone() }
    }

    pub fn into_delivery(self, subscriber: String, omitted: usize) -> Delivery {
        Delivery { subscriber, matches: self.matches, selected: self.selected, omitted }
    }
}

/// A document that has been filtered.
pub(super) struct Routed {
    pub document: Message,
    pub deliveries: Vec<Delivery>,
    /// Subscriptions that got no answer, and why.
    pub failed: Map<String, Value>,
    /// Whether one of them reached a limit. The others raised dynamic errors or passed a budget, which no retry can mend.
    pub has_reached_limit: bool,
    /// What to tell the payers that passed their budgets, once the document has its id.
    pub overruns: Vec<(u64, Notice)>,
}

impl Routed {
    pub fn match_count(&self) -> usize {
        self.deliveries.iter().map(|delivery| delivery.matches.len()).sum()
    }
}

/// JSON leaves a few characters as they are that some readers take for line ends.
pub(super) fn in_one_line(json: &Value) -> String {
    json.to_string().replace('\u{85}', "\\u0085").replace('\u{2028}', "\\u2028").replace('\u{2029}', "\\u2029")
}

/// How far a reader has got.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Place {
    pub position: u64,
    /// No entry up to the position is newer than this, in milliseconds since 1970. A log that can be replaced
    /// under its readers tells by it that it gave the position out again. 0 if unknown.
    pub time: i64,
}

impl Place {
    pub fn at(position: u64) -> Place {
        Place { position, time: 0 }
    }
}

/// One record of the delivery log.
#[derive(Clone)]
pub(super) struct Entry {
    pub position: u64,
    /// The id that its publisher was told.
    pub id: u64,
    /// A name for the document that stays unique even if a new log gives out the same ids again.
    pub origin: Option<String>,
    /// Milliseconds since 1970.
    pub time: i64,
    pub document: Message,
    /// Only the deliveries of the subscribers that the reader asked for.
    pub deliveries: Vec<Delivery>,
}

impl Entry {
    pub fn place(&self) -> Place {
        Place { position: self.position, time: self.time }
    }

    /// What event streams and webhooks send for the entry's first delivery. It is one line.
    pub fn event(&self) -> String {
        in_one_line(&self.event_as_json())
    }

    pub fn event_as_json(&self) -> Value {
        let Some(delivery) = self.deliveries.first() else { return json!({"id": self.id}) };
        let mut event = json!({"id": self.id, "matches": delivery.matches});
        if delivery.selected.len() < delivery.matches.len() + delivery.omitted {
            event["document"] = to_utf8(&self.document.bytes, self.document.charset).into();
        }
        if !delivery.selected.is_empty() {
            event["selected"] = delivery.selected.clone().into();
        }
        self.document.source.iter().for_each(|source| event["source"] = json!(source));
        if delivery.omitted > 0 {
            event["omitted"] = delivery.omitted.into();
        }
        event
    }
}
