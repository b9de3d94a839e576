//! Pulling messages from a consumer, within the limits that the server has set for it.
//!
//! The client's own way takes any message whose headers begin with a status for the server's, but a
//! publisher can write such headers too. Here a message with a reply subject is always data.

use super::api::Api;
use crate::broker::backend::{Result, StorageError};
use async_nats::jetstream::{self, consumer};
use async_nats::{Message, StatusCode, Subscriber};
use futures_util::{FutureExt, StreamExt};
use serde_json::{Value, json};
use std::time::Duration;

const EXPIRY: Duration = Duration::from_secs(5);
const HEARTBEAT: Duration = Duration::from_secs(1);
/// After this long without a message or a heartbeat, the consumer counts as lost.
const SILENCE: Duration = Duration::from_millis(2500);

#[derive(Clone, Copy, Default)]
pub(super) struct Amount {
    pub messages: usize,
    pub bytes: usize,
}

pub(super) struct Pull {
    api: Api,
    subject: String,
    inbox: String,
    replies: Subscriber,
    connections: u64,
    /// The most that one request may ask for.
    most_messages: usize,
    most_bytes: usize,
    expiry: Duration,
    /// What has been asked for and has not come.
    awaited: Amount,
    on_first_answer: Option<Box<dyn FnOnce() + Send + Sync>>,
}

#[allow(clippy::large_enum_variant, reason = "nearly every reply is a message, and none is stored")]
enum Reply {
    Message(jetstream::Message),
    Heartbeat,
    /// A request has ended before it got all that it asked for.
    Ended,
}

impl Pull {
    pub async fn open(api: &Api, consumer: &consumer::Info) -> Result<Pull> {
        let limit = |set: i64| usize::try_from(set).ok().filter(|&set| set > 0).unwrap_or(usize::MAX);
        let config = &consumer.config;
        let inbox = api.client.new_inbox();
        Ok(Pull {
            api: api.clone(),
            subject: api.subject(&format!("CONSUMER.MSG.NEXT.{}.{}", consumer.stream_name, consumer.name)),
            connections: api.connections(),
            replies: api.client.subscribe(inbox.clone()).await.map_err(StorageError::unavailable)?,
            inbox,
            most_messages: limit(config.max_batch),
            most_bytes: limit(config.max_bytes),
            expiry: if config.max_expires.is_zero() { EXPIRY } else { config.max_expires.min(EXPIRY) },
            awaited: Amount::default(),
            on_first_answer: None,
        })
    }

    /// Has `notify` called once the consumer shows that it works, by a message or a heartbeat.
    pub fn on_first_answer(&mut self, notify: impl FnOnce() + Send + Sync + 'static) {
        self.on_first_answer = Some(Box::new(notify));
    }

    async fn request(&mut self, amount: Amount, mut request: Value) -> Result<()> {
        request["batch"] = amount.messages.into();
        if amount.bytes <= self.most_bytes {
            request["max_bytes"] = amount.bytes.into();
        }
        let sent =
            self.api.client.publish_with_reply(self.subject.clone(), self.inbox.clone(), request.to_string().into());
        sent.await.map_err(StorageError::unavailable)?;
        self.awaited.messages += amount.messages;
        self.awaited.bytes += amount.bytes;
        Ok(())
    }

    async fn receive(&mut self) -> Result<Reply> {
        // A timer is set only when nothing is waiting, since one for each message would cost more than the filter.
        let next = match self.replies.next().now_or_never() {
            Some(next) => next,
            None => tokio::time::timeout(SILENCE, self.replies.next()).await.ok().flatten(),
        };
        let message = next.ok_or_else(|| StorageError::unavailable("the consumer fell silent"))?;
        if message.reply.is_none() {
            return self.note_status(&message);
        }
        self.awaited.messages = self.awaited.messages.saturating_sub(1);
        self.awaited.bytes = self.awaited.bytes.saturating_sub(message.length);
        Ok(Reply::Message(jetstream::Message { message, context: self.api.jetstream.clone() }))
    }

    fn note_status(&mut self, message: &Message) -> Result<Reply> {
        if self.api.connections() != self.connections {
            return Err(StorageError::unavailable("the connection was lost"));
        }
        let count = |name: &str| message.headers.as_ref()?.get(name)?.as_str().parse::<usize>().ok();
        let description = message.description.as_deref().unwrap_or("no responders");
        match (message.status, count("Nats-Pending-Messages")) {
            (Some(StatusCode::IDLE_HEARTBEAT), _) => Ok(Reply::Heartbeat),
            (Some(StatusCode::NOT_FOUND), _) => Ok(Reply::Ended),
            (_, Some(messages)) if !description.starts_with("Leadership") => {
                self.awaited.messages = self.awaited.messages.saturating_sub(messages);
                self.awaited.bytes = self.awaited.bytes.saturating_sub(count("Nats-Pending-Bytes").unwrap_or_default());
                Ok(Reply::Ended)
            }
            (Some(StatusCode::TIMEOUT), None) => {
                self.awaited = Amount::default();
                Ok(Reply::Ended)
            }
            _ => Err(StorageError::unavailable(format!("the consumer gives no messages: {description}"))),
        }
    }

    /// The next message, keeping about `ahead` on its way, and room for one more of the largest size.
    /// Cancelling it loses nothing.
    pub async fn next(&mut self, ahead: Amount) -> Result<jetstream::Message> {
        let largest = self.api.client.max_payload();
        let mut amount = Amount { messages: ahead.messages.min(self.most_messages), bytes: ahead.bytes + largest };
        // Where the consumer does not let so many bytes be asked for, their number has to bound the messages.
        let counts_bytes = amount.bytes <= self.most_bytes;
        if !counts_bytes {
            amount.messages = amount.messages.min(amount.bytes / largest.max(1));
        }
        loop {
            if self.awaited.messages <= amount.messages / 2 || (counts_bytes && self.awaited.bytes <= amount.bytes / 2)
            {
                let heartbeat = HEARTBEAT.min(self.expiry / 2);
                let timing =
                    json!({"expires": self.expiry.as_nanos() as u64, "idle_heartbeat": heartbeat.as_nanos() as u64});
                self.request(amount, timing).await?;
            }
            let reply = self.receive().await?;
            self.on_first_answer.take().into_iter().for_each(|notify| notify());
            if let Reply::Message(message) = reply {
                return Ok(message);
            }
        }
    }

    /// What the consumer has now, up to `amount`. It is empty if the first message alone is larger.
    pub async fn fetch(&mut self, amount: Amount) -> Result<Vec<jetstream::Message>> {
        self.awaited = Amount::default();
        self.request(Amount { messages: amount.messages.min(self.most_messages), ..amount }, json!({"no_wait": true}))
            .await?;
        let mut messages = Vec::new();
        while self.awaited.messages > 0 && self.awaited.bytes > 0 {
            match self.receive().await? {
                Reply::Message(message) => messages.push(message),
                Reply::Heartbeat => {}
                Reply::Ended => return Ok(messages),
            }
        }
        // A status may still follow a request that was filled, and must not be taken for the end of the next.
        self.inbox = self.api.client.new_inbox();
        self.replies = self.api.client.subscribe(self.inbox.clone()).await.map_err(StorageError::unavailable)?;
        Ok(messages)
    }

    /// The messages that have arrived and were not taken.
    pub fn into_unread(mut self) -> Vec<jetstream::Message> {
        let arrived = std::iter::from_fn(|| self.replies.next().now_or_never()?);
        let data = arrived.filter(|message| message.reply.is_some());
        data.map(|message| jetstream::Message { message, context: self.api.jetstream.clone() }).collect()
    }
}
