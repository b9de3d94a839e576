//! Dead-lettering inputs whose headers the client cannot parse.
//!
//! Such a message ends the connection each time that it is delivered, and takes those fetched
//! with it along. So after a reconnect, the unacknowledged inputs are read through the stream's
//! API, which hands headers over as bytes.

use super::letters::{Envelope, identity};
use super::{Nats, Streams};
use crate::broker::backend::{Result, StorageError};
use async_nats::jetstream::message::StreamMessage;
use async_nats::jetstream::stream::RawMessage;
use base64::prelude::{BASE64_STANDARD, Engine};
use std::sync::Arc;
use std::time::Duration;

/// How far the inputs of one consumer have been examined.
#[derive(Default)]
struct Examined {
    /// When that consumer was made, in nanoseconds. `None` if the next look must start again.
    consumer: Option<i128>,
    next: u64,
}

impl Nats {
    pub(super) async fn keep_rescuing(self: Arc<Self>) {
        let Some(streams) = &self.streams else { return };
        let mut examined_at = 1;
        let mut examined = Examined::default();
        while self.stopping.run_until_cancelled(tokio::time::sleep(Duration::from_millis(500))).await.is_some() {
            let connects = self.api.connections();
            if connects > examined_at {
                match self.rescue(streams, &mut examined).await {
                    Ok(()) => examined_at = connects,
                    Err(error) => tracing::debug!("the pending inputs will be examined again: {error}"),
                }
            }
        }
    }

    /// Examines what has been delivered, and neither acknowledged nor examined before.
    async fn rescue(&self, streams: &Streams, examined: &mut Examined) -> Result<()> {
        let (_, consumer) = self.consumer(streams).await?;
        let stream = &consumer.stream_name;
        let filter = &consumer.config.filter_subject;
        let created = consumer.created.unix_timestamp_nanos();
        let next = &mut examined.next;
        if examined.consumer.replace(created) != Some(created) {
            *next = 0;
        }
        *next = (*next).max(consumer.ack_floor.stream_sequence + 1);
        while *next <= consumer.delivered.stream_sequence {
            let found = match streams.input.raw_from(*next, if filter.is_empty() { ">" } else { filter }).await {
                // The message may be too large for the link, which asking again would only break again.
                Err(_) if self.api.is_remote() => {
                    *next += 1;
                    examined.consumer = None;
                    continue;
                }
                found => found?,
            };
            let Some(message) = found.filter(|it| it.sequence <= consumer.delivered.stream_sequence) else { break };
            let id = message.sequence;
            if let Err(why) = StreamMessage::try_from(message.clone()) {
                self.bury(message, &format!("its NATS headers cannot be read: {why}")).await?;
                // The message was never received as a delivery, so the subject that acknowledges it is built here.
                let subject = format!("$JS.ACK.{stream}.{}.1.{id}.0.0.0", consumer.name);
                self.client.request(subject, "+ACK".into()).await.map_err(StorageError::unavailable)?;
            }
            *next = id + 1;
        }
        Ok(())
    }

    async fn bury(&self, message: RawMessage, why: &str) -> Result<()> {
        let envelope = Envelope {
            id: message.sequence,
            origin: None,
            identity: identity(message.sequence, message.time.unix_timestamp_nanos()),
            subject: message.subject.into(),
            headers: Default::default(),
            payload: BASE64_STANDARD.decode(message.payload).map_err(StorageError::unavailable)?.into(),
        };
        let letters = self.post().dead(&envelope, None, why);
        self.store(letters.clone()).await?;
        letters.iter().for_each(|letter| self.note_if_dead(letter));
        Ok(())
    }
}
