//! Following a stream in order, and knowing when it is caught up, even if it is empty.

use crate::broker::backend::{Result, StorageError};
use async_nats::jetstream::consumer::{AckPolicy, DeliverPolicy, pull};
use async_nats::jetstream::stream::Stream;
use async_nats::{Client, Message};
use futures_util::{FutureExt, StreamExt};
use std::time::Duration;

const CHUNK: usize = 256;
/// How much is fetched ahead, beyond one message of the largest size.
const BYTES_AHEAD: usize = 128 << 10;

pub(super) struct StoredMessage {
    pub sequence: u64,
    /// Milliseconds since 1970.
    pub time: i64,
    pub message: Message,
}

#[derive(Default)]
pub(super) struct Chunk {
    pub messages: Vec<StoredMessage>,
    pub gap: Option<u64>,
    pub position: u64,
    pub is_caught_up: bool,
}

struct Open {
    name: String,
    messages: pull::Stream,
    delivered: u64,
    is_caught_up: bool,
}

pub(super) struct Tail {
    stream: Stream<()>,
    filter: String,
    position: u64,
    client: Client,
    /// A consumer of its own, which is made anew at `position` whenever anything is amiss.
    open: Option<Open>,
}

impl Tail {
    pub fn new(stream: Stream<()>, filter: String, after: u64, client: &Client) -> Tail {
        Tail { stream, filter, position: after, client: client.clone(), open: None }
    }

    pub fn reset(&mut self) {
        if let (Some(open), Ok(runtime)) = (self.open.take(), tokio::runtime::Handle::try_current()) {
            let stream = self.stream.clone();
            // If this fails, the server removes the consumer once it has been idle.
            runtime.spawn(async move { stream.delete_consumer(&open.name).await });
        }
    }

    /// The stream's last sequence, and how far retention has passed this reader.
    async fn bounds(&self) -> Result<(u64, Option<u64>)> {
        let state = self.stream.get_info().await.map_err(StorageError::unavailable)?.state;
        Ok((
            state.last_sequence,
            Some(state.first_sequence.saturating_sub(1)).filter(|&dropped| dropped > self.position),
        ))
    }

    async fn connect(&mut self) -> Result<Chunk> {
        let (last, gap) = self.bounds().await?;
        let config = pull::Config {
            deliver_policy: DeliverPolicy::ByStartSequence { start_sequence: self.position + 1 },
            filter_subject: self.filter.clone(),
            ack_policy: AckPolicy::None,
            inactive_threshold: Duration::from_secs(30),
            memory_storage: true,
            num_replicas: 1,
            ..pull::Config::default()
        };
        let consumer = self.stream.create_consumer(config).await.map_err(StorageError::unavailable)?;
        let pull = consumer
            .stream()
            .max_messages_per_batch(CHUNK)
            .max_bytes_per_batch(self.client.max_payload() + BYTES_AHEAD);
        let messages = pull
            .heartbeat(Duration::from_secs(2))
            .expires(Duration::from_secs(10))
            .messages()
            .await
            .map_err(StorageError::unavailable)?;
        let name = consumer.cached_info().name.clone();
        let is_caught_up = consumer.cached_info().num_pending == 0;
        self.position = if is_caught_up { self.position.max(last) } else { self.position.max(gap.unwrap_or_default()) };
        self.open = Some(Open { name, messages, delivered: 0, is_caught_up });
        Ok(Chunk { messages: Vec::new(), gap, position: self.position, is_caught_up })
    }

    /// Returns at once, unless the last chunk was caught up.
    pub async fn next(&mut self) -> Result<Chunk> {
        let Some(open) = &mut self.open else { return self.connect().await };
        // Messages that were counted as pending may have been removed since, so the wait for them is short.
        let patience = Duration::from_secs(if open.is_caught_up { 24 * 3600 } else { 3 });
        let mut next = Some(tokio::time::timeout(patience, open.messages.next()).await.ok().flatten());
        let mut chunk = Chunk::default();
        let mut bytes = 0;
        let was_caught_up = open.is_caught_up;
        let mut is_sound = true;
        while let Some(received) = next {
            let numbered = received.and_then(std::result::Result::ok).and_then(|message| {
                let info = message.info().ok().filter(|info| info.consumer_sequence == open.delivered + 1)?;
                let sequence = info.stream_sequence;
                let time = (info.published.unix_timestamp_nanos() / 1_000_000) as i64;
                let pending = info.pending;
                Some((StoredMessage { sequence, time, message: message.message }, pending))
            });
            let Some((stored, pending)) = numbered else {
                is_sound = false;
                break;
            };
            open.delivered += 1;
            open.is_caught_up = pending == 0;
            bytes += stored.message.length;
            chunk.messages.push(stored);
            next = if chunk.messages.len() < CHUNK && bytes < BYTES_AHEAD {
                open.messages.next().now_or_never()
            } else {
                None
            };
        }
        chunk.is_caught_up = open.is_caught_up && is_sound;
        if !is_sound {
            self.reset();
        }
        // Only a reader that lags can be overtaken by retention. If it is ahead of what the
        // stream still holds, nothing was dropped before it could be read.
        let skips = chunk
            .messages
            .iter()
            .try_fold(self.position, |last, stored| (stored.sequence == last + 1).then_some(stored.sequence))
            .is_none();
        if skips && (!was_caught_up || !chunk.is_caught_up) {
            chunk.gap = self.bounds().await.inspect_err(|_| self.reset())?.1;
        }
        self.position = chunk.messages.last().map_or(self.position, |stored| stored.sequence);
        Ok(Chunk { position: self.position, ..chunk })
    }
}

impl Drop for Tail {
    fn drop(&mut self) {
        self.reset();
    }
}
