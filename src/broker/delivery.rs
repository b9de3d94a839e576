//! Documents and their deliveries, as they pass through the broker.

use super::backend::Place;
use super::budgets::Notice;
use crate::xml::{Charset, to_utf8};
use crate::{Match, Matches};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

#[derive(Clone, Default)]
pub(super) struct Document {
    pub bytes: Bytes,
    /// The encoding that its transport named.
    pub charset: Option<Charset>,
    pub source: Option<String>,
}

/// The headers of a publisher's that go on with its document. Their values are printable ASCII.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Carried {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub content_type: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    traceparent: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    tracestate: Option<String>,
    /// The identities of the logs whose outlets have sent it, with commas between them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub via: Option<String>,
}

impl Carried {
    /// It does not begin with `Twigcast-`, since NATS workers drop such headers of a publisher's.
    pub const VIA: &str = "Via-Twigcast";
    const NAMES: [&str; 4] = ["Content-Type", "traceparent", "tracestate", Carried::VIA];
    const LONGEST: usize = 1024;

    /// Names may be in any case, and the first of each counts.
    pub fn among<'a>(headers: impl Iterator<Item = (&'a str, &'a str)>) -> Carried {
        let mut values = [const { None }; 4];
        for (name, value) in headers {
            if let Some(at) = Carried::NAMES.iter().position(|known| known.eq_ignore_ascii_case(name))
                && (1..=Carried::LONGEST).contains(&value.len())
                && value.bytes().all(|byte| byte == b'\t' || (b' '..=b'~').contains(&byte))
            {
                values[at].get_or_insert_with(|| value.replace('\t', " "));
            }
        }
        let [content_type, traceparent, tracestate, via] = values;
        Carried { content_type, traceparent, tracestate, via }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&'static str, &str)> {
        let values = [&self.content_type, &self.traceparent, &self.tracestate, &self.via];
        Carried::NAMES.into_iter().zip(values).filter_map(|(name, value)| Some((name, value.as_deref()?)))
    }

    pub fn trace(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.iter().filter(|(name, _)| name.starts_with("trace"))
    }

    /// As a delivery keeps them: without the content type that is assumed anyway, or the one that curl makes up.
    pub fn for_delivery(&self) -> Carried {
        let is_telling =
            |it: &&String| !["application/xml", "application/x-www-form-urlencoded"].contains(&it.as_str());
        Carried { content_type: self.content_type.as_ref().filter(is_telling).cloned(), ..self.clone() }
    }

    fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }
}

/// One subscriber's share of a document. This is also its stored form.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Delivery {
    #[serde(skip)]
    pub subscriber: String,
    pub matches: Vec<String>,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub selected: Map<String, Value>,
    #[serde(default, skip_serializing_if = "Carried::is_empty")]
    pub headers: Carried,
    /// Further matching ids, for which a NATS message had no room.
    #[serde(skip)]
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
            headers: Carried::default(),
            omitted: 0,
        };
        matches.by_subscriber(delivery)
    }
}

/// A document that has been filtered.
pub(super) struct Routed {
    pub document: Document,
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
    pub document: Document,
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
