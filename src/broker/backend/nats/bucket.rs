//! A key-value bucket, used through its stream so that reads come from the leader and writes can
//! be pipelined.

use super::tail::{StoredMessage, Tail};
use crate::broker::backend::{Result, StorageError, Stored};
use async_nats::HeaderMap;
use async_nats::jetstream::Context;
use async_nats::jetstream::context::PublishErrorKind;
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{self, DiscardPolicy, LastRawMessageErrorKind, Stream};
use bytes::Bytes;
use std::collections::BTreeMap;

const OPERATION: &str = "KV-Operation";

pub(super) struct Bucket {
    jetstream: Context,
    pub stream: Stream<()>,
    /// What stands before a key in its subject.
    prefix: String,
}

/// `None` for the marker that a deletion leaves.
fn value(headers: Option<&HeaderMap>, payload: Bytes) -> Option<Bytes> {
    headers
        .is_none_or(|headers| headers.get(OPERATION).or(headers.get("Nats-Marker-Reason")).is_none())
        .then_some(payload)
}

impl Bucket {
    pub async fn open(jetstream: &Context, name: String, replicas: usize) -> Result<Bucket> {
        let prefix = format!("$KV.{name}.");
        let config = stream::Config {
            name: format!("KV_{name}"),
            subjects: vec![format!("{prefix}>")],
            max_messages_per_subject: 1,
            num_replicas: replicas,
            discard: DiscardPolicy::New,
            allow_rollup: true,
            allow_direct: true,
            deny_delete: true,
            ..stream::Config::default()
        };
        let name = super::setup::ensure_stream(jetstream, config).await?.config.name;
        Ok(Bucket {
            jetstream: jetstream.clone(),
            stream: jetstream.get_stream_no_info(name).await.map_err(StorageError::unavailable)?,
            prefix,
        })
    }

    pub fn largest_value(&self) -> usize {
        self.jetstream.client().max_payload()
    }

    pub fn tail(&self, keys: &str) -> Tail {
        Tail::new(self.stream.clone(), format!("{}{keys}", self.prefix), 0, &self.jetstream.client())
    }

    pub fn entry(&self, StoredMessage { sequence, message, .. }: StoredMessage) -> (String, Stored) {
        let key = message.subject.strip_prefix(&self.prefix).unwrap_or_default().to_owned();
        (key, Stored { value: value(message.headers.as_ref(), message.payload), revision: sequence })
    }

    pub async fn get(&self, key: &str) -> Result<Stored> {
        match self.stream.get_last_raw_message_by_subject(&format!("{}{key}", self.prefix)).await {
            Ok(message) => {
                Ok(Stored { value: value(Some(&message.headers), message.payload), revision: message.sequence })
            }
            Err(error) if error.kind() == LastRawMessageErrorKind::NoMessageFound => Ok(Stored::default()),
            Err(error) => Err(StorageError::unavailable(error)),
        }
    }

    pub async fn list(&self, kind: &str) -> Result<Vec<(String, Stored)>> {
        let mut tail = self.tail(&format!("{kind}.*"));
        let mut all = BTreeMap::new();
        loop {
            let chunk = tail.next().await?;
            all.extend(chunk.messages.into_iter().map(|stored| self.entry(stored)));
            if chunk.is_caught_up {
                return Ok(all
                    .into_iter()
                    .filter(|entry| entry.1.value.is_some())
                    .map(|(key, stored)| (key[kind.len() + 1..].into(), stored))
                    .collect());
            }
        }
    }

    /// The new revision, or `None` if the key's was not the expected one.
    pub async fn write(&self, key: &str, value: Option<Bytes>, expected: Option<u64>) -> Result<Option<u64>> {
        let message = value.map_or_else(
            || PublishMessage::build().header(OPERATION, "DEL"),
            |value| PublishMessage::build().payload(value),
        );
        let message = expected.into_iter().fold(message, PublishMessage::expected_last_subject_sequence);
        let written = async { self.jetstream.send_publish(format!("{}{key}", self.prefix), message).await?.await };
        match written.await {
            Ok(acknowledgement) => Ok(Some(acknowledgement.sequence)),
            Err(error) if error.kind() == PublishErrorKind::WrongLastSequence => Ok(None),
            Err(error) => Err(StorageError::unavailable(format!("the bucket cannot be written: {error}"))),
        }
    }
}
