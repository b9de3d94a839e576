//! STOMP 1.2, with receipts, `client-individual` acknowledgements and heart-beats.
//!
//! Headers that only one server knows are sent to all, since the others ignore them.

mod frame;
#[cfg(test)]
mod tests;

use super::endpoint::Endpoint;
use super::link::{
    Answer, Arrival, Broken, Consumer, EXPIRES, MESSAGE_ID, Outgoing, PRIORITY, Producer, Protocol, Rejection, Result,
};
use super::wire::Wire;
use super::{OutletPlan, SourcePlan, loops};
use crate::input::{Headers, KeptNames, Message, charset_in};
use crate::xml::to_utf8;
use bytes::{Buf, Bytes};
use frame::{Decoder, Head, Step};
use futures_util::future::BoxFuture;
use std::collections::VecDeque;
use std::time::Duration;

/// In milliseconds: the longest silence that is promised to the server, and that which is asked of it.
const PROMISED_BEAT: u64 = 30_000;
const WANTED_BEAT: u64 = 10_000;

/// The headers that mean something to STOMP, or to ActiveMQ or RabbitMQ.
const FRAMING: &[&str] = &[
    "destination",
    "message-id",
    "subscription",
    "ack",
    "receipt",
    "transaction",
    "persistent",
    "redelivered",
    "timestamp",
    "login",
    "passcode",
    "original-destination",
    "transformation*",
    "amq-*",
    "amq_*",
    "activemq.*",
    "amqp-*",
    "scheduledJobId",
];

pub(super) struct Stomp;

fn is_topic(destination: &str) -> bool {
    destination.starts_with("/topic/")
}

impl Protocol for Stomp {
    fn ports(&self) -> Option<[u16; 2]> {
        Some([61613, 61614])
    }

    fn own_keys(&self) -> &'static [&'static str] {
        &["client_id"]
    }

    /// What a destination means is up to the server.
    fn check_from(&self, _: &str) -> Result<(), Rejection> {
        Ok(())
    }

    fn check_to(&self, _: &str) -> Result<(), Rejection> {
        Ok(())
    }

    /// This is ActiveMQ's reading, with its wildcards and its lists.
    fn receives(&self, from: &str, to: &str) -> bool {
        let parts = |destination: &str| {
            let name = destination.strip_prefix("/topic/").or(destination.strip_prefix("/queue/"));
            (is_topic(destination), name.unwrap_or(destination).to_owned())
        };
        from.split(',').map(parts).any(|from| {
            to.split(',').map(parts).any(|to| from.0 == to.0 && loops::fits(&from.1, &to.1, '.', ["*", ">"]))
        })
    }

    /// A topic gives each subscription a copy, and its durable subscription belongs to one client.
    fn is_exclusive(&self, plan: &SourcePlan) -> bool {
        is_topic(&plan.from)
    }

    /// ActiveMQ refuses a line of more than 10,240 bytes. Escaping can double selections, but leaves ids as they are.
    fn header_room(&self) -> (usize, usize) {
        (10_000, 5000)
    }

    fn consume<'a>(&self, plan: &'a SourcePlan, client_id: &'a str) -> BoxFuture<'a, Result<Box<dyn Consumer>>> {
        Box::pin(async move {
            let is_durable = is_topic(&plan.from);
            let own_id = if is_durable { Some(client_id) } else { plan.client_id.as_deref() };
            let mut session = Session::open(&plan.endpoint, own_id).await?;
            let window = plan.in_flight.to_string();
            let mut headers = vec![
                ("id", client_id),
                ("destination", &plan.from),
                ("ack", "client-individual"),
                ("receipt", "subscribed"),
                ("activemq.prefetchSize", &window),
                ("prefetch-count", &window),
            ];
            if is_durable {
                headers.extend(["activemq.subscriptionName", "durable-subscription-name"].map(|it| (it, client_id)));
                headers.extend([("durable", "true"), ("auto-delete", "false")]);
            }
            session.write("SUBSCRIBE", headers, &[]);
            let is_fleeting = ["/exchange/", "/temp-"].iter().any(|start| plan.from.starts_with(start));
            let mut subscriber = Subscriber {
                session,
                is_fleeting,
                kept_names: plan.kept_names.clone(),
                early: Vec::new(),
                unacknowledged: VecDeque::new(),
            };
            // The receipt may come after the first message, whose beginning shows as much.
            while !subscriber.session.wire.inbound.starts_with(b"MESSAGE") {
                if let Some((head, body)) = subscriber.session.buffered()? {
                    subscriber.note(head, body)?;
                    break;
                }
                subscriber.session.wire.exchange(true).await?;
            }
            Ok(Box::new(subscriber) as Box<dyn Consumer>)
        })
    }

    fn produce<'a>(&self, plan: &'a OutletPlan) -> BoxFuture<'a, Result<Box<dyn Producer>>> {
        Box::pin(async move {
            let session = Session::open(&plan.endpoint, plan.client_id.as_deref()).await?;
            Ok(Box::new(Sender { session, failure: None }) as Box<dyn Producer>)
        })
    }
}

struct Session {
    wire: Wire,
    decoder: Decoder,
}

/// An ERROR's body is left out, since it may quote the frame with the password.
fn complaint(error: &Head) -> String {
    format!("it answered: {:.300}", error.get("message").unwrap_or("ERROR").replace(char::is_control, " "))
}

impl Session {
    async fn open(endpoint: &Endpoint, client_id: Option<&str>) -> Result<Session> {
        let (socket, login) = endpoint.open().await?;
        let mut session = Session { wire: Wire::new(socket), decoder: Decoder::default() };
        let beats = format!("{PROMISED_BEAT},{WANTED_BEAT}");
        let host = endpoint.path.as_ref().unwrap_or(&endpoint.host);
        let mut headers = vec![("accept-version", "1.2"), ("host", host), ("heart-beat", &beats)];
        headers.extend(login.iter().flat_map(|it| [("login", &*it.username), ("passcode", &*it.password)]));
        headers.extend(client_id.map(|id| ("client-id", id)));
        session.write("CONNECT", headers, &[]);
        let (head, _) = session.next().await?;
        match (&*head.command, head.get("version")) {
            ("CONNECTED", Some("1.2")) => {}
            ("ERROR", _) => return Err(Broken::new(complaint(&head))),
            _ => return Err(Broken::new("it does not speak STOMP 1.2")),
        }
        let offered = head.get("heart-beat").and_then(|beats| beats.split(',').next()?.trim().parse::<u32>().ok());
        let silence = offered.filter(|&it| it > 0).map(|it| Duration::from_millis(WANTED_BEAT.max(it.into())));
        session.wire.start_beating(b"\n", Duration::from_millis(PROMISED_BEAT) / 4, silence.map(|it| it * 3));
        Ok(session)
    }

    fn write<'a>(&mut self, command: &str, headers: impl IntoIterator<Item = (&'a str, &'a str)>, body: &[u8]) {
        [&frame::head(command, headers), body, &[0]].iter().for_each(|part| self.wire.outbound.extend_from_slice(part));
    }

    /// The next frame, if it is already here.
    fn buffered(&mut self) -> Result<Option<(Head, Bytes)>> {
        loop {
            match self.decoder.step(&self.wire.inbound).map_err(Broken::new)? {
                Step::Incomplete => return Ok(None),
                Step::Beats(count) => self.wire.inbound.advance(count),
                Step::Frame(head, body) => {
                    return Ok(Some((head, self.wire.inbound.split_to(body.end + 1).freeze().slice(body))));
                }
            }
        }
    }

    async fn next(&mut self) -> Result<(Head, Bytes)> {
        loop {
            match self.buffered()? {
                Some(frame) => return Ok(frame),
                None => self.wire.exchange(true).await?,
            }
        }
    }
}

/// Older versions of ActiveMQ pass a JMS text on in Java's own UTF-8, which writes a character beyond U+FFFF as
/// two surrogates. `None` if that does not explain all that is wrong.
fn with_surrogates_joined(mut bytes: &[u8]) -> Option<String> {
    let mut text = String::with_capacity(bytes.len());
    while let Some(chunk) = bytes.utf8_chunks().next() {
        text.push_str(chunk.valid());
        bytes = match &bytes[chunk.valid().len()..] {
            [] => break,
            &[0xED, a @ 0xA0..=0xAF, b @ 0x80..=0xBF, 0xED, c @ 0xB0..=0xBF, d @ 0x80..=0xBF, ref rest @ ..] => {
                let half = |high: u8, low: u8| u32::from(high & 0x0F) << 6 | u32::from(low & 0x3F);
                text.push(char::from_u32(0x10000 + (half(a, b) << 10 | half(c, d)))?);
                rest
            }
            _ => return None,
        };
    }
    Some(text)
}

/// A message without a length is a text. That comes in UTF-8, whatever its content type or its declaration still names.
fn read_as_text(message: &mut Message) {
    if simdutf8::basic::from_utf8(&message.bytes).is_err() {
        let Some(text) = with_surrogates_joined(&message.bytes) else { return };
        message.bytes = text.into();
    }
    let content_type = message.content_type();
    let is_misread = match charset_in(&content_type) {
        Ok(None) => to_utf8(&message.bytes, Some(encoding_rs::UTF_8)).as_bytes() != message.bytes,
        Ok(Some(named)) => named != encoding_rs::UTF_8,
        Err(_) => true,
    };
    if is_misread {
        let others = content_type.split(';').filter(|part| !part.trim().to_ascii_lowercase().starts_with("charset"));
        let corrected = others.chain([" charset=utf-8"]).collect::<Vec<_>>().join(";");
        message.headers = message.headers.with(Headers::CONTENT_TYPE, Some(&corrected));
    }
}

struct Subscriber {
    session: Session,
    /// Whether the destination keeps nothing once the connection has ended.
    is_fleeting: bool,
    kept_names: KeptNames,
    /// Read, but not yet handed on.
    early: Vec<Arrival>,
    unacknowledged: VecDeque<String>,
}

impl Subscriber {
    fn note(&mut self, head: Head, body: Bytes) -> Result<()> {
        match &*head.command {
            "MESSAGE" => {}
            "ERROR" => return Err(Broken::new(complaint(&head))),
            _ => return Ok(()),
        }
        let tag = head.get("ack").ok_or_else(|| Broken::new("it sent a message that cannot be acknowledged"))?;
        let id = head.get(MESSAGE_ID).or(head.get("message-id")).map(str::to_owned);
        let headers = head.headers.iter().map(|(name, value)| (&**name, &**value));
        // ActiveMQ writes 0 for never.
        let headers = Headers::among(headers.filter(|&header| header != (EXPIRES, "0")), &self.kept_names, FRAMING);
        let mut arrival = Arrival::new(body, head.get("destination").unwrap_or_default().into(), id, headers);
        if head.get("content-length").is_none() {
            read_as_text(&mut arrival.message);
        }
        self.unacknowledged.push_back(tag.into());
        self.early.push(arrival);
        Ok(())
    }
}

impl Consumer for Subscriber {
    fn receive(&mut self, wants_more: bool) -> BoxFuture<'_, Result<Vec<Arrival>>> {
        Box::pin(async move {
            if !wants_more {
                return self.session.wire.exchange(false).await.map(|()| Vec::new());
            }
            if self.early.is_empty() {
                let (head, body) = self.session.next().await?;
                self.note(head, body)?;
            }
            while let Some((head, body)) = self.session.buffered()? {
                self.note(head, body)?;
            }
            Ok(std::mem::take(&mut self.early))
        })
    }

    fn acknowledge(&mut self, count: usize) {
        self.unacknowledged.drain(..count).for_each(|tag| self.session.write("ACK", [("id", &*tag)], &[]));
    }

    fn had_session(&self) -> Option<bool> {
        self.is_fleeting.then_some(false)
    }

    fn close(mut self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move {
            // The receipt shows that the acknowledgements before it have been seen.
            self.session.write("DISCONNECT", [("receipt", "left")], &[]);
            while self.session.next().await.is_ok_and(|(head, _)| head.get("receipt-id") != Some("left")) {}
            self.session.wire.close().await;
        })
    }
}

struct Sender {
    session: Session,
    /// An error that came after answers, and is returned once those are.
    failure: Option<Broken>,
}

/// ActiveMQ gives its JMS clients a `TextMessage` if the frame has no `content-length`, and a `BytesMessage` if it
/// has one. Its older versions cannot decode a text with a character beyond U+FFFF, whose first byte is from 0xF0 on.
fn goes_as_text(message: &Outgoing) -> bool {
    message.may_be_utf8
        && message.body.iter().all(|byte| (1..0xF0).contains(byte))
        && simdutf8::basic::from_utf8(&message.body).is_ok()
}

/// ActiveMQ and Artemis tell only in words that a destination, the memory or the store has no room.
fn is_full(error: &Head) -> bool {
    let words = error.get("message").unwrap_or_default().to_ascii_lowercase();
    ["usage manager", "stopping producer", "is full"].iter().any(|sign| words.contains(sign))
}

impl Producer for Sender {
    fn send(&mut self, number: u64, message: Outgoing) -> Result<(), Rejection> {
        let (receipt, length) = (number.to_string(), message.body.len().to_string());
        let own = [
            ("destination", &*message.to),
            ("receipt", &receipt),
            ("persistent", "true"),
            ("content-type", &message.content_type),
        ];
        let length = (!goes_as_text(&message)).then_some(("content-length", &*length));
        let headers =
            own.into_iter().chain(length).chain(message.headers.iter().map(|(name, value)| (*name, &**value)));
        // A server closes the connection over a property that is no number.
        let spelled = |(name, value): (&'_ str, &str)| match &*name.to_ascii_lowercase() {
            PRIORITY => value.parse::<u8>().is_ok().then(|| PRIORITY.to_owned()),
            EXPIRES => value.parse::<i64>().is_ok().then(|| EXPIRES.to_owned()),
            known @ ("correlation-id" | "reply-to" | "type") => Some(known.to_owned()),
            _ => Some(name.to_owned()),
        };
        let passed_on: Vec<_> =
            message.passed_on.to_send(FRAMING).filter_map(|header| Some((spelled(header)?, header.1))).collect();
        self.session.write(
            "SEND",
            headers.chain(passed_on.iter().map(|(name, value)| (&**name, *value))),
            &message.body,
        );
        Ok(())
    }

    fn answers(&mut self) -> BoxFuture<'_, Result<Vec<(u64, Answer)>>> {
        Box::pin(async {
            self.failure.take().map_or(Ok(()), Err)?;
            let mut answers = Vec::new();
            let mut next = Some(self.session.next().await?);
            while let Some((head, _)) = next {
                match (&*head.command, head.get("receipt-id").and_then(|number| number.parse().ok())) {
                    ("RECEIPT", Some(number)) => answers.push((number, Ok(()))),
                    ("ERROR", Some(number)) if complaint(&head).contains("not authorized") => {
                        answers.push((number, Err(Rejection::Refused(complaint(&head)))));
                    }
                    ("ERROR", Some(number)) if is_full(&head) => {
                        answers.push((number, Err(Rejection::Busy(complaint(&head)))));
                    }
                    ("ERROR", _) => {
                        self.failure = Some(Broken::by_peer(complaint(&head)));
                        break;
                    }
                    _ => {}
                }
                next = self.session.buffered()?;
            }
            Ok(answers)
        })
    }
}
