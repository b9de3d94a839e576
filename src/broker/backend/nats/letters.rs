//! Deliveries and dead letters as NATS messages, and back. A *letter* is a message that is ready to send.

use super::stream::StoredMessage;
use crate::broker::delivery::{Delivery, Entry};
use crate::input::{Headers, KeptNames, Message, charset_in};
use crate::xml::is_credential;
use async_nats::{HeaderMap, HeaderName, HeaderValue, Subject};
use bytes::Bytes;

/// JetStream refuses headers over 64 KiB. One KiB of that is left for those that a stream may add.
const LARGEST_HEADERS: usize = 63 << 10;
/// Room for a count of omitted ids.
const OMISSION: usize = 48;
const MESSAGE_ID: &str = "Nats-Msg-Id";
const SUBSCRIPTIONS: &str = "Twigcast-Subscriptions";
const OMITTED: &str = "Twigcast-Subscriptions-Omitted";
const DOCUMENT: &str = "Twigcast-Document";
const ORIGIN: &str = "Twigcast-Origin";
const ROUTING: &str = "Twigcast-Routing";
const SELECTED: &str = "Twigcast-Selected";
/// The kept headers as JSON, so that every worker knows which they are. Workers drop an input's `Twigcast-` headers.
const KEPT: &str = "Kept-Twigcast";
pub(super) const ERROR: &str = "Twigcast-Error";
pub(super) const SUBSCRIBER: &str = "Twigcast-Subscriber";
pub(super) const SOURCE: &str = "Content-Location";

#[derive(Clone)]
pub(super) struct Letter {
    pub subject: String,
    pub headers: HeaderMap,
    pub payload: Bytes,
}

impl Letter {
    pub fn size(&self) -> usize {
        wire_length(&self.headers) + self.payload.len()
    }

    pub fn is_dead(&self) -> bool {
        self.subject.ends_with(".dead") && self.headers.get(ERROR).is_some()
    }
}

/// One result of filtering an input. To save memory, its letters are made only when they are sent,
/// and again for a retry.
pub(super) enum Draft {
    Delivery(Delivery),
    Dead(String),
}

/// The parts of an input message that its deliveries carry on.
pub(super) struct Envelope {
    pub id: u64,
    pub origin: Option<String>,
    /// The same for every delivery attempt of one input, and for no other input.
    pub identity: String,
    pub subject: Subject,
    /// The publisher's own headers.
    pub headers: HeaderMap,
    pub payload: Bytes,
}

/// An input's [`Envelope::identity`]. Sequences start again with a new stream, so the time is part of it.
pub(super) fn identity(sequence: u64, published_nanos: i128) -> String {
    format!("{sequence}-{:x}", published_nanos / 1000)
}

pub(super) fn header<'a>(headers: Option<&'a HeaderMap>, name: &str) -> Option<&'a str> {
    headers?
        .iter()
        .find(|(known, _)| AsRef::<str>::as_ref(known).eq_ignore_ascii_case(name))
        .and_then(|(_, values)| values.first())
        .map(HeaderValue::as_str)
}

/// Sets a header with control characters replaced, since a line end would start another header.
pub(super) fn set(headers: &mut HeaderMap, name: &'static str, text: &str) {
    set_own(headers, name, text.replace(char::is_control, " "));
}

/// Sets a header whose text has no control characters. A static name is not copied with each letter.
fn set_own(headers: &mut HeaderMap, name: &'static str, text: String) {
    headers.insert(HeaderName::from_static(name), text);
}

fn wire_length(headers: &HeaderMap) -> usize {
    let lines = headers.iter().flat_map(|(name, values)| {
        values.iter().map(move |value| AsRef::<str>::as_ref(name).len() + value.as_str().len() + 4)
    });
    "NATS/1.0\r\n\r\n".len() + lines.sum::<usize>()
}

/// The headers but those whose names, in lower case, `is_dropped` picks.
fn without(headers: Option<&HeaderMap>, is_dropped: impl Fn(&str) -> bool) -> HeaderMap {
    let mut kept = HeaderMap::new();
    for (name, values) in headers.iter().flat_map(|headers| headers.iter()) {
        if !is_dropped(&AsRef::<str>::as_ref(name).to_ascii_lowercase()) {
            values.iter().for_each(|value| kept.append(name.clone(), value.clone()));
        }
    }
    kept
}

impl Envelope {
    /// The server's headers and the broker's are left out, so that a publisher cannot forge them.
    pub fn of(id: u64, identity: String, input: async_nats::Message) -> Envelope {
        let headers =
            without(input.headers.as_ref(), |name| name.starts_with("nats-") || name.starts_with("twigcast-"));
        Envelope {
            id,
            origin: Some(identity.clone()),
            identity,
            subject: input.subject,
            headers,
            payload: input.payload,
        }
    }

    /// Has its deliveries say which headers are kept. Once any are, credentials no longer go on with them.
    pub fn note_kept(&mut self, document: &Message, names: &KeptNames) {
        if !names.is_empty() {
            self.headers = without(Some(&self.headers), is_credential);
        }
        note_kept(&mut self.headers, document);
    }

    /// Makes it hold a document that was unpacked from it, or was read in another encoding than it names.
    pub fn replace_content(&mut self, document: &Message) {
        let is_outdated = |name: &str| ["content-type", "content-encoding", "content-length"].contains(&name);
        self.headers = without(Some(&self.headers), is_outdated);
        set(&mut self.headers, Headers::CONTENT_TYPE, &document.content_type());
        self.payload = document.bytes.clone();
    }
}

/// The headers from which [`message`] knows all that is known of a document.
pub(super) fn describing(document: &Message) -> HeaderMap {
    let mut headers = HeaderMap::new();
    document.headers.to_send(&[]).for_each(|(name, value)| headers.insert(name, value));
    document.headers.usual().for_each(|(name, value)| set(&mut headers, name, value));
    note_kept(&mut headers, document);
    document.charset.iter().for_each(|_| set(&mut headers, Headers::CONTENT_TYPE, &document.content_type()));
    document.source.iter().for_each(|source| set(&mut headers, SOURCE, source));
    headers
}

fn note_kept(headers: &mut HeaderMap, document: &Message) {
    if !document.headers.kept().is_empty() {
        set_own(headers, KEPT, serde_json::json!(document.headers.kept()).to_string());
    }
}

/// `names` say which of its plain headers are kept too.
pub(super) fn message(headers: Option<&HeaderMap>, bytes: Bytes, names: &KeptNames) -> Message {
    let noted: Option<Vec<(String, String)>> = header(headers, KEPT).and_then(|json| serde_json::from_str(json).ok());
    let all = headers.into_iter().flat_map(HeaderMap::iter);
    let all = all.filter_map(|(name, values)| Some((name.as_ref(), values.first()?.as_str())));
    let none = KeptNames::default();
    let own = Headers::among(all, if noted.is_some() { &none } else { names }, &[]);
    let kept = own.keeping(noted.iter().flatten().map(|(name, value)| (&**name, &**value)));
    Message { bytes, charset: None, source: header(headers, SOURCE).map(str::to_owned), headers: kept }
}

/// Where letters go, and how large they may be.
#[derive(Clone)]
pub(super) struct Post {
    pub prefix: String,
    pub max_payload: usize,
    /// At most `max_payload`. The dead letters' stream may have a lower limit.
    pub largest_dead_letter: usize,
}

impl Post {
    /// The same draft always gives the same letters.
    pub fn letters(&self, envelope: &Envelope, draft: &Draft) -> Vec<Letter> {
        match draft {
            Draft::Delivery(delivery) => self.delivery(envelope, delivery),
            Draft::Dead(why) => self.dead(envelope, None, why),
        }
    }

    /// A message for one subscriber, with as many of its ids as fit; or else dead letters.
    pub fn delivery(&self, envelope: &Envelope, delivery: &Delivery) -> Vec<Letter> {
        let mut headers = envelope.headers.clone();
        set_own(&mut headers, MESSAGE_ID, [&*envelope.identity, "-", &delivery.subscriber].concat());
        set_own(&mut headers, DOCUMENT, envelope.id.to_string());
        envelope.origin.iter().for_each(|origin| set_own(&mut headers, ORIGIN, origin.clone()));
        let allowed = LARGEST_HEADERS.min(self.max_payload.saturating_sub(envelope.payload.len()));
        let room = allowed.saturating_sub(wire_length(&headers) + SUBSCRIPTIONS.len() + 4);
        let mut ids = delivery.matches.join(",");
        if ids.len() > room {
            let Some(end) = ids[..room.saturating_sub(OMISSION)].rfind(',') else {
                let why = format!(
                    "with its headers the delivery is over the server's limit of {} bytes (max_payload, or 64 kB of headers)",
                    self.max_payload
                );
                return self.dead(envelope, Some(&delivery.subscriber), &why);
            };
            headers.insert(OMITTED, ids[end..].matches(',').count().to_string());
            ids.truncate(end);
        } else if !delivery.selected.is_empty() {
            let selected = serde_json::to_string(&delivery.selected).expect("its keys are strings");
            if ids.len() + SELECTED.len() + 4 + selected.len() <= room {
                headers.insert(SELECTED, selected);
            }
        }
        set_own(&mut headers, SUBSCRIPTIONS, ids);
        let routing = delivery.routing.as_ref().map(|routing| serde_json::json!(routing).to_string());
        if let Some(json) = routing.filter(|json| wire_length(&headers) + ROUTING.len() + 4 + json.len() <= allowed) {
            set(&mut headers, ROUTING, &json);
        }
        vec![Letter {
            subject: [&*self.prefix, ".out.", &delivery.subscriber].concat(),
            headers,
            payload: envelope.payload.clone(),
        }]
    }

    /// Dead letters with the document and the cause. A document that leaves no room for their headers is
    /// cut into parts.
    pub fn dead(&self, envelope: &Envelope, subscriber: Option<&str>, why: &str) -> Vec<Letter> {
        const ROOM_FOR_PARTS: usize = 300;
        const SMALLEST_PART: usize = 64;
        let mut headers = if wire_length(&envelope.headers) < LARGEST_HEADERS.min(self.largest_dead_letter) / 2 {
            envelope.headers.clone()
        } else {
            HeaderMap::new()
        };
        set(&mut headers, ERROR, &format!("{why:.600}"));
        set(&mut headers, "Twigcast-Subject", &format!("{:.300}", envelope.subject.as_str()));
        headers.insert(DOCUMENT, envelope.id.to_string());
        subscriber.iter().for_each(|name| set(&mut headers, SUBSCRIBER, name));
        let size = self.largest_dead_letter.saturating_sub(wire_length(&headers) + ROOM_FOR_PARTS).max(SMALLEST_PART);
        let count = envelope.payload.len().div_ceil(size).max(1);
        let part = |at: usize| {
            let mut headers = headers.clone();
            // Parts of another size have other ids, or the stream would drop them as repeats of these.
            let cut = if count > 1 { format!("x{size}") } else { String::new() };
            headers.insert(MESSAGE_ID, format!("{}-{at}{cut}-{}", envelope.identity, subscriber.unwrap_or_default()));
            if count > 1 {
                headers.insert("Twigcast-Part", format!("{}/{count}", at + 1));
            }
            Letter {
                subject: format!("{}.dead", self.prefix),
                headers,
                payload: envelope.payload.slice(at * size..envelope.payload.len().min((at + 1) * size)),
            }
        };
        (0..count).map(part).collect()
    }
}

/// An output message as an entry of the log. `None` for one that no worker wrote.
pub(super) fn entry(message: StoredMessage, prefix: &str) -> Option<Entry> {
    let get = |name| header(message.headers.as_ref(), name);
    let delivery = Delivery {
        subscriber: message.subject.strip_prefix(prefix)?.into(),
        matches: get(SUBSCRIPTIONS)?.split_terminator(',').map(str::to_owned).collect(),
        selected: get(SELECTED).and_then(|json| serde_json::from_str(json).ok()).unwrap_or_default(),
        routing: get(ROUTING).and_then(|json| serde_json::from_str(json).ok()),
        omitted: get(OMITTED).and_then(|count| count.parse().ok()).unwrap_or_default(),
    };
    let id = get(DOCUMENT)?.parse().ok()?;
    let origin = get(ORIGIN).map(str::to_owned);
    let document = self::message(message.headers.as_ref(), message.payload, &KeptNames::default());
    let charset = document.root().ok()?.headers.get(Headers::CONTENT_TYPE).map_or(Ok(None), charset_in).ok()?;
    Some(Entry {
        position: message.place.position,
        id,
        origin,
        time: message.place.time,
        document: Message { charset, ..document }.for_delivery(),
        deliveries: vec![delivery],
    })
}
