//! Documents and their deliveries, as they pass through the broker.

mod notice;
pub(super) mod repeats;

pub(super) use notice::{History, Notice};

use super::owners::ARCHIVE;
use crate::input::{Format, Headers, Message};
use crate::store::Routing;
use crate::{Match, Matches};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Map, Value};
use std::borrow::Cow;
use std::collections::BTreeMap;

/// A JSON array for each subscription's id. It stays text, so that a decimal keeps all its digits.
pub(super) type Selections = BTreeMap<String, Box<RawValue>>;

pub(super) fn selection(id: &str, array: String) -> Option<(String, Box<RawValue>)> {
    Some((id.into(), RawValue::from_string(array).ok()?))
}

/// One subscriber's share of a document.
#[derive(Clone, Default)]
pub(super) struct Delivery {
    pub subscriber: String,
    pub matches: Vec<String>,
    pub selected: Selections,
    /// Further matching ids, for which a NATS message had no room.
    pub omitted: usize,
    /// For the archive. Only a document's first delivery has it.
    pub routing: Option<Box<Routing>>,
}

impl Delivery {
    pub fn all(matches: Matches<'_>) -> Vec<Delivery> {
        let delivery = |own: &[Match<'_>]| Delivery {
            subscriber: own[0].subscriber().into(),
            matches: own.iter().map(|found| found.id().into()).collect(),
            selected: own.iter().filter_map(|found| selection(found.id(), found.selected_as_json_text()?)).collect(),
            ..Delivery::default()
        };
        matches.by_subscriber(delivery)
    }
}

/// A delivery as JSON keeps it: without its subscriber, and with its document's headers.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct StoredDelivery {
    matches: Vec<String>,
    #[serde(default, skip_serializing_if = "Selections::is_empty")]
    selected: Selections,
    #[serde(default, skip_serializing_if = "Headers::is_empty")]
    pub headers: Headers,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    routing: Option<Box<Routing>>,
}

impl StoredDelivery {
    pub fn of(Delivery { matches, selected, routing, .. }: &Delivery, document: &Message) -> StoredDelivery {
        StoredDelivery {
            matches: matches.clone(),
            selected: selected.clone(),
            headers: document.headers.clone(),
            routing: routing.clone(),
        }
    }

    pub fn into_delivery(self, subscriber: String, omitted: usize) -> Delivery {
        Delivery { subscriber, matches: self.matches, selected: self.selected, omitted, routing: self.routing }
    }
}

/// A document that has been filtered.
#[derive(Clone)]
pub(super) struct Routed {
    pub document: Message,
    pub deliveries: Vec<Delivery>,
    /// Subscriptions that got no answer, and why.
    pub failed: Map<String, Value>,
    /// Whether one of them reached a limit. The others raised dynamic errors or passed a budget, which no retry can mend.
    pub has_reached_limit: bool,
    /// What to tell the payers that passed their budgets, once the document has its id.
    pub overruns: Vec<(u64, Notice)>,
    /// The matches that the back end has yet to find to be no repeats, and then the ids of those that were.
    pub claims: Vec<repeats::Claim>,
    pub repeats: Vec<String>,
    /// Whether the archive is to have it even if nobody gets it.
    pub is_archived_anyway: bool,
}

impl Routed {
    pub fn drop_repeats(&mut self, mut ids: Vec<String>) {
        if ids.is_empty() {
            return;
        }
        ids.sort_unstable();
        let routing = self.deliveries.first_mut().and_then(|first| first.routing.take());
        self.deliveries.retain_mut(|delivery| {
            delivery.matches.retain(|id| ids.binary_search(id).is_err());
            delivery.selected.retain(|id, _| ids.binary_search(id).is_err());
            !delivery.matches.is_empty()
        });
        self.repeats = ids;
        self.tell_archive(routing);
    }

    /// The log holds only deliveries, so a document that nobody gets reaches the archive as one to [`ARCHIVE`].
    pub fn tell_archive(&mut self, routing: Option<Box<Routing>>) {
        if self.deliveries.is_empty() && self.is_archived_anyway {
            self.deliveries.push(Delivery { subscriber: ARCHIVE.into(), ..Delivery::default() });
        }
        if let Some(first) = self.deliveries.first_mut() {
            first.routing = routing;
        }
    }

    pub fn delivery_count(&self) -> usize {
        self.deliveries.iter().filter(|delivery| delivery.subscriber != ARCHIVE).count()
    }

    pub fn match_count(&self) -> usize {
        self.deliveries.iter().map(|delivery| delivery.matches.len()).sum()
    }
}

/// JSON leaves a few characters as they are that some readers take for line ends.
pub(super) fn in_one_line(json: &impl Serialize) -> String {
    serde_json::to_string(json)
        .expect("its maps have string keys")
        .replace('\u{85}', "\\u0085")
        .replace('\u{2028}', "\\u2028")
        .replace('\u{2029}', "\\u2029")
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

    /// What event streams and webhooks send for the entry's first delivery.
    pub fn event(&self) -> Event<'_> {
        self.event_for(self.deliveries.first())
    }

    pub fn event_for<'a>(&'a self, delivery: Option<&'a Delivery>) -> Event<'a> {
        let needs_document = delivery.is_some_and(|it| it.selected.len() < (it.matches.len() + it.omitted).max(1));
        let is_multipart = self.document.is_multipart();
        let is_binary = needs_document && is_multipart && simdutf8::basic::from_utf8(&self.document.bytes).is_err();
        Event {
            id: self.id,
            matches: delivery.map(|it| &*it.matches),
            document: needs_document.then(|| self.document.text()),
            format: Some(self.document.format()).filter(|&format| format == Format::Json),
            content_type: is_multipart.then(|| self.document.content_type()),
            document_base64: is_binary.then(|| BASE64_STANDARD.encode(&self.document.bytes)),
            headers: self.document.headers.shown(),
            selected: delivery.map(|it| &it.selected).filter(|all| !all.is_empty()),
            source: self.document.source.as_deref(),
            omitted: delivery.map(|it| it.omitted).filter(|&count| count > 0),
            time: None,
            subscriber: None,
        }
    }
}

#[derive(Serialize)]
pub(super) struct Event<'a> {
    id: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    matches: Option<&'a [String]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    document: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    format: Option<Format>,
    #[serde(skip_serializing_if = "Option::is_none")]
    content_type: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    document_base64: Option<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    headers: BTreeMap<String, &'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    selected: Option<&'a Selections>,
    #[serde(skip_serializing_if = "Option::is_none")]
    source: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    omitted: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub time: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subscriber: Option<&'a str>,
}
