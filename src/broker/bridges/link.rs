//! What a protocol gives to the bridges: one connection that takes messages, or one that sends them.
//!
//! A connection is never mended. When it breaks it is dropped, and its owner makes another.

use super::{OutletPlan, SourcePlan};
use crate::broker::support::time;
use crate::input::{Headers, Message};
use bytes::Bytes;
use futures_util::future::BoxFuture;
use std::time::Duration;

/// The header with an outlet's name for a message, which is the same each time that it is sent.
pub(in crate::broker) const MESSAGE_ID: &str = "Twigcast-Message-Id";

/// The names that stand for each protocol's own properties.
pub(super) const CORRELATION_ID: &str = "correlation-id";
pub(super) const REPLY_TO: &str = "reply-to";
pub(super) const TYPE: &str = "type";
pub(super) const PRIORITY: &str = "priority";
/// In milliseconds since 1970.
pub(super) const EXPIRES: &str = "expires";

/// The value of [`EXPIRES`] for a message that has so long to live.
pub(super) fn expiry_after(milliseconds: u64) -> String {
    time::after(Duration::from_millis(milliseconds)).to_string()
}

/// How long a message with this value of [`EXPIRES`] has yet to live. `None` if the value is no time.
pub(super) fn time_to_live(expires: &str) -> Option<Duration> {
    expires.parse().ok().filter(|&time| time > 0).map(time::until)
}

pub(in crate::broker) trait Protocol: Send + Sync {
    /// The usual ports, without TLS and with it, if it has any.
    fn ports(&self) -> Option<[u16; 2]>;

    /// Whether the server has topics or queues. Otherwise a connection is all there is, and it can only be a source.
    fn has_destinations(&self) -> bool {
        true
    }

    /// The keys of a table that only this protocol takes.
    fn own_keys(&self) -> &'static [&'static str];

    /// Says why this cannot be a source's `from`.
    fn check_from(&self, from: &str) -> Result<(), Rejection>;

    /// Says why no message can be sent to this destination.
    fn check_to(&self, to: &str) -> Result<(), Rejection>;

    /// Whether a source with this `from` is known to get what is sent to `to` on the same server.
    fn receives(&self, from: &str, to: &str) -> bool;

    /// Whether the source is one session on the other broker, which only one worker at a time can hold.
    fn is_exclusive(&self, plan: &SourcePlan) -> bool;

    /// The most bytes in a message's header of ids, and in that of selections.
    fn header_room(&self) -> (usize, usize) {
        (48 << 10, 15 << 10)
    }

    /// `client_id` names the session, where the protocol has one.
    fn consume<'a>(&self, plan: &'a SourcePlan, client_id: &'a str) -> BoxFuture<'a, Result<Box<dyn Consumer>>>;

    fn produce<'a>(&self, plan: &'a OutletPlan) -> BoxFuture<'a, Result<Box<dyn Producer>>>;
}

pub(in crate::broker) trait Consumer: Send {
    /// Waits for messages, and keeps the connection alive meanwhile. Unless `wants_more`, it does only the latter.
    /// It may return none, and it may be cancelled.
    fn receive(&mut self, wants_more: bool) -> BoxFuture<'_, Result<Vec<Arrival>>>;

    /// Acknowledges so many of the oldest messages that are not yet acknowledged. The next call sends that.
    fn acknowledge(&mut self, count: usize);

    /// Whether the server had kept a session for this client, where it keeps messages only in one.
    fn had_session(&self) -> Option<bool> {
        None
    }

    /// How many messages wait on the other broker, if the protocol tells.
    fn queued(&self) -> Option<u64> {
        None
    }

    /// Sends the last acknowledgements, and takes its leave.
    fn close(self: Box<Self>) -> BoxFuture<'static, ()>;
}

pub(in crate::broker) trait Producer: Send {
    /// How many messages the other broker lets be unanswered.
    fn window(&self) -> usize {
        usize::MAX
    }

    /// Queues a message, which the next call of `answers` sends. An error says why it can never be sent.
    fn send(&mut self, number: u64, message: Outgoing) -> Result<(), Rejection>;

    /// Waits for answers, each with its message's number, and keeps the connection alive. It may be cancelled.
    fn answers(&mut self) -> BoxFuture<'_, Result<Vec<(u64, Answer)>>>;
}

/// A message from the other broker.
#[derive(Clone)]
pub(in crate::broker) struct Arrival {
    /// Its source is its topic, queue or destination.
    pub message: Message,
    /// An id that stays the same if it comes again.
    pub id: Option<String>,
}

impl Arrival {
    pub(super) fn new(bytes: Bytes, source: String, id: Option<String>, headers: Headers) -> Arrival {
        Arrival { message: Message { bytes, charset: None, source: Some(source), headers }, id }
    }
}

/// A message for the other broker. Its texts have no control characters.
pub(in crate::broker) struct Outgoing {
    pub to: String,
    /// It is among the headers too.
    pub id: String,
    pub content_type: String,
    pub headers: Vec<(&'static str, String)>,
    /// The publisher's. A protocol sends those that it has a property for as that.
    pub passed_on: Headers,
    pub body: Bytes,
    /// False if the body is known to have another encoding.
    pub may_be_utf8: bool,
}

/// Whether the other broker has confirmed a message.
pub(in crate::broker) type Answer = Result<(), Rejection>;

/// Why a message or a name is not taken, though the connection is sound.
#[derive(Debug, thiserror::Error)]
pub(in crate::broker) enum Rejection {
    /// The other broker may take it later.
    #[error("{0}")]
    Busy(String),
    /// The other broker will not take it as things stand.
    #[error("{0}")]
    Refused(String),
    /// The protocol has no way to write it.
    #[error("{0}")]
    Unwritable(&'static str),
    #[error("it takes {size} bytes, and the server's limit for a packet is {largest}")]
    TooLarge { size: usize, largest: usize },
    #[error("{to} would feed the source {name}, which takes from {from}: that is a loop")]
    Loop { to: String, name: String, from: String },
}

impl Rejection {
    pub fn is_worth_retrying(&self) -> bool {
        matches!(self, Rejection::Busy(_))
    }
}

/// Why a connection ended, or could not be made. It holds no credentials.
#[derive(Debug)]
pub(in crate::broker) struct Broken {
    pub why: String,
    /// Whether a message that was sent may be the cause. Some refusals are told only by closing the connection.
    pub may_be_refusal: bool,
}

impl Broken {
    pub fn new(why: impl ToString) -> Broken {
        Broken { why: why.to_string(), may_be_refusal: false }
    }

    pub fn by_peer(why: impl ToString) -> Broken {
        Broken { why: why.to_string(), may_be_refusal: true }
    }
}

pub(in crate::broker) type Result<T, E = Broken> = std::result::Result<T, E>;
