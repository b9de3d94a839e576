//! Dead-lettering inputs whose headers the client cannot parse.
//!
//! Such a message ends the connection each time that it is delivered, and takes those fetched
//! with it along. So after a reconnect, the unacknowledged inputs are read through the stream's
//! API, which hands headers over as bytes.

use super::letters::{Envelope, identity};
use super::{Nats, Streams};
use crate::broker::backend::{Result, StorageError};
use async_nats::jetstream::stream::RawMessage;
use async_nats::jetstream::{ErrorCode, message::StreamMessage, response::Response};
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::json;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

#[derive(Deserialize)]
struct Found {
    message: RawMessage,
}

impl Nats {
    pub(super) async fn keep_rescuing(self: Arc<Self>) {
        let Some(streams) = &self.streams else { return };
        let mut examined_at = 1;
        let mut next = 0;
        while self.stopping.run_until_cancelled(tokio::time::sleep(Duration::from_millis(500))).await.is_some() {
            let connects = self.client.statistics().connects.load(Ordering::Relaxed);
            if connects > examined_at {
                match self.rescue(streams, &mut next).await {
                    Ok(()) => examined_at = connects,
                    Err(error) => tracing::debug!("the pending inputs will be examined again: {error}"),
                }
            }
        }
    }

    /// Examines what has been delivered and not acknowledged, from `next` on, and moves `next`.
    async fn rescue(&self, streams: &Streams, next: &mut u64) -> Result<()> {
        let consumer = streams.input.consumer_info(&self.names.consumer).await.map_err(StorageError::unavailable)?;
        let stream = &consumer.stream_name;
        let filter = &consumer.config.filter_subject;
        *next = (*next).max(consumer.ack_floor.stream_sequence + 1);
        while *next <= consumer.delivered.stream_sequence {
            let request = json!({"seq": *next, "next_by_subj": if filter.is_empty() { ">" } else { filter }});
            let found = self.jetstream.request(format!("STREAM.MSG.GET.{stream}"), &request).await;
            let message = match found.map_err(StorageError::unavailable)? {
                Response::Ok(Found { message }) if message.sequence <= consumer.delivered.stream_sequence => message,
                Response::Err { error } if error.error_code() != ErrorCode::NO_MESSAGE_FOUND => {
                    return Err(StorageError::unavailable(error));
                }
                _ => break,
            };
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
