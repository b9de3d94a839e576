//! A temporary consumer that gives a stream's messages in order, and fails if one goes missing.

use super::pull::{Amount, Pull};
use super::stream::{StoredMessage, Stream, milliseconds};
use crate::broker::backend::{Result, StorageError};
use crate::broker::delivery::Place;
use async_nats::jetstream::consumer::{self, AckPolicy, DeliverPolicy};
use async_nats::jetstream::{self, stream::Info};
use futures_util::FutureExt;
use std::time::Duration;

/// The server removes a consumer that has been idle for this long.
pub(super) const IDLE_LIFE: Duration = Duration::from_secs(30);
/// What is fetched at once, and kept on its way while following.
pub(super) const CHUNK: Amount = Amount { messages: 1024, bytes: 256 << 10 };

pub(super) struct Tail {
    stream: Stream,
    name: String,
    pull: Pull,
    delivered: u64,
    /// The server of a cluster that has the consumer.
    pub server: Option<String>,
    /// Whether the consumer had more when it sent its last message.
    pub is_behind: bool,
    /// How many messages it had to give when it was made.
    pub pending_at_start: u64,
}

impl Tail {
    /// Starts after a position in the stream that `info` describes.
    pub async fn open(stream: &Stream, info: &Info, mut filters: Vec<String>, after: u64) -> Result<Tail> {
        let name = format!("twigcast-{:016x}", fastrand::u64(..));
        let config = consumer::Config {
            name: Some(name.clone()),
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: after + 1 },
            filter_subject: if filters.len() == 1 { filters.remove(0) } else { String::new() },
            filter_subjects: filters,
            ack_policy: AckPolicy::None,
            inactive_threshold: IDLE_LIFE,
            memory_storage: true,
            num_replicas: 1,
            ..consumer::Config::default()
        };
        let created = stream.create_consumer(&name, &config).await;
        let consumer = created.map_err(|error| error.during(format_args!("a consumer of {}", stream.name)))?;
        let pull = Pull::open(&stream.api, &consumer.info).await?;
        let server = consumer.info.cluster.and_then(|cluster| cluster.leader);
        let pending_at_start = consumer.info.num_pending;
        let is_behind = pending_at_start > 0;
        let tail = Tail { stream: stream.clone(), name, pull, delivered: 0, server, is_behind, pending_at_start };
        // A consumer ends with its stream, so from here on its messages are of the stream that the caller saw.
        match stream.info().await?.created == info.created {
            true => Ok(tail),
            false => Err(StorageError::unavailable(format!("the stream {} has just been replaced", stream.name))),
        }
    }

    fn accept(&mut self, message: jetstream::Message) -> Result<StoredMessage> {
        let info = message.info().ok().filter(|info| info.consumer_sequence == self.delivered + 1);
        let info = info.ok_or_else(|| StorageError::unavailable("a message was lost on its way"))?;
        let place = Place { position: info.stream_sequence, time: milliseconds(info.published.unix_timestamp_nanos()) };
        self.delivered += 1;
        self.is_behind = info.pending > 0;
        Ok(StoredMessage::new(place, message.message))
    }

    /// A chunk of what is there, without waiting for more. Not to be mixed with [`Tail::follow`].
    pub async fn fetch(&mut self) -> Result<Vec<StoredMessage>> {
        let messages = self.pull.fetch(CHUNK).await?;
        if messages.is_empty() && self.is_behind {
            return self.fetch_one().await;
        }
        messages.into_iter().map(|message| self.accept(message)).collect()
    }

    /// The next message if there is one, whatever its size.
    pub async fn fetch_one(&mut self) -> Result<Vec<StoredMessage>> {
        let messages = self.pull.fetch(Amount { messages: 1, bytes: i32::MAX as usize }).await?;
        messages.into_iter().map(|message| self.accept(message)).collect()
    }

    /// Waits for at least one message. Cancelling it loses nothing.
    pub async fn follow(&mut self) -> Result<Vec<StoredMessage>> {
        let mut next = Some(self.pull.next(CHUNK).await);
        let mut messages = Vec::new();
        while let Some(message) = next {
            messages.push(self.accept(message?)?);
            next = if messages.len() < CHUNK.messages { self.pull.next(CHUNK).now_or_never() } else { None };
        }
        Ok(messages)
    }
}

impl Drop for Tail {
    fn drop(&mut self) {
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            let api = self.stream.api.clone();
            let request = format!("CONSUMER.DELETE.{}.{}", self.stream.name, self.name);
            // If this fails, the server removes the consumer once it has been idle.
            runtime
                .spawn(async move { api.request::<serde::de::IgnoredAny>(&request, &serde_json::Value::Null).await });
        }
    }
}
