//! A key-value bucket, used through its stream so that reads come from the leader and writes can
//! be pipelined.

use super::api::Api;
use super::cursor::Cursor;
use super::storage::{self, Size};
use super::stream::{StoredMessage, Stream};
use crate::broker::backend::{Result, StorageError, Stored};
use crate::broker::delivery::Place;
use async_nats::jetstream::context::{PublishError, PublishErrorKind};
use async_nats::jetstream::message::PublishMessage;
use async_nats::jetstream::stream::{Config, DiscardPolicy};
use async_nats::jetstream::{self, ErrorCode};
use bytes::Bytes;
use serde::de::IgnoredAny;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

const OPERATION: &str = "KV-Operation";
/// A bucket's size, in an account that demands one.
const BYTES: u64 = 1 << 30;

/// A cluster has a code of its own for a write that meets another one in flight.
fn is_lost_race(error: &PublishError) -> bool {
    let refusal = std::error::Error::source(error).and_then(|cause| cause.downcast_ref::<jetstream::Error>());
    error.kind() == PublishErrorKind::WrongLastSequence
        || refusal.is_some_and(|it| it.error_code() == ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT)
}

pub(super) struct Bucket {
    pub stream: Stream,
    /// What stands before a key in its subject.
    prefix: String,
    /// Set once a purge has failed where a write did not, as for a user who may not purge.
    cannot_purge: AtomicBool,
}

impl Bucket {
    pub async fn open(api: &Api, name: String, replicas: usize) -> Result<Bucket> {
        let prefix = format!("$KV.{name}.");
        let config = Config {
            subjects: vec![format!("{prefix}>")],
            max_messages_per_subject: 1,
            num_replicas: replicas,
            discard: DiscardPolicy::New,
            allow_rollup: true,
            allow_direct: true,
            deny_delete: true,
            ..Config::default()
        };
        let stream = Stream::new(api, format!("KV_{name}"));
        storage::ensure(&stream, config, Size::IfRequired(BYTES)).await?;
        Ok(Bucket { stream, prefix, cannot_purge: false.into() })
    }

    pub fn largest_value(&self) -> usize {
        self.stream.api.client.max_payload()
    }

    pub fn subject(&self, keys: &str) -> String {
        format!("{}{keys}", self.prefix)
    }

    /// A key with its record. The marker that a deletion leaves has no value.
    pub fn entry(&self, StoredMessage { place, subject, headers, payload, .. }: StoredMessage) -> (String, Stored) {
        let key = subject.strip_prefix(&self.prefix).unwrap_or_default().to_owned();
        let is_marker = headers.is_some_and(|it| it.get(OPERATION).or(it.get("Nats-Marker-Reason")).is_some());
        (key, Stored { value: (!is_marker).then_some(payload), revision: place.position })
    }

    pub async fn get(&self, key: &str) -> Result<Stored> {
        let message = self.stream.last_message(&self.subject(key)).await?;
        Ok(message.map(|message| self.entry(message).1).unwrap_or_default())
    }

    pub async fn list(&self, kind: &str) -> Result<Vec<(String, Stored)>> {
        let mut cursor = Cursor::new(&self.stream, self.subject(&format!("{kind}.*")), Place::default());
        let mut all = BTreeMap::new();
        loop {
            let page = cursor.page().await?;
            all.extend(page.messages.into_iter().map(|message| self.entry(message)));
            if page.end.is_some() {
                let present = all.into_iter().filter(|entry| entry.1.value.is_some());
                return Ok(present.map(|(key, stored)| (key[kind.len() + 1..].into(), stored)).collect());
            }
        }
    }

    /// Removes a key without leaving a marker, which would need storage.
    pub async fn erase(&self, key: &str) -> Result<()> {
        let only = serde_json::json!({"filter": self.subject(key)});
        if !self.cannot_purge.load(Relaxed) && self.stream.ask::<IgnoredAny>("PURGE", &only).await.is_ok() {
            return Ok(());
        }
        let written = self.write(key, None, None).await;
        self.cannot_purge.store(written.is_ok(), Relaxed);
        written.map(drop)
    }

    /// The new revision, or `None` if the key's was not the expected one.
    pub async fn write(&self, key: &str, value: Option<Bytes>, expected: Option<u64>) -> Result<Option<u64>> {
        let message = value.map_or_else(
            || PublishMessage::build().header(OPERATION, "DEL"),
            |value| PublishMessage::build().payload(value),
        );
        let message = expected.into_iter().fold(message, PublishMessage::expected_last_subject_sequence);
        let api = &self.stream.api;
        let written = async { api.jetstream.send_publish(api.bucket_subject(self.subject(key)), message).await?.await };
        match written.await {
            Ok(acknowledgement) => Ok(Some(acknowledgement.sequence)),
            Err(error) if is_lost_race(&error) => Ok(None),
            Err(error) => Err(StorageError::unavailable(format!("{} cannot be written: {error}", self.stream.name))),
        }
    }
}
